// Warm starts for tiny problems, whose ordinary steps would be mostly overhead. `SimdBatchSolver`,
// or its subclass for GAFW, brings a group of batch members close to their solutions, first in
// single precision and then in double, and the driver certifies each member. If either fails, that
// member is solved from the beginning like any other. This file has no Python counterpart.
#pragma once

#include "solve/matrix_space.h"
#include "solve/simd_batch_gafw.h"

namespace tyler {

struct WarmStart {
  Matrix W, location;
  double shrinkage = 0;
  double steps = kNaN;  // The steps taken so far, or NaN if the warm start failed.
};

class BatchWarmStart {
 public:
  static constexpr Index kGroupSize = kLanes<float>;
  std::array<WarmStart, kGroupSize> starts;

  // Tells whether these problems get a warm start. The size of the batch plays no part, so that a
  // problem gives the same bits alone as in a batch.
  static bool is_applicable(const Settings& settings, const Arrays& in) {
    const View& X = in.X;
    const bool is_tyler = settings.operation == Operation::kSolve &&
                          settings.family == Family::kTyler && settings.rank == 0 && !in.target;
    const bool joint = settings.location == Location::kJoint;
    const bool suits_solver =
        settings.solver == Solver::kAnderson
            ? settings.mixing == Mixing::kAuto && settings.depth > SimdBatchMixing<float>::kDepth &&
                  !(joint && settings.automatic_shrinkage)
            : settings.line_search &&
                  settings.lanczos_steps <= SimdBatchGafw<float>::kMaxLanczosSteps && !joint &&
                  !settings.automatic_shrinkage && !in.shrinkage && !in.weights;
    return is_tyler && suits_solver && !in.init && X.type <= Type::kF64 && X.cols > 1 &&
           X.real_cols() <= SimdBatchSolver<float>::kMaxColumns &&
           X.rows * X.real_cols() <= kMaxEntries &&
           X.rows >= shared::WEIGHTS_SPACE_RATIO_SMALL_P * X.cols;
  }

  // Computes `starts` for up to kGroupSize members.
  void find(const Settings& settings, const BatchMember* members, Index count) {
    const bool estimated = settings.location != Location::kNone;
    for (Index k = 0; k < count; ++k) {
      const Arrays& in = members[k].in;
      Matrix& mu = starts[k].location;
      mu.zeros(1, in.X.real_cols());
      const View& origin = estimated ? in.X : in.location;
      Index row = 0;  // For an estimated location the origin is the first row that has a weight.
      while (estimated && in.weights && row + 1 < in.X.rows && !(in.weights.get(0, row) > 0)) ++row;
      for (Index j = 0; origin && j < mu.cols; ++j) mu[0][j] = origin.get(row, j);
      starts[k].shrinkage = in.shrinkage ? in.shrinkage.get() : 0;
    }
    advance(single_, settings, members, starts.data(), count);
    for (Index k = 0; k < count; k += kLanes<double>) {
      const Index group_size = std::min<Index>(kLanes<double>, count - k);
      const auto needs_double = [](const BatchMember& member) {
        return member.in.tol.get() < kSingleTol;
      };
      if (std::any_of(members + k, members + k + group_size, needs_double))
        advance(double_, settings, members + k, starts.data() + k, group_size);
    }
  }

 private:
  // A single problem pays for all SIMD lanes. Up to this many entries of X, that cost is small
  // beside the overhead of a call.
  static constexpr Index kMaxEntries = 1536;
  static constexpr double kSingleTol = 3e-7;  // Single precision usually reaches this residual.
  // The warm start stops at this multiple of tol, as the driver measures in a smaller norm.
  static constexpr double kTolFactor = 1.3;
  // The median needs a further margin, because it is checked in the same norm.
  static constexpr float kMedianTolFactor = 0.3F;

  // Loads one member into each lane, iterates in the precision T, and updates `starts`. Single
  // precision starts cold, and double precision continues from it.
  template <class T>
  static void advance(SimdBatchGafw<T>& solver, const Settings& settings,
                      const BatchMember* members, WarmStart* starts, Index count) {
    constexpr bool kCold = std::is_same_v<T, float>;
    const Index p = members[0].in.X.real_cols();
    const Arrays* inputs[kLanes<T>];
    const double* origins[kLanes<T>];
    Vec<T> tol{};
    for (Index l = 0; l < kLanes<T>; ++l) {
      const Index k = l < count ? l : 0;
      inputs[l] = &members[k].in;
      solver.shrinkage[l] = static_cast<T>(starts[k].shrinkage);
      origins[l] = starts[k].location[0];
      tol[l] =
          static_cast<T>(kTolFactor * std::max(members[k].in.tol.get(), kCold ? kSingleTol : 0));
    }
    solver.reset(settings, inputs, origins);
    const auto is_active = [&](Index l) {
      return l < count && (kCold || members[l].in.tol.get() < kSingleTol);
    };
    for (Index l = 0; l < kLanes<T>; ++l) {
      solver.steps[l] = static_cast<T>(!is_active(l) ? kNaN : kCold ? 0 : starts[l].steps);
      for (Index i = 0; i < p && !kCold && is_active(l); ++i) {
        for (Index j = 0; j <= i; ++j) solver.W(i, j)[l] = static_cast<T>(starts[l].W[i][j]);
      }
    }
    iterate(solver, settings, tol, members[0].in, kCold);
    for (Index l = 0; l < count; ++l) {
      if (!is_active(l)) continue;
      WarmStart& start = starts[l];
      start.steps = solver.steps[l];
      start.shrinkage = solver.shrinkage[l];
      start.W.zeros(p, p);
      for (Index i = 0; i < p; ++i) {
        start.location[0][i] += solver.shift(i)[l];
        for (Index j = 0; j <= i; ++j) start.W[i][j] = solver.W(i, j)[l];
      }
    }
  }

  template <class T>
  static void iterate(SimdBatchGafw<T>& solver, const Settings& settings, Vec<T> tol,
                      const Arrays& in, bool cold) {
    const Location location = settings.location;
    const View& X = in.X;
    const double relaxation = MatrixSpace::relaxation(X.rows, X.real_cols(), X.complex ? 2 : 1, 0);
    if (cold && location != Location::kNone) {
      const double median_tol =
          location == Location::kJoint ? shared::INITIAL_SHAPE_TOL : kSingleTol;
      solver.centre_on_the_mean();
      solver.iterate(solver.kCentre, tol * kMedianTolFactor + static_cast<T>(median_tol),
                     relaxation, false);
    }
    if (!cold && location == Location::kMedian) solver.refine_median();
    if (settings.solver == Solver::kGafw) return solver.iterate_gafw(tol, cold, in.lanczos_start);
    const bool shrinks = in.shrinkage || settings.automatic_shrinkage;
    solver.iterate(location == Location::kJoint ? solver.kBoth : solver.kShape, tol,
                   shrinks ? 1 : relaxation, cold);
  }

  SimdBatchGafw<float> single_;
  SimdBatchGafw<double> double_;
};

}  // namespace tyler
