// Anderson mixing, which extrapolates a fixed-point iteration from its last few steps. The Python
// counterpart is `_solvers/mixing.py`.
#pragma once

#include "base/matrix.h"

namespace tyler {

// The history of the last `depth` steps, stored in the type `Storage`. A solve uses float, because
// the history affects only the speed of convergence and is the largest array of a solve.
template <class Storage>
class AndersonMixing {
 public:
  double radius = 1;  // The trust radius, which limits the norm of a correction.

  void begin(Index depth, const Matrix& like, double relaxation) {
    depth_ = depth;
    size_ = like.size();
    relaxation_ = relaxation;
    history_.resize(2 * depth, size_);
    inner_products_.zeros(depth + 1, depth);
    normal_.resize(depth + 1, depth);
    restart(1);
  }

  // Clears the history after a failed step. The radius has a floor, so that it can soon grow back.
  void restart(double new_radius) {
    count_ = next_ = 0;
    radius = std::fmax(new_radius, shared::MIN_TRUST_RADIUS);
  }

  // Records that the step `move` changed the fixed-point residual from `old_r` to r.
  void add_step(const Matrix& move, const Matrix& old_r, const Matrix& r) {
    const Index newest = next_;
    next_ = next_ + 1 == depth_ ? 0 : next_ + 1;
    count_ = std::min(count_ + 1, depth_);
    for (Index k = 0; k < size_; k += kStep) {
      const V change = load(r[0] + k) - load(old_r[0] + k);
      store_rounded(residual_differences(newest) + k, change);
      store_rounded(map_differences(newest) + k, load(move[0] + k) + relaxation_ * change);
    }
    for (Index j = 0; j < count_; ++j) {
      V with_newest{}, with_r{};
      for (Index k = 0; k < size_; k += kStep) {
        const V change = load_as_double(residual_differences(j) + k);
        with_newest += change * load_as_double(residual_differences(newest) + k);
        with_r += change * load(r[0] + k);
      }
      inner_products_[j][newest] = inner_products_[newest][j] = sum<double>(with_newest);
      inner_products_[depth_][j] = sum<double>(with_r);
    }
  }

  // Sets `correction` to what must be added to the plain step r to cancel most of the next
  // residual: (relaxation - 1) r - sum theta_j map_differences(j), where theta minimises |r - sum
  // theta_j residual_differences(j)|.
  void compute_correction(const Matrix& r, Matrix& correction) {
    const double* theta = least_squares();
    correction.resize(r.rows, r.cols);
    V slope{};
    for (Index k = 0; k < size_; k += kStep) {
      const V plain = load(r[0] + k);
      V term = (relaxation_ - 1) * plain;
      for (Index j = 0; j < count_; ++j) term -= theta[j] * load_as_double(map_differences(j) + k);
      store(correction[0] + k, term);
      slope += (plain + term) * plain;
    }
    // Where the objective is flat, the secant slope can have the wrong sign although the length of
    // the step is right. So a step that opposes r is reversed.
    if (sum<double>(slope) < 0) correction.scale(-1);
  }

 private:
  using V = Vec<double>;
  static constexpr int kStep = kLanes<double>;

  Storage* residual_differences(Index j) { return history_[2 * j]; }
  Storage* map_differences(Index j) { return history_[2 * j + 1]; }
  static void store_rounded(Storage* to, V v) {
    store<Storage, kStep>(to, __builtin_convertvector(v, Vec<Storage, kStep>));
  }

  // Solves the normal equations, with a small ridge, by symmetric elimination.
  const double* least_squares() {
    const Index m = count_;
    normal_ = inner_products_;
    double* theta = normal_[depth_];
    for (Index j = 0; j < m; ++j) normal_[j][j] *= 1 + shared::ANDERSON_RIDGE;
    for (Index j = 0; j < m; ++j) {
      double* pivot = normal_[j];
      const double inverse = pivot[j] > 0 ? 1 / pivot[j] : 0;
      for (Index i = j + 1; i < m; ++i) {
        const double factor = pivot[i] * inverse;
        double* row = normal_[i];
        for (Index k = i; k < m; ++k) row[k] -= factor * pivot[k];
        theta[i] -= factor * theta[j];
        pivot[i] = factor;
      }
      theta[j] *= inverse;
    }
    for (Index j = m - 1; j > 0; --j) {
      for (Index i = 0; i < j; ++i) theta[i] -= normal_[i][j] * theta[j];
    }
    return theta;
  }

  Index depth_ = 0, size_ = 0, count_ = 0, next_ = 0;
  double relaxation_ = 1;
  Array2D<Storage> history_;
  // The normal equations and a working copy. The last row of each is the right-hand side.
  Matrix inner_products_, normal_;
};

}  // namespace tyler
