// The iteration loop. It takes GAFW steps or safeguarded Anderson steps, in rounds of at most
// ROUND_LENGTH. Each round ends with a certificate, which is an upper bound on the residual, and
// with the tests for convergence and failure. The Python counterparts are `_core/driver.py` and
// `_solvers/anderson.py`.
#pragma once

#include "solve/gafw_dense.h"
#include "solve/gafw_general.h"
#include "solve/matrix_space.h"
#include "solve/mixing.h"
#include "solve/weights_space.h"

namespace tyler {

// An iterate whose residual has been certified. Its scatter matrix is Q = L L', and W = inv(L).
struct Estimate {
  Matrix W, L, location;
  double df = 0, f = kInfinity, residual = kInfinity;
};

class Driver {
 public:
  Estimate estimate;
  Index num_steps = 0;
  GafwDirection gafw_direction;

  explicit Driver(Problem& problem)
      : gafw_direction(problem), problem_(problem), matrix_(problem), weights_(problem) {}

  // Tells whether Anderson mixing acts on the rows' log-weights, and not on the p x p matrix.
  bool uses_weights_space() const {
    const Index p = problem_.rows.p / problem_.rows.reals_per_entry();
    const Index ratio =
        p < shared::SMALL_P ? shared::WEIGHTS_SPACE_RATIO_SMALL_P : shared::WEIGHTS_SPACE_RATIO;
    const Mixing mixing = settings_.mixing;
    if (problem_.is_gafw() || !problem_.is_unshrunk_complete_tyler()) return false;
    return mixing == Mixing::kWeights ||
           (mixing == Mixing::kAuto && problem_.rows.samples.n < ratio * p);
  }

  // Tells whether Tyler's joint location may be updated in every step, together with the scatter.
  // With few rows the location is barely determined, and only alternating between the two, as the
  // JAX program does, is sure to reach the same solution as that program.
  bool can_mix_location() const {
    if (settings_.automatic_shrinkage) return false;
    if (problem_.is_gafw()) return problem_.shrinks;  // `DenseGafw` has no step of the location.
    return !uses_weights_space() ||
           (has_rows_per_column(1.5) && problem_.rows.p >= shared::SMALL_P);
  }

  // Iterates from the whitener W, or from the data if it is empty, and adds to `num_steps`.
  Status run(const Matrix& W, double tol, Index max_steps) {
    const bool weights = uses_weights_space();
    const bool dense_gafw = problem_.is_gafw() && problem_.is_unshrunk_complete_tyler();
    const bool single_precision =
        W.empty() &&
        (weights ? problem_.rows.p > blas::kCrossover && has_rows_per_column(1.5)
                 : !dense_gafw || has_rows_per_column(1 / shared::MAX_CONTRACTION_RATE));
    problem_.initialize(point_->W, single_precision);
    if (!problem_.rows.valid()) return kInvalidInput;
    if (problem_.has_too_few_rows()) return kNoSolution;
    if (!W.empty()) point_->W = W;
    // The warm start's location is set only after the first pass, so that an automatic shrinkage
    // factor is still computed at the median.
    if (problem_.estimates_location && !problem_.start_location.empty())
      problem_.rows.set_location(problem_.start_location);
    if ((W.empty() || settings_.rescales_start) && !problem_.is_scale_free())
      problem_.scale_start(point_->W, single_precision && matrix_.suits_single_precision(*point_));
    if (problem_.estimates_location) point_->location = problem_.rows.location;
    point_->df = settings_.automatic_df ? matrix_.clamp_df(problem_.df) : problem_.df;
    if (dense_gafw) return run_rounds(dense_gafw_, W.empty(), tol, max_steps);
    if (problem_.is_gafw()) return run_rounds(general_gafw_, W.empty(), tol, max_steps);
    return weights ? run_rounds(weights_, W.empty(), tol, max_steps)
                   : run_rounds(matrix_, W.empty(), tol, max_steps);
  }

