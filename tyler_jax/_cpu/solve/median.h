// The spatial median, which minimises the sum of Euclidean distances to the rows. It is found by
// Newton's method, with safeguards for the kinks that this sum has at the data points. The Python
// counterpart is `_core/median.py`.
#pragma once

#include "solve/collinear_median.h"
#include "solve/location.h"
#include "solve/mixing.h"
#include "sweep/pass.h"

namespace tyler {

class MedianSolver {
 public:
  MedianSolver(PackedRows& rows, Pass& pass, const Matrix& initial_location,
               const Settings& settings)
      : rows_(rows), pass_(pass), initial_location_(initial_location), settings_(settings) {}

  // Centres the rows on mu, rounded to the precision of the results, and chooses their prescaling.
  void start_at(const Matrix& mu) {
    mu_ = mu;
    step_.zeros(1, rows_.p);
    move_location(rows_, initial_location_, step_, settings_, mu_);
    rows_.set_location(mu_);
    rows_.choose_prescale(true);
  }

  // Tells whether the median's O(np) passes cost little beside the O(np^2) passes of the scatter.
  bool is_cheap() const { return rows_.p >= kWeiszfeldColumns; }

  // Centres the rows near their median, in less time than a pass takes.
  void approximate() {
    start_at(subsample_location(rows_.samples));
    if (!rows_.is_worth_subsampling()) return;
    rows_.subsampled = true;
    accelerated_weiszfeld(shared::INITIAL_LOCATION_TOL);
    rows_.subsampled = false;
  }

  // Centres the rows on their spatial median. A `guess`, if given, is tested first.
  Status find(double tol, const Matrix& guess = {}) {
    const Status status = iterate(tol, guess);
    return rows_.valid() && refine(tol, status == kConverged) ? kConverged : status;
  }

  // Makes one pass at the current location. Returns the residual: the norm of the mean whitened
  // unit row, minus the fraction of the weight that coincides with the location. It also computes
  // Weiszfeld's step and, if `with_newton`, Newton's step, which takes p times as long.
  double evaluate(const Matrix& W, bool with_newton = true) {
    PassOptions options;
    options.location_score = true;
    options.gram = with_newton;
    options.logs = options.circular = false;
    pass_.run<double>(rows_, W, SpatialMedian{}, options);
    const PassTotals& totals = pass_.totals;
    const Index p = rows_.p;
    const double total = totals.v, weight = totals.weight + totals.weight_at_centre;
    weights_at_centre_.zeros(1, p);
    missing_curvature_.zeros(1, p);
    std::fill_n(weights_at_centre_[0], p, totals.weight_at_centre);
    if (rows_.has_missing()) scan_missing();
    // Rows at the location cancel the score by up to their weight, in the coordinates that they
    // observe. They share each coordinate in proportion to their weights.
    Matrix& excess = weiszfeld_ = pass_.location_score;
    double squared_ratio = 0;
    for (Index j = 0; j < p; ++j) {
      const double ratio = is_at_kink(j) ? excess[0][j] / weights_at_centre_[0][j] : 0;
      squared_ratio += ratio * ratio;
    }
    const double damping = squared_ratio > 1 ? 1 / std::sqrt(squared_ratio) : 1;
    for (Index j = 0; j < p; ++j) excess[0][j] *= is_at_kink(j) ? 1 - damping : 1;
    const double residual = std::sqrt(dot(excess, excess));
    weiszfeld_.scale(residual > 0 ? 1 / total : 0);  // This is Vardi and Zhang's damped step.
    if (with_newton) compute_newton_step(damping == 1);
    // A row has no curvature in the coordinates that it lacks. But a step off a row descends only
    // along the score, so the coordinates of such a row share one curvature.
    for (Index j = 0; j < p && rows_.has_missing(); ++j) {
      const double curvature = total - missing_curvature_[0][j];
      if (!is_at_kink(j) && curvature > 0) weiszfeld_[0][j] *= total / curvature;
    }
    residual_ = residual > 0 && rows_.valid() ? residual / weight : 0;
    return residual_;
  }

