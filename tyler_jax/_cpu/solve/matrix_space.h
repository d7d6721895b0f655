// The coordinates in which Anderson mixing acts on the scatter matrix itself. A step is a symmetric
// matrix in whitened coordinates, followed where needed by one row for the location, one for log df
// and one for the logarithm of the distances' scale. The Python counterpart is `MatrixSpace` in
// `_solvers/spaces.py`, which has no single-precision passes.
#pragma once

#include "solve/problem.h"

namespace tyler {

class MatrixSpace {
 public:
  explicit MatrixSpace(Problem& problem) : problem_(problem) {}

  void start(Iterate& point, bool allows_single_precision, double tol) {
    tol_ = tol;
    single_passes_left_ = allows_single_precision ? kMaxSinglePasses : 0;
    point.extrapolable = true;
    point.scale = 1;
    evaluate(point, 1);
    if (!problem_.fits_scale()) return;
    point.scale = point.implied_scale;
    problem_.evaluate(point, point.single_precision);
  }

  // Sets `next` to the old iterate moved by r + correction, or if `plain` by r alone, and evaluates
  // it. On return `correction` holds the whole step.
  void move(const Iterate& old, Matrix& correction, bool plain, Iterate& next) {
    const Index p = problem_.rows.p;
    if (plain) {
      correction.zeros(old.r.rows, p);
      end_single_precision();
    }
    matrix_part(correction, E_);
    correction.add(1, old.r);
    matrix_part(correction, M_);
    if (dot(M_, M_) < shared::FIRST_ORDER_STEP_NORM * shared::FIRST_ORDER_STEP_NORM *
                          problem_.reals_per_entry()) {
      // To first order, inv(chol(I + M)) is I minus the lower triangle of M with its diagonal
      // halved.
      M_.scale(-1);
      for (Index i = 0; i < p; ++i) M_[i][i] = 1 + M_[i][i] / 2;
      multiply_lower(M_, old.W, next.W, squares_, problem_.rows.thread_group);
    } else {
      exponential_move(old, next);
    }
    finish_move(old, correction, next);
  }

  // Given the whitener of `next`, moves the other unknowns by their rows of `step`, and evaluates
  // the new iterate. If a bound cuts the step of df, `step` is corrected. The step's convergence
  // rate is expected to be `rate_improvement` times smaller than the last one's.
  void finish_move(const Iterate& old, Matrix& step, Iterate& next, double rate_improvement = 1) {
    const Index p = problem_.rows.p;
    if (problem_.rows.complex()) make_circular_lower(next.W);
    next.df = old.df;
    next.extrapolable = true;
    if (problem_.estimates_location) {
      squares_.zeros(1, p);
      add_multiple(squares_[0], old.location_unit, step[p], p);
      solve_lower(old.W, squares_[0]);
      next.location = old.location;
      move_location(problem_.rows, problem_.initial_location, squares_, problem_.settings,
                    next.location);
    }
    if (problem_.settings.automatic_df) {
      next.df = clamp_df(old.df * std::exp(step[p + 1][0]));
      step[p + 1][0] = std::log(next.df / old.df);
    }
    if (problem_.fits_scale()) next.scale = old.scale * std::exp(step[p + 2][0]);
    evaluate(next, old.residual * rate_ / rate_improvement);
    rate_ = std::min(next.residual / old.residual, 1.0);
  }

  // Tells whether the whitener's range and conditioning allow a pass in single precision.
  bool suits_single_precision(const Iterate& point) const {
    return estimate_kappa(point) < kInfinity;
  }

  void end_single_precision() { single_passes_left_ = 0; }

  // Returns roughly the logarithm of the largest factor by which a step changes Q. The Frobenius
  // norm serves if it is within the radius. Otherwise the tighter bound (tr E^4)^(1/4) is computed.
  double step_norm(const Matrix& correction, double radius) {
    const double squares = dot(correction, correction),
                 reals_per_entry = problem_.reals_per_entry();
    if (squares < radius * radius * reals_per_entry) return std::sqrt(squares / reals_per_entry);
    matrix_part(correction, E_);
    gram(E_, M_, problem_.rows.thread_group);
    const double auxiliary_squares = std::max(squares - dot(E_, E_), 0.0);
    return std::sqrt(std::sqrt(dot(M_, M_) / reals_per_entry) +
                     auxiliary_squares / reals_per_entry);
  }

  // Returns the over-relaxation factor 1 / (1 - rate), where the rate is the mean eigenvalue of the
  // fixed-point map's Jacobian for elliptical data.
  static double relaxation(Index n, Index columns, int reals_per_entry, double df) {
    const auto p = static_cast<double>(columns);
    const double rate = std::max(p / static_cast<double>(reals_per_entry * n), 2 / (p + 2));
    return 1 / (1 - std::min(rate, shared::MAX_CONTRACTION_RATE) * p / (p + df));
  }
  double relaxation(double df) const {
    if (problem_.shrinks || problem_.settings.family == Family::kHuber) return 1;
    const PackedRows& rows = problem_.rows;
    return relaxation(rows.samples.n, rows.p, rows.reals_per_entry(), df);
  }

