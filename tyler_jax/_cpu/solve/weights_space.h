// The coordinates in which Anderson mixing acts on one weight for each row, which is faster than
// `MatrixSpace` when n is a small multiple of p. The Python counterpart is `WeightsSpace` in
// `_solvers/spaces.py`.
//
// The unknowns are the log-weights t in Q = sum c exp(t) x x', where the given weights c sum to p.
// At Tyler's estimator each row's leverage c exp(t) d equals its c. A joint location is no further
// unknown, as it solves sum c exp(t / 2) x = 0.
#pragma once

#include "solve/newton.h"
#include "solve/problem.h"

namespace tyler {

// Solves Tyler's problem for the columns of N with these weights. Returns their squared distances,
// or zeros if there is no solution.
inline Matrix dual_distances(const Matrix& N, const Matrix& weights, const Problem& parent);

class WeightsSpace {
 public:
  explicit WeightsSpace(Problem& problem) : problem_(problem) {}

  void start(Iterate& point, bool cold, double tol) {
    tol_ = tol;
    newton_.invalidate();
    copy_rows(true);
    point.t.zeros(1, X_.cols);
    evaluate(point);
    point.extrapolable = cold && !problem_.estimates_location;
    point.residual += 1;
    if (!cold) certify(point);
    const Index n = X_.cols, p = X_.rows / problem_.rows.reals_per_entry();
    const bool use_dual =
        p >= shared::DUAL_MIN_COLUMNS && n > p && shared::DUAL_SIZE_RATIO * (n - p) <= p;
    has_dual_step_ = cold && use_dual && set_dual_step(point, n - p);
  }

  // Tells whether the first step comes from the dual problem, and is not Tyler's step.
  bool has_dual_step() const { return has_dual_step_; }

  // Replaces Anderson's correction by Newton's, if the iterate is near enough to the solution and
  // the steps that remain are worth its cost.
  void use_newton_correction(const Iterate& point, Matrix& correction) {
    if (problem_.rows.complex() || !WeightsNewton::is_applicable(X_.cols, X_.rows)) return;
    if (!newton_.is_jacobian_current(point.t)) {
      if (!(point.residual < kNewtonResidual && point.residual * kTypicalRate > tol_)) return;
      newton_.form_jacobian(point.Z, c_, point.t);
      if (problem_.estimates_location) newton_.add_location_term(c_, s_);
    }
    newton_.compute_correction(point.r, correction);
    remove_mean(correction);
  }

  // Sets `next` to the old iterate moved by r + correction, or if `plain` by Tyler's step, and
  // evaluates it. On return `correction` holds the whole step.
  void move(Iterate& old, Matrix& correction, bool plain, Iterate& next) {
    const Index n = X_.cols;
    const double* c = c_[0];
    next.t.zeros(1, n);
    factors_.zeros(1, n);
    double deficit = 0;
    for (Index i = 0; i < n; ++i) {
      if (!(c[i] > 0)) continue;
      next.t[0][i] = plain ? -old.log_d[0][i] : old.t[0][i] + old.r[0][i] + correction[0][i];
      factors_[0][i] = std::exp(next.t[0][i] / 2);
      deficit += c[i] * std::expm1(old.t[0][i] + old.log_d[0][i]);
    }
    Matrix& M = next.T;
    weighted_gram(problem_.estimates_location ? update_location(old, next) : old.Z, next.Z, M);
    const double size = trace(M) / problem_.dimension();
    M.scale(1 / size);
    correction = next.t;
    correction.add(-1, old.t);
    remove_mean(correction);
    const auto [low, high] = std::minmax_element(correction[0], correction[0] + n);
    const bool well_conditioned = !plain && *high - *low < shared::SAFE_LOG_WEIGHT_RANGE &&
                                  std::abs(deficit) < shared::SAFE_LEVERAGE_DEFICIT;
    const bool shifted = !well_conditioned && shift_diagonal(M);
    next.W = old.W;
    whiten(M, next.W);
    if (problem_.rows.complex()) make_circular_lower(next.W);
    for (Index i = 0; i < n; ++i) next.t[0][i] -= std::log(size);
    evaluate(next);
    next.extrapolable = true;
    if (shifted) next.residual += 1;
  }

