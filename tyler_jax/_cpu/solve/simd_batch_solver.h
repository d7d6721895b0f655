// Tyler's iteration with Anderson mixing for several tiny problems at once, one in each SIMD lane.
// No lane's numbers depend on another's. The steps have no safeguard and no certificate, so the
// result is only a start for the driver: see batch_warm_start.h. This file has no Python
// counterpart.
#pragma once

#include "base/dense.h"
#include "base/views.h"
#include "solve/simd_batch_mixing.h"

namespace tyler {

template <class T>
class SimdBatchSolver {
 public:
  using V = Vec<T>;
  static constexpr int kMembers = kLanes<T>;
  // With more columns than this, a single problem fills the SIMD vectors by itself.
  static constexpr Index kMaxColumns = 16;
  enum Unknowns : std::uint8_t { kCentre = 1, kShape = 2, kBoth = 3 };

  V steps{};  // The number of steps that changed the scatter, or NaN in a lane that has failed.

  V& W(Index i, Index j) { return W_[i * p_ + j]; }
  V& shift(Index j) { return shift_[j]; }  // The location minus the origin given to `reset`.

  // Copies members[l], centred on origins[l], into lane l, and sets W to the identity.
  void reset(const View* members, const double* const* origins) {
    const View& first = members[0];
    n_ = first.rows;
    p_ = first.real_cols();
    reals_per_entry_ = first.complex ? 2 : 1;
    X_.resize(p_, n_ * kMembers);
    first.type == Type::kF32 ? gather<float>(members, origins) : gather<double>(members, origins);
    Z_.resize(p_ + 1, kBlockRows * kMembers);
    W_.assign(p_ * p_, V{});
    L_.resize(p_ * p_);
    G_.resize(p_ * p_);
    shift_.assign(p_, V{});
    score_.resize(p_);
    for (Index j = 0; j < p_; ++j) W(j, j) = splat<T>(1);
    steps = V{};
  }

  void centre_on_the_mean() {
    for (Index j = 0; j < p_; ++j) {
      score_[j] = V{};
      for (Index i = 0; i < X_.cols; i += kMembers) score_[j] += load(X_[j] + i);
      score_[j] /= static_cast<T>(n_);
    }
    shift_rows();
  }

  // Iterates in each lane until its next residual is predicted to be below tol, or rounding error
  // stops its progress.
  void iterate(Unknowns unknowns, V tol, double relaxation, bool cold) {
    const bool shape = (unknowns & kShape) != 0, centre = (unknowns & kCentre) != 0;
    const Index shape_size = shape ? p_ / reals_per_entry_ * (p_ + reals_per_entry_) / 2 : 0;
    mixing_.begin(shape_size + (centre ? p_ : 0), relaxation);
    auto active = steps == steps;  // NOLINT(misc-redundant-expression)
    V last{};
    for (Index count = 0; count < kStepLimit && !all_lanes(~active); ++count) {
      const bool from_identity = cold && count == 0;
      pass(shape, centre, !shape || from_identity);
      const V residual = vector_sqrt(shape_residual(shape) + location_residual(centre, shape_size));
      const V rate = residual < last ? residual / last : splat<T>(count > 0 ? 1 : kFirstRate);
      steps = active & ~(residual < static_cast<T>(kInfinity)) ? splat<T>(kNaN) : steps;
      active &= residual < static_cast<T>(kInfinity);
      mixing_.compute_moves(active, residual < splat<T>(from_identity ? 0 : kMixingResidual));
      if (centre) step_location(shape, shape_size);
      if (shape) step_shape();
      if (shape && !from_identity) steps += active ? splat<T>(1) : V{};
      const auto stalls = (residual < kNearRounding) & (rate > kStallingRate);
      active &= (residual * rate > tol) & ~stalls;
      last = residual;
    }
    steps = active ? splat<T>(kNaN) : steps;
  }

  // Takes one Newton step towards the spatial median, which doubles the number of correct digits
  // that single precision has found.
  void refine_median() {
    const Index p = p_;
    const Panel<V> G{G_.data(), p}, L{L_.data(), p};
    pass(false, true, true, true);
    const V inverse_norm_sum = static_cast<T>(n_) / harmonic_mean_;
    factorize(1, [&](Index i, Index j) { return i == j ? inverse_norm_sum - G[j][i] : -G[j][i]; });
    for (Index i = 0; i < p; ++i) {
      for (Index k = 0; k < i; ++k) score_[i] -= L[i][k] * score_[k];
      score_[i] *= L[i][i];
    }
    for (Index i = p; i-- > 0;) {
      score_[i] *= L[i][i];
      for (Index k = 0; k < i; ++k) score_[k] -= L[i][k] * score_[i];
    }
    shift_rows();
  }

