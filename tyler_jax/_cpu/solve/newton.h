// Newton's move in the log-weights, for real problems so wide that a step costs far more than an
// n x n matrix does. With a = sqrt(c exp(t)) z and P = A'A, the leverages are P's diagonal. A move
// of t_j lowers that of row i at the rate P_ij^2, which the plain move r leaves out.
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

  // Tells whether the derivative was formed so near to t that it still serves.
  bool is_jacobian_current(const Matrix& t) const {
    const auto is_near = [](double a, double b) { return std::abs(a - b) < kMaxDrift; };
    return !t_.empty() && std::equal(t[0], t[0] + t.cols, t_[0], is_near);
  }

  // 32 bits suffice, as the derivative only steers.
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

  // A joint centre solves sum sqrt(c) a = 0. A row moves by -s m if the centre moves by m.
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

  // Sets `correction` to Newton's move less r. Mixing solves its linear equation, as GMRES would.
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
  static constexpr Index kMaxRowsPerColumn = 4;  // For each column. Then P costs less than a step.
  static constexpr Index kSteps = 12;            // Together they cost a small part of P.
  static constexpr double kAccuracy = 1e-4, kMaxDrift = 0.05;  // Both leave about that of a move.

  // Multiplies by P or by its squared entries, without the diagonal. P is a lower triangle.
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

  void project(const Matrix& x, Matrix& out) const {
    multiply_off_diagonal<false>(x, out);
    for (Index i = 0; i < x.cols; ++i) out[0][i] += leverages_[0][i] * x[0][i];
  }

  // Adds how a move of the other rows' weights changes the plain move of each row.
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

  // No move changes the sum of the leverages.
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
