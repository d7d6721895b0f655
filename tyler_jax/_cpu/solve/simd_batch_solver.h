// Anderson's steps for several tiny members at once, one in each vector lane. No lane's numbers
// depend on another's. There is no safeguard and no certificate: `head_start.h` says what follows.
#pragma once

#include "base/dense.h"
#include "base/views.h"
#include "solve/simd_batch_mixing.h"

namespace tyler {

template <class T>
class Lanes {
 public:
  using V = Vec<T>;
  static constexpr int kCount = kLanes<T>;
  static constexpr Index kMostColumns = 16;  // With more, a member fills the vectors by itself.
  enum Unknowns : std::uint8_t { kCentre = 1, kShape = 2, kBoth = 3 };

  V steps{};  // Those that changed the shape. NaN in a lane that has failed.

  V& W(Index i, Index j) { return W_[i * p_ + j]; }
  V& shift(Index j) { return shift_[j]; }  // Of the centre, from the origin.

  // Reads a member into each lane, about the origin in its row. W becomes the identity.
  void open(const View* members, const double* const* origins) {
    const View& first = members[0];
    n_ = first.rows;
    p_ = first.real_cols();
    pair_ = first.complex ? 2 : 1;
    X_.resize(p_, n_ * kCount);
    first.type == Type::kF32 ? gather<float>(members, origins) : gather<double>(members, origins);
    Z_.resize(p_ + 1, kBlockRows * kCount);
    W_.assign(p_ * p_, V{});
    L_.resize(p_ * p_);
    G_.resize(p_ * p_);
    shift_.assign(p_, V{});
    pull_.resize(p_);
    for (Index j = 0; j < p_; ++j) W(j, j) = splat<T>(1);
    steps = V{};
  }

  void centre_on_the_mean() {
    for (Index j = 0; j < p_; ++j) {
      pull_[j] = V{};
      for (Index i = 0; i < X_.cols; i += kCount) pull_[j] += load(X_[j] + i);
      pull_[j] /= static_cast<T>(n_);
    }
    move_centre();
  }

  // Steps in each lane until its next residual should be below tol, or rounding rules it.
  void iterate(Unknowns unknowns, V tol, double relaxation, bool cold) {
    const bool shape = (unknowns & kShape) != 0, centre = (unknowns & kCentre) != 0;
    const Index of_shape = shape ? p_ / pair_ * (p_ + pair_) / 2 : 0;
    mixing_.begin(of_shape + (centre ? p_ : 0), relaxation);
    auto goes_on = steps == steps;  // NOLINT(misc-redundant-expression)
    V last{};
    for (Index count = 0; count < kMostSteps && !all_lanes(~goes_on); ++count) {
      const bool from_identity = cold && count == 0;
      pass(shape, centre, !shape || from_identity);
      const V residual = root(aim_shape(shape) + aim_centre(centre, of_shape));
      const V rate = residual < last ? residual / last : splat<T>(count > 0 ? 1 : kFirstRate);
      steps = goes_on & ~(residual < static_cast<T>(kInfinity)) ? splat<T>(kNaN) : steps;
      goes_on &= residual < static_cast<T>(kInfinity);
      mixing_.choose(goes_on, residual < splat<T>(from_identity ? 0 : kNear));
      if (centre) step_centre(shape, of_shape);
      if (shape) step_shape();
      if (shape && !from_identity) steps += goes_on ? splat<T>(1) : V{};
      const auto stalls = (residual < kNearRounding) & (rate > kStallingRate);
      goes_on &= (residual * rate > tol) & ~stalls;
      last = residual;
    }
    steps = goes_on ? splat<T>(kNaN) : steps;
  }

