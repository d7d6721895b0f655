"""Passes over the data, such as Gram matrices and Tyler's map, with their layout and blocking.

The samples xᵢ are the rows of an n x p array X, c holds their n weights, and W is a
lower-triangular whitener. Inside a pass that costs O(np²) the samples are the columns of Z = WXᵀ,
as XLA's products and sums for each sample are fastest in that layout. A pass works sample by sample
or ends in a sum over the samples, so with sharded rows only that sum is exchanged.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._cpu import calls
from .._runtime.hardware import has_kernel, on_cpu, on_one_device, on_tpu
from . import row_blocks
from .dense import abs2, adjoint, epsilon, hermitian, identity_like, mm, optimization_barrier, scale
from .rows import safe_log, safe_reciprocal
from .triangular import gram_of_halves, lower_mm_in_halves, mm_transposed, times_adjoint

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
# A thin product is mostly overhead on a CPU. So up to this many columns, a block is a batch of
# chunks of rows, and one batched product serves them all.
_MAX_CHUNKED_COLUMNS = 64
# The entries in such a block, which fits the cache, and the most rows in one of its chunks.
_CHUNKED_BLOCK_ENTRIES, _MAX_CHUNK_ROWS = 2**17, 512
# Up to this many matrices are added in pairs on a CPU, as XLA's own sum is then far slower.
_MAX_PAIRWISE_TERMS = 32
# Up to this many columns, Tyler's map at W = I is quicker on chunks than their plain Gram matrix,
# as XLA has no quick kernel for the latter's layout.
_MAX_COLUMNS_FOR_IDENTITY_PASS = 16
# The number of terms of a long sum that are added sequentially, by the bits of the dtype. The
# rounding error of such a chunk stays far below the default `tol`.
_CHUNK_LENGTHS = {32: 128, 64: 8192}


def _block_and_chunk_rows(X: Array) -> tuple[int, int]:
    """Return the rows in a block and in each of its chunks. Both are n if X is not split."""
    n, p = X.shape
    if not ((on_cpu() or on_tpu()) and on_one_device()):  # A GPU would launch each block.
        return n, n
    if on_cpu() and p <= _MAX_CHUNKED_COLUMNS and n * p >= _CHUNKED_BLOCK_ENTRIES:
        length = min(_chunk_length(p, X), _MAX_CHUNK_ROWS)
        num_blocks = max(n * p // _CHUNKED_BLOCK_ENTRIES, 2)
        return -(-n // (num_blocks * length)) * length, length
    num_blocks = n // max(
        _MIN_BLOCK_ROWS, _MIN_ROWS_PER_COLUMN * p, on_tpu() * _TPU_BLOCK_ENTRIES // p
    )
    size = -(-n // num_blocks) if num_blocks >= _MIN_BLOCKS else n
    return size, size


def _over_blocks(
    term: Callable[..., tuple[Total, Array | None]], X: Array, c: Array, *matrices: Array
) -> tuple[Total, Array | None]:
    """Call `term(rows, weights, *matrices)` on the blocks of X, and combine its two results.

    The first is a pytree that is linear in the weights, and is summed. The second has a value for
    each row, or is None.
    """
    n, (size, length) = len(X), _block_and_chunk_rows(X)
    if size == n:
        return term(X, c, *matrices)

    def block_term(first: Array) -> tuple[Total, Array | None]:
        # The last block overlaps its neighbour, so that the data needs no padded copy.
        start = jnp.minimum(first, n - size)
        is_new = start + jnp.arange(size, dtype=start.dtype) >= first
        rows = lax.dynamic_slice_in_dim(X, start, size)
        weights = jnp.where(is_new, lax.dynamic_slice_in_dim(c, start, size), 0)
        if length == size:
            return term(rows, weights, *matrices)
        # With a matrix for each chunk, the products keep the chunks' layout and need no transposes.
        chunks = (a.reshape(-1, length, *a.shape[1:]) for a in (rows, weights))
        return jax.vmap(term)(*chunks, *(lax.broadcast(A, [size // length]) for A in matrices))

    terms, values = lax.map(block_term, jnp.arange(0, n, size))
    total: Total = jax.tree.map(
        lambda a: _tree_sum(a if length == size else a.reshape(-1, *a.shape[2:])), terms
    )
    if values is not None:
        values = jnp.concatenate([values.reshape(-1)[: n - size], values[-1].reshape(-1)])
    return total, values


def _tree_sum(terms: Array) -> Array:
    """Sum over the first axis in pairs, or else by XLA's reduction, which is a tree too."""
    while on_cpu() and on_one_device() and 1 < len(terms) <= _MAX_PAIRWISE_TERMS:
        k = len(terms) // 2
        terms = jnp.concatenate([terms[:k] + terms[k : 2 * k], terms[2 * k :]])
    return terms.sum(0)


