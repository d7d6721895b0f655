// The estimating equations of one problem, and their evaluation at an iterate by a pass over the
// data. The Python counterparts are `_solvers/estimating_equations.py`, `_problem.py` and
// `_shrinkage.py`.
#pragma once

#include "solve/median.h"

namespace tyler {

// The unknowns (the whitener W, the location, df and a scale), and what a pass finds at them. The
// "plain" step is the fixed-point step without acceleration, such as Tyler's iteration.
struct Iterate {
  Matrix W, location;
  double df = 0;
  double scale = 1;  // The divisor of the distances in the equation for df, if there is a target.
  // The objective, and a bound on the residual of all equations.
  double f = kInfinity, residual = kInfinity;
  Matrix r;  // The plain step, in the coordinates of `MatrixSpace` or of `WeightsSpace`.
  bool extrapolable = true;       // Whether Anderson mixing may extrapolate from r.
  bool single_precision = false;  // Whether the pass ran in single precision.

  Matrix T;  // The scatter matrix after the plain step, whitened by W.
  Matrix R;  // The whitened fixed-point map minus I, which is 0 at the solution.
  double auxiliary_residual = 0;  // The residual of the equations for location, df and scale.
  double implied_scale = 1;       // The value of `scale` that W, the location and df imply.
  double location_unit = 1;       // The whitened length of a location step that has length 1 in r.
  double imputation_kappa = 0;    // The factor by which imputation magnifies rounding errors.
  // For `WeightsSpace` only: the log-weights, the whitened rows and their log squared norms.
  Matrix t, Z, log_d;

  // The rest is for GAFW only, and is as in `GeneralPoint` and `WieselTerms` of
  // `_solvers/gafw_general_point.py`.
  std::tuple<Array2D<float>, Matrix> d;  // Each row's squared distance, in the pass's precision.
  Matrix B;  // With shrinkage, the part of the map that is a multiple of the target.
  // The factor of the rows' sum in the map, for weights that sum to 1.
  double data_coefficient = 1;
  double penalty = 0, trace_growth = 1, target_fraction = 0;  // For Tyler's shrinkage.

  template <class Real>
  const Real* distances() const {
    return std::get<Array2D<Real>>(d)[0];
  }
};

// Tells whether a step changed an objective of this magnitude by at most its rounding error. Below
// `flat_residual`, where all changes are that small, it is enough that the residual fell.
inline bool is_descent(const Iterate& old, const Iterate& next, double change, double magnitude,
                       double flat_residual) {
  // These replace eps and `flat_residual` in single-precision passes, whose blocks add to f in
  // double precision.
  constexpr double kSingleEps = 1e-8, kSingleFlatResidual = 1e-2;
  const double eps = old.single_precision ? kSingleEps : kEpsilon<double>;
  if (old.single_precision) flat_residual = kSingleFlatResidual;
  return change <= shared::ROUNDING_SLACK * eps * magnitude ||
         (next.residual < old.residual && old.residual < flat_residual);
}

// Tells whether the new residual is within the allowed growth of the old one.
inline bool residual_is_tolerable(const Iterate& old, const Iterate& next) {
  return next.residual <
         shared::RESIDUAL_GROWTH_FACTOR * old.residual + shared::RESIDUAL_GROWTH_OFFSET;
}

// Returns the shrinkage factor of Chen, Wiesel and Hero for n effective rows. It is written in
// terms of `excess` = |S - I|^2, for the spatial sign covariance matrix S, so that nothing cancels.
// The formula is that of `factor_from_excess` in `_shrinkage.py`.
inline double chen_wiesel_hero(double excess, double n, Index real_columns, bool complex,
                               bool target_given) {
  const double p = static_cast<double>(real_columns) / (complex ? 2 : 1);
  const double b = target_given && complex ? 1 : 2, base = p * p + (b - 1) * p - b;
  const double denominator = base + (n + (b - 1) + b * (n - 1) / p) * excess;
  return std::clamp((base + (b - 1 - b / p) * excess) / denominator, 0.0, 1.0);
}

// The data and the model of one problem, which all solvers evaluate through this class.
class Problem {
 public:
  PackedRows rows;
  Pass pass;
  Settings settings{};
  Matrix initial_location;
  Matrix start_location;  // Where a joint location starts, or empty for the initial location.
  // The Cholesky factor of the shrinkage target, and its inverse. Both are empty for the identity.
  Matrix target_root, target_whitener;
  double shrinkage = 0, df = 0;
  Huber huber{};
  bool shrinks = false, estimates_location = false;
  // The totals of the first pass, which include the weight statistics.
  PassTotals weight_stats;
  Matrix variances;  // The column variances of the rows after each is scaled to unit norm.