  // Takes one of Newton's steps to the median, which doubles the digits that 32 bits have found.
  void polish_median() {
    const Index p = p_;
    const Panel<V> G{G_.data(), p}, L{L_.data(), p};
    pass(false, true, true, true);
    const V closeness = static_cast<T>(n_) / unit_;
    factor(1, [&](Index i, Index j) { return i == j ? closeness - G[j][i] : -G[j][i]; });
    for (Index i = 0; i < p; ++i) {
      for (Index k = 0; k < i; ++k) pull_[i] -= L[i][k] * pull_[k];
      pull_[i] *= L[i][i];
    }
    for (Index i = p; i-- > 0;) {
      pull_[i] *= L[i][i];
      for (Index k = 0; k < i; ++k) pull_[k] -= L[i][k] * pull_[i];
    }
    move_centre();
  }

 private:
  static constexpr Index kBlockRows = 24;  // Whitened, they stay in the first cache.
  static constexpr Index kMostSteps = 20;  // About twice the usual. All lanes wait for the slowest.
  static constexpr T kNear = 0.5;          // Below this residual a relaxed step stays definite.
  static constexpr T kFirstRate = 0.25, kStallingRate = 0.7;
  static constexpr T kNearRounding = 1000 * kEpsilon<T>;

  template <class S>
  void gather(const View* members, const double* const* origins) {
    const View X = members[0];
    const Panel<T> out = panel(X_);
    const Index p = p_;
    for (int lane = 0; lane < kCount; lane += kAcross) {
      const char* from[kAcross];
      Across origin[kMostColumns];
      for (int l = 0; l < kAcross; ++l) {
        from[l] = members[lane + l].data;
        for (Index j = 0; j < p; ++j) origin[j][l] = origins[lane + l][j];
      }
      for (Index i = 0; i < X.rows; ++i) {
        const Panel<T> to = out.from(i * kCount + lane);
        const char* row[kAcross];
        TYLER_UNROLL for (int l = 0; l < kAcross; ++l) row[l] = from[l] + i * X.row_stride;
        read_across<S>(X, row, 0, p,
                       [&](Index j, Across x) { store_across(to[j], x - origin[j]); });
      }
    }
  }

  // With z = W x and u = z / |z|, sums u u' for the shape, and u and 1 / |z| for the centre.
  // If `curved`, G sums u u' / |z| instead.
  void pass(bool shape, bool centre, bool identity, bool curved = false) {
    const Index p = p_;
    if (shape || curved) std::fill(G_.begin(), G_.end(), V{});
    std::fill(pull_.begin(), pull_.end(), V{});
    V closeness{};
    T* d = Z_[p];
    for (Index first = 0; first < X_.cols; first += Z_.cols) {
      const Index width = std::min(Z_.cols, X_.cols - first);
      const Panel<const T> X = reading(X_).from(first), Z = identity ? X : reading(Z_);
      if (identity) {
        column_squares(X, p, width, d);
      } else {
        tiles::whiten_any(Panel<const V>{W_.data(), p}, X, panel(Z_), p, width, d);
      }
      for (Index i = 0; i < width; i += kCount) store(d + i, 1 / load(d + i));
      if (shape) tiles::gram_any(Z, p, width, Panel<V>{G_.data(), p}, d);
      if (centre) closeness += add_pull(Z, d, width);
      if (!curved) continue;
      for (Index i = 0; i < width; i += kCount)
        store(d + i, load(d + i) * load(d + i) * load(d + i));
      tiles::gram_any(Z, p, width, Panel<V>{G_.data(), p}, d);
    }
    unit_ = static_cast<T>(n_) / closeness;
  }

  // Takes 1 / |z|^2, and returns the sum of its roots.
  V add_pull(Panel<const T> Z, T* inverse, Index width) {
    V closeness{};
    for (Index i = 0; i < width; i += kCount) {
      store(inverse + i, root(load(inverse + i)));
      closeness += load(inverse + i);
    }
    for (Index j = 0; j < p_; ++j) {
      V total{};
      TYLER_UNROLL for (Index i = 0; i < width; i += kCount) {
        total += load(Z[j] + i) * load(inverse + i);
      }
      pull_[j] += total;
    }
    return closeness;
  }

