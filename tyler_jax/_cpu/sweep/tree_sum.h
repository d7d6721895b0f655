// The sum of one matrix for each part of the rows.
#pragma once

#include "base/dense.h"

namespace tyler {

// The parts are added in a binary tree that their number fixes, so the bits do not depend on who
// adds them. A task adds up the branches within its own run of parts, and keeps only their sums.
class Total {
 public:
  void begin(Index parts) {
    terms_.resize(parts);
    for (Matrix& term : terms_) term.rows = 0;
  }

  Matrix& operator[](Index part) { return terms_[part]; }

  // Call this when a part is complete. Its task began with part `first`.
  void close(Index part, Index first) {
    const Index end = part + 1;
    for (Index span = 1; end % (2 * span) == 0 && end - 2 * span >= first; span *= 2) {
      const Matrix right = std::move(terms_[end - span]);
      terms_[end - 2 * span].add(1, right);
    }
  }

  // Adds up the remaining branches. Threads share the entries.
  Matrix& end(const Team& team) {
    const auto parts = static_cast<Index>(terms_.size());
    Matrix& whole = terms_[0];
    if (parts == 1) return whole;
    const auto open =
        std::count_if(terms_.begin(), terms_.end(), [](auto& A) { return !A.empty(); });
    const Index slices = std::clamp<Index>((open - 1) * whole.size() / kSliceWork, 1, team.threads);
    team.run(slices, [&](Index slice) {
      const Index first = slice * whole.rows / slices, last = (slice + 1) * whole.rows / slices;
      for (Index span = 1; span < parts; span *= 2) {
        for (Index k = 0; k + span < parts; k += 2 * span) {
          if (terms_[k + span].empty()) continue;
          add_multiple(terms_[k][first], 1, terms_[k + span][first], (last - first) * whole.stride);
        }
      }
    });
    return whole;
  }

 private:
  static constexpr Index kSliceWork = 20'000;  // Additions from another core's cache: some 20 µs.

  std::vector<Matrix> terms_;
};

}  // namespace tyler