  // Tells whether the family leaves the scale of Q undetermined, as only Tyler's does.
  bool is_scale_free() const { return settings.family == Family::kTyler; }
  bool is_gafw() const { return settings.solver == Solver::kGafw; }
  double dimension() const { return static_cast<double>(rows.p); }
  double reals_per_entry() const { return rows.reals_per_entry(); }
  // Tells whether a family that determines its own scale is shrunk to a target.
  bool has_target() const { return settings.target_given && shrinks && !is_scale_free(); }
  // Tells whether the equation for df needs the scale of the estimate. A pass knows that scale only
  // when it has ended, so the scale is iterated as one more unknown.
  bool fits_scale() const { return has_target() && settings.automatic_df; }
  // Tells whether an estimated df is bounded below by MIN_SHRUNK_DF.
  bool has_df_floor() const { return has_target() && shrinkage > 0; }
  // Tells whether this is the paper's problem: Tyler's, unshrunk, for complete rows.
  bool is_unshrunk_complete_tyler() const {
    return is_scale_free() && !shrinks && !rows.has_missing();
  }
  // Tells whether a single-precision pass may give the certificate. Imputation and the equation
  // for df would magnify its rounding errors too much.
  bool allows_single_precision_certificate() const {
    return settings.has_single_precision_results() && !rows.has_missing() && !settings.automatic_df;
  }
  // Tells whether the solution minimises f, so that f can judge a step.
  bool has_objective() const {
    if (has_target()) return false;
    return is_scale_free() ? shrinkage == 0 && !estimates_location
                           : settings.family == Family::kStudentT || !estimates_location;
  }

  // Makes the first pass, which validates the rows and finds the weight statistics and any
  // automatic shrinkage. Sets W to the whitener of the spatial sign covariance matrix, which is the
  // covariance of the centred rows at unit norm. A single-precision pass that underflows is redone.
  void initialize(Matrix& W, bool single_precision) {
    PassOptions options;
    options.weight_stats = true;
    options.logs = false;
    single_precision &=
        !settings.automatic_shrinkage && rows.samples.equal_weights && rows.map.empty();
    for (W.rows = 0;; single_precision = false) {
      run(W, Tyler{}, options, single_precision);
      variances.zeros(1, rows.p);
      for (Index j = 0; j < rows.p; ++j) variances[0][j] = pass.M[j][j] / pass.totals.weight;
      const bool lost_rows =
          pass.totals.count < static_cast<double>(rows.samples.n) && !is_scale_free();
      const bool lost_columns =
          !(*std::min_element(variances[0], variances[0] + rows.p) > kMinSingleVariance);
      if (!single_precision || !(lost_rows || lost_columns || rows.out_of_range())) break;
    }
    weight_stats = pass.totals;
    has_weight_stats_ = true;
    has_log_norms_ = false;
    Matrix& S = pass.M;
    S.scale(weight_stats.weight > 0 ? 1 / weight_stats.weight : 0);
    if (settings.automatic_shrinkage) shrinkage = automatic_shrinkage_factor(S);
    if (shrinkage > 0) {
      S.scale(1 - shrinkage);
      S.add_diagonal(shrinkage);
    }
    W.identity(rows.p);
    if (rows.has_missing()) return equilibrate_columns(W);
    shift_diagonal(S, single_precision ? kEpsilon<float> : kEpsilon<double>);
    whiten(S, W);
    if (rows.complex()) make_circular_lower(W);
  }

  // Takes the place of `initialize` for a solve that starts near its solution, at the whitener W.
  // Only automatic shrinkage still needs the first pass. Otherwise the next evaluation finds the
  // weight statistics, and conditional variances stand in for the columns' variances.
  void initialize_at(const Matrix& W) {
    if (settings.automatic_shrinkage) return initialize(L_, false);
    has_weight_stats_ = has_log_norms_ = false;
    variances.zeros(1, rows.p);
    for (Index j = 0; j < rows.p; ++j) variances[0][j] = 1 / (W[j][j] * W[j][j]);
  }

