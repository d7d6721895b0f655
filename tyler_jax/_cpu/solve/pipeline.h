// The whole solve of one problem, in its stages: find the location, restrict to the span of the
// rows, iterate, and normalise. The Python counterparts are `_core/pipeline.py` and
// `_core/joint.py`.
#pragma once

#include "solve/batch_warm_start.h"
#include "solve/identifiability.h"
#include "solve/location_on_sample.h"
#include "solve/scale.h"
#include "solve/span.h"

namespace tyler {

// Solves batch members one after another on one task, and reuses its buffers between them.
class Pipeline {
 public:
  Pipeline(const Settings& settings, const ThreadGroup& thread_group)
      : thread_group_(thread_group), settings_(settings) {
    problem_.settings = settings;
  }

  // Solves up to `BatchWarmStart::kGroupSize` members.
  void run(const BatchMember* members, Index count) {
    const bool warm = BatchWarmStart::is_applicable(settings_, members[0].in);
    if (warm) warm_start_.find(settings_, members, count);
    for (Index k = 0; k < count; ++k) {
      const BatchMember& member = members[k];
      reset(member);
      if (settings_.operation == Operation::kMedian) {
        median(member);
      } else {
        write_results(member, warm && finish_warm_start(member, warm_start_.starts[k])
                                  ? kConverged
                                  : solve(member));
      }
    }
  }

 private:
  // With more rows per column than this, a subsample's location starts a joint fit as well as the
  // spatial median does, which would cost passes.
  static constexpr Index kManyRowsPerColumn = 30;

  void reset(const BatchMember& member) {
    rows_.reset(member, settings_, thread_group_);
    driver_.num_steps = 0;
    driver_.gafw_direction.lanczos_start = member.in.lanczos_start;
    median_status_ = kConverged;
    span_.basis.rows = 0;
    coincident_fraction_ = 0;
    problem_.estimates_location = false;
    problem_.start_location.rows = 0;
  }

  // Continues from a warm start, and returns whether that led to a certified solution. If not, it
  // resets all state.
  bool finish_warm_start(const BatchMember& member, const WarmStart& start) {
    const double tol = member.in.tol.get(), max_steps = member.in.max_steps.get();
    if (!(start.steps <= max_steps) || !read_options(member) || !rows_.samples.valid ||
        rows_.has_missing())
      return false;
    if (settings_.location == Location::kMedian) median_status_ = median_.find(tol, start.location);
    if (settings_.location == Location::kJoint) median_.start_at(start.location);
    if (settings_.location == Location::kNone) rows_.choose_prescale(true);
    problem_.initial_location = rows_.location;
    problem_.estimates_location = settings_.location == Location::kJoint;
    driver_.num_steps = static_cast<Index>(start.steps);
    const auto last = static_cast<Index>(std::min(max_steps, start.steps + shared::ROUND_LENGTH));
    if (median_status_ == kConverged && driver_.resume(start.W, tol, last) == kConverged)
      return true;
    reset(member);
    return false;
  }