  // Returns the best of several candidate locations: the nearest row, the nearest complete row, and
  // points along the Newton and Weiszfeld steps of the last `evaluate`.
  Matrix line_search(const Matrix& W) {
    const Index p = rows_.p;
    // An incomplete copy of a row is always nearer than the row itself, so both are tried.
    const Nearest jumps[kJumps] = {find_nearest(W, false),
                                   rows_.has_missing() ? find_nearest(W, true) : Nearest{}};
    Matrix directions(kDirections, p);
    PerCandidate step_sizes{};
    const Matrix* steps[kDirections] = {&jumps[0].z, &jumps[1].z, &newton_, &weiszfeld_};
    for (int m = 0; m < kDirections && jumps[0].row >= 0; ++m) {
      const double length = steps[m]->empty() ? 0 : std::sqrt(dot(*steps[m], *steps[m]));
      if (!(length > 0 && length < kInfinity)) continue;
      add_multiple(directions[m], 1 / length, (*steps[m])[0], p);
      if (m < kJumps) step_sizes[m * kStepSizes] = jumps[m].r;
      for (int k = 0; k < kStepSizes && m >= kJumps; ++k) {
        step_sizes[m * kStepSizes + k] =
            length * std::pow(shared::MEDIAN_STEP_RATIO, steps[m] == &newton_ ? -k : k);
      }
    }
    const PerCandidate decrease = objective_decreases(W, directions, step_sizes);
    Index best = 0;
    for (Index k = 1; k < kDirections * kStepSizes; ++k)
      best = decrease[k] > decrease[best] ? k : best;
    const bool is_near =
        jumps[1].row >= 0 && jumps[0].r < shared::MEDIAN_FORCED_JUMP_RATIO * jumps[1].r;
    if (is_near && decrease[0] > 0) best = 0;
    Matrix mu = rows_.location, step(1, p);
    on_new_row_ = false;
    if (!(decrease[best] > 0)) return mu;
    if (best >= kJumps * kStepSizes) {
      add_multiple(step[0], step_sizes[best], directions[best / kStepSizes], p);
      if (!W.empty()) solve_lower(W, step[0]);
      move_location(rows_, initial_location_, step, settings_, mu);
      return mu;
    }
    // A jump to a row copies it, so that the location equals it exactly.
    const Nearest& nearest = jumps[best / kStepSizes];
    for (Index j = 0; j < mu.cols; ++j) {
      const double x = settings_.rounded(rows_.samples.X.get(nearest.row, j));
      if (is_missing(nearest.row, j)) continue;
      on_new_row_ |= x != mu[0][j];
      mu[0][j] = x;
    }
    return mu;
  }

 private:
  // From this many columns, several Weiszfeld steps cost less than one Newton step. For the loose
  // tolerance of a starting point, fewer columns suffice.
  static constexpr Index kWeiszfeldColumns = 48, kWeiszfeldColumnsForStart = 8, kMixingDepth = 3;
  // Mixed Weiszfeld steps end if the residual falls more slowly than this rate, or if a step is
  // more than this many times as long as the unmixed one.
  static constexpr double kMaxWeiszfeldRate = 0.5, kMaxExtrapolation = 100;
  static constexpr Index kStepSizes = shared::MEDIAN_STEP_SIZES;
  // The line search's directions are two jumps to rows, and the Newton and Weiszfeld steps.
  static constexpr int kJumps = 2, kDirections = 4;
  // One number for each candidate of the line search: each direction, at each of its sizes.
  using PerCandidate = std::array<double, kDirections * kStepSizes>;

  // The row nearest to the location, at the distance r > 0, and its whitened coordinates z.
  struct Nearest {
    double r = kInfinity;
    Index row = -1;
    Matrix z;
  };

  // Moves the location until its residual is at most tol.
  Status iterate(double tol, const Matrix& guess) {
    const Matrix none;
    if (guess.empty()) {
      approximate();
    } else {
      start_at(guess);
      if (evaluate(none, false) <= tol) return kConverged;
    }
    if (rows_.p >=
            (tol < shared::INITIAL_LOCATION_TOL ? kWeiszfeldColumns : kWeiszfeldColumnsForStart) &&
        accelerated_weiszfeld(tol))
      return kConverged;
    Matrix mu = rows_.location;
    double residual = evaluate(none), best = residual;
    for (int count = 1; residual > tol; ++count) {
      if (count >= shared::MEDIAN_MAX_STEPS) return kMaxSteps;
      // A full Newton step needs no search if it halves the least residual so far.
      Matrix moved = mu;
      move_location(rows_, initial_location_, newton_, settings_, moved);
      const Matrix newton = newton_, weiszfeld = weiszfeld_;
      if (std::isfinite(dot(newton, newton))) {
        rows_.set_location(moved);
        // Newton's method squares the residual, and the last iterate needs no Hessian.
        const bool is_last = residual * residual < tol;
        residual = evaluate(none, !is_last);
        if (is_last && residual > tol) evaluate(none);
      }
      if (!(residual < best / 2) || !rows_.valid()) {
        rows_.set_location(mu);
        newton_ = newton;
        weiszfeld_ = weiszfeld;
        moved = line_search(none);
        if (has_stopped(mu, moved, settings_.eps) && !on_new_row_) return kStalled;
        rows_.set_location(moved);
        residual = evaluate(none);
      }
      mu = moved;
      best = std::min(best, residual);
    }
    return kConverged;
  }

