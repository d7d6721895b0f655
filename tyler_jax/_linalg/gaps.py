"""Rows with missing entries, under the precision matrix A = WᴴW.

The missing part m of a row has the conditional mean −A_mm⁻¹ A_mo x_o and the conditional
covariance A_mm⁻¹. Shapes are static, so A_mm is held as p x p, with I in the observed places.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import groups, loops
from .dense import adjoint, diagonal, hermitian, identity_like, mm, scale
from .factor import inverse_factor

_TURN_ENTRIES = 2**16  # Of the factors that are held at once, so that they fit the cache.


class Filled(NamedTuple):
    rows: Array
    covariance: Array
    """W C Wᴴ, for C = Σ wᵢ pad(A_mm⁻¹)."""
    log_dets: Array
    """Σ wᵢ log det A_mm."""
    kappa: Array
    """(Σⱼ Aⱼⱼ Cⱼⱼ)^½: how much the filling magnifies rounding errors."""


def fill(W: Array, X: Array, observed: Array, w: Array) -> Filled:
    """Complete the rows of X, which has zeros in its gaps. Memory stays O(np + p²)."""
    n, p = X.shape
    units = lax.stop_gradient(abs(W).max(0))  # In these, A cannot overflow.
    W = scale(W, 1 / units)
    A = mm(adjoint(W), W)

    def one(x: Array, missing: Array) -> tuple[Array, Array, Array]:
        both = missing[:, None] & missing[None]
        root = inverse_factor(jnp.where(both, A, identity_like(A)), many=True)
        log_det = 2 * jnp.log(jnp.where(missing, units, 1) / diagonal(root)).sum()
        root = jnp.where(both, root, 0)
        mean = -mm(adjoint(root), mm(root, mm(A, scale(x, units))))
        return x + scale(mean, 1 / units), root, log_det

    @jax.checkpoint
    def add_turn(sums: tuple[Array, Array], block: Any) -> tuple[tuple[Array, Array], Array]:
        x, missing, w = block
        rows, roots, log_dets = jax.vmap(one)(x, missing)
        weighted = scale(roots, w[:, None, None]).reshape(-1, p)
        C = mm(adjoint(weighted), roots.reshape(-1, p))
        return (sums[0] + C, sums[1] + mm(w, log_dets)), rows

    count = min(n, p, -(-n * p * p // _TURN_ENTRIES))
    blocks = [groups.in_turns(a, count) for a in (X, ~observed, w)]
    (C, log_dets), rows = loops.scan(add_turn, (jnp.zeros_like(A), jnp.zeros((), w.dtype)), blocks)
    kappa = jnp.sqrt(lax.stop_gradient(mm(diagonal(A), diagonal(C))))
    return Filled(groups.from_turns(rows, n), hermitian(mm(mm(W, C), adjoint(W))), log_dets, kappa)