  // Tells whether counting alone shows that there is no estimator.
  bool has_too_few_rows() const {
    const double p = dimension() / reals_per_entry();
    if (shrinkage > 0 && !is_scale_free()) return has_target() && weight_stats.count == 0;
    const bool heavy = is_scale_free() && !rows.has_missing() &&
                       p * weight_stats.largest_weight >= weight_stats.weight;
    const bool few = weight_stats.count <= p || heavy || rows.samples.has_underobserved_column;
    return weight_stats.count == 0 || (p > 1 && shrinkage == 0 && few) ||
           (shrinkage == 0 && has_constant_column());
  }

  // Scales a starting whitener to the size of the data, by one step of Tyler's iteration.
  void scale_start(Matrix& W, bool single_precision) {
    run(W, Tyler{}, {}, single_precision);
    const bool lost_rows =
        pass.totals.weight < kMinKeptWeight * weight_stats.weight || rows.out_of_range();
    if (single_precision && (lost_rows || !std::isfinite(pass.totals.logs + trace(pass.M))))
      return scale_start(W, false);
    if (pass.totals.weight == 0) return;
    const double size = std::exp(pass.totals.logs / pass.totals.weight / 2);
    if (shrinkage == 0 && !rows.has_missing()) {
      pass.M.scale(1 / pass.totals.weight);
      shift_diagonal(pass.M, single_precision ? kEpsilon<float> : kEpsilon<double>);
      whiten(pass.M, W);
    }
    W.scale(std::sqrt(dimension()) / size);
    if (shrinkage > 0 && !has_target())
      W.scale(1 / std::sqrt(1 - shrinkage + ridge() * dot(W, W) / dimension()));
    if (rows.complex()) make_circular_lower(W);
  }

  // Makes one pass at the iterate's W, location and df, and fills in its other fields.
  void evaluate(Iterate& point, bool single_precision) {
    const Index p = rows.p;
    if (estimates_location) rows.set_location(point.location);
    PassOptions options;
    options.location_score = estimates_location;
    if (is_gafw()) {
      auto& [singles, doubles] = point.d;
      const Index size = rows.blocks * rows.block_size;
      single_precision ? singles.resize(1, size) : doubles.resize(1, size);
      options.packed_distances = {singles[0], doubles[0]};
    }
    options.weight_stats = !has_weight_stats_;
    options.log_norms = is_scale_free() && (estimates_location || !has_log_norms_) &&
                        (!single_precision || allows_single_precision_certificate());
    point.single_precision = single_precision;
    if (fits_scale()) {
      run(point.W, RescaledT{point.df, point.scale}, options, single_precision);
      point.implied_scale = trace(pass.M) / pass.totals.u / mean_observed_count();
    } else if (settings.family == Family::kStudentT) {
      run(point.W, StudentT{point.df}, options, single_precision);
    } else if (settings.family == Family::kHuber) {
      run(point.W, huber, options, single_precision);
    } else if (estimates_location) {
      run(point.W, JointTyler{}, options, single_precision);
    } else {
      run(point.W, Tyler{}, options, single_precision);
    }
    const PassTotals& totals = pass.totals;
    const double inverse_weight = 1 / totals.weight;
    if (options.log_norms) log_norms_ = inverse_weight * totals.k_log_norms;
    if (options.weight_stats) weight_stats = totals;
    // A single-precision pass over rows out of its range is repeated in double precision.
    const bool is_in_range = !(single_precision && rows.out_of_range());
    has_log_norms_ |= options.log_norms && is_in_range;
    has_weight_stats_ |= is_in_range;
    Matrix& T = point.T;
    T.swap(pass.M);
    if (rows.has_missing()) add_conditional_covariance(point);
    const bool is_t = settings.family == Family::kStudentT;
    T.scale(is_t && has_target() ? 1 / totals.u : inverse_weight);
    point.f = inverse_weight * (loss_sum(point.df) + totals.log_dets) + log_det(point.W);
    point.data_coefficient =
        (1 - shrinkage) * (is_t && has_target() ? totals.weight / totals.u : 1);
    if (shrinkage > 0) shrink(point);
    point.R = T;
    point.R.add_diagonal(-1);

    // Dividing by the mean weight, as Kent, Tyler and Vardi (1994) do, keeps the fixed point and
    // removes the slow convergence of the scale.
    if (is_scale_free()) T.scale(dimension() / trace(T));
    if (is_t && shrinkage == 0 && !has_target()) T.scale(totals.weight / totals.u);
    // The rows of r are T - I, and then the steps in the location, in log df and in log scale.
    point.r.zeros(p + (fits_scale() ? 3 : estimates_location || settings.automatic_df ? 2 : 0), p);
    std::copy_n(T[0], T.size(), point.r[0]);
    point.r.add_diagonal(-1);
    point.auxiliary_residual = 0;
    if (estimates_location) set_location_step(point);
    if (settings.automatic_df) set_df_step(point);
    if (fits_scale()) {
      point.r[p + 2][0] = std::log(point.implied_scale / point.scale);
      point.auxiliary_residual = max_or_nan(point.auxiliary_residual, std::abs(point.r[p + 2][0]));
    }
    point.residual =
        max_or_nan(std::sqrt(dot(point.R, point.R) / reals_per_entry()), point.auxiliary_residual);
  }

