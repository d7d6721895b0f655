"""Whiteners to start from.

An iterate is held as its whitener W, and each pass multiplies the original rows by W. So
Gram matrices are only ever formed from whitened rows, and nothing needs mapping back.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg import loops, passes
from .._linalg.dense import (
    adjoint,
    epsilon,
    hermitian,
    identity_like,
    mm,
    nan_where,
    scale,
    squared_norm,
    trace,
    unit_diagonal,
)
from .._linalg.factor import inverse_factor, rewhiten
from .._linalg.rows import reciprocal, safe_log, whitened_polar
from .._problem import Model, Problem, dimension, is_tylers, shares
from .measure import measure, within

_MAX_PASSES = 8


def whitener_of(Q: Array) -> Array:
    """Return the whitener of Q at trace p. It is NaN unless Q is Hermitian positive definite."""
    Q = scale(Q, len(Q) * reciprocal(trace(Q)))
    is_hermitian = abs(Q - adjoint(Q)).max() <= epsilon(Q) ** 0.25
    return inverse_factor(hermitian(Q)) + nan_where(~is_hermitian, Q).astype(Q.dtype)


def sample_whitener(problem: Problem) -> Array:
    """Return the whitener of the unit rows' covariance, shrunk if the problem is."""
    if problem.model is not None and problem.model.observed is not None:
        W = _balancing(problem.model)
        return W if is_tylers(problem) else _at_the_datas_size(problem, W)
    S = passes.unit_gram(problem.X, problem.c)
    if problem.shrinkage is not None:
        S = scale(S, 1 - problem.shrinkage) + scale(identity_like(S), problem.shrinkage)
    if problem.model is not None and problem.model.active is not None:
        S = within(S, problem.model.active) + unit_diagonal(~problem.model.active, S)
    W = rewhiten(S, identity_like(S))
    return W if is_tylers(problem) else _at_the_datas_size(problem, W)


def _offsets(model: Model) -> Array:
    x = model.rows if model.start.location is None else model.rows - model.start.location[None]
    return x if model.observed is None else jnp.where(model.observed, x, 0)


def _balancing(model: Model) -> Array:
    """Unit rows with gaps say little of the columns' sizes, so each gets its own geometric mean."""
    sizes = abs(_offsets(model))
    logs = mm(model.w, safe_log(sizes)) * reciprocal(mm(model.w, (sizes > 0).astype(sizes.dtype)))
    return jnp.diag(jnp.exp(logs.max() - logs)).astype(model.rows.dtype)


def _at_the_datas_size(problem: Problem, W: Array) -> Array:
    """Scale W so that the geometric mean of the squared distances is p."""
    model = problem.model
    assert model is not None
    _, r = whitened_polar(_offsets(model), W)
    p = dimension(W, model.active)
    W = scale(W, jnp.sqrt(p) * jnp.exp(-mm(shares(problem.c), safe_log(r))))
    rho = problem.shrinkage
    return W if rho is None else scale(W, 1 / jnp.sqrt(1 - rho + rho * squared_norm(W) / len(W)))


def robust_whitener(problem: Problem) -> Array:
    """Whiten and rescale the rows to unit length until their covariance is near the identity.

    One pass is too few where the columns have different units. Each further pass is a step
    of Tyler's own iteration, so this stops as soon as the data is well conditioned.
    """

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        W, _, count = carry
        T, _, residual, _ = measure(problem, W)
        return rewhiten(T, W), residual, count + 1

    start = (sample_whitener(problem), jnp.asarray(jnp.inf, problem.c.dtype), jnp.int32(1))
    return loops.while_loop(lambda c: (c[1] > 0.5) & (c[2] < _MAX_PASSES), again, start)[0]