  // Makes the location accurate in the directions that its residual hardly depends on, and returns
  // whether the new location was kept, as it is if it meets tol. One of Weiszfeld's steps makes
  // each column a weighted mean of its entries, however small they are. Nearly collinear rows need
  // more.
  bool refine(double tol, bool has_converged) {
    if (!has_converged) evaluate({}, false);
    const double curvature = pass_.totals.v;
    step_ = weiszfeld_;
    for (Index j = 0; j < rows_.p; ++j) step_[0][j] = is_at_kink(j) ? 0 : step_[0][j];
    mu_ = rows_.location;
    Matrix mu = mu_;
    move_location(rows_, initial_location_, step_, settings_, mu);
    // On complete rows so short a Weiszfeld step does not raise the residual, to first order. But
    // rounding the location can.
    const double weight = pass_.totals.weight + pass_.totals.weight_at_centre;
    const double rounding =
        settings_.eps * std::sqrt(dot(mu, mu)) * rows_.prescale * curvature / weight;
    const bool is_in_interval = collinear_.refine(mu, tol);
    if (!std::all_of(mu[0], mu[0] + mu.cols, [](double x) { return std::isfinite(x); }))
      return false;
    rows_.set_location(mu);
    if (!is_in_interval && !rows_.has_missing() && residual_ + rounding <= tol) return true;
    if (evaluate({}, false) <= tol && rows_.valid()) return true;
    rows_.set_location(mu_);
    return false;
  }

  // Takes Weiszfeld steps with Anderson mixing while they converge fast. Returns whether they have
  // reached tol.
  bool accelerated_weiszfeld(double tol) {
    Matrix mu = rows_.location, r;
    double residual = evaluate({}, false);
    // With a single-precision history the location would leave the span of rank-deficient rows.
    AndersonMixing<double> mixing;
    mixing.begin(kMixingDepth, weiszfeld_, 1);
    while (residual > tol) {
      r = weiszfeld_;
      mixing.compute_correction(r, step_);
      step_.add(1, r);
      if (!(dot(step_, step_) < kMaxExtrapolation * kMaxExtrapolation * dot(r, r))) return false;
      mu_ = mu;
      move_location(rows_, initial_location_, step_, settings_, mu);
      rows_.set_location(mu);
      const double last = std::exchange(residual, evaluate({}, false));
      if (!(residual < kMaxWeiszfeldRate * last) || !rows_.valid()) {
        rows_.set_location(mu_);
        return false;
      }
      mixing.add_step(step_, r, weiszfeld_);
    }
    return true;
  }

  // Solves for Newton's step. `is_optimal_at_kink` says that the rows at the location cancel the
  // whole score. The coordinates that they observe then stay fixed.
  void compute_newton_step(bool is_optimal_at_kink) {
    const Index p = rows_.p;
    const double total = pass_.totals.v;
    Matrix& curvature = pass_.M;
    curvature.scale(-1 / total);
    curvature.add_diagonal(1 + shared::ROUNDING_SLACK * static_cast<double>(p) * kEpsilon<double>);
    for (Index j = 0; j < p; ++j) curvature[j][j] -= missing_curvature_[0][j] / total;
    for (Index j = 0; j < p && is_optimal_at_kink; ++j) {
      for (Index k = 0; k < p && is_at_kink(j); ++k)
        curvature[j][k] = curvature[k][j] = j == k ? 1 : 0;
    }
    cholesky(curvature);
    newton_ = weiszfeld_;
    solve_lower(curvature, newton_[0]);
    solve_upper(curvature, newton_[0]);
  }

  bool is_missing(Index row, Index j) const {
    const View& X = rows_.samples.X;
    return rows_.has_missing() &&
           (std::isnan(X.get(row, j)) || (X.complex && std::isnan(X.get(row, j ^ 1))));
  }