  Status solve(const BatchMember& member) {
    double tol = member.in.tol.get();
    const auto max_steps = static_cast<Index>(member.in.max_steps.get());
    const bool joint = settings_.location == Location::kJoint;
    if (!read_options(member) || !rows_.samples.valid) return kInvalidInput;
    if (rows_.samples.n == 0 || !rows_.samples.all_pairs_observed) return kNoSolution;

    // Anderson mixing cannot handle the kinks that Tyler's location equation has at the data
    // points, so that fit falls back on alternating between location and scatter.
    const bool alternates = problem_.is_scale_free() && !rows_.has_missing();
    const bool fixes_shrinkage_at_median = settings_.automatic_shrinkage && !alternates;
    if (settings_.location == Location::kMedian ||
        (joint && (settings_.rank > 0 || fixes_shrinkage_at_median))) {
      median_status_ = median_.find(tol);
    } else if (joint && (settings_.rank < 0 || median_.is_cheap() ||
                         rows_.samples.n < kManyRowsPerColumn * rows_.p)) {
      median_.find(std::max(tol, shared::INITIAL_LOCATION_TOL));
    } else if (joint) {
      median_.approximate();
    }
    problem_.initial_location = rows_.location;
    const bool unshrunk = problem_.shrinkage == 0 && !settings_.automatic_shrinkage;
    if (rows_.has_missing() && unshrunk && IdentifiabilityCheck(rows_, settings_).is_undetermined())
      return kNoSolution;
    if (settings_.rank != 0 && !restrict_to_span(problem_, span_))
      return rows_.valid() ? kNoSolution : kInvalidInput;
    // Half of tol is kept for the rounding error that `map_back` adds.
    if (!span_.basis.empty()) tol /= 2;
    if (settings_.family == Family::kHuber)
      problem_.huber = Huber::for_quantile(member.in.parameter.get(), problem_.dimension());
    rows_.choose_prescale(problem_.is_scale_free(),
                          !problem_.is_scale_free() && problem_.shrinkage > 0);
    start_.rows = 0;
    if (member.in.init && !read_start(member.in.init)) return kInvalidInput;

    if (!joint) return driver_.run(start_, tol, max_steps);
    if (member.in.init_location) read_start_location(member.in.init_location);
    if (!alternates || driver_.can_mix_location()) {
      problem_.estimates_location = true;
      const Status status = driver_.run(
          start_, tol, alternates ? std::min(max_steps, shared::JOINT_MIXING_STEPS) : max_steps);
      if (!alternates || status == kConverged || status == kInvalidInput) return status;
      if (driver_.num_steps >= max_steps) return status;
      problem_.estimates_location = false;
    }
    return alternate(tol, max_steps);
  }

  // Alternates a solve for the scatter with one step of the spatial median in whitened coordinates.
  // Unlike mixing, this can end on a data point.
  Status alternate(double tol, Index max_steps) {
    const bool cold = problem_.start_location.empty();
    rows_.set_location(cold ? problem_.initial_location : problem_.start_location);
    if (cold && settings_.rank == 0) median_.find(std::max(tol, shared::INITIAL_LOCATION_TOL));
    Estimate& estimate = driver_.estimate;
    const double half = tol / 2;
    double shape_tol = std::max(half, shared::INITIAL_SHAPE_TOL);
    LocationOnSample on_sample(problem_);
    for (Index idle_rounds = 0;;) {
      const Index first = driver_.num_steps;
      coincident_fraction_ = on_sample.coincident_fraction();
      on_sample.replace_coincident_rows();
      const Status status = driver_.run(start_, shape_tol, max_steps);
      rows_.set_coincident_row({}, 0);
      if (status >= kNoSolution) return status;
      start_ = estimate.W;
      double residual = median_.evaluate(start_);
      const double mismatch = on_sample.has_returned() ? on_sample.mismatch(start_) : 0;
      const bool within_rounding =
          coincident_fraction_ > 0 && status == kStalled && mismatch <= estimate.residual;
      if (coincident_fraction_ > 0)
        residual = (1 + problem_.dimension() / problem_.reals_per_entry()) * mismatch;
      // In the sum, the scatter's allowance for rounding covers the location too.
      estimate.residual += residual;
      if (estimate.residual <= tol) return kConverged;
      idle_rounds = driver_.num_steps == first ? idle_rounds + 1 : 0;
      if (driver_.num_steps >= max_steps || idle_rounds >= shared::JOINT_MAX_IDLE_ROUNDS)
        return kMaxSteps;
      bool location_stopped = residual <= tol * shared::LOCATION_TOL_FRACTION || within_rounding;
      if (!location_stopped && !(on_sample.has_returned() && on_sample.update_fraction(start_))) {
        on_sample.record_departure();
        const Matrix moved = median_.line_search(start_);
        location_stopped = has_stopped(rows_.location, moved, settings_.eps);
        if (!location_stopped) rows_.set_location(moved);
      }
      if (location_stopped && (shape_tol <= half || status == kStalled)) return kStalled;
      const double next_tol =
          (coincident_fraction_ > 0 ? mismatch : residual) / shared::SHAPE_TOL_RATIO;
      shape_tol = location_stopped ? half : std::max(half, std::min(shape_tol, next_tol));
    }
  }

