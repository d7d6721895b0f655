"""Conditional means and covariances of missing entries, under the precision matrix A = WᴴW.

Let m index the missing entries of a centred row x, and o the observed ones. Then x_m has the
conditional mean −A_mm⁻¹ A_mo x_o and the conditional covariance A_mm⁻¹. Below, pad(A_mm⁻¹) is the p
x p matrix with that block and zeros elsewhere.

JAX needs static shapes, so A_mm is extended with an identity block to one of a few sizes: the
smallest that holds the missing entries of every row.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime import loops
from .._runtime.branching import batch_max
from . import row_blocks
from .dense import adjoint, diagonal, hermitian, indicator_diagonal, mm, scale
from .elementary import divide, log
from .factor import inverse_cholesky

# The number of entries of the rows' factors that are held at once, so that they fit the cache.
_BLOCK_ENTRIES = 2**16
# The sizes for A_mm are p, p/4, p/16 and so on: their ratio, their largest number and the smallest
# size. Each size is compiled, so there are few, and none that would save next to nothing.
_SIZE_RATIO, _MAX_NUM_SIZES, _MIN_SIZE = 4, 4, 3


class Filled(NamedTuple):
    """Imputed rows, and the sums over them, with row weights wᵢ, that an EM step needs."""

    rows: Array
    """The rows (n, p), with conditional means in place of their missing entries."""
    covariance: Array
    """The whitened conditional covariance W C Wᴴ, for C = Σ wᵢ pad(A_mm⁻¹)."""
    log_dets: Array
    """Σ wᵢ log det A_mm. Added to log det Q, a row's term gives log det Q_oo."""
    kappa: Array
    """The factor (Σⱼ Aⱼⱼ Cⱼⱼ)^½ by which imputation magnifies rounding errors."""


def factor_sizes(p: int) -> list[int]:
    """Return the sizes to which A_mm may be extended, in ascending order. The last is p."""
    smaller = (-(-p // _SIZE_RATIO**k) for k in range(_MAX_NUM_SIZES - 1, 0, -1))
    return [*(size for size in smaller if size >= _MIN_SIZE), p]


def fill(W: Array, X: Array, observed: Array, w: Array) -> Filled:
    """Impute the missing entries of centred rows, in O(np + p²) memory.

    Args:
        W: the whitener, (p, p).
        X: the rows, (n, p), with zeros in place of their missing entries.
        observed: the mask of observed entries, (n, p).
        w: the rows' weights, (n,).
    """
    column_scales = lax.stop_gradient(abs(W).max(0))  # Scaled by these, A cannot overflow.
    W = scale(W, divide(1, column_scales))
    A, sizes = mm(adjoint(W), W), factor_sizes(len(W))
    branches = [functools.partial(_fill_rows, size) for size in sizes]
    max_missing = (~observed).sum(1, dtype=jnp.int32).max(initial=0)
    branch = batch_max(sum((max_missing > size).astype(max_missing.dtype) for size in sizes))
    rows, C, log_dets = lax.switch(branch, branches, A, column_scales, X, ~observed, w)
    kappa = jnp.sqrt(lax.stop_gradient(mm(diagonal(A), diagonal(C))))
    return Filled(rows, hermitian(mm(mm(W, C), adjoint(W))), log_dets, kappa)


def _fill_rows(
    size: int, A: Array, column_scales: Array, X: Array, missing: Array, w: Array
) -> tuple[Array, Array, Array]:
    """Return the imputed rows, Σ wᵢ pad(A_mm⁻¹) and Σ wᵢ log det A_mm.

    No row may miss more than `size` entries. A and the first sum are for rows multiplied by
    `column_scales`. X and the other two results are in the data's units.
    """
    n, p = X.shape

    def fill_row(x: Array, missing: Array) -> tuple[Array, Array, Array]:
        root, log_det = _padded_root(size, A, column_scales, missing)
        mean = -mm(adjoint(root), mm(root, mm(A, scale(x, column_scales))))
        return x + scale(mean, divide(1, column_scales)), root, log_det

    @jax.checkpoint
    def add_block(
        sums: tuple[Array, Array], block: list[Array]
    ) -> tuple[tuple[Array, Array], Array]:
        x, missing, w = block
        rows, roots, log_dets = jax.vmap(fill_row)(x, missing)
        weighted = scale(roots, w[:, None, None]).reshape(-1, p)
        C = mm(adjoint(weighted), roots.reshape(-1, p))
        return (sums[0] + C, sums[1] + mm(w, log_dets)), rows

    num_blocks = min(n, size, -(-n * size * p // _BLOCK_ENTRIES))
    blocks = [row_blocks.interleave_rows(a, num_blocks) for a in (X, missing, w)]
    (C, log_dets), rows = loops.scan(add_block, (jnp.zeros_like(A), jnp.zeros((), w.dtype)), blocks)
    return row_blocks.deinterleave_rows(rows, n), C, log_dets


def _padded_root(size: int, A: Array, column_scales: Array, missing: Array) -> tuple[Array, Array]:
    """Return R of shape (size, p) with RᴴR = pad(A_mm⁻¹), and log det A_mm in the data's units."""
    if size == len(A):
        in_block = missing[:, None] & missing[None]
        root = inverse_cholesky(
            jnp.where(in_block, A, indicator_diagonal(~missing, A)), per_row=True
        )
        padded, column_scales = jnp.where(in_block, root, 0), jnp.where(missing, column_scales, 1)
    else:
        # Products with a selection matrix S extract the missing entries and put them back: a TPU
        # gathers slowly, and a GPU adds scattered terms in no fixed order. A product also numbers
        # those entries, as `cumsum` would bring 64-bit integers to a GPU.
        real_dtype = column_scales.dtype
        position = jnp.where(
            missing, mm(jnp.tri(len(A), k=-1, dtype=real_dtype), missing.astype(real_dtype)), size
        )
        selection = position[None] == jnp.arange(size, dtype=position.dtype)[:, None]
        S, unused = selection.astype(A.dtype), ~selection.any(1)
        root = inverse_cholesky(mm(mm(S, A), S.T) + indicator_diagonal(unused, A), per_row=True)
        padded, column_scales = mm(root, S), jnp.where(unused, 1, mm(S.real, column_scales))
    return padded, 2 * log(divide(column_scales, diagonal(root))).sum()
