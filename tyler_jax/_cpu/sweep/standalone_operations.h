// The operations that the kernel offers apart from a whole solve: a Cholesky whitening, one pass of
// Tyler's iteration, and Mahalanobis distances. The JAX program and `Result` call them, through
// their Python counterparts `_linalg/factor.py`, `_linalg/passes.py` and `_linalg/distances.py`.
#pragma once

#include "sweep/pass.h"

namespace tyler {

class StandaloneOperations {
 public:
  StandaloneOperations(const Settings& settings, const ThreadGroup& thread_group)
      : thread_group_(thread_group), settings_(settings) {}

  void run(const BatchMember* members, Index count) {
    for (Index k = 0; k < count; ++k) run(members[k]);
  }

 private:
  void run(const BatchMember& member) {
    if (member.in.whitener) read_matrix(member.in.whitener, W_);
    if (settings_.operation == Operation::kWhiten) return write_whitener(member);
    rows_.reset(member, settings_, thread_group_);
    if (settings_.operation == Operation::kPass) return write_pass_sums(member);
    write_all_distances(member);
  }

  // Writes inv(chol(X)) W, or if no whitener W is given the inverse of the lower-triangular X.
  void write_whitener(const BatchMember& member) {
    read_matrix(member.in.X, M_);
    if (member.in.whitener) {
      whiten(M_, W_);
    } else {
      invert_lower(M_, W_);
    }
    if (member.in.X.complex) make_circular_lower(W_);
    write_matrix(W_, member.out.whitener, false);
  }

  // Writes sum c z z' / d, sum c log d and each d, where z = W x, d = |z|^2 and c is the row's
  // weight. The rows x have unit norm.
  void write_pass_sums(const BatchMember& member) {
    PassOptions options;
    options.distances = member.out.distances;
    pass_.run<double>(rows_, W_, Tyler{}, options);
    const double factor = rows_.valid() ? rows_.samples.largest_weight : kNaN;
    pass_.M.scale(factor / static_cast<double>(member.in.X.cols));
    write_matrix(pass_.M, member.out.gram, true);
    member.out.f.set(factor * pass_.totals.logs);
  }

  // Writes each squared distance |W x|^2. The status tells whether all rows were finite and had
  // norms within the range that the kernel handles exactly.
  void write_all_distances(const BatchMember& member) {
    pass_.for_each_whitened_block<double>(
        rows_, W_, [&](Index, const Block<double>& block, auto, const double* d) {
          write_distances(block, d, member.out.distances);
        });
    member.out.status.set(rows_.valid() && !rows_.out_of_range() ? kConverged : kInvalidInput);
  }

  ThreadGroup thread_group_;
  const Settings& settings_;
  PackedRows rows_;
  Pass pass_;
  Matrix W_, M_;
};

}  // namespace tyler
