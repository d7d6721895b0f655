// A reproducible parallel sum of matrices, one from each part of the rows. This file has no Python
// counterpart.
#pragma once

#include "base/dense.h"

namespace tyler {

// Adds the parts pairwise, in a binary tree that depends only on their number, so the bits of the
// sum do not depend on the threads. To save memory, a task adds up the subtrees within its own
// range of parts as it goes, and keeps only their sums.
class TreeSum {
 public:
  void begin(Index parts) {
    terms_.resize(parts);
    for (Matrix& term : terms_) term.rows = 0;
  }

  Matrix& operator[](Index part) { return terms_[part]; }

  // Marks a part as complete, and adds up the subtrees that it completes. `first` is the first part
  // of the same task.
  void complete_part(Index part, Index first) {
    const Index end = part + 1;
    for (Index stride = 1; end % (2 * stride) == 0 && end - 2 * stride >= first; stride *= 2) {
      const Matrix right = std::move(terms_[end - stride]);
      terms_[end - 2 * stride].add(1, right);
    }
  }

  // Adds up the remaining subtrees and returns the sum. Each thread takes a slice of the rows.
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
  // So many additions from another core's cache take about 20 µs, which is worth a thread.
  static constexpr Index kMinSliceWork = 20'000;

  std::vector<Matrix> terms_;
};

}  // namespace tyler