  static double step_norm(const Matrix& correction, double /*radius*/) {
    const auto [low, high] = std::minmax_element(correction[0], correction[0] + correction.cols);
    return std::max(-*low, *high);
  }

  static double relaxation(double /*df*/) { return 1; }

  // Recomputes the residual from the Gram matrix. The cheaper bound in `evaluate` assumes that W
  // whitens the weighted rows exactly, so it cannot certify.
  void certify(Iterate& point) {
    if (problem_.estimates_location) {
      Matrix r = std::move(point.r);
      problem_.evaluate(point, false);
      point.r = std::move(r);
      return problem_.tighten_residual(point);
    }
    factors_.zeros(1, X_.cols);
    for (Index i = 0; i < X_.cols; ++i) factors_[0][i] = std::exp(-point.log_d[0][i] / 2);
    weighted_gram(point.Z, scaled_, point.R);
    point.R.add_diagonal(-1);
    point.auxiliary_residual = 0;
    problem_.tighten_residual(point);
  }

 private:
  // Newton's steps start below this residual, unless one Anderson step at its typical rate would
  // reach tol.
  static constexpr double kNewtonResidual = 0.2, kTypicalRate = 0.05;

  // Copies the centred rows, scaled as they were to unit norm about the first location. With n near
  // p they take no more room than a few p x p matrices. A row that coincides with a moving location
  // gives NaN, and the pipeline then falls back on alternating between location and scatter.
  void copy_rows(bool first) {
    PackedRows& rows = problem_.rows;
    X_.zeros(rows.p, rows.samples.n);
    if (first) c_.zeros(1, rows.samples.n);
    if (first) s_.zeros(1, rows.samples.n);
    const double factor =
        problem_.dimension() / problem_.reals_per_entry() / problem_.weight_stats.weight;
    problem_.pass.for_each_whitened_block<double>(
        rows, {}, [&](Index, const Block<double>& block, Panel<const double> X, const double* d) {
          double *c = c_[0] + block.first, *s = s_[0] + block.first;
          for (Index i = 0; first && i < block.count; ++i) {
            s[i] = d[i] > 0 ? block[kScale][i] / std::sqrt(d[i]) : 0;
            c[i] = d[i] > 0 || problem_.estimates_location ? factor * block[kWeight][i] : 0;
          }
          Matrix inverse(1, block.width);
          for (Index i = 0; i < block.count; ++i) inverse[0][i] = s[i] / block[kScale][i];
          scale_columns(X, inverse[0], panel(X_).from(block.first), rows.p, block.count);
        });
    problem_.set_log_norms(0);
  }

  // Moves the location to where the new weights put it, and returns the old Z centred on it.
  const Matrix& update_location(const Iterate& old, Iterate& next) {
    const Index p = X_.rows, n = X_.cols;
    Matrix location_weights = c_, step(1, p);
    for (Index i = 0; i < n; ++i) location_weights[0][i] *= factors_[0][i];
    location_weights.scale(1 / dot(location_weights, s_));
    next.Z = old.Z;
    for (Index j = 0; j < p; ++j) {
      step[0][j] = dot(old.Z[j], location_weights[0], n);
      add_multiple(next.Z[j], -step[0][j], s_[0], n);
    }
    solve_lower(old.W, step[0]);
    next.location = old.location;
    move_location(problem_.rows, problem_.initial_location, step, problem_.settings, next.location);
    problem_.rows.set_location(next.location);
    copy_rows(false);
    return next.Z;
  }

