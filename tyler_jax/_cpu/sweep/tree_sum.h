// The sum of one matrix for each part of the rows.
#pragma once

#include "base/dense.h"

namespace tyler {

// The parts are added in a binary tree that their number fixes, so the bits do not depend on who
// adds them. A task adds up the branches within its own run of parts, and keeps only their sums.
class TreeSum {
 public:
  void begin(Index parts) {
    terms_.resize(parts);
    for (Matrix& term : terms_) term.rows = 0;
  }

  Matrix& operator[](Index part) { return terms_[part]; }

  // Call this when a part is complete. Its task began with part `first`.
  void complete_part(Index part, Index first) {
    const Index end = part + 1;
    for (Index stride = 1; end % (2 * stride) == 0 && end - 2 * stride >= first; stride *= 2) {
      const Matrix right = std::move(terms_[end - stride]);
      terms_[end - 2 * stride].add(1, right);
    }
  }

  // Adds up the remaining branches. Threads share the entries.
  Matrix& finish(const ThreadGroup& thread_group) {
    const auto parts = static_cast<Index>(terms_.size());
    Matrix& result = terms_[0];
    if (parts == 1) return result;
    const auto remaining =
        std::count_if(terms_.begin(), terms_.end(), [](auto& A) { return !A.empty(); });
    const Index slices =
        std::clamp<Index>((remaining - 1) * result.size() / kMinSliceWork, 1, thread_group.threads);
    thread_group.run(slices, [&](Index slice) {
      const Index first = slice * result.rows / slices, last = (slice + 1) * result.rows / slices;
      for (Index stride = 1; stride < parts; stride *= 2) {
        for (Index k = 0; k + stride < parts; k += 2 * stride) {
          if (terms_[k + stride].empty()) continue;
          add_multiple(terms_[k][first], 1, terms_[k + stride][first],
                       (last - first) * result.stride);
        }
      }
    });
    return result;
  }

 private:
  static constexpr Index kMinSliceWork =
      20'000;  // Additions from another core's cache: some 20 µs.

  std::vector<Matrix> terms_;
};

}  // namespace tyler