  // Reads the member's shrinkage, target and family parameter, and returns whether they are valid.
  bool read_options(const BatchMember& member) {
    problem_.shrinkage = member.in.shrinkage ? member.in.shrinkage.get() : 0;
    problem_.shrinks = member.in.shrinkage || settings_.automatic_shrinkage;
    const double parameter = member.in.parameter ? member.in.parameter.get() : shared::INITIAL_DF;
    problem_.df = settings_.family == Family::kStudentT ? parameter : 0;
    if (member.in.init_df && member.in.init_df.get() > 0) problem_.df = member.in.init_df.get();
    if (member.in.target) read_target(member.in.target);
    const double limit = settings_.family == Family::kHuber ? 1 : kInfinity;
    return problem_.shrinkage >= 0 && problem_.shrinkage <= 1 && parameter > 0 && parameter < limit;
  }

  void read_target(const View& target) {
    read_matrix(target, product_);
    inverse_cholesky(product_, problem_.target_whitener);
    if (target.complex) make_circular_lower(problem_.target_whitener);
    invert_lower(problem_.target_whitener, problem_.target_root);
  }

  // Sets `start_` to the whitener of the caller's initial matrix, and returns whether that matrix
  // is Hermitian and positive definite.
  bool read_start(const View& init) {
    Matrix Q;
    read_matrix(init, Q);
    if (!span_.basis.empty()) Q = span_.basis * Q * transposed(span_.basis);
    const double size = trace(Q) / problem_.dimension();
    Q.scale(1 / size);
    bool valid = size > 0;
    for (Index i = 0; i < Q.rows; ++i) {
      for (Index j = 0; j < i; ++j) {
        valid &=
            std::abs(Q[i][j] - Q[j][i]) <= std::pow(settings_.eps, shared::HERMITIAN_TOL_EXPONENT);
        Q[i][j] = Q[j][i] = (Q[i][j] + Q[j][i]) / 2;
      }
    }
    inverse_cholesky(Q, start_);
    if (init.complex) make_circular_lower(start_);
    valid &= std::isfinite(dot(start_, start_));
    if (!problem_.is_scale_free()) start_.scale(1 / std::sqrt(size) / whitener_scale());
    return valid;
  }

  // Takes an earlier fit's centre as the start of a joint location. If that fit is far from the
  // rows, the solve starts as it would without one.
  void read_start_location(const View& given) {
    const auto mean_log_distance = [&](const Matrix& centre) {
      PassOptions options;
      options.gram = false;
      rows_.set_location(centre);
      problem_.pass.run<double>(rows_, start_, Tyler{}, options);
      return problem_.pass.totals.logs / problem_.pass.totals.weight / 2;
    };
    const Matrix& median = problem_.initial_location;
    Matrix mu(1, median.cols);
    for (Index j = 0; j < mu.cols; ++j) mu[0][j] = given.get(0, j);
    move_location(rows_, median, Matrix(1, rows_.p), settings_, mu);
    double reference = mean_log_distance(median);
    if (!problem_.is_scale_free() && !settings_.rescales_start) {
      // Under the fitted family it is about log(p) / 2, plus up to 1 / df for the t.
      const double tail_correction = settings_.family == Family::kStudentT ? 1 / problem_.df : 0;
      reference = std::min(reference, std::log(problem_.dimension()) / 2 + tail_correction);
    }
    const double limit = reference + std::log(shared::MAX_START_DISTANCE_RATIO);
    if (mean_log_distance(mu) < limit && rows_.valid()) {
      problem_.start_location = mu;
    } else {
      start_.rows = 0;
      if (settings_.automatic_df) problem_.df = shared::INITIAL_DF;
    }
    if (!std::equal(mu[0], mu[0] + mu.cols, median[0])) rows_.clear_flags();
    rows_.set_location(median);  // The rows are packed anew, which flags any invalid ones again.
  }

  // Returns the factor that turns the whitener of the packed real rows into that of the samples.
  double whitener_scale() const { return rows_.prescale / std::sqrt(problem_.reals_per_entry()); }

