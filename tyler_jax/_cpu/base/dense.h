// Dense linear algebra on p x p matrices: products, triangular solves, Cholesky factors and
// eigenvectors. The Python counterparts are `_linalg/dense.py` and `_linalg/factor.py`.
//
// Throughout the kernel, the whitener of a scatter matrix Q = L L' is the inverse W = inv(L) of its
// Cholesky factor, so that W Q W' = I. A prime marks a transpose.
#pragma once

#include <vector>

#include "base/panels.h"
#include "base/thread_pool.h"

namespace tyler {

// A product of fewer multiply-adds than this takes less time than handing it to another thread.
constexpr Index kMinParallelWork = 400'000;
// A triangular matrix goes to BLAS in this many strips of columns. That skips most of its zeros,
// and leaves each strip large enough for BLAS to be efficient.
constexpr Index kStrips = 8;

inline bool should_parallelize(Index p, Index work) {
  return p <= blas::kCrossover && work > kMinParallelWork;
}

// Sets out = W B for a lower-triangular W, and `squares` to the squared norms of out's columns.
inline void multiply_lower(const Matrix& W, const Matrix& B, Matrix& out, Matrix& squares,
                           const ThreadGroup& thread_group = {}) {
  const Index p = W.rows, n = B.cols;
  out.resize(p, n);
  squares.resize(1, n);
  const Index width = should_parallelize(p, p * p * n / 2) ? kTileWidth : B.stride;
  thread_group.run(width == B.stride ? 1 : (B.stride + width - 1) / width, [&](Index part) {
    const Index k = part * width;
    whiten_panel(const_panel(W), const_panel(B).from(k), panel(out).from(k), p,
                 std::min(width, B.stride - k), squares[0] + k);
  });
}

inline Matrix multiply_lower(const Matrix& W, const Matrix& B,
                             const ThreadGroup& thread_group = {}) {
  Matrix out, squares;
  multiply_lower(W, B, out, squares, thread_group);
  return out;
}

// Sets out = A A'.
inline void gram(const Matrix& A, Matrix& out, const ThreadGroup& thread_group = {}) {
  const Index p = A.rows;
  out.zeros(p, p);
  if (should_parallelize(p, p * p * A.cols / 2)) {
    microkernels::gram_corner(const_panel(A), A.cols, p % 4, panel(out));
    thread_group.run(p / 4, [&](Index k) {
      microkernels::gram_strip(const_panel(A), A.cols, p - 4 - 4 * k, panel(out));
    });
  } else {
    add_gram(const_panel(A), A.cols, out);
  }
  copy_upper_to_lower(out);
}

// Sets out = A A' for a triangular A. Each strip of columns skips the rows that are zero in it.
inline void gram_triangular(const Matrix& A, bool lower, Matrix& out,
                            const ThreadGroup& thread_group) {
  const Index p = A.rows;
  if (p <= blas::kCrossover) return gram(A, out, thread_group);
  out.zeros(p, p);
  const double one = 1;
  for (Index j = 0, width = round_up(p / kStrips, kStripWidth); j < p; j += width) {
    const Index end = std::min(j + width, p), top = lower ? j : 0, bottom = lower ? p : end;
    blas::syrk<double>("L", "T", Size(bottom - top), Size(end - j), &one, A[top] + j,
                       Size(A.stride), &one, out[top] + top, Size(out.stride));
  }
  copy_upper_to_lower(out);
}

namespace microkernels {

// Computes a register tile of C = A B: the R rows from row i on, by V vectors of columns.
template <int R, int V>
TYLER_INLINE void multiply(const Matrix& A, Panel<const double> B, Panel<double> C, Index i) {
  Vec<double> c[R][V] = {};
  for (Index k = 0; k < A.cols; ++k) {
    TYLER_UNROLL for (int v = 0; v < V; ++v) {
      const Vec<double> b = load(B[k] + v * kLanes<double>);
      TYLER_UNROLL for (int r = 0; r < R; ++r) c[r][v] += A[i + r][k] * b;
    }
  }
  TYLER_UNROLL for (int r = 0; r < R; ++r) {
    TYLER_UNROLL for (int v = 0; v < V; ++v) store(C[i + r] + v * kLanes<double>, c[r][v]);
  }
}

// Computes V vectors of columns of C = A B, in all rows.
template <int V>
TYLER_INLINE void multiply_strip(const Matrix& A, Panel<const double> B, Panel<double> C) {
  Index i = 0;
  for (; i + 4 <= A.rows; i += 4) multiply<4, V>(A, B, C, i);
  for (; i < A.rows; ++i) multiply<1, V>(A, B, C, i);
}

}  // namespace microkernels

// Sets `count` columns of C = A B, where count is a whole number of vectors.
inline void multiply(const Matrix& A, Panel<const double> B, Panel<double> C, Index count) {
  if (std::max(A.rows, A.cols) > blas::kCrossover) {
    const double one = 1, zero = 0;
    blas::gemm("N", "N", Size(count), Size(A.rows), Size(A.cols), &one, B.data, Size(B.stride),
               A[0], Size(A.stride), &zero, C.data, Size(C.stride));
    return;
  }
  constexpr Index kStep = kLanes<double>;
  Index k = 0;
  for (; k + kStep < count; k += 2 * kStep)
    microkernels::multiply_strip<2>(A, B.from(k), C.from(k));
  if (k < count) microkernels::multiply_strip<1>(A, B.from(k), C.from(k));
}

inline void multiply(const Matrix& A, const Matrix& B, Matrix& out) {
  out.resize(A.rows, B.cols);
  multiply(A, const_panel(B), panel(out), B.stride);
}

inline Matrix operator*(const Matrix& A, const Matrix& B) {
  Matrix out;
  multiply(A, B, out);
  return out;
}

// Replaces the lower-triangular B by inv(L) B. Each strip of columns skips the zeros above it.
inline void solve_lower(const Matrix& L, Matrix& B) {
  const Index p = L.rows;
  if (p > blas::kCrossover) {
    const double one = 1;
    for (Index j = 0, width = round_up(p / kStrips, kStripWidth); j < p; j += width) {
      blas::trsm("R", "U", "N", "N", Size(std::min(width, p - j)), Size(p - j), &one, L[j] + j,
                 Size(L.stride), B[j] + j, Size(B.stride));
    }
    return;
  }
  constexpr Index kStep = kLanes<double>;
  for (Index i = 0; i < p; ++i) {
    const double inverse = 1 / L[i][i];
    const double* factors = L[i];
    Index j = 0;
    for (; j + 3 * kStep <= i; j += 4 * kStep) {
      Vec<double> b[4];
      TYLER_UNROLL for (int v = 0; v < 4; ++v) b[v] = load(B[i] + j + v * kStep);
      for (Index k = j; k < i; ++k) {
        TYLER_UNROLL for (int v = 0; v < 4; ++v) b[v] -= factors[k] * load(B[k] + j + v * kStep);
      }
      TYLER_UNROLL for (int v = 0; v < 4; ++v) store(B[i] + j + v * kStep, b[v] * inverse);
    }
    for (; j <= i; j += kStep) {
      Vec<double> b = load(B[i] + j);
      for (Index k = j; k < i; ++k) b -= factors[k] * load(B[k] + j);
      store(B[i] + j, b * inverse);
    }
  }
}

inline void invert_lower(const Matrix& W, Matrix& out) {
  out.identity(W.rows);
  solve_lower(W, out);
}

// Replaces the vector b by inv(W) b.
inline void solve_lower(const Matrix& W, double* b) {
  for (Index i = 0; i < W.rows; ++i) {
    for (Index k = 0; k < i; ++k) b[i] -= W[i][k] * b[k];
    b[i] /= W[i][i];
  }
}

// Replaces the vector b by inv(L') b.
inline void solve_upper(const Matrix& L, double* b) {
  for (Index i = L.rows; i-- > 0;) {
    const double x = b[i] /= L[i][i];
    for (Index k = 0; k < i; ++k) b[k] -= L[i][k] * x;
  }
}

// Overwrites the lower triangle of M with its Cholesky factor, which contains NaN unless M is
// positive definite.
inline void cholesky(Matrix& M) {
  const Index p = M.rows;
  if (p > blas::kCrossover) {
    int info = 0;
    blas::potrf("U", blas::Size(p), M[0], blas::Size(M.stride), &info);
    if (info != 0) M[0][0] = kNaN;
    return;
  }
  constexpr Index kStep = kLanes<double>;
  for (Index i = 0; i < p; ++i) {  // Row i of the upper triangle becomes column i of the factor.
    const double* factors = M[i];
    double pivot = M[i][i];
    for (Index k = 0; k < i; ++k) pivot -= factors[k] * factors[k];
    const double diagonal = pivot > 0 ? std::sqrt(pivot) : kNaN, inverse = 1 / diagonal;
    Index j = i + 1;
    for (; j + 2 * kStep <= p; j += 2 * kStep) {
      Vec<double> a = load(M[i] + j), b = load(M[i] + j + kStep);
      for (Index k = 0; k < i; ++k) {
        a -= factors[k] * load(M[k] + j);
        b -= factors[k] * load(M[k] + j + kStep);
      }
      store(M[i] + j, a * inverse);
      store(M[i] + j + kStep, b * inverse);
    }
    for (; j < p; ++j) {
      double a = M[i][j];
      for (Index k = 0; k < i; ++k) a -= factors[k] * M[k][j];
      M[i][j] = a * inverse;
    }
    for (j = i + 1; j < p; ++j) M[j][i] = M[i][j];
    M[i][i] = diagonal;
  }
}

// Replaces W by inv(chol(M)) W, and destroys M.
inline void whiten(Matrix& M, Matrix& W) {
  cholesky(M);
  solve_lower(M, W);
}

// Sets W to the lower-triangular whitener of M, and destroys M.
inline void inverse_cholesky(Matrix& M, Matrix& W) {
  W.identity(M.rows);
  whiten(M, W);
}

// Enlarges the diagonal of a Gram matrix by a few rounding errors, so that its Cholesky factor
// exists even if rounding has left it indefinite (shifted Cholesky). A matrix near the identity
// needs no shift. Returns whether M was shifted.
inline bool shift_diagonal(Matrix& M, double eps = kEpsilon<double>) {
  const auto p = static_cast<double>(M.rows);
  if (!(dot(M, M) - 2 * trace(M) + p > shared::FAR_FROM_IDENTITY)) return false;
  const double shift = std::max(shared::ROUNDING_SLACK * p * eps, rank_tolerance(eps));
  for (Index i = 0; i < M.rows; ++i) M[i][i] *= 1 + shift;
  return true;
}

// Returns log det Q = -2 sum log W_ii. It takes a logarithm only when the running product would
// overflow or underflow.
inline double log_det(const Matrix& W) {
  double total = 0, product = 1;
  for (Index i = 0; i < W.rows; ++i) {
    const double next = product * W[i][i];
    const bool in_range = std::isnormal(next);
    if (!in_range) total += std::log(product);
    product = in_range ? next : W[i][i];
  }
  return -2 * (total + std::log(product));
}

// Returns kappa = sqrt(sum Q_jj inv(Q)_jj), the factor by which whitening with W = inv(L) magnifies
// relative rounding errors.
inline double error_amplification(const Matrix& W, const Matrix& L) {
  double total = 0;
  for (Index j = 0; j < W.cols; j += kLanes<double>) {
    Vec<double> squares{};
    for (Index i = 0; i < W.rows; ++i) squares += load(W[i] + j) * load(W[i] + j);
    for (Index k = j; k < std::min(j + kLanes<double>, W.cols); ++k) {
      total += squares[k - j] * dot(L[k], L[k], L.cols);
    }
  }
  return std::sqrt(total);
}

// Replaces the symmetric A by its eigenvectors, as rows. Returns the eigenvalues, ascending.
inline Matrix eigenvectors(Matrix& A) {
  const Index p = A.rows, work_size = 1 + 6 * p + 2 * p * p, integer_size = 3 + 5 * p;
  Matrix values(1, p), work(1, work_size);
  std::vector<int> integers(integer_size);
  int info = 0;
  blas::syevd("V", "U", Size(p), A[0], Size(A.stride), values[0], work[0], Size(work_size),
              integers.data(), Size(integer_size), &info);
  if (info != 0) A.scale(kNaN);
  return values;
}

}  // namespace tyler
