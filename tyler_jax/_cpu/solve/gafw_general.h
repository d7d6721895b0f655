// Tuned GAFW for shrinkage, the other families, a joint location and missing entries. M is the
// whitened right side of the equation Q = T(Q), and B is its part that comes from the shrinkage
// target. The paper's step along v lowers the objective by at least lam - 1 - log(lam). Where there
// is an objective, a longer step must lower it by that amount too. The Python counterparts, which
// have no single-precision passes, are `_solvers/gafw_general.py` and
// `_solvers/gafw_general_line_search.py`. The second explains the search.
#pragma once

#include "solve/gafw_direction.h"
#include "solve/matrix_space.h"

namespace tyler {

class GeneralGafw {
 public:
  // The matrix space moves the location and df, and chooses the precision of each pass.
  GeneralGafw(Problem& problem, GafwDirection& direction, MatrixSpace& space)
      : problem_(problem), direction_(direction), space_(space) {}

  void start(Iterate& point, bool allows_single_precision, double tol) {
    direction_.reset();
    relaxation_ = df_factor_ = 1;
    space_.start(point, allows_single_precision, tol);
  }

  // Takes the first of these steps that is accepted: the line search's, the step along all
  // directions, and the paper's.
  void step(const Iterate& old, Iterate& next) {
    set_map(old, M_);
    R_ = M_;
    R_.add_diagonal(-1);
    direction_.find(R_);
    const double lam = direction_.eigenvalue(R_);
    const double decrease = problem_.reals_per_entry() * (lam - 1 - std::log(lam));
    const bool line_search = problem_.settings.line_search;
    if (line_search) {
      mean_ = set_shape_step(old, shape_step_);
      const double relaxation =
          std::max(std::min(shared::MAX_RELAXED_STEP / old.residual, relaxation_), 1.0);
      set_line_search_step(old, lam, relaxation);
      long_step_ = Q_;
      long_step_.add_diagonal(-1);
      try_step(old, relaxation, df_factor_, next);
      if (!overshoots(old, next, relaxation) && residual_is_tolerable(old, next) &&
          descends(old, next, decrease)) {
        update_df_factor(old, next);
        return update_relaxation(old, next, relaxation);
      }
      space_.end_single_precision();
    }
    Q_ = M_;
    try_step(old, 1, df_factor_, next);
    if (descends(old, next, decrease)) {
      update_df_factor(old, next);
      if (line_search) update_relaxation(old, next, 1);
      return;
    }
    // The last candidate is always accepted, so it omits the step of df, which no lemma covers.
    direction_.set_rank_one_step(lam, Q_);
    try_step(old, 1, 0, next);
    relaxation_ = 1;
    df_factor_ = shared::MIN_DF_FACTOR;
  }

  void certify(Iterate& point) { space_.certify(point); }

 private:
  // Two sums over the rows, whose terms in the trace of the unshrunk map are t = w u d.
  struct alignas(64) RowSums {
    double curvature = 0;    // The sum of t * elasticity * s^2, for the squared cosine s with v.
    double scale_slope = 0;  // The sum of t * (1 - elasticity).
  };

  // Sets M to the whitened map, at trace p for Tyler's estimator.
  void set_map(const Iterate& point, Matrix& M) const {
    M = problem_.is_scale_free() ? point.T : point.R;
    if (!problem_.is_scale_free()) M.add_diagonal(1);
  }

  // Sets R to M without its components along I and B, over M's mean eigenvalue, and returns that.
  double set_shape_step(const Iterate& point, Matrix& R) {
    set_map(point, R);
    const double mean = trace(R) / problem_.dimension();
    R.add_diagonal(-mean);
    if (problem_.shrinkage > 0) {
      scratch_ = point.B;
      scratch_.add_diagonal(-trace(point.B) / problem_.dimension());
      const double squares = dot(scratch_, scratch_);
      if (squares > 0) R.add(-dot(scratch_, R) / squares, scratch_);
    }
    R.scale(1 / mean);
    return mean;
  }

