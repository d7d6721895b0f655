// Imputation of missing entries, which is the E-step of the EM algorithm. With the precision matrix
// A = W'W, the missing part m of a row has the conditional mean -inv(A_mm) A_mo x_o and the
// conditional covariance inv(A_mm), given its observed part o. The Python counterpart is
// `_linalg/imputation.py`.
#pragma once

#include "base/dense.h"

namespace tyler {

// Imputes rows one by one. Consecutive rows with the same missingness pattern reuse one Cholesky
// factor of A_mm.
class Imputer {
 public:
  Matrix covariance;  // The weighted sum of the conditional covariances, each zero-padded to p x p.
  double log_dets = 0;  // The weighted sum of log det A_mm.

  void begin(Index p) {
    covariance.zeros(p, p);
    log_dets = weight_ = 0;
    pattern_.clear();
  }

  // Replaces the missing entries of x, which must be zero, by their conditional mean.
  void impute(const Matrix& A, const std::vector<Index>& missing, double weight, double* x) {
    if (missing != pattern_) factorize(A, missing);
    weight_ += weight;
    const auto m = static_cast<Index>(missing.size());
    rhs_.zeros(1, m);
    for (Index a = 0; a < m; ++a) rhs_[0][a] = dot(A[missing[a]], x, A.cols);
    // Two triangular products are backward stable, and one product with inv(A_mm) is not.
    mean_.zeros(1, m);
    for (Index a = 0; a < m; ++a) {
      add_multiple(mean_[0], -dot(inverse_factor_[a], rhs_[0], a + 1), inverse_factor_[a], a + 1);
    }
    for (Index a = 0; a < m; ++a) x[missing[a]] = mean_[0][a];
  }

  // Adds the rows imputed with the current pattern to `covariance` and `log_dets`.
  void flush() {
    if (weight_ == 0) return;
    transpose(inverse_factor_, block_);
    gram(block_, inverse_);
    for (Index a = 0; a < inverse_factor_.rows; ++a) {
      double* row = covariance[pattern_[a]];
      for (Index b = 0; b < inverse_factor_.rows; ++b) row[pattern_[b]] += weight_ * inverse_[a][b];
    }
    log_dets += weight_ * log_det(inverse_factor_);
    weight_ = 0;
  }

 private:
  void factorize(const Matrix& A, const std::vector<Index>& missing) {
    flush();
    pattern_ = missing;
    const auto m = static_cast<Index>(missing.size());
    block_.zeros(m, m);
    for (Index a = 0; a < m; ++a) {
      for (Index b = 0; b < m; ++b) block_[a][b] = A[missing[a]][missing[b]];
    }
    inverse_cholesky(block_, inverse_factor_);
  }

  std::vector<Index> pattern_;
  double weight_ = 0;
  Matrix inverse_factor_, block_, inverse_, rhs_, mean_;
};

}  // namespace tyler
