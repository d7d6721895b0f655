// Packs the samples into blocks that fit the cache. On the way each row is centred, validated,
// imputed and scaled. The nearest Python counterparts are `_linalg/rows.py` and
// `_linalg/row_blocks.py`.
//
// The rows are divided at three levels. A block is one panel of rows. A part is a range of blocks
// with a partial sum of its own. A task is a range of parts that one thread runs with one set of
// buffers. Only the tasks depend on the number of threads, so the results do not.
#pragma once

#include <cfloat>
#include <tuple>

#include "sweep/imputation.h"
#include "sweep/samples.h"
#include "sweep/tree_sum.h"

namespace tyler {

// The size of the subsample for a quick median, which is typical of the data unless half of these
// rows are outliers.
constexpr Index kSubsampleRows = 63;

// Returns the multiply-adds in a pass. Weighting a row costs about as much as eight more columns.
constexpr Index pass_cost(Index n, Index p) { return n * p * (p + 8); }

// The rows that follow a block's p coordinates. For each sample they hold its weight w, its squared
// norm, its scale s (1 unless its norm is extreme) and its number k of observed entries.
enum ExtraRow : std::uint8_t { kWeight, kSquaredNorm, kScale, kObserved, kExtras };

// The samples first, ..., first + count - 1, as the columns of a panel. The columns from `count` to
// `width` pad it to whole SIMD vectors, and have weight 0.
template <class T>
struct Block {
  Index first = 0, count = 0, width = 0, p = 0;
  // The index of the task that is visiting the block, by which a visitor finds its own buffers.
  Index task = 0;
  double log_scales = 0, k_log_scales = 0;  // The sums of w log s^2 and of w k log s^2.
  // A cached block is up to date if this equals the version of its `PackedRows`.
  std::uint64_t version = 0;
  Array2D<T> data;

  Panel<const T> X() const { return const_panel(data); }
  T* operator[](ExtraRow row) { return data[p + row]; }
  const T* operator[](ExtraRow row) const { return data[p + row]; }
};

// The buffers and error flags of one task.
struct TaskWorkspace {
  std::tuple<Block<float>, Block<double>> block;
  Imputer imputer;
  Matrix row, unmapped;
  std::vector<Index> missing;
  bool invalid = false;
  // Whether the norm of some row was out of range for the precision of its block.
  bool out_of_range = false;
};

// The rows of one problem as the solvers see them: map * prescale * (x - location).
class PackedRows {
 public:
  Samples samples;
  Index p = 0;  // The dimension of the fit: that of the samples, or the rank.
  Index block_size = 0, blocks = 0;
  Index parts = 0;                   // Their number depends only on the shape of the data.
  std::vector<TaskWorkspace> tasks;  // Their number depends on the number of threads.
  ThreadGroup thread_group;
  // Whether a pass visits only the first block of each part, to get a cheap approximation.
  bool subsampled = false;
  double prescale = 1;  // A power of two that multiplies all rows, to bring their norms near 1.
  // Rows are centred on `location`, and then multiplied by the matrix `map` unless it is empty.
  Matrix location, map;
  // The inverse scatter matrix by which missing entries are imputed. If it is empty they stay 0.
  Matrix precision;
  TreeSum covariances;           // The sum of the conditional covariances of the missing entries.
  std::vector<double> log_dets;  // For each part, the sum of w log det A_mm.

  // Starts on a new batch member, and keeps the buffers of the last one.
  void reset(const BatchMember& member, const Settings& settings, const ThreadGroup& workers) {
    thread_group = workers;
    samples.reset(member.in.X, member.in.weights, settings.nan_policy, thread_group);
    narrows_to_single_ = settings.has_single_precision_results() && samples.X.type == Type::kF64;
    location_estimated_ = settings.location != Location::kNone;
    p = samples.p;
    map.rows = precision.rows = 0;
    location.zeros(1, p);
    for (Index j = 0; member.in.location && j < p; ++j) {
      location[0][j] = member.in.location.get(0, j);
      samples.valid &= std::isfinite(location[0][j]);
    }
    prescale = 1;
    coincident_fraction_ = 0;
    scale_free_ = true;
    ++version_;
    if (samples.n != planned_n_ || p != planned_p_)
      plan_blocks(settings.has_single_precision_results());
    tasks.resize(
        thread_group.threads == 1 ? 1 : std::min(parts, kTasksPerThread * thread_group.threads));
    clear_flags();
    caches_blocks_ = settings.operation == Operation::kSolve &&
                     samples.n * p <= kMaxCachedEntries && !has_missing();
  }

