// Detects missing entries that leave the scatter matrix unidentifiable. The rows that observe a
// column must show how it varies with every other column. They cannot if another column is constant
// in those rows, or if the columns that all of them observe are linearly dependent in them. The
// Python counterpart is `_core/identifiability.py`.
#pragma once

#include "solve/median.h"

namespace tyler {

class IdentifiabilityCheck {
 public:
  IdentifiabilityCheck(const PackedRows& rows, const Settings& settings)
      : rows_(rows), settings_(settings), x_(1, samples_.p) {}

  bool is_undetermined() {
    for (Index b = 0; b < samples_.p; b += reals_per_entry_) {
      if (!samples_.column_has_missing(b)) continue;
      rows_.thread_group.check_interrupt();
      if (has_constant_co_observed_column(b) ||
          (has_minimal_row_set(b) && has_dependent_co_observed_columns(b)))
        return true;
    }
    return false;
  }

 private:
  // A few rows usually show independence. If they do not, this many times as many are tried.
  static constexpr Index kRowGrowth = 4;

  // Reads the rows that observe column b, from all over the samples, while `visit` returns true.
  template <class Visit>
  void for_each_row_observing(Index b, const Visit& visit) {
    const Index n = samples_.n, stride = golden_ratio_stride(n);
    for (Index k = 0, position = 0; k < n; ++k, position = (position + stride) % n) {
      const Index i = samples_.row_at(position);
      if (std::isnan(samples_.X.get(i, b) + samples_.X.get(i, b + reals_per_entry_ - 1))) continue;
      samples_.read_row(i, x_[0], missing_);
      for (const Index j : missing_) x_[0][j] = kNaN;
      if (!visit(x_[0])) return;
    }
  }

  // Tells whether some column never varies in the rows that observe column b.
  bool has_constant_co_observed_column(Index b) {
    Matrix reference = rows_.location;
    if (location_estimated_) reference.scale(kNaN);
    std::vector<bool> varies(samples_.p / reals_per_entry_);
    auto constant_columns = static_cast<Index>(varies.size());
    for_each_row_observing(b, [&](const double* x) {
      for (Index j = 0; j < samples_.p; ++j) {
        if (std::isnan(reference[0][j])) reference[0][j] = x[j];
        if (varies[j / reals_per_entry_] || !(std::abs(x[j] - reference[0][j]) > 0)) continue;
        varies[j / reals_per_entry_] = true;
        --constant_columns;
      }
      return constant_columns > 0;
    });
    return constant_columns > 0;
  }

  // Tells whether column b needs the test for dependence. It does not if another column is observed
  // only together with b: that one has fewer rows and more co-observed columns, so its test is
  // stricter. Of columns with the same rows, the first is tested.
  bool has_minimal_row_set(Index b) const {
    for (Index a = 0; a < samples_.p; a += reals_per_entry_) {
      if (samples_.is_always_observed_with(a, b) &&
          (a < b || !samples_.is_always_observed_with(b, a)))
        return false;
    }
    return true;
  }

  // Tells whether the columns that are always observed with b are linearly dependent in its rows.
  bool has_dependent_co_observed_columns(Index b) {
    std::vector<Index> co_observed;
    for (Index j = 0; j < samples_.p; ++j) {
      if (samples_.is_always_observed_with(b, j)) co_observed.push_back(j);
    }
    const auto count = static_cast<Index>(co_observed.size());
    for (Index max_rows = kRowGrowth * (count + 1);; max_rows *= kRowGrowth) {
      Matrix Y(count + (location_estimated_ ? reals_per_entry_ : 0),
               std::min(max_rows, samples_.n));
      Index found = 0;
      for_each_row_observing(b, [&](const double* x) {
        for (Index k = 0; k < count; ++k)
          Y[k][found] = x[co_observed[k]] - rows_.location[0][co_observed[k]];
        if (location_estimated_) Y[count][found] = 1;
        return ++found < Y.cols;
      });
      equilibrate(Y);
      if (!is_dependent(Y)) return false;
      if (found < max_rows) return true;
    }
  }

  // Gives each coordinate a geometric mean near 1, and then each sample a largest entry of 1.
  void equilibrate(Matrix& Y) const {
    Matrix sizes(1, Y.cols);
    for (Index k = 0; k < Y.rows; k += reals_per_entry_) {
      Index exponents = 0, count = 0;
      for (Index i = 0; i < Y.cols; ++i) {
        const double size = std::max(std::abs(Y[k][i]), std::abs(Y[k + reals_per_entry_ - 1][i]));
        exponents += size > 0 ? std::ilogb(size) : 0;
        count += size > 0 ? 1 : 0;
      }
      const double unit = std::ldexp(1.0, static_cast<int>(count > 0 ? exponents / count : 0));
      for (Index j = k; j < k + reals_per_entry_; ++j) {
        for (Index i = 0; i < Y.cols; ++i) {
          Y[j][i] = std::clamp(Y[j][i] / unit, -DBL_MAX, DBL_MAX);
          sizes[0][i] = std::max(sizes[0][i], std::abs(Y[j][i]));
        }
      }
    }
    for (Index j = 0; j < Y.rows; ++j) {
      for (Index i = 0; i < Y.cols; ++i) Y[j][i] = sizes[0][i] > 0 ? Y[j][i] / sizes[0][i] : 0;
    }
  }

  // Tells whether the rows of Y are linearly dependent to working precision. It whitens them first,
  // because a Gram matrix alone loses the singular values below sqrt(eps).
  bool is_dependent(const Matrix& Y) const {
    const double tolerance = rank_tolerance(settings_.eps);
    Matrix G, W;
    gram(Y, G);
    if (rows_.complex()) make_circular(G);
    const double shift = tolerance * static_cast<double>(G.rows) / rows_.reals_per_entry();
    for (Index k = 0; k < G.rows; ++k) G[k][k] *= 1 + shift;
    inverse_cholesky(G, W);
    gram(multiply_lower(W, Y), G);
    if (rows_.complex()) make_circular(G);
    G.add_diagonal(-tolerance);
    cholesky(G);
    return !std::isfinite(trace(G));
  }

  const PackedRows& rows_;
  const Samples& samples_ = rows_.samples;
  const Settings& settings_;
  const Index reals_per_entry_ = rows_.reals_per_entry();
  const bool location_estimated_ = settings_.location != Location::kNone;
  Matrix x_;
  std::vector<Index> missing_;
};

}  // namespace tyler
