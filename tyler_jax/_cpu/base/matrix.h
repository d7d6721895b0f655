// A row-major real matrix whose rows are padded to whole SIMD vectors, and its elementwise
// operations. This file has no Python counterpart.
//
// Complex data is solved as real data of twice the dimension: a + ib is the pair (a, b), and a
// matrix entry is the block [a -b; b a]. A real matrix of such blocks is called circular, like the
// covariance of a circular complex random vector. A pass over the data costs the same flops that
// way, and everything else is written only once.
#pragma once

#include <utility>

#include "base/buffer_pool.h"
#include "base/simd.h"

namespace tyler {

// The bytes in a cache line, which holds the widest SIMD vector, and the entries in the strips of
// two cache lines in which a matrix is transposed.
constexpr Index kCacheLine = 64, kStripWidth = 16;

// A matrix that owns its memory, which is aligned to a cache line and comes from the buffer pool.
template <class T>
class Array2D {
 public:
  Index rows = 0, cols = 0, stride = 0;

  Array2D() = default;
  Array2D(Index new_rows, Index new_cols) { zeros(new_rows, new_cols); }
  Array2D(const Array2D& other) { *this = other; }
  Array2D(Array2D&& other) noexcept { swap(other); }
  ~Array2D() {
    if (memory_ != nullptr) release();
  }

  Array2D& operator=(const Array2D& other) {
    if (this == &other) return *this;
    resize(other.rows, other.cols);
    std::copy_n(other.data_, size(), data_);
    return *this;
  }
  Array2D& operator=(Array2D&& other) noexcept {
    swap(other);
    return *this;
  }

  // Leaves the entries undefined, and keeps the memory if it is large enough.
  void resize(Index new_rows, Index new_cols) {
    rows = new_rows;
    cols = new_cols;
    stride = round_up(cols, std::max(4, kLanes<T>));
    // With a stride that is a multiple of 64, a column's entries would compete for one cache set.
    if (stride % 64 == 0) stride += 16;
    if (size() > capacity_) allocate();
  }
  void zeros(Index new_rows, Index new_cols) {
    resize(new_rows, new_cols);
    std::fill_n(data_, size(), T{});
  }
  void identity(Index p) {
    zeros(p, p);
    add_diagonal(1);
  }

  Index size() const { return rows * stride; }
  bool empty() const { return rows == 0; }
  T* operator[](Index i) { return data_ + i * stride; }
  const T* operator[](Index i) const { return data_ + i * stride; }

  void add_diagonal(T value) {
    for (Index i = 0; i < cols; ++i) (*this)[i][i] += value;
  }
  void scale(T factor) {
    for (Index k = 0, end = size(); k < end; k += kLanes<T>) {
      store(data_ + k, load(data_ + k) * factor);
    }
  }
  // Adds a multiple of the first `rows` rows of another array.
  void add(T factor, const Array2D& other) {
    for (Index k = 0, end = size(); k < end; k += kLanes<T>) {
      store(data_ + k, load(data_ + k) + factor * load(other.data_ + k));
    }
  }

  void swap(Array2D& other) noexcept {
    std::swap(rows, other.rows);
    std::swap(cols, other.cols);
    std::swap(stride, other.stride);
    std::swap(capacity_, other.capacity_);
    std::swap(memory_, other.memory_);
    std::swap(data_, other.data_);
  }

 private:
  static std::size_t bytes(Index entries) { return entries * sizeof(T) + kCacheLine; }

  __attribute__((noinline)) void release() { buffer_pool::release(memory_, bytes(capacity_)); }

  __attribute__((noinline)) void allocate() {
    void* memory = buffer_pool::acquire(bytes(size()));
    if (memory_ != nullptr) release();
    memory_ = memory;
    const auto misalignment = reinterpret_cast<std::uintptr_t>(memory) % kCacheLine;
    data_ = reinterpret_cast<T*>(static_cast<char*>(memory) + (kCacheLine - misalignment));
    capacity_ = size();
  }

  Index capacity_ = 0;
  void* memory_ = nullptr;
  T* data_ = nullptr;
};

using Matrix = Array2D<double>;  // A vector is a matrix of one row.

// Returns the inner product of two arrays of `count` numbers, zero-padded to whole SIMD vectors.
template <class T>
inline double dot(const T* a, const T* b, Index count) {
  constexpr Index kStep = kLanes<T>;
  Vec<T> even{}, odd{};
  Index k = 0;
  for (; k + kStep < count; k += 2 * kStep) {
    even += load(a + k) * load(b + k);
    odd += load(a + k + kStep) * load(b + k + kStep);
  }
  if (k < count) even += load(a + k) * load(b + k);
  return sum<T>(even + odd);
}

// Returns the Frobenius inner product.
inline double dot(const Matrix& A, const Matrix& B) { return dot(A[0], B[0], A.size()); }

// Adds factor * from to `to`, as BLAS's axpy does. Both arrays are padded to whole SIMD vectors.
inline void add_multiple(double* to, double factor, const double* from, Index count) {
  for (Index k = 0; k < count; k += kLanes<double>) {
    store(to + k, load(to + k) + factor * load(from + k));
  }
}

// Adds all other rows to the first, in order.
inline void sum_rows_into_first(Matrix& A) {
  for (Index k = 1; k < A.rows; ++k) add_multiple(A[0], 1, A[k], A.cols);
}

inline double trace(const Matrix& A) {
  double total = 0;
  for (Index i = 0; i < A.cols; ++i) total += A[i][i];
  return total;
}

inline void transpose(const Matrix& A, Matrix& out) {
  out.zeros(A.cols, A.rows);
  for (Index first = 0; first < A.rows; first += kStripWidth) {
    for (Index j = 0; j < A.cols; ++j) {
      for (Index i = first; i < std::min(first + kStripWidth, A.rows); ++i) out[j][i] = A[i][j];
    }
  }
}

inline Matrix transposed(const Matrix& A) {
  Matrix out;
  transpose(A, out);
  return out;
}

// Copies the upper triangle to the lower one.
inline void copy_upper_to_lower(Matrix& A) {
  for (Index first = 0; first < A.rows; first += kStripWidth) {
    for (Index i = first + 1; i < A.rows; ++i) {
      for (Index j = first; j < std::min(first + kStripWidth, i); ++j) A[i][j] = A[j][i];
    }
  }
}

// Replaces A by the nearest circular matrix. The Gram matrix of complex rows in their real form
// becomes half of their complex Gram matrix.
inline void make_circular(Matrix& A) {
  for (Index i = 0; i < A.rows; i += 2) {
    for (Index j = 0; j < A.cols; j += 2) {
      const double a = (A[i][j] + A[i + 1][j + 1]) / 2, b = (A[i + 1][j] - A[i][j + 1]) / 2;
      A[i][j] = A[i + 1][j + 1] = a;
      A[i + 1][j] = b;
      A[i][j + 1] = -b;
    }
  }
}

// Makes a lower-triangular matrix circular, given that its complex diagonal is real.
inline void make_circular_lower(Matrix& W) {
  for (Index i = 0; i < W.rows; i += 2) W[i + 1][i] = 0;
  make_circular(W);
}

}  // namespace tyler
