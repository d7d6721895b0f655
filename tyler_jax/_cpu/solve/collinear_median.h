// The spatial median of rows that lie near one line, where the sum of distances is almost flat
// between the two middle rows. Its Python counterpart, `_core/collinear_median.py`, explains the
// method.
#pragma once

#include "sweep/packed_rows.h"

namespace tyler {

class CollinearMedian {
 public:
  CollinearMedian(const PackedRows& rows, const Settings& settings)
      : rows_(rows), settings_(settings) {}

  // Replaces the approximate median mu by one that is accurate to tol times the length of the
  // interval between the middle rows. Returns false, and leaves mu alone, unless the rows are
  // nearly collinear and their weight splits evenly.
  bool refine(Matrix& mu, double tol) {
    p_ = samples_.p;
    for (Matrix* vector : {&x_, &z_, &direction_, &move_}) vector->zeros(1, p_);
    if (!find_direction(mu) || !find_interval(mu, tol)) return false;
    if (!is_collinear_) {
      find_zero(std::max(tol, kMinWidthInEps * settings_.eps), mu);
    } else if (imbalance_ != 0) {
      mu = imbalance_ < 0 ? lower_ : upper_;
    } else {
      for (Index j = 0; j < p_; ++j) mu[0][j] = lower_[0][j] / 2 + upper_[0][j] / 2;
    }
    for (Index j = 0; j < p_; ++j) mu[0][j] = settings_.rounded(mu[0][j]);
    return true;
  }

 private:
  // A score has settled if a step changes it by less than this fraction.
  static constexpr double kSettled = 0.01;
  // The part of the bracket that is left by a step towards an end, and the least width in eps.
  static constexpr double kBracketShrink = 0.125, kMinWidthInEps = 4;
  // After this many steps only bisection is used, which is sure to end.
  static constexpr Index kMaxInterpolations = 24;

  // Reads the row at a position into `x_`, and its offset from end + `move_` into `z_` at length 1.
  // Returns its weight, or 0 if it does not count, and the length of that offset.
  std::pair<double, double> read(Index position, const Matrix& end) {
    const Index i = samples_.row_at(position);
    const double w = samples_.weight(i);
    if (!(w > 0) || !samples_.read_row(i, x_[0], missing_)) return {0, 0};
    const Index observed = p_ - static_cast<Index>(missing_.size());
    if (observed < p_ && (!rows_.has_missing() || observed <= rows_.reals_per_entry()))
      return {0, 0};
    double largest = 0;
    for (Index j = 0; j < p_; ++j) {
      x_[0][j] = settings_.rounded(x_[0][j]);
      z_[0][j] = x_[0][j] - end[0][j] - move_[0][j];
    }
    for (const Index j : missing_) z_[0][j] = 0;
    for (Index j = 0; j < p_; ++j) largest = std::max(largest, std::abs(z_[0][j]));
    if (!(largest > 0)) return {w, 0};
    for (Index j = 0; j < p_; ++j) z_[0][j] /= largest;
    const double norm = std::sqrt(dot(z_, z_));
    z_.scale(1 / norm);
    return {w, largest * norm};
  }

  // Tells whether the last row that was read lacks the column along which the line runs.
  bool lacks_axis() const {
    return std::any_of(missing_.begin(), missing_.end(),
                       [&](Index j) { return direction_[0][j] != 0; });
  }

  // Removes from a vector its part along the line, twice over for rounding, and returns that part.
  double make_perpendicular(Matrix& a) const {
    const double along = dot(a, direction_);
    a.add(-along, direction_);
    a.add(-dot(a, direction_), direction_);
    return along;
  }