  void clear_flags() {
    for (TaskWorkspace& task : tasks) task.invalid = task.out_of_range = false;
  }

  bool is_worth_subsampling() const {
    return blocks >= kMinSubsampling * std::max(parts, kMinSubsampling);
  }
  bool has_missing() const { return samples.nan_policy == NanPolicy::kMarginalize; }
  bool complex() const { return samples.X.complex; }
  int reals_per_entry() const { return complex() ? 2 : 1; }
  bool valid() const {
    const auto invalid = [](const TaskWorkspace& task) { return task.invalid; };
    return samples.valid && std::none_of(tasks.begin(), tasks.end(), invalid);
  }
  bool out_of_range() const {
    return std::any_of(tasks.begin(), tasks.end(),
                       [](const TaskWorkspace& task) { return task.out_of_range; });
  }

  // Tells whether capping the scale of extreme rows has no effect on an estimate of this size.
  bool is_scale_cap_negligible(double size) const {
    return !out_of_range() || is_within_factor(size, kMaxExactScale);
  }

  void set_location(const Matrix& centre) {
    if (std::equal(location[0], location[0] + location.cols, centre[0])) return;
    location = centre;
    ++version_;
  }
  void set_map(const Matrix& new_map) {
    if (map.empty() && new_map.empty()) return;
    map = new_map;
    p = map.empty() ? samples.p : map.rows;
    ++version_;
  }

  // Replaces each row that coincides with the location by `row`, with this fraction of its weight.
  // A fraction of 0 ends the replacement. See solve/location_on_sample.h.
  void set_coincident_row(const Matrix& row, double coincident_fraction) {
    if (coincident_fraction == 0 && coincident_fraction_ == 0) return;
    coincident_row_ = row;
    coincident_fraction_ = coincident_fraction;
    samples.equal_weights = false;
    ++version_;
  }

  // Chooses `prescale` from a few rows. `scale_free` says that only the rows' directions matter, so
  // that very short rows must be scaled up. With `has_ridge` the estimate includes a multiple of
  // the identity, which could overflow if small data were scaled up.
  void choose_prescale(bool scale_free, bool has_ridge = false) {
    const double old_prescale = prescale;
    double size = typical_size<3>();
    if (!is_within_factor(size, kOutlierRange)) size = typical_size<kSubsampleRows>();
    prescale = size == 0 || is_within_factor(size, kNoPrescaleRange) || (has_ridge && size < 1)
                   ? 1
                   : power_of_two_scale(size);
    if (std::exchange(scale_free_, scale_free) != scale_free || prescale != old_prescale)
      ++version_;
  }

  // Calls visit(part, block) for each block, in parallel. If the visitor adds to a `tree_sum`, pass
  // that too, so that completed parts are added up on the way.
  template <class T, class Visit>
  void for_each_block(const Visit& visit, TreeSum* tree_sum = nullptr) {
    auto& cached = std::get<std::vector<Block<T>>>(cached_blocks_);
    if (caches_blocks_) cached.resize(blocks);
    const bool imputes = !precision.empty();
    if (imputes) covariances.begin(parts);
    if (imputes) log_dets.resize(parts);
    const auto count = static_cast<Index>(tasks.size());
    thread_group.run(count, [&](Index k) {
      TaskWorkspace& task = tasks[k];
      const Index first = split_point(parts, k, count), last = split_point(parts, k + 1, count);
      for (Index part = first; part < last; ++part) {
        if (imputes) task.imputer.begin(p);
        for (Index b = split_point(blocks, part, parts), end = split_point(blocks, part + 1, parts);
             b < end; ++b) {
          if (blocks > kUninterruptedBlocks || p > kUninterruptedColumns)
            thread_group.check_interrupt();
          Block<T>& block = caches_blocks_ ? cached[b] : std::get<Block<T>>(task.block);
          if (!caches_blocks_ || block.version != version_) pack(b, block, task);
          block.task = k;
          visit(part, std::as_const(block));
          if (subsampled) break;
        }
        if (tree_sum != nullptr) tree_sum->complete_part(part, first);
        if (!imputes) continue;
        task.imputer.flush();
        log_dets[part] = task.imputer.log_dets;
        covariances[part].swap(task.imputer.covariance);
        covariances.complete_part(part, first);
      }
    });
  }

