// Mixing as in `Memory`, for one member in each lane. The past is so short that its normal
// equations have a closed form.
#pragma once

#include <vector>

#include "base/simd.h"

namespace tyler {

template <class T>
class LaneMixing {
 public:
  using V = Vec<T>;
  static constexpr Index kDepth = 2;

  struct Entry {
    V r, move;  // The plain move, and the one to take.
    V last_r, changes[kDepth], images[kDepth];
  };
  std::vector<Entry> entries;

  void begin(Index size, double relaxation) {
    entries.assign(size, Entry{});
    relaxation_ = static_cast<T>(relaxation);
    count_ = 0;
  }

  // Sets each move from r: mixed in the lanes that `mixes`, and else plain if `moves`, or 0.
  template <class Mask>
  void choose(Mask moves, Mask mixes) {
    const Index newest = count_ % kDepth;
    V aa{}, ab{}, bb{}, ar{}, br{};
    for (Entry& e : entries) {
      if (count_ > 0) {
        e.changes[newest] = e.r - e.last_r;
        e.images[newest] = e.move + relaxation_ * e.changes[newest];
      }
      e.last_r = e.r;
      const V a = e.changes[0], b = e.changes[1];
      aa += a * a;
      ab += a * b;
      bb += b * b;
      ar += a * e.r;
      br += b * e.r;
    }
    ++count_;
    const V inverse = bb > 0 ? 1 / bb : V{}, overlap = ab * inverse, rest = aa - overlap * ab;
    const V first = rest > kDependent * aa ? (ar - overlap * br) / rest : V{};
    const V second = br * inverse - overlap * first;
    for (Entry& e : entries) {
      const V mixed = relaxation_ * e.r - first * e.images[0] - second * e.images[1];
      e.move = moves ? (mixes ? mixed : e.r) : V{};
    }
  }

 private:
  static constexpr T kDependent = 1e-4;  // The squared sine of an angle that 32 bits still resolve.
  T relaxation_ = 1;
  Index count_ = 0;
};

}  // namespace tyler
