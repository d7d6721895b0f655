// SciPy's BLAS and LAPACK, which serve matrices of more than kLarge rows. They are column-major,
// so they see the transpose of each of our matrices.
#pragma once

#include "base/matrix.h"

namespace tyler::blas {

// Up to here our own products are as fast, and leave OpenBLAS's spinning threads asleep.
constexpr Index kLarge = 256;

using Flag = const char*;
using Int = const int*;

template <class T>
using Trmm = void (*)(Flag, Flag, Flag, Flag, Int, Int, const T*, const T*, Int, T*, Int);
template <class T>
using Syrk = void (*)(Flag, Flag, Int, Int, const T*, const T*, Int, const T*, T*, Int);

// The binding fills these in when the module is loaded.
template <class T>
inline Trmm<T> trmm = nullptr;
template <class T>
inline Syrk<T> syrk = nullptr;
inline Trmm<double> trsm = nullptr;
inline void (*gemm)(Flag, Flag, Int, Int, Int, const double*, const double*, Int, const double*,
                    Int, const double*, double*, Int) = nullptr;
inline void (*potrf)(Flag, Int, double*, Int, int*) = nullptr;
inline void (*syevd)(Flag, Flag, Int, double*, Int, double*, double*, Int, int*, Int,
                     int*) = nullptr;

// Passes a size by address, as Fortran wants it.
struct Size {
  explicit Size(Index size) : value(static_cast<int>(size)) {
    if (value != size) throw std::bad_alloc();
  }
  operator Int() const { return &value; }
  int value;
};

}  // namespace tyler::blas
