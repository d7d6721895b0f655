// Finds gaps that leave a covariance undetermined. _core/identifiability.py has the reasoning.
#pragma once

#include "solve/median.h"

namespace tyler {

class Overlap {
 public:
  Overlap(const Rows& rows, const Settings& settings)
      : rows_(rows), settings_(settings), x_(1, samples_.p) {}

  bool is_undetermined() {
    for (Index b = 0; b < samples_.p; b += step_) {
      if (!samples_.has_gap(b)) continue;
      rows_.team.check();
      if (has_flat_partner(b) || (is_innermost(b) && has_dependent_partners(b))) return true;
    }
    return false;
  }

 private:
  // A few rows usually show independence. If they do not, so many times more are tried.
  static constexpr Index kMoreRows = 4;

  // Reads the rows that observe column b, from all over the samples, while `visit` returns true.
  template <class Visit>
  void each_row_with(Index b, const Visit& visit) {
    const Index n = samples_.n, stride = spreading_stride(n);
    for (Index k = 0, place = 0; k < n; ++k, place = (place + stride) % n) {
      const Index i = samples_.row_at(place);
      if (std::isnan(samples_.X.get(i, b) + samples_.X.get(i, b + step_ - 1))) continue;
      samples_.read_row(i, x_[0], missing_);
      for (const Index j : missing_) x_[0][j] = kNaN;
      if (!visit(x_[0])) return;
    }
  }

  bool has_flat_partner(Index b) {
    Matrix level = rows_.location;
    if (estimated_) level.scale(kNaN);
    std::vector<bool> varies(samples_.p / step_);
    auto flat = static_cast<Index>(varies.size());
    each_row_with(b, [&](const double* x) {
      for (Index j = 0; j < samples_.p; ++j) {
        if (std::isnan(level[0][j])) level[0][j] = x[j];
        if (varies[j / step_] || !(std::abs(x[j] - level[0][j]) > 0)) continue;
        varies[j / step_] = true;
        --flat;
      }
      return flat > 0;
    });
    return flat > 0;
  }

  // A column that is only observed beside b has more partners and fewer rows, so its test is
  // harder.
  bool is_innermost(Index b) const {
    for (Index a = 0; a < samples_.p; a += step_) {
      if (samples_.always_with(a, b) && (a < b || !samples_.always_with(b, a))) return false;
    }
    return true;
  }

  bool has_dependent_partners(Index b) {
    std::vector<Index> partners;
    for (Index j = 0; j < samples_.p; ++j) {
      if (samples_.always_with(b, j)) partners.push_back(j);
    }
    const auto count = static_cast<Index>(partners.size());
    for (Index most = kMoreRows * (count + 1);; most *= kMoreRows) {
      Matrix Y(count + (estimated_ ? step_ : 0), std::min(most, samples_.n));
      Index found = 0;
      each_row_with(b, [&](const double* x) {
        for (Index k = 0; k < count; ++k)
          Y[k][found] = x[partners[k]] - rows_.location[0][partners[k]];
        if (estimated_) Y[count][found] = 1;
        return ++found < Y.cols;
      });
      balance(Y);
      if (!is_dependent(Y)) return false;
      if (found < most) return true;
    }
  }

  // Gives each coordinate a geometric mean near 1, and then each sample a largest entry of 1.
  void balance(Matrix& Y) const {
    Matrix sizes(1, Y.cols);
    for (Index k = 0; k < Y.rows; k += step_) {
      Index exponents = 0, count = 0;
      for (Index i = 0; i < Y.cols; ++i) {
        const double size = std::max(std::abs(Y[k][i]), std::abs(Y[k + step_ - 1][i]));
        exponents += size > 0 ? std::ilogb(size) : 0;
        count += size > 0 ? 1 : 0;
      }
      const double unit = std::ldexp(1.0, static_cast<int>(count > 0 ? exponents / count : 0));
      for (Index j = k; j < k + step_; ++j) {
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

  bool is_dependent(const Matrix& Y) const {
    const double level = resolution(settings_.eps);
    Matrix G, W;
    gram(Y, G);
    if (rows_.complex()) make_circular(G);
    const double shift = level * static_cast<double>(G.rows) / rows_.multiplicity();
    for (Index k = 0; k < G.rows; ++k) G[k][k] *= 1 + shift;
    inverse_factor(G, W);
    gram(lower_times(W, Y), G);
    if (rows_.complex()) make_circular(G);
    G.add_diagonal(-level);
    cholesky(G);
    return !std::isfinite(trace(G));
  }

  const Rows& rows_;
  const Samples& samples_ = rows_.samples;
  const Settings& settings_;
  const Index step_ = rows_.multiplicity();
  const bool estimated_ = settings_.location != Location::kNone;
  Matrix x_;
  std::vector<Index> missing_;
};

}  // namespace tyler
