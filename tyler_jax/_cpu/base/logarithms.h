// Logarithms of SIMD vectors of positive, normal numbers, and sums of many logarithms. This file
// has no Python counterpart.
#pragma once

#include "base/simd.h"

namespace tyler {

constexpr double kLogTwo = 0.6931471805599453;

template <class T>
using Exponents = Vec<std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>>;

// Splits v into 2^e m, with m between sqrt(1/2) and sqrt(2). Adds e to `exponents`, and returns m.
template <class T>
TYLER_INLINE Vec<T> split_exponent(Vec<T> v, Exponents<T>& exponents) {
  using Bits = Vec<std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>>;
  constexpr int kShift = std::numeric_limits<T>::digits - 1;
  const auto bits = reinterpret_cast<Bits>(v), one = reinterpret_cast<Bits>(splat<T>(1));
  const Bits offset = one - reinterpret_cast<Bits>(splat<T>(0.7071067811865476));
  const Bits exponent = ((bits + offset) >> kShift) - (one >> kShift);
  exponents = reinterpret_cast<Exponents<T>>(reinterpret_cast<Bits>(exponents) + exponent);
  return reinterpret_cast<Vec<T>>(bits - (exponent << kShift));
}

// Returns log(2^exponents v), by the series log m = 2 (s + s^3 / 3 + ...) in s = (m - 1) / (m + 1).
template <class T>
TYLER_INLINE Vec<T> vector_log(Vec<T> v, Exponents<T> exponents = Exponents<T>{}) {
  constexpr int kTerms = sizeof(T) == 4 ? 5 : 10;
  const Vec<T> m = split_exponent<T>(v, exponents), s = (m - 1) / (m + 1);
  Vec<T> series{};
  _Pragma("GCC unroll 10") for (int k = kTerms - 1; k >= 0; --k) {
    series = static_cast<T>(2.0 / (2 * k + 1)) + s * s * series;
  }
  return s * series + __builtin_convertvector(exponents, Vec<T>) * static_cast<T>(kLogTwo);
}

// A sum of logarithms in each lane. It is kept as a product, so that a term costs no logarithm.
template <class T>
class LogSum {
 public:
  TYLER_INLINE void add_log_of(Vec<T> v) {
    mantissas_ *= split_exponent<T>(v, exponents_);
    if (++count_ % kSafeFactors == 0) mantissas_ = split_exponent<T>(mantissas_, exponents_);
  }

  Vec<T> per_lane() const { return vector_log<T>(mantissas_, exponents_); }

  // Returns the sum over the lanes, in double precision.
  double total() const {
    Exponents<T> exponents = exponents_;
    const Vec<T> logs = vector_log<T>(split_exponent<T>(mantissas_, exponents));
    return sum<T>(logs) + kLogTwo * sum<T>(__builtin_convertvector(exponents, Vec<T>));
  }

 private:
  static constexpr unsigned kSafeFactors = 128;  // The product of so many mantissas fits a float.
  Vec<T> mantissas_ = splat<T>(1);
  Exponents<T> exponents_{};
  unsigned count_ = 0;
};

// Returns the sum of w[i] log(a[i]) over the positive w[i]. `unit_weights` says that those are 1.
template <class T>
inline double weighted_log_sum(const T* a, const T* w, Index count, bool unit_weights) {
  const auto argument = [&](Index i) { return load(w + i) > 0 ? load(a + i) : splat<T>(1); };
  if (unit_weights) {
    LogSum<T> logs;
    for (Index i = 0; i < count; i += kLanes<T>) logs.add_log_of(argument(i));
    return logs.total();
  }
  Vec<T> total{};
  for (Index i = 0; i < count; i += kLanes<T>) total += load(w + i) * vector_log<T>(argument(i));
  return sum<T>(total);
}

}  // namespace tyler
