// The spatial median, by Newton's method with safeguards for its kinks at the data points.
#pragma once

#include "solve/location.h"
#include "solve/mixing.h"
#include "sweep/pass.h"

namespace tyler {

class Median {
 public:
  Median(Rows& rows, Pass& pass, const Matrix& initial_location, const Settings& settings)
      : rows_(rows), pass_(pass), anchor_(initial_location), settings_(settings) {}

  // Centres the rows on a point, as the result will store it, and picks their gain about it.
  void put(const Matrix& mu) {
    mu_ = mu;
    step_.zeros(1, rows_.p);
    move_centre(rows_, anchor_, step_, settings_, mu_);
    rows_.set_centre(mu_);
    rows_.prepare(true);
  }

  // Tells whether its passes cost little beside those of the shape.
  bool is_cheap() const { return rows_.p >= kWideColumns; }

  // Centres the rows near their median, in less time than a pass takes.
  void approach() {
    put(rough_centre(rows_.samples));
    if (!rows_.pays_to_thin()) return;
    rows_.thinned = true;
    glide(shared::INITIAL_LOCATION_TOL);
    rows_.thinned = false;
  }

  // Moves the rows' centre to their median. A `guess` is likely to be it.
  Status find(double tol, const Matrix& guess = {}) {
    const Matrix none;
    if (guess.empty()) {
      approach();
    } else {
      put(guess);
      if (survey(none, false) <= tol) return kConverged;
    }
    if (rows_.p >= (tol < shared::INITIAL_LOCATION_TOL ? kWideColumns : kFewColumns) && glide(tol))
      return kConverged;
    Matrix mu = rows_.location;
    double residual = survey(none), best = residual;
    for (int count = 1; residual > tol; ++count) {
      if (count >= shared::MEDIAN_MAX_STEPS) return kMaxSteps;
      // A full Newton step needs no search if it halves the least residual so far.
      Matrix moved = mu;
      move_centre(rows_, anchor_, newton_, settings_, moved);
      const Matrix newton = newton_, weiszfeld = weiszfeld_;
      if (std::isfinite(dot(newton, newton))) {
        rows_.set_centre(moved);
        // Newton's method squares the residual, and the last point needs no curvature.
        const bool is_last = residual * residual < tol;
        residual = survey(none, !is_last);
        if (is_last && residual > tol) survey(none);
      }
      if (!(residual < best / 2) || !rows_.valid()) {
        rows_.set_centre(mu);
        newton_ = newton;
        weiszfeld_ = weiszfeld;
        moved = search(none);
        if (has_stopped(mu, moved, settings_.eps) && !on_new_row_) return kStalled;
        rows_.set_centre(moved);
        residual = survey(none);
      }
      mu = moved;
      best = std::min(best, residual);
    }
    if (rows_.samples.p == 1) halve_the_middle();
    return kConverged;
  }

  // Returns the length of the mean whitened unit row, less the share of the rows at the centre.
  // It finds Weiszfeld's step, and if `curved` Newton's too, which takes p times as long.
  double survey(const Matrix& W, bool curved = true) {
    Wanted wanted;
    wanted.pull = true;
    wanted.gram = curved;
    wanted.logs = wanted.circular = false;
    pass_.run<double>(rows_, W, Distance{}, wanted);
    const Totals& totals = pass_.totals;
    const Index p = rows_.p;
    const double total = totals.v, weight = totals.weight + totals.at_centre;
    double held = totals.at_centre;
    pinned_.zeros(1, p);
    lacking_.zeros(1, p);
    std::fill_n(pinned_[0], p, 1);
    if (rows_.has_gaps()) held = survey_gaps(pinned_, lacking_);
    // Rows at the centre hold it with their whole weight, in the coordinates that they all have.
    Matrix& excess = weiszfeld_ = pass_.pull;
    double force = 0;
    for (Index j = 0; j < p; ++j) force += pinned_[0][j] * excess[0][j] * excess[0][j];
    const double slack = held > 0 ? std::min(held / std::sqrt(force), 1.0) : 0;
    for (Index j = 0; j < p; ++j) excess[0][j] *= 1 - slack * pinned_[0][j];
    const double residual = std::sqrt(dot(excess, excess));
    weiszfeld_.scale(residual > 0 ? 1 / total : 0);  // as Vardi and Zhang damp it
    if (curved) aim_by_newton(slack == 1);
    return residual > 0 && rows_.valid() ? residual / weight : 0;
  }