 private:
  // Rows whose squared norm is within this factor of 1 can be whitened and multiplied safely.
  template <class T>
  static constexpr double kSafeSquaredNorm = sizeof(T) == 4 ? 1e16 : 1e100;
  // A row is rescaled if its largest entry differs from 1 by more than this factor, whose square is
  // well within kSafeSquaredNorm.
  template <class T>
  static constexpr double kSafeEntry = sizeof(T) == 4 ? 1e7 : 1e40;
  // A row's scale is capped, so that its square is finite. The cap cannot affect an estimate whose
  // size is 15 digits inside it.
  static constexpr double kMaxScale = 1e100, kMaxExactScale = 1e85;
  static constexpr int kMaxExponent = 1000;  // The powers of two up to here are normal.
  // Data within the first factor of 1 is not prescaled. A size beyond the second may be that of an
  // outlier, and scaling by it would lose the ordinary rows, so more rows are consulted.
  static constexpr double kNoPrescaleRange = 1e3, kOutlierRange = 1e30;
  // Beyond this prescaling, differences of floats would underflow before they are scaled.
  static constexpr double kMaxFloatPrescale = 1e20;
  // Up to 8 MB of packed rows are cached between passes.
  static constexpr Index kMaxCachedEntries = 1'000'000;
  // If subsampling skips all but one block in this many, a few such passes cost less than a full
  // one.
  static constexpr Index kMinSubsampling = 8;
  // A pass no larger than this is too quick to need a check for Ctrl-C.
  static constexpr Index kUninterruptedBlocks = 8, kUninterruptedColumns = 64;
  // The most rows in a block, chosen so that it and its whitened copy fit the L2 cache. BLAS does
  // its own blocking, and is faster on more rows.
  static constexpr Index kBlockRows = 384, kManyColumns = 96, kSmallBlockRows = 192,
                         kBlasBlockRows = 768;
  // A part has enough work for a thread, and enough rows per column that adding its p x p partial
  // sum costs little beside computing it.
  static constexpr Index kMinPartWork = 500'000, kMinPartRowsPerColumn = 4;
  // With two tasks per thread, others can take over the second task of a thread that is delayed. At
  // that rate kMaxParts is enough for 64 threads.
  static constexpr Index kTasksPerThread = 2, kMaxParts = 128;

  // Returns where the k-th of `count` equal ranges of `size` items begins. The case of one range
  // avoids a division, which would be measurable in a tiny solve.
  static Index split_point(Index size, Index k, Index count) {
    return count == 1 ? k * size : k * size / count;
  }
  static bool is_within_factor(double x, double factor) { return x > 1 / factor && x < factor; }
  // Returns the power of two that brings a size near 1.
  static double power_of_two_scale(double size) {
    return std::ldexp(1.0, -std::clamp(std::ilogb(size), -kMaxExponent, kMaxExponent));
  }

  // Returns the median, over `Count` rows spread through the data, of the largest centred entry.
  template <Index Count>
  double typical_size() const {
    // The prime offset breaks any period in the data, and the retries skip rows that are zero.
    constexpr Index kPrime = 7919, kTries = 64;
    std::array<double, Count> sizes{};
    for (Index k = 0; k < Count; ++k) {
      const Index first = (k * samples.n / 3 + k / 3 * kPrime) % samples.n;
      for (Index position = first; position < std::min(first + kTries, samples.n) && sizes[k] == 0;
           ++position) {
        const Index i = samples.row_at(position);
        if (!(samples.weight(i) > 0)) continue;
        for (Index j = 0; j < samples.p; ++j) {
          sizes[k] = std::max(sizes[k], std::abs(samples.X.get(i, j) - location[0][j]));
        }
      }
    }
    std::sort(sizes.begin(), sizes.end());
    return sizes[Count / 2];
  }

