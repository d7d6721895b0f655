// A weighted quantile by quickselect. Unlike that of std::nth_element, its partition loop has no
// data-dependent branch. The Python counterpart is `_linalg/weighted_quantile.py`.
#pragma once

#include <vector>

#include "base/simd.h"

namespace tyler {

struct WeightedValue {
  double value, weight;
};

// Advances Knuth's linear congruential generator. Use only the high bits of the result.
inline std::uint64_t next_random(std::uint64_t& state) {
  return state = state * 6364136223846793005ULL + 1442695040888963407ULL;
}

// Returns the least value v such that the entries up to v weigh at least `cumulative_weight`, or
// the largest value if there is none. It reorders the entries, of which there must be 1 to 2^32.
inline double weighted_quantile(std::vector<WeightedValue>& entries, double cumulative_weight) {
  WeightedValue *first = entries.data(), *last = first + entries.size();
  std::uint64_t state = 0;
  const auto random_value = [&] {
    return first[(next_random(state) >> 32) * (last - first) >> 32].value;
  };
  WeightedValue* split = nullptr;
  // Moves the entries that satisfy `goes_left` in front of `split`, and returns their weight.
  const auto partition = [&](const auto& goes_left) {
    split = first;
    for (WeightedValue* entry = first; entry != last; ++entry) {
      const WeightedValue moved = *entry;
      *entry = *split;
      *split = moved;
      split += static_cast<Index>(goes_left(moved.value));
    }
    double weight = 0;
    for (const WeightedValue* entry = first; entry != split; ++entry) weight += entry->weight;
    return weight;
  };
  while (last - first > 1) {
    const double a = random_value(), b = random_value(), c = random_value();
    const double pivot = std::max(std::min(a, b), std::min(std::max(a, b), c));
    double left = partition([pivot](double value) { return value < pivot; });
    if (split == first) {
      left = partition([pivot](double value) { return !(pivot < value); });
      if (split == last || left >= cumulative_weight) return pivot;
    }
    if (left >= cumulative_weight) {
      last = split;
    } else {
      first = split;
      cumulative_weight -= left;
    }
  }
  return first->value;
}

}  // namespace tyler