  // Calls visit(family) with the family's weights for the scatter, at the degrees of freedom nu.
  template <class Visit>
  void with_family(double nu, const Visit& visit) const {
    if (settings.family == Family::kStudentT) return visit(StudentT{nu});
    if (settings.family == Family::kHuber) return visit(huber);
    visit(Tyler{});
  }

  // Replaces the Frobenius norm in the residual by the smaller bound (tr R^4)^(1/4).
  void tighten_residual(Iterate& point) {
    gram(point.R, scratch_, rows.thread_group);
    const double bound = std::sqrt(std::sqrt(dot(scratch_, scratch_) / reals_per_entry()));
    point.residual = max_or_nan(bound, point.auxiliary_residual);
  }

  // Returns the objective as it is reported: in the data's own units, real or complex.
  double reported_objective(double f) const {
    if (is_scale_free()) return (f - log_norms_) / reals_per_entry();
    double k = mean_observed_count();
    if (!has_target()) k = (1 - shrinkage) * k + shrinkage * dimension();
    return (f - 2 * k * std::log(rows.prescale) + k * std::log(reals_per_entry())) /
           reals_per_entry();
  }

  // Returns the Student-t objective at the scale of W itself. If `fits_scale`, the iteration's
  // passes evaluate it at rescaled distances instead.
  double objective_at(const Matrix& W, double nu) {
    run(W, StudentT{nu}, {}, false);
    return (loss_sum(nu) + pass.totals.log_dets) / pass.totals.weight + log_det(W);
  }

  // Tyler's objective is reported for rows of unit norm, so the mean of k log |x|^2 is cached.
  // This sets that value.
  void set_log_norms(double log_norms) {
    log_norms_ = log_norms;
    has_log_norms_ = true;
  }

 private:
  // A single-precision pass may underflow in a column whose variance is below this.
  static constexpr double kMinSingleVariance = 1e-12;
  // A single-precision pass that finds less than this fraction of the weight has underflowed.
  static constexpr double kMinKeptWeight = 0.999;

  static double max_or_nan(double a, double b) { return a > b || std::isnan(a) ? a : b; }

  // Sets W to the diagonal matrix that gives each column a geometric mean near 1. If entries are
  // missing, the rows at unit norm say too little about the sizes of the columns.
  void equilibrate_columns(Matrix& W) {
    const Index p = rows.p, pair = rows.complex() ? 1 : 0;
    Matrix logs(rows.parts, p), counts = logs;
    pass.for_each_whitened_block<double>(
        rows, {}, [&](Index part, const Block<double>& block, auto X, const double*) {
          for (Index j = 0; j < p; ++j) {
            for (Index i = 0; i < block.count; ++i) {
              const double size = std::max(std::abs(X[j][i]), std::abs(X[j ^ pair][i]));
              if (!(size > 0)) continue;
              logs[part][j] += block[kWeight][i] * std::ilogb(size);
              counts[part][j] += block[kWeight][i];
            }
          }
        });
    sum_rows_into_first(logs);
    sum_rows_into_first(counts);
    for (Index j = 0; j < p; ++j)
      W[j][j] = counts[0][j] > 0 ? std::exp2(-logs[0][j] / counts[0][j]) : 1;
    for (Index j = 0; j < p; ++j) variances[0][j] = 1 / (W[j][j] * W[j][j]);
  }

  // Tells whether some column is constant. This reads the samples, because centring on a
  // single-precision location would leave such a column equal to its rounding error, and not 0.
  bool has_constant_column() const {
    if (settings.location == Location::kNone || settings.rank != 0) return false;
    const Matrix varies = rows.samples.varying_columns(0);
    return dot(varies, varies) < dimension();
  }

  template <class Weights>
  void run(const Matrix& W, const Weights& family, const PassOptions& options,
           bool single_precision) {
    if (single_precision) return pass.run<float>(rows, W, family, options);
    pass.run<double>(rows, W, family, options);
  }

