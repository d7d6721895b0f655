// Copies between the caller's arrays and our matrices.
#pragma once

#include <cfloat>

#include "base/call.h"
#include "base/matrix.h"

namespace tyler {

inline void read_matrix(const View& from, Matrix& A) {
  const Index p = from.real_cols();
  A.zeros(p, p);
  for (Index i = 0; i < from.rows; ++i) {
    if (from.type == Type::kF64 && !from.complex && from.col_stride == 8) {
      std::memcpy(A[i], from.data + i * from.row_stride, 8 * p);
      continue;
    }
    for (Index j = 0; j < p && !from.complex; ++j) A[i][j] = from.get(i, j);
    for (Index j = 0; j < p && from.complex; j += 2) {
      A[2 * i][j] = A[2 * i + 1][j + 1] = from.get(i, j);
      A[2 * i + 1][j] = from.get(i, j + 1);
      A[2 * i][j + 1] = -from.get(i, j + 1);
    }
  }
}

// Tells whether the matrix is finite in the result's precision. Results are in C order.
inline bool write(const Matrix& A, const View& to, bool hermitian) {
  const double largest = to.type == Type::kF32 ? FLT_MAX : DBL_MAX;
  bool finite = true;
  if (to.type == Type::kF64 && !to.complex) {
    Vec<double> zero{};  // NaN, if any entry is not finite.
    for (Index k = 0; k < A.size(); k += kLanes<double>) zero += 0 * load(A[0] + k);
    for (Index i = 0; i < to.rows; ++i) std::memcpy(to.data + i * to.row_stride, A[i], 8 * A.cols);
    return sum<double>(zero) == 0;
  }
  for (Index i = 0; i < to.rows; ++i) {
    for (Index j = 0; j < A.cols; ++j) {
      double value = to.complex ? A[2 * i + j % 2][j & ~Index{1}] : A[i][j];
      if (to.complex && hermitian && j % 2 == 1) value = (value - A[2 * i][j]) / 2;
      finite &= std::abs(value) <= largest;
      to.set(value, i, j);
    }
  }
  return finite;
}

inline void write_vector(const Matrix& v, const View& to) {
  for (Index j = 0; j < v.cols; ++j) to.set(v[0][j], 0, j);
}

}  // namespace tyler
