"""What one pass over the data tells about an iterate Q = (WᴴW)⁻¹."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._linalg import passes
from .._linalg.dense import identity_like, scale, spectral_norm_bound
from .._linalg.factor import log_det, solve_lower
from .._linalg.rows import safe_log
from .._problem import AuxiliaryParams, Problem, active_identity
from .estimating_equations import AuxiliaryStep, evaluate_equations
from .shrinkage_rules import shrink_shape


class Evaluation(NamedTuple):
    T: Array
    """The whitened image of Q under the plain step. It is I at the solution."""
    f: Array
    residual: Array
    """An upper bound on ‖I − W T(Q) Wᴴ‖₂, and on the residuals of the centre and of df."""
    auxiliary_step: AuxiliaryStep | None = None


def objective_at(problem: Problem, W: Array) -> Array:
    """Return Tyler's objective."""
    return (problem.c * safe_log(passes.distances(W, problem.X))).sum() + log_det(W)


def evaluate_iterate(
    problem: Problem, W: Array, auxiliary: AuxiliaryParams | None = None
) -> Evaluation:
    model = problem.model
    if model is None:
        T, logs, _ = passes.tyler_map(problem.X, problem.c, W)
        T = shrink_shape(T, W, problem.shrinkage, None)
        return Evaluation(T, logs + log_det(W), spectral_norm_bound(T - identity_like(T)))
    sides = evaluate_equations(problem, W, model.start if auxiliary is None else auxiliary)
    T = sides.T
    if model.family.is_likelihood and not model.target_given:
        # Kent, Tyler and Vardi's divisor has the same fixed point and no slow direction of scale.
        unshrunk = True if problem.shrinkage is None else problem.shrinkage == 0
        T = scale(T, jnp.where(unshrunk, 1 / sides.mean_u, 1))
    residual = jnp.maximum(
        spectral_norm_bound(sides.T - active_identity(T, model.active)), sides.residual
    )
    padding = identity_like(T) - active_identity(T, model.active)
    return Evaluation(T + padding, sides.f, residual, sides.auxiliary_step)


def update_auxiliary(
    W: Array, auxiliary: AuxiliaryParams, moves: AuxiliaryParams, auxiliary_step: AuxiliaryStep
) -> AuxiliaryParams:
    """Move the centre and df."""
    location, df = auxiliary.location, auxiliary.df
    if location is not None:
        location = (
            location + solve_lower(W, scale(moves.location, auxiliary_step.unit)[:, None])[:, 0]
        )
    if df is not None:
        df = jnp.maximum(df * jnp.exp(moves.df), auxiliary_step.least_df)
        df = jnp.where(df > (1 - shared.DF_BOUND_TOL) * shared.MAX_DF, shared.MAX_DF, df)
    return AuxiliaryParams(location, df)
