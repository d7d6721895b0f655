// One pass over the data. Block by block, it whitens the rows, weights them as the family
// prescribes, and accumulates their Gram matrix and the sums that the objective needs. The Python
// counterpart is `_linalg/passes.py`.
#pragma once

#include "base/logarithms.h"
#include "sweep/families.h"
#include "sweep/packed_rows.h"

namespace tyler {

// The scalar sums of a pass, in the symbols of families.h, with z = W x and d = |z|^2.
struct PassTotals {
  // The total weight w of the rows that enter the sums, and of those left out because d = 0.
  double weight = 0, weight_at_centre = 0;
  // The sums of w u, w v, w family_term and w excess.
  double u = 0, v = 0, family_term = 0, excess = 0;
  double logs = 0, k_logs = 0;  // The sums of w log(log_argument) and of w k log(log_argument).
  double k_log_norms = 0;       // The sum of w k log |x|^2.
  double log_dets = 0;          // The sum of w log det A_mm, as in imputation.h.
  // The weight statistics of the rows with d > 0: their number, the sum of w^2 and the largest w.
  double count = 0, squared_weights = 0, largest_weight = 0;

  void add(const PassTotals& other) {
    weight += other.weight;
    weight_at_centre += other.weight_at_centre;
    u += other.u;
    v += other.v;
    family_term += other.family_term;
    excess += other.excess;
    logs += other.logs;
    k_logs += other.k_logs;
    k_log_norms += other.k_log_norms;
    count += other.count;
    squared_weights += other.squared_weights;
    largest_weight = std::max(largest_weight, other.largest_weight);
  }
};

// Says which results a pass is to compute.
struct PassOptions {
  bool location_score = false, weight_stats = false, log_norms = false;
  bool gram = true, logs = true;
  bool circular = true;  // Whether to make the Gram matrix of complex data circular.
  // If set, this receives the squared distance of each row.
  View distances;
  // If set, the one of the pass's precision receives the squared distances of the scaled rows, and
  // of each block's padding.
  std::tuple<float*, double*> packed_distances;
};

// The least d for which k / d is finite, for any k up to a million.
template <class T>
constexpr T kMinDistance = static_cast<T>(1e6) * std::numeric_limits<T>::min();

// Writes the squared distances of a block's rows, after undoing the scaling of extreme rows.
template <class T>
void write_distances(const Block<T>& block, const T* d, const View to) {
  const T* s = block[kScale];
  for (Index i = 0; i < block.count; ++i)
    to.set(s[i] == 1 ? d[i] : d[i] / s[i] / s[i], 0, block.first + i);
}

// Runs passes, and holds their buffers and the results of the last one.
class Pass {
 public:
  PassTotals totals;
  Matrix M;               // The sum of w u z z'.
  Matrix location_score;  // The sum of w v z.
  Matrix covariance;  // The sum of the conditional covariances of missing entries, not whitened.

  // Runs a pass in the precision T. An empty W is the identity. W applies to the packed rows, which
  // have been multiplied by `rows.prescale`.
  template <class T, class Weights>
  void run(PackedRows& rows, const Matrix& W, const Weights& family, const PassOptions& options) {
    const Index p = rows.p, size = p + (options.location_score ? 1 : 0);
    part_totals_.assign(rows.parts, {});
    grams_.begin(rows.parts);
    const auto add = [&](Index part, const Block<T>& block, Panel<const T> Z, const T* d) {
      // The thread that uses a matrix zeroes it, which puts it in that thread's cache.
      if (grams_[part].empty()) grams_[part].zeros(options.gram ? size : 1, size);
      add_block(rows, block, Z, d, family, options, part);
    };
    for_each_whitened_block<T>(rows, W, add, &grams_);
    reduce_parts(rows, options);
  }

  // Calls visit(part, block, Z, d) for each block, where Z = W X and d holds the squared norms of
  // Z's columns. Missing entries are imputed under W, or are 0 if W is empty.
  template <class T, class Visit>
  void for_each_whitened_block(PackedRows& rows, const Matrix& W, const Visit& visit,
                               TreeSum* total = nullptr) {
    const Index p = rows.p;
    rows.precision.rows = 0;
    if (rows.has_missing() && !W.empty()) gram(transposed(W), rows.precision, rows.thread_group);
    const Panel<const T> whitener = whitener_as<T>(W);
    panels_.resize(rows.tasks.size());
    const auto whiten_block = [&](Index part, const Block<T>& block) {
      auto& Z = std::get<Array2D<T>>(panels_[block.task]);
      Z.resize(p + kScratch, block.width);
      if (W.empty()) {
        visit(part, block, block.X(), block[kSquaredNorm]);
      } else {
        whiten_panel(whitener, block.X(), panel(Z), p, block.width, Z[p + kDistance]);
        visit(part, block, const_panel(Z), static_cast<const T*>(Z[p + kDistance]));
      }
    };
    rows.for_each_block<T>(whiten_block, total);
  }

