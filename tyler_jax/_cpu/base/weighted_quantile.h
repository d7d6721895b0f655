// A weighted quantile by quickselect. Unlike that of std::nth_element, its partition loop has no
// data-dependent branch. The Python counterpart is `_linalg/weighted_quantile.py`.
#pragma once

#include <vector>

#include "base/simd.h"

namespace tyler {

struct WeightedValue {
  double value, weight;
};

inline double value_of(const WeightedValue& entry) { return entry.value; }
inline double value_of(double entry) { return entry; }

inline double total_weight(const WeightedValue* first, const WeightedValue* last) {
  double weight = 0;
  for (; first != last; ++first) weight += first->weight;
  return weight;
}
inline double total_weight(const double* first, const double* last) {
  return static_cast<double>(last - first);
}

// Advances Knuth's linear congruential generator. Use only the high bits of the result.
inline std::uint64_t next_random(std::uint64_t& state) {
  return state = state * 6364136223846793005ULL + 1442695040888963407ULL;
}

// Returns the least value v such that the entries up to v weigh at least `cumulative_weight`, or
// the largest value if there is none. It moves the smaller entries in front of that one. There must
// be 1 to 2^32 of them. An entry is a `WeightedValue`, or a double of weight 1.
template <class Entry>
double weighted_quantile(Entry* first, Entry* last, double cumulative_weight) {
  std::uint64_t state = 0;
  const auto random_value = [&] {
    return value_of(first[(next_random(state) >> 32) * (last - first) >> 32]);
  };
  Entry* split = nullptr;
  // Moves the entries that satisfy `goes_left` in front of `split`, and returns their weight.
  const auto partition = [&](const auto& goes_left) {
    split = first;
    for (Entry* entry = first; entry != last; ++entry) {
      const Entry moved = *entry;
      *entry = *split;
      *split = moved;
      split += static_cast<Index>(goes_left(value_of(moved)));
    }
    return total_weight(first, split);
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
  return value_of(*first);
}

inline double weighted_quantile(std::vector<WeightedValue>& entries, double cumulative_weight) {
  return weighted_quantile(entries.data(), entries.data() + entries.size(), cumulative_weight);
}

}  // namespace tyler
