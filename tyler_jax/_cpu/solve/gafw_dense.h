// GAFW's step along all p directions, from the formed gradient -R. _solvers/gafw_dense.py defines
// it.
#pragma once

#include "solve/dominant_eigenvector.h"
#include "solve/problem.h"

namespace tyler {

class Formed {
 public:
  View lanczos_start;

  explicit Formed(Problem& problem) : problem_(problem) {}

  void start(Point& point) {
    steps_ = 0;
    measure(point);
  }

  // The paper's theorems need its decrease, so each step that falls short gives way to the next.
  void step(const Point& old, Point& next) {
    find_direction(old);
    const double lam = along(old, kLogs), change = std::log(lam) + sums_[0][kLogged];
    const double noise =
        shared::ROUNDING_SLACK * kEpsilon<double> * (std::abs(old.f) + problem_.dimension());
    const double allowed = old.f + problem_.multiplicity() * change + noise;
    const auto is_good = [&] {
      // At the end the changes of f drown in its rounding, and the residual decides.
      const bool level = change > -resolution(kEpsilon<double>);
      return next.f <= allowed || (level && next.residual < old.residual);
    };
    if (problem_.settings.line_search) {
      papers_ = v_;
      lengthen(old, lam);
      attempt(old, next);
      // Wolfe's condition.
      const bool swings = dot(next.R, old.R) < -dot(old.R, old.R) / 2;
      if (is_good() && !(swings && share_of_a_row() > shared::MAX_CONTRACTION_RATE)) return;
      v_.swap(papers_);
    }
    image_ = old.T;
    attempt(old, next);
    if (is_good()) return;
    image_.identity(rows_.p);
    u_ = v_;
    u_.scale((lam - 1) / 2);
    add_outer_products();
    attempt(old, next);
  }

  void certify(Point& /*point*/) {}  // Each step has.

 private:
  enum Also : std::uint8_t { kNothing, kLogs, kPull };
  enum Sum : std::uint8_t { kCrowding, kLogged, kSums };

  struct alignas(64) Work {
    Matrix sums, pull;
  };

  double dimension() const { return problem_.dimension() / problem_.multiplicity(); }

  // Returns the mean rate at which Tyler's iteration corrects a row's weight: about p / n.
  double share_of_a_row() const {
    return (dimension() - 1) / std::max(problem_.census.count - 1, dimension());
  }

  void measure(Point& point) {
    point.d.resize(1, rows_.blocks * rows_.block_size);
    problem_.measure(point, false);
    problem_.sharpen(point);
  }

  void attempt(const Point& old, Point& next) {
    raise_diagonal(image_);
    next.W = old.W;
    whiten(image_, next.W);
    if (rows_.complex()) make_circular_lower(next.W);
    measure(next);
  }

  void find_direction(const Point& at) {
    const Index m = rows_.multiplicity(), p = rows_.p / m, steps = problem_.settings.lanczos_steps;
    v_.zeros(1, rows_.p);
    for (Index j = 0, k = steps_++ % p; j < p; ++j, k = k + 1 < p ? k + 1 : 0)
      v_[0][m * k] = lanczos_start.get(0, j);
    leading_.find(at.R, steps < p ? steps : 0, v_);
  }

  // Sets `pair` to the vector, and below it for complex data i times the vector.
  void pair_up(const Matrix& v, Matrix& pair) const {
    pair.zeros(rows_.multiplicity(), v.cols);
    std::copy_n(v[0], v.stride, pair[0]);
    for (Index j = 0; rows_.complex() && j < v.cols; j += 2) {
      pair[1][j] = -v[0][j + 1];
      pair[1][j + 1] = v[0][j];
    }
  }

  // Adds u v' + v u' to the image.
  void add_outer_products() {
    pair_up(v_, pair_);
    pair_up(u_, other_);
    for (Index k = 0; k < pair_.rows; ++k) {
      for (Index i = 0; i < rows_.p; ++i) {
        add_multiple(image_[i], other_[k][i], pair_[k], rows_.p);
        add_multiple(image_[i], pair_[k][i], other_[k], rows_.p);
      }
    }
  }

