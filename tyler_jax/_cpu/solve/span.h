// Finds the subspace in which to fit, for the option `rank`. The Python counterpart is
// `_core/span.py`.
#pragma once

#include "solve/problem.h"

namespace tyler {

struct Span {
  Matrix basis;               // Orthonormal rows that span the subspace, or empty at full rank.
  std::vector<Index> pivots;  // The pivot coordinate of each row of the basis.
};

namespace span {

// Returns the orthonormal basis of a projector's range in echelon form. It is a Cholesky
// factorisation that takes the coordinates in order, and skips those with a small pivot.
inline Span echelon_basis(const Matrix& projector, bool complex) {
  const Index p = projector.rows;
  const double min_pivot = (complex ? 2 : 1) * shared::MIN_PIVOT / static_cast<double>(p);
  Span out{Matrix(p, p), {}};
  Index& count = out.basis.rows = 0;
  for (Index j = 0; j < p; ++j) {
    double* v = out.basis[count];
    std::copy_n(projector[j], p, v);
    for (Index k = 0; k < count; ++k) add_multiple(v, -out.basis[k][j], out.basis[k], p);
    if (complex && j % 2 == 1 ? count % 2 == 0 : !(v[j] > min_pivot)) continue;
    const double factor = 1 / std::sqrt(v[j]);
    for (Index k = 0; k < p; ++k) v[k] *= factor;
    out.pivots.push_back(j);
    ++count;
  }
  return out;
}

// Orthonormalises the rows by two rounds of Cholesky QR.
inline void orthonormalize(Matrix& rows, bool complex) {
  for (int repeat = 0; repeat < 2; ++repeat) {
    Matrix G, W;
    gram(rows, G);
    if (repeat == 0) shift_diagonal(G);
    inverse_cholesky(G, W);
    rows = W * rows;
  }
  if (complex) make_circular(rows);
}

// Returns the projector onto the rows of V from `first` on.
inline Matrix projector(const Matrix& V, Index first) {
  Matrix columns(V.cols, V.rows - first), out;
  for (Index k = first; k < V.rows; ++k) {
    for (Index j = 0; j < V.cols; ++j) columns[j][k - first] = V[k][j];
  }
  gram(columns, out);
  return out;
}

// Returns the Gram matrix, at trace p, of the rows after `map` and scaling to unit norm.
inline Matrix normalized_gram(Problem& problem, const Matrix& map, bool circular = true) {
  PassOptions options;
  options.circular = circular;
  problem.rows.set_map(map);
  problem.pass.run<double>(problem.rows, {}, Tyler{}, options);
  problem.pass.M.scale(problem.pass.totals.weight > 0 ? 1 / problem.pass.totals.weight : 0);
  return problem.pass.M;
}

inline Matrix diagonal(const Matrix& values) {
  Matrix out(values.cols, values.cols);
  for (Index j = 0; j < values.cols; ++j) out[j][j] = values[0][j];
  return out;
}

// Rescales the columns so that their sizes before centring are alike, and so is their rounding.
// Returns the Gram matrix in the new units.
inline Matrix equilibrate(Problem& problem, const Matrix& map, Matrix& column_scales) {
  Matrix G = normalized_gram(problem, map), factors = column_scales;
  const PackedRows& rows = problem.rows;
  const PassTotals& totals = problem.pass.totals;
  const double inverse_typical_norm =
      rows.prescale * std::exp(-totals.logs / totals.weight / 2) * std::sqrt(problem.dimension());
  for (Index j = 0; j < rows.p; ++j) {
    const double* mu = rows.location[0];
    const double offset = column_scales[0][j] * inverse_typical_norm *
                          (rows.complex() ? std::hypot(mu[j], mu[j ^ 1]) / std::sqrt(2.0) : mu[j]);
    const double size = std::hypot(std::sqrt(G[j][j]), offset);
    factors[0][j] = column_scales[0][j] > 0 && size > 0 ? 1 / size : 0;
    column_scales[0][j] *= factors[0][j];
  }
  for (Index i = 0; i < rows.p; ++i) {
    for (Index j = 0; j < rows.p; ++j) G[i][j] *= factors[0][i] * factors[0][j];
  }
  return G;
}

// Returns the projector onto the directions in which the rescaled rows have singular values of at
// most `noise_level`.
inline Matrix null_projector(Problem& problem, const Matrix& scaling, double noise_level) {
  // A Gram matrix loses the singular values below sqrt(eps), unless it is nearly diagonal. So it is
  // formed a second time, in the basis of its own eigenvectors.
  Matrix V = normalized_gram(problem, scaling), W;
  eigenvectors(V);
  Matrix G = normalized_gram(problem, V * scaling, false);
  if (problem.rows.complex()) {
    Matrix times_i(V.rows, V.rows);
    for (Index j = 0; j < V.rows; ++j) times_i[j][j ^ 1] = j % 2 == 0 ? -1 : 1;
    G.add(1, normalized_gram(problem, V * times_i * scaling, false));
    G.scale(0.5);
  }
  G.add_diagonal(noise_level * noise_level);
  shift_diagonal(G);
  inverse_cholesky(G, W);
  W.scale(noise_level);
  // For each singular value sigma, G gets the eigenvalue noise_level^2 / (sigma^2 + noise_level^2).
  gram(transposed(W * V), G);
  const Matrix values = eigenvectors(G);
  Index first = std::lower_bound(values[0], values[0] + G.rows, 0.5) - values[0];
  return projector(G, first - (problem.rows.complex() ? first % 2 : 0));
}

// Returns the projector onto the span of the rows, or an empty matrix at full rank.
inline Matrix row_space_projector(Problem& problem) {
  const Index p = problem.rows.p;
  const bool complex = problem.rows.complex();
  const double eps = problem.settings.stored_eps, noise_level = problem.settings.rounding_level;
  Matrix column_scales = problem.rows.samples.varying_columns(2 * eps), W;
  Matrix G = equilibrate(problem, {}, column_scales);
  inverse_cholesky(G, W);
  // The rank is full if trace(inv(G)) shows that no singular value is near the noise level, or near
  // sqrt(eps), below which a Gram matrix cannot resolve it.
  constexpr double kNoiseMargin = 0.01, kMaxInverseTrace = 1e12;
  if (dot(W, W) < std::min(kMaxInverseTrace, kNoiseMargin / (noise_level * noise_level))) return {};

  equilibrate(problem, diagonal(column_scales), column_scales);
  Matrix null_basis =
      echelon_basis(null_projector(problem, diagonal(column_scales), noise_level), complex).basis;
  if (null_basis.empty()) return {};
  for (Index k = 0; k < null_basis.rows; ++k) {
    // Entries at the noise level are zeroed, or they would couple columns of very different units.
    for (Index j = 0; j < p; ++j) {
      null_basis[k][j] *= std::abs(null_basis[k][j]) < noise_level ? 0
                          : column_scales[0][j] > 0                ? column_scales[0][j]
                                                                   : 1;
    }
    const double factor = 1 / std::sqrt(dot(null_basis[k], null_basis[k], p));
    for (Index j = 0; j < p; ++j) null_basis[k][j] *= factor;
  }
  orthonormalize(null_basis, complex);
  G = projector(null_basis, 0);
  G.scale(-1);
  G.add_diagonal(1);
  return G;
}

}  // namespace span

// Maps the problem's rows into their span. Returns false if that is a single point.
inline bool restrict_to_span(Problem& problem, Span& out) {
  PackedRows& rows = problem.rows;
  const Index p = rows.p, rank = problem.settings.rank * rows.reals_per_entry();
  rows.choose_prescale(true);
  Matrix projector;
  if (rank < 0) {
    projector = span::row_space_projector(problem);
  } else if (rank < p) {
    Matrix V = span::normalized_gram(problem, {});
    eigenvectors(V);
    projector = span::projector(V, p - rank);
  }
  if (!projector.empty()) {
    out = span::echelon_basis(projector, rows.complex());
    if (!out.basis.empty()) span::orthonormalize(out.basis, rows.complex());
  }
  rows.set_map(out.basis);
  return projector.empty() || !out.basis.empty();
}

}  // namespace tyler
