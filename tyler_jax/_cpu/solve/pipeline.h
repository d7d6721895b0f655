// The solve of one member, which reads as its stages: centre, span, iterate, scale.
#pragma once

#include "solve/scale.h"
#include "solve/span.h"
#include "base/views.h"

namespace tyler {

// One thread's working space, which it keeps from member to member.
class Solver {
 public:
  Solver(const Settings& settings, const Team& team) : team_(team), settings_(settings) {
    problem_.settings = settings;
  }

  void run(const Member& member) {
    rows_.open(member, settings_, team_);
    if (settings_.operation == Operation::kMedian) return median(member);
    report(member, solve(member));
  }

 private:
  // The accelerated joint iteration is blind to the kinks at the data points.
  static constexpr Index kJointSteps = 48, kJointRounds = 200;

  Status solve(const Member& member) {
    double tol = member[kTol].get();
    const auto budget = static_cast<Index>(member[kBudget].get());
    const bool joint = settings_.centre == Centre::kJoint;
    driver_.steps = 0;
    median_status_ = kConverged;
    span_.basis.rows = 0;
    problem_.moves_centre = false;
    if (!read_options(member) || !rows_.samples.valid) return kInvalidInput;
    if (rows_.samples.n == 0 || !rows_.samples.identified) return kNoSolution;

    if (settings_.centre == Centre::kMedian || (joint && settings_.rank > 0)) {
      median_status_ = median_.find(tol);
    } else if (joint && (settings_.rank < 0 || rows_.samples.n < 30 * rows_.p)) {
      median_.find(std::max(tol, 1e-3));
    } else if (joint) {
      Matrix mu = rough_centre(rows_.samples);
      move_centre(rows_, mu, Matrix(1, rows_.p), settings_.eps, mu);
      rows_.set_centre(mu);
    }
    problem_.anchor = rows_.mu;
    if (settings_.rank != 0 && !restrict_to_span(problem_, span_))
      return rows_.valid() ? kNoSolution : kInvalidInput;
    if (!span_.basis.empty()) tol /= 2;  // The rest is for the rounding in mapping back.
    if (settings_.family == Kind::kHuber)
      problem_.huber = Huber::for_quantile(member[kParameter].get(), problem_.dimension());
    rows_.prepare(problem_.is_tyler(), !problem_.is_tyler() && problem_.rho > 0);
    start_.rows = 0;
    if (member[kInit] && !read_start(member[kInit])) return kInvalidInput;

    if (!joint) return driver_.run(start_, tol, budget);
    const bool alternates = problem_.is_tyler() && !rows_.has_gaps();
    if (!alternates || !(driver_.is_nearly_square() || settings_.automatic_shrinkage)) {
      problem_.moves_centre = true;
      const Status status =
          driver_.run(start_, tol, alternates ? std::min(budget, kJointSteps) : budget);
      if (!alternates || status == kConverged || status == kInvalidInput) return status;
      if (driver_.steps >= budget) return status;
      problem_.moves_centre = false;
    }
    return alternate(tol, budget);
  }

  // Alternates a solve for the shape with a median step, which can end on a data point.
  Status alternate(double tol, Index budget) {
    rows_.set_centre(problem_.anchor);
    if (settings_.rank == 0) median_.find(std::max(tol, 1e-3));
    Estimate& estimate = driver_.estimate;
    const double half = tol / 2;
    double shape_tol = std::max(half, 1e-2);
    for (Index count = 1;; ++count) {
      const Status status = driver_.run(start_, shape_tol, budget);
      if (status >= kNoSolution) return status;
      start_ = estimate.W;
      const double residual = median_.survey(start_);
      estimate.residual += residual;  // The sum lets the shape's allowance cover the centre too.
      if (estimate.residual <= tol) return kConverged;
      if (driver_.steps >= budget || count >= kJointRounds) return kMaxSteps;
      const Matrix moved = residual <= half / 4 ? rows_.mu : median_.search(start_);
      const bool settled = has_stopped(rows_.mu, moved, settings_.eps);
      if (settled && (shape_tol <= half || status == kStalled)) return kStalled;
      // The shape need be no more exact than the centre that it is fitted about.
      shape_tol = settled ? half : std::max(half, std::min(shape_tol, residual / 30));
      if (!settled) rows_.set_centre(moved);
    }
  }

  bool read_options(const Member& member) {
    problem_.rho = member[kShrinkage] ? member[kShrinkage].get() : 0;
    problem_.shrinks = member[kShrinkage] || settings_.automatic_shrinkage;
    const double parameter = member[kParameter] ? member[kParameter].get() : kFirstDf;
    problem_.df = settings_.family == Kind::kStudentT ? parameter : 0;
    const double limit = settings_.family == Kind::kHuber ? 1 : kInfinity;
    return problem_.rho >= 0 && problem_.rho <= 1 && parameter > 0 && parameter < limit;
  }