  // Normalises the estimate and writes all outputs. The matrices of a failed solve are NaN.
  void write_results(const BatchMember& member, Status status) {
    const Arrays& out = member.out;
    Estimate& estimate = driver_.estimate;
    if (status < kNoSolution) {
      rows_.set_location(estimate.location);
      if (problem_.fits_scale()) estimate.f = problem_.objective_at(estimate.W, estimate.df);
      const double size = scale_factor_of(problem_, median_distance_, estimate, whitener_scale());
      out.scale_factor.set(problem_.is_scale_free() ? 1 : size / whitener_scale());
      const double root_norm = std::sqrt(dot(estimate.L, estimate.L));
      const bool accurate =
          (problem_.is_scale_free() || rows_.is_scale_cap_negligible(root_norm)) &&
          (settings_.normalize != Normalize::kGaussian ||
           rows_.is_scale_cap_negligible(root_norm * rows_.prescale / size));
      estimate.W.scale(size);
      estimate.L.scale(1 / size);
      if (!span_.basis.empty()) map_back(estimate);
      if (status == kConverged && !(estimate.residual <= member.in.tol.get())) status = kStalled;
      form_product(estimate.L, true);
      const bool representable = accurate && write_matrix(product_, out.Q, true) &&
                                 write_matrix(estimate.W, out.whitener, false);
      transpose(estimate.W, estimate.L);
      form_product(estimate.L, false);
      if (!(representable && write_matrix(product_, out.Q_inv, true))) status = kInvalidInput;
    }
    const bool failed = status >= kNoSolution;
    if (failed) {
      product_.zeros(rows_.samples.p, rows_.samples.p);
      product_.scale(kNaN);
      for (const View& to : {out.Q, out.Q_inv, out.whitener}) write_matrix(product_, to, false);
      out.scale_factor.set(1);
    }
    write_vector(rows_.location, out.location);
    write_vector(status == kInvalidInput || problem_.initial_location.empty()
                     ? rows_.location
                     : problem_.initial_location,
                 out.initial_location);
    out.shrinkage.set(problem_.shrinkage);
    out.f.set(failed ? kNaN : problem_.reported_objective(estimate.f));
    out.residual.set(failed ? kNaN : estimate.residual);
    out.num_steps.set(static_cast<double>(driver_.num_steps));
    out.status.set(std::max(status, median_status_));
    out.median_status.set(median_status_);
    if (out.coincident_fraction) out.coincident_fraction.set(failed ? 0 : coincident_fraction_);
    if (out.df)
      out.df.set(failed && settings_.automatic_df ? kNaN : failed ? problem_.df : estimate.df);
    if (!out.rank) return;
    out.rank.set(problem_.dimension() / problem_.reals_per_entry());
    product_.identity(rows_.samples.p);
    write_matrix(span_.basis.empty() ? product_ : span::projector(span_.basis, 0), out.projector,
                 true);
  }

  // Sets `product_` to factor * factor'. The factor is triangular, unless it has been mapped back
  // from a subspace.
  void form_product(const Matrix& factor, bool lower) {
    if (!span_.basis.empty()) return gram(factor, product_, thread_group_);
    gram_triangular(factor, lower, product_, thread_group_);
  }

  // Maps an estimate from the subspace back to the data's coordinates, and adds the rounding error
  // of doing so to its residual.
  void map_back(Estimate& estimate) const {
    const Index p = rows_.samples.p;
    const Matrix W = estimate.W * span_.basis;
    estimate.L = transposed(span_.basis) * estimate.L;
    estimate.W.zeros(p, p);
    for (Index k = 0; k < W.rows; ++k) std::copy_n(W[k], p, estimate.W[span_.pivots[k]]);
    const double span =
        error_amplification(estimate.W, estimate.L) / std::sqrt(problem_.reals_per_entry());
    estimate.residual += settings_.eps * span;
  }

  void median(const BatchMember& member) {
    const Status status = median_.find(member.in.tol.get());
    const PassTotals& totals = problem_.pass.totals;
    write_vector(rows_.location, member.out.location);
    member.out.status.set(
        rows_.valid() && totals.weight + totals.weight_at_centre > 0 ? status : kInvalidInput);
  }

  ThreadGroup thread_group_;
  const Settings& settings_;
  Problem problem_;
  PackedRows& rows_ = problem_.rows;
  Driver driver_{problem_};
  MedianSolver median_{rows_, problem_.pass, problem_.initial_location, settings_};
  BatchWarmStart warm_start_;
  MedianDistance median_distance_{problem_};
  Span span_;
  Matrix start_, product_;
  Status median_status_ = kConverged;
  // If the location coincides with a sample, the fraction of that sample's weight that enters the
  // scatter equation.
  double coincident_fraction_ = 0;
};

}  // namespace tyler
