// The normalisation of the estimate: by its trace, by its determinant, or for consistency with the
// covariance of normal data. The Python counterpart is `_core/scale.py`.
#pragma once

#include "solve/driver.h"

namespace tyler {

// Finds the weighted median of the rows' Mahalanobis distances, each divided by its median for
// normal data. To bound its memory it stores only the distances within a range, the candidates, and
// narrows that range by histograms while they are too many.
class MedianDistance {
 public:
  explicit MedianDistance(Problem& problem) : problem_(problem) {}

  // Returns the root mean square of the lower and the upper median.
  double find(const Matrix& W) {
    W_ = &W;
    compute_normal_medians();
    Range range{0, to_bits(kInfinity)};
    if (rows_.is_worth_subsampling()) {  // A range estimated from a subsample usually saves a pass.
      rows_.subsampled = true;
      build_histogram(range);
      rows_.subsampled = false;
      const double margin = kMargin / std::sqrt(static_cast<double>(candidates_.size()));
      const auto at = [&](double fraction) {
        return to_bits(weighted_quantile(candidates_, fraction * total_));
      };
      if (!candidates_.empty()) range = {at(0.5 - margin), at(0.5 + margin)};
    }
    build_histogram(range);
    if (total_ == 0) return 1;
    const double slack = rows_.samples.median_tie_slack(problem_.settings.eps);
    const double low = quantile((0.5 - slack) * total_), upper = (0.5 + slack) * total_;
    const double high = is_reached(low, upper) ? low : quantile(upper);
    return high > 0 ? std::hypot(low, high) / std::sqrt(2.0) : 1;
  }

 private:
  // The candidates take at most 4 MB, and the histogram 2 KB for each part.
  static constexpr Index kMaxCandidates = 1 << 18, kBins = 256;
  // The estimated range extends eight standard errors each way, as neighbouring rows may be alike.
  static constexpr double kMargin = 4;

  // A closed interval of distances, as bit patterns. Positive doubles are ordered as their bits
  // are.
  struct Range {
    std::uint64_t low, high;
  };
  static std::uint64_t to_bits(double value) {
    std::uint64_t out = 0;
    std::memcpy(&out, &value, sizeof out);
    return out;
  }
  static double from_bits(std::uint64_t bits) {
    return read<double>(reinterpret_cast<char*>(&bits));
  }

  // Computes the median distance of normal data for each number of observed entries that occurs.
  void compute_normal_medians() {
    if (normal_medians_.cols <= rows_.p) normal_medians_.zeros(1, rows_.p + 1);
    for (Index k = rows_.has_missing() ? 1 : rows_.p; k <= rows_.p; ++k) {
      if (normal_medians_[0][k] > 0 ||
          (rows_.has_missing() && rows_.samples.observed_fractions[k] == 0))
        continue;
      normal_medians_[0][k] =
          std::sqrt(chi_square_quantile(static_cast<double>(k), 0.5) / problem_.reals_per_entry());
    }
  }

  // Makes one pass, which sums the weights below the range, in each of its bins and above it. The
  // distances in the range become the candidates, unless they are too many.
  void build_histogram(Range range) {
    range_ = range;
    const Index inner = rows_.samples.n > kMaxCandidates ? kBins : 1;
    for (shift_ = inner == 1 ? 63 : 0; (range.high - range.low) >> shift_ >= kBins;) ++shift_;
    bins_.zeros(rows_.parts, inner + 2);
    part_candidates_.resize(rows_.parts);
    std::atomic<Index> count{0};
    const auto visit = [&](Index part, const Block<double>& block, auto, const double* d) {
      std::vector<WeightedValue>& candidates = part_candidates_[part];
      const auto before = static_cast<Index>(candidates.size());
      candidates.resize(before + block.width);
      const Index inside = filter_block(block, d, bins_[part], candidates.data() + before);
      for (Index i = before; inner > 1 && i < before + inside; ++i)
        bins_[part][1 + ((to_bits(candidates[i].value) - range.low) >> shift_)] +=
            candidates[i].weight;
      candidates.resize((count += inside) > kMaxCandidates ? 0 : before + inside);
    };
    for (auto& candidates : part_candidates_) candidates.clear();
    problem_.pass.for_each_whitened_block<double>(rows_, *W_, visit);
    sum_rows_into_first(bins_);
    total_ = std::accumulate(bins_[0], bins_[0] + bins_.cols, 0.0);
    candidates_.clear();
    if (count > kMaxCandidates) return;
    candidates_.reserve(count);
    for (const auto& candidates : part_candidates_)
      candidates_.insert(candidates_.end(), candidates.begin(), candidates.end());
  }

