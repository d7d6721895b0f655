// Tuned GAFW for several tiny problems at once, one in each SIMD lane. The oracle, the candidates
// and the test of descent are those of gafw_dense.h, without its power steps. A lane that needs the
// paper's own step stops, and the driver takes it over. This file has no Python counterpart.
#pragma once

#include "base/logarithms.h"
#include "solve/simd_batch_solver.h"

namespace tyler {

template <class T>
class SimdBatchGafw : public SimdBatchSolver<T> {
  using Base = SimdBatchSolver<T>;
  using Base::d_, Base::mixing_, Base::n_, Base::p_, Base::reals_per_entry_, Base::W_, Base::X_;

 public:
  using V = Vec<T>;
  using Base::steps;
  static constexpr Index kMaxLanczosSteps = 8;

  // Takes steps in each lane until its residual is below tol or is only rounding error. A cold
  // start is the covariance of the rows at unit norm. `lanczos_start` is as in `GafwDirection`.
  void iterate_gafw(V tol, bool cold, const View& lanczos_start) {
    const Index columns = p_ / reals_per_entry_;
    mixing_.begin(columns * (p_ + reals_per_entry_) / 2, 1);
    if (cold) {
      this->pass(true, false, true);
      this->shape_residual(true);
      for (auto& entry : mixing_.entries) entry.move = entry.r;
      this->step_shape();
    }
    old_W_ = W_;
    auto active = steps == steps, has_retried = ~active;  // NOLINT(misc-redundant-expression)
    V max_f{}, paper_change{}, last_residual{};
    for (Index count = 0;; ++count) {
      this->pass(true, false, false);
      const V residual = vector_sqrt(this->shape_residual(false)), f = objective();
      const auto is_flat = paper_change > static_cast<T>(-rank_tolerance(kEpsilon<T>));
      const auto descends = (f <= max_f) | (is_flat & (residual < last_residual));
      const auto accepted = active & (count == 0 ? residual < static_cast<T>(kInfinity) : descends);
      steps += accepted ? splat<T>(count > 0 ? 1 : 0) : splat<T>(count > 0 ? 0 : kNaN);
      for (std::size_t k = 0; k < W_.size(); ++k) W_[k] = old_W_[k] = accepted ? W_[k] : old_W_[k];
      for (auto& entry : mixing_.entries) entry.last_r = accepted ? entry.r : entry.last_r;

      const auto stalls =
          (residual < Base::kNearRounding) & (residual > Base::kStallingRate * last_residual);
      active &= accepted ? (residual > tol) & ~(stalls & (last_residual > 0))
                         : ~has_retried & (last_residual > 0);
      has_retried = ~accepted;
      if (count == Base::kStepLimit || all_lanes(~active)) return;

      const V next_paper_change = set_line_search_step(lanczos_start, count);
      const V noise = static_cast<T>(shared::ROUNDING_SLACK * kEpsilon<T>) *
                      (magnitude(f) + static_cast<T>(columns));
      paper_change = accepted ? next_paper_change : paper_change;
      max_f = accepted ? f + paper_change + noise : max_f;
      last_residual = accepted ? residual : last_residual;
      // After a rejection the candidate is Tyler's step, from the last accepted iterate.
      for (auto& entry : mixing_.entries)
        entry.move = active ? (accepted ? entry.move : entry.last_r) : V{};
      this->step_shape();
    }
  }

 private:
  static constexpr Index kColumns = Base::kMaxColumns;
  using Vector = std::array<V, kColumns>;

  static V magnitude(V x) { return x < 0 ? -x : x; }
  static V clamp(V x, double low, double high) {
    return x < splat<T>(low) ? splat<T>(low) : x > splat<T>(high) ? splat<T>(high) : x;
  }
  static V dot(const V* a, const V* b, Index size) {
    V total{};
    for (Index k = 0; k < size; ++k) total += a[k] * b[k];
    return total;
  }
  // Scales an array to unit norm, unless it is zero, and returns the norm that it had.
  static V normalize(V* a, Index size) {
    const V squares = dot(a, a, size);
    const V factor = 1 / vector_sqrt(squares + std::numeric_limits<T>::min());
    for (Index k = 0; k < size; ++k) a[k] *= factor;
    return squares * factor;
  }
  static void multiply(const V* A, const V* x, V* out, Index size) {
    for (Index i = 0; i < size; ++i) out[i] = dot(A + i * size, x, size);
  }
  // Returns entry j of the product of a complex vector, in its real form, with the imaginary unit.
  static V times_i(const Vector& a, Index j) { return j % 2 == 0 ? -a[j + 1] : a[j - 1]; }

