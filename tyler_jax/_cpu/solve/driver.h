// The loop: Anderson's steps with their safeguard, in rounds that each end with a certificate.
#pragma once

#include "solve/matrix_space.h"
#include "solve/mixing.h"
#include "solve/weights_space.h"

namespace tyler {

// A certified iterate: Q = L L' and W = inv(L).
struct Estimate {
  Matrix W, L, mu;
  double df = 0, f = kInfinity, residual = kInfinity;
};

class Driver {
 public:
  Estimate estimate;
  Index steps = 0;

  explicit Driver(Problem& problem) : problem_(problem), matrix_(problem), weights_(problem) {}

  // In few dimensions the history covers much of the matrix, so that form wins sooner.
  bool is_nearly_square() const {
    const Index p = problem_.rows.p / (problem_.rows.complex() ? 2 : 1);
    const Mixing mixing = problem_.settings.mixing;
    if (problem_.shrinks || !problem_.is_tyler() || problem_.rows.has_gaps()) return false;
    return mixing == Mixing::kWeights ||
           (mixing == Mixing::kAuto && problem_.rows.samples.n < (p < 16 ? 3 : 10) * p);
  }

  // Iterates from the whitener W, or from the data if it is empty, and adds to `steps`.
  Status run(const Matrix& W, double tol, Index budget) {
    const bool on_weights = is_nearly_square() && !problem_.moves_centre;
    problem_.pose(point_->W, !on_weights && W.empty());
    if (!problem_.rows.valid()) return kInvalidInput;
    if (problem_.lacks_rows()) return kNoSolution;
    if (!W.empty()) point_->W = W;
    if (W.empty() && !problem_.is_tyler()) problem_.set_size(point_->W, false);
    if (problem_.moves_centre) point_->mu = problem_.rows.mu;
    point_->df = problem_.df;
    return on_weights ? rounds(weights_, W.empty(), tol, budget)
                      : rounds(matrix_, W.empty(), tol, budget);
  }

 private:
  static constexpr Index kRoundLength = 16, kIdleRounds = 3;

  template <class Form>
  Status rounds(Form& form, bool cold, double tol, Index budget) {
    const double eps = problem_.settings.eps;
    form.start(*point_, cold, tol);
    memory_.begin(problem_.settings.depth, point_->r, form.relaxation(point_->df));
    plain_ = !point_->linked;
    if constexpr (std::is_same_v<Form, WeightsForm>) plain_ &= !form.aimed();
    best_.residual = estimate.f = kInfinity;
    double rounding = 0;
    for (Index idle_rounds = 0;;) {
      // Only the first round may be empty, as it is after a start at the solution.
      const Index first = steps, last = std::min(first + kRoundLength, budget);
      while (steps < last &&
             (point_->residual > tol - rounding || (rounding > 0 && steps == first))) {
        step(form);
      }
      form.certify(*point_);
      if (!problem_.rows.valid()) {
        if (!problem_.moves_centre) return kInvalidInput;
        problem_.rows.clear_flags();  // The data was valid at the start, so the centre ran away.
        return kNoSolution;
      }
      const double last_f = estimate.f;
      const double kappa = record(), grain = grain_of_centre();
      rounding = allowance(kappa);
      estimate.residual += rounding;

      const bool improved = estimate.residual < best_.residual;
      const bool f_moves =
          std::abs(point_->f - last_f) > 16 * (rounding + grain + eps * std::abs(point_->f));
      const bool idle = !improved && !f_moves && point_->residual < 1000 * (rounding + grain);
      idle_rounds = idle ? idle_rounds + 1 : 0;
      const bool finite = std::isfinite(estimate.residual) && std::isfinite(estimate.f);
      const bool collapsed = !finite || has_collapsed(kappa * std::max(gap_kappa(), 1.0)) ||
                             (!problem_.is_tyler() && grain > 0.1);
      if (problem_.settings.automatic_df && point_->df <= kSmallestDf) return kNoSolution;
      if (collapsed && !(problem_.rho > 0 && (improved || std::isfinite(best_.residual))))
        return kNoSolution;
      if (estimate.residual <= tol) return kConverged;
      if (improved) best_ = estimate;
      if (!finite || idle_rounds >= kIdleRounds) {
        estimate = best_;
        return kStalled;
      }
      if (steps >= budget) return kMaxSteps;
      problem_.rows.team.check();
    }
  }

  template <class Form>
  void step(Form& form) {
    memory_.correct(point_->r, move_);
    // From far away all rows point one way, so no residual would tell that the centre runs off.
    if (problem_.moves_centre && problem_.is_tyler() && point_->residual > 0.5) move_.scale(0);
    double radius = memory_.radius, size = form.size(move_, radius);
    if (size > radius) {  // The trusted radius doubles each time it binds.
      move_.scale(radius / size);
      size = radius;
      radius = std::min(2 * radius, 4.0);
    }
    form.move(*point_, move_, plain_, *next_);
    ++steps;
    plain_ = !plain_ && !is_no_worse(*point_, *next_);
    if (plain_) return memory_.restart(size / 4);
    if (point_->linked) memory_.remember(move_, point_->r, next_->r);
    memory_.radius = radius;
    std::swap(point_, next_);
  }

