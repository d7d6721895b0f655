"""An iterate of tuned GAFW for any equation but the paper's, evaluated by one pass."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import passes
from .._linalg.dense import (
    identity_like,
    mm,
    scale,
    spectral_norm_bound,
    squared_norm,
    trace,
)
from .._linalg.elementary import divide, log
from .._linalg.factor import invert_lower, log_det
from .._problem import (
    AuxiliaryParams,
    Problem,
    active_coordinates,
    active_identity,
    dimension,
    has_scaled_target,
    is_scale_free,
    mask_inactive,
)
from .estimating_equations import (
    AuxiliaryStep,
    evaluate_equations,
    whiten_rows,
)
from .shrinkage_rules import shrink_shape


class WieselTerms(NamedTuple):
    """The numbers that only Tyler's estimator with shrinkage has. P is the target."""

    penalty: Array
    """p log tr PQ⁻¹ + log det Q. Wiesel's objective is (1 − r) f plus r times this."""
    trace_growth: Array
    """The factor by which the step to M multiplies tr P⁻¹Q."""
    target_fraction: Array
    """The fraction of that trace which the target then contributes."""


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
    data_coefficient: Array
    """The factor of the rows' sum Σ wᵢ u(dᵢ) zᵢzᵢᴴ in M. It is 1 − r for Wiesel's objective."""
    wiesel: WieselTerms | None
    auxiliary: AuxiliaryParams | None
    auxiliary_step: AuxiliaryStep | None
    relaxation: Array
    """The factor by which to lengthen the next step, as the effect of the last one suggests."""
    df_factor: Array
    """The next step length for log df, which is at most 1."""


def point_at(problem: Problem, W: Array, auxiliary: AuxiliaryParams | None) -> GeneralPoint:
    """Evaluate an iterate, by one pass over the data."""
    model, rho, active = problem.model, problem.shrinkage, active_coordinates(problem)
    p, identity = dimension(W, active), active_identity(W, active)
    data_coefficient, wiesel = jnp.ones_like(p) if rho is None else 1 - rho, None
    if model is None or auxiliary is None:
        S, log_distances, d = passes.tyler_map(problem.X, problem.c, W)
        (T, B), f, step = shrink_shape(S, W, rho, None), log_distances + log_det(W), None
        residual = spectral_norm_bound(T - identity)
    else:
        rows = whiten_rows(problem, W, auxiliary.location)
        T, step, f, of_auxiliary, mean_u, B = evaluate_equations(problem, W, auxiliary, rows)
        d, residual = rows.d, jnp.maximum(spectral_norm_bound(T - identity), of_auxiliary)
        if has_scaled_target(problem) and model.family.is_likelihood:
            data_coefficient = divide(data_coefficient, mean_u)
    if is_scale_free(problem) and B is not None:
        growth = divide(p, trace(T))
        root = W if model is None or model.target_root is None else mm(W, model.target_root)
        inverse_size, size = (
            squared_norm(mask_inactive(A, active)) for A in (root, invert_lower(root))
        )
        penalty = p * log(inverse_size) + log_det(W, active)
        wiesel = WieselTerms(penalty, growth, divide(p * trace(B), inverse_size * size))
        T, B = scale(T, growth), scale(B, growth)
        data_coefficient = 1 - divide(trace(B), p)
    M = T + (identity_like(T) - identity)  # The gradient is 0 outside a subspace of lower rank.
    factors = jnp.ones_like(p), jnp.ones_like(p)
    return GeneralPoint(
        W, M, B, d, f, residual, data_coefficient, wiesel, auxiliary, step, *factors
    )