  // Returns the best of some moves: to the nearest row, and along the two steps of the survey.
  Matrix search(const Matrix& W) {
    const Index p = rows_.p;
    const Nearest nearest = find_nearest(W);
    Matrix units(3, p);
    Gains lengths{};
    const Matrix* steps[3] = {&nearest.z, &newton_, &weiszfeld_};
    for (int m = 0; m < 3 && nearest.row >= 0; ++m) {
      const double length = std::sqrt(dot(*steps[m], *steps[m]));
      if (!(length > 0 && length < kInfinity)) continue;
      add_multiple(units[m], 1 / length, (*steps[m])[0], p);
      for (int k = 0; k < (m == 0 ? 1 : kLengths); ++k) {
        lengths[m * kLengths + k] =
            m == 0 ? nearest.r : length * std::pow(shared::MEDIAN_STEP_RATIO, m == 1 ? -k : k);
      }
    }
    const Gains gains = decreases(W, units, lengths);
    Index best = 0;
    for (Index k = 1; k < 3 * kLengths; ++k) best = gains[k] > gains[best] ? k : best;
    Matrix mu = rows_.location, step(1, p);
    on_new_row_ = false;
    if (!(gains[best] > 0)) return mu;
    if (best > 0) {
      add_multiple(step[0], lengths[best], units[best / kLengths], p);
      if (!W.empty()) solve_lower(W, step[0]);
      move_centre(rows_, anchor_, step, settings_, mu);
      return mu;
    }
    for (Index j = 0; j < mu.cols; ++j) {  // A jump copies the row, which then equals the centre.
      const double x = settings_.rounded(rows_.samples.X.get(nearest.row, j));
      if (is_missing(nearest.row, j)) continue;
      on_new_row_ |= x != mu[0][j];
      mu[0][j] = x;
    }
    return mu;
  }

 private:
  // From here several of Weiszfeld's steps cost less than Newton's, and for a start sooner.
  static constexpr Index kWideColumns = 48, kFewColumns = 8, kGlideDepth = 3;
  static constexpr double kGlideRate = 0.5, kLongestGlide = 100;  // Times Weiszfeld's own step.
  static constexpr Index kLengths = shared::MEDIAN_STEP_SIZES;
  using Gains = std::array<double, 3 * kLengths>;

  struct Nearest {
    double r = kInfinity;
    Index row = -1;
    Matrix z;
  };

  // Takes Weiszfeld's steps, mixed, while they gain fast. Tells whether they have reached tol.
  bool glide(double tol) {
    Matrix mu = rows_.location, r;
    double residual = survey({}, false);
    Memory<double> memory;  // In 32 bits the centre would leave the span of rows of low rank.
    memory.begin(kGlideDepth, weiszfeld_, 1);
    while (residual > tol) {
      r = weiszfeld_;
      memory.correct(r, step_);
      step_.add(1, r);
      if (!(dot(step_, step_) < kLongestGlide * kLongestGlide * dot(r, r))) return false;
      mu_ = mu;
      move_centre(rows_, anchor_, step_, settings_, mu);
      rows_.set_centre(mu);
      const double last = std::exchange(residual, survey({}, false));
      if (!(residual < kGlideRate * last) || !rows_.valid()) {
        rows_.set_centre(mu_);
        return false;
      }
      memory.remember(step_, r, weiszfeld_);
    }
    return true;
  }

  // If the rows at the centre hold it, the coordinates that they all have stay.
  void aim_by_newton(bool is_held) {
    const Index p = rows_.p;
    const double total = pass_.totals.v;
    Matrix& curvature = pass_.M;
    curvature.scale(-1 / total);
    curvature.add_diagonal(1 + shared::ROUNDING_SLACK * static_cast<double>(p) * kEpsilon<double>);
    for (Index j = 0; j < p; ++j) curvature[j][j] -= lacking_[0][j] / total;
    for (Index j = 0; j < p && is_held; ++j) {
      for (Index k = 0; k < p && pinned_[0][j] > 0; ++k)
        curvature[j][k] = curvature[k][j] = j == k ? 1 : 0;
    }
    cholesky(curvature);
    newton_ = weiszfeld_;
    solve_lower(curvature, newton_[0]);
    solve_upper(curvature, newton_[0]);
  }

  // In one column every point between the two middle rows is a median. This takes their mean.
  void halve_the_middle() {
    const Samples& samples = rows_.samples;
    const double mu = rows_.location[0][0];
    double below = 0, at = 0, above = 0, low = -kInfinity, high = kInfinity;
    for (Index i = 0; i < samples.n; ++i) {
      const double x = settings_.rounded(samples.X.get(i, 0)), w = samples.weight(i);
      if (!(w > 0 && std::isfinite(x))) continue;
      (x < mu ? below : x > mu ? above : at) += w;
      if (x < mu) low = std::max(low, x);
      if (x > mu) high = std::min(high, x);
    }
    const double slack = samples.middle_slack(settings_.eps) * (below + at + above);
    const bool up = std::abs(below + at - above) <= slack;
    const bool down = std::abs(above + at - below) <= slack;
    Matrix middle(1, 1);
    middle[0][0] = settings_.rounded((down ? low : mu) / 2 + (up ? high : mu) / 2);
    if (std::isfinite(middle[0][0])) rows_.set_centre(middle);
  }