  // Lists the lower triangle of R, of complex data its even columns. Returns its squared norm.
  V aim_shape(bool wanted) {
    V squares{};
    const Panel<V> G{G_.data(), p_};
    const T share = static_cast<T>(p_) / static_cast<T>(n_ * pair_);
    auto* entry = mixing_.entries.data();
    for (Index j = 0; wanted && j < p_; j += pair_) {
      for (Index i = j; i < p_; ++i, ++entry) {
        V r = G[j][i];
        if (pair_ == 2)
          r = i == j + 1 ? V{} : i % 2 == 0 ? r + G[j + 1][i + 1] : r - G[j + 1][i - 1];
        entry->r = i == j ? r * share - 1 : r * (share * kRootTwo);
        squares += entry->r * entry->r;
      }
    }
    return squares;
  }

  V aim_centre(bool wanted, Index first) {
    V squares{};
    for (Index j = 0; wanted && j < p_; ++j) {
      const V mean = pull_[j] * (1 / static_cast<T>(n_));
      mixing_.entries[first + j].r = first == 0 ? mean * unit_ : mean * kRootTwo;
      squares += mean * mean;
    }
    return squares;
  }

  // With the shape, the move is in whitened coordinates and in units of the rows' length.
  void step_centre(bool shape, Index first) {
    for (Index i = 0; i < p_; ++i) {
      V& step = pull_[i] = mixing_.entries[first + i].move;
      if (!shape) continue;
      step *= unit_ * (1 / kRootTwo);
      for (Index k = 0; k < i; ++k) step -= W(i, k) * pull_[k];
      step /= W(i, i);
    }
    move_centre();
  }

  void move_centre() {
    for (Index j = 0; j < p_; ++j) {
      const V step = pull_[j];
      shift_[j] += step;
      T *x = X_[j], *end = x + X_.cols;
      TYLER_UNROLL for (; x < end; x += kCount) store(x, load(x) - step);
    }
  }

  // Sets L to a Cholesky factor, with reciprocals on its diagonal. It reads entries by columns.
  template <class Entry>
  void factor(Index pair, const Entry& entry) {
    const Index p = p_;
    const Panel<V> L{L_.data(), p};
    for (Index j = 0; j < p; j += pair) {
      for (Index i = j; i < p; ++i) {
        V rest = entry(i, j);
        for (Index k = 0; k < j; ++k) rest -= L[i][k] * L[j][k];
        L[i][j] = i == j ? 1 / root(rest) : rest * L[j][j];
      }
      if (pair == 2) complete(L, j);
    }
  }

  // W becomes inv(chol(I + move)) W.
  void step_shape() {
    const Index p = p_;
    const Panel<V> L{L_.data(), p}, W{W_.data(), p};
    const auto* entry = mixing_.entries.data();
    factor(pair_, [&](Index i, Index j) {
      const V move = entry++->move;
      return i == j ? 1 + move : move * (1 / kRootTwo);
    });
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j <= i; j += pair_) {
        V rest = W[i][j];
        for (Index k = j; k < i; ++k) rest -= L[i][k] * W[k][j];
        W[i][j] = rest * L[i][i];
      }
    }
    for (Index j = 0; pair_ == 2 && j < p; j += 2) complete(W, j);
  }

  // Sets column j + 1 of a circular lower-triangular matrix from column j.
  void complete(Panel<V> A, Index j) const {
    A[j + 1][j] = V{};
    for (Index i = j; i < p_; i += 2) {
      A[i + 1][j + 1] = A[i][j];
      A[i][j + 1] = -A[i + 1][j];
    }
  }

  static constexpr T kRootTwo = static_cast<T>(1.4142135623730951);  // An entry stands for two.

  V unit_{};  // The harmonic mean of the rows' whitened lengths.
  Index n_ = 0, p_ = 0, pair_ = 1;
  Array2<T> X_, Z_;  // Row i of lane l is in column i * kCount + l.
  std::vector<V> W_, L_, G_, shift_, pull_;
  LaneMixing<T> mixing_;
};

}  // namespace tyler