  // Takes the direction of the farthest row or, for incomplete rows, the axis nearest to that.
  // Returns false as soon as two rows show that no line is near both, as the first few usually do.
  bool find_direction(const Matrix& mu) {
    constexpr double kMinCosine = 1 - 2 * shared::COLLINEAR_SQUARED_SINE;
    double farthest = 0;
    for (Index position = 0; position < samples_.n; ++position) {
      const auto [w, r] = read(position, mu);
      if (!(r > 0)) continue;
      if (farthest > 0 && !rows_.has_missing() && std::abs(dot(z_, direction_)) < kMinCosine)
        return false;
      if (r > farthest) direction_ = z_;
      farthest = std::max(farthest, r);
    }
    if (rows_.has_missing()) {
      const auto smaller = [](double a, double b) { return std::abs(a) < std::abs(b); };
      const Index axis =
          std::max_element(direction_[0], direction_[0] + p_, smaller) - direction_[0];
      direction_.zeros(1, p_);
      direction_[0][axis] = 1;
    }
    return farthest > 0 && farthest < kInfinity;
  }

  // Finds the two middle rows, and returns whether the median may lie between them.
  bool find_interval(const Matrix& mu, double tol) {
    // Each array is for the rows below mu, at mu and above it.
    std::array<double, 3> weights{}, nearest{kInfinity, kInfinity, kInfinity};
    std::array<Index, 3> nearest_position{-1, -1, -1};
    double total = 0, squared_sines = 0;
    is_collinear_ = true;
    is_free_.assign(p_, true);
    sides_.assign(samples_.n, 0);
    for (Index position = 0; position < samples_.n; ++position) {
      const auto [w, r] = read(position, mu);
      if (w == 0) continue;
      total += w;
      // Such a row is much nearer than the rest, so it dominates the score in its own columns.
      if (lacks_axis()) {
        for (Index j = 0; j < p_; ++j) is_free_[j] = is_free_[j] && std::isnan(x_[0][j]);
        continue;
      }
      const double cosine = make_perpendicular(z_), squared_sine = dot(z_, z_);
      if (!(squared_sine < shared::COLLINEAR_SQUARED_SINE)) return false;
      squared_sines += w * squared_sine;
      for (Index j = 0; j < p_ && squared_sine > 0; ++j) {
        const double size = std::max(std::abs(x_[0][j]), std::abs(mu[0][j]));
        is_collinear_ &= std::abs(z_[0][j]) * r <= shared::ROUNDING_SLACK * settings_.eps * size;
      }
      const int group = cosine < 0 ? 0 : cosine > 0 ? 2 : 1;
      sides_[position] = static_cast<signed char>(group - 1);
      weights[group] += w;
      if (std::abs(cosine) * r < nearest[group]) nearest_position[group] = position;
      nearest[group] = std::min(nearest[group], std::abs(cosine) * r);
    }
    // The rows at mu go to the side on which they make the split more even.
    side_at_mu_ = weights[2] > weights[0] ? -1 : 1;
    imbalance_ = weights[2] - weights[0] + side_at_mu_ * weights[1];
    if (std::abs(imbalance_) <= samples_.median_tie_slack(settings_.eps) * total) imbalance_ = 0;
    if (weights[1] > 0) nearest_position[1 + side_at_mu_] = nearest_position[1];
    if (nearest_position[0] < 0 || nearest_position[2] < 0) return false;
    read_end(nearest_position[0], mu, lower_);
    read_end(nearest_position[2], mu, upper_);
    return std::abs(imbalance_) <= tol * total + squared_sines;
  }

  // Copies the row at an end of the interval, with mu in the columns that it lacks or that must
  // stay.
  void read_end(Index position, const Matrix& mu, Matrix& end) {
    read(position, mu);
    end = x_;
    for (const Index j : missing_) end[0][j] = mu[0][j];
    for (Index j = 0; j < p_; ++j) end[0][j] = is_free_[j] ? end[0][j] : mu[0][j];
  }

  // Sets `move_` to a point's offset from the nearer end of the interval, and returns that end.
  const Matrix& place(double fraction, const Matrix& sideways) {
    const bool is_low = fraction < 0.5;
    for (Index j = 0; j < p_; ++j)
      move_[0][j] =
          (is_low ? fraction : fraction - 1) * (upper_[0][j] - lower_[0][j]) + sideways[0][j];
    return is_low ? lower_ : upper_;
  }

