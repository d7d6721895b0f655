"""The iterates at which solvers start, as whiteners.

An iterate Q is stored as the lower-triangular W with W Q Wᴴ = I, and each pass multiplies the
original rows by W. So Gram matrices are only formed from whitened rows, which keeps them accurate.
"""

import jax.numpy as jnp
from jax import Array

from .._backends import jax_backend
from .._linalg import dense, passes
from .._linalg.dense import adjoint, epsilon, hermitian, identity_like, mm, scale, trace
from .._linalg.elementary import exp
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

# At this residual, the covariance of the whitened unit rows has a condition number of at most 3.
_PRECONDITIONED_RESIDUAL = 0.5
# `num_steps` does not count the passes that precondition, so there are few.
_MAX_PRECONDITIONING_PASSES = 8


def whitener_of(Q: Array) -> Array:
    """Return the whitener of Q at trace p. It is NaN unless Q is Hermitian positive definite."""
    Q = scale(Q, len(Q) * safe_reciprocal(trace(Q)))
    is_hermitian = abs(Q - adjoint(Q)).max() <= epsilon(Q) ** HERMITIAN_TOL_EXPONENT
    return inverse_cholesky(hermitian(Q)) + nan_where(~is_hermitian, Q).astype(Q.dtype)


def at_scale_of(Q: Array, W: Array) -> Array:
    """Turn `whitener_of(Q)` into the whitener of Q itself, for a family that fixes the scale."""
    return scale(W, jnp.sqrt(len(W) / trace(Q)))


def sample_whitener(problem: Problem) -> Array:
    """Return the default start: the whitener of the unit rows' covariance, with any shrinkage.

    With missing entries it is diagonal. If the family fixes the scale of Q, it has the data's.
    """
    if problem.model is not None and problem.model.observed is not None:
        W = _diagonal_whitener(problem.model)
        return W if is_scale_free(problem) else rescale_to_data(problem, W)
    S = passes.unit_gram(problem.X, problem.c)
    if problem.shrinkage is not None:
        S = scale(S, 1 - problem.shrinkage) + scale(identity_like(S), problem.shrinkage)
    if problem.model is not None and (active := problem.model.active) is not None:
        S = mask_inactive(S, active) + dense.indicator_diagonal(~active, S)
    W = shifted_whiten(S, identity_like(S))
    return W if is_scale_free(problem) else rescale_to_data(problem, W)


def _diagonal_whitener(model: GeneralProblem) -> Array:
    """Return the diagonal W that gives all columns' magnitudes the same geometric mean.

    It is for incomplete rows, whose lengths say little about the scales of the columns.
    """
    sizes = abs(offsets_from(model, model.start.location))
    nonzero = (sizes > 0).astype(sizes.dtype)
    mean_logs = mm(model.w, safe_log(sizes)) * safe_reciprocal(mm(model.w, nonzero))
    return jnp.diag(exp(mean_logs.max() - mean_logs)).astype(model.rows.dtype)


def rescale_to_data(problem: Problem, W: Array) -> Array:
    """Scale W so that the squared distances have the geometric mean p, before any shrinkage."""
    model = problem.model
    assert model is not None
    _, distances = normalize_whitened_rows(offsets_from(model, model.start.location), W)
    p = dimension(W, model.active)
    W = scale(W, jnp.sqrt(p) * exp(-mm(normalize_weights(problem.c), safe_log(distances))))
    rho = problem.shrinkage
    if rho is None or model.target_given:
        return W
    # Without a target, ρI is in the data's units. So scale Q by 1 − ρ + ρ tr Q⁻¹ / p.
    whitened_identity = trace_scale(jax_backend, W, len(W))[0, 0]
    return scale(W, 1 / jnp.hypot(jnp.sqrt(1 - rho), jnp.sqrt(rho) * whitened_identity))


def robust_whitener(problem: Problem) -> Array:
    """Return a preconditioner: a W under which the unit rows' covariance is near the identity.

    One pass is too few where the columns have different units. Each further pass is a step
    of Tyler's own iteration, so this stops as soon as the data is well conditioned.
    """

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, residual, count = carry
        return (residual > _PRECONDITIONED_RESIDUAL) & (count < _MAX_PRECONDITIONING_PASSES)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        W, _, count = carry
        T, _, residual, _ = evaluate_iterate(problem, W)
        return shifted_whiten(T, W), residual, count + 1

    start = (sample_whitener(problem), jnp.asarray(jnp.inf, problem.c.dtype), jnp.int32(1))
    return loops.while_loop(unfinished, step, start)[0]
