// Newton's step in the log-weights t of weights_space.h, for real problems with so many columns
// that a step costs far more than an n x n matrix does. This file has no Python counterpart.
//
// Let A have the columns a = sqrt(c exp(t)) z. The leverages are then the diagonal of the hat
// matrix P = A'A. Raising t_j lowers the leverage of another row i at the rate P_ij^2. The plain
// step r ignores that coupling, and Newton's step includes it.
#pragma once

#include <numeric>

#include "base/dense.h"
#include "base/views.h"
#include "solve/mixing.h"

namespace tyler {

class WeightsNewton {
 public:
  static bool is_applicable(Index n, Index p) {
    return p > blas::kCrossover && n <= kMaxRowsPerColumn * p;
  }

  void invalidate() { t_.rows = 0; }

  // Tells whether the Jacobian was formed so near to t that it can be reused.
  bool is_jacobian_current(const Matrix& t) const {
    const auto is_near = [](double a, double b) { return std::abs(a - b) < kMaxDrift; };
    return !t_.empty() && std::equal(t[0], t[0] + t.cols, t_[0], is_near);
  }

  // Forms P. Single precision suffices, as the Jacobian affects only the speed of convergence.
  void form_jacobian(const Matrix& Z, const Matrix& c, const Matrix& t) {
    const Index p = Z.rows, n = Z.cols;
    t_ = sqrt_weights_ = t;
    for (Index i = 0; i < n; ++i) sqrt_weights_[0][i] = std::sqrt(c[0][i] * std::exp(t[0][i]));
    Array2D<float> A;
    A.resize(p, n);
    for (Index j = 0; j < p; ++j) {
      for (Index i = 0; i < n; i += kGatherRows)
        store_converted(A[j] + i, load<double, kGatherRows>(Z[j] + i) *
                                      load<double, kGatherRows>(sqrt_weights_[0] + i));
    }
    const float one = 1, zero = 0;
    P_.resize(n, n);
    blas::syrk<float>("U", "N", Size(n), Size(p), &one, A[0], Size(A.stride), &zero, P_[0],
                      Size(P_.stride));
    leverages_.zeros(1, n);
    for (Index i = 0; i < n; ++i) {
      leverages_[0][i] = P_[i][i];
      std::fill(P_[i] + i, P_[i] + round_up(i + 1, kLanes<double>), 0);
    }
    Matrix ones(1, n);
    std::fill_n(ones[0], n, 1);
    multiply_off_diagonal<true>(ones, row_sums_);
    location_term_.rows = 0;
  }

  // Adds the Jacobian's term for a joint location, which solves sum sqrt(c) a = 0. If the location
  // moves by m, row i moves by -s_i m.
  void add_location_term(const Matrix& c, const Matrix& s) {
    const Index n = c.cols;
    sqrt_c_ = location_term_ = c;
    for (Index i = 0; i < n; ++i) {
      sqrt_c_[0][i] = std::sqrt(c[0][i]);
      location_term_[0][i] = sqrt_weights_[0][i] * s[0][i];
    }
    const double total = dot(sqrt_c_, location_term_);
    project(location_term_, product_);
    location_term_.add(-1, product_);
    location_term_.scale(1 / total);
  }

  // Sets `correction` to Newton's step minus r. Anderson mixing solves the linear system, for which
  // it is equivalent to GMRES.
  void compute_correction(const Matrix& r, Matrix& correction) {
    Matrix residual = r, before, move;
    correction.zeros(1, r.cols);
    correction.add(-1, r);
    mixing_.begin(kSteps, r, 1);
    remove_mean(residual);
    const double squared_tol = kAccuracy * kAccuracy * dot(residual, residual);
    for (Index k = 0; k < kSteps && dot(residual, residual) > squared_tol; ++k) {
      mixing_.compute_correction(residual, move);
      move.add(1, residual);
      correction.add(1, move);
      before = residual;
      residual.add(-1, move);
      add_coupling(move, residual);
      remove_mean(residual);
      mixing_.add_step(move, before, residual);
    }
    correction.add(1, residual);
  }

 private:
  // Up to this n / p, forming P costs less than a step.
  static constexpr Index kMaxRowsPerColumn = 4;
  // So many iterations of the linear solve cost a small part of forming P.
  static constexpr Index kSteps = 12;
  // The relative tolerance of the linear solve, and how far a log-weight may drift before P is
  // formed again. Each leaves a relative error of about its own size in the step.
  static constexpr double kAccuracy = 1e-4, kMaxDrift = 0.05;

  // Multiplies x by the off-diagonal part of P, or of its entrywise square. Only the lower triangle
  // of P is stored.
  template <bool Squared>
  void multiply_off_diagonal(const Matrix& x, Matrix& out) const {
    out.zeros(1, x.cols);
    const double* from = x[0];
    double* to = out[0];
    for (Index i = 0; i < x.cols; ++i) {
      const float* row = P_[i];
      const double x_i = from[i];
      Vec<double> total{};
      for (Index j = 0; j < i; j += kLanes<double>) {
        const Vec<double> entry =
            Squared ? load_as_double(row + j) * load_as_double(row + j) : load_as_double(row + j);
        total += entry * load(from + j);
        store(to + j, load(to + j) + entry * x_i);
      }
      to[i] += sum<double>(total);
    }
  }

  // Sets out = P x.
  void project(const Matrix& x, Matrix& out) const {
    multiply_off_diagonal<false>(x, out);
    for (Index i = 0; i < x.cols; ++i) out[0][i] += leverages_[0][i] * x[0][i];
  }

  // Adds to `out` the change in each row's plain step that `move` causes through the other rows.
  void add_coupling(const Matrix& move, Matrix& out) {
    multiply_off_diagonal<true>(move, product_);
    if (!location_term_.empty()) {
      Matrix weighted = move, projected;
      for (Index i = 0; i < move.cols; ++i) weighted[0][i] *= sqrt_c_[0][i];
      project(weighted, projected);
      for (Index i = 0; i < move.cols; ++i)
        product_[0][i] += location_term_[0][i] * projected[0][i];
    }
    for (Index i = 0; i < move.cols; ++i)
      out[0][i] += row_sums_[0][i] > 0 ? product_[0][i] / row_sums_[0][i] : 0;
  }

  // Removes the weighted mean of r, which no step can reduce because the sum of the leverages is
  // fixed.
  void remove_mean(Matrix& r) const {
    const double mean =
        dot(row_sums_, r) / std::accumulate(row_sums_[0], row_sums_[0] + r.cols, 0.0);
    for (Index i = 0; i < r.cols; ++i) r[0][i] = row_sums_[0][i] > 0 ? r[0][i] - mean : 0;
  }

  Array2D<float> P_;
  Matrix t_, sqrt_weights_, sqrt_c_, leverages_, row_sums_, location_term_, product_;
  AndersonMixing<double> mixing_;
};

}  // namespace tyler
