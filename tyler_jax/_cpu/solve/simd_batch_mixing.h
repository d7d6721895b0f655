// Anderson mixing for one batch member in each SIMD lane. It is the method of mixing.h with only
// two past steps, so that the normal equations have a closed form. This file has no Python
// counterpart.
#pragma once

#include <vector>

#include "base/simd.h"

namespace tyler {

template <class T>
class SimdBatchMixing {
 public:
  using V = Vec<T>;
  static constexpr Index kDepth = 2;

  // The state of one unknown.
  struct Entry {
    V r, move;  // The plain fixed-point step, and the step to take.
    V last_r, residual_differences[kDepth], map_differences[kDepth];
  };
  std::vector<Entry> entries;

  void begin(Index size, double relaxation) {
    entries.assign(size, Entry{});
    relaxation_ = static_cast<T>(relaxation);
    count_ = 0;
  }

  // Sets each `move` from r. It is 0 in the lanes outside the mask `moves`. In the others it is the
  // mixed step where `mixes` is set, and the plain step elsewhere.
  template <class Mask>
  void compute_moves(Mask moves, Mask mixes) {
    const Index newest = count_ % kDepth;
    V aa{}, ab{}, bb{}, ar{}, br{};
    for (Entry& e : entries) {
      if (count_ > 0) {
        e.residual_differences[newest] = e.r - e.last_r;
        e.map_differences[newest] = e.move + relaxation_ * e.residual_differences[newest];
      }
      e.last_r = e.r;
      const V a = e.residual_differences[0], b = e.residual_differences[1];
      aa += a * a;
      ab += a * b;
      bb += b * b;
      ar += a * e.r;
      br += b * e.r;
    }
    ++count_;
    const V inverse = bb > 0 ? 1 / bb : V{}, projection = ab * inverse,
            schur_complement = aa - projection * ab;
    const V first =
        schur_complement > kMinSquaredSine * aa ? (ar - projection * br) / schur_complement : V{};
    const V second = br * inverse - projection * first;
    for (Entry& e : entries) {
      const V mixed =
          relaxation_ * e.r - first * e.map_differences[0] - second * e.map_differences[1];
      e.move = moves ? (mixes ? mixed : e.r) : V{};
    }
  }

 private:
  // Two past steps count as parallel if the squared sine of their angle is below this, which single
  // precision still resolves.
  static constexpr T kMinSquaredSine = 1e-4;
  T relaxation_ = 1;
  Index count_ = 0;
};

}  // namespace tyler