  // Chooses the numbers of blocks and parts from the shape of the data. A solve whose results are
  // in single precision makes most passes in it, where twice as many rows fit the cache.
  void plan_blocks(bool single_precision) {
    const Index n = planned_n_ = samples.n;
    planned_p_ = p;
    const Index max_rows =
        p > blas::kCrossover
            ? kBlasBlockRows
            : (p > kManyColumns ? kSmallBlockRows : kBlockRows) * (single_precision ? 2 : 1);
    const Index min_blocks = (n + max_rows - 1) / max_rows;
    const Index max_parts =
        std::min({pass_cost(n, p) / kMinPartWork, n / (kMinPartRowsPerColumn * p),
                  round_up(min_blocks, 4), kMaxParts});
    const Index count = p > blas::kCrossover
                            ? 1
                            : std::max<Index>(1, max_parts - (max_parts > 1 ? max_parts % 2 : 0));
    blocks = round_up(min_blocks, count);
    block_size = round_up((n + blocks - 1) / blocks, kTileWidth);
    blocks = (n + block_size - 1) / block_size;
    parts = std::min(count, blocks);
  }

  // Fills `block` with block b. All rows take a vectorised path, and the rare ones whose norm is
  // then out of range or NaN are packed again one by one.
  template <class T>
  void pack(Index b, Block<T>& block, TaskWorkspace& task) {
    block.version = 0;
    block.first = b * block_size;
    block.count = std::min(block_size, samples.n - block.first);
    const Index width = block.width = round_up(block.count, kLanes<T>);
    block.p = samples.p;
    block.log_scales = block.k_log_scales = 0;
    block.data.resize(samples.p + kExtras, width);
    T* w = block[kWeight];
    samples.copy_weights(block.first, block.count, w);
    std::fill(w + block.count, w + width, 0);
    for (Index k = 0; k < width; k += kLanes<T>) {
      store(block[kScale] + k, splat<T>(1));
      store(block[kObserved] + k, splat<T>(static_cast<double>(p)));
    }
    if (has_contiguous_floats(samples.X) && prescale < kMaxFloatPrescale) {
      copy_float_rows(block);
    } else if (has_contiguous_columns() && block.count >= kLanes<double>) {
      samples.X.type == Type::kF32 ? copy_columns<float>(block) : copy_columns<double>(block);
    } else {
      dispatch_on_type(samples.X.type, [&](auto zero) { copy_rows<decltype(zero)>(block); });
    }
    column_squared_norms(block.X(), samples.p, width, block[kSquaredNorm]);

    double low = 1 / kSafeSquaredNorm<T>, high = kSafeSquaredNorm<T>;
    if (narrows_to_single_ && location_estimated_)
      low = std::max(low,
                     dot(location, location) * (prescale * FLT_EPSILON) * (prescale * FLT_EPSILON));
    if (narrows_to_single_) {
      low = std::max(low, static_cast<double>(p) * (prescale * FLT_MIN) * (prescale * FLT_MIN));
      high = std::min(high, (prescale * FLT_MAX) * (prescale * FLT_MAX));
    }
    const T* squares = block[kSquaredNorm];
    for (Index k = 0; k < width; k += kLanes<T>) {
      const Vec<T> norms = load(squares + k);
      if (all_lanes((norms > static_cast<T>(low)) & (norms < static_cast<T>(high)))) continue;
      for (Index i = k; i < k + kLanes<T>; ++i) {
        const bool is_empty = w[i] == 0 && squares[i] == 0;
        if (!is_empty && !(squares[i] > low && squares[i] < high)) repack_row(block, i, task);
      }
    }
    if constexpr (std::is_same_v<T, double>) {
      if (!map.empty()) apply_map(block, task);
    }
    block.version = version_;
  }

