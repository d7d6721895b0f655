"""Products that skip the zeros of a triangular matrix, or the mirrored half of a Gram matrix.

XLA has no kernel for either. With the matrix split in two halves they take three quarters of the
flops of a full product.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._runtime.hardware import on_cpu
from .dense import adjoint, mm, prefers_broadcast_sum

# The least number of rows at which a matrix is split. Below it, copying costs what is saved.
_MIN_SPLIT_SIZE = 512
# The least number at which a product is split if its halves need not be joined by a copy.
_MIN_HALVES_SIZE = 128


def _should_split(A: Array) -> bool:
    return len(A) >= _MIN_SPLIT_SIZE and on_cpu()


def mm_transposed(A: Array, X: Array) -> Array:
    """Return AXᵀ, whose columns are Axᵢ for the rows xᵢ of X."""
    if prefers_broadcast_sum(len(A), A.shape[1], len(X)):
        return mm(A, X.T)
    return lax.dot_general(A, X, (((1,), (1,)), ((), ())), precision=lax.Precision.HIGHEST)


def lower_mm_in_halves(W: Array, X: Array) -> list[Array]:
    """Return WXᵀ for a lower-triangular W, whole or as its upper and its lower rows."""
    if len(W) < _MIN_HALVES_SIZE or not on_cpu():
        return [mm_transposed(W, X)]
    k = len(W) // 2
    return [mm_transposed(W[:k, :k], X[:, :k]), mm_transposed(W[k:], X)]


def lower_mm_transposed(W: Array, X: Array) -> Array:
    """Return WXᵀ for a lower-triangular W."""
    return jnp.concatenate(lower_mm_in_halves(W, X)) if _should_split(W) else mm_transposed(W, X)


def times_adjoint(A: Array) -> Array:
    """Return AAᴴ."""
    if not _should_split(A):
        return mm(A, adjoint(A))
    return gram_of_halves(*jnp.split(A, [len(A) // 2]))


def gram_of_halves(top: Array, bottom: Array) -> Array:
    """Return AAᴴ, for the matrix A whose upper and lower rows are given."""
    off_diagonal = mm(bottom, adjoint(top))
    return jnp.block(
        [
            [mm(top, adjoint(top)), adjoint(off_diagonal)],
            [off_diagonal, mm(bottom, adjoint(bottom))],
        ]
    )
