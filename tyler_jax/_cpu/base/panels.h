// The two matrix products of a pass over the data: whitening, Z = W X, and the Gram matrix Z Z'.
// They work on panels, which have one row for each coordinate and one column for each sample, so
// that the SIMD lanes are full whatever the dimension p. This file has no Python counterpart.
#pragma once

#include "base/blas.h"

namespace tyler {

using blas::Size;

// The number of floats in three AVX-512 vectors, which `whiten_columns` handles at once.
constexpr Index kTileWidth = 48;

// A non-owning view of a row-major matrix. `from(k)` is the view that starts at column k.
template <class T>
struct Panel {
  T* data;
  Index stride;
  T* operator[](Index i) const { return data + i * stride; }
  Panel from(Index column) const { return {data + column, stride}; }
};

template <class T>
Panel<T> panel(Array2D<T>& A) {
  return {A[0], A.stride};
}
template <class T>
Panel<const T> const_panel(const Array2D<T>& A) {
  return {A[0], A.stride};
}
template <class T>
Panel<const T> const_panel(Panel<T> A) {
  return {A.data, A.stride};
}

namespace microkernels {

// These loops keep one tile of their result in registers. The entry type E of W or G is a scalar,
// or a SIMD vector if each lane holds a different member of a batch, as in
// solve/simd_batch_solver.h.

// Computes a tile of Z = W X: the R rows from row i on, by V vectors of columns. Adds the squares
// of its entries to d, column by column.
template <class T, int R, int V, class E>
TYLER_INLINE void whiten(Panel<const E> W, Panel<const T> X, Panel<T> Z, Index i, T* d) {
  Vec<T> z[R][V] = {};
  const auto add = [&](Index k, int first_row) __attribute__((always_inline)) {
    Vec<T> x[V];
    TYLER_UNROLL for (int v = 0; v < V; ++v) x[v] = load(X[k] + v * kLanes<T>);
    TYLER_UNROLL for (int r = first_row; r < R; ++r) {
      TYLER_UNROLL for (int v = 0; v < V; ++v) z[r][v] += W[i + r][k] * x[v];
    }
  };
  for (Index k = 0; k < i; ++k) add(k, 0);
  TYLER_UNROLL for (int r = 0; r < R; ++r) add(i + r, r);
  TYLER_UNROLL for (int v = 0; v < V; ++v) {
    Vec<T> squares = i == 0 ? Vec<T>{} : load(d + v * kLanes<T>);
    TYLER_UNROLL for (int r = 0; r < R; ++r) {
      store(Z[i + r] + v * kLanes<T>, z[r][v]);
      squares += z[r][v] * z[r][v];
    }
    store(d + v * kLanes<T>, squares);
  }
}

// Computes V vectors of columns of Z = W X. Tiles have four rows, but the first has FirstRows.
template <class T, int FirstRows, int V, class E>
TYLER_INLINE void whiten_strip(Panel<const E> W, Panel<const T> X, Panel<T> Z, Index p, T* d) {
  whiten<T, FirstRows, V>(W, X, Z, 0, d);
  for (Index i = FirstRows; i < p; i += 4) whiten<T, 4, V>(W, X, Z, i, d);
}

template <class T, int FirstRows, class E>
void whiten_columns(Panel<const E> W, Panel<const T> X, Panel<T> Z, Index p, Index count, T* d) {
  constexpr Index kStep = kLanes<T>;
  Index k = 0;
  for (; k + 2 * kStep < count; k += 3 * kStep) {
    whiten_strip<T, FirstRows, 3>(W, X.from(k), Z.from(k), p, d + k);
  }
  if (k + kStep < count) {
    whiten_strip<T, FirstRows, 2>(W, X.from(k), Z.from(k), p, d + k);
  } else if (k < count) {
    whiten_strip<T, FirstRows, 1>(W, X.from(k), Z.from(k), p, d + k);
  }
}

template <class T, class E>
void whiten_tiled(Panel<const E> W, Panel<const T> X, Panel<T> Z, Index p, Index count, T* d) {
  if (p % 4 == 0) whiten_columns<T, 4>(W, X, Z, p, count, d);
  if (p % 4 == 1) whiten_columns<T, 1>(W, X, Z, p, count, d);
  if (p % 4 == 2) whiten_columns<T, 2>(W, X, Z, p, count, d);
  if (p % 4 == 3) whiten_columns<T, 3>(W, X, Z, p, count, d);
}

// Adds to G[j...][i...] the inner products of Z's R rows from row i on with its C rows from row j
// on. With one batch member in each lane Z is so small that it pays to apply the weights w here.
template <class T, int R, int C, bool Diagonal, class E>
TYLER_INLINE void gram(Panel<const T> Z, Index count, Index i, Index j, Panel<E> G, const T* w) {
  constexpr bool kBatched = !std::is_same_v<E, double>;
  Vec<T> g[C][4] = {};
  for (Index k = 0; k < count; k += kLanes<T>) {
    Vec<T> right[C];
    TYLER_UNROLL for (int c = 0; c < C; ++c) right[c] = load(Z[j + c] + k);
    TYLER_UNROLL for (int c = 0; kBatched && c < C; ++c) right[c] *= load(w + k);
    TYLER_UNROLL for (int r = 0; r < R; ++r) {
      Vec<T> left = Diagonal && !kBatched ? right[r % C] : load(Z[i + r] + k);
#if defined(__AVX2__)
      // Keep `left` in a register. The compiler would load it again for each product.
      asm("" : "+v"(left));
#endif
      TYLER_UNROLL for (int c = 0; c < C; ++c) {
        if (!Diagonal || c <= r) g[c][r] += left * right[c];
      }
    }
  }
  TYLER_UNROLL for (int c = 0; c < C; ++c) {
    if constexpr (!kBatched) {
      add_sums<T>(G[j + c] + i, g[c][0], g[c][1], g[c][2], g[c][3]);
    } else {
      TYLER_UNROLL for (int r = Diagonal ? c : 0; r < R; ++r) G[j + c][i + r] += g[c][r];
    }
  }
}

// Adds columns i to i + 3 of the upper triangle of Z Z' to G.
template <class T, class E>
void gram_strip(Panel<const T> Z, Index count, Index i, Panel<E> G, const T* w = nullptr) {
  Index j = 0;
  for (; i - j >= 3 && i - j != 4; j += 3) gram<T, 4, 3, false>(Z, count, i, j, G, w);
  for (; i - j >= 2; j += 2) gram<T, 4, 2, false>(Z, count, i, j, G, w);
  if (j < i) gram<T, 4, 1, false>(Z, count, i, j, G, w);
  gram<T, 4, 4, true>(Z, count, i, i, G, w);
}

// Adds the leading size x size block of the upper triangle of Z Z' to G, for a size below 4.
template <class T, class E>
void gram_corner(Panel<const T> Z, Index count, Index size, Panel<E> G, const T* w = nullptr) {
  if (size == 1) gram<T, 1, 1, true>(Z, count, 0, 0, G, w);
  if (size == 2) gram<T, 2, 2, true>(Z, count, 0, 0, G, w);
  if (size == 3) gram<T, 3, 3, true>(Z, count, 0, 0, G, w);
}

template <class T, class E>
void gram_tiled(Panel<const T> Z, Index p, Index count, Panel<E> G, const T* w = nullptr) {
  gram_corner(Z, count, p % 4, G, w);
  for (Index i = p % 4; i < p; i += 4) gram_strip(Z, count, i, G, w);
}

}  // namespace microkernels

// Sets d to the squared norms of the first `count` columns of X, which has p rows.
template <class T>
void column_squared_norms(Panel<const T> X, Index p, Index count, T* d) {
  for (Index k = 0; k < count; k += kLanes<T>) {
    Vec<T> even{}, odd{};
    for (Index j = 0; j + 1 < p; j += 2) {
      even += load(X[j] + k) * load(X[j] + k);
      odd += load(X[j + 1] + k) * load(X[j + 1] + k);
    }
    if (p % 2 == 1) even += load(X[p - 1] + k) * load(X[p - 1] + k);
    store(d + k, even + odd);
  }
}

// Sets Z = W X for a lower-triangular W, and d to the squared norms of Z's columns.
template <class T>
void whiten_panel(Panel<const T> W, Panel<const T> X, Panel<T> Z, Index p, Index count, T* d) {
  if (p > blas::kCrossover) {
    const T one = 1;
    for (Index j = 0; j < p; ++j) std::copy_n(X[j], round_up(count, kLanes<T>), Z[j]);
    blas::trmm<T>("R", "U", "N", "N", Size(count), Size(p), &one, W.data, Size(W.stride), Z.data,
                  Size(Z.stride));
    column_squared_norms(const_panel(Z), p, count, d);
    return;
  }
  microkernels::whiten_tiled(W, X, Z, p, count, d);
}

// Adds Z Z' to the upper triangle of G.
template <class T>
void add_gram(Panel<const T> Z, Index count, Matrix& G) {
  const Index p = G.rows;
  if (p <= blas::kCrossover) return microkernels::gram_tiled(Z, p, count, panel(G));
  const T one = 1, zero = 0;
  if constexpr (std::is_same_v<T, double>) {
    blas::syrk<T>("L", "T", Size(p), Size(count), &one, Z.data, Size(Z.stride), &one, G[0],
                  Size(G.stride));
  } else {
    Array2D<T> part;
    part.resize(p, p);
    blas::syrk<T>("L", "T", Size(p), Size(count), &one, Z.data, Size(Z.stride), &zero, part[0],
                  Size(part.stride));
    for (Index i = 0; i < p; ++i) {
      for (Index j = i; j < p; ++j) G[i][j] += part[i][j];
    }
  }
}

// Sets column k of Z to factors[k] times that of X.
template <class T>
void scale_columns(Panel<const T> X, const T* factors, Panel<T> Z, Index p, Index count) {
  for (Index j = 0; j < p; ++j) {
    for (Index k = 0; k < count; k += kLanes<T>)
      store(Z[j] + k, load(X[j] + k) * load(factors + k));
  }
}

}  // namespace tyler