 private:
  static constexpr Index kBlockRows = 24;  // So many whitened rows stay in the L1 cache.
  // This is about twice the usual number of steps. It is low because all lanes wait for the
  // slowest.
  static constexpr Index kStepLimit = 20;
  // Mixing starts below this residual, where an over-relaxed step stays positive definite.
  static constexpr T kMixingResidual = 0.5;
  // The convergence rate assumed for the first step, and that above which a lane has stalled.
  static constexpr T kFirstRate = 0.25, kStallingRate = 0.7;
  static constexpr T kNearRounding = 1000 * kEpsilon<T>;

  template <class S>
  void gather(const View* members, const double* const* origins) {
    const View X = members[0];
    const Panel<T> out = panel(X_);
    const Index p = p_;
    for (int lane = 0; lane < kMembers; lane += kGatherRows) {
      const char* from[kGatherRows];
      GatherVec origin[kMaxColumns];
      for (int l = 0; l < kGatherRows; ++l) {
        from[l] = members[lane + l].data;
        for (Index j = 0; j < p; ++j) origin[j][l] = origins[lane + l][j];
      }
      for (Index i = 0; i < X.rows; ++i) {
        const Panel<T> to = out.from(i * kMembers + lane);
        const char* row[kGatherRows];
        TYLER_UNROLL for (int l = 0; l < kGatherRows; ++l) row[l] = from[l] + i * X.row_stride;
        gather_columns<S>(X, row, 0, p,
                          [&](Index j, GatherVec x) { store_converted(to[j], x - origin[j]); });
      }
    }
  }

  // Makes one pass. With z = W x and u = z / |z|, it sums u u' in G for the shape, and u and
  // 1 / |z| for the location. If `with_hessian`, G sums u u' / |z|, for the median's Newton step.
  void pass(bool shape, bool centre, bool identity, bool with_hessian = false) {
    const Index p = p_;
    if (shape || with_hessian) std::fill(G_.begin(), G_.end(), V{});
    std::fill(score_.begin(), score_.end(), V{});
    V inverse_norm_sum{};
    T* d = Z_[p];
    for (Index first = 0; first < X_.cols; first += Z_.cols) {
      const Index width = std::min(Z_.cols, X_.cols - first);
      const Panel<const T> X = const_panel(X_).from(first), Z = identity ? X : const_panel(Z_);
      if (identity) {
        column_squared_norms(X, p, width, d);
      } else {
        microkernels::whiten_tiled(Panel<const V>{W_.data(), p}, X, panel(Z_), p, width, d);
      }
      for (Index i = 0; i < width; i += kMembers) store(d + i, 1 / load(d + i));
      if (shape) microkernels::gram_tiled(Z, p, width, Panel<V>{G_.data(), p}, d);
      if (centre) inverse_norm_sum += add_score(Z, d, width);
      if (!with_hessian) continue;
      for (Index i = 0; i < width; i += kMembers)
        store(d + i, load(d + i) * load(d + i) * load(d + i));
      microkernels::gram_tiled(Z, p, width, Panel<V>{G_.data(), p}, d);
    }
    harmonic_mean_ = static_cast<T>(n_) / inverse_norm_sum;
  }

  // Adds z / |z| to the score, and returns the sum of 1 / |z|. `inverse` holds 1 / |z|^2 on entry,
  // and 1 / |z| on return.
  V add_score(Panel<const T> Z, T* inverse, Index width) {
    V inverse_norm_sum{};
    for (Index i = 0; i < width; i += kMembers) {
      store(inverse + i, vector_sqrt(load(inverse + i)));
      inverse_norm_sum += load(inverse + i);
    }
    for (Index j = 0; j < p_; ++j) {
      V total{};
      TYLER_UNROLL for (Index i = 0; i < width; i += kMembers) {
        total += load(Z[j] + i) * load(inverse + i);
      }
      score_[j] += total;
    }
    return inverse_norm_sum;
  }