  // Copies the centred and prescaled rows. The padding repeats the last row.
  template <class S, class T>
  void copy_rows(Block<T>& block) const {
    const View X = samples.X;
    const Panel<T> out = panel(block.data);
    const double* centre = location[0];
    const double factor = prescale;
    const Index columns = samples.p, start = block.first, last = start + block.count - 1;
    const bool column_major = std::abs(X.row_stride) < std::abs(X.col_stride);
    // Read X in contiguous runs, whether it is in C or in Fortran order.
    const Index run = column_major ? 8 : columns;
    for (Index first = 0; first < columns; first += run) {
      for (Index k = 0, width = block.width; k < width; k += kGatherRows) {
        const char* from[kGatherRows];
        TYLER_UNROLL for (int l = 0; l < kGatherRows; ++l) {
          from[l] = X.data + samples.row_at(std::min(start + k + l, last)) * X.row_stride;
        }
        gather_columns<S>(
            X, from, first, std::min(first + run, columns),
            [&](Index j, GatherVec x) { store_converted(out[j] + k, (x - centre[j]) * factor); });
      }
    }
  }

  bool has_contiguous_columns() const {
    const View& X = samples.X;
    const Index bytes = X.type == Type::kF32 ? 4 : 8;
    const auto address = reinterpret_cast<std::uintptr_t>(X.data) | X.col_stride;
    return X.type <= Type::kF64 && X.row_stride == bytes && address % bytes == 0 && !has_missing();
  }

  // Does what `copy_rows` does, for columns that are contiguous arrays of the type S.
  template <class S, class T>
  void copy_columns(Block<T>& block) const {
    constexpr int kStep = kLanes<double>;
    const Index count = block.count;
    for (Index j = 0; j < samples.p; ++j) {
      const S* from =
          reinterpret_cast<const S*>(samples.X.data + samples.X.offset(j)) + block.first;
      const double centre = location[0][j], factor = prescale;
      T* to = block.data[j];
      for (Index next = 0; next < count; next += kStep) {
        const Index i = std::min(next, count - kStep);
        const Vec<double> x = (load_as_double(from + i) - centre) * factor;
        store<T, kStep>(to + i, __builtin_convertvector(x, Vec<T, kStep>));
      }
      std::fill(to + count, to + block.width, to[count - 1]);
    }
  }

  // Does what `copy_rows` does, for rows of contiguous floats, with all arithmetic in the type T.
  template <class T>
  void copy_float_rows(Block<T>& block) const {
    const View X = samples.X;
    const Panel<T> out = panel(block.data);
    const Index columns = samples.p, width = block.width, start = block.first;
    const Index last = start + block.count - 1;
    for (Index k = 0; k < width; k += kFloatRows) {
      const char* from[kFloatRows];
      TYLER_UNROLL for (int l = 0; l < kFloatRows; ++l) {
        from[l] = X.data + samples.row_at(std::min(start + k + l, last)) * X.row_stride;
      }
      gather_floats(from, columns, [&](Index j, FloatRowsVec x) {
        if constexpr (std::is_same_v<T, float>) {
          store<float, kFloatRows>(out[j] + k, x);
        } else {
          float entries[kFloatRows];
          store<float, kFloatRows>(entries, x);
          TYLER_UNROLL for (int l = 0; l < kFloatRows; l += kLanes<T>) {
            if (l == 0 || k + l < width) store(out[j] + k + l, load_as_double(entries + l));
          }
        }
      });
    }
    for (Index j = 0; j < columns; ++j) {
      // The centre is subtracted in two parts: its value in T, and what that rounding dropped.
      const auto centre = static_cast<T>(location[0][j]), factor = static_cast<T>(prescale);
      const auto remainder = static_cast<T>(location[0][j] - centre);
      if (location[0][j] == 0 && prescale == 1) continue;
      for (T *x = out[j], *end = x + width; x < end; x += kLanes<T>)
        store(x, ((load(x) - centre) - remainder) * factor);
    }
  }