  bool is_missing(Index row, Index j) const {
    const View& X = rows_.samples.X;
    return rows_.has_gaps() &&
           (std::isnan(X.get(row, j)) || (X.complex && std::isnan(X.get(row, j ^ 1))));
  }

  // Calls visit(part, row, w, r, z, 1 / |z|) for each row that counts. z is a panel's column.
  template <class Visit>
  void each_row(const Matrix& W, const Visit& visit) {
    const double fewest = rows_.has_gaps() ? rows_.multiplicity() : 0;
    pass_.each_whitened<double>(
        rows_, W,
        [&](Index part, const Block<double>& block, Panel<const double> Z, const double* d) {
          for (Index i = 0; i < block.count; ++i) {
            if (!(block[kWeight][i] > 0 && block[kObserved][i] > fewest)) continue;
            const double length = std::sqrt(d[i]);
            visit(part, rows_.samples.row_at(block.first + i), block[kWeight][i],
                  length / block[kScale][i], Z.from(i), length > 0 ? 1 / length : 0);
          }
        });
  }

  // Returns the weight of the rows at the centre, and clears the coordinates that one of them
  // lacks. `lacking` gets the curvature that the others do not have in their missing coordinates.
  double survey_gaps(Matrix& pinned, Matrix& lacking) {
    const Index p = rows_.p;
    Matrix lost(rows_.parts, p), loose = lost, held(lost.rows, 1);
    each_row({}, [&](Index part, Index row, double w, double r, auto, double) {
      if (r == 0) held[part][0] += w;
      for (Index j = 0; j < p; ++j) {
        if (is_missing(row, j)) (r > 0 ? lost : loose)[part][j] += r > 0 ? w / r : 1;
      }
    });
    for (Matrix* sums : {&lost, &loose, &held}) add_up_rows(*sums);
    std::copy_n(lost[0], p, lacking[0]);
    for (Index j = 0; j < p; ++j) pinned[0][j] = loose[0][j] > 0 ? 0 : 1;
    return held[0][0];
  }

  Nearest find_nearest(const Matrix& W) {
    std::vector<Nearest> found(rows_.parts);
    each_row(W, [&](Index part, Index row, double, double r, Panel<const double> z, double) {
      Nearest& nearest = found[part];
      if (!(r > 0 && r < nearest.r)) return;
      nearest.r = r;
      nearest.row = row;
      nearest.z.zeros(1, rows_.p);
      for (Index j = 0; j < rows_.p; ++j) nearest.z[0][j] = *z[j];
    });
    const auto nearer = [](const Nearest& a, const Nearest& b) { return a.r < b.r; };
    return *std::min_element(found.begin(), found.end(), nearer);
  }

  // Returns how much each move shortens the distances, with no cancellation for far rows.
  Gains decreases(const Matrix& W, const Matrix& units, const Gains& lengths) {
    std::vector<Gains> gains(rows_.parts);
    each_row(W, [&](Index part, Index row, double w, double r, Panel<const double> z,
                    double inverse) {
      for (int m = 0; m < 3; ++m) {
        double cosine = 0, seen = 1;  // `seen` is the squared length of the observed part.
        for (Index j = 0; j < rows_.p; ++j) {
          cosine += units[m][j] * *z[j] * inverse;
          if (is_missing(row, j)) seen -= units[m][j] * units[m][j];
        }
        for (Index k = m * kLengths; k < (m + 1) * kLengths && lengths[k] > 0; ++k) {
          const double unit = 1 / std::max(r, lengths[k]), old = r * unit, move = lengths[k] * unit;
          const double along = old - move * cosine, across = std::max(seen - cosine * cosine, 0.0);
          const double both = old + std::sqrt(along * along + move * move * across);
          if (both > 0) gains[part][k] += w * lengths[k] * (2 * old * cosine - move * seen) / both;
        }
      }
    });
    for (std::size_t part = 1; part < gains.size(); ++part) {
      for (Index k = 0; k < 3 * kLengths; ++k) gains[0][k] += gains[part][k];
    }
    return gains[0];
  }

  Rows& rows_;
  Pass& pass_;
  const Matrix& anchor_;
  const Settings& settings_;
  Matrix mu_, step_, pinned_, lacking_, newton_, weiszfeld_;
  bool on_new_row_ = false;
};

}  // namespace tyler
