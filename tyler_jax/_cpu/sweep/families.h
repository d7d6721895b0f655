// The weight functions of each family of M-estimators. The Python counterpart is `_families.py`.
//
// With a sample's weight w and its squared Mahalanobis distance d, the estimating equations are
// Q = sum w u(d) x x' for the scatter and sum w v(d) x = 0 for the location. Each family's `terms`
// evaluates u and v for a SIMD vector of samples, which have k observed real entries each. If
// kSkipsRowsAtCentre is set, u is infinite at d = 0, and a pass leaves such rows out.
//
// The families that a solver can be given also have `elasticity`, which is -d log u / d log d.
//
// A row of extreme norm arrives multiplied by a scale s, which is 1 for all other rows. Then d is
// that of the scaled row, and `terms` returns the weights that the scaled row needs.
#pragma once

#include "base/special.h"

namespace tyler {

template <class V>
struct WeightTerms {
  // A pass multiplies each row by sqrt(u), so it needs v only as v / sqrt(u).
  V sqrt_u, v_over_sqrt_u;
  V log_argument;  // The objective sums the logarithm of this.
  V family_term;   // A further term to sum: (u - 1)^2 for Student-t, and min(d, c) for Huber.
  V excess{};      // u - 1, which only `RescaledT` sets.
};

// Tyler's estimator about a fixed location: u = k / d.
struct Tyler {
  static constexpr bool kSkipsRowsAtCentre = true;
  template <class T, class V>
  WeightTerms<V> terms(V d, V /*s*/, V k) const {
    return {vector_sqrt(k / d), V{}, d, V{}};
  }
  template <class T, class V>
  V elasticity(V /*d*/, V /*s*/) const {
    return splat<T>(1);
  }
};

// Tyler's estimator with a joint location (Hettmansperger and Randles). With v = 1 / sqrt(d), the
// whitened rows at unit norm sum to zero.
struct JointTyler {
  static constexpr bool kSkipsRowsAtCentre = true;
  template <class T, class V>
  WeightTerms<V> terms(V d, V /*s*/, V k) const {
    return {vector_sqrt(k / d), vector_sqrt(1 / k), d, V{}};
  }
};

// The weights that give the gradient and the Hessian of the sum of distances r = sqrt(d), which the
// spatial median minimises: v = 1 / r and u = 1 / r^3.
struct SpatialMedian {
  static constexpr bool kSkipsRowsAtCentre = true;
  template <class T, class V>
  WeightTerms<V> terms(V d, V s, V /*k*/) const {
    const V r = vector_sqrt(d), ratio = vector_sqrt(r / s);
    return {1 / (r * ratio), ratio, d, V{}};
  }
};

// The maximum-likelihood weights of the multivariate t distribution: u = v = (df + k) / (df + d).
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
  template <class T, class V>
  V elasticity(V d, V s) const {
    return d / (static_cast<T>(df) * s * s + d);
  }
};

// The Student-t weights, with the sums for the score equation of df evaluated at d / scale. This
// serves a fit that both estimates df and shrinks to a target.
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

// Huber's weights, u = min(1, c / d) / b and v = min(1, sqrt(c / d)). The divisor b makes the
// estimate consistent for the covariance of normal data.
struct Huber {
  static constexpr bool kSkipsRowsAtCentre = false;
  double c, b;

  // Returns the weights whose c is the q-quantile of chi-square with p degrees of freedom.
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
  template <class T, class V>
  V elasticity(V d, V s) const {
    return d * static_cast<T>(1 / c) > s * s ? splat<T>(1) : V{};
  }
};

}  // namespace tyler