  // Continues from a whitener near the solution. That such a whitener was found shows that the data
  // is valid, so the initial pass is skipped.
  Status resume(const Matrix& W, double tol, Index max_steps) {
    problem_.initialize_at(W);
    point_->W = W;
    point_->location = problem_.rows.location;
    point_->df = problem_.df;
    // The first pass is likely to be the last, so it is in single precision only if it can certify.
    const bool single_precision = problem_.allows_single_precision_certificate();
    const Status status = problem_.is_gafw()
                              ? run_rounds(dense_gafw_, single_precision, tol, max_steps)
                              : run_rounds(matrix_, single_precision, tol, max_steps);
    return problem_.has_too_few_rows() ? kNoSolution : status;
  }

 private:
  // Anderson mixing of Tyler's joint location waits until the residual is below this. Seen from far
  // away all rows point the same way, so the residual would not reveal a location that diverges.
  // The JAX program uses 0.4, because its steps measure the residual in a smaller norm.
  static constexpr double kJointMixingResidual = 0.5;
  // Each SIMD lane sums about this many rows of a block sequentially.
  static constexpr double kSumLength = 128;

  // Tells whether n >= ratio * p.
  bool has_rows_per_column(double ratio) const {
    const auto n = static_cast<double>(problem_.rows.samples.n);
    return n * problem_.reals_per_entry() >= ratio * problem_.dimension();
  }

  // Evaluates the first iterate. `cold` says that the caller gave no whitener, which allows
  // passes in single precision. In the weights space it also says that the start is the default
  // one.
  void begin(DenseGafw& solver, bool cold, double tol) { solver.start(*point_, cold, tol); }
  void begin(GeneralGafw& solver, bool cold, double tol) { solver.start(*point_, cold, tol); }

  template <class Space>
  void begin(Space& space, bool cold, double tol) {
    space.start(*point_, cold, tol);
    mixing_.begin(settings_.depth, point_->r, space.relaxation(point_->df));
    plain_ = !point_->extrapolable;
    if constexpr (std::is_same_v<Space, WeightsSpace>) plain_ &= !space.has_dual_step();
  }

  // Runs rounds of steps until the residual, with its allowance for rounding, is below tol, or the
  // iteration stalls, collapses to a singular matrix or reaches `max_steps`.
  template <class Space>
  Status run_rounds(Space& space, bool cold, double tol, Index max_steps) {
    const double eps = settings_.eps;
    begin(space, cold, tol);
    best_.residual = estimate.f = kInfinity;
    double rounding = 0;
    for (Index stalled_rounds = 0;;) {
      // Only the first round may be empty, as it is after a start at the solution.
      const Index first = num_steps, last = std::min(first + shared::ROUND_LENGTH, max_steps);
      while (num_steps < last &&
             (point_->residual > tol - rounding || (rounding > 0 && num_steps == first))) {
        step(space);
      }
      space.certify(*point_);
      if (!problem_.rows.valid()) {
        if (!problem_.estimates_location) return kInvalidInput;
        problem_.rows.clear_flags();  // The data was valid at the start, so the location diverged.
        return kNoSolution;
      }
      const double last_f = estimate.f;
      const double kappa = record_estimate(), location_noise = location_resolution();
      rounding = rounding_allowance(kappa);
      estimate.residual += rounding;

      const bool improved = estimate.residual < best_.residual;
      const double noise = rounding + location_noise, f_noise = noise + eps * std::abs(point_->f);
      const bool f_moves = std::abs(point_->f - last_f) > shared::ROUNDING_SLACK * f_noise;
      const bool no_progress =
          !improved && !f_moves && point_->residual < shared::STALL_NOISE_RATIO * noise;
      stalled_rounds = no_progress ? stalled_rounds + 1 : 0;
      const bool finite = std::isfinite(estimate.residual) && std::isfinite(estimate.f);
      const bool collapsed =
          !finite || has_collapsed(kappa * std::max(imputation_kappa(), 1.0)) ||
          (!problem_.is_scale_free() && location_noise > shared::MAX_LOCATION_RESOLUTION);
      if (settings_.automatic_df && point_->df <= shared::MIN_DF) return kNoSolution;
      if (collapsed && !(problem_.shrinkage > 0 && (improved || std::isfinite(best_.residual))))
        return kNoSolution;
      if (estimate.residual <= tol) return kConverged;
      if (improved) best_ = estimate;
      if (!finite || stalled_rounds >= shared::STALL_ROUNDS) {
        estimate = best_;
        return kStalled;
      }
      if (num_steps >= max_steps) return kMaxSteps;
      problem_.rows.thread_group.check_interrupt();
    }
  }