  // Makes the iterate's residual a bound from a pass that is precise enough for tol. Any further
  // passes are in double precision.
  void certify(Iterate& point) {
    if (point.single_precision && !can_certify_in_single_precision(estimate_kappa(point)))
      problem_.evaluate(point, false);
    if (problem_.fits_scale()) {
      point.scale = point.implied_scale;
      problem_.evaluate(point, false);
    }
    single_passes_left_ = 0;
    problem_.tighten_residual(point);
  }

  // Rounds df to the precision of the results, and snaps it to a bound that it is near or beyond.
  double clamp_df(double df) const {
    if (df > (1 - shared::DF_BOUND_TOL) * shared::MAX_DF) return shared::MAX_DF;
    df = problem_.settings.rounded(df);
    const double least =
        (1 + shared::ROUNDING_SLACK * problem_.settings.eps) * shared::MIN_SHRUNK_DF;
    if (problem_.has_df_floor() && df < least) return shared::MIN_SHRUNK_DF;
    return df < (1 + shared::DF_BOUND_TOL) * shared::MIN_DF ? shared::MIN_DF : df;
  }

 private:
  // A solve makes at most kMaxSinglePasses in single precision. At the typical rate, fewer
  // already reach its rounding error. They end while the residual is still above kTolMargin * tol,
  // and above kSingleRounding * kappa, which is about two roundings as W amplifies them.
  static constexpr int kMaxSinglePasses = 14;
  static constexpr double kTypicalRate = 0.1, kTolMargin = 10, kSingleRounding = 2e-7;
  // They go on to the certificate if tol is above kMinSingleTol, which leaves room for the rounding
  // of their sums, and above kCertificateMargin times the rounding error that W amplifies.
  static constexpr double kMinSingleTol = 2e-5, kCertificateMargin = 3;
  // Single-precision passes overflow outside this range of the squared entries of W, and gain
  // nothing above this kappa^2.
  static constexpr double kSingleMinSquare = 1e-16, kSingleMaxSquare = 1e10,
                          kSingleMaxKappaSquared = 1e7;

  static void matrix_part(const Matrix& move, Matrix& out) {
    out.resize(move.cols, move.cols);
    std::copy_n(move[0], out.size(), out[0]);
  }

  // Moves the scatter matrix to E T E, where E = (I + correction / 8)^4 approximates
  // exp(correction / 2). That stays positive definite for a step of any length.
  void exponential_move(const Iterate& old, Iterate& next) {
    E_.scale(1.0 / 8);
    E_.add_diagonal(1);
    multiply(E_, E_, M_);
    multiply(M_, M_, E_);
    multiply(E_, old.T, next.T);
    multiply(next.T, E_, M_);
    if (problem_.is_scale_free()) M_.scale(problem_.dimension() / trace(M_));
    shift_diagonal(M_, old.single_precision ? kEpsilon<float> : kEpsilon<double>);
    next.W = old.W;
    whiten(M_, next.W);
  }

  // Evaluates an iterate, in single precision while the `expected` residual is far above the
  // rounding error of that precision, or if such a pass can certify tol.
  void evaluate(Iterate& point, double expected) {
    if (single_passes_left_ == kMaxSinglePasses) rate_ = kTypicalRate;
    const double kappa = single_passes_left_-- > 0 ? estimate_kappa(point) : kInfinity;
    const bool single_precision = can_certify_in_single_precision(kappa) ||
                                  expected > std::max(kTolMargin * tol_, kSingleRounding * kappa);
    if (!single_precision) single_passes_left_ = 0;
    problem_.evaluate(point, single_precision);
    if (single_precision &&
        (problem_.rows.out_of_range() || !std::isfinite(point.residual + point.f))) {
      single_passes_left_ = 0;
      problem_.evaluate(point, false);
    }
    const double p = problem_.dimension(), residual = point.residual;
    // The length of `GeneralGafw`'s step depends on the residual, so it gets the tighter bound.
    if ((problem_.is_gafw() && !problem_.is_unshrunk_complete_tyler()) ||
        (residual > tol_ && residual * residual < tol_ * tol_ * std::sqrt(p))) {
      problem_.tighten_residual(point);
    }
  }

  // Tells whether a single-precision pass can certify tol, at the error amplification kappa.
  bool can_certify_in_single_precision(double kappa) const {
    return problem_.allows_single_precision_certificate() &&
           tol_ > std::max(kMinSingleTol, kCertificateMargin * kSingleRounding * kappa);
  }

  // Estimates the error amplification kappa without inverting W. Returns infinity where single
  // precision would not do.
  double estimate_kappa(const Iterate& point) const {
    const Matrix &W = point.W, &variances = problem_.variances;
    if (!problem_.rows.map.empty()) return kInfinity;
    Vec<double> total{};
    double least = kInfinity;
    for (Index i = 0; i < W.rows; ++i) {
      least = std::min(least, W[i][i] * W[i][i] * variances[0][i]);
      for (Index j = 0; j <= i; j += kLanes<double>) {
        total += load(W[i] + j) * load(W[i] + j) * load(variances[0] + j);
      }
    }
    const double squared = sum<double>(total) / least;
    const bool in_range =
        least > kSingleMinSquare && least < kSingleMaxSquare && squared < kSingleMaxKappaSquared;
    return in_range ? std::sqrt(squared) : kInfinity;
  }

  Problem& problem_;
  Matrix E_, M_, squares_;
  double tol_ = 0, rate_ = kTypicalRate;
  int single_passes_left_ = 0;
};

}  // namespace tyler