  // The weight c of each row. The weights sum to the number of columns, real or complex.
  T row_weight() const { return static_cast<T>(p_) / static_cast<T>(n_ * reals_per_entry_); }

  // Returns f = sum c log d + log det Q, from the distances of the last pass.
  V objective() const {
    LogSum<T> distances, diagonal;
    for (Index i = 0; i < X_.cols; i += Base::kMembers) distances.add_log_of(load(d_[0] + i));
    for (Index j = 0; j < p_; j += reals_per_entry_) diagonal.add_log_of(W_[j * p_ + j]);
    return row_weight() * distances.per_lane() - 2 * diagonal.per_lane();
  }

  // Sets v to the unit Ritz vector of R whose Ritz value is largest in magnitude, by the method of
  // dominant_eigenvector.h. The start vector is rotated by `count` entries.
  void find_direction(const View& lanczos_start, Index count, Vector& v) {
    const Index p = p_, columns = p / reals_per_entry_;
    const Index m = std::min(this->settings_->lanczos_steps, columns);
    std::array<Vector, kMaxLanczosSteps> basis;
    std::array<V, kMaxLanczosSteps * kMaxLanczosSteps> H, power, square;
    std::fill_n(H.begin(), m * m, V{});
    std::fill_n(v.begin(), p, V{});
    for (Index j = 0; j < columns; ++j)
      v[(j + count) % columns * reals_per_entry_] = splat<T>(lanczos_start.get(0, j));
    for (Index k = 0; k < m; ++k) {
      const V beta = normalize(v.data(), p);
      std::copy_n(v.begin(), p, basis[k].begin());
      multiply(R_.data(), basis[k].data(), v.data(), p);
      const V alpha = H[k * m + k] = dot(v.data(), basis[k].data(), p);
      if (k > 0) H[k * m + k - 1] = H[(k - 1) * m + k] = beta;
      for (Index j = 0; j < p; ++j)
        v[j] -= alpha * basis[k][j] + (k > 0 ? beta * basis[k - 1][j] : V{});
    }
    normalize(H.data(), m * m);
    std::copy_n(H.begin(), m * m, power.begin());
    for (Index k = 0; k < shared::SQUARINGS; ++k) {
      if (k == shared::SAFE_SQUARINGS) normalize(power.data(), m * m);
      for (Index i = 0; i < m; ++i) multiply(power.data(), &power[i * m], &square[i * m], m);
      std::copy_n(square.begin(), m * m, power.begin());
    }
    V *ritz = power.data(), *image = square.data(), largest = power[0];
    for (Index i = 1; i < m; ++i) {  // Move the row with the largest diagonal entry to the top.
      const auto is_larger = power[i * m + i] > largest;
      largest = is_larger ? power[i * m + i] : largest;
      for (Index j = 0; j < m; ++j) ritz[j] = is_larger ? power[i * m + j] : ritz[j];
    }
    normalize(ritz, m);
    multiply(H.data(), ritz, image, m);
    const V size = vector_sqrt(dot(image, image, m)),
            shift = dot(ritz, image, m) < 0 ? -size : size;
    for (Index j = 0; j < p; ++j) {
      v[j] = V{};
      for (Index k = 0; k < m; ++k) v[j] += (image[k] + shift * ritz[k]) * basis[k][j];
    }
    normalize(v.data(), p);
  }

