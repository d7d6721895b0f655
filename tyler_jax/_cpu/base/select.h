// A weighted quantile. Unlike std::nth_element, its loop has no branch that the data decides.
#pragma once

#include <vector>

#include "base/simd.h"

namespace tyler {

struct Weighted {
  double value, weight;
};

// Knuth's generator. Its high bits are the good ones.
inline std::uint64_t next_random(std::uint64_t& state) {
  return state = state * 6364136223846793005ULL + 1442695040888963407ULL;
}

// Returns the least value up to which the weights reach `target`, or else the largest. It reorders
// the entries, of which there are from 1 to 2^32. None is NaN.
inline double select(std::vector<Weighted>& entries, double target) {
  Weighted *first = entries.data(), *last = first + entries.size();
  std::uint64_t state = 0;
  const auto any = [&] { return first[(next_random(state) >> 32) * (last - first) >> 32].value; };
  for (bool is_least = false; last - first > 1;) {
    const double a = any(), b = any(), c = any();
    const double middle = std::max(std::min(a, b), std::min(std::max(a, b), c));
    // Equal values go left only after a split that left nothing there.
    const double pivot = is_least ? std::nextafter(middle, kInfinity) : middle;
    Weighted* split = first;
    for (Weighted* entry = first; entry != last; ++entry) {
      const Weighted moved = *entry;
      *entry = *split;
      *split = moved;
      split += static_cast<Index>(moved.value < pivot);
    }
    const auto is_middle = [&](const Weighted& entry) { return entry.value == middle; };
    is_least = split == first;
    if ((is_least || split == last) && std::all_of(first, last, is_middle)) return middle;
    double below = 0;
    for (const Weighted* entry = first; entry != split; ++entry) below += entry->weight;
    if (split == last || (!is_least && below >= target)) {
      last = split;
    } else {
      first = split;
      target -= below;
    }
  }
  return first->value;
}

}  // namespace tyler