  bool read_start(const View& init) {
    Matrix Q;
    read_matrix(init, Q);
    if (!span_.basis.empty()) Q = span_.basis * Q * transposed(span_.basis);
    const double size = trace(Q) / problem_.dimension();
    Q.scale(1 / size);
    bool valid = size > 0;
    for (Index i = 0; i < Q.rows; ++i) {
      for (Index j = 0; j < i; ++j) {
        valid &= std::abs(Q[i][j] - Q[j][i]) <= std::pow(settings_.eps, 0.25);
        Q[i][j] = Q[j][i] = (Q[i][j] + Q[j][i]) / 2;
      }
    }
    start_.identity(Q.rows);
    whiten(Q, start_);
    if (init.complex) make_circular_lower(start_);
    valid &= std::isfinite(dot(start_, start_));
    if (!problem_.is_tyler()) start_.scale(1 / std::sqrt(size) / own_size());
    return valid;
  }

  // The factor from the whitener of the packed real rows to that of the samples.
  double own_size() const { return rows_.gain / std::sqrt(problem_.multiplicity()); }

  void report(const Member& member, Status status) {
    Estimate& estimate = driver_.estimate;
    if (status < kNoSolution) {
      rows_.set_centre(estimate.mu);
      const double size = size_of(problem_, estimate, own_size());
      member[kSize].set(problem_.is_tyler() ? 1 : size / own_size());
      const double extent = std::sqrt(dot(estimate.L, estimate.L));
      const bool resolved =
          (problem_.is_tyler() || rows_.resolves(extent)) &&
          (settings_.scale != Scale::kGaussian || rows_.resolves(extent * rows_.gain / size));
      estimate.W.scale(size);
      estimate.L.scale(1 / size);
      if (!span_.basis.empty()) map_back(estimate);
      if (status == kConverged && !(estimate.residual <= member[kTol].get())) status = kStalled;
      gram(estimate.L, square_, team_);
      const bool fits = write(square_, member[kQ], true) && resolved;
      transpose(estimate.W, estimate.L);
      gram(estimate.L, square_, team_);
      if (!(write(square_, member[kQInv], true) && write(estimate.W, member[kWhitener], false) &&
            fits))
        status = kInvalidInput;
    }
    const bool failed = status >= kNoSolution;
    if (failed) {
      square_.zeros(rows_.samples.p, rows_.samples.p);
      square_.scale(kNaN);
      for (const Slot slot : {kQ, kQInv, kWhitener}) write(square_, member[slot], false);
      member[kSize].set(1);
    }
    write_vector(rows_.mu, member[kCentre]);
    write_vector(status == kInvalidInput || problem_.anchor.empty() ? rows_.mu : problem_.anchor,
                 member[kAnchor]);
    member[kFactor].set(problem_.rho);
    member[kF].set(failed ? kNaN : problem_.reported(estimate.f));
    member[kResidual].set(failed ? kNaN : estimate.residual);
    member[kSteps].set(static_cast<double>(driver_.steps));
    member[kStatus].set(std::max(status, median_status_));
    member[kMedianStatus].set(median_status_);
    if (member[kDf])
      member[kDf].set(failed && settings_.automatic_df ? kNaN : failed ? problem_.df : estimate.df);
    if (!member[kRank]) return;
    member[kRank].set(problem_.dimension() / problem_.multiplicity());
    square_.identity(rows_.samples.p);
    write(span_.basis.empty() ? square_ : span::projector(span_.basis, 0), member[kProjector],
          true);
  }

  void map_back(Estimate& estimate) const {
    const Index p = rows_.samples.p;
    const Matrix W = estimate.W * span_.basis;
    estimate.L = transposed(span_.basis) * estimate.L;
    estimate.W.zeros(p, p);
    for (Index k = 0; k < W.rows; ++k) std::copy_n(W[k], p, estimate.W[span_.kept[k]]);
    estimate.residual +=
        settings_.eps * amplification(estimate.W, estimate.L) / std::sqrt(problem_.multiplicity());
  }

  void median(const Member& member) {
    const Status status = median_.find(member[kTol].get());
    const Totals& totals = problem_.pass.totals;
    write_vector(rows_.mu, member[kCentre]);
    member[kStatus].set(rows_.valid() && totals.weight + totals.at_centre > 0 ? status
                                                                              : kInvalidInput);
  }

  Team team_;
  const Settings& settings_;
  Problem problem_;
  Rows& rows_ = problem_.rows;
  Driver driver_{problem_};
  Median median_{rows_, problem_.pass, problem_.anchor, settings_.eps};
  Span span_;
  Matrix start_, square_;
  Status median_status_ = kConverged;
};

}  // namespace tyler
