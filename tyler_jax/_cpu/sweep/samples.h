// One problem's samples and weights, which are read in place from the caller's arrays, and a
// summary of their missing entries. In Python, `_inputs/checks.py` and `_problem.py` do this work.
#pragma once

#include <vector>

#include "base/call.h"
#include "base/thread_pool.h"

namespace tyler {

class Samples {
 public:
  View X;
  Index n = 0, p = 0;
  NanPolicy nan_policy = NanPolicy::kRaise;  // kMarginalize only if some row is partly observed.
  bool valid = true;
  double largest_weight = 1;
  bool equal_weights = true;  // Whether all weights are 0 or the largest.
  // The next three are set only if entries are missing. Entry k of the first is the fraction of the
  // total weight in rows that have k observed entries.
  std::vector<double> observed_fractions;
  bool all_pairs_observed = true;  // Whether each pair of columns is observed together in some row.
  bool has_underobserved_column = false;  // Whether some column has too few observations.

  void reset(const View& data, const View& weights, NanPolicy policy,
             const ThreadGroup& thread_group) {
    X = data;
    weights_ = weights;
    n = X.rows;
    p = X.real_cols();
    nan_policy = policy;
    valid = equal_weights = all_pairs_observed = true;
    has_underobserved_column = false;
    largest_weight = 1;
    order_.clear();
    if (weights_) scan_weights();
    if (nan_policy == NanPolicy::kMarginalize) scan_missing(thread_group);
  }

  // Returns the index of the row that is visited at this position. If entries are missing, rows
  // with the same missingness pattern are visited together.
  Index row_at(Index position) const { return order_.empty() ? position : order_[position]; }
  // Returns the weight of row i, relative to the largest.
  double weight(Index i) const { return weights_ ? weights_.get(0, i) / largest_weight : 1; }

  // Returns the fraction of the total weight by which rounding can make an even split seem uneven.
  // Unequal weights are summed sequentially, and their rounding errors can all have one sign.
  double median_tie_slack(double eps) const {
    const double sums = equal_weights ? 0 : shared::SUM_ROUNDING * static_cast<double>(n);
    return shared::MEDIAN_TIE_SLACK * eps + kEpsilon<double> * sums;
  }

  // These two apply only if entries are missing, and ignore rows of weight 0. They tell whether
  // some row lacks column j, and whether every row that has column j also has column k.
  bool column_has_missing(Index j) const { return missing_counts_[j] > 0; }
  bool is_always_observed_with(Index j, Index k) const {
    return (always_observed_with_[j * ((p + 63) / 64) + k / 64] >> (k % 64) & 1) != 0;
  }

  // Copies the relative weights at `count` positions to w, which is padded to whole SIMD vectors.
  template <class T>
  void copy_weights(Index first, Index count, T* w) const {
    const View from = weights_;
    if (!from) {
      for (Index i = 0; i < count; i += kLanes<T>) store(w + i, splat<T>(1));
      return;
    }
    if (!order_.empty()) {
      for (Index i = 0; i < count; ++i) w[i] = static_cast<T>(weight(row_at(first + i)));
      return;
    }
    const double largest = largest_weight;
    const bool equal = equal_weights;
    dispatch_on_type(from.type, [&](auto zero) {
      for (Index i = 0; i < count; ++i) {
        const double value = read<decltype(zero)>(from.data + (first + i) * from.col_stride);
        w[i] = static_cast<T>(!equal ? value / largest : value > 0 ? 1 : 0);
      }
    });
  }

  // Copies a row and lists its missing entries. Returns false if it holds infinity.
  bool read_row(Index i, double* x, std::vector<Index>& missing) const {
    dispatch_on_type(X.type, [&](auto zero) {
      const char* from = X.data + i * X.row_stride;
      for (Index j = 0; j < p; ++j) x[j] = read<decltype(zero)>(from + X.offset(j));
    });
    missing.clear();
    bool finite = true;
    for (Index j = 0; j < p; ++j) {
      if (std::isfinite(x[j])) continue;
      finite &= std::isnan(x[j]);
      if (!X.complex) {
        missing.push_back(j);
      } else if (missing.empty() || missing.back() < j) {
        missing.insert(missing.end(), {j & ~Index{1}, j | 1});
      }
    }
    return finite;
  }