  // Gives the mixing the lower triangle of the residual R = (p / n) G - I, or for complex data its
  // even columns, and returns the squared Frobenius norm of R.
  V shape_residual(bool enabled) {
    V squares{};
    const Panel<V> G{G_.data(), p_};
    const T weight = static_cast<T>(p_) / static_cast<T>(n_ * reals_per_entry_);
    auto* entry = mixing_.entries.data();
    for (Index j = 0; enabled && j < p_; j += reals_per_entry_) {
      for (Index i = j; i < p_; ++i, ++entry) {
        V r = G[j][i];
        if (reals_per_entry_ == 2)
          r = i == j + 1 ? V{} : i % 2 == 0 ? r + G[j + 1][i + 1] : r - G[j + 1][i - 1];
        entry->r = i == j ? r * weight - 1 : r * (weight * kSqrtTwo);
        squares += entry->r * entry->r;
      }
    }
    return squares;
  }

  // Gives the mixing the location's step, from entry `first` on, and returns the squared norm of
  // the mean score.
  V location_residual(bool enabled, Index first) {
    V squares{};
    for (Index j = 0; enabled && j < p_; ++j) {
      const V mean = score_[j] * (1 / static_cast<T>(n_));
      mixing_.entries[first + j].r = first == 0 ? mean * harmonic_mean_ : mean * kSqrtTwo;
      squares += mean * mean;
    }
    return squares;
  }

  // Applies the mixed step to the location. If the shape is estimated too, that step is in whitened
  // coordinates and in units of the harmonic mean of the rows' norms.
  void step_location(bool shape, Index first) {
    for (Index i = 0; i < p_; ++i) {
      V& step = score_[i] = mixing_.entries[first + i].move;
      if (!shape) continue;
      step *= harmonic_mean_ * (1 / kSqrtTwo);
      for (Index k = 0; k < i; ++k) step -= W(i, k) * score_[k];
      step /= W(i, i);
    }
    shift_rows();
  }

  // Moves the location by the step that `score_` now holds, and centres the stored rows on it.
  void shift_rows() {
    for (Index j = 0; j < p_; ++j) {
      const V step = score_[j];
      shift_[j] += step;
      T *x = X_[j], *end = x + X_.cols;
      TYLER_UNROLL for (; x < end; x += kMembers) store(x, load(x) - step);
    }
  }

  // Sets L to the Cholesky factor of the matrix entry(i, j), with reciprocals on its diagonal. It
  // reads the entries of the lower triangle once each, column by column.
  template <class Entry>
  void factorize(Index reals_per_entry, const Entry& entry) {
    const Index p = p_;
    const Panel<V> L{L_.data(), p};
    for (Index j = 0; j < p; j += reals_per_entry) {
      for (Index i = j; i < p; ++i) {
        V value = entry(i, j);
        for (Index k = 0; k < j; ++k) value -= L[i][k] * L[j][k];
        L[i][j] = i == j ? 1 / vector_sqrt(value) : value * L[j][j];
      }
      if (reals_per_entry == 2) fill_odd_column(L, j);
    }
  }

  // W becomes inv(chol(I + move)) W.
  void step_shape() {
    const Index p = p_;
    const Panel<V> L{L_.data(), p}, W{W_.data(), p};
    const auto* entry = mixing_.entries.data();
    factorize(reals_per_entry_, [&](Index i, Index j) {
      const V move = entry++->move;
      return i == j ? 1 + move : move * (1 / kSqrtTwo);
    });
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j <= i; j += reals_per_entry_) {
        V value = W[i][j];
        for (Index k = j; k < i; ++k) value -= L[i][k] * W[k][j];
        W[i][j] = value * L[i][i];
      }
    }
    for (Index j = 0; reals_per_entry_ == 2 && j < p; j += 2) fill_odd_column(W, j);
  }

  // Sets column j + 1 of a circular lower-triangular matrix from column j.
  void fill_odd_column(Panel<V> A, Index j) const {
    A[j + 1][j] = V{};
    for (Index i = j; i < p_; i += 2) {
      A[i + 1][j + 1] = A[i][j];
      A[i][j + 1] = -A[i + 1][j];
    }
  }

  // An off-diagonal entry stands for two in the Frobenius norm, so it is mixed times sqrt(2).
  static constexpr T kSqrtTwo = static_cast<T>(1.4142135623730951);

  V harmonic_mean_{};  // The harmonic mean of the norms of the whitened rows.
  Index n_ = 0, p_ = 0, reals_per_entry_ = 1;
  Array2D<T> X_, Z_;  // Row i of lane l is in column i * kMembers + l.
  std::vector<V> W_, L_, G_, shift_, score_;
  SimdBatchMixing<T> mixing_;
};

}  // namespace tyler
