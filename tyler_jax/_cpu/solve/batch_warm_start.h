// Starts for tiny members, whose own steps would be mostly overhead. The lanes take a group close
// to its solutions, first in 32 bits and then in 64, and the driver certifies each member. If
// either fails, that member is solved from the beginning as any other is.
#pragma once

#include "solve/matrix_space.h"
#include "solve/simd_batch_solver.h"

namespace tyler {

struct WarmStart {
  Matrix W, location;
  double steps = kNaN;  // NaN if there is no start.
};

class BatchWarmStart {
 public:
  static constexpr Index kGroupSize = kLanes<float>;
  std::array<WarmStart, kGroupSize> starts;

  // The size of the batch does not count, so a member has the same bits alone.
  static bool is_applicable(const Settings& settings, const Arrays& in) {
    const View& X = in.X;
    const bool default_options =
        settings.operation == Operation::kSolve && settings.solver == Solver::kAnderson &&
        settings.mixing == Mixing::kAuto && settings.family == Family::kTyler &&
        settings.rank == 0 && !settings.automatic_shrinkage && !in.shrinkage && !in.weights &&
        !in.init;
    return default_options && settings.depth > SimdBatchMixing<float>::kDepth &&
           X.type <= Type::kF64 && X.cols > 1 &&
           X.real_cols() <= SimdBatchSolver<float>::kMaxColumns &&
           X.rows * X.real_cols() <= kMaxEntries &&
           X.rows >= shared::WEIGHTS_SPACE_RATIO_SMALL_P * X.cols;
  }

  void find(const Settings& settings, const BatchMember* members, Index count) {
    const bool estimated = settings.location != Location::kNone;
    for (Index k = 0; k < count; ++k) {
      const Arrays& in = members[k].in;
      Matrix& mu = starts[k].location;
      mu.zeros(1, in.X.real_cols());
      const View& origin = estimated ? in.X : in.location;
      for (Index j = 0; origin && j < mu.cols; ++j) mu[0][j] = origin.get(0, j);
    }
    advance(single_, settings.location, members, starts.data(), count);
    for (Index k = 0; k < count; k += kLanes<double>) {
      const Index group_size = std::min<Index>(kLanes<double>, count - k);
      const auto needs_double = [](const BatchMember& member) {
        return member.in.tol.get() < kSingleTol;
      };
      if (std::any_of(members + k, members + k + group_size, needs_double))
        advance(double_, settings.location, members + k, starts.data() + k, group_size);
    }
  }

 private:
  // A lone member pays for all lanes. Up to here that is small beside the rest of a plain call.
  static constexpr Index kMaxEntries = 1536;
  static constexpr double kSingleTol = 3e-7;       // The least residual that 32 bits usually reach.
  static constexpr double kTolFactor = 1.3;        // Of tol. The driver measures a smaller norm.
  static constexpr float kMedianTolFactor = 0.3F;  // The median's check measures the same norm.

  template <class T>
  static void advance(SimdBatchSolver<T>& solver, Location location, const BatchMember* members,
                      WarmStart* starts, Index count) {
    constexpr bool kCold = std::is_same_v<T, float>;
    const Index p = members[0].in.X.real_cols();
    View data[kLanes<T>];
    const double* origins[kLanes<T>];
    Vec<T> tol{};
    for (Index l = 0; l < kLanes<T>; ++l) {
      const Index k = l < count ? l : 0;
      data[l] = members[k].in.X;
      origins[l] = starts[k].location[0];
      tol[l] =
          static_cast<T>(kTolFactor * std::max(members[k].in.tol.get(), kCold ? kSingleTol : 0));
    }
    solver.reset(data, origins);
    const auto is_active = [&](Index l) {
      return l < count && (kCold || members[l].in.tol.get() < kSingleTol);
    };
    for (Index l = 0; l < kLanes<T>; ++l) {
      solver.steps[l] = static_cast<T>(!is_active(l) ? kNaN : kCold ? 0 : starts[l].steps);
      for (Index i = 0; i < p && !kCold && is_active(l); ++i) {
        for (Index j = 0; j <= i; ++j) solver.W(i, j)[l] = static_cast<T>(starts[l].W[i][j]);
      }
    }
    iterate(solver, location, tol, data[0], kCold);
    for (Index l = 0; l < count; ++l) {
      if (!is_active(l)) continue;
      WarmStart& start = starts[l];
      start.steps = solver.steps[l];
      start.W.zeros(p, p);
      for (Index i = 0; i < p; ++i) {
        start.location[0][i] += solver.shift(i)[l];
        for (Index j = 0; j <= i; ++j) start.W[i][j] = solver.W(i, j)[l];
      }
    }
  }

  template <class T>
  static void iterate(SimdBatchSolver<T>& solver, Location location, Vec<T> tol, const View& X,
                      bool cold) {
    const double relaxation = MatrixSpace::relaxation(X.rows, X.real_cols(), X.complex ? 2 : 1, 0);
    if (cold && location != Location::kNone) {
      const double median_tol =
          location == Location::kJoint ? shared::INITIAL_SHAPE_TOL : kSingleTol;
      solver.centre_on_the_mean();
      solver.iterate(solver.kCentre, tol * kMedianTolFactor + static_cast<T>(median_tol),
                     relaxation, false);
    }
    if (!cold && location == Location::kMedian) solver.refine_median();
    solver.iterate(location == Location::kJoint ? solver.kBoth : solver.kShape, tol, relaxation,
                   cold);
  }

  SimdBatchSolver<float> single_;
  SimdBatchSolver<double> double_;
};

}  // namespace tyler
