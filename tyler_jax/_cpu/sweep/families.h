// The row weights of Q = sum w u(d) x x' and of sum w v(d) x = 0, in k observed dimensions.
//
// A row of extreme length arrives multiplied by s. Then d is that of the scaled row, and the
// functions return the weights that the scaled row needs.
#pragma once

#include "base/special.h"

namespace tyler {

template <class V>
struct WeightTerms {
  V sqrt_u, v_over_sqrt_u;
  V log_argument;  // The objective sums the logarithm of this.
  V family_term;   // One more sum that the family needs.
  V excess{};      // And another, for `RescaledT`.
};

struct Tyler {
  static constexpr bool kSkipsRowsAtCentre = true;
  template <class T, class V>
  WeightTerms<V> terms(V d, V /*s*/, V k) const {
    return {vector_sqrt(k / d), V{}, d, V{}};
  }
};

// With the centre's equation. Its v = 1 / sqrt(d) is for whitened unit rows.
struct JointTyler {
  static constexpr bool kSkipsRowsAtCentre = true;
  template <class T, class V>
  WeightTerms<V> terms(V d, V /*s*/, V k) const {
    return {vector_sqrt(k / d), vector_sqrt(1 / k), d, V{}};
  }
};

// The curvature and the slope of the sum of distances, for the spatial median.
struct SpatialMedian {
  static constexpr bool kSkipsRowsAtCentre = true;
  template <class T, class V>
  WeightTerms<V> terms(V d, V s, V /*k*/) const {
    const V r = vector_sqrt(d), ratio = vector_sqrt(r / s);
    return {1 / (r * ratio), ratio, d, V{}};
  }
};

struct StudentT {
  static constexpr bool kSkipsRowsAtCentre = false;
  double df;
  template <class T, class V>
  WeightTerms<V> terms(V d, V s, V k) const {
    const V log_argument = s * s + d * static_cast<T>(1 / df);
    const V u = (1 + k * static_cast<T>(1 / df)) / log_argument, sqrt_u = vector_sqrt(u),
            excess = u * s * s - 1;
    return {sqrt_u, sqrt_u * s, log_argument, excess * excess};
  }
};

// With the sums of df's equation taken at d / scale.
struct RescaledT {
  static constexpr bool kSkipsRowsAtCentre = false;
  double df, scale;
  template <class T, class V>
  WeightTerms<V> terms(V d, V s, V k) const {
    const V numerator = 1 + k * static_cast<T>(1 / df);
    const V sqrt_u = vector_sqrt(numerator / (s * s + d * static_cast<T>(1 / df)));
    const V log_argument = s * s + d * static_cast<T>(1 / df / scale),
            excess = numerator / log_argument * s * s - 1;
    return {sqrt_u, sqrt_u * s, log_argument, excess * excess, excess};
  }
};

struct Huber {
  static constexpr bool kSkipsRowsAtCentre = false;
  double c, b;

  static Huber for_quantile(double q, double p) {
    const double c = chi_square_quantile(p, q);
    return {c, q - gamma_term(p / 2, c / 2) + c * (1 - q) / p};
  }

  template <class T, class V>
  WeightTerms<V> terms(V d, V s, V /*k*/) const {
    const V ratio = d * static_cast<T>(1 / c), log_argument = ratio > s * s ? ratio : s * s;
    const V sqrt_u = vector_sqrt(static_cast<T>(1 / b) / log_argument);
    return {sqrt_u, V{} + static_cast<T>(std::sqrt(b)), log_argument, d / log_argument};
  }
};

}  // namespace tyler
