// Tuned GAFW (geodesic away-step Frank-Wolfe) for Tyler's problem. It forms the gradient as a dense
// p x p matrix and steps along all p directions at once. In whitened coordinates the gradient is -R
// = I - M, where M = sum c z z' / d and the rows' weights c sum to p. "The paper" is Danon and
// Garber (2022). The Python counterpart is `_solvers/gafw_dense.py`.
#pragma once

#include "solve/gafw_direction.h"
#include "solve/matrix_space.h"

namespace tyler {

class DenseGafw {
 public:
  // The matrix space chooses the precision of each pass.
  DenseGafw(Problem& problem, GafwDirection& direction, MatrixSpace& space)
      : problem_(problem), direction_(direction), space_(space) {}

  void start(Iterate& point, bool allows_single_precision, double tol) {
    direction_.reset();
    // With n < 2p the over-relaxation would magnify single precision's errors at each step.
    const bool has_enough_rows = rows_.samples.n * rows_.reals_per_entry() >= 2 * rows_.p;
    space_.start(point, allows_single_precision && has_enough_rows, tol);
  }

  // Takes the first of these steps that decreases f as much as the paper's rank-one step would: the
  // line-search step, Tyler's step, and the paper's step itself. The paper's convergence theorems
  // need that decrease.
  void step(const Iterate& old, Iterate& next) {
    direction_.find(old.R);
    const double lam = directional_sums(old, kLogs), change = std::log(lam) + sums_[0][kLogSum];
    const double eps = old.single_precision ? kEpsilon<float> : kEpsilon<double>;
    const double noise = shared::ROUNDING_SLACK * eps * (std::abs(old.f) + problem_.dimension());
    const double allowed = old.f + problem_.reals_per_entry() * change + noise;
    const auto is_acceptable = [&] {
      // Near the solution the change in f is lost in rounding error, so the residual decides.
      const bool is_flat = change > -rank_tolerance(eps);
      return next.f <= allowed || (is_flat && next.residual < old.residual);
    };
    if (problem_.settings.line_search) {
      paper_direction_ = v_;
      set_line_search_step(old, lam);
      try_step(old, next);
      // The step overshoots if it fails the strong Wolfe curvature condition.
      const bool overshoots = dot(next.R, old.R) < -dot(old.R, old.R) / 2;
      if (is_acceptable() && !(overshoots && row_contraction_rate() > shared::MAX_CONTRACTION_RATE))
        return;
      v_.swap(paper_direction_);
    }
    next_scatter_ = old.T;
    try_step(old, next);
    if (is_acceptable()) return;
    direction_.set_rank_one_step(lam, next_scatter_);
    try_step(old, next);
  }

  void certify(Iterate& point) { space_.certify(point); }

 private:
  // With many rows, a step's convergence rate can be this many times smaller than the last one's.
  // That only decides when the passes change to double precision.
  static constexpr double kRateImprovement = 5;
  // Which sum `directional_sums` computes besides the fourth moment.
  enum ExtraSum : std::uint8_t { kNone, kLogs, kGradient };
  enum Sum : std::uint8_t { kFourthMoment, kLogSum, kSums };

  struct alignas(64) PartSums {
    Matrix sums, gradient;
  };

  double dimension() const { return problem_.dimension() / problem_.reals_per_entry(); }

  // Returns the mean rate at which Tyler's iteration corrects a row's weight: about p / n.
  double row_contraction_rate() const {
    return (dimension() - 1) / std::max(problem_.weight_stats.count - 1, dimension());
  }

  // Evaluates `next` at the scatter matrix `next_scatter_`, which is whitened by the old iterate.
  void try_step(const Iterate& old, Iterate& next) {
    shift_diagonal(next_scatter_);
    next.W = old.W;
    whiten(next_scatter_, next.W);
    Matrix no_other_unknowns;
    space_.finish_move(old, no_other_unknowns, next, kRateImprovement);
  }

  // Returns lam = v' M v. With s = |v' z|^2 / d for each row, it sums the fourth moment c s^2 and,
  // as `extra_sum` says, either c log(1 + (1 / lam - 1) s) or the fourth moment's gradient in v.
  double directional_sums(const Iterate& point, ExtraSum extra_sum) {
    const double lam = direction_.eigenvalue(point.R);
    const Matrix& projection = direction_.projection_rows(point.W);
    part_sums_.resize(rows_.parts);
    for (PartSums& part_sums : part_sums_) {
      part_sums.sums.zeros(1, kSums);
      if (extra_sum == kGradient) part_sums.gradient.zeros(projection.rows, rows_.p);
    }
    const auto add = [&](Index part, const auto& block) {
      add_block(block, point, projection, 1 / lam - 1, extra_sum, part_sums_[part]);
    };
    point.single_precision ? rows_.for_each_block<float>(add) : rows_.for_each_block<double>(add);
    sums_.zeros(1, kSums);
    for (const PartSums& part_sums : part_sums_)
      sums_.add(dimension() / problem_.weight_stats.weight, part_sums.sums);
    return lam;
  }