  bool is_no_worse(const Point& old, const Point& next) const {
    // A long move along a curved valley raises a small residual a little, and is still progress.
    if (!problem_.has_objective()) return next.residual < 2 * old.residual + 0.01;
    const double eps = old.rough ? 1e-8 : kEpsilon<double>;
    const bool descends =
        next.f <= old.f + 16 * eps * (std::abs(old.f) + problem_.dimension() + old.df);
    // Near the solution the objective's changes drown in its rounding, and the residual decides.
    return descends || (next.residual < old.residual && old.residual < (old.rough ? 1e-2 : 1e-4));
  }

  // Copies the point to the estimate, and returns its amplification.
  double record() {
    estimate.W = point_->W;
    invert_lower(point_->W, estimate.L);
    estimate.mu = problem_.moves_centre ? point_->mu : problem_.rows.mu;
    estimate.df = point_->df;
    estimate.f = point_->f;
    estimate.residual = point_->residual;
    return amplification(estimate.W, estimate.L) / std::sqrt(problem_.multiplicity());
  }

  double gap_kappa() const { return problem_.rows.has_gaps() ? point_->gap_kappa : 0; }

  // What rounding may add to the residual: in scaling and storing W, and in the 64-bit pass.
  double allowance(double kappa) const {
    const double p = problem_.dimension();
    const double chain = std::min(static_cast<double>(problem_.rows.samples.n) / p, 128.0) / 6 +
                         static_cast<double>(problem_.rows.blocks) / 6;
    const bool huber = problem_.settings.family == Kind::kHuber;
    const double of_family = problem_.settings.automatic_df ? 4 * point_->df : huber ? 32 : 0;
    return problem_.settings.eps *
               (kappa * (0.5 + 1.5 / std::sqrt(p / problem_.multiplicity())) + 4) +
           kEpsilon<double> * (kappa * gap_kappa() + chain + of_family);
  }

  // Returns the whitened size of the smallest move that a stored centre can make.
  double grain_of_centre() const {
    if (!problem_.moves_centre) return 0;
    const Matrix& map = problem_.rows.map;
    const Matrix W = map.empty() ? point_->W : point_->W * map;
    double total = 0;
    for (Index i = 0; i < W.rows; ++i) {
      for (Index j = 0; j < W.cols; ++j) {
        total += std::pow(W[i][j] * (problem_.rows.gain * point_->mu[0][j]), 2);
      }
    }
    return problem_.settings.eps * std::sqrt(total) / point_->unit;
  }

  // Tells whether Q is singular to working precision, whatever the columns' units. Flattening onto
  // coordinate axes looks like a change of units, until it exceeds the data's own range.
  bool has_collapsed(double kappa) {
    const double eps = problem_.settings.eps, limit = 1 / std::sqrt(eps * std::sqrt(eps));
    double low = kInfinity, high = 0;
    for (Index i = 0; i < point_->W.rows; ++i) {
      low = std::min(low, point_->W[i][i]);
      high = std::max(high, point_->W[i][i]);
    }
    if (kappa > limit || high <= low * limit) return kappa > limit;
    using B = Block<double>;
    std::atomic<bool> small_entries{false};
    const auto look = [&](Index, const B& block, Panel<const double> X, const double* d) {
      for (Index i = 0; i < block.count; ++i) {
        const double bound = block[B::kWeight][i] > 0 ? std::sqrt(d[i]) * (low * limit / high) : 0;
        for (Index j = 0; j < block.p; ++j) {
          if (X[j][i] != 0 && std::abs(X[j][i]) <= bound) small_entries = true;
        }
      }
    };
    problem_.pass.each_whitened<double>(problem_.rows, {}, look);
    return !small_entries;
  }

  Problem& problem_;
  MatrixForm matrix_;
  WeightsForm weights_;
  Memory memory_;
  std::array<Point, 2> points_;
  Point *point_ = points_.data(), *next_ = &points_[1];
  Matrix move_;
  Estimate best_;
  bool plain_ = false;  // Whether the next step is the plain one, which cannot raise the objective.
};

inline Matrix twin_distances(const Matrix& N, const Matrix& weights, const Problem& parent) {
  constexpr Index kTwinSteps = 24;  // A twin that takes longer is hard, and still gives a start.
  Matrix rows = transposed(N), shares = weights, distances(1, N.cols);
  const auto view = [](Matrix& A, bool complex) {
    const Index width = complex ? 2 : 1;
    return View{reinterpret_cast<char*>(A[0]),
                Type::kF64,
                complex,
                A.rows,
                A.cols / width,
                8 * A.stride,
                8 * width};
  };
  Member member;
  member[kX] = view(rows, parent.rows.complex());
  member[kWeights] = view(shares, false);
  Problem twin;
  twin.settings = parent.settings;
  twin.settings.eps = twin.settings.stored_eps = kEpsilon<double>;
  twin.settings.mixing = Mixing::kAuto;
  twin.rows.open(member, twin.settings, parent.rows.team);
  Driver driver(twin);
  if (driver.run({}, 4e-11, kTwinSteps) >= kNoSolution) return distances;
  Request request;
  request.distances = view(distances, false);
  twin.pass.run<double>(twin.rows, driver.estimate.W, Tyler{}, request);
  return distances;
}

}  // namespace tyler