  // Returns the score along the line at a fraction of the interval, and takes Weiszfeld's step
  // sideways.
  double step(double fraction, Matrix& sideways) {
    rows_.thread_group.check_interrupt();
    const Matrix& end = place(fraction, sideways);
    Matrix weiszfeld(1, p_), curvatures(1, p_);
    double score = 0;
    for (Index position = 0; position < samples_.n; ++position) {
      const auto [w, r] = read(position, end);
      if (!(r > 0) || lacks_axis()) continue;
      weiszfeld.add(w, z_);
      for (Index j = 0; j < p_; ++j) curvatures[0][j] += std::isnan(x_[0][j]) ? 0 : w / r;
      const double cosine = make_perpendicular(z_);
      const int side = sides_[position] != 0 ? sides_[position] : side_at_mu_;
      score -= w * side * dot(z_, z_) / (1 + std::abs(cosine));
    }
    for (Index j = 0; j < p_; ++j)
      weiszfeld[0][j] =
          is_free_[j] && curvatures[0][j] > 0 ? weiszfeld[0][j] / curvatures[0][j] : 0;
    make_perpendicular(weiszfeld);
    sideways.add(1, weiszfeld);
    return imbalance_ + score;
  }

  // Returns the score along the line at a fraction of the interval, once the steps sideways have
  // settled.
  double settled_score(double fraction, Matrix& sideways) {
    double score = step(fraction, sideways), last = kInfinity;
    for (Index k = 1; k < shared::COLLINEAR_STEPS_PER_BISECTION; ++k) {
      if (std::abs(score - last) < kSettled * std::abs(score)) break;
      last = std::exchange(score, step(fraction, sideways));
    }
    return score;
  }

  // Narrows a bracket of the score's zero to this width, and sets mu to its middle. In place of the
  // JAX program's bisection this takes the Illinois variant of regula falsi, and long steps towards
  // an end of the interval while the zero may lie there.
  void find_zero(double width, Matrix& mu) {
    Matrix sideways(1, p_);
    double low = 0, high = 1, at_low = 0, at_high = 0, last_score = 0;
    for (Index count = 0; high - low > width; ++count) {
      double part = 0.5;
      if (count > 0 && count < kMaxInterpolations)
        part = low == 0    ? kBracketShrink
               : high == 1 ? 1 - kBracketShrink
                           : at_low / (at_low - at_high);
      const double fraction =
          std::clamp(low + part * (high - low), low + width / 2, high - width / 2);
      const double score = settled_score(fraction, sideways);
      const double damping = (score > 0) == (last_score > 0) ? 0.5 : 1;
      if (!(score < 0))
        std::tie(low, at_low, at_high) = std::tuple(fraction, score, damping * at_high);
      if (!(score > 0))
        std::tie(high, at_high, at_low) = std::tuple(fraction, score, damping * at_low);
      last_score = score;
    }
    mu = low == 0 ? lower_ : high == 1 ? upper_ : place((low + high) / 2, sideways);
    if (low > 0 && high < 1) mu.add(1, move_);
  }

  const PackedRows& rows_;
  const Samples& samples_ = rows_.samples;
  const Settings& settings_;
  Index p_ = 0;
  Matrix x_, z_, move_;
  Matrix direction_;      // The unit vector along the line.
  Matrix lower_, upper_;  // The ends of the interval.
  std::vector<Index> missing_;
  std::vector<bool> is_free_;  // Which columns may move.
  // For each position, -1 below the approximate median, 1 above it, and 0 on it.
  std::vector<signed char> sides_;
  int side_at_mu_ = 1;
  // The weight above the interval less that below, or 0 if it is only rounding.
  double imbalance_ = 0;
  bool is_collinear_ = false;  // Whether the rows lie on the line, up to their rounding.
};

}  // namespace tyler
