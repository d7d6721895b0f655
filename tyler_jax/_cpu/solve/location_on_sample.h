// Handles the case in which Tyler's joint location coincides with a sample. The Python counterpart
// is `_core/location_on_sample.py`.
//
// A sample at the location has no direction, and is left out of the scatter equation. Next to the
// location it counts in full. The alternating iteration can therefore leave a sample and return to
// it for ever. At the solution the location is on the sample, and the sample enters the scatter
// equation in the direction of the other rows' location score, with the fraction of its weight at
// which the norm of that score equals its weight. Secant steps find this "coincident fraction".
#pragma once

#include "solve/problem.h"

namespace tyler {

class LocationOnSample {
 public:
  explicit LocationOnSample(Problem& problem) : problem_(problem) {}

  // Tells whether the location has returned to the last sample that it left.
  bool has_returned() const {
    const Matrix& mu = rows_.location;
    return !row_.empty() && std::equal(mu[0], mu[0] + mu.cols, row_[0]);
  }
  double coincident_fraction() const { return has_returned() ? fraction_ : 0; }

  // Remembers the sample that the location is about to leave, if it is on one.
  void record_departure() {
    if (has_returned() || !(problem_.pass.totals.weight_at_centre > 0)) return;
    row_ = rows_.location;
    fraction_ = inverse_slope_ = 0;
  }

  // Makes the coincident rows enter the next passes, with the current fraction and direction.
  void replace_coincident_rows() {
    if (coincident_fraction() == 0) return;
    Matrix row = rows_.map.empty() ? direction_ : direction_ * rows_.map;
    const auto [low, high] = std::minmax_element(row[0], row[0] + row.cols);
    row.scale(1 / std::max(-*low, *high));
    row.scale(1 / rows_.prescale);
    rows_.set_coincident_row(row, fraction_);
  }

  // Returns how far the location score is, in norm and direction, from the one that the scatter
  // equation assumed. Call it after `MedianSolver::evaluate`. It also sets `excess_` and
  // `direction_change_`, which `update_fraction` reads.
  double mismatch(const Matrix& W) {
    const PassTotals& totals = problem_.pass.totals;
    const Matrix& location_score = problem_.pass.location_score;
    const double score_norm = std::sqrt(dot(location_score, location_score));
    excess_ = score_norm / totals.weight_at_centre - 1;
    direction_change_ = 0;
    if (fraction_ > 0) {
      Matrix difference = direction_ * transposed(W);
      difference.scale(1 / std::sqrt(dot(difference, difference)));
      difference.add(-1 / score_norm, location_score);
      direction_change_ = std::sqrt(dot(difference, difference));
    }
    return (std::abs(excess_) + direction_change_) * totals.weight_at_centre /
           (totals.weight + totals.weight_at_centre);
  }

  // Adopts the direction of the location score and, once that direction is steady, takes a secant
  // step in the fraction. Returns false if the location must leave the sample even at fraction 1.
  bool update_fraction(const Matrix& W) {
    direction_ = problem_.pass.location_score;
    solve_lower(W, direction_[0]);
    if (direction_change_ > shared::MAX_DIRECTION_CHANGE * std::abs(excess_)) return true;
    if (fraction_ == 1 && excess_ > 0) {
      inverse_slope_ = 0;
      return false;
    }
    const double secant = (last_fraction_ - fraction_) / (excess_ - last_excess_);
    const double cap = shared::INVERSE_SLOPE_GROWTH * inverse_slope_;
    inverse_slope_ = inverse_slope_ == 0 ? 1 / std::abs(excess_)
                     : secant > 0        ? std::min(secant, cap)
                                         : cap;
    last_fraction_ = fraction_;
    last_excess_ = excess_;
    fraction_ = std::clamp(fraction_ + inverse_slope_ * excess_, 0.0, 1.0);
    return true;
  }

 private:
  Problem& problem_;
  PackedRows& rows_ = problem_.rows;
  Matrix row_, direction_;
  // `excess_` is |score| / (weight of the coincident rows) - 1, which the secant steps bring to 0.
  double fraction_ = 0, inverse_slope_ = 0, excess_ = 0, direction_change_ = 0;
  double last_fraction_ = 0, last_excess_ = 0;
};

}  // namespace tyler