  // Sets out to the sum of c factor^2 z z'.
  void weighted_gram(const Matrix& Z, Matrix& scaled, Matrix& out) {
    for (Index i = 0; i < Z.cols; ++i)
      factors_[0][i] *= std::sqrt(c_[0][i] * problem_.reals_per_entry());
    scaled.resize(Z.rows, Z.cols);
    scale_columns(const_panel(Z), factors_[0], panel(scaled), Z.rows, Z.stride);
    gram(scaled, out, problem_.rows.thread_group);
    if (problem_.rows.complex()) make_circular(out);
  }

  // Whitens the rows, and computes the objective, the plain step r and the leverages' residual.
  void evaluate(Iterate& point) {
    problem_.rows.thread_group.check_interrupt();
    multiply_lower(point.W, X_, point.Z, point.log_d, problem_.rows.thread_group);
    point.r.zeros(1, X_.cols);
    point.residual = 0;
    point.single_precision = false;
    double logs = 0;
    for (Index i = 0; i < X_.cols; ++i) {
      const double c = c_[0][i];
      const double log_d = point.log_d[0][i] = c > 0 ? std::log(point.log_d[0][i]) : 0;
      if (!(c > 0)) continue;
      const double excess = point.t[0][i] + log_d, growth = std::expm1(excess);
      // logit(c) - logit(leverage) is the exact minimiser in one coordinate.
      const double odds = c < 1 ? 1 - c * growth / (1 - c) : 1;
      point.r[0][i] = std::log(std::max(odds, kSqrtEpsilon)) - excess;
      point.residual = std::max(point.residual, std::abs(growth) / (1 + growth));
      logs += c * log_d;
    }
    remove_mean(point.r);
    point.f = problem_.reals_per_entry() * logs + log_det(point.W);
    if (std::isnan(point.f)) point.residual = kNaN;
  }

  // A common shift of the log-weights only scales Q.
  void remove_mean(Matrix& move) const {
    const double mean = dot(c_, move) / problem_.dimension() * problem_.reals_per_entry();
    for (Index i = 0; i < move.cols; ++i) move[0][i] = c_[0][i] > 0 ? move[0][i] - mean : 0;
  }

  // Sets the first step from the dual problem, and returns whether that succeeded. The dual is
  // Tyler's problem in n - p dimensions, for a basis N of the linear relations among the rows and
  // the weights 1 - c. Its solution gives the log-weights t, as `_solvers/dual.py` explains.
  bool set_dual_step(Iterate& point, Index nullity) {
    const Index n = X_.cols;
    Matrix N(problem_.rows.reals_per_entry() * nullity, n), weights(1, n);
    std::uint64_t state = 0;  // Any matrix in general position will do.
    for (Index j = 0; j < N.rows; ++j) {
      for (Index i = 0; i < n; ++i)
        N[j][i] = static_cast<double>(next_random(state) >> 40) / (1 << 23) - 1;
    }
    factors_.zeros(1, n);
    for (Index i = 0; i < n; ++i) {
      factors_[0][i] = std::sqrt(c_[0][i]);
      weights[0][i] = std::max(1 - c_[0][i], 0.0);
    }
    Matrix& U = scaled_;
    U.resize(X_.rows, n);
    scale_columns(const_panel(point.Z), factors_[0], panel(U), U.rows, U.stride);
    Matrix coefficients = transposed(U * transposed(N));
    if (problem_.rows.complex()) make_circular(coefficients);
    N.add(-problem_.reals_per_entry(), coefficients * U);
    Matrix t = dual_distances(N, weights, problem_);
    for (Index i = 0; i < n; ++i) t[0][i] = c_[0][i] > 0 ? std::log(t[0][i] / weights[0][i]) : 0;
    remove_mean(t);
    if (!std::isfinite(dot(t, t))) return false;
    point.r = t;
    point.extrapolable = false;
    return true;
  }

  Problem& problem_;
  Matrix X_, c_, factors_, scaled_;
  Matrix s_;  // The factor from each centred row to its copy.
  WeightsNewton newton_;
  double tol_ = 0;
  bool has_dual_step_ = false;
};

}  // namespace tyler
