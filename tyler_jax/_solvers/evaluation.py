"""Evaluate an iterate Q = (WᴴW)⁻¹, given by its whitener W: its step, objective and residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._linalg import passes
from .._linalg.dense import identity_like, scale, spectral_norm_bound
from .._linalg.elementary import divide, exp
from .._linalg.factor import log_det, solve_lower
from .._linalg.rows import safe_log
from .._problem import AuxiliaryParams, Problem, active_identity, reals_per_entry
from .estimating_equations import AuxiliaryStep, WhitenedRows, evaluate_equations
from .shrinkage_rules import shrink_shape


class Evaluation(NamedTuple):
    """What one pass over the data finds at an iterate."""

    T: Array
    """The next iterate of the fixed-point iteration, whitened by W. It is I at the solution."""
    f: Array
    """The objective."""
    residual: Array
    """An upper bound on ‖I − W T(Q) Wᴴ‖₂, and on the residuals of the location and of df."""
    auxiliary_step: AuxiliaryStep | None = None
    """The step of the location and of df, for a problem that has a `model`."""


def tyler_objective(c: Array, d: Array, W: Array) -> Array:
    """Return Σ cᵢ log dᵢ + log det Q, for rows with the weights c and the squared distances d."""
    return (c * safe_log(d)).sum() + log_det(W)


def objective_at(problem: Problem, W: Array) -> Array:
    """Return Tyler's objective alone, which costs half of a full evaluation."""
    return tyler_objective(problem.c, passes.squared_distances(W, problem.X), W)


def distance_from_identity(T: Array) -> Array:
    """Return an upper bound on ‖T − I‖₂."""
    return spectral_norm_bound(T - identity_like(T))


def residual_is_tolerable(old: Array, new: Array) -> Array:
    """Tell whether the residual after a step is within the allowed growth of the one before."""
    return new < shared.RESIDUAL_GROWTH_FACTOR * old + shared.RESIDUAL_GROWTH_OFFSET


def spherical_contraction_rate(X: Array) -> float:
    """Return the fraction of Q's error that Tyler's step leaves, for many uniform directions."""
    return 2 / (reals_per_entry(X) * X.shape[1] + 2)


def evaluate_iterate(
    problem: Problem,
    W: Array,
    auxiliary: AuxiliaryParams | None = None,
    rows: WhitenedRows | None = None,
) -> Evaluation:
    """Make one pass over the data. Without `auxiliary`, use the initial location and df.

    `rows` is the result of `whiten_rows`, if the caller has it already.
    """
    model = problem.model
    if model is None:
        T, log_distances, _ = passes.tyler_map(problem.X, problem.c, W)
        T = shrink_shape(T, W, problem.shrinkage, None).T
        return Evaluation(T, log_distances + log_det(W), distance_from_identity(T))
    values = evaluate_equations(problem, W, model.start if auxiliary is None else auxiliary, rows)
    T, identity = values.T, active_identity(W, model.active)
    residual = jnp.maximum(spectral_norm_bound(T - identity), values.auxiliary_residual)
    if model.family.is_likelihood and not model.target_given:
        # Kent, Tyler and Vardi's divisor has the same fixed point and no slow direction of scale.
        unshrunk = True if problem.shrinkage is None else problem.shrinkage == 0
        T = scale(T, jnp.where(unshrunk, divide(1, values.mean_u), 1))
    inactive = identity_like(T) - identity  # Outside a subspace of lower rank, Q stays as it is.
    return Evaluation(T + inactive, values.f, residual, values.auxiliary_step)


def update_auxiliary(W: Array, auxiliary: AuxiliaryParams, step: AuxiliaryStep) -> AuxiliaryParams:
    """Return the location and df after a step that was found at the whitener W."""
    location, df, moves = auxiliary.location, auxiliary.df, step.moves
    if location is not None and moves.location is not None:
        location = location + solve_lower(W, scale(moves.location, step.unit)[:, None])[:, 0]
    if df is not None and moves.df is not None:
        df = jnp.maximum(df * exp(moves.df), step.min_df)
        df = jnp.where(df > (1 - shared.DF_BOUND_TOL) * shared.MAX_DF, shared.MAX_DF, df)
    return AuxiliaryParams(location, df)


def moved_auxiliary(
    W: Array,
    auxiliary: AuxiliaryParams | None,
    step: AuxiliaryStep | None,
    df_factor: Array,
    location_factor: Array | float = 1.0,
) -> AuxiliaryParams | None:
    """Call `update_auxiliary` with these step lengths, if the problem has a `model`."""
    if auxiliary is None or step is None:
        return None
    location, df, _ = step.moves
    moves = AuxiliaryParams(
        None if location is None else scale(location, location_factor),
        None if df is None else df * df_factor,
    )
    return update_auxiliary(W, auxiliary, step._replace(moves=moves))


def secant_step_length(used: Array, fraction_left: Array, max_growth: float) -> Array:
    """Return the step length that would have removed an error of which `used` left a fraction."""
    return used / jnp.maximum(1 - fraction_left, 1 / max_growth)


def next_df_factor(used: Array, before: AuxiliaryStep | None, after: AuxiliaryStep | None) -> Array:
    """Return the next step length for log df, which is at most 1, by the secant method.

    The step `before` was taken with the length `used`, and `after` is the step found at its end.
    """
    if before is None or after is None or before.moves.df is None or after.moves.df is None:
        return used
    fraction_left = jnp.where(before.moves.df == 0, 0, after.moves.df / before.moves.df)
    best = secant_step_length(used, fraction_left, shared.MAX_DF_FACTOR_GROWTH)
    return jnp.clip(best, shared.MIN_DF_FACTOR, 1)
