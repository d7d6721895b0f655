"""The passes over the data. All layout and blocking lives here.

Rows arrive as an n x p array. Inside a square pass the samples are the last axis: there XLA's
products and row-wise sums are fastest. A pass works row by row or ends in a sum over the rows,
so with sharded rows only that sum is exchanged.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .dense import abs2, adjoint, diagonal, mm, scale, with_bits
from .factor import raise_diagonal
from .halves import lower_transform, times_adjoint, transform
from .hardware import on_one_cpu
from .members import when
from .rows import reciprocal, safe_log

Total = TypeVar("Total")
Sum = tuple[Array, ...]
Cast = Callable[[Sum], Sum]

_BLOCK_ROWS = 1024


def _block_size(X: Array) -> int:
    n, p = X.shape
    count = n // max(_BLOCK_ROWS, 8 * p)
    return -(-n // count) if count >= 3 and on_one_cpu() else n


def _sum_over_blocks(term: Callable[[Array, Array], Total], X: Array, c: Array) -> Total:
    """Add up `term(rows, weights)`, which must be linear in the weights."""
    n, size = len(X), _block_size(X)
    if size == n:
        return term(X, c)

    def add_block(total: Total, first: Array) -> tuple[Total, None]:
        # The last block overlaps its neighbour, so that the data needs no padded copy.
        start = jnp.minimum(first, n - size)
        fresh = start + jnp.arange(size, dtype=start.dtype) >= first
        rows = lax.dynamic_slice_in_dim(X, start, size)
        weights = jnp.where(fresh, lax.dynamic_slice_in_dim(c, start, size), 0)
        return jax.tree.map(jnp.add, total, term(rows, weights)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, X[:size], c[:size]))
    return lax.scan(add_block, zero, jnp.arange(0, n, size))[0]


def distances(W: Array, X: Array) -> Array:
    """Return ‖Wxᵢ‖² for each row, for a lower-triangular W."""
    n, size = len(X), _block_size(X)
    if size == n:
        return abs2(lower_transform(W, X)).sum(0)

    def fill(d: Array, start: Array) -> tuple[Array, None]:
        part = abs2(lower_transform(W, lax.dynamic_slice_in_dim(X, start, size))).sum(0)
        return lax.dynamic_update_slice_in_dim(d, part, start, 0), None

    starts = jnp.minimum(jnp.arange(0, n, size), n - size)
    return lax.scan(fill, jnp.zeros(n, X.real.dtype), starts)[0]


def project(V: Array, X: Array) -> Array:
    """Return the matrix whose columns are Vᴴxᵢ."""
    return transform(_apart(adjoint(V)), X)


def _apart(small: Array) -> Array:
    """Keep a transposition out of the next or last product, where it costs XLA its fast kernel."""
    kept: Array = lax.optimization_barrier(small)
    return kept


def column_gram(Z: Array, weights: Array) -> Array:
    """Return Σ wᵢ zᵢzᵢᴴ over the columns of Z, for weights that are not negative."""
    return times_adjoint(scale(Z, jnp.sqrt(weights)))


def _in_32_bits_if(rough: Array | None, total: Callable[[Cast], Sum]) -> Sum:
    """Return a Gram matrix and what goes with it, from 32-bit products if they can hold it."""
    if rough is None:
        return total(lambda arrays: arrays)

    def narrow() -> Sum:
        first, *rest = total(lambda arrays: with_bits(arrays, 32))
        return with_bits((raise_diagonal(first), *rest), 64)

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(narrow))
    sums = when(rough, narrow, zero)
    return when(~(diagonal(sums[0]) > 1e-12).all(), lambda: total(lambda arrays: arrays), sums)


def gram(X: Array, c: Array, rough: Array | None = None) -> Array:
    """Return Σ cᵢ xᵢxᵢᴴ. If `rough`, 32 bits will do."""

    def total(cast: Cast) -> Sum:
        def term(*block: Array) -> Sum:
            x, c = cast(block)
            return (mm(scale(x, c[:, None]).T, x.conj()),)

        return _sum_over_blocks(term, X, c)

    return _in_32_bits_if(rough, total)[0]


def tyler_map(X: Array, c: Array, W: Array, rough: Array | None = None) -> Sum:
    """Return Σ cᵢ zᵢzᵢᴴ/dᵢ and Σ cᵢ log dᵢ, where zᵢ = Wxᵢ and dᵢ = ‖zᵢ‖²."""

    def total(cast: Cast) -> Sum:
        def term(*block: Array) -> Sum:
            x, c, whitener = cast((*block, W))
            Z = lower_transform(whitener, x)
            d = abs2(Z).sum(0)
            return column_gram(Z, c * reciprocal(d)), mm(c, safe_log(d))

        return _sum_over_blocks(term, X, c)

    if rough is not None:  # An ill-conditioned W would magnify the rounding of the rows.
        rough &= abs(W).max() < 1e3 * diagonal(W).min()
    return _in_32_bits_if(rough, total)


def gram_times(X: Array, c: Array, V: Array) -> Array:
    """Return (Σ cᵢ xᵢxᵢᴴ) V in O(np) a column, without the Gram matrix."""

    # For so thin a product, transposing the rows would cost as much as the arithmetic.
    def term(x: Array, c: Array) -> Array:
        return mm(_apart(adjoint(scale(mm(x, V.conj()), c[:, None]))), x)

    return _apart(_sum_over_blocks(term, X, c)).T


def fourth_moment(X: Array, c: Array, V: Array) -> Array:
    """Return Σ cᵢ (xᵢᴴVxᵢ) xᵢxᵢᴴ for Hermitian V."""

    def term(x: Array, c: Array) -> Array:
        form = (mm(x, V.T) * x.conj()).real.sum(1)
        return mm(scale(x, (c * form)[:, None]).T, x.conj())

    return _sum_over_blocks(term, X, c)


def weight_of_small_entries(X: Array, c: Array, bound: Array) -> Array:
    """Return the weight of the rows with an entry of at most `bound` in size, zeros apart."""

    def small(x: Array) -> Array:
        return ((x != 0) & (abs(x) <= bound)).any(1)

    return _sum_over_blocks(lambda x, c: jnp.where(small(x), c, 0).sum(), X, c)