 private:
  // The scratch rows that follow a panel's p coordinates. The first is treated as coordinate p + 1,
  // so that the last column of the Gram matrix is the location score.
  enum Scratch : std::uint8_t {
    kScoreFactor,
    kDistance,
    kFactor,
    kLogArgument,
    kEffectiveWeight,
    kScratch
  };

  // Each part's totals have cache lines of their own, to avoid false sharing.
  struct alignas(64) PartTotals : PassTotals {};

  // Returns the lower-triangular W in the precision T.
  template <class T>
  Panel<const T> whitener_as(const Matrix& W) {
    if constexpr (std::is_same_v<T, double>) {
      return const_panel(W);
    } else {
      single_precision_W_.resize(W.rows, W.cols);
      constexpr int kStep = kLanes<double>;
      for (Index i = 0; i < W.rows; ++i) {
        for (Index j = 0; j <= i; j += kStep) {
          store<T, kStep>(single_precision_W_[i] + j,
                          __builtin_convertvector(load(W[i] + j), Vec<T, kStep>));
        }
      }
      return const_panel(single_precision_W_);
    }
  }

  // Adds one whitened block to the totals and the Gram matrix of its part.
  template <class T, class Weights>
  void add_block(const PackedRows& rows, const Block<T>& block, Panel<const T> whitened,
                 const T* distances, const Weights& family, const PassOptions& options,
                 Index part) {
    using V = Vec<T>;
    constexpr bool kIsTyler = std::is_same_v<Weights, Tyler>;
    constexpr bool kRescaled = std::is_same_v<Weights, RescaledT>;
    const Index p = rows.p, width = block.width;
    const Panel<T> Z = panel(std::get<Array2D<T>>(panels_[block.task]));
    const T *weights = block[kWeight], *scales = block[kScale], *counts = block[kObserved];
    const bool equal = rows.samples.equal_weights, has_missing = rows.has_missing();
    // A row with one observed entry has a sign but no direction, so it is left out of a location
    // equation that uses only directions.
    const T one_entry = has_missing && Weights::kSkipsRowsAtCentre ? rows.reals_per_entry() : 0;
    // The reciprocal of d overflows only in the initial Tyler passes of another family, whose very
    // short rows are not rescaled.
    const V tiny = splat<T>(kMinDistance<T>);
    V weight_with_centre{}, weight{}, u{}, v{}, family_term{}, excess{};
    for (Index i = 0; i < width; i += kLanes<T>) {
      V w = load(weights + i), d = load(distances + i);
      const V s = load(scales + i), k = load(counts + i);
      if constexpr (Weights::kSkipsRowsAtCentre) {
        weight_with_centre += w;
        w = d < tiny ? V{} : w;
        d = d < tiny ? splat<T>(1) : d;
      }
      const WeightTerms<V> terms = family.template terms<T>(d, s, k);
      V sqrt_w = equal ? w : vector_sqrt(w);
      if constexpr (std::is_same_v<Weights, SpatialMedian>) sqrt_w = k > one_entry ? sqrt_w : V{};
      const V factor = sqrt_w * terms.sqrt_u;
      store(Z[p + kFactor] + i, factor);
      store(Z[p + kLogArgument] + i, terms.log_argument);
      store(Z[p + kEffectiveWeight] + i, w);
      weight += w;
      if constexpr (!kIsTyler) {
        const V score_factor = k > one_entry ? sqrt_w * terms.v_over_sqrt_u : V{};
        store(Z[p + kScoreFactor] + i, score_factor);
        u += (factor * s) * (factor * s);
        v += factor * s * score_factor;
        family_term += w * terms.family_term;
        if constexpr (kRescaled) excess += w * terms.excess;
      }
    }
    PassTotals& totals = part_totals_[part];
    totals.weight += sum<T>(weight);
    if constexpr (!kIsTyler) {
      if constexpr (Weights::kSkipsRowsAtCentre)
        totals.weight_at_centre += sum<T>(weight_with_centre - weight);
      totals.u += sum<T>(u);
      totals.v += sum<T>(v);
      totals.family_term += sum<T>(family_term);
      if constexpr (kRescaled) totals.excess += sum<T>(excess);
    }
    if (options.weight_stats) add_weight_stats(Z[p + kEffectiveWeight], distances, width, totals);
    if (options.distances) write_distances(block, distances, options.distances);
    if (T* packed = std::get<T*>(options.packed_distances))
      std::copy_n(distances, width, packed + block.first);
    if (options.gram) {
      scale_columns(whitened, Z[p + kFactor], Z, p, width);
      add_gram(const_panel(Z), width, grams_[part]);
    } else if constexpr (std::is_same_v<Weights, SpatialMedian>) {
      const Panel<T> score_factors{Z[p + kScoreFactor], Z.stride};
      scale_columns(const_panel(score_factors), Z[p + kFactor], score_factors, 1, width);
      for (Index j = 0; j < p; ++j)
        grams_[part][0][j] += dot<T>(whitened[j], Z[p + kScoreFactor], width);
    }
    if (options.logs)
      add_logs(rows, block, Z[p + kLogArgument], Z[p + kEffectiveWeight], options.log_norms,
               totals);
  }

