// Runs an operation on each member of a batch. The threads divide the members among them, or the
// rows of each member if there are few. In Python, `_dispatch/batching.py` handles batches.
#pragma once

#include "solve/pipeline.h"
#include "sweep/column_scales.h"
#include "sweep/standalone_operations.h"

namespace tyler {

using Axes = std::vector<Index>;

// One call of the kernel: its settings and its arrays, with their batch axes.
class Call {
 public:
  Settings settings;

  Call() { operands_.reserve(sizeof(Arrays) / sizeof(View)); }

  // Adds an array with `count` axes. The outputs must be added last, as the last array gives the
  // shape of the batch.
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
    prepare_to_throw();
    if (settings.operation == Operation::kScales) return run_with<ColumnScales>(interrupt);
    const bool is_iterative =
        settings.operation == Operation::kSolve || settings.operation == Operation::kMedian;
    return is_iterative ? run_with<Pipeline>(interrupt) : run_with<StandaloneOperations>(interrupt);
  }

 private:
  // A solve takes about a dozen passes. If each has this many multiply-adds, a thread pays off.
  static constexpr Index kMinTaskWork = 20'000;
  // A task claims members in chunks. These are numerous enough for the threads to finish together,
  // and small enough for Ctrl-C to take effect promptly.
  static constexpr Index kChunksPerTask = 8, kMaxChunkWork = 200'000, kMaxChunkSize = 64;

  // The batch axes of one array, which broadcast against the shape of the batch.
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
    // The leftover members, which are fewer than the threads, each run on several threads.
    const Index leftover = work < kMinParallelWork ? 0 : size % thread_group.threads;
    const Index tasks =
        std::min({thread_group.threads, size - leftover, 1 + size * work / kMinTaskWork});
    run_members<Runner>(thread_group, 0, size - leftover, tasks, work);
    run_members<Runner>(thread_group, size - leftover, size, leftover, work);
  }

  // Runs the members begin, ..., end - 1 in parallel tasks. `work` is the cost of a pass over one.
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

  // Points the views of `member` at member k of the batch. `index` is scratch space.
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
