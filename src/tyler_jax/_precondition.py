"""Whiteners to start from.

An iterate is held as its whitener W, and each pass multiplies the original rows by W. So
Gram matrices are only ever formed from whitened rows, and nothing needs mapping back.
"""

import jax.numpy as jnp
from jax import Array, lax

from ._linalg import passes
from ._linalg.dense import adjoint, epsilon, hermitian, identity_like, scale, trace
from ._linalg.factor import inverse_factor, rewhiten
from ._linalg.rows import reciprocal
from ._problem import Problem, measure

_MAX_PASSES = 8


def whitener_of(Q: Array) -> Array:
    """Return the whitener of Q at trace p. It is NaN unless Q is Hermitian positive definite."""
    Q = scale(Q, len(Q) * reciprocal(trace(Q)))
    is_hermitian = abs(Q - adjoint(Q)).max() <= epsilon(Q) ** 0.25
    return jnp.where(is_hermitian, inverse_factor(hermitian(Q)), jnp.nan)


def sample_whitener(problem: Problem) -> Array:
    """Return the whitener of the unit rows' covariance, shrunk if the problem is."""
    S = passes.gram(problem.X, problem.c, problem.rough)
    if problem.shrinkage is not None:
        S = scale(S, 1 - problem.shrinkage) + scale(identity_like(S), problem.shrinkage)
    return rewhiten(S, identity_like(S))


def robust_whitener(problem: Problem) -> Array:
    """Whiten and rescale the rows to unit length until their covariance is near the identity.

    One pass is too few where the columns have different units. Each further pass is a step
    of Tyler's own iteration, so this stops as soon as the data is well conditioned.
    """

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        W, _, count = carry
        T, _, residual = measure(problem, W)
        return rewhiten(T, W), residual, count + 1

    start = (sample_whitener(problem), jnp.asarray(jnp.inf, problem.c.dtype), jnp.int32(1))
    return lax.while_loop(lambda c: (c[1] > 0.5) & (c[2] < _MAX_PASSES), again, start)[0]