  // Adds a block's weights to the two outer bins, and to the inner bin if there is only one. Copies
  // the distances in the range to `out`, and returns their number.
  Index filter_block(const Block<double>& block, const double* d, double* bins,
                     WeightedValue* out) const {
    using V = Vec<double>;
    const double low = from_bits(range_.low), high = from_bits(range_.high);
    V below{}, within{}, above{}, normal_median = splat<double>(normal_medians_[0][rows_.p]);
    Index count = 0;
    for (Index i = 0; i < block.width; i += kLanes<double>) {
      for (int l = 0; l < kLanes<double> && rows_.has_missing(); ++l)
        normal_median[l] = normal_medians_[0][static_cast<Index>(block[kObserved][i + l])];
      const V r = vector_sqrt(load(d + i)) / (load(block[kScale] + i) * normal_median);
      const V w = load(d + i) > 0 ? load(block[kWeight] + i) : V{};
      below += r < low ? w : V{};
      above += r > high ? w : V{};
      const auto inside = (r >= low) & (r <= high) & (w > 0);
      within += inside ? w : V{};
      TYLER_UNROLL for (int l = 0; l < kLanes<double>; ++l) {
        out[count] = {r[l], w[l]};
        count -= inside[l];
      }
    }
    bins[0] += sum<double>(below);
    if (bins_.cols == 3) bins[1] += sum<double>(within);
    bins[bins_.cols - 1] += sum<double>(above);
    return count;
  }

  // Tells whether the candidates show that the distances up to r weigh `cumulative_weight` or more.
  bool is_reached(double r, double cumulative_weight) const {
    double reached = bins_[0][0];
    for (const WeightedValue& entry : candidates_)
      reached += entry.weight * static_cast<int>(entry.value <= r);
    return to_bits(r) >= range_.low && reached >= cumulative_weight;
  }

  // Returns the least distance up to which the weights reach `cumulative_weight`.
  double quantile(double cumulative_weight) {
    // A narrowed range contains the answer however its sums round, so only the first histogram's
    // outer bins are searched.
    for (Index outer = 1;; outer = 0) {
      const Index last = bins_.cols - 1;
      Index chosen = -1;
      double reached = outer == 1 ? 0 : bins_[0][0];
      for (Index k = 1 - outer; k < last + outer && (reached < cumulative_weight || chosen < 0);
           ++k) {
        if (bins_[0][k] > 0) chosen = k;
        reached += bins_[0][k];
      }
      if (chosen > 0 && chosen < last && !candidates_.empty())
        return weighted_quantile(candidates_, cumulative_weight - bins_[0][0]);
      Range range{0, range_.low - 1};
      if (chosen == last) {
        range = {range_.high + 1, to_bits(kInfinity)};
      } else if (chosen > 0) {
        range.low = range_.low + (static_cast<std::uint64_t>(chosen - 1) << shift_);
        range.high = std::min(range_.high, range.low + (std::uint64_t{1} << shift_) - 1);
      }
      if (range.low == range.high) return from_bits(range.low);
      build_histogram(range);
    }
  }

  Problem& problem_;
  PackedRows& rows_ = problem_.rows;
  const Matrix* W_ = nullptr;
  Matrix normal_medians_, bins_;
  Range range_{};
  int shift_ = 0;  // A bin spans 2^shift bit patterns.
  std::vector<std::vector<WeightedValue>> part_candidates_;
  std::vector<WeightedValue> candidates_;
  double total_ = 0;
};

// Returns the s for which Q / s^2 has the normalisation asked for. If none is asked for, that is
// `family_scale`.
inline double scale_factor_of(Problem& problem, MedianDistance& median_distance,
                              const Estimate& estimate, double family_scale) {
  switch (problem.settings.normalize) {
    case Normalize::kTrace: return std::sqrt(dot(estimate.L, estimate.L) / problem.dimension());
    case Normalize::kDet: return std::exp(log_det(estimate.W) / (2 * problem.dimension()));
    case Normalize::kGaussian: return problem.rows.prescale / median_distance.find(estimate.W);
    default: return family_scale;
  }
}

}  // namespace tyler
