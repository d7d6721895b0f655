// A first centre, and how a centre moves.
#pragma once

#include <numeric>

#include "base/weighted_quantile.h"
#include "sweep/packed_rows.h"

namespace tyler {

// Returns mu + step, for a step in the packed rows' coordinates, as the result will store it.
inline void move_centre(const Rows& rows, const Matrix& initial_location, const Matrix& step,
                        const Settings& settings, Matrix& mu) {
  if (rows.map.empty()) {
    mu.add(1 / rows.gain, step);
  } else {
    mu.add(-1, initial_location);
    Matrix inside = mu * transposed(rows.map);
    inside.add(1 / rows.gain, step);
    mu = inside * rows.map;
    mu.add(1, initial_location);
  }
  for (Index j = 0; j < mu.cols; ++j) mu[0][j] = settings.rounded(mu[0][j]);
}

inline bool has_stopped(const Matrix& mu, const Matrix& moved, double eps) {
  for (Index j = 0; j < mu.cols; ++j) {
    if (std::abs(moved[0][j] - mu[0][j]) > 2 * eps * std::abs(mu[0][j])) return false;
  }
  return true;
}

// Returns a stride that visits all of n places. It is near the golden ratio, which spreads best.
inline Index spreading_stride(Index n) {
  Index stride = std::max<Index>(1, n * 5 / 8);
  while (std::gcd(stride, n) != 1) ++stride;
  return stride;
}

// Returns a point among the rows, from a few of them: the mean of those near their column medians.
// It is exact in a constant column, and on complete data it lies in the rows' affine span.
inline Matrix rough_centre(const Samples& samples) {
  constexpr double kNear = 3;  // Times the median distance. Rows beyond it may be outliers.
  const Index p = samples.p, n = samples.n, stride = spreading_stride(n);
  Matrix few(std::min(kFewRows, n), p), middle(1, p), x(1, p);
  std::vector<Index> found(p), missing;
  const bool gaps = samples.nan_policy == NanPolicy::kMarginalize;
  for (Index k = 0, place = 0, full = 0; k < n && full < p; ++k, place = (place + stride) % n) {
    const Index i = samples.row_at(place);
    if (!(samples.weight(i) > 0) || !samples.read_row(i, x[0], missing)) continue;
    if (!gaps && !missing.empty()) continue;
    for (Index j = 0; j < p; ++j) {
      if (std::isnan(x[0][j]) || found[j] == kFewRows) continue;
      few[found[j]++][j] = x[0][j];
      full += found[j] == kFewRows ? 1 : 0;
    }
  }
  std::vector<Weighted> values;
  const auto middle_of = [&](Index count, const double* first, Index step) {
    values.resize(count);
    for (Index k = 0; k < count; ++k) values[k] = {first[k * step], 1};
    return select(values, static_cast<double>(count + 1) / 2);
  };
  for (Index j = 0; j < p; ++j) {
    if (found[j] > 0) middle[0][j] = middle_of(found[j], few[0] + j, few.stride);
  }
  if (gaps || found[0] == 0) return middle;
  std::vector<double> far(found[0]);
  for (Index k = 0; k < found[0]; ++k) {
    for (Index j = 0; j < p; ++j) far[k] = std::max(far[k], std::abs(few[k][j] -= middle[0][j]));
  }
  const double limit = std::min(kNear * middle_of(found[0], far.data(), 1), DBL_MAX);
  const auto near = std::count_if(far.begin(), far.end(), [&](double r) { return r <= limit; });
  for (Index k = 0; k < found[0]; ++k) {
    if (far[k] <= limit) add_multiple(middle[0], 1 / static_cast<double>(near), few[k], p);
  }
  return middle;
}

}  // namespace tyler