  // Returns 1 for each column that varies by more than eps of its size, and 0 for the others.
  Matrix varying_columns(double eps) const {
    const Index pair = X.complex ? 1 : 0;
    Matrix varies(1, p), first(1, p), x(1, p);
    first.scale(kNaN);
    std::vector<Index> missing;
    for (Index position = 0; position < n && dot(varies, varies) < static_cast<double>(p);
         ++position) {
      const Index i = row_at(position);
      if (!(weight(i) > 0) || !read_row(i, x[0], missing)) continue;
      if (!missing.empty() && nan_policy != NanPolicy::kMarginalize) continue;
      for (Index j = 0; j < p; ++j) {
        if (std::isnan(first[0][j])) first[0][j] = x[0][j];
        if (std::abs(x[0][j] - first[0][j]) > eps * std::abs(first[0][j]))
          varies[0][j] = varies[0][j ^ pair] = 1;
      }
    }
    return varies;
  }

 private:
  static constexpr Index kRowsPerInterruptCheck = 4096;  // The check then costs next to nothing.

  // Validates the weights, and finds the largest and whether all positive ones are equal.
  void scan_weights() {
    const View from = weights_;
    double largest = 0;
    dispatch_on_type(from.type, [&](auto zero) {
      for (Index i = 0, end = n; i < end; ++i) {
        const double w = read<decltype(zero)>(from.data + i * from.col_stride);
        if (w == largest || w == 0) continue;
        valid &= w > 0 && w < kInfinity;
        equal_weights &= largest == 0;
        largest = std::max(largest, w);
      }
    });
    largest_weight = largest > 0 ? largest : 1;
  }

  // Finds which columns are observed together, and sorts the usable rows by missingness pattern.
  void scan_missing(const ThreadGroup& thread_group) {
    const Index words = (p + 63) / 64;
    std::vector<std::uint64_t> observed(words), ever_observed_with(p * words);
    always_observed_with_.assign(p * words, ~std::uint64_t{0});
    missing_counts_.assign(p, 0);
    std::vector<std::pair<std::uint64_t, Index>> patterns;
    std::vector<Index> missing, last{-1};
    Matrix x(1, p);
    observed_fractions.assign(p + 1, 0);
    bool any = false;
    for (Index i = 0; i < n; ++i) {
      if (i % kRowsPerInterruptCheck == 0) thread_group.check_interrupt();
      if (!(weight(i) > 0)) continue;
      valid &= read_row(i, x[0], missing);
      if (static_cast<Index>(missing.size()) == p) continue;
      any |= !missing.empty();
      observed_fractions[p - missing.size()] += weight(i);
      std::uint64_t hash = 0;
      for (const Index j : missing) hash = (hash + j + 1) * 0x9E3779B97F4A7C15ULL;
      patterns.emplace_back(hash, i);
      for (const Index j : missing) ++missing_counts_[j];
      if (missing == last) continue;
      last = missing;
      std::fill(observed.begin(), observed.end(), ~std::uint64_t{0});
      for (const Index j : missing) observed[j / 64] ^= std::uint64_t{1} << (j % 64);
      for (Index j = 0; j < p; ++j) {
        if ((observed[j / 64] >> (j % 64) & 1) == 0) continue;
        for (Index k = 0; k < words; ++k) {
          ever_observed_with[j * words + k] |= observed[k];
          always_observed_with_[j * words + k] &= observed[k];
        }
      }
    }
    if (!any) {
      nan_policy = NanPolicy::kOmit;
      return;
    }
    for (const std::uint64_t word : ever_observed_with) all_pairs_observed &= ~word == 0;
    // A column is underobserved if it has so few rows that a regression on the columns that are
    // always observed with it would fit exactly.
    for (Index j = 0; j < p; ++j) {
      Index co_observed = p - 64 * words;
      for (Index k = 0; k < words; ++k)
        co_observed += __builtin_popcountll(always_observed_with_[j * words + k]);
      const Index count = static_cast<Index>(patterns.size()) - missing_counts_[j];
      has_underobserved_column |= count * (X.complex ? 2 : 1) <= co_observed;
    }
    double total = 0;
    for (const double fraction : observed_fractions) total += fraction;
    for (double& fraction : observed_fractions) fraction /= total;
    std::sort(patterns.begin(), patterns.end());
    for (const auto& pattern : patterns) order_.push_back(pattern.second);
    n = static_cast<Index>(order_.size());
  }

  View weights_;
  std::vector<Index> order_, missing_counts_;
  // A p x p matrix of bits, in 64-bit words.
  std::vector<std::uint64_t> always_observed_with_;
};

}  // namespace tyler