  // Packs again a row that is zero, extreme, incomplete or invalid.
  template <class T>
  void repack_row(Block<T>& block, Index i, TaskWorkspace& task) const {
    task.row.zeros(1, samples.p);
    double* x = task.row[0];
    T& w = block[kWeight][i];
    if (w > 0 && !read_usable(samples.row_at(block.first + i), task)) w = 0;
    if (!(w > 0)) {
      for (Index j = 0; j < samples.p; ++j) block.data[j][i] = 0;
      block[kSquaredNorm][i] = 0;
      return;
    }
    double size = centre_row(task);
    if (size == 0 && coincident_fraction_ > 0) {
      std::copy_n(coincident_row_[0], samples.p, x);
      size = 1 / prescale;
      w *= static_cast<T>(coincident_fraction_);
    }
    block[kObserved][i] -= static_cast<T>(task.missing.size());
    task.row.scale(rescale(block, i, size, task));
    block[kSquaredNorm][i] = static_cast<T>(dot(task.row, task.row));
    if (!task.missing.empty() && !precision.empty() && (size > 0 || !scale_free_))
      task.imputer.impute(precision, task.missing, w, x);
    for (Index j = 0; j < samples.p; ++j) block.data[j][i] = static_cast<T>(x[j]);
  }

  // Reads a sample into the task's row, and tells whether it counts under `nan_policy`.
  bool read_usable(Index row, TaskWorkspace& task) const {
    const bool finite = samples.read_row(row, task.row[0], task.missing);
    const auto missing = static_cast<Index>(task.missing.size());
    task.invalid |= !finite || (missing > 0 && samples.nan_policy == NanPolicy::kRaise);
    return finite && (missing == 0 || (has_missing() && missing < samples.p));
  }

  // Centres the task's row, sets its missing entries to 0, and returns its largest absolute entry.
  double centre_row(TaskWorkspace& task) const {
    double *x = task.row[0], size = 0;
    // A single-precision location coincides with a double-precision row if the row rounds to it.
    const auto rounds_to = [](double a, double b) {
      return std::isnan(a) || static_cast<float>(a) == b;
    };
    const bool same = narrows_to_single_ && location_estimated_ &&
                      std::equal(x, x + samples.p, location[0], rounds_to);
    for (Index j = 0; j < samples.p; ++j) x[j] = same ? 0 : x[j] - location[0][j];
    for (const Index j : task.missing) x[j] = 0;
    for (Index j = 0; j < samples.p; ++j) size = std::max(size, std::abs(x[j]));
    task.invalid |=
        narrows_to_single_ ? size > FLT_MAX || (size > 0 && size < FLT_MIN) : size == kInfinity;
    return size;
  }

  // Returns the factor for a row whose largest entry is `size`. That is `prescale`, unless the row
  // is extreme. Then the block records the row's scale s and the correction to the sums of logs.
  template <class T>
  double rescale(Block<T>& block, Index i, double size, TaskWorkspace& task) const {
    const bool too_short = scale_free_ && size > 0 && size * prescale < 1 / kSafeEntry<T>;
    if (!too_short && size * prescale <= kSafeEntry<T>) return prescale;
    const double factor = power_of_two_scale(size),
                 log_scale = 2 * (std::log(factor) - std::log(prescale));
    const double scale = std::clamp(factor / prescale, 1 / kMaxScale, kMaxScale);
    block[kScale][i] = static_cast<T>(scale);
    block.log_scales += block[kWeight][i] * log_scale;
    block.k_log_scales += block[kWeight][i] * log_scale * block[kObserved][i];
    task.out_of_range |= sizeof(T) == 4 || scale != factor / prescale;
    return factor;
  }

  void apply_map(Block<double>& block, TaskWorkspace& task) const {
    task.unmapped.swap(block.data);
    block.data.resize(p + kExtras, block.width);
    multiply(map, const_panel(task.unmapped), panel(block.data), block.width);
    for (Index k = 0; k < kExtras; ++k) {
      std::copy_n(task.unmapped[samples.p + k], block.width, block.data[p + k]);
    }
    block.p = p;
    column_squared_norms(block.X(), p, block.width, block[kSquaredNorm]);
  }

  // Whether the results are in single precision and the samples in double.
  bool narrows_to_single_ = false;
  bool location_estimated_ = false, scale_free_ = true, caches_blocks_ = false;
  Matrix coincident_row_;
  double coincident_fraction_ = 0;
  Index planned_n_ = 0, planned_p_ = 0;
  std::uint64_t version_ = 0;
  std::tuple<std::vector<Block<float>>, std::vector<Block<double>>> cached_blocks_;
};

}  // namespace tyler