  void step(DenseGafw& solver) { gafw_step(solver); }
  void step(GeneralGafw& solver) { gafw_step(solver); }

  template <class Gafw>
  void gafw_step(Gafw& solver) {
    solver.step(*point_, *next_);
    ++num_steps;
    std::swap(point_, next_);
  }

  // Takes one Anderson step within the trust radius. A step that makes matters worse is discarded,
  // and the next one is then the plain fixed-point step.
  template <class Space>
  void step(Space& space) {
    mixing_.compute_correction(point_->r, move_);
    if constexpr (std::is_same_v<Space, WeightsSpace>) {
      if (!plain_) space.use_newton_correction(*point_, move_);
    }
    if (problem_.estimates_location && problem_.is_scale_free() &&
        point_->residual > kJointMixingResidual)
      move_.scale(0);
    double radius = mixing_.radius, size = space.step_norm(move_, radius);
    if (size > radius) {  // The trust radius doubles each time that it limits a step.
      move_.scale(radius / size);
      size = radius;
      radius = std::min(2 * radius, shared::MAX_TRUST_RADIUS);
    }
    space.move(*point_, move_, plain_, *next_);
    ++num_steps;
    plain_ = !plain_ && !is_no_worse(*point_, *next_);
    if (plain_) return mixing_.restart(size * shared::TRUST_RADIUS_SHRINK);
    if (point_->extrapolable) mixing_.add_step(move_, point_->r, next_->r);
    mixing_.radius = radius;
    std::swap(point_, next_);
  }

  // Tells whether to accept a step: by the objective if there is one, and otherwise by the
  // residual.
  bool is_no_worse(const Iterate& old, const Iterate& next) const {
    if (!problem_.has_objective()) return residual_is_tolerable(old, next);
    return is_descent(old, next, next.f - old.f, std::abs(old.f) + problem_.dimension() + old.df,
                      shared::FLAT_OBJECTIVE_RESIDUAL);
  }

  // Copies the iterate to `estimate`, and returns its error amplification kappa.
  double record_estimate() {
    estimate.W = point_->W;
    invert_lower(point_->W, estimate.L);
    estimate.location = problem_.estimates_location ? point_->location : problem_.rows.location;
    estimate.df = point_->df;
    estimate.f = point_->f;
    estimate.residual = point_->residual;
    return error_amplification(estimate.W, estimate.L) / std::sqrt(problem_.reals_per_entry());
  }

  double imputation_kappa() const {
    return problem_.rows.has_missing() ? point_->imputation_kappa : 0;
  }

  // Returns what rounding may add to the residual. docs/algorithms.md derives each term.
  double rounding_allowance(double kappa) const {
    using namespace shared;
    const PackedRows& rows = problem_.rows;
    const double p = problem_.dimension(), root_p = std::sqrt(p / problem_.reals_per_entry());
    const double whitener = kappa * (WHITENER_ROUNDING + WHITENER_ROUNDING_SMALL_P / root_p);
    const double sum_length = std::min(static_cast<double>(rows.samples.n) / p, kSumLength);
    const double sums = SUM_ROUNDING * (sum_length + static_cast<double>(rows.blocks));
    const double terms = TERM_ROUNDING, imputation = kappa * imputation_kappa();
    const double family = settings_.automatic_df               ? terms * point_->df
                          : settings_.family == Family::kHuber ? HUBER_ROUNDING
                                                               : 0;
    const double allowance =
        settings_.eps * (whitener + terms) + kEpsilon<double> * (sums + imputation + family);
    if (!point_->single_precision) return allowance;
    // The pass rounded the rows and W, and within each block summed the weights and the terms.
    const auto block = static_cast<double>(rows.block_size), rows_per_lane = block / kLanes<float>;
    double equal_terms = rows.p > blas::kCrossover ? block : rows_per_lane;
    if (problem_
            .is_unshrunk_complete_tyler())  // It exists only if fewer than n / p rows are equal.
      equal_terms = std::min(equal_terms, static_cast<double>(rows.samples.n) / p);
    const double single_sums = SUM_ROUNDING * (rows_per_lane + equal_terms);
    return allowance + kEpsilon<float> * (whitener + terms + single_sums);
  }