def _squared_lengths(halves: list[Array]) -> Array:
    """Return the squared length of each column of a matrix, given as consecutive groups of rows."""
    return functools.reduce(jnp.add, (abs2(Z).sum(0) for Z in halves))


def squared_distances(W: Array, X: Array) -> Array:
    """Return ‖Wxᵢ‖² for each row, for a lower-triangular W."""

    def term(x: Array, _: Array, W: Array) -> tuple[None, Array]:
        return None, _squared_lengths(lower_mm_in_halves(W, x))

    unused_weights = jnp.ones(len(X), X.real.dtype)
    return cast(Array, _over_blocks(term, X, unused_weights, W)[1])


def project(V: Array, X: Array) -> Array:
    """Return the (k, n) matrix whose columns are Vᴴxᵢ, for V of shape (p, k)."""
    return mm_transposed(optimization_barrier(adjoint(V)), X)


def _chunk_length(p: int, like: Array) -> int:
    """Return how many samples `column_gram` sums in one product, in the precision of `like`."""
    return max(_CHUNK_LENGTHS[jnp.finfo(like.dtype).bits], 2 * p)


def _is_long_sum(rows: Array, n: int) -> bool:
    """Tell whether a sum over these rows, which are some of n, must be taken in chunks."""
    length = _chunk_length(rows.shape[1], rows)
    return n > length * rows.shape[1] and len(rows) > length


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
    Z = scale(Z, jnp.sqrt(weights))
    if not _is_long_sum(Z.T, n or Z.shape[1]):
        return times_adjoint(Z)
    chunks = row_blocks.split_columns(Z, _chunk_length(len(Z), Z))
    return _tree_sum(jax.vmap(lambda chunk: mm_transposed(chunk, chunk.conj()), 1)(chunks))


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
    return _over_blocks(lambda x, c: (mm(scale(x, c[:, None]).T, x.conj()), None), X, c)[0]


def unit_gram(X: Array, c: Array) -> Array:
    """Return Σ cᵢ xᵢxᵢᴴ for rows of length 1.

    For such rows it is Tyler's map at the identity, which the C++ kernel can compute.
    """
    size, length = _block_and_chunk_rows(X)
    if has_kernel() or (length < size and X.shape[1] <= _MAX_COLUMNS_FOR_IDENTITY_PASS):
        return tyler_map(X, c, identity_like(X))[0]
    return gram(X, c)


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

    def term(x: Array, c: Array, W: Array) -> tuple[tuple[Array, Array], Array]:
        halves = lower_mm_in_halves(W, x)
        if len(halves) == 1 or _is_long_sum(x, len(X)):
            T, d = whitened_tyler_map(jnp.concatenate(halves), c, len(X))
        else:
            d = _squared_lengths(halves)
            factors = jnp.sqrt(c) * lax.rsqrt(jnp.where(d > 0, d, 1))
            T = gram_of_halves(*(scale(Z, factors) for Z in halves))
        return (T, mm(c, safe_log(d))), d

    (T, log_distances), d = _over_blocks(term, X, c, W)
    return T, log_distances, cast(Array, d)


def gram_times(X: Array, c: Array, V: Array) -> Array:
    """Return (Σ cᵢ xᵢxᵢᴴ) V in O(np) a column, without the Gram matrix."""

    # For so thin a product, transposing the rows would cost as much as the arithmetic.
    def term(x: Array, c: Array) -> tuple[Array, None]:
        return mm(optimization_barrier(adjoint(scale(mm(x, V.conj()), c[:, None]))), x), None

    return optimization_barrier(_over_blocks(term, X, c)[0]).T