  // With s = |v' z|^2 / d for each row, returns the fourth moment sum c s^2, and the change of f
  // under the paper's step along v.
  std::pair<V, V> directional_sums(const Vector& v, V lam) const {
    const Index p = p_;
    const bool complex = reals_per_entry_ == 2;
    Vector real, imaginary;  // The products of these with a row x are the two parts of v' W x.
    for (Index j = 0; j < p; ++j) {
      real[j] = V{};
      for (Index i = j; i < p; ++i) real[j] += v[i] * W_[i * p + j];
    }
    for (Index j = 0; complex && j < p; ++j) imaginary[j] = times_i(real, j);
    const V growth = 1 / lam - 1;
    V fourth_moment{};
    LogSum<T> logs;
    for (Index i = 0; i < X_.cols; i += Base::kMembers) {
      V a{}, b{};
      for (Index j = 0; j < p; ++j) a += real[j] * load(X_[j] + i);
      for (Index j = 0; complex && j < p; ++j) b += imaginary[j] * load(X_[j] + i);
      const V s = (a * a + b * b) / load(d_[0] + i);
      fourth_moment += s * s;
      logs.add_log_of(1 + growth * s);
    }
    return {row_weight() * fourth_moment, vector_log<T>(lam) + row_weight() * logs.per_lane()};
  }

  // Sets each entry's `move` as `DenseGafw::set_line_search_step` does, and returns the change of f
  // under the paper's step.
  V set_line_search_step(const View& lanczos_start, Index count) {
    using namespace shared;
    const Index size = p_, columns = size / reals_per_entry_;
    const bool complex = reals_per_entry_ == 2;
    R_.resize(size * size);
    const Panel<V> R{R_.data(), size};
    this->for_each_entry([&](Index i, Index j, const auto& entry) {
      R[i][j] = R[j][i] = i == j ? entry.r : entry.r * (1 / Base::kSqrtTwo);
      if (complex && i != j + 1)
        R[i ^ 1][j + 1] = R[j + 1][i ^ 1] = i % 2 == 0 ? R[i][j] : -R[i][j];
    });
    Vector v, u;
    find_direction(lanczos_start, count, v);
    multiply(R_.data(), v.data(), u.data(), size);
    const V excess = dot(v.data(), u.data(), size), lam = clamp(1 + excess, kEpsilon<T>, kInfinity);
    const auto [fourth_moment, change] = directional_sums(v, lam);

    const auto p = static_cast<T>(columns), row_rate = (p - 1) / static_cast<T>(n_ - 1);
    const T trace_free_fraction = 1 - 1 / p;
    const V slope = (fourth_moment - (2 * lam - 1) / p) / (lam * trace_free_fraction);
    const V rate = clamp(slope, 0, 1 - std::sqrt(kEpsilon<T>));
    const V spherical_rate =
        splat<T>(std::min(2.0 / static_cast<double>(size + 2), MAX_SPHERICAL_RATE));
    const V relaxation = 1 / (1 - clamp(spherical_rate / (1 + magnitude(excess)), row_rate, 1));
    const V relaxed = clamp(1 + relaxation * excess, MIN_RELAXED_EIGENVALUE, kInfinity);
    V extra = (vector_log<T>(lam) / (1 - rate) - vector_log<T>(relaxed)) / trace_free_fraction;
    extra = 1 - rate < (1 - row_rate) * (1 - row_rate)
                ? clamp(extra, -MAX_EXTRA_LOG_STEP, MAX_EXTRA_LOG_STEP)
                : V{};
    const V stretch = extra / (2 - extra / 2);  // This is Padé's approximant of expm1(extra / 2).
    for (Index j = 0; j < size; ++j)
      u[j] = stretch * (v[j] + relaxation * u[j] + stretch * (1 + relaxation * excess) / 2 * v[j]);
    this->for_each_entry([&](Index i, Index j, auto& entry) {
      V outer = u[i] * v[j] + v[i] * u[j];
      if (complex) outer += times_i(u, i) * times_i(v, j) + times_i(v, i) * times_i(u, j);
      entry.move = relaxation * entry.r + (i == j                  ? outer
                                           : complex && i == j + 1 ? V{}
                                                                   : outer * Base::kSqrtTwo);
    });
    return change;
  }

  std::vector<V> old_W_;  // The whitener of the last accepted iterate.
  std::vector<V> R_;      // The residual as a whole matrix. The gradient is -R.
};

}  // namespace tyler
