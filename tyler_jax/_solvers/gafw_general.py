"""Tuned GAFW for shrinkage, the other families, a joint location and missing entries.

It is the method of `gafw_dense.py`, with M the whitened right side of any equation Q = T(Q). The
paper's step along a unit vector v, with λ = vᴴMv, lowers the objective by at least λ − 1 − log λ.
A longer step is taken only if it does as well. docs/algorithms.md has the proof, under "Other
estimators".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg import passes
from .._linalg.dense import (
    abs2,
    epsilon,
    identity_like,
    inner,
    mm,
    outer,
    scale,
    spectral_norm_bound,
    sqrt_epsilon,
    squared_norm,
    trace,
)
from .._linalg.dominant_eigenvector import leading_vector
from .._linalg.elementary import divide, exp, log
from .._linalg.factor import invert_lower, log_det, shifted_whiten
from .._linalg.rows import safe_reciprocal
from .._problem import (
    AuxiliaryParams,
    Problem,
    active_identity,
    dimension,
    estimates_location,
    has_missing,
    has_objective,
    has_scaled_target,
    is_scale_free,
    mask_inactive,
    reals_per_entry,
)
from .estimating_equations import (
    AuxiliaryStep,
    evaluate_equations,
    family_constants,
    scale_rows,
    whiten_rows,
)
from .evaluation import next_df_factor, scaled_step, update_auxiliary
from .gafw_dense import Attempt, stretch_along
from .shrinkage_rules import shrink_shape


class GeneralPoint(NamedTuple):
    """An iterate, given by its whitener W, location and df, and what one pass finds there."""

    W: Array
    M: Array
    """The whitened T(Q). For Tyler's estimator it is scaled to trace p."""
    B: Array | None
    """The part of M that is a multiple of the shrinkage target, or None without shrinkage."""
    d: Array
    """The squared distances of the rows, as the pass scaled and imputed them."""
    f: Array
    residual: Array
    alpha: Array
    """The factor of the rows' sum Σ wᵢ u(dᵢ) zᵢzᵢᴴ in M."""
    wiesel: "_WieselTerms | None"
    auxiliary: AuxiliaryParams | None
    auxiliary_step: AuxiliaryStep | None
    relaxation: Array
    """The factor by which to lengthen the next step, as the effect of the last one suggests."""
    df_factor: Array
    """The factor by which to shorten the next step of log df."""


class _WieselTerms(NamedTuple):
    """The numbers that only Tyler's estimator with shrinkage has. P is the target."""

    penalty: Array
    """p log tr PQ⁻¹ + log det Q. Wiesel's objective is αf + (1 − α) times this."""
    trace_growth: Array
    """The factor by which the step to M multiplies tr P⁻¹Q."""
    target_fraction: Array
    """The fraction of that trace which the target then contributes."""


class _Step(NamedTuple):
    """A candidate for the next iterate."""

    Q: Array
    """The matrix, whitened by the present iterate."""
    relaxation: Array
    """The factor by which the steps of the shape and of the location are lengthened."""
    df_factor: Array
    """The factor of the step of log df."""


def point_at(problem: Problem, W: Array, auxiliary: AuxiliaryParams | None) -> GeneralPoint:
    """Evaluate an iterate, by one pass over the data."""
    model, rho, active = problem.model, problem.shrinkage, _active(problem)
    p, identity = dimension(W, active), active_identity(W, active)
    alpha, wiesel = jnp.ones_like(p) if rho is None else 1 - rho, None
    if model is None or auxiliary is None:
        S, log_distances, d = passes.tyler_map(problem.X, problem.c, W)
        (T, B), f, step = shrink_shape(S, W, rho, None), log_distances + log_det(W), None
        residual = spectral_norm_bound(T - identity)
    else:
        rows = whiten_rows(problem, W, auxiliary.location)
        T, step, f, of_auxiliary, mean_u, B = evaluate_equations(problem, W, auxiliary, rows)
        d, residual = rows.d, jnp.maximum(spectral_norm_bound(T - identity), of_auxiliary)
        if has_scaled_target(problem) and model.family.is_likelihood:
            alpha = divide(alpha, mean_u)
    if is_scale_free(problem) and B is not None:
        growth = divide(p, trace(T))
        root = W if model is None or model.target_root is None else mm(W, model.target_root)
        inverse_size, size = (
            squared_norm(mask_inactive(A, active)) for A in (root, invert_lower(root))
        )
        penalty = p * log(inverse_size) + log_det(W, active)
        wiesel = _WieselTerms(penalty, growth, divide(p * trace(B), inverse_size * size))
        T, B = scale(T, growth), scale(B, growth)
        alpha = 1 - divide(trace(B), p)
    M = T + (identity_like(T) - identity)  # Outside a subspace of lower rank, Q stays as it is.
    factors = jnp.ones_like(p), jnp.ones_like(p)
    return GeneralPoint(W, M, B, d, f, residual, alpha, wiesel, auxiliary, step, *factors)


