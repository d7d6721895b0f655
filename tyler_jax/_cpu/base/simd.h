// SIMD vectors of the widest kind that this build may use, and the floating-point mode. setup.py
// builds one module for each width. This file has no Python counterpart.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#include "thresholds.h"  // Written by setup.py, from _thresholds.py.

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define TYLER_INLINE inline __attribute__((always_inline))
#define TYLER_UNROLL _Pragma("GCC unroll 8")

namespace tyler {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
template <class T>
constexpr double kEpsilon = std::numeric_limits<T>::epsilon();

// As `sqrt_epsilon` in _linalg/dense.py, in double precision.
constexpr double kSqrtEpsilon = 0x1p-26;

// Returns eps^(3/4), the relative size below which a quantity counts as zero: beside 1 it has kept
// only a quarter of its digits.
inline double rank_tolerance(double eps) { return std::sqrt(eps * std::sqrt(eps)); }

template <class T, int N>
struct VectorOf {
  typedef T Type __attribute__((vector_size(N * sizeof(T))));
  typedef T Unaligned __attribute__((vector_size(N * sizeof(T)), aligned(sizeof(T))));
};
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T, int N = kLanes<T>>
using Vec = typename VectorOf<T, N>::Type;

constexpr Index round_up(Index n, Index step) { return (n + step - 1) / step * step; }

template <class T, int N = kLanes<T>>
inline Vec<T, N> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T, N>::Unaligned*>(from);
}

template <class T, int N = kLanes<T>>
inline void store(T* to, Vec<T, N> value) {
  *reinterpret_cast<typename VectorOf<T, N>::Unaligned*>(to) = value;
}

// Returns a vector with the value in every lane.
template <class T>
inline Vec<T> splat(double value) {
  return static_cast<T>(value) - Vec<T>{};
}

inline Vec<double> load_as_double(const float* from) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  return _mm256_cvtps_pd(_mm_loadu_ps(from));  // GCC 12 would convert in two halves.
#else
  return __builtin_convertvector((load<float, kLanes<double>>(from)), Vec<double>);
#endif
}

inline Vec<double> load_as_double(const double* from) { return load(from); }

// Adds the halves of a vector of N lanes until at most M are left.
template <class T, int M, int N = kLanes<T>>
TYLER_INLINE auto add_halves(Vec<T, N> v) {
  if constexpr (N <= M) {
    return v;
#if defined(__AVX512F__)
  } else if constexpr (sizeof v == 64) {  // GCC 12 would split it in memory.
    using Half = Vec<T, N / 2>;
    const auto full = reinterpret_cast<__m512d>(v);
    const auto low = reinterpret_cast<Half>(_mm512_maskz_extractf64x4_pd(0xf, full, 0));
    const auto high = reinterpret_cast<Half>(_mm512_maskz_extractf64x4_pd(0xf, full, 1));
    return add_halves<T, M, N / 2>(low + high);
#endif
  } else {
    Vec<T, N / 2> low{}, high{};
    for (int k = 0; k < N / 2; ++k) {
      low[k] = v[k];
      high[k] = v[k + N / 2];
    }
    return add_halves<T, M, N / 2>(low + high);
  }
}

template <class T>
inline double sum(Vec<T> v) {
  const auto pair = add_halves<T, 2>(v);
  return pair[0] + pair[1];
}

// Adds the sum of each of four vectors to to[0], ..., to[3].
template <class T>
TYLER_INLINE void add_sums(double* to, Vec<T> v0, Vec<T> v1, Vec<T> v2, Vec<T> v3) {
  if constexpr (kLanes<T> < 4) {
    to[0] += sum<T>(v0);
    to[1] += sum<T>(v1);
    to[2] += sum<T>(v2);
    to[3] += sum<T>(v3);
  } else {
    using Four = Vec<T, 4>;
    const Four a = add_halves<T, 4>(v0), b = add_halves<T, 4>(v1), c = add_halves<T, 4>(v2),
               d = add_halves<T, 4>(v3);
    const Four ab = Four{a[0], b[0], a[2], b[2]} + Four{a[1], b[1], a[3], b[3]};
    const Four cd = Four{c[0], d[0], c[2], d[2]} + Four{c[1], d[1], c[3], d[3]};
    const Four all = Four{ab[0], ab[1], cd[0], cd[1]} + Four{ab[2], ab[3], cd[2], cd[3]};
    for (int k = 0; k < 4; ++k) to[k] += all[k];
  }
}

template <class V>
inline V vector_sqrt(V v) {
  for (std::size_t k = 0; k < sizeof v / sizeof v[0]; ++k) v[k] = std::sqrt(v[k]);
  return v;
}

// Tells whether a vector comparison is true in every lane.
template <class Mask>
inline bool all_lanes(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask(reinterpret_cast<__m512i>(mask)) == 0xffff;
#elif defined(__AVX2__)
  return _mm256_movemask_epi8(reinterpret_cast<__m256i>(mask)) == -1;
#else
  auto all = mask[0];
  for (std::size_t k = 1; k < sizeof mask / sizeof all; ++k) all &= mask[k];
  return all != 0;
#endif
}

// Flushes subnormal numbers to zero within a scope, as XLA does, or with `on` false keeps them.
class FlushSubnormals {
 public:
  explicit FlushSubnormals(bool on = true) : saved_(get()) {
    set(on ? saved_ | kFlush : saved_ & ~kFlush);
  }
  ~FlushSubnormals() { set(saved_); }
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;

 private:
#if defined(__x86_64__)
  static constexpr std::uint64_t kFlush = 0x8040;
  static std::uint64_t get() { return _mm_getcsr(); }
  static void set(std::uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
#elif defined(__aarch64__)
  static constexpr std::uint64_t kFlush = 1 << 24;
  static std::uint64_t get() {
    std::uint64_t mode = 0;
    asm volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
  }
  static void set(std::uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
#else
  static constexpr std::uint64_t kFlush = 0;
  static std::uint64_t get() { return 0; }
  static void set(std::uint64_t) {}
#endif
  std::uint64_t saved_;
};

}  // namespace tyler
