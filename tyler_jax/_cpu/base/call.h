// What a call passes. The enumerations follow the tables in calls.py.
#pragma once

#include <array>

#include "base/simd.h"

namespace tyler {

enum class Operation : std::uint8_t { kSolve, kMedian, kPass, kDistances, kWhiten };
enum class Centre : std::uint8_t { kGiven, kMedian, kJoint };
enum class Scale : std::uint8_t { kOwn, kTrace, kDet, kGaussian };
enum class Mixing : std::uint8_t { kAuto, kWeights, kMatrix };
enum class Kind : std::uint8_t { kTyler, kStudentT, kHuber };
enum class Gaps : std::uint8_t { kRaise, kOmit, kMarginalize };

enum Status : std::int8_t {
  kRunning = -1,
  kConverged,
  kMaxSteps,
  kStalled,
  kNoSolution,
  kInvalidInput
};

struct Settings {
  Operation operation;
  Centre centre;
  Scale scale;
  Mixing mixing;
  Kind family;
  Gaps gaps;
  Index depth;
  Index rank;  // 0 for none, -1 for "auto".
  bool automatic_shrinkage, automatic_df;
  double eps, stored_eps;  // Of the results, and of X as it was stored if that is coarser.
};

enum class Type : std::uint8_t { kF32, kF64, kI8, kI16, kI32, kI64, kU8, kU16, kU32, kU64 };

// Calls `function` with a zero of the type.
template <class Function>
inline auto with_type(Type type, const Function& function) {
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

// One member's matrix, vector or scalar, in the caller's memory. Strides are in bytes.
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
  // Complex entries count as two columns.
  double get(Index i = 0, Index j = 0) const {
    const char* from = data + i * row_stride + offset(j);
    if (type == Type::kF64) return read<double>(from);
    return with_type(type, [&](auto zero) { return read<decltype(zero)>(from); });
  }
  __attribute__((always_inline)) void set(double value, Index i = 0, Index j = 0) const {
    char* to = data + i * row_stride + offset(j);
    const auto put = [&](auto narrowed) { std::memcpy(to, &narrowed, sizeof narrowed); };
    if (type == Type::kF64) return put(value);
    if (type == Type::kF32) put(static_cast<float>(value));
    if (type == Type::kI32) put(static_cast<std::int32_t>(value));
  }
};

enum Slot : std::uint8_t {
  kX,
  kLocation,
  kWeights,
  kShrinkage,
  kInit,
  kParameter,
  kTol,
  kBudget,
  kQ,
  kQInv,
  kWhitener,
  kCentre,
  kFactor,
  kF,
  kResidual,
  kSteps,
  kStatus,
  kDf,
  kRank,
  kSize,
  kAnchor,
  kProjector,
  kMedianStatus,
  kGram,
  kDistances,
  kSlots
};
constexpr std::array<int, kSlots> kCoreRanks = {2, 1, 1, 0, 2, 0, 0, 0, 2, 2, 2, 1, 0,
                                                0, 0, 0, 0, 0, 0, 0, 1, 2, 0, 2, 1};

using Member = std::array<View, kSlots>;

}  // namespace tyler