  // Returns the inner product of two iterates' steps of the location, or 0 if it is fixed.
  double location_product(const Iterate& a, const Iterate& b) const {
    return problem_.estimates_location ? dot(a.r[rows_.p], b.r[rows_.p], rows_.p) : 0;
  }

  // Tells whether the line search's step went uphill, by the mean of the slopes at its two ends.
  bool overshoots(const Iterate& old, const Iterate& next, double relaxation) {
    set_map(next, scratch_);
    scratch_.add_diagonal(-1);
    const double before = dot(long_step_, R_) + relaxation * location_product(old, old);
    const double after = dot(long_step_, scratch_) + relaxation * location_product(old, next);
    return before + after < 0;
  }

  // Sets Barzilai and Borwein's step length, which would have been best for the last step.
  void update_relaxation(const Iterate& old, const Iterate& next, double used) {
    set_shape_step(next, next_shape_step_);
    const double squares = dot(shape_step_, shape_step_) + location_product(old, old);
    const double product = dot(shape_step_, next_shape_step_) + location_product(old, next);
    const double fraction_left = squares > 0 ? product / squares : 0;
    const double best = used / std::max(1 - fraction_left, 1 / shared::MAX_RELAXATION_GROWTH);
    relaxation_ = best > 1 ? best : 1;
  }

  // Sets the next step length for log df by the secant method.
  void update_df_factor(const Iterate& old, const Iterate& next) {
    if (!problem_.settings.automatic_df) return;
    const double before = old.r[rows_.p + 1][0], after = next.r[rows_.p + 1][0];
    const double fraction_left = before == 0 ? 0 : after / before;
    const double best = df_factor_ / std::max(1 - fraction_left, 1 / shared::MAX_DF_FACTOR_GROWTH);
    df_factor_ = std::clamp(best, shared::MIN_DF_FACTOR, 1.0);
  }

  // Tells whether the objective falls by `decrease`, up to rounding, or no objective exists.
  // Tyler's shrinkage about a fixed location is judged by Wiesel's objective, at the old point's r.
  bool descends(const Iterate& old, const Iterate& next, double decrease) const {
    double change = next.f - old.f, size = std::abs(old.f);
    if (problem_.is_scale_free() && problem_.shrinkage > 0 && !problem_.estimates_location) {
      change =
          old.data_coefficient * change + (1 - old.data_coefficient) * (next.penalty - old.penalty);
      size += std::abs(old.penalty);
    } else if (!problem_.has_objective()) {
      return true;
    }
    return is_descent(old, next, change + decrease, size + problem_.dimension(),
                      std::sqrt(rank_tolerance(kEpsilon<double>)));
  }

  // Evaluates `next` at the whitened scatter matrix `Q_`, after these multiples of the steps of the
  // location and of log df.
  void try_step(const Iterate& old, double location_factor, double df_factor, Iterate& next) {
    shift_diagonal(Q_, old.single_precision ? kEpsilon<float> : kEpsilon<double>);
    next.W = old.W;
    whiten(Q_, next.W);
    scratch_ = old.r;
    for (Index j = 0; problem_.estimates_location && j < rows_.p; ++j)
      scratch_[rows_.p][j] *= location_factor;
    if (problem_.settings.automatic_df) scratch_[rows_.p + 1][0] *= df_factor;
    space_.finish_move(old, scratch_, next);
  }

  // Sets `Q_` to the step along all directions, over-relaxed, with Newton's step along v and in the
  // scale of the rows' part.
  void set_line_search_step(const Iterate& point, double lam, double relaxation) {
    Q_ = M_;
    Q_.add((relaxation - 1) * mean_, shape_step_);
    const RowSums sums = point.single_precision ? row_sums<float>(point) : row_sums<double>(point);
    if (!rows_.has_missing()) {
      const double rate = sums.curvature / problem_.reals_per_entry() / lam;
      const double extra = 1 / std::max(1 - rate, kSqrtEpsilon) - relaxation;
      if (extra > 0) direction_.stretch(extra * direction_.quadratic_form(shape_step_), Q_);
    }
    add_scale_step(point, sums.scale_slope);
  }

