"""The line search of tuned GAFW for any equation but the paper's.

All matrices are whitened by the present iterate, and M is the right side of its equation. The step
to M is lengthened in three ways: along all directions by Barzilai and Borwein's rule, and by
Newton's method along the oracle's direction v and in the scale. None needs a pass of O(np²).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._linalg.dense import (
    abs2,
    identity_like,
    inner,
    mm,
    outer,
    scale,
    sqrt_epsilon,
    squared_norm,
    trace,
)
from .._linalg.elementary import divide, exp, log
from .._linalg.rows import safe_reciprocal
from .._problem import (
    Problem,
    active_coordinates,
    active_identity,
    dimension,
    has_missing,
    has_scaled_target,
    is_scale_free,
    mask_inactive,
    reals_per_entry,
)
from .estimating_equations import (
    family_constants,
    observed_counts,
    scale_rows,
)
from .evaluation import secant_step_length
from .gafw_dense import stretch_along
from .gafw_general_point import GeneralPoint


class Candidate(NamedTuple):
    """A candidate for the next iterate."""

    Q: Array
    """The matrix, whitened by the present iterate."""
    relaxation: Array
    """The factor by which the steps of the shape and of the location are lengthened."""
    df_factor: Array
    """The factor of the step of log df."""


def line_search_candidate(problem: Problem, point: GeneralPoint, v: Array, lam: Array) -> Candidate:
    """Return the step along all directions, over-relaxed, with Newton's along v and in scale."""
    # The first bound keeps the next iterate positive definite.
    relaxation = jnp.minimum(shared.MAX_RELAXED_STEP / point.residual, point.relaxation)
    relaxation = jnp.maximum(relaxation, 1)
    mean, R = _traceless(problem, point.M)[0], _shape_step(problem, point)
    Q = point.M + scale(R, (relaxation - 1) * mean)

    x, parts, elasticity = _row_terms(problem, point)
    if not has_missing(problem):  # Imputed rows move with Q, so their curvature says too little.
        s = abs2(mm(x, mm(v.conj(), point.W))) * safe_reciprocal(point.d)
        # The step to M leaves this fraction of the error along v.
        rate = divide(mm(parts * elasticity, s * s), lam)
        extra = jnp.maximum(1 / jnp.maximum(1 - rate, sqrt_epsilon(rate)) - relaxation, 0)
        Q = stretch_along(Q, v, extra * inner(outer(v, v), R))
    Q = _with_scale_step(problem, point, Q, mm(parts, 1 - elasticity))
    return Candidate(Q, relaxation, point.df_factor)


def overshoots(old: GeneralPoint, new: GeneralPoint, step: Candidate) -> Array:
    """Tell whether a step went uphill, by the mean of the slopes at its two ends.

    This needs no objective, and holds where the changes of f are lost in rounding.
    """
    identity = identity_like(old.M)
    of_location = step.relaxation * (_location_product(old, old) + _location_product(old, new))
    return inner(step.Q - identity, old.M + new.M - 2 * identity) + of_location < 0


def best_relaxation(problem: Problem, old: GeneralPoint, new: GeneralPoint, used: Array) -> Array:
    """Return Barzilai and Borwein's step length, which would have been best for this step."""
    R = _shape_step(problem, old)
    product = inner(R, _shape_step(problem, new)) + _location_product(old, new)
    fraction_left = product * safe_reciprocal(squared_norm(R) + _location_product(old, old))
    return secant_step_length(used, fraction_left, shared.MAX_RELAXATION_GROWTH)


def _with_scale_step(problem: Problem, point: GeneralPoint, Q: Array, scale_slope: Array) -> Array:
    """Multiply the rows' part of the next iterate Q by the factor that Newton's method predicts.

    A step changes the mean of log dᵢ, and so all weights u(dᵢ) together. That scales the rows' part
    A = M − B, and changes the distances again. So the factor's logarithm t solves t = e(δ + ηt).
    Here e is the mean elasticity −∂ log u / ∂ log d, δ is the drop in the mean of log dᵢ under the
    step to M, and η is its further drop for each unit of t.

    `scale_slope` is the derivative of tr A in the logarithm of a factor on every dᵢ.
    """
    model, B, wiesel = problem.model, point.B, point.wiesel
    if has_scaled_target(problem) and model is not None and model.family.is_likelihood:
        return Q  # Its weights are divided by their mean.
    if is_scale_free(problem) and B is None:
        return Q
    mean, R = _traceless(problem, point.M)
    B = jnp.zeros_like(Q) if B is None else B
    A = mask_inactive(point.M, active_coordinates(problem)) - B
    inverse_trace = safe_reciprocal(trace(A))
    log_distance_drop = log(mean) - inner(B, R) * inverse_trace / mean
    elasticity, drop_per_log_weight = 1 - scale_slope * inverse_trace, jnp.ones_like(mean)
    unscaled = jnp.zeros_like(Q) if has_scaled_target(problem) else B
    drop_per_log_weight -= inner(A, unscaled) * inverse_trace / mean
    if wiesel is not None:  # The target follows the trace of Q.
        log_distance_drop -= log(wiesel.trace_growth)
        drop_per_log_weight -= 1 - wiesel.target_fraction
    log_factor = (
        elasticity
        * log_distance_drop
        / jnp.maximum(1 - elasticity * drop_per_log_weight, sqrt_epsilon(mean))
    )
    log_factor = jnp.clip(log_factor, -shared.MAX_EXTRA_LOG_STEP, shared.MAX_EXTRA_LOG_STEP)
    return unscaled + scale(Q - unscaled, exp(log_factor))


def _row_terms(problem: Problem, point: GeneralPoint) -> tuple[Array, Array, Array]:
    """Return the rows as the pass scaled them, their parts of tr M, and −∂ log u / ∂ log d."""
    model, auxiliary, reals = problem.model, point.auxiliary, reals_per_entry(point.W)
    if model is None or auxiliary is None:
        return problem.X, point.data_coefficient * problem.c, jnp.ones_like(point.d)
    x, s, w = scale_rows(model, point.W, auxiliary.location)
    constants, k, d = family_constants(model, auxiliary.df), observed_counts(model), point.d
    u = model.family.terms(constants, reals * d, s, reals * k).u
    return (
        x,
        point.data_coefficient * w * u * d,
        -model.family.weight_slope(constants, reals * d, s),
    )


def _shape_step(problem: Problem, point: GeneralPoint) -> Array:
    """Return M without its components along I and along the target, over its mean eigenvalue.

    Those two components converge at rates of their own, and so are not over-relaxed.
    """
    mean, R = _traceless(problem, point.M)
    if point.B is not None:
        N = _traceless(problem, point.B)[1]
        R -= scale(N, inner(N, R) * safe_reciprocal(squared_norm(N)))
    return scale(R, divide(1, mean))


def _traceless(problem: Problem, A: Array) -> tuple[Array, Array]:
    """Return the mean eigenvalue m of A within the fit's subspace, and A − mI there."""
    active = active_coordinates(problem)
    A = mask_inactive(A, active)
    mean = divide(trace(A), dimension(A, active))
    return mean, A - scale(active_identity(A, active), mean)


def _location_product(a: GeneralPoint, b: GeneralPoint) -> Array | float:
    """Return the inner product of two iterates' steps of the location, or 0 if it is fixed."""
    first, second = (
        point.auxiliary_step and point.auxiliary_step.moves.location for point in (a, b)
    )
    return 0.0 if first is None or second is None else inner(first, second)
