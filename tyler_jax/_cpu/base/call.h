// The arguments of a kernel call: scalar settings and arrays, each under the name that it has in
// Python. `_dispatch/kernel_calls.py` builds them, and `_cpu/calls.py` passes them.
#pragma once

#include <stdexcept>
#include <string>
#include <string_view>

#include "base/views.h"

namespace tyler {

// The codes of `_status.py`, from best to worst.
enum Status : std::int8_t { kConverged, kMaxSteps, kStalled, kNoSolution, kInvalidInput };

// The enumerators are in the order of their strings in `Settings::set`.
enum class Operation : std::uint8_t { kSolve, kMedian, kPass, kDistances, kWhiten, kScales };
enum class Solver : std::uint8_t { kAnderson, kGafw };
enum class Family : std::uint8_t { kTyler, kStudentT, kHuber };
enum class Location : std::uint8_t { kMedian, kJoint, kNone };
enum class Normalize : std::uint8_t { kTrace, kDet, kGaussian, kNone };
enum class NanPolicy : std::uint8_t { kRaise, kOmit, kMarginalize };
enum class Mixing : std::uint8_t { kAuto, kWeights, kMatrix };

[[noreturn]] inline void throw_unknown_name(std::string_view name) {
  throw std::invalid_argument("The kernel does not know " + std::string(name) + ". Build it anew.");
}

// The options that are the same for all members of a batch.
struct Settings {
  Operation operation{};
  Solver solver{};
  Family family{};
  Location location = Location::kNone;
  Normalize normalize = Normalize::kNone;
  NanPolicy nan_policy{};
  Mixing mixing{};
  // The number of past steps in Anderson mixing, and of Lanczos steps in GAFW.
  Index depth = 1, lanczos_steps = 1;
  Index rank = 0;  // 0 stands for Python's None, and -1 for "auto".
  bool automatic_shrinkage = false, automatic_df = false, target_given = false, line_search = false;
  bool rescales_start = false;
  double eps = kEpsilon<double>;  // The machine epsilon of the results' dtype.
  // For rank="auto": the machine epsilon of the dtype that X was stored in, and the relative
  // singular value below which a direction counts as rounding error.
  double stored_eps = 0, rounding_level = 0;
  // For the columns' scales: the fraction of a value that counts as its rounding error.
  double relative_resolution = 0;

  // Sets the named option from `text` if its value is a string, and otherwise from `number`.
  void set(std::string_view name, std::string_view text, double number) {
    const auto set_enum = [&](auto& setting, std::initializer_list<std::string_view> choices) {
      const auto* found = std::find(choices.begin(), choices.end(), text);
      if (found == choices.end()) throw_unknown_name(text);
      setting = static_cast<std::decay_t<decltype(setting)>>(found - choices.begin());
    };
    const auto set_number = [](auto& to, double value) {
      to = static_cast<std::decay_t<decltype(to)>>(value);
    };
    if (name == "operation")
      return set_enum(operation, {"solve", "median", "pass", "distances", "whiten", "scales"});
    if (name == "solver") return set_enum(solver, {"Anderson", "GAFW"});
    if (name == "family") return set_enum(family, {"Tyler", "StudentT", "Huber"});
    if (name == "location") return set_enum(location, {"median", "joint"});
    if (name == "normalize") return set_enum(normalize, {"trace", "det", "gaussian"});
    if (name == "nan_policy") return set_enum(nan_policy, {"raise", "omit", "marginalize"});
    if (name == "mixing") return set_enum(mixing, {"auto", "weights", "matrix"});
    if (name == "depth") return set_number(depth, number);
    if (name == "lanczos_steps") return set_number(lanczos_steps, number);
    if (name == "line_search") return set_number(line_search, number);
    if (name == "rank") return set_number(rank, text == "auto" ? -1 : number);
    if (name == "automatic_shrinkage") return set_number(automatic_shrinkage, number);
    if (name == "automatic_df") return set_number(automatic_df, number);
    if (name == "target_given") return set_number(target_given, number);
    if (name == "rescales_start") return set_number(rescales_start, number);
    if (name == "eps") return set_number(eps, number);
    if (name == "stored_eps") return set_number(stored_eps, number);
    if (name == "rounding_level") return set_number(rounding_level, number);
    if (name == "relative_resolution") return set_number(relative_resolution, number);
    throw_unknown_name(name);
  }

  bool has_single_precision_results() const { return eps > kEpsilon<double>; }
  // Returns x rounded to the precision of the results.
  double rounded(double x) const {
    return has_single_precision_results() ? static_cast<float>(x) : x;
  }
};

// Lists the name of each array, and its number of axes within one member of a batch.
// clang-format off
#define TYLER_ARRAYS(A)                                                                         \
  A(X, 2) A(location, 1) A(weights, 1) A(shrinkage, 0) A(init, 2) A(parameter, 0) A(tol, 0)     \
  A(max_steps, 0) A(Q, 2) A(Q_inv, 2) A(whitener, 2) A(f, 0) A(residual, 0) A(num_steps, 0)     \
  A(status, 0) A(df, 0) A(rank, 0) A(scale_factor, 0) A(initial_location, 1) A(projector, 2)    \
  A(median_status, 0) A(coincident_fraction, 0) A(gram, 2) A(distances, 1) A(target, 2)         \
  A(lanczos_start, 1) A(init_location, 1) A(init_df, 0) A(scales, 1) A(columns, 2)
// clang-format on

// One view for each array above. The view of an array that was not passed is null.
struct Arrays {
#define TYLER_FIELD(name, axes) View name;
  TYLER_ARRAYS(TYLER_FIELD)

  // Returns the field of this name, and its number of axes.
  static std::pair<View Arrays::*, int> find(std::string_view wanted) {
#define TYLER_MATCH(name, axes) \
  if (wanted == #name) return {&Arrays::name, axes};
    TYLER_ARRAYS(TYLER_MATCH)
    throw_unknown_name(wanted);
  }
};

// The inputs and outputs of one problem in a batch.
struct BatchMember {
  Arrays in, out;
};

}  // namespace tyler
