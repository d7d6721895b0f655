// The special functions that the Student-t and Huber families and the Gaussian scale need. The
// Python counterpart is `_linalg/special.py`.
#pragma once

#include "base/simd.h"

namespace tyler {

constexpr double kTwoPi = 6.283185307179586;

// Returns log gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, which is small for large x.
inline double stirling_remainder(double x) {
  if (x < shared::STIRLING_THRESHOLD)
    return std::log(std::tgamma(x)) - (x - 0.5) * std::log(x) + x - std::log(kTwoPi) / 2;
  const double y = 1 / (x * x);
  return (1.0 / 12 - y * (1.0 / 360 - y * (1.0 / 1260 - y * (1.0 / 1680 - y / 1188)))) / x;
}

// Returns digamma(x) - log x.
inline double digamma_minus_log(double x) {
  double total = 0;
  while (x < shared::STIRLING_THRESHOLD) {
    total += std::log1p(1 / x) - 1 / x;
    x += 1;
  }
  const double y = 1 / (x * x);
  return total - 0.5 / x -
         y * (1.0 / 12 - y * (1.0 / 120 - y * (1.0 / 252 - y * (1.0 / 240 - y / 132))));
}

// Returns x^a exp(-x) / gamma(a + 1).
inline double gamma_term(double a, double x) {
  return std::exp(a * std::log(x / a) + a - x - stirling_remainder(a)) / std::sqrt(kTwoPi * a);
}

// Returns the q-quantile of the chi-square distribution with k degrees of freedom. The logarithm
// of its distribution function is concave in log x, so Newton's method converges from anywhere.
inline double chi_square_quantile(double k, double q) {
  constexpr int kNewtonSteps = 100;  // Only rounding error can make it take this many steps.
  // Each of these tolerances is at the level of rounding error.
  constexpr double kTermTol = 1e-17, kResidualTol = 1e-15, kStepTol = 1e-14;
  const double a = k / 2;
  double x = a;
  for (int count = 0; count < kNewtonSteps; ++count) {
    double series = 1, term = 1;
    for (Index j = 1; term > kTermTol * series; ++j) {
      term *= x / (a + static_cast<double>(j));
      series += term;
    }
    const double log_ratio = std::log(q / (series * gamma_term(a, x)));
    const double step = std::clamp(log_ratio * series / a, -shared::QUANTILE_MAX_DECREASE,
                                   shared::QUANTILE_MAX_INCREASE);
    x *= std::exp(step);
    if (std::abs(log_ratio) < kResidualTol || std::abs(step) < kStepTol) break;
  }
  return 2 * x;
}

}  // namespace tyler
