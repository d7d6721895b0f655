// The scale of the estimate.
#pragma once

#include "solve/driver.h"

namespace tyler {

// Finds the weighted middle of the rows' whitened lengths, each over its median for normal data.
class MiddleLength {
 public:
  MiddleLength(Problem& problem, const Matrix& W)
      : problem_(problem), W_(W), expected_(1, problem.rows.p + 1) {
    const Rows& rows = problem.rows;
    for (Index k = 1; k <= rows.p; ++k) {
      if (rows.has_gaps() ? rows.samples.shares[k] == 0 : k < rows.p) continue;
      expected_[0][k] =
          std::sqrt(chi_square_quantile(static_cast<double>(k), 0.5) / problem.multiplicity());
    }
  }

  // Returns the root mean square of the lower and the upper median.
  double find() {
    const double slack = shared::MIDDLE_SLACK * problem_.settings.eps;
    const double low = quantile(0.5 - slack), high = quantile(0.5 + slack);
    return high > 0 ? std::hypot(low, high) / std::sqrt(2.0) : 1;
  }

 private:
  using Entry = std::pair<double, double>;                  // A length and its weight.
  static constexpr Index kHeld = 1 << 18, kBins = 1 << 16;  // 4 MB, and 1 MB for each part.

  // Positive numbers are ordered as their bits are.
  static std::uint64_t bits(double value) {
    std::uint64_t out = 0;
    std::memcpy(&out, &value, sizeof out);
    return out;
  }

  template <class Visit>
  void each_length(const Visit& visit) {
    problem_.pass.each_whitened<double>(
        problem_.rows, W_, [&](Index part, const Block<double>& block, auto, const double* d) {
          for (Index i = 0; i < block.count; ++i) {
            if (!(d[i] > 0 && block[kWeight][i] > 0)) continue;
            const double unit =
                block[kScale][i] * expected_[0][static_cast<Index>(block[kObserved][i])];
            visit(part, std::sqrt(d[i]) / unit, block[kWeight][i]);
          }
        });
  }

  // Narrows a range of bits by counting, until the lengths in it are few enough to hold.
  void hold(double share) {
    const Index parts = problem_.rows.parts;
    std::uint64_t prefix = 0;
    int shift = 64;
    below_ = total_ = 0;
    held_.clear();
    const auto inside = [&](double r) { return shift == 64 || bits(r) >> shift == prefix; };
    for (double count = static_cast<double>(problem_.rows.samples.n); count > kHeld && shift > 0;
         shift -= 16) {
      Matrix bins(parts, 2 * kBins);
      each_length([&](Index part, double r, double w) {
        if (!inside(r)) return;
        double* bin = bins[part] + 2 * (bits(r) >> (shift - 16) & (kBins - 1));
        bin[0] += w;
        bin[1] += 1;
      });
      add_up_rows(bins);
      for (Index k = 0; shift == 64 && k < kBins; ++k) total_ += bins[0][2 * k];
      Index chosen = 0;
      double before = below_;
      for (Index k = 0; k < kBins && before < share * total_; ++k) {
        const double* bin = bins[0] + 2 * k;
        if (bin[1] == 0) continue;
        chosen = k;
        below_ = before;
        count = bin[1];
        before += bin[0];
      }
      prefix = prefix << 16 | chosen;
    }
    std::vector<std::vector<Entry>> found(parts);
    each_length([&](Index part, double r, double w) {
      std::vector<Entry>& some = found[part];
      if (!inside(r)) return;
      if (some.empty() || some.back().first != r) some.emplace_back(r, 0);
      some.back().second += w;
    });
    for (const auto& some : found) held_.insert(held_.end(), some.begin(), some.end());
    held_weight_ = 0;
    for (const Entry& entry : held_) held_weight_ += entry.second;
    if (shift == 64) total_ = held_weight_;
  }

  double quantile(double share) {
    if (held_.empty() || below_ + held_weight_ < share * total_) hold(share);
    auto first = held_.begin(), last = held_.end();
    for (double before = below_; last - first > 1;) {
      const auto middle = first + (last - first) / 2;
      std::nth_element(first, middle, last);
      double reached = before;
      for (auto entry = first; entry != middle; ++entry) reached += entry->second;
      if (reached < share * total_) before = reached;
      (reached < share * total_ ? first : last) = middle;
    }
    return held_.empty() ? 0 : first->first;
  }

  Problem& problem_;
  const Matrix& W_;
  Matrix expected_;
  std::vector<Entry> held_;
  double below_ = 0, held_weight_ = 0, total_ = 0;
};

// Returns the s for which Q / s^2 has the scale asked for. `own` gives the family's own scale.
inline double size_of(Problem& problem, const Estimate& estimate, double own) {
  switch (problem.settings.normalize) {
    case Normalize::kTrace: return std::sqrt(dot(estimate.L, estimate.L) / problem.dimension());
    case Normalize::kDet: return std::exp(log_det(estimate.W) / (2 * problem.dimension()));
    case Normalize::kGaussian: return problem.rows.gain / MiddleLength(problem, estimate.W).find();
    default: return own;
  }
}

}  // namespace tyler
