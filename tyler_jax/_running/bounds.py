"""Keep a scatter matrix within what its type can hold and factorise."""

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.dense import diagonal, epsilon, hermitian, outer, scale
from .._linalg.elementary import divide
from .._linalg.factor import inverse_cholesky, shift_diagonal


def clip_deviations(deviations: Array) -> Array:
    """Clip standard deviations to about 1e±12 in 32 bits, and 1e±138 in 64.

    The variances then stay a factor of eps² from the ends of the type's range, which leaves room
    for the inverse of an ill-conditioned matrix, and for the growth in one step.
    """
    lowest = float(jnp.finfo(deviations.dtype).tiny) ** 0.5 / epsilon(deviations)
    return jnp.clip(deviations, lowest, 1 / lowest)


def positive_definite(Q: Array, is_live: Array) -> Array:
    """Make a positive semi-definite Q exactly Hermitian, and safe to factorise.

    The variances of the columns that `is_live` marks are enlarged, but only if the correlation
    matrix is singular to within rounding. A ridge added at every update would build up to a bias.
    Every variance is first clipped to the range of `clip_deviations`.
    """
    tiny = float(jnp.finfo(Q.dtype).tiny)
    Q = jnp.where(jnp.diag(diagonal(Q) < tiny), tiny, Q)
    deviations = jnp.sqrt(diagonal(Q))
    clipped = clip_deviations(deviations)
    factors = jnp.where(clipped == deviations, 1, divide(clipped, deviations))
    Q = scale(Q, outer(factors, factors))
    ridge = shift_diagonal(Q, jnp.bool_(True)) - Q
    is_safe = jnp.isfinite(inverse_cholesky(lax.stop_gradient(Q - ridge))).all()
    return hermitian(jnp.where(is_safe | ~is_live[:, None], Q, Q + ridge))
