// Tyler's iteration with Anderson mixing for several tiny problems at once, one in each SIMD lane.
// No lane's numbers depend on another's. The steps have no safeguard and no certificate, so the
// result is only a start for the driver: see batch_warm_start.h. This file has no Python
// counterpart.
#pragma once

#include "solve/problem.h"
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

  V shrinkage{};  // Each lane's factor, if `reset` was told that there is shrinkage.

  V& W(Index i, Index j) { return W_[i * p_ + j]; }
  V& shift(Index j) { return shift_[j]; }  // The location minus the origin given to `reset`.

  // Copies members[l], centred on origins[l], into lane l, and sets W to the identity.
  void reset(const Settings& settings, const Arrays* const* members, const double* const* origins) {
    const View& first = members[0]->X;
    settings_ = &settings;
    shrinks_ = members[0]->shrinkage || settings.automatic_shrinkage;
    n_ = first.rows;
    p_ = first.real_cols();
    reals_per_entry_ = first.complex ? 2 : 1;
    X_.resize(p_, n_ * kMembers);
    gather(members, origins);
    gather_weights(members);
    d_.resize(1, X_.cols);
    Z_.resize(p_ + 2, kBlockRows * kMembers);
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
      for (Index i = 0; i < X_.cols; i += kMembers) score_[j] += load(X_[j] + i) * load(w_[0] + i);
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
      const V squares = shape ? shape_residual(from_identity) : V{};
      const V residual = vector_sqrt(squares + location_residual(centre, shape_size));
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

 protected:
  static constexpr Index kBlockRows = 24;  // So many whitened rows stay in the L1 cache.
  // This is about twice the usual number of steps. It is low because all lanes wait for the
  // slowest.
  static constexpr Index kStepLimit = 20;
  // Mixing starts below this residual, where an over-relaxed step stays positive definite.
  static constexpr T kMixingResidual = 0.5;
  // The convergence rate assumed for the first step, and that above which a lane has stalled.
  static constexpr T kFirstRate = 0.25, kStallingRate = 0.7;
  static constexpr T kNearRounding = 1000 * kEpsilon<T>;

  void gather(const Arrays* const* members, const double* const* origins) {
    const View& X = members[0]->X;
    if constexpr (std::is_same_v<T, float>) {
      const auto in_floats = [&](const char* const* rows, const auto& put) {
        gather_floats(rows, p_, put);
      };
      if (has_contiguous_floats(X))
        return gather_as<float, kFloatRows>(members, origins, in_floats);
    }
    gather_as<double, kGatherRows>(members, origins, [&](const char* const* rows, const auto& put) {
      X.type == Type::kF32 ? gather_columns<float>(X, rows, 0, p_, put)
                           : gather_columns<double>(X, rows, 0, p_, put);
    });
  }

  // Fills N lanes at a time. `transpose` gives the columns of N rows, as vectors of the type S.
  template <class S, int N, class Transpose>
  void gather_as(const Arrays* const* members, const double* const* origins,
                 const Transpose& transpose) {
    const Index n = n_, row_stride = members[0]->X.row_stride;
    for (int lane = 0; lane < kMembers; lane += N) {
      const char* rows[N];
      Vec<S, N> origin[kMaxColumns];
      for (int l = 0; l < N; ++l) {
        rows[l] = members[lane + l]->X.data;
        for (Index j = 0; j < p_; ++j) origin[j][l] = static_cast<S>(origins[lane + l][j]);
      }
      for (Index i = 0; i < n; ++i) {
        const Panel<T> to = panel(X_).from(i * kMembers + lane);
        transpose(rows, [&](Index j, Vec<S, N> x) {
          store<T, N>(to[j], __builtin_convertvector(x - origin[j], Vec<T, N>));
        });
        TYLER_UNROLL for (int l = 0; l < N; ++l) rows[l] += row_stride;
      }
    }
  }

  // Sets the weights, at a mean of 1. A row of weight 0 may hold anything, and is replaced.
  void gather_weights(const Arrays* const* members) {
    w_.resize(1, X_.cols);
    effective_rows_ = splat<T>(static_cast<double>(n_));
    for (Index i = 0; i < X_.cols; i += kMembers) store(w_[0] + i, splat<T>(1));
    if (!members[0]->weights) return;
    for (int l = 0; l < kMembers; ++l) {
      const View from = members[l]->weights;
      dispatch_on_type(from.type, [&](auto zero) {
        T* to = w_[0] + l;
        for (Index i = 0, n = n_; i < n; ++i)
          to[i * kMembers] = static_cast<T>(read<decltype(zero)>(from.data + i * from.col_stride));
      });
    }
    V total{}, squares{};
    for (Index i = 0; i < X_.cols; i += kMembers) total += load(w_[0] + i);
    const V factor = static_cast<T>(n_) / total;
    for (Index i = 0; i < X_.cols; i += kMembers) {
      const V w = load(w_[0] + i) * factor;
      store(w_[0] + i, w);
      squares += w * w;
      if (all_lanes(w > 0)) continue;
      for (Index j = 0; j < p_; ++j) store(X_[j] + i, w > 0 ? load(X_[j] + i) : splat<T>(1));
    }
    effective_rows_ *=
        effective_rows_ / squares;  // Kish's effective sample size, unless the total is larger.
    effective_rows_ = total > effective_rows_ ? total : effective_rows_;
  }

  // Makes one pass. With z = W x and u = z / |z|, it sums, with the rows' weights, u u' in G for
  // the shape, and u and 1 / |z| for the location. If `with_hessian`, G sums u u' / |z|, for the
  // median's Newton step.
  void pass(bool shape, bool centre, bool identity, bool with_hessian = false) {
    const Index p = p_;
    if (shape || with_hessian) std::fill(G_.begin(), G_.end(), V{});
    std::fill(score_.begin(), score_.end(), V{});
    V inverse_norm_sum{};
    T *gram_weights = Z_[p], *score_weights = Z_[p + 1];  // Each row's factor in the two sums.
    for (Index first = 0; first < X_.cols; first += Z_.cols) {
      const Index width = std::min(Z_.cols, X_.cols - first);
      const Panel<const T> X = const_panel(X_).from(first), Z = identity ? X : const_panel(Z_);
      T* d = d_[0] + first;
      if (identity) {
        column_squared_norms(X, p, width, d);
      } else {
        microkernels::whiten_tiled(Panel<const V>{W_.data(), p}, X, panel(Z_), p, width, d);
      }
      for (Index i = 0; i < width; i += kMembers) {
        const V inverse = 1 / load(d + i), w = load(w_[0] + first + i);
        const V score_weight = centre ? w * vector_sqrt(inverse) : V{};
        inverse_norm_sum += score_weight;
        store(score_weights + i, score_weight);
        store(gram_weights + i, inverse * (with_hessian ? score_weight : w));
      }
      if (shape || with_hessian)
        microkernels::gram_tiled(Z, p, width, Panel<V>{G_.data(), p}, gram_weights);
      if (centre) add_score(Z, score_weights, width);
    }
    harmonic_mean_ = static_cast<T>(n_) / inverse_norm_sum;
  }

  // Adds a block's whitened rows to the score, each times its factor.
  void add_score(Panel<const T> Z, const T* factors, Index width) {
    for (Index j = 0; j < p_; ++j) {
      V total{};
      TYLER_UNROLL for (Index i = 0; i < width; i += kMembers) {
        total += load(Z[j] + i) * load(factors + i);
      }
      score_[j] += total;
    }
  }

  // Calls visit(i, j, entry) for the lower triangle, or for complex data for its even columns.
  template <class Visit>
  TYLER_INLINE void for_each_entry(const Visit& visit) {
    auto* entry = mixing_.entries.data();
    for (Index j = 0, p = p_, step = reals_per_entry_; j < p; j += step) {
      for (Index i = j; i < p; ++i) visit(i, j, *entry++);
    }
  }

  // Gives the mixing the residual R = T - I, for the whitened fixed-point map T at trace p, and
  // returns the squared Frobenius norm of R. Without shrinkage T = (p / n) G.
  V shape_residual(bool is_first) {
    V squares{};
    const Panel<V> G{G_.data(), p_};
    const T weight = static_cast<T>(p_) / static_cast<T>(n_ * reals_per_entry_);
    for_each_entry([&](Index i, Index j, auto& entry) {
      V r = G[j][i];
      if (reals_per_entry_ == 2)
        r = i == j + 1 ? V{} : i % 2 == 0 ? r + G[j + 1][i + 1] : r - G[j + 1][i - 1];
      entry.r = i == j ? r * weight - 1 : r * (weight * kSqrtTwo);
      squares += entry.r * entry.r;
    });
    for (int l = 0; l < kMembers && is_first && settings_->automatic_shrinkage; ++l) {
      shrinkage[l] = static_cast<T>(chen_wiesel_hero(
          squares[l], effective_rows_[l], p_, reals_per_entry_ == 2, settings_->target_given));
    }
    return shrinks_ ? shrink() : squares;
  }

  // Replaces T by (1 - rho) T + rho (tr Q / p) W W' at trace p, and returns the new squared norm of
  // R.
  V shrink() {
    const Index p = p_;
    const Panel<V> L{L_.data(), p}, W{W_.data(), p};
    V trace_Q{}, trace_inverse{}, squares{};
    for (Index i = 0; i < p; ++i) {  // L becomes the inverse of W.
      const V inverse = 1 / W[i][i];
      for (Index j = 0; j <= i; ++j) {
        V value = i == j ? splat<T>(1) : V{};
        for (Index k = j; k < i; ++k) value -= W[i][k] * L[k][j];
        L[i][j] = value * inverse;
        trace_Q += L[i][j] * L[i][j];
        trace_inverse += W[i][j] * W[i][j];
      }
    }
    const V ridge = shrinkage * trace_Q / static_cast<T>(p);
    const V inverse_mean = 1 / (1 - shrinkage + ridge * trace_inverse / static_cast<T>(p));
    const V data_coefficient = (1 - shrinkage) * inverse_mean,
            target_coefficient = ridge * inverse_mean;
    for_each_entry([&](Index i, Index j, auto& entry) {
      V target{};
      for (Index k = 0; k <= j; ++k) target += W[i][k] * W[j][k];
      entry.r =
          data_coefficient * entry.r + (i == j ? target_coefficient * target + data_coefficient - 1
                                               : target_coefficient * target * kSqrtTwo);
      squares += entry.r * entry.r;
    });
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
  V effective_rows_{};  // The number of rows that automatic shrinkage counts.
  const Settings* settings_ = nullptr;
  bool shrinks_ = false;
  // The rows, a block of whitened rows, and the rows' weights and squared distances. Row i of lane
  // l is in column i * kMembers + l.
  Array2D<T> X_, Z_, w_, d_;
  std::vector<V> W_, L_, G_, shift_, score_;
  SimdBatchMixing<T> mixing_;
};

}  // namespace tyler