  // Calls visit(k, fraction) for each number k of observed entries that occurs, with the fraction
  // of the weight in such rows.
  template <class Visit>
  void for_each_observed_count(const Visit& visit) const {
    if (!rows.has_missing()) return visit(dimension(), 1.0);
    for (Index k = 1; k <= rows.p; ++k) {
      if (rows.samples.observed_fractions[k] > 0)
        visit(static_cast<double>(k), rows.samples.observed_fractions[k]);
    }
  }

  double mean_observed_count() const {
    double k = 0;
    for_each_observed_count([&](double count, double fraction) { k += count * fraction; });
    return k;
  }

  // Returns the sum of w rho(d) from the last pass, where rho is the family's loss function.
  double loss_sum(double nu) const {
    const PassTotals& totals = pass.totals;
    if (is_scale_free()) return totals.k_logs;
    if (settings.family == Family::kHuber)
      return (totals.family_term + huber.c * totals.logs) / huber.b;
    // The normalising constant of the t density minus that of the normal density, as -2 log.
    double constant = 0;
    for_each_observed_count([&](double k, double fraction) {
      const double remainders = stirling_remainder(nu / 2) - stirling_remainder((nu + k) / 2);
      constant += fraction * (2 * remainders + k - (nu + k - 1) * std::log1p(k / nu));
    });
    return nu * totals.logs + totals.k_logs + constant * totals.weight;
  }

  // Adds the whitened conditional covariances of the missing entries to T, as the EM step requires.
  void add_conditional_covariance(Iterate& point) {
    double total = 0;
    for (Index j = 0; j < rows.p; ++j) total += rows.precision[j][j] * pass.covariance[j][j];
    point.imputation_kappa = std::sqrt(total / pass.totals.weight / reals_per_entry());
    transpose(multiply_lower(point.W, pass.covariance, rows.thread_group), scratch_);
    point.T.add(1, multiply_lower(point.W, scratch_, rows.thread_group));
    copy_upper_to_lower(point.T);
  }

  // Returns the shrinkage factor times the identity's size in the units of the packed rows.
  double ridge() const { return shrinkage * rows.prescale * rows.prescale / reals_per_entry(); }

  // Applies shrinkage to T by one of three rules: to a target whose trace is matched to that of T,
  // to a fixed multiple of the identity, or for Tyler's estimator with a normalised trace.
  void shrink(Iterate& point) {
    Matrix& T = point.T;
    if (!target_root.empty())
      multiply_lower(point.W, target_root, whitened_target_, squares_, rows.thread_group);
    const Matrix& W = target_root.empty() ? point.W : whitened_target_;
    if (has_target()) {
      invert_lower(W, L_);
      multiply_lower(L_, T, scratch_, squares_, rows.thread_group);
      const double target_scale = shrinkage * dot(scratch_, L_) / dimension();
      gram(W, scratch_, rows.thread_group);
      T.scale(1 - shrinkage);
      add_target(max_or_nan(target_scale, shared::MIN_TARGET_SCALE * ridge()), point);
      return;
    }
    T.scale(1 - shrinkage);
    if (!is_scale_free()) {  // The penalised M-estimator of Ollila and Tyler.
      gram(point.W, scratch_, rows.thread_group);
      add_target(ridge(), point);
      point.f =
          (1 - shrinkage) * point.f + shrinkage * log_det(point.W) + ridge() * trace(scratch_);
      return;
    }
    invert_lower(W, L_);  // The regularised Tyler estimator of Chen, Wiesel and Hero.
    multiply_lower(L_, T, scratch_, squares_, rows.thread_group);
    const double trace_Q = dot(L_, L_), trace_A = dot(scratch_, L_) + shrinkage * trace_Q;
    gram(W, scratch_, rows.thread_group);
    add_target(shrinkage * trace_Q / dimension(), point);
    T.scale(trace_Q / trace_A);
    if (!is_gafw()) return;
    point.trace_growth = dimension() / trace(T);
    point.B.scale(trace_Q / trace_A * point.trace_growth);
    point.data_coefficient = 1 - trace(point.B) / dimension();
    point.target_fraction = shrinkage * trace_Q / trace_A;
    point.penalty = dimension() * std::log(trace(scratch_)) + log_det(point.W);
  }

  // Adds a multiple of the whitened target, which `scratch_` holds, to T.
  void add_target(double factor, Iterate& point) const {
    point.T.add(factor, scratch_);
    if (!is_gafw()) return;
    point.B = scratch_;
    point.B.scale(factor);
  }

