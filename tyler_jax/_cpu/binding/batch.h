// Runs an operation on each member of a batch. Threads share the members, or the rows of each.
#pragma once

#include "solve/pipeline.h"
#include "sweep/standalone_operations.h"

namespace tyler {

using Axes = std::vector<Index>;

class Call {
 public:
  Settings settings;

  Call() { operands_.reserve(sizeof(Arrays) / sizeof(View)); }

  // Takes an array of `count` axes. The outputs come last.
  template <class Size>
  void add(Arrays BatchMember::* in_or_out, std::string_view name, View view, std::size_t count,
           const Size* shape, const Index* strides) {
    const auto [array, axes] = Arrays::find(name);
    const std::size_t batch = count - axes, last = count - 1;
    if (axes >= 1) std::tie(view.cols, view.col_stride) = std::tie(shape[last], strides[last]);
    if (axes == 2) std::tie(view.rows, view.row_stride) = std::tie(shape[batch], strides[batch]);
    first_.*in_or_out.*array = view;
    operands_.push_back(
        {in_or_out, array, Axes(shape, shape + batch), Axes(strides, strides + batch)});
  }

  void run(Interrupt* interrupt) {
    const bool is_iterative =
        settings.operation == Operation::kSolve || settings.operation == Operation::kMedian;
    return is_iterative ? run_with<Pipeline>(interrupt) : run_with<StandaloneOperations>(interrupt);
  }

 private:
  static constexpr Index kMinTaskWork = 20'000;  // A solve's dozen passes of this pay for a thread.
  // Chunks are enough for the threads to end together, and small enough for Ctrl-C to be prompt.
  static constexpr Index kChunksPerTask = 8, kMaxChunkWork = 200'000, kMaxChunkSize = 64;

  // An array's leading axes broadcast against those of the batch.
  struct Operand {
    Arrays BatchMember::* in_or_out;
    View Arrays::* array;
    Axes shape, strides;
  };

  template <class Runner>
  void run_with(Interrupt* interrupt) {
    const FlushSubnormals flush;
    const Axes& batch = operands_.back().shape;
    const Index size = std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies<>());
    const View& X = first_.in.X;
    const Index work = pass_cost(X.rows, X.real_cols());
    const ThreadGroup thread_group{size * work < kMinTaskWork ? 1 : cores::limit(), interrupt};
    if (X.real_cols() > blas::kCrossover)
      return run_members<Runner>(thread_group, 0, size, 1, work);
    // Members that are too few to give each thread one more share all threads among them.
    const Index leftover = work < kMinParallelWork ? 0 : size % thread_group.threads;
    const Index tasks =
        std::min({thread_group.threads, size - leftover, 1 + size * work / kMinTaskWork});
    run_members<Runner>(thread_group, 0, size - leftover, tasks, work);
    run_members<Runner>(thread_group, size - leftover, size, leftover, work);
  }

  template <class Runner>
  void run_members(const ThreadGroup& thread_group, Index begin, Index end, Index tasks,
                   Index work) const {
    if (begin == end) return;
    const Axes& batch = operands_.back().shape;
    const Index group =
        BatchWarmStart::is_applicable(settings, first_.in) ? BatchWarmStart::kGroupSize : 1;
    const Index balanced =
        std::min((end - begin) / (kChunksPerTask * tasks), kMaxChunkWork / (work + 1));
    const Index chunk = round_up(std::clamp<Index>(balanced, 1, kMaxChunkSize), group);
    tasks = std::min(tasks, (end - begin + chunk - 1) / chunk);
    // Task k starts with chunk k, so the set of workers that get work does not depend on timing.
    std::atomic<Index> next{begin + tasks * chunk};
    thread_group.run(tasks, [&](Index task) {
      Runner runner(settings, thread_group.subgroup(task, tasks));
      std::vector<BatchMember> members(std::min(group, end - begin), first_);
      Axes index(batch.size());
      for (Index first = begin + task * chunk; first < end; first = next.fetch_add(chunk)) {
        thread_group.check_interrupt();
        for (Index k = first, last = std::min(first + chunk, end); k < last; k += group) {
          const Index count = std::min(group, last - k);
          for (Index l = 0; l < count; ++l) select_member(k + l, batch, index, members[l]);
          runner.run(members.data(), count);
        }
      }
    });
  }

  void select_member(Index k, const Axes& batch, Axes& index, BatchMember& member) const {
    for (std::size_t axis = batch.size(); axis-- > 0; k /= batch[axis])
      index[axis] = k % batch[axis];
    for (const auto& [in_or_out, array, shape, strides] : operands_) {
      const Index* position = index.data() + (batch.size() - shape.size());
      char*& data = (member.*in_or_out.*array).data = (first_.*in_or_out.*array).data;
      for (std::size_t axis = 0; axis < shape.size(); ++axis) {
        if (shape[axis] > 1) data += position[axis] * strides[axis];
      }
    }
  }

  BatchMember first_;
  std::vector<Operand> operands_;
};

}  // namespace tyler