def attempt(
    problem: Problem,
    old: GeneralPoint,
    start: Array,
    index: Array,
    lanczos_steps: int,
    line_search: bool,
) -> Attempt[GeneralPoint]:
    """Try one candidate for the next iterate, at the cost of one pass over the data.

    The candidates are the line search's step if it is wanted, then the step along all directions,
    and last the paper's. `start` is the first vector of Lanczos.
    """
    identity, one = identity_like(old.M), jnp.ones_like(old.f)
    v = leading_vector(old.M - identity, start, lanczos_steps)
    lam = jnp.maximum(inner(outer(v, v), old.M), sqrt_epsilon(v))
    # Only the step of df is not known to lower f, so the last resort leaves df as it is.
    rank_one = _Step(identity + scale(outer(v, v), lam - 1), one, 0 * one)
    steps = [_Step(old.M, one, old.df_factor), rank_one]
    steps = [_line_search_step(problem, old, v, lam), *steps] if line_search else steps
    step = _Step(*(lax.select_n(index, *choices) for choices in zip(*steps, strict=True)))
    new = point_at(problem, shifted_whiten(step.Q, old.W), _moved_auxiliary(old, step))

    last, accepted = len(steps) - 1, _descends(problem, old, new, lam - 1 - log(lam))
    df_factor = next_df_factor(step.df_factor, old.auxiliary_step, new.auxiliary_step)
    new = new._replace(df_factor=df_factor)
    if line_search:
        max_residual = shared.RESIDUAL_GROWTH_FACTOR * old.residual + shared.RESIDUAL_GROWTH_OFFSET
        accepted &= (index > 0) | ((new.residual < max_residual) & ~_overshoots(old, new, step))
        best = _best_relaxation(problem, old, new, step.relaxation)
        new = new._replace(relaxation=jnp.where((index < last) & (best > 1), best, 1))
    return Attempt(new, accepted | (index == last), v, lam)


def _active(problem: Problem) -> Array | None:
    return None if problem.model is None else problem.model.active


def _moved_auxiliary(point: GeneralPoint, step: _Step) -> AuxiliaryParams | None:
    """Return the location and df after their share of a step."""
    if point.auxiliary is None or point.auxiliary_step is None:
        return None
    moves = scaled_step(point.auxiliary_step, step.relaxation, step.df_factor)
    return update_auxiliary(point.W, point.auxiliary, moves)


def _descends(problem: Problem, old: GeneralPoint, new: GeneralPoint, decrease: Array) -> Array:
    """Tell whether a step lowers the objective by this much, up to rounding, or there is none.

    Tyler's shrinkage about a fixed location is judged by Wiesel's objective at the old α.
    """
    change, size, is_judged = new.f - old.f, abs(old.f), has_objective(problem)
    if old.wiesel is not None and new.wiesel is not None:
        change = old.alpha * change + (1 - old.alpha) * (new.wiesel.penalty - old.wiesel.penalty)
        size, is_judged = size + abs(old.wiesel.penalty), jnp.bool_(not estimates_location(problem))
    noise = shared.ROUNDING_SLACK * epsilon(size) * (size + len(old.W))
    is_flat = (old.residual < shared.FLAT_OBJECTIVE_RESIDUAL) & (new.residual < old.residual)
    return ~is_judged | (change <= noise - decrease) | is_flat


def _traceless(problem: Problem, A: Array) -> tuple[Array, Array]:
    """Return the mean eigenvalue m of A within the fit's subspace, and A − mI there."""
    active = _active(problem)
    A = mask_inactive(A, active)
    mean = divide(trace(A), dimension(A, active))
    return mean, A - scale(active_identity(A, active), mean)


def _shape_step(problem: Problem, point: GeneralPoint) -> Array:
    """Return M without its components along I and along the target, over its mean eigenvalue.

    Those two components converge at rates of their own, and so are not over-relaxed.
    """
    mean, R = _traceless(problem, point.M)
    if point.B is not None:
        N = _traceless(problem, point.B)[1]
        R -= scale(N, inner(N, R) * safe_reciprocal(squared_norm(N)))
    return scale(R, divide(1, mean))


def _location_product(a: GeneralPoint, b: GeneralPoint) -> Array | float:
    """Return the inner product of two iterates' steps of the location, or 0 if it is fixed."""
    first, second = (
        point.auxiliary_step and point.auxiliary_step.moves.location for point in (a, b)
    )
    return 0.0 if first is None or second is None else inner(first, second)


