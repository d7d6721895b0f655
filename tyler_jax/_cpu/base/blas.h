// SciPy's BLAS and LAPACK, which serve matrices of more than kLarge rows. They are column-major,
// so they see the transpose of each of our matrices.
#pragma once

#include <sys/mman.h>
#include <sys/resource.h>

#include "base/matrix.h"

namespace tyler::blas {

// Up to here our own products are as fast, and leave OpenBLAS's spinning threads asleep.
constexpr Index kCrossover = 256;

// OpenBLAS asks for its working space in an endless loop, so under a limit this asks first.
inline void check_address_space() {
  constexpr std::size_t kWorkspaceBytes = std::size_t{48}
                                          << 20;  // SciPy's build takes 32 MB, and some more.
  rlimit all{}, data{};
  getrlimit(RLIMIT_AS, &all);
  getrlimit(RLIMIT_DATA, &data);
  if (all.rlim_cur == RLIM_INFINITY && data.rlim_cur == RLIM_INFINITY) return;
  void* probe =
      mmap(nullptr, kWorkspaceBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (probe == MAP_FAILED) throw std::bad_alloc();
  munmap(probe, kWorkspaceBytes);
}

template <class... Arguments>
struct Routine {
  void (*address)(Arguments...) = nullptr;  // The binding fills it in when the module is loaded.

  void operator()(Arguments... arguments) const {
    check_address_space();
    const FlushSubnormals off(false);  // Any thread that BLAS starts inherits the mode for good.
    address(arguments...);
  }
};

using Flag = const char*;
using Int = const int*;
using In = const double*;
using Out = double*;

template <class T>
using Trmm = Routine<Flag, Flag, Flag, Flag, Int, Int, const T*, const T*, Int, T*, Int>;

template <class T>
inline Trmm<T> trmm;
template <class T>
inline Routine<Flag, Flag, Int, Int, const T*, const T*, Int, const T*, T*, Int> syrk;
inline Trmm<double> trsm;
inline Routine<Flag, Flag, Int, Int, Int, In, In, Int, In, Int, In, Out, Int> gemm;
inline Routine<Flag, Int, Out, Int, int*> potrf;
inline Routine<Flag, Flag, Int, Out, Int, Out, Out, Int, int*, Int, int*> syevd;

// Passes a size by address, as Fortran wants it.
struct Size {
  explicit Size(Index size) : value(static_cast<int>(size)) {
    if (value != size) throw std::bad_alloc();
  }
  operator Int() const { return &value; }
  int value;
};

}  // namespace tyler::blas
