"""The passes over the data. All layout and blocking lives here.

Rows arrive as an n x p array. Inside a square pass the samples are the last axis: there XLA's
products and row-wise sums are fastest. A pass works row by row or ends in a sum over the rows,
so with sharded rows only that sum is exchanged.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._cpu import calls
from .._runtime.hardware import has_kernel, on_cpu, on_one_device, on_tpu
from . import row_blocks
from .dense import abs2, adjoint, epsilon, hermitian, identity_like, mm, optimization_barrier, scale
from .rows import safe_log, safe_reciprocal
from .triangular import lower_mm_transposed, mm_transposed, times_adjoint

Total = TypeVar("Total")

# A block fits the cache, and has enough rows for each column to dwarf its p x p sum.
_BLOCK_ROWS, _ROWS_A_COLUMN, _FEWEST_BLOCKS = 1024, 8, 3
# A TPU's compiler unrolls a product over as many rows as its fast memory holds, which takes it
# long. A block of this many entries keeps it busy for far longer than a turn of a loop takes.
_TPU_BLOCK_ENTRIES = 2**18
# For each precision, the terms that are added in turn: their rounding stays far below tol.
_RUN_LENGTHS = {32: 128, 64: 8192}


def _block_size(X: Array) -> int:
    n, p = X.shape
    count = n // max(_BLOCK_ROWS, _ROWS_A_COLUMN * p, on_tpu() * _TPU_BLOCK_ENTRIES // p)
    pays = on_cpu() or on_tpu()  # A GPU would launch each block.
    return -(-n // count) if count >= _FEWEST_BLOCKS and pays and on_one_device() else n


def _sum_over_blocks(term: Callable[[Array, Array], Total], X: Array, c: Array) -> Total:
    """Add up `term(rows, weights)`, which must be linear in the weights."""
    n, size = len(X), _block_size(X)
    if size == n:
        return term(X, c)

    def of_block(first: Array) -> Total:
        # The last block overlaps its neighbour, so that the data needs no padded copy.
        start = jnp.minimum(first, n - size)
        fresh = start + jnp.arange(size, dtype=start.dtype) >= first
        rows = lax.dynamic_slice_in_dim(X, start, size)
        weights = jnp.where(fresh, lax.dynamic_slice_in_dim(c, start, size), 0)
        return term(rows, weights)

    # One sum at the end runs as a tree, whose rounding does not grow with the number of blocks.
    total: Total = jax.tree.map(lambda a: a.sum(0), lax.map(of_block, jnp.arange(0, n, size)))
    return total


def distances(W: Array, X: Array) -> Array:
    """Return ‖Wxᵢ‖² for each row, for a lower-triangular W."""
    n, size = len(X), _block_size(X)
    if size == n:
        return abs2(lower_mm_transposed(W, X)).sum(0)

    def fill(d: Array, start: Array) -> tuple[Array, None]:
        part = abs2(lower_mm_transposed(W, lax.dynamic_slice_in_dim(X, start, size))).sum(0)
        return lax.dynamic_update_slice_in_dim(d, part, start, 0), None

    starts = jnp.minimum(jnp.arange(0, n, size), n - size)
    return lax.scan(fill, jnp.zeros(n, X.real.dtype), starts)[0]


def project(V: Array, X: Array) -> Array:
    """Return the matrix whose columns are Vᴴxᵢ."""
    return mm_transposed(optimization_barrier(adjoint(V)), X)


def _run_length(p: int, like: Array) -> int:
    return max(_RUN_LENGTHS[jnp.finfo(like.dtype).bits], 2 * p)


def longest_run(X: Array) -> float:
    """Return how many equal terms `column_gram` may add in turn: fewer than n/p rows are equal."""
    return min(len(X) / X.shape[1], _run_length(X.shape[1], X))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def column_gram(Z: Array, weights: Array, n: int | None = None) -> Array:
    """Return Σ wᵢ zᵢzᵢᴴ over the columns of Z, which may be some of n. No weight is negative.

    Long sums are taken in runs, to bound their rounding.
    """
    Z, length = scale(Z, jnp.sqrt(weights)), _run_length(len(Z), Z)
    if (n or Z.shape[1]) <= length * len(Z) or Z.shape[1] <= length:
        return times_adjoint(Z)
    runs = row_blocks.split_columns(Z, length)
    return jax.vmap(lambda run: mm_transposed(run, run.conj()), 1)(runs).sum(0)


@column_gram.defjvp
def _gram_jvp(n: int | None, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By symmetry one product will do, and it keeps no scaled copy of Z."""
    (Z, weights), (dZ, d_weights) = primals, tangents
    moved = scale(dZ, 2 * weights) + scale(Z, d_weights)
    return column_gram(Z, weights, n), hermitian(mm_transposed(moved, Z.conj()))


def gram(X: Array, c: Array) -> Array:
    """Return Σ cᵢ xᵢxᵢᴴ."""
    return _sum_over_blocks(lambda x, c: mm(scale(x, c[:, None]).T, x.conj()), X, c)


def unit_gram(X: Array, c: Array) -> Array:
    """Return `gram` for rows of length 1, where it is Tyler's map at the identity."""
    return tyler_map(X, c, identity_like(X))[0] if has_kernel() else gram(X, c)


def whitened_tyler_map(Z: Array, c: Array, n: int | None = None) -> tuple[Array, Array]:
    """Return Σ cᵢ zᵢzᵢᴴ/dᵢ and the dᵢ = ‖zᵢ‖², where the columns zᵢ of Z are whitened samples.

    If Z holds only a block of the samples, `n` is their total number, as in `column_gram`.
    """
    d = abs2(Z).sum(0)
    return column_gram(Z, c * safe_reciprocal(d), n), d


def tyler_map(X: Array, c: Array, W: Array) -> tuple[Array, Array, Array]:
    """Return Σ cᵢ zᵢzᵢᴴ/dᵢ, Σ cᵢ log dᵢ and the dᵢ, where zᵢ = Wxᵢ and dᵢ = ‖zᵢ‖²."""
    if has_kernel():
        shapes = {"f": ((), c.dtype), "gram": (W.shape, W.dtype), "distances": (c.shape, c.dtype)}
        settings = {"operation": "pass", "eps": epsilon(X)}
        out = calls.call_traced(settings, {"X": X, "weights": c, "whitener": W}, shapes)
        return out["gram"], out["f"], out["distances"]

    def term(x: Array, c: Array) -> tuple[Array, Array]:
        T, d = whitened_tyler_map(lower_mm_transposed(W, x), c, len(X))
        return T, mm(c, safe_log(d))

    return *_sum_over_blocks(term, X, c), distances(W, X)


def gram_times(X: Array, c: Array, V: Array) -> Array:
    """Return (Σ cᵢ xᵢxᵢᴴ) V in O(np) a column, without the Gram matrix."""

    # For so thin a product, transposing the rows would cost as much as the arithmetic.
    def term(x: Array, c: Array) -> Array:
        return mm(optimization_barrier(adjoint(scale(mm(x, V.conj()), c[:, None]))), x)

    return optimization_barrier(_sum_over_blocks(term, X, c)).T
