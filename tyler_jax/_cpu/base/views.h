// Strided views of the caller's arrays, of any dtype, and copies between them and our matrices.
// This file has no Python counterpart.
#pragma once

#include <cfloat>

#include "base/matrix.h"

namespace tyler {

enum class Type : std::uint8_t { kF32, kF64, kI8, kI16, kI32, kI64, kU8, kU16, kU32, kU64 };

// Calls `function` with a zero of the C++ type that `type` names.
template <class Function>
inline auto dispatch_on_type(Type type, const Function& function) {
  switch (type) {
    case Type::kF32: return function(float{});
    case Type::kI8: return function(std::int8_t{});
    case Type::kI16: return function(std::int16_t{});
    case Type::kI32: return function(std::int32_t{});
    case Type::kI64: return function(std::int64_t{});
    case Type::kU8: return function(std::uint8_t{});
    case Type::kU16: return function(std::uint16_t{});
    case Type::kU32: return function(std::uint32_t{});
    case Type::kU64: return function(std::uint64_t{});
    default: return function(double{});
  }
}

template <class S>
inline double read(const char* from) {
  S value;
  std::memcpy(&value, from, sizeof value);
  return static_cast<double>(value);
}

// A matrix, vector or scalar of one batch member, in the caller's memory. Strides are in bytes.
struct View {
  char* data = nullptr;
  Type type = Type::kF64;
  bool complex = false;
  Index rows = 1, cols = 1, row_stride = 0, col_stride = 0;

