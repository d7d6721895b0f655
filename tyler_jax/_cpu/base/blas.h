// Pointers to SciPy's BLAS and LAPACK routines, which the kernel uses for matrices of more than
// kCrossover rows. They are column-major and our matrices are row-major, so they see the transpose
// of each. This file has no Python counterpart.
#pragma once

#include <sys/mman.h>
#include <sys/resource.h>

#include "base/matrix.h"

namespace tyler::blas {

// Up to this many rows the kernel's own products are as fast as BLAS, and they do not wake
// OpenBLAS's threads, which busy-wait.
constexpr Index kCrossover = 256;

// Throws std::bad_alloc if a memory limit (ulimit -v or -d) leaves no room for OpenBLAS's
// workspace. OpenBLAS itself would retry that allocation for ever.
inline void check_address_space() {
  // SciPy's build needs a little over 32 MB.
  constexpr std::size_t kWorkspaceBytes = std::size_t{48} << 20;
  rlimit all{}, data{};
  getrlimit(RLIMIT_AS, &all);
  getrlimit(RLIMIT_DATA, &data);
  if (all.rlim_cur == RLIM_INFINITY && data.rlim_cur == RLIM_INFINITY) return;
  void* probe =
      mmap(nullptr, kWorkspaceBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (probe == MAP_FAILED) throw std::bad_alloc();
  munmap(probe, kWorkspaceBytes);
}

// A BLAS or LAPACK function, called with a memory check and in the default floating-point mode.
template <class... Arguments>
struct Routine {
  void (*address)(Arguments...) = nullptr;  // binding/module.cc sets this on import.

  void operator()(Arguments... arguments) const {
    check_address_space();
    // A thread that BLAS starts would inherit flush-to-zero and keep it.
    const FlushSubnormals off(false);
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

// A size that converts to a pointer to a 32-bit integer, as Fortran routines expect.
struct Size {
  explicit Size(Index size) : value(static_cast<int>(size)) {
    if (value != size) throw std::bad_alloc();
  }
  operator Int() const { return &value; }
  int value;
};

}  // namespace tyler::blas
