// The coordinates of the shrinkage target "diagonal", for real, finite rows of equal weight whose
// columns have a positive MAD. `_transforms/column_scales.py` defines them, and handles all other
// data.
#pragma once

#include "base/call.h"
#include "base/panels.h"
#include "base/thread_pool.h"
#include "base/weighted_quantile.h"

namespace tyler {

class ColumnScales {
 public:
  ColumnScales(const Settings& settings, const ThreadGroup& thread_group)
      : workers_(thread_group), settings_(settings) {}

  void run(const BatchMember* members, Index count) {
    for (const BatchMember* member = members; member < members + count; ++member) {
      const bool is_untied = member->in.X.type == Type::kF32 ? standardize<float>(*member)
                                                             : standardize<double>(*member);
      // Any status but the first sends the caller to NumPy.
      member->out.status.set(is_untied ? kConverged : kInvalidInput);
    }
  }

 private:
  using V = Vec<double>;
  static constexpr Index kBlockRows = 256, kMaxParts = 32, kMinParallelEntries = 30'000;
  // From this many rows on, a sample of them first brackets a median, kMargin standard errors to
  // each side.
  static constexpr Index kMinRowsToSample = 1024;
  static constexpr double kMargin = 4;

  // The buffers of one range of rows or columns.
  struct alignas(64) Part {
    Matrix squares, sums, values;
  };

  // Writes the centre, the scales and the standardised columns, which have the type T of X. Returns
  // false if a column is tied. Until the end, the output for the columns holds X transposed.
  template <class T>
  bool standardize(const BatchMember& member) {
    const View &X = member.in.X, &out = member.out.columns;
    n_ = X.rows;
    p_ = X.cols;
    thread_group_ = n_ * p_ < kMinParallelEntries ? ThreadGroup{1, workers_.interrupt} : workers_;
    parts_.resize(std::clamp<Index>(n_ / (4 * kBlockRows), 1, kMaxParts));
    const Panel<T> Z{reinterpret_cast<T*>(out.data), n_};
    for_each_block([&](Part&, Index first, Index count) { transpose_rows(X, first, count, Z); });
    if (!find_medians(member.in.location, Z)) return false;
    refine_scales(Z);
    for (Index j = 0; j < p_; ++j) {
      scales_[0][j] = settings_.rounded(scales_[0][j]);
      member.out.location.set(centre_[0][j], 0, j);
      member.out.scales.set(scales_[0][j], 0, j);
    }
    for_each_block([&](Part&, Index first, Index count) {
      for (Index j = 0; j < p_; ++j) {
        const double centre = centre_[0][j], factor = 1 / scales_[0][j];
        map(Z[j] + first, count, Z[j] + first, [&](auto x) { return (x - centre) * factor; });
      }
    });
    return true;
  }

  // Sets out[i] = function(in[i]). The function takes a double, or a SIMD vector of them.
  template <class S, class T, class Function>
  static void map(const S* in, Index count, T* out, const Function& function) {
    constexpr int kStep = kLanes<double>;
    Index i = 0;
    for (; i + kStep <= count; i += kStep)
      store<T, kStep>(out + i,
                      __builtin_convertvector(function(load_as_double(in + i)), Vec<T, kStep>));
    for (; i < count; ++i) out[i] = static_cast<T>(function(static_cast<double>(in[i])));
  }

  // Calls visit(part, first, count) for each block of rows, in parallel.
  template <class Visit>
  void for_each_block(const Visit& visit) {
    const auto parts = static_cast<Index>(parts_.size());
    thread_group_.run(parts, [&](Index k) {
      thread_group_.check_interrupt();
      for (Index i = k * n_ / parts, end = (k + 1) * n_ / parts; i < end; i += kBlockRows)
        visit(parts_[k], i, std::min(kBlockRows, end - i));
    });
  }

  template <class T>
  void transpose_rows(const View& X, Index first, Index count, Panel<T> Z) const {
    Index i = first;
    for (; i + kGatherRows <= first + count; i += kGatherRows) {
      const char* from[kGatherRows];
      TYLER_UNROLL for (int l = 0; l < kGatherRows; ++l) from[l] = X.data + (i + l) * X.row_stride;
      gather_columns<T>(X, from, 0, p_,
                        [&](Index j, GatherVec x) { store_converted(Z[j] + i, x); });
    }
    for (; i < first + count; ++i) {
      for (Index j = 0; j < p_; ++j) Z[j][i] = static_cast<T>(X.get(i, j));
    }
  }