  explicit operator bool() const { return data != nullptr; }
  Index real_cols() const { return complex ? 2 * cols : cols; }
  Index offset(Index j) const {
    return complex ? (j >> 1) * col_stride + (j & 1) * (type == Type::kF32 ? 4 : 8)
                   : j * col_stride;
  }
  // Returns entry (i, j). The real and imaginary parts of a complex entry count as two columns.
  double get(Index i = 0, Index j = 0) const {
    const char* from = data + i * row_stride + offset(j);
    if (type == Type::kF64) return read<double>(from);
    return dispatch_on_type(type, [&](auto zero) { return read<decltype(zero)>(from); });
  }
  __attribute__((always_inline)) void set(double value, Index i = 0, Index j = 0) const {
    char* to = data + i * row_stride + offset(j);
    const auto put = [&](auto narrowed) { std::memcpy(to, &narrowed, sizeof narrowed); };
    if (type == Type::kF64) return put(value);
    if (type == Type::kF32) put(static_cast<float>(value));
    if (type == Type::kI32) put(static_cast<std::int32_t>(value));
  }
};

// The samples are transposed into panels this many rows at a time.
constexpr int kGatherRows = std::min(4, kLanes<double>);
using GatherVec = Vec<double, kGatherRows>;

// Calls put(j, x) for the columns j = first, ..., end - 1. Lane l of x holds entry j of the row
// that starts at from[l], whose entries have the type S.
template <class S, class Put>
TYLER_INLINE void gather_columns(const View& X, const char* const* from, Index first, Index end,
                                 const Put& put) {
  Index j = first;
#if defined(__AVX2__)
  if (std::is_same_v<S, double> && X.col_stride == (X.complex ? 16 : 8)) {
    for (; j + 1 < end; j += 2) {
      const auto pair = [&](int l) { return reinterpret_cast<const double*>(from[l]) + j; };
      const auto both = [&](int l) {
        const __m256d low = _mm256_castpd128_pd256(_mm_loadu_pd(pair(l)));
        return _mm256_insertf128_pd(low, _mm_loadu_pd(pair(l + 2)), 1);
      };
      const __m256d even = both(0), odd = both(1);
      put(j, _mm256_unpacklo_pd(even, odd));
      put(j + 1, _mm256_unpackhi_pd(even, odd));
    }
  }
#endif
  for (; j < end; ++j) {
    const Index offset = X.offset(j);
    GatherVec x{};
    // As a loop this would go through memory, and the load would wait for the narrower stores.
    TYLER_UNROLL for (int l = 0; l < kGatherRows; ++l) x[l] = read<S>(from[l] + offset);
    put(j, x);
  }
}

// Rows of contiguous floats are transposed this many at a time, without conversion.
constexpr int kFloatRows = std::min(8, kLanes<float>);
using FloatRowsVec = Vec<float, kFloatRows>;

inline bool has_contiguous_floats(const View& X) {
  return X.type == Type::kF32 && X.col_stride == (X.complex ? 8 : 4);
}

// Calls put(j, x) for each of p columns. The last four may overlap earlier ones, so `put` must be
// idempotent. Lane l of x holds entry j of the row of contiguous floats that starts at from[l].
template <class Put>
TYLER_INLINE void gather_floats(const char* const* from, Index p, const Put& put) {
#if defined(__AVX2__)
  for (Index next = 0; next < p && p >= 4; next += 4) {
    const Index j = std::min(next, p - 4);
    const auto four = [&](int l) {
      return _mm_loadu_ps(reinterpret_cast<const float*>(from[l]) + j);
    };
    const auto both = [&](int l) {
      return _mm256_insertf128_ps(_mm256_castps128_ps256(four(l)), four(l + 4), 1);
    };
    const __m256 a = both(0), b = both(1), c = both(2), d = both(3);
    const __m256 ab_low = _mm256_unpacklo_ps(a, b), ab_high = _mm256_unpackhi_ps(a, b);
    const __m256 cd_low = _mm256_unpacklo_ps(c, d), cd_high = _mm256_unpackhi_ps(c, d);
    put(j, _mm256_shuffle_ps(ab_low, cd_low, 0x44));
    put(j + 1, _mm256_shuffle_ps(ab_low, cd_low, 0xee));
    put(j + 2, _mm256_shuffle_ps(ab_high, cd_high, 0x44));
    put(j + 3, _mm256_shuffle_ps(ab_high, cd_high, 0xee));
  }
  if (p >= 4) return;
#endif
  for (Index j = 0; j < p; ++j) {
    FloatRowsVec x{};
    TYLER_UNROLL for (int l = 0; l < kFloatRows; ++l) {
      x[l] = static_cast<float>(read<float>(from[l] + 4 * j));
    }
    put(j, x);
  }
}

template <class T>
TYLER_INLINE void store_converted(T* to, GatherVec x) {
  store<T, kGatherRows>(to, __builtin_convertvector(x, Vec<T, kGatherRows>));
}

// Copies a square matrix into A. A complex one becomes a circular real matrix of twice the size.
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

// Copies A to a C-ordered output, and returns whether it is finite in the output's precision. With
// `hermitian`, complex output is made exactly Hermitian.
inline bool write_matrix(const Matrix& A, const View& to, bool hermitian) {
  const double largest = to.type == Type::kF32 ? FLT_MAX : DBL_MAX;
  bool finite = true;
  for (Index k = 0; k < A.size(); k += kLanes<double>)
    finite &= all_lanes((load(A[0] + k) <= largest) & (load(A[0] + k) >= -largest));
  const auto copy = [&](auto* out) {
    using T = std::remove_pointer_t<decltype(out)>;
    const Index p = A.cols;
    for (Index i = 0; i < to.rows; ++i, out += p) {
      Index j = 0;
      for (; !to.complex && j + kGatherRows <= p; j += kGatherRows)
        store_converted(out + j, load<double, kGatherRows>(A[i] + j));
      for (; !to.complex && j < p; ++j) out[j] = static_cast<T>(A[i][j]);
      for (; j < p; j += 2) {
        const double imaginary = A[2 * i + 1][j];
        out[j] = static_cast<T>(A[2 * i][j]);
        out[j + 1] = static_cast<T>(hermitian ? (imaginary - A[2 * i][j + 1]) / 2 : imaginary);
      }
    }
  };
  to.type == Type::kF32 ? copy(reinterpret_cast<float*>(to.data))
                        : copy(reinterpret_cast<double*>(to.data));
  return finite;
}

inline void write_vector(const Matrix& v, const View& to) {
  for (Index j = 0; j < v.cols; ++j) to.set(v[0][j], 0, j);
}

}  // namespace tyler