  // Calls visit(part, row, w, r, z, 1 / |z|) for each row that enters the sum of distances. Here r
  // is its distance, and z is the whitened row as a column of a panel.
  template <class Visit>
  void for_each_row(const Matrix& W, const Visit& visit) {
    const double one_entry = rows_.has_missing() ? rows_.reals_per_entry() : 0;
    pass_.for_each_whitened_block<double>(
        rows_, W,
        [&](Index part, const Block<double>& block, Panel<const double> Z, const double* d) {
          for (Index i = 0; i < block.count; ++i) {
            if (!(block[kWeight][i] > 0 && block[kObserved][i] > one_entry)) continue;
            const double length = std::sqrt(d[i]);
            visit(part, rows_.samples.row_at(block.first + i), block[kWeight][i],
                  length / block[kScale][i], Z.from(i), length > 0 ? 1 / length : 0);
          }
        });
  }

  // For each coordinate, sums the weight of the rows at the location that observe it, and w / r
  // over the other rows that lack it. The second sum must be taken off the Hessian's diagonal.
  void scan_missing() {
    const Index p = rows_.p;
    Matrix curvature(rows_.parts, p), at_centre = curvature;
    for_each_row({}, [&](Index part, Index row, double w, double r, auto, double) {
      for (Index j = 0; j < p; ++j) {
        if (r > 0 && is_missing(row, j)) curvature[part][j] += w / r;
        if (r == 0 && !is_missing(row, j)) at_centre[part][j] += w;
      }
    });
    for (Matrix* sums : {&curvature, &at_centre}) sum_rows_into_first(*sums);
    std::copy_n(curvature[0], p, missing_curvature_[0]);
    std::copy_n(at_centre[0], p, weights_at_centre_[0]);
  }

  // Tells whether some row at the location observes this coordinate.
  bool is_at_kink(Index j) const { return weights_at_centre_[0][j] > 0; }

  Nearest find_nearest(const Matrix& W, bool must_be_complete) {
    std::vector<Nearest> found(rows_.parts);
    for_each_row(W, [&](Index part, Index row, double, double r, Panel<const double> z, double) {
      Nearest& nearest = found[part];
      if (!(r > 0 && r < nearest.r)) return;
      for (Index j = 0; j < rows_.p && must_be_complete; ++j) {
        if (is_missing(row, j)) return;
      }
      nearest.r = r;
      nearest.row = row;
      nearest.z.zeros(1, rows_.p);
      for (Index j = 0; j < rows_.p; ++j) nearest.z[0][j] = *z[j];
    });
    const auto nearer = [](const Nearest& a, const Nearest& b) { return a.r < b.r; };
    return *std::min_element(found.begin(), found.end(), nearer);
  }

  // Returns by how much each candidate step decreases the sum of distances. It uses
  // r - r' = (r^2 - r'^2) / (r + r'), which has no cancellation for distant rows.
  PerCandidate objective_decreases(const Matrix& W, const Matrix& directions,
                                   const PerCandidate& step_sizes) {
    std::vector<PerCandidate> decrease(rows_.parts);
    for_each_row(
        W, [&](Index part, Index row, double w, double r, Panel<const double> z, double inverse) {
          for (int m = 0; m < kDirections; ++m) {
            if (!(step_sizes[m * kStepSizes] > 0)) continue;
            // `observed_squares` is the squared norm of the direction within the row's observed
            // entries.
            double cosine = 0, observed_squares = 1;
            for (Index j = 0; j < rows_.p; ++j) {
              cosine += directions[m][j] * *z[j] * inverse;
              if (is_missing(row, j)) observed_squares -= directions[m][j] * directions[m][j];
            }
            for (Index k = m * kStepSizes; k < (m + 1) * kStepSizes && step_sizes[k] > 0; ++k) {
              const double unit = 1 / std::max(r, step_sizes[k]), old = r * unit;
              const double move = step_sizes[k] * unit;
              const double parallel = old - move * cosine;
              const double orthogonal = std::max(observed_squares - cosine * cosine, 0.0);
              const double distance_sum =
                  old + std::sqrt(parallel * parallel + move * move * orthogonal);
              if (distance_sum > 0)
                decrease[part][k] +=
                    w * step_sizes[k] * (2 * old * cosine - move * observed_squares) / distance_sum;
            }
          }
        });
    for (std::size_t part = 1; part < decrease.size(); ++part) {
      for (Index k = 0; k < kDirections * kStepSizes; ++k) decrease[0][k] += decrease[part][k];
    }
    return decrease[0];
  }

  PackedRows& rows_;
  Pass& pass_;
  const Matrix& initial_location_;
  const Settings& settings_;
  Matrix mu_, step_, weights_at_centre_, missing_curvature_, newton_, weiszfeld_;
  CollinearMedian collinear_{rows_, settings_};
  double residual_ = 0;  // The result of the last `evaluate`.
  bool on_new_row_ = false;
};

}  // namespace tyler