  // Returns the whitened length of the smallest change that the location can make in the precision
  // of the results.
  double location_resolution() const {
    if (!problem_.estimates_location) return 0;
    const Matrix& map = problem_.rows.map;
    const Matrix W = map.empty() ? point_->W : point_->W * map;
    double total = 0;
    for (Index i = 0; i < W.rows; ++i) {
      for (Index j = 0; j < W.cols; ++j)
        total += std::pow(W[i][j] * (problem_.rows.prescale * point_->location[0][j]), 2);
    }
    return settings_.eps * std::sqrt(total) / point_->location_unit;
  }

  // Tells whether Q is singular to working precision, whatever the units of the columns. A collapse
  // onto coordinate axes looks like a change of units, so it counts only once the range of W's
  // diagonal exceeds the range of the entries within the data's rows.
  bool has_collapsed(double kappa) {
    const double limit = 1 / rank_tolerance(settings_.eps);
    double low = kInfinity, high = 0;
    for (Index i = 0; i < point_->W.rows; ++i) {
      low = std::min(low, point_->W[i][i]);
      high = std::max(high, point_->W[i][i]);
    }
    if (kappa > limit || high <= low * limit) return kappa > limit;
    std::atomic<bool> small_entries{false};
    const auto find_small_entries = [&](Index, const Block<double>& block, Panel<const double> X,
                                        const double* d) {
      for (Index i = 0; i < block.count; ++i) {
        const double bound = block[kWeight][i] > 0 ? std::sqrt(d[i]) * (low * limit / high) : 0;
        for (Index j = 0; j < block.p; ++j) {
          if (X[j][i] != 0 && std::abs(X[j][i]) <= bound) small_entries = true;
        }
      }
    };
    problem_.pass.for_each_whitened_block<double>(problem_.rows, {}, find_small_entries);
    return !small_entries;
  }

  Problem& problem_;
  const Settings& settings_ = problem_.settings;
  MatrixSpace matrix_;
  WeightsSpace weights_;
  DenseGafw dense_gafw_{problem_, gafw_direction, matrix_};
  GeneralGafw general_gafw_{problem_, gafw_direction, matrix_};
  AndersonMixing<float> mixing_;
  std::array<Iterate, 2> points_;
  Iterate *point_ = points_.data(), *next_ = &points_[1];
  Matrix move_;
  Estimate best_;
  // Whether the next step is the plain fixed-point step, which cannot raise the objective.
  bool plain_ = false;
};

// Solves the dual problem for `WeightsSpace`. It is declared in weights_space.h, and defined here
// because it needs the driver.
inline Matrix dual_distances(const Matrix& N, const Matrix& weights, const Problem& parent) {
  Matrix rows = transposed(N), row_weights = weights, distances(1, N.cols);
  const auto view = [](Matrix& A, bool complex) {
    const Index width = complex ? 2 : 1;
    auto* data = reinterpret_cast<char*>(A[0]);
    return View{data, Type::kF64, complex, A.rows, A.cols / width, 8 * A.stride, 8 * width};
  };
  BatchMember member;
  member.in.X = view(rows, parent.rows.complex());
  member.in.weights = view(row_weights, false);
  Problem dual;
  dual.settings = parent.settings;
  dual.settings.eps = kEpsilon<double>;
  dual.settings.mixing = Mixing::kAuto;
  dual.rows.reset(member, dual.settings, parent.rows.thread_group);
  Driver driver(dual);
  const double tol = std::pow(kEpsilon<double>, shared::DUAL_TOL_EXPONENT);
  if (driver.run({}, tol, shared::DUAL_MAX_STEPS) >= kNoSolution) return distances;
  PassOptions options;
  options.distances = view(distances, false);
  dual.pass.run<double>(dual.rows, driver.estimate.W, Tyler{}, options);
  return distances;
}

}  // namespace tyler