def _overshoots(old: GeneralPoint, new: GeneralPoint, step: _Step) -> Array:
    """Tell whether a step went uphill, by the mean of the slopes at its two ends.

    This needs no objective, and holds where the changes of f are lost in rounding.
    """
    identity = identity_like(old.M)
    of_location = step.relaxation * (_location_product(old, old) + _location_product(old, new))
    return inner(step.Q - identity, old.M + new.M - 2 * identity) + of_location < 0


def _best_relaxation(problem: Problem, old: GeneralPoint, new: GeneralPoint, used: Array) -> Array:
    """Return Barzilai and Borwein's step length, which would have been best for this step."""
    R = _shape_step(problem, old)
    product = inner(R, _shape_step(problem, new)) + _location_product(old, new)
    fraction_left = product * safe_reciprocal(squared_norm(R) + _location_product(old, old))
    return used / jnp.maximum(1 - fraction_left, 1 / shared.MAX_RELAXATION_GROWTH)


def _line_search_step(problem: Problem, point: GeneralPoint, v: Array, lam: Array) -> _Step:
    """Return the step along all directions, over-relaxed, with Newton's along v and in scale."""
    # The first bound keeps the next iterate positive definite.
    relaxation = jnp.minimum(shared.MAX_RELAXED_STEP / point.residual, point.relaxation)
    relaxation = jnp.maximum(relaxation, 1)
    mean, R = _traceless(problem, point.M)[0], _shape_step(problem, point)
    Q = point.M + scale(R, (relaxation - 1) * mean)

    x, parts, kappa = _row_terms(problem, point)
    if not has_missing(problem):  # Imputed rows move with Q, so their curvature says too little.
        s = abs2(mm(x, mm(v.conj(), point.W))) * safe_reciprocal(point.d)
        rate = divide(
            mm(parts * kappa, s * s), lam
        )  # The step to M leaves this much error along v.
        extra = jnp.maximum(1 / jnp.maximum(1 - rate, sqrt_epsilon(rate)) - relaxation, 0)
        Q = stretch_along(Q, v, extra * inner(outer(v, v), R))
    Q = _with_scale_step(problem, point, Q, mm(parts, 1 - kappa))
    return _Step(Q, relaxation, point.df_factor)


def _with_scale_step(problem: Problem, point: GeneralPoint, Q: Array, scale_slope: Array) -> Array:
    """Multiply the rows' part of the next iterate Q by the factor that Newton's method predicts.

    A step changes the mean of log dᵢ, and so all weights u(dᵢ) together. That scales the rows' sum
    A = M − B, and changes the distances again. `scale_slope` is the derivative of
    Σ α wᵢ u(dᵢ) dᵢ in the logarithm of a factor that multiplies every dᵢ.
    """
    model, B, wiesel = problem.model, point.B, point.wiesel
    if has_scaled_target(problem) and model is not None and model.family.is_likelihood:
        return Q  # Its weights are divided by their mean.
    if is_scale_free(problem) and B is None:
        return Q
    mean, R = _traceless(problem, point.M)
    B = jnp.zeros_like(Q) if B is None else B
    A = mask_inactive(point.M, _active(problem)) - B
    inverse_trace = safe_reciprocal(trace(A))
    # `shortening` is the fall of the mean of log dᵢ under the step to M. `response` is its further
    # fall for each unit by which log u rises, and `kappa` is −∂ log u / ∂ log d.
    shortening = log(mean) - inner(B, R) * inverse_trace / mean
    kappa, response = 1 - scale_slope * inverse_trace, jnp.ones_like(mean)
    fixed = jnp.zeros_like(Q) if has_scaled_target(problem) else B
    response -= inner(A, fixed) * inverse_trace / mean
    if wiesel is not None:  # The target follows the trace of Q.
        shortening -= log(wiesel.trace_growth)
        response -= 1 - wiesel.target_fraction
    log_factor = kappa * shortening / jnp.maximum(1 - kappa * response, sqrt_epsilon(mean))
    log_factor = jnp.clip(log_factor, -shared.MAX_EXTRA_LOG_STEP, shared.MAX_EXTRA_LOG_STEP)
    return fixed + scale(Q - fixed, exp(log_factor))


def _row_terms(problem: Problem, point: GeneralPoint) -> tuple[Array, Array, Array]:
    """Return the rows as the pass scaled them, their parts of tr M, and −∂ log u / ∂ log d."""
    model, auxiliary, reals = problem.model, point.auxiliary, reals_per_entry(point.W)
    if model is None or auxiliary is None:
        return problem.X, point.alpha * problem.c, jnp.ones_like(point.d)
    x, s, w = scale_rows(model, point.W, auxiliary.location)
    k = dimension(x, model.active) if model.observed is None else model.observed.sum(1, w.dtype)
    constants, d = family_constants(model, auxiliary), point.d
    u = model.family.terms(constants, reals * d, s, reals * k).u
    return x, point.alpha * w * u * d, -model.family.weight_slope(constants, reals * d, s)
