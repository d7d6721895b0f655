// The direction v that the oracle of tuned GAFW (geodesic away-step Frank-Wolfe) finds, and the
// changes of a scatter matrix along it. All is in whitened coordinates, where the gradient is -R.
// The Python counterparts are in `_solvers/gafw_dense.py`.
#pragma once

#include "solve/dominant_eigenvector.h"
#include "solve/problem.h"

namespace tyler {

class GafwDirection {
 public:
  View lanczos_start;  // The random vector that starts the Lanczos iteration.
  Matrix v;            // The unit direction, as a row.

  explicit GafwDirection(const Problem& problem) : problem_(problem) {}

  void reset() { steps_ = 0; }

  // Sets v to the dominant eigenvector of R. The start vector is rotated by one entry each time.
  void find(const Matrix& R) {
    const Index m = rows_.reals_per_entry(), p = rows_.p / m;
    const Index steps = problem_.settings.lanczos_steps;
    v.zeros(1, rows_.p);
    for (Index j = 0, k = steps_++ % p; j < p; ++j, k = k + 1 < p ? k + 1 : 0)
      v[0][m * k] = lanczos_start.get(0, j);
    eigensolver_.find(R, steps < p ? steps : 0, v);
  }

  // Returns v' A v.
  double quadratic_form(const Matrix& A) {
    multiply(v, A, u_);
    return dot(v, u_);
  }

  // Returns the paper's lam = v' (I + R) v, kept positive.
  double eigenvalue(const Matrix& R) { return std::max(1 + quadratic_form(R), kSqrtEpsilon); }

  // Returns v' W, whose product with a row x is v' z. For complex data a second row gives the
  // imaginary part. The next change of a matrix along v overwrites the result.
  const Matrix& projection_rows(const Matrix& W) {
    real_representation(v, v_real_);
    multiply(v_real_, W, u_real_);
    panels_.resize(rows_.tasks.size());
    return u_real_;
  }

  // Returns the products of the last `projection_rows` with a block's samples, and a scratch row.
  template <class T>
  Panel<T> project(const Block<T>& block) {
    auto& buffer = std::get<Array2D<T>>(panels_[block.task]);
    buffer.resize(u_real_.rows + 1, block.width);
    const Panel<T> out = panel(buffer);
    constexpr Index kStep = kLanes<T>, kVectors = 3;  // Several sums hide each other's latency.
    const Panel<const T> X = block.X();
    const Index p = block.p, last = block.width - kStep;
    for (Index k = 0; k < u_real_.rows; ++k) {
      for (Index i = 0; i <= last; i += kVectors * kStep) {
        Vec<T> sums[kVectors] = {};
        for (Index j = 0; j < p; ++j) {
          const auto entry = static_cast<T>(u_real_[k][j]);
          TYLER_UNROLL for (Index v = 0; v < kVectors; ++v) {
            sums[v] += entry * load(X[j] + std::min(i + v * kStep, last));
          }
        }
        TYLER_UNROLL for (Index v = 0; v < kVectors; ++v) {
          store(out[k] + std::min(i + v * kStep, last), sums[v]);
        }
      }
    }
    return out;
  }

  // Sets Q to the paper's next iterate, I + (lam - 1) v v'.
  void set_rank_one_step(double lam, Matrix& Q) {
    Q.identity(rows_.p);
    u_ = v;
    u_.scale((lam - 1) / 2);
    add_outer_products(Q);
  }

  // Replaces Q by E Q E, for E = I + stretch v v'. That multiplies v' Q v by a factor whose
  // logarithm is given, and is bounded here.
  void stretch(double log_factor, Matrix& Q) {
    const double bound = shared::MAX_EXTRA_LOG_STEP;
    const double stretch = std::expm1(std::clamp(log_factor, -bound, bound) / 2);
    multiply(v, Q, u_);
    u_.scale(stretch);
    u_.add(stretch * dot(v, u_) / 2, v);
    add_outer_products(Q);
  }

 private:
  // Sets the first row of `out` to a and, for complex data, the second row to i times a.
  void real_representation(const Matrix& a, Matrix& out) const {
    out.zeros(rows_.reals_per_entry(), a.cols);
    std::copy_n(a[0], a.stride, out[0]);
    for (Index j = 0; rows_.complex() && j < a.cols; j += 2) {
      out[1][j] = -a[0][j + 1];
      out[1][j + 1] = a[0][j];
    }
  }

  // Adds u v' + v u' to Q.
  void add_outer_products(Matrix& Q) {
    real_representation(v, v_real_);
    real_representation(u_, u_real_);
    for (Index k = 0; k < v_real_.rows; ++k) {
      for (Index i = 0; i < rows_.p; ++i) {
        add_multiple(Q[i], u_real_[k][i], v_real_[k], rows_.p);
        add_multiple(Q[i], v_real_[k][i], u_real_[k], rows_.p);
      }
    }
  }

  const Problem& problem_;
  const PackedRows& rows_ = problem_.rows;
  DominantEigenvector eigensolver_;
  Matrix u_, v_real_, u_real_;
  std::vector<std::tuple<Array2D<float>, Matrix>> panels_;  // One for each task.
  Index steps_ = 0;
};

}  // namespace tyler
