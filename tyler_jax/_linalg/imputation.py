"""Rows with missing entries, under the precision matrix A = WᴴW.

The missing part m of a row has the conditional mean −A_mm⁻¹ A_mo x_o and the conditional
covariance A_mm⁻¹. Shapes are static, so A_mm is padded with I to one of a few sizes: the least
that holds the most gaps of any row.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime import loops
from .._runtime.branching import batch_max
from . import row_blocks
from .dense import adjoint, diagonal, hermitian, indicator_diagonal, mm, scale
from .factor import inverse_cholesky

_TURN_ENTRIES = 2**16  # Of the factors that are held at once, so that they fit the cache.
# Each size is compiled, so there are few, and none that would save next to nothing.
_SIZE_RATIO, _MOST_SIZES, _LEAST_SIZE = 4, 4, 3


class Filled(NamedTuple):
    rows: Array
    covariance: Array
    """W C Wᴴ, for C = Σ wᵢ pad(A_mm⁻¹)."""
    log_dets: Array
    """Σ wᵢ log det A_mm."""
    kappa: Array
    """(Σⱼ Aⱼⱼ Cⱼⱼ)^½: how much the filling magnifies rounding errors."""


def factor_sizes(p: int) -> list[int]:
    """Return the sizes in ascending order."""
    smaller = (-(-p // _SIZE_RATIO**k) for k in range(_MOST_SIZES - 1, 0, -1))
    return [*(size for size in smaller if size >= _LEAST_SIZE), p]


def fill(W: Array, X: Array, observed: Array, w: Array) -> Filled:
    """Complete the rows of X, which has zeros in its gaps. Memory stays O(np + p²)."""
    units = lax.stop_gradient(abs(W).max(0))  # In these, A cannot overflow.
    W = scale(W, 1 / units)
    A, sizes = mm(adjoint(W), W), factor_sizes(len(W))
    ways = [functools.partial(_fill_rows, size) for size in sizes]
    most = (~observed).sum(1, dtype=jnp.int32).max(initial=0)
    which = batch_max(sum((most > size).astype(most.dtype) for size in sizes))
    rows, C, log_dets = lax.switch(which, ways, A, units, X, ~observed, w)
    kappa = jnp.sqrt(lax.stop_gradient(mm(diagonal(A), diagonal(C))))
    return Filled(rows, hermitian(mm(mm(W, C), adjoint(W))), log_dets, kappa)


def _fill_rows(
    size: int, A: Array, units: Array, X: Array, missing: Array, w: Array
) -> tuple[Array, Array, Array]:
    n, p = X.shape

    def one(x: Array, missing: Array) -> tuple[Array, Array, Array]:
        root, log_det = _padded_root(size, A, units, missing)
        mean = -mm(adjoint(root), mm(root, mm(A, scale(x, units))))
        return x + scale(mean, 1 / units), root, log_det

    @jax.checkpoint
    def add_turn(sums: tuple[Array, Array], block: Any) -> tuple[tuple[Array, Array], Array]:
        x, missing, w = block
        rows, roots, log_dets = jax.vmap(one)(x, missing)
        weighted = scale(roots, w[:, None, None]).reshape(-1, p)
        C = mm(adjoint(weighted), roots.reshape(-1, p))
        return (sums[0] + C, sums[1] + mm(w, log_dets)), rows

    count = min(n, size, -(-n * size * p // _TURN_ENTRIES))
    blocks = [row_blocks.interleave_rows(a, count) for a in (X, missing, w)]
    (C, log_dets), rows = loops.scan(add_turn, (jnp.zeros_like(A), jnp.zeros((), w.dtype)), blocks)
    return row_blocks.deinterleave_rows(rows, n), C, log_dets


def _padded_root(size: int, A: Array, units: Array, missing: Array) -> tuple[Array, Array]:
    """Return R, of `size` rows, with RᴴR = pad(A_mm⁻¹), and log det A_mm in the data's units."""
    if size == len(A):
        both = missing[:, None] & missing[None]
        root = inverse_cholesky(jnp.where(both, A, indicator_diagonal(~missing, A)), many=True)
        padded, units = jnp.where(both, root, 0), jnp.where(missing, units, 1)
    else:
        # Products pick the gaps out and put them back: a TPU gathers slowly, and a GPU adds
        # scattered terms in no fixed order. `cumsum` would bring 64-bit integers to a GPU.
        real = units.dtype
        place = jnp.where(
            missing, mm(jnp.tri(len(A), k=-1, dtype=real), missing.astype(real)), size
        )
        picks = place[None] == jnp.arange(size, dtype=place.dtype)[:, None]
        S, unused = picks.astype(A.dtype), ~picks.any(1)
        root = inverse_cholesky(mm(mm(S, A), S.T) + indicator_diagonal(unused, A), many=True)
        padded, units = mm(root, S), jnp.where(unused, 1, mm(S.real, units))
    return padded, 2 * jnp.log(units / diagonal(root)).sum()
