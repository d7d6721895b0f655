"""Passes over the data, such as Gram matrices and Tyler's map, with their layout and blocking.

The samples xᵢ are the rows of an n x p array X, c holds their n weights, and W is a
lower-triangular whitener. Inside a pass that costs O(np²) the samples are the columns of Z = WXᵀ,
as XLA's products and sums for each sample are fastest in that layout. A pass works sample by sample
or ends in a sum over the samples, so with sharded rows only that sum is exchanged.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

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

# The least number of rows in a block, in all and for each column. A block fits the cache, and has
# enough rows that adding its p x p result to the total costs little.
_MIN_BLOCK_ROWS, _MIN_ROWS_PER_COLUMN = 1024, 8
# Data that would make fewer blocks than this is not split.
_MIN_BLOCKS = 3
# The least number of entries in a block on a TPU. Its compiler unrolls a product over as many rows
# as its fast memory holds, which is slow to compile. A block of this size keeps the TPU busy for
# far longer than the overhead of a loop iteration.
_TPU_BLOCK_ENTRIES = 2**18
# The number of terms of a long sum that are added sequentially, by the bits of the dtype. The
# rounding error of such a chunk stays far below the default `tol`.
_CHUNK_LENGTHS = {32: 128, 64: 8192}


def _block_size(X: Array) -> int:
    """Return the number of rows that a pass takes at a time, which is n if X is not split."""
    n, p = X.shape
    num_blocks = n // max(
        _MIN_BLOCK_ROWS, _MIN_ROWS_PER_COLUMN * p, on_tpu() * _TPU_BLOCK_ENTRIES // p
    )
    blocking_helps = on_cpu() or on_tpu()  # A GPU would launch kernels for each block.
    return (
        -(-n // num_blocks)
        if num_blocks >= _MIN_BLOCKS and blocking_helps and on_one_device()
        else n
    )


def _sum_over_blocks(term: Callable[[Array, Array], Total], X: Array, c: Array) -> Total:
    """Sum the pytree `term(rows, weights)` over blocks of X. It must be linear in the weights."""
    n, size = len(X), _block_size(X)
    if size == n:
        return term(X, c)

    def block_term(first: Array) -> Total:
        # The last block overlaps its neighbour, so that the data needs no padded copy.
        start = jnp.minimum(first, n - size)
        is_new = start + jnp.arange(size, dtype=start.dtype) >= first
        rows = lax.dynamic_slice_in_dim(X, start, size)
        weights = jnp.where(is_new, lax.dynamic_slice_in_dim(c, start, size), 0)
        return term(rows, weights)

    # One sum at the end runs as a tree, whose rounding does not grow with the number of blocks.
    total: Total = jax.tree.map(lambda a: a.sum(0), lax.map(block_term, jnp.arange(0, n, size)))
    return total


def squared_distances(W: Array, X: Array) -> Array:
    """Return ‖Wxᵢ‖² for each row, for a lower-triangular W."""
    n, size = len(X), _block_size(X)
    if size == n:
        return abs2(lower_mm_transposed(W, X)).sum(0)

    def write_block(d: Array, start: Array) -> tuple[Array, None]:
        part = abs2(lower_mm_transposed(W, lax.dynamic_slice_in_dim(X, start, size))).sum(0)
        return lax.dynamic_update_slice_in_dim(d, part, start, 0), None

    starts = jnp.minimum(jnp.arange(0, n, size), n - size)
    return lax.scan(write_block, jnp.zeros(n, X.real.dtype), starts)[0]


def project(V: Array, X: Array) -> Array:
    """Return the (k, n) matrix whose columns are Vᴴxᵢ, for V of shape (p, k)."""
    return mm_transposed(optimization_barrier(adjoint(V)), X)


def _chunk_length(p: int, like: Array) -> int:
    """Return how many samples `column_gram` sums in one product, in the precision of `like`."""
    return max(_CHUNK_LENGTHS[jnp.finfo(like.dtype).bits], 2 * p)


def longest_run(X: Array) -> float:
    """Return how many equal terms `column_gram` may add sequentially, to bound its rounding.

    That is at most one chunk, and at most n/p, as Tyler's estimator exists only if fewer rows than
    that are equal.
    """
    return min(len(X) / X.shape[1], _chunk_length(X.shape[1], X))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def column_gram(Z: Array, weights: Array, n: int | None = None) -> Array:
    """Return Σ wᵢ zᵢzᵢᴴ over the columns zᵢ of Z, for weights wᵢ that are not negative.

    A long sum is taken in chunks, to bound its rounding error. If Z holds only a block of the
    samples, `n` is their total number, which decides whether the sum counts as long.
    """
    Z, length = scale(Z, jnp.sqrt(weights)), _chunk_length(len(Z), Z)
    if (n or Z.shape[1]) <= length * len(Z) or Z.shape[1] <= length:
        return times_adjoint(Z)
    chunks = row_blocks.split_columns(Z, length)
    return jax.vmap(lambda chunk: mm_transposed(chunk, chunk.conj()), 1)(chunks).sum(0)


@column_gram.defjvp
def _column_gram_jvp(
    n: int | None, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate by one product, which symmetry allows and which keeps no scaled copy of Z."""
    (Z, weights), (dZ, d_weights) = primals, tangents
    dZ_weighted = scale(dZ, 2 * weights) + scale(Z, d_weights)
    return column_gram(Z, weights, n), hermitian(mm_transposed(dZ_weighted, Z.conj()))


def gram(X: Array, c: Array) -> Array:
    """Return Σ cᵢ xᵢxᵢᴴ."""
    return _sum_over_blocks(lambda x, c: mm(scale(x, c[:, None]).T, x.conj()), X, c)


def unit_gram(X: Array, c: Array) -> Array:
    """Return Σ cᵢ xᵢxᵢᴴ for rows of length 1.

    For such rows it is Tyler's map at the identity, which the C++ kernel can compute.
    """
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

    return *_sum_over_blocks(term, X, c), squared_distances(W, X)


def gram_times(X: Array, c: Array, V: Array) -> Array:
    """Return (Σ cᵢ xᵢxᵢᴴ) V in O(np) a column, without the Gram matrix."""

    # For so thin a product, transposing the rows would cost as much as the arithmetic.
    def term(x: Array, c: Array) -> Array:
        return mm(optimization_barrier(adjoint(scale(mm(x, V.conj()), c[:, None]))), x)

    return optimization_barrier(_sum_over_blocks(term, X, c)).T
