// Holds Tyler's joint centre on a row that it would circle. _core/location_on_sample.py has the
// equations.
#pragma once

#include "solve/problem.h"

namespace tyler {

class Hold {
 public:
  explicit Hold(Problem& problem) : problem_(problem) {}

  // Tells whether the centre is back on the last row that it left.
  bool is_back() const {
    const Matrix& mu = rows_.location;
    return !row_.empty() && std::equal(mu[0], mu[0] + mu.cols, row_[0]);
  }
  double share() const { return is_back() ? share_ : 0; }

  void note_departure() {
    if (is_back() || !(problem_.pass.totals.at_centre > 0)) return;
    row_ = rows_.location;
    share_ = gain_ = 0;
  }

  // Lets the rows at the centre count, with their share and along the direction.
  void stand_in() {
    if (share() == 0) return;
    Matrix row = rows_.map.empty() ? direction_ : direction_ * rows_.map;
    const auto [low, high] = std::minmax_element(row[0], row[0] + row.cols);
    row.scale(1 / std::max(-*low, *high));
    row.scale(1 / rows_.gain);
    rows_.set_stand_in(row, share_);
  }

  // After the median's survey, returns how far the pull is from the one that the shape assumed.
  double mismatch(const Matrix& W) {
    const Totals& totals = problem_.pass.totals;
    const Matrix& pull = problem_.pass.pull;
    const double force = std::sqrt(dot(pull, pull));
    excess_ = force / totals.at_centre - 1;
    turn_ = 0;
    if (share_ > 0) {
      Matrix gap = direction_ * transposed(W);
      gap.scale(1 / std::sqrt(dot(gap, gap)));
      gap.add(-1 / force, pull);
      turn_ = std::sqrt(dot(gap, gap));
    }
    return (std::abs(excess_) + turn_) * totals.at_centre / (totals.weight + totals.at_centre);
  }

  // Takes the pull's direction, and once that is steady a new share. Tells whether the row holds.
  bool adjust(const Matrix& W) {
    direction_ = problem_.pass.pull;
    solve_lower(W, direction_[0]);
    if (turn_ > shared::MAX_DIRECTION_CHANGE * std::abs(excess_)) return true;
    if (share_ == 1 && excess_ > 0) {
      gain_ = 0;
      return false;
    }
    const double secant = (last_share_ - share_) / (excess_ - last_excess_);
    const double most = shared::SECANT_GAIN_GROWTH * gain_;
    gain_ = gain_ == 0 ? 1 / std::abs(excess_) : secant > 0 ? std::min(secant, most) : most;
    last_share_ = share_;
    last_excess_ = excess_;
    share_ = std::clamp(share_ + gain_ * excess_, 0.0, 1.0);
    return true;
  }

 private:
  Problem& problem_;
  Rows& rows_ = problem_.rows;
  Matrix row_, direction_;
  double share_ = 0, gain_ = 0, excess_ = 0, turn_ = 0, last_share_ = 0, last_excess_ = 0;
};

}  // namespace tyler