  // Sets the location's row of r to the step sum w v z / sum w v, and records its residual. Rows
  // that coincide with the location cancel the score up to their weight, as in a subgradient.
  void set_location_step(Iterate& point) const {
    const PassTotals& totals = pass.totals;
    const double score_norm = std::sqrt(dot(pass.location_score, pass.location_score));
    const double excess =
        std::max(score_norm - (rows.has_missing() ? 0 : totals.weight_at_centre), 0.0);
    point.auxiliary_residual = excess / (totals.weight + totals.weight_at_centre);
    if (!is_scale_free()) point.auxiliary_residual /= std::sqrt(reals_per_entry());
    point.location_unit = is_scale_free() ? totals.weight / totals.v / std::sqrt(dimension()) : 1;
    if (excess > 0)
      add_multiple(point.r[rows.p], excess / score_norm / totals.v / point.location_unit,
                   pass.location_score[0], rows.p);
  }

  // Sets the step in log df, and records its residual. The score equation of df is A = B, where A
  // holds the digamma terms and B the sums over the data. The step is that of Newton's method, or
  // that of Fisher scoring if it is shorter.
  void set_df_step(Iterate& point) const {
    const PassTotals& totals = pass.totals;
    const double nu = point.df;
    double A = -digamma_minus_log(nu / 2), B = (totals.u + totals.logs) / totals.weight - 1;
    if (fits_scale()) B = (totals.excess + totals.logs) / totals.weight;
    for_each_observed_count([&](double k, double fraction) {
      A += fraction * digamma_minus_log((nu + k) / 2);
      B -= fraction * std::log1p(k / nu);
    });
    const double slope = A - B;
    B = std::max(B, shared::MIN_SCORE_RATIO * A);
    const double k = dimension(), B_slope = nu / (nu + k) * totals.family_term / totals.weight / B;
    const double move =
        std::log(A / B) / std::max(1 + nu / (nu + k) - B_slope, (k + 4) / (nu + k + 4));
    point.r[rows.p + 1][0] = std::min(std::clamp(move, -1.0, 1.0), std::log(shared::MAX_DF / nu));
    if (has_df_floor()) {
      double& step = point.r[rows.p + 1][0];
      step = std::max(step, std::log(shared::MIN_SHRUNK_DF / nu));
    }
    const bool at_bound =
        (nu >= shared::MAX_DF && A > B) || (has_df_floor() && nu <= shared::MIN_SHRUNK_DF && A < B);
    point.auxiliary_residual =
        max_or_nan(point.auxiliary_residual, at_bound ? 0 : nu * std::abs(slope));
  }

  // Returns the shrinkage factor for shrinkage="auto", from the spatial sign covariance matrix S.
  // `_shrinkage.py` defines it.
  double automatic_shrinkage_factor(const Matrix& S) {
    if (dimension() == reals_per_entry() || weight_stats.count == 0) return 0;
    if (!rows.has_missing()) return shrinkage_factor_of(S, 1);
    Iterate step;
    step.W = target_whitener;
    if (step.W.empty()) step.W.identity(rows.p);
    run(step.W, Tyler{}, {}, false);
    step.T = pass.M;
    add_conditional_covariance(step);
    step.T.scale(1 / pass.totals.weight);
    double pair_fraction = 0;
    for_each_observed_count([&](double k, double fraction) {
      pair_fraction += fraction * std::pow(k / dimension(), 2);
    });
    const double rho = shrinkage_factor_of(step.T, pair_fraction);
    return rho * pair_fraction / (1 - rho + pair_fraction * rho);
  }

  // Returns `chen_wiesel_hero` for S. `pair_fraction` is the fraction of pairs of entries observed.
  double shrinkage_factor_of(const Matrix& S, double pair_fraction) {
    scratch_ = S;
    scratch_.add_diagonal(-1);
    const double excess = dot(scratch_, scratch_) / reals_per_entry() / pair_fraction;
    const double n =
        weight_stats.weight *
        std::max(rows.samples.largest_weight, weight_stats.weight / weight_stats.squared_weights);
    return chen_wiesel_hero(excess, n, rows.p, rows.complex(), settings.target_given);
  }

  Matrix scratch_, L_, squares_, whitened_target_;
  double log_norms_ = 0;
  bool has_log_norms_ = false, has_weight_stats_ = false;
};

}  // namespace tyler
