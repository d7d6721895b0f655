// A cheap initial estimate of the location, and the update of a location by a step. Only
// `has_stopped` has a Python counterpart, in `_core/median.py`.
#pragma once

#include <numeric>

#include "base/weighted_quantile.h"
#include "sweep/packed_rows.h"

namespace tyler {

// Adds to mu a step that is given in the coordinates of the packed rows, and rounds mu to the
// precision of the results. In a subspace fit, mu stays in the affine subspace that contains
// `initial_location`.
inline void move_location(const PackedRows& rows, const Matrix& initial_location,
                          const Matrix& step, const Settings& settings, Matrix& mu) {
  if (rows.map.empty()) {
    mu.add(1 / rows.prescale, step);
  } else {
    mu.add(-1, initial_location);
    Matrix in_subspace = mu * transposed(rows.map);
    in_subspace.add(1 / rows.prescale, step);
    mu = in_subspace * rows.map;
    mu.add(1, initial_location);
  }
  for (Index j = 0; j < mu.cols; ++j) mu[0][j] = settings.rounded(mu[0][j]);
}

// Tells whether `moved` differs from mu by no more than rounding error.
inline bool has_stopped(const Matrix& mu, const Matrix& moved, double eps) {
  for (Index j = 0; j < mu.cols; ++j) {
    if (std::abs(moved[0][j] - mu[0][j]) > 2 * eps * std::abs(mu[0][j])) return false;
  }
  return true;
}

// Returns a stride that is coprime to n, and so visits all n positions. It is near n divided by the
// golden ratio, which spreads the first visits most evenly.
inline Index golden_ratio_stride(Index n) {
  Index stride = std::max<Index>(1, n * 5 / 8);
  while (std::gcd(stride, n) != 1) ++stride;
  return stride;
}

// Returns a robust location from a subsample: the mean of the rows that are near its coordinatewise
// median. It is exact in a constant column, and on complete data it lies in the affine span of the
// rows.
inline Matrix subsample_location(const Samples& samples) {
  // Rows beyond this multiple of the median distance may be outliers.
  constexpr double kInlierRadius = 3;
  const Index p = samples.p, n = samples.n, stride = golden_ratio_stride(n);
  Matrix subsample(std::min(kSubsampleRows, n), p), estimate(1, p), x(1, p);
  std::vector<Index> counts(p), missing;
  const bool has_missing = samples.nan_policy == NanPolicy::kMarginalize;
  for (Index k = 0, position = 0, full_columns = 0; k < n && full_columns < p;
       ++k, position = (position + stride) % n) {
    const Index i = samples.row_at(position);
    if (!(samples.weight(i) > 0) || !samples.read_row(i, x[0], missing)) continue;
    if (!has_missing && !missing.empty()) continue;
    for (Index j = 0; j < p; ++j) {
      if (std::isnan(x[0][j]) || counts[j] == kSubsampleRows) continue;
      subsample[counts[j]++][j] = x[0][j];
      full_columns += counts[j] == kSubsampleRows ? 1 : 0;
    }
  }
  std::vector<WeightedValue> values;
  const auto median_of = [&](Index count, const double* first, Index step) {
    values.resize(count);
    for (Index k = 0; k < count; ++k) values[k] = {first[k * step], 1};
    return weighted_quantile(values, static_cast<double>(count + 1) / 2);
  };
  for (Index j = 0; j < p; ++j) {
    if (counts[j] > 0) estimate[0][j] = median_of(counts[j], subsample[0] + j, subsample.stride);
  }
  if (has_missing || counts[0] == 0) return estimate;
  std::vector<double> distances(counts[0]);
  for (Index k = 0; k < counts[0]; ++k) {
    for (Index j = 0; j < p; ++j)
      distances[k] = std::max(distances[k], std::abs(subsample[k][j] -= estimate[0][j]));
  }
  const double limit = std::min(kInlierRadius * median_of(counts[0], distances.data(), 1), DBL_MAX);
  const auto inliers =
      std::count_if(distances.begin(), distances.end(), [&](double r) { return r <= limit; });
  for (Index k = 0; k < counts[0]; ++k) {
    if (distances[k] <= limit)
      add_multiple(estimate[0], 1 / static_cast<double>(inliers), subsample[k], p);
  }
  return estimate;
}

}  // namespace tyler
