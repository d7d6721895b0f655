"""Whiteners to start from.

An iterate is held as its whitener W, and each pass multiplies the original rows by W. So
Gram matrices are only ever formed from whitened rows, and nothing needs mapping back.
"""

import jax.numpy as jnp
from jax import Array

from .._backends import jax_backend
from .._linalg import dense, passes
from .._linalg.dense import adjoint, epsilon, hermitian, identity_like, mm, scale, trace
from .._linalg.factor import inverse_cholesky, shifted_whiten
from .._linalg.rows import normalize_weights, normalize_whitened_rows, safe_log, safe_reciprocal
from .._normalization import trace_scale
from .._problem import (
    GeneralProblem,
    Problem,
    dimension,
    is_scale_free,
    mask_inactive,
    offsets_from,
)
from .._runtime import loops
from .._runtime.nan_gradients import nan_where
from .._thresholds import HERMITIAN_TOL_EXPONENT
from .evaluation import evaluate_iterate

# At this residual the whitened rows' condition is at most 3. The passes go uncounted, so are few.
_WHITE, _MAX_PASSES = 0.5, 8


def whitener_of(Q: Array) -> Array:
    """Return the whitener of Q at trace p. It is NaN unless Q is Hermitian positive definite."""
    Q = scale(Q, len(Q) * safe_reciprocal(trace(Q)))
    is_hermitian = abs(Q - adjoint(Q)).max() <= epsilon(Q) ** HERMITIAN_TOL_EXPONENT
    return inverse_cholesky(hermitian(Q)) + nan_where(~is_hermitian, Q).astype(Q.dtype)


def sample_whitener(problem: Problem) -> Array:
    """Return the whitener of the unit rows' covariance, shrunk if the problem is."""
    if problem.model is not None and problem.model.observed is not None:
        W = _diagonal_whitener(problem.model)
        return W if is_scale_free(problem) else _rescale_to_data(problem, W)
    S = passes.unit_gram(problem.X, problem.c)
    if problem.shrinkage is not None:
        S = scale(S, 1 - problem.shrinkage) + scale(identity_like(S), problem.shrinkage)
    if problem.model is not None and problem.model.active is not None:
        S = mask_inactive(S, problem.model.active) + dense.indicator_diagonal(
            ~problem.model.active, S
        )
    W = shifted_whiten(S, identity_like(S))
    return W if is_scale_free(problem) else _rescale_to_data(problem, W)


def _diagonal_whitener(model: GeneralProblem) -> Array:
    """Unit rows with gaps say little of the columns' sizes, so each gets its own geometric mean."""
    sizes = abs(offsets_from(model, model.start.location))
    logs = mm(model.w, safe_log(sizes)) * safe_reciprocal(
        mm(model.w, (sizes > 0).astype(sizes.dtype))
    )
    return jnp.diag(jnp.exp(logs.max() - logs)).astype(model.rows.dtype)


def _rescale_to_data(problem: Problem, W: Array) -> Array:
    """Scale W so that the geometric mean of the squared distances is p."""
    model = problem.model
    assert model is not None
    _, r = normalize_whitened_rows(offsets_from(model, model.start.location), W)
    p = dimension(W, model.active)
    W = scale(W, jnp.sqrt(p) * jnp.exp(-mm(normalize_weights(problem.c), safe_log(r))))
    rho = problem.shrinkage
    if rho is None or model.target_given:
        return W
    return scale(
        W,
        1 / jnp.hypot(jnp.sqrt(1 - rho), jnp.sqrt(rho) * trace_scale(jax_backend, W, len(W))[0, 0]),
    )


def robust_whitener(problem: Problem) -> Array:
    """Whiten and rescale the rows to unit length until their covariance is near the identity.

    One pass is too few where the columns have different units. Each further pass is a step
    of Tyler's own iteration, so this stops as soon as the data is well conditioned.
    """

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        W, _, count = carry
        T, _, residual, _ = evaluate_iterate(problem, W)
        return shifted_whiten(T, W), residual, count + 1

    start = (sample_whitener(problem), jnp.asarray(jnp.inf, problem.c.dtype), jnp.int32(1))
    return loops.while_loop(lambda c: (c[1] > _WHITE) & (c[2] < _MAX_PASSES), again, start)[0]