  // Returns lam = v' M v. Sums c s^2 over the rows, for s = |v' z|^2 / d, and also either
  // c log(1 + (1 / lam - 1) s) or the slope of the first sum in v.
  double along(const Point& at, Also also) {
    multiply(v_, at.R, u_);
    const double lam = std::max(1 + dot(v_, u_), kLeastRatio);
    pair_up(v_, pair_);
    multiply(pair_, at.W, other_);
    work_.resize(rows_.parts);
    panels_.resize(rows_.tasks.size());
    for (Work& work : work_) {
      work.sums.zeros(1, kSums);
      if (also == kPull) work.pull.zeros(pair_.rows, rows_.p);
    }
    rows_.each_block<double>([&](Index part, const Block<double>& block) {
      add_block(block, at.d[0] + block.first, 1 / lam - 1, also, work_[part]);
    });
    sums_.zeros(1, kSums);
    for (const Work& work : work_) sums_.add(dimension() / problem_.census.weight, work.sums);
    return lam;
  }

  void add_block(const Block<double>& block, const double* distances, double growth, Also also,
                 Work& work) {
    using V = Vec<double>;
    const Index m = other_.rows, width = block.width;
    Matrix& a = panels_[block.task];
    a.resize(m + 1, width);
    multiply(other_, block.X(), panel(a), width);
    V crowding{};
    for (Index i = 0; i < width; i += kLanes<double>) {
      const V d = load(distances + i), inverse = d > kLeastDistance<double> ? 1 / d : V{};
      V s{};
      for (Index k = 0; k < m; ++k) s += load(a[k] + i) * load(a[k] + i) * inverse;
      const V weighted = load(block[kWeight] + i) * s;
      crowding += weighted * s;
      store(a[m] + i, 1 + growth * s);
      for (Index k = 0; also == kPull && k < m; ++k)
        store(a[k] + i, load(a[k] + i) * inverse * weighted);
    }
    work.sums[0][kCrowding] += sum<double>(crowding);
    const double common = rows_.samples.equal_weights ? 1 : 0;
    if (also == kLogs) work.sums[0][kLogged] += weighted_logs(a[m], block[kWeight], width, common);
    for (Index k = 0; also == kPull && k < m; ++k) {
      for (Index j = 0; j < rows_.p; ++j) work.pull[k][j] += dot(a[k], block.X()[j], width);
    }
  }

  // Takes a power step towards the v that maximises the sum of c s^2.
  void sharpen(const Point& at) {
    along(at, kPull);
    Matrix& pull = work_[0].pull;
    for (std::size_t k = 1; k < work_.size(); ++k) pull.add(1, work_[k].pull);
    for (Index j = 0; rows_.complex() && j < rows_.p; j += 2) {
      pull[0][j] += pull[1][j + 1];
      pull[0][j + 1] -= pull[1][j];
    }
    for (Index i = 0; i < rows_.p; ++i) v_[0][i] = dot(at.W[i], pull[0], rows_.p);
    make_unit(v_);
  }

  // Sets the image to Newton's step along one direction, with the others over-relaxed.
  void lengthen(const Point& at, double leading) {
    using namespace shared;
    const double p = dimension(), spread = share_of_a_row(), share = 1 - 1 / std::max(p, 2.0);
    double lam = leading;
    // Equal outliers make a narrow valley. A Ritz vector misses it by enough to spoil a long step.
    if (sums_[0][kCrowding] > 3 / (p + 2) + FOURTH_MOMENT_EXCESS) {
      for (Index k = 0; k < POWER_STEPS; ++k) sharpen(at);
      lam = along(at, kNothing);
    }
    const double slope = (sums_[0][kCrowding] - (2 * lam - 1) / p) / (lam * share);
    const double rate = std::clamp(slope, 0.0, 1 - kLeastRatio);
    const double on_a_sphere = std::min(2 / (problem_.dimension() + 2), MAX_SPHERICAL_RATE);
    const double length = 1 / (1 - std::max(spread, on_a_sphere / (1 + std::abs(leading - 1))));
    image_ = at.R;
    image_.scale(length);
    image_.add_diagonal(1);
    if (!(1 - rate < (1 - spread) * (1 - spread))) return;
    const double reached = std::max(1 + length * (lam - 1), MIN_RELAXED_EIGENVALUE);
    const double extra = (std::log(lam) / (1 - rate) - std::log(reached)) / share;
    const double stretch =
        std::expm1(std::clamp(extra, -MAX_EXTRA_LOG_STEP, MAX_EXTRA_LOG_STEP) / 2);
    multiply(v_, image_, u_);
    u_.scale(stretch);
    u_.add(stretch * dot(v_, u_) / 2, v_);
    add_outer_products();
  }

  Problem& problem_;
  Rows& rows_ = problem_.rows;
  Leading leading_;
  std::vector<Work> work_;      // One for each part.
  std::vector<Matrix> panels_;  // One for each task.
  Matrix v_, papers_, u_, pair_, other_, image_, sums_;
  Index steps_ = 0;
};

}  // namespace tyler