  // Adds a block's sums of logarithms, corrected for the scaling of extreme rows. It overwrites w.
  template <class T>
  static void add_logs(const PackedRows& rows, const Block<T>& block, const T* log_argument, T* w,
                       bool log_norms, PassTotals& totals) {
    const Index width = block.width;
    bool unit_weights = rows.samples.equal_weights;
    double k = static_cast<double>(rows.p);
    double logs = weighted_log_sum(log_argument, w, width, unit_weights);
    totals.logs += logs - block.log_scales;
    if (rows.has_missing()) {
      for (Index i = 0; i < width; ++i) w[i] *= block[kObserved][i];
      unit_weights = false;
      k = 1;
      logs = weighted_log_sum(log_argument, w, width, unit_weights);
    }
    totals.k_logs += k * logs - block.k_log_scales;
    if (!log_norms) return;
    const double log_norm_sum = weighted_log_sum(block[kSquaredNorm], w, width, unit_weights);
    totals.k_log_norms += k * log_norm_sum - block.k_log_scales;
  }

  template <class T>
  static void add_weight_stats(const T* weights, const T* d, Index width, PassTotals& totals) {
    Vec<T> count{}, squares{}, largest{};
    for (Index i = 0; i < width; i += kLanes<T>) {
      const Vec<T> w = load(d + i) > 0 ? load(weights + i) : Vec<T>{};
      count += w > 0 ? splat<T>(1) : Vec<T>{};
      squares += w * w;
      largest = w > largest ? w : largest;
    }
    totals.count += sum<T>(count);
    totals.squared_weights += sum<T>(squares);
    for (int k = 0; k < kLanes<T>; ++k) {
      totals.largest_weight = std::max<double>(totals.largest_weight, largest[k]);
    }
  }

  // Adds up the parts, and unpacks their sum into the public results.
  void reduce_parts(PackedRows& rows, const PassOptions& options) {
    const Index p = rows.p;
    Matrix& G = grams_.finish(rows.thread_group);
    totals = part_totals_[0];
    for (Index k = 1; k < rows.parts; ++k) totals.add(part_totals_[k]);
    if (!options.gram) {
      location_score.zeros(1, p);
      std::copy_n(G[0], p, location_score[0]);
      return;
    }
    if (options.location_score) {
      M.zeros(p, p);
      location_score.zeros(1, p);
      for (Index i = 0; i < p; ++i) {
        std::copy(G[i] + i, G[i] + p, M[i] + i);
        location_score[0][i] = G[i][p];
      }
    } else {
      M.swap(G);
    }
    copy_upper_to_lower(M);
    if (rows.complex() && options.circular) make_circular(M);
    if (rows.precision.empty()) return;
    covariance.swap(rows.covariances.finish(rows.thread_group));
    for (const double log_det : rows.log_dets) totals.log_dets += log_det;
  }

  std::vector<PartTotals> part_totals_;
  TreeSum grams_;
  std::vector<std::tuple<Array2D<float>, Array2D<double>>> panels_;  // One for each task.
  Array2D<float> single_precision_W_;
};

}  // namespace tyler
