// The dominant eigenvector of a dense symmetric matrix, by the Lanczos method. The Python
// counterpart is `_linalg/dominant_eigenvector.py`.
#pragma once

#include "base/dense.h"

namespace tyler {

// Scales v to unit Frobenius norm, unless it is zero, and returns the norm that it had.
inline double normalize_in_place(Matrix& v) {
  const double squares = dot(v, v);
  const double factor = 1 / std::sqrt(squares + std::numeric_limits<double>::min());
  v.scale(factor);
  return squares * factor;
}

class DominantEigenvector {
 public:
  // Replaces the start vector v by the unit Ritz vector of the symmetric A whose Ritz value is
  // largest in magnitude. With `steps` equal to 0 the Krylov space is the whole space.
  void find(const Matrix& A, Index steps, Matrix& v) {
    if (steps == 0) {
      H_ = A;
      repeated_squaring(v);
    } else {
      tridiagonalize(A, steps, v);
      repeated_squaring(ritz_);
      multiply(ritz_, basis_, v);
    }
    normalize_in_place(v);
  }

 private:
  // Builds the Lanczos basis and the tridiagonal matrix H by the three-term recurrence. Loss of
  // orthogonality only duplicates Ritz values, so one eigenvector needs no reorthogonalisation.
  void tridiagonalize(const Matrix& A, Index steps, Matrix& v) {
    H_.zeros(steps, steps);
    basis_.resize(steps, A.cols);
    for (Index k = 0; k < steps; ++k) {
      const double beta = normalize_in_place(v);
      std::copy_n(v[0], v.stride, basis_[k]);
      multiply(v, A, product_);
      H_[k][k] = dot(v, product_);
      product_.add(-H_[k][k], v);
      if (k > 0) {
        H_[k][k - 1] = H_[k - 1][k] = beta;
        add_multiple(product_[0], -beta, basis_[k - 1], A.cols);
      }
      v.swap(product_);
    }
  }

  // Sets v to the dominant eigenvector of H, which it reads from a column of a high power of H.
  void repeated_squaring(Matrix& v) {
    normalize_in_place(H_);
    power_ = H_;
    for (Index k = 0; k < shared::SQUARINGS; ++k) {
      if (k == shared::SAFE_SQUARINGS) normalize_in_place(power_);
      multiply(power_, power_, product_);
      power_.swap(product_);
    }
    Index largest = 0;
    for (Index j = 1; j < H_.rows; ++j) {
      if (power_[j][j] > power_[largest][largest]) largest = j;
    }
    v.resize(1, H_.rows);
    std::copy_n(power_[largest], v.stride, v[0]);
    if (dot(v, v) == 0) v[0][largest] = 1;
    // Squaring cannot tell an eigenvalue from its negative. Adding the right multiple of v to H v
    // cancels the weaker of the two eigenvectors.
    multiply(v, H_, product_);
    const double size = std::sqrt(dot(product_, product_) / dot(v, v)) + kEpsilon<double>;
    product_.add(dot(v, product_) < 0 ? -size : size, v);
    v.swap(product_);
  }

  Matrix H_, basis_, product_, power_, ritz_;
};

}  // namespace tyler