  // Multiplies the rows' part of `Q_` by the factor that Newton's method predicts.
  void add_scale_step(const Iterate& point, double scale_slope) {
    const bool shrinks = problem_.shrinkage > 0, has_target = problem_.has_target();
    if (has_target && problem_.settings.family == Family::kStudentT) return;
    if (problem_.is_scale_free() && !shrinks) return;
    const double trace_B = shrinks ? trace(point.B) : 0, trace_A = trace(M_) - trace_B;
    if (!(trace_A > 0)) return;
    double log_distance_drop = std::log(mean_), drop_per_log_weight = 1;
    if (shrinks) {
      const double product = dot(point.B, M_);
      log_distance_drop -= (product / mean_ - trace_B) / trace_A;
      if (!has_target) drop_per_log_weight -= (product - dot(point.B, point.B)) / trace_A / mean_;
    }
    if (problem_.is_scale_free()) {
      log_distance_drop -= std::log(point.trace_growth);
      drop_per_log_weight -= 1 - point.target_fraction;
    }
    const double elasticity = 1 - scale_slope / trace_A, bound = shared::MAX_EXTRA_LOG_STEP;
    const double log_factor = elasticity * log_distance_drop /
                              std::max(1 - elasticity * drop_per_log_weight, kSqrtEpsilon);
    const double factor = std::exp(std::clamp(log_factor, -bound, bound));
    Q_.scale(factor);
    if (shrinks && !has_target) Q_.add(1 - factor, point.B);
  }

  // Returns the sums, each times the factor of the rows in M. T is the precision of the last pass.
  template <class T>
  RowSums row_sums(const Iterate& point) {
    const Matrix& projection = direction_.projection_rows(point.W);
    part_sums_.assign(rows_.parts, {});
    // With missing entries the cosines are not used. Clearing the precision turns imputation off.
    rows_.precision.rows = 0;
    problem_.with_family(point.df, [&](const auto& family) {
      rows_.for_each_block<T>([&](Index part, const Block<T>& block) {
        add_block(block, point.distances<T>() + block.first, projection, family, part_sums_[part]);
      });
    });
    const double factor = point.data_coefficient / problem_.pass.totals.weight;
    RowSums total;
    for (const RowSums& sums : part_sums_) {
      total.curvature += factor * sums.curvature;
      total.scale_slope += factor * sums.scale_slope;
    }
    return total;
  }

  template <class T, class Weights>
  void add_block(const Block<T>& block, const T* distances, const Matrix& projection,
                 const Weights& family, RowSums& sums) {
    using V = Vec<T>;
    const Panel<T> a = direction_.project(block);
    V curvature{}, scale_slope{};
    for (Index i = 0; i < block.width; i += kLanes<T>) {
      V d = load(distances + i), squared_projection{};
      for (Index k = 0; k < projection.rows; ++k)
        squared_projection += load(a[k] + i) * load(a[k] + i);
      const V w = d < kMinDistance<T> ? V{} : load(block[kWeight] + i), s = load(block[kScale] + i);
      d = w > 0 ? d : splat<T>(1);
      const V sqrt_u = family.template terms<T>(d, s, load(block[kObserved] + i)).sqrt_u;
      const V part = w * (sqrt_u * d) * sqrt_u, elasticity = family.template elasticity<T>(d, s);
      const V squared_cosine = w > 0 ? squared_projection / d : V{};
      curvature += part * elasticity * squared_cosine * squared_cosine;
      scale_slope += part * (1 - elasticity);
    }
    sums.curvature += sum<T>(curvature);
    sums.scale_slope += sum<T>(scale_slope);
  }

  Problem& problem_;
  GafwDirection& direction_;
  MatrixSpace& space_;
  PackedRows& rows_ = problem_.rows;
  std::vector<RowSums> part_sums_;  // One for each part.
  Matrix M_, R_, Q_, long_step_, shape_step_, next_shape_step_, scratch_;
  double mean_ = 1;        // The mean eigenvalue of M.
  double relaxation_ = 1;  // The factor by which to lengthen the next step.
  double df_factor_ = 1;   // The next step length for log df.
};

}  // namespace tyler