  // Returns the median of value(0), ..., value(n - 1). `buffer` is scratch space.
  template <class Value>
  static double median(Index n, Matrix& buffer, const Value& value) {
    buffer.resize(1, n);
    double *values = buffer[0], low = -kInfinity, high = kInfinity;
    if (n >= kMinRowsToSample) {
      const auto size = static_cast<Index>(4 * std::sqrt(n));
      const double middle = static_cast<double>(size) / 2, margin = kMargin * std::sqrt(size) / 2;
      for (Index k = 0; k < size; ++k) values[k] = value(k * n / size);
      low = weighted_quantile(values, values + size, middle - margin);
      high = weighted_quantile(values, values + size, middle + margin);
    }
    for (;; low = -kInfinity, high = kInfinity) {  // If the bracket misses, all values are taken.
      Index below = 0, count = 0;
      for (; count < n && low == -kInfinity && high == kInfinity; ++count)
        values[count] = value(count);
      for (Index i = count; i < n; ++i) {
        const double x = values[count] = value(i);
        below += static_cast<Index>(x < low);
        count += static_cast<Index>(!(x < low) & !(x > high));
      }
      const Index upper = n / 2 - below;
      if ((n - 1) / 2 < below || upper >= count) continue;
      const double second =
          weighted_quantile(values, values + count, static_cast<double>(upper + 1));
      const double first = n % 2 == 1 ? second : *std::max_element(values, values + upper);
      return first == second ? first : first / 2 + second / 2;
    }
  }

  // Sets the centre, to the medians unless it is given, and the scales to the median absolute
  // deviations. Returns whether all of those exceed the rounding error of the centre.
  template <class T>
  bool find_medians(const View& given, Panel<T> Z) {
    centre_.zeros(1, p_);
    scales_.zeros(1, p_);
    const Index tasks = std::min(thread_group_.threads, static_cast<Index>(parts_.size()));
    std::atomic<bool> is_untied{true};
    thread_group_.run(tasks, [&](Index k) {
      for (Index j = k; j < p_ && is_untied; j += tasks) {
        const T* x = Z[j];
        const auto entry = [&](Index i) { return x[i]; };
        const double centre =
            given ? given.get(0, j) : settings_.rounded(median(n_, parts_[k].values, entry));
        const auto deviation = [&](Index i) { return std::abs(x[i] - centre); };
        const double mad = median(n_, parts_[k].values, deviation);
        if (!(mad > settings_.relative_resolution * std::abs(centre) &&
              std::isnormal(settings_.rounded(mad))))
          is_untied = false;
        centre_[0][j] = centre;
        scales_[0][j] = mad;
      }
    });
    return is_untied;
  }

  // Takes some steps of Tyler's iteration among diagonal matrices, and multiplies the scales by the
  // roots of its diagonal, at the size that gives the median row a mean square of 1.
  template <class T>
  void refine_scales(Panel<T> Z) {
    using namespace shared;
    const auto p = static_cast<double>(p_);
    precisions_.zeros(1, p_);
    std::fill_n(precisions_[0], p_, 1.0);
    distances_.resize(1, n_);
    for (Index step = 0; step <= SCALE_ITERATIONS; ++step) {
      for (Part& part : parts_) part.sums.zeros(1, p_);
      for_each_block([&](Part& part, Index first, Index count) {
        Matrix& S = part.squares;
        if (step == 0 || n_ > kBlockRows) square_deviations(Z.from(first), count, S);
        double* d = S[p_];
        for (Index i = 0; i < count; i += kLanes<double>) {
          V total{};
          for (Index j = 0; j < p_; ++j) total += precisions_[0][j] * load(S[j] + i);
          store(d + i, total);
        }
        if (step == SCALE_ITERATIONS) return void(std::copy_n(d, count, distances_[0] + first));
        map(d, count, d,
            [&](auto x) { return p / (x > MIN_SUM_OF_SQUARES ? x : MIN_SUM_OF_SQUARES); });
        for (Index j = 0; j < p_; ++j) part.sums[0][j] += dot(S[j], d, count);
      });
      for (Index j = 0; j < p_ && step < SCALE_ITERATIONS; ++j) {
        double total = 0;
        for (const Part& part : parts_) total += part.sums[0][j];
        precisions_[0][j] = static_cast<double>(n_) / std::max(total, MIN_SUM_OF_SQUARES);
      }
    }
    double* d = distances_[0];
    const Index positive = std::remove(d, d + n_, 0.0) - d;
    const double size = median(positive, parts_[0].values, [&](Index i) { return d[i]; }) / p;
    for (Index j = 0; j < p_; ++j) scales_[0][j] *= std::sqrt(size / precisions_[0][j]);
  }

  // Sets the rows of S to a block's capped, squared deviations in MADs, with a scratch row below.
  template <class T>
  void square_deviations(Panel<T> Z, Index count, Matrix& S) const {
    constexpr double kMaxSquare = shared::MAX_DEVIATION * shared::MAX_DEVIATION;
    S.resize(p_ + 1, count);
    for (Index j = 0; j < p_; ++j) {
      const double centre = centre_[0][j], factor = 1 / scales_[0][j];
      store(S[j] + round_up(count, kLanes<double>) - kLanes<double>, V{});
      map(Z[j], count, S[j], [&](auto x) {
        const auto square = ((x - centre) * factor) * ((x - centre) * factor);
        return square < kMaxSquare ? square : kMaxSquare;
      });
    }
  }

  ThreadGroup workers_, thread_group_;  // The threads on offer, and those that this member uses.
  const Settings& settings_;
  Index n_ = 0, p_ = 0;
  std::vector<Part> parts_;
  Matrix centre_, scales_, precisions_, distances_;
};

}  // namespace tyler