  template <class T>
  void add_block(const Block<T>& block, const Iterate& point, const Matrix& projection,
                 double growth, ExtraSum extra_sum, PartSums& part_sums) {
    using V = Vec<T>;
    const Index m = projection.rows, width = block.width;
    const T* distances = point.distances<T>() + block.first;
    const Panel<T> a = direction_.project(block);
    V fourth_moment{};
    for (Index i = 0; i < width; i += kLanes<T>) {
      const V d = load(distances + i), inverse = d > kMinDistance<T> ? 1 / d : V{};
      V s{};
      for (Index k = 0; k < m; ++k) s += load(a[k] + i) * load(a[k] + i) * inverse;
      const V weighted = load(block[kWeight] + i) * s;
      fourth_moment += weighted * s;
      store(a[m] + i, 1 + static_cast<T>(growth) * s);
      for (Index k = 0; extra_sum == kGradient && k < m; ++k)
        store(a[k] + i, load(a[k] + i) * inverse * weighted);
    }
    part_sums.sums[0][kFourthMoment] += sum<T>(fourth_moment);
    if (extra_sum == kLogs)
      part_sums.sums[0][kLogSum] +=
          weighted_log_sum(a[m], block[kWeight], width, rows_.samples.equal_weights);
    for (Index k = 0; extra_sum == kGradient && k < m; ++k) {
      for (Index j = 0; j < rows_.p; ++j)
        part_sums.gradient[k][j] += dot(a[k], block.X()[j], width);
    }
  }

  // Takes one step of the power method towards the v that maximises the fourth moment sum c s^2.
  void power_step(const Iterate& point) {
    directional_sums(point, kGradient);
    Matrix& gradient = part_sums_[0].gradient;
    for (std::size_t k = 1; k < part_sums_.size(); ++k) gradient.add(1, part_sums_[k].gradient);
    for (Index j = 0; rows_.complex() && j < rows_.p; j += 2) {
      gradient[0][j] += gradient[1][j + 1];
      gradient[0][j + 1] -= gradient[1][j];
    }
    for (Index i = 0; i < rows_.p; ++i) v_[0][i] = dot(point.W[i], gradient[0], rows_.p);
    normalize_in_place(v_);
  }

  // Sets `next_scatter_` to Tyler's step over-relaxed, I + relaxation * R. If Tyler's iteration
  // converges much more slowly along v, it takes Newton's step in that direction.
  void set_line_search_step(const Iterate& point, double ritz_value) {
    using namespace shared;
    const double p = dimension(), row_rate = row_contraction_rate();
    const double trace_free_fraction = 1 - 1 / std::max(p, 2.0);
    double lam = ritz_value;
    // Repeated outliers give f a narrow valley, which a large fourth moment reveals. A Ritz vector
    // misses the valley by enough to spoil a long step, so power steps correct it first.
    const double elliptical_fourth_moment = 3 * std::pow(std::max(lam, 1.0), 2) / (p + 2);
    if (sums_[0][kFourthMoment] > elliptical_fourth_moment + FOURTH_MOMENT_EXCESS) {
      for (Index k = 0; k < POWER_STEPS; ++k) power_step(point);
      lam = directional_sums(point, kNone);
    }
    const double slope =
        (sums_[0][kFourthMoment] - (2 * lam - 1) / p) / (lam * trace_free_fraction);
    const double rate = std::clamp(slope, 0.0, 1 - kSqrtEpsilon);
    const double spherical_rate = std::min(2 / (problem_.dimension() + 2), MAX_SPHERICAL_RATE);
    const double relaxation =
        1 / (1 - std::max(row_rate, spherical_rate / (1 + std::abs(ritz_value - 1))));
    next_scatter_ = point.R;
    next_scatter_.scale(relaxation);
    next_scatter_.add_diagonal(1);
    if (!(1 - rate < (1 - row_rate) * (1 - row_rate))) return;
    const double relaxed_eigenvalue = std::max(1 + relaxation * (lam - 1), MIN_RELAXED_EIGENVALUE);
    const double extra_log_step =
        (std::log(lam) / (1 - rate) - std::log(relaxed_eigenvalue)) / trace_free_fraction;
    direction_.stretch(extra_log_step, next_scatter_);
  }

  Problem& problem_;
  GafwDirection& direction_;
  MatrixSpace& space_;
  PackedRows& rows_ = problem_.rows;
  Matrix& v_ = direction_.v;
  std::vector<PartSums> part_sums_;  // One for each part.
  Matrix paper_direction_, next_scatter_, sums_;
};

}  // namespace tyler
