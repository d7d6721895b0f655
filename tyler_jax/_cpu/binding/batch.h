// Runs an operation on each member of a batch. Threads share the members, or the rows of each.
#pragma once

#include "sweep/pieces.h"
#include "solve/pipeline.h"

namespace tyler {

// An array with its leading axes, which broadcast against those of the batch.
struct Operand {
  View first;
  std::vector<Index> shape, strides;

  // Takes the shape and the strides of the whole array.
  void split(Slot slot) {
    const auto take = [&](Index& size, Index& stride) {
      size = shape.back();
      stride = strides.back();
      shape.pop_back();
      strides.pop_back();
    };
    if (kCoreRanks[slot] >= 1) take(first.cols, first.col_stride);
    if (kCoreRanks[slot] == 2) take(first.rows, first.row_stride);
  }
};

struct Call {
  // The numbers are the settings, the thread limit and a bit for each slot that is present.
  static constexpr std::size_t kNumbers = 14;

  Settings settings{};
  Index threads = 1;
  std::vector<Slot> slots;
  std::array<Operand, kSlots> operands;

  explicit Call(const double* numbers) {
    const auto whole = [&](int k) { return static_cast<Index>(numbers[k]); };
    settings = {static_cast<Operation>(whole(0)),
                static_cast<Centre>(whole(1)),
                static_cast<Scale>(whole(2)),
                static_cast<Mixing>(whole(3)),
                static_cast<Kind>(whole(4)),
                static_cast<Gaps>(whole(5)),
                whole(6),
                whole(7),
                whole(8) != 0,
                whole(9) != 0,
                numbers[10],
                numbers[11]};
    threads = std::max<Index>(1, whole(12));
    for (int slot = 0; slot < kSlots; ++slot) {
      if ((whole(13) >> slot & 1) != 0) slots.push_back(static_cast<Slot>(slot));
    }
  }

  void run(Interrupt* interrupt) {
    const bool whole =
        settings.operation == Operation::kSolve || settings.operation == Operation::kMedian;
    return whole ? run_with<Solver>(interrupt) : run_with<Pieces>(interrupt);
  }

 private:
  template <class Worker>
  void run_with(Interrupt* interrupt) {
    const FlushSubnormals flush;
    for (const Slot slot : slots) operands[slot].split(slot);
    const std::vector<Index>& batch = operands[slots.back()].shape;
    const Index size = std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies<>());
    const View& X = operands[kX].first;
    const Index work = X.rows * X.real_cols() * (X.real_cols() + 8);
    const bool by_member =
        size > 1 && X.real_cols() <= blas::kLarge && (size >= 2 * threads || work < 400'000);
    const Team team{threads, interrupt};
    const Index tasks = by_member ? std::min({threads, size, 1 + size * work / 20'000}) : 1;
    const Index chunk =
        std::clamp<Index>(std::min(size / (8 * threads), 200'000 / (work + 1)), 1, 64);
    std::atomic<Index> next{0};
    team.run(tasks, [&](Index) {
      Worker worker(settings, by_member ? team.alone() : team);
      Member member;
      for (const Slot slot : slots) member[slot] = operands[slot].first;
      std::vector<Index> index(batch.size());
      for (Index first = next.fetch_add(chunk); first < size; first = next.fetch_add(chunk)) {
        team.check();
        for (Index k = first; k < std::min(first + chunk, size); ++k) {
          locate(k, batch, index, member);
          worker.run(member);
        }
      }
    });
  }

  void locate(Index k, const std::vector<Index>& batch, std::vector<Index>& index,
              Member& member) const {
    for (std::size_t axis = batch.size(); axis-- > 0; k /= batch[axis])
      index[axis] = k % batch[axis];
    for (const Slot slot : slots) {
      const Operand& operand = operands[slot];
      const Index* place = index.data() + (batch.size() - operand.shape.size());
      member[slot].data = operand.first.data;
      for (std::size_t axis = 0; axis < operand.shape.size(); ++axis) {
        if (operand.shape[axis] > 1) member[slot].data += place[axis] * operand.strides[axis];
      }
    }
  }
};

}  // namespace tyler
