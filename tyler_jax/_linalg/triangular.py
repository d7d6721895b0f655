"""Products that skip the zeros of a triangle, or the mirror image in a Gram matrix.

XLA has no kernel for either. In two halves they take three quarters of the flops.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._runtime.hardware import on_cpu
from .dense import adjoint, mm, prefers_broadcast_sum

# Below this size, copying the halves costs what they save.
_SPLIT = 512


def _splits(A: Array) -> bool:
    return len(A) >= _SPLIT and on_cpu()


def mm_transposed(A: Array, X: Array) -> Array:
    """Return the matrix whose columns are Axᵢ."""
    if prefers_broadcast_sum(len(A), A.shape[1], len(X)):
        return mm(A, X.T)
    return lax.dot_general(A, X, (((1,), (1,)), ((), ())), precision=lax.Precision.HIGHEST)


def lower_mm_transposed(W: Array, X: Array) -> Array:
    """Return `mm_transposed` for a lower-triangular W."""
    if not _splits(W):
        return mm_transposed(W, X)
    k = len(W) // 2
    return jnp.concatenate([mm_transposed(W[:k, :k], X[:, :k]), mm_transposed(W[k:], X)])


def times_adjoint(A: Array) -> Array:
    """Return AAᴴ."""
    if not _splits(A):
        return mm(A, adjoint(A))
    top, bottom = jnp.split(A, [len(A) // 2])
    corner = mm(bottom, adjoint(top))
    return jnp.block(
        [[mm(top, adjoint(top)), adjoint(corner)], [corner, mm(bottom, adjoint(bottom))]]
    )
