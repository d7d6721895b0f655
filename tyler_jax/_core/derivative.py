"""The one derivative rule of a solve, whichever solver or back end found it.

The rule retraces the stages of `pipeline.find`, with the solution in the place of each search.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import Inputs
from .._linalg.dense import adjoint, identity_like, indicator_diagonal, mm
from .._linalg.dense import scale as times
from .._linalg.factor import at_trace_p, invert_lower, scatter_and_inverse
from .._problem import AuxiliaryParams, build_problem
from .._status import Status
from . import implicit, location_on_sample, scale, span
from .options import Options
from .pipeline import SolveOutput, apply_nan_policy

DIFFERENTIABLE = ("Q", "Q_inv", "whitener", "f", "location", "shrinkage", "df")
# Beyond this residual an uncertified iterate is too far from the root for its derivative.
_DIFFERENTIABLE_RESIDUAL = 1e-3


def differentiable_outputs(
    options: Options, inputs: Inputs, found: SolveOutput, tol: Array
) -> tuple[Any, ...]:
    """Return the members of the result that `DIFFERENTIABLE` names."""
    result, spec = found.result, options
    inputs = apply_nan_policy(inputs, options.nan_policy)._replace(init=None)
    failed = result.status >= Status.NO_SOLUTION.value
    trusted = ~failed & (result.residual <= jnp.maximum(tol, _DIFFERENTIABLE_RESIDUAL))
    if spec.joint:
        trusted &= result.status != Status.MAX_STEPS.value
    # A failed member goes on with finite stand-ins, so that its NaN stays out of shared gradients.
    W = jnp.where(failed, identity_like(result.Q), times(result.whitener, 1 / found.scale_factor))
    inputs = inputs._replace(X=jnp.where(failed & ~jnp.isfinite(inputs.X), 0, inputs.X))
    fitted = jnp.where(jnp.isfinite(result.location), result.location, 0)

    pins = spec.fixes_shrinkage_at_median(inputs.observed is not None)
    if options.location == "median" or (spec.joint and options.rank is not None) or pins:
        data = Inputs(inputs.X, weights=inputs.weights, observed=inputs.observed)
        settled = found.median_status != Status.MAX_STEPS.value
        inputs = inputs._replace(
            location=implicit.differentiable_median(found.initial_location, data, settled)
        )
    location, basis, at_median = inputs.location, None, inputs
    if options.rank is not None:
        active = W.any(1)
        projector = jnp.where(failed, identity_like(W), found.projector)
        data = Inputs(inputs.X, location, inputs.weights)
        projector = implicit.differentiable_projector(projector, data, active, ~failed)
        basis = span.orthonormal_basis(projector, active)
        W = jnp.tril(mm(W, adjoint(lax.stop_gradient(basis))))
        W += times(indicator_diagonal(~active, W), abs(W).max())
        if spec.joint:
            location = location + mm(projector, fitted - location)
            inputs = inputs._replace(location=fitted)
        inputs = span.in_basis(inputs, basis, active, spec.joint)
        at_median = span.in_basis(at_median, basis, active, False) if pins else at_median
    elif spec.joint:
        inputs = inputs._replace(location=fitted)
    if pins:
        inputs = inputs._replace(shrinkage=build_problem(at_median, spec)[0].shrinkage)

    W, L = at_trace_p(W) if spec.family.scale_free else (W, invert_lower(W))
    df = jnp.where(failed, 1, result.df) if spec.automatic_df else None  # type: ignore[arg-type]
    auxiliary = AuxiliaryParams(
        inputs.location if spec.joint else None, df, lax.stop_gradient(found.coincident_fraction)
    )
    start = implicit.Solution(W, L, jnp.where(failed, 0, result.f), auxiliary)
    W, L, f, auxiliary = implicit.differentiable_solution(spec, start, inputs, trusted)
    if spec.joint:
        inputs = inputs._replace(location=auxiliary.location)
        location = (
            auxiliary.location
            if basis is None
            else location + mm(adjoint(basis), auxiliary.location)
        )

    shrinkage = location_on_sample.shrinkage_at_solution(
        inputs, spec, W, auxiliary.coincident_fraction
    )
    W, L = scale.rescaled_factors(
        W, L, scale.normalizing_scale(W, L, options.normalize, inputs), basis
    )
    Q, Q_inv = scatter_and_inverse(W, L)
    df = None if result.df is None else inputs.parameter if df is None else auxiliary.df
    members = Q, Q_inv, W, f, location, shrinkage, df
    return tuple(
        getattr(result, name) if value is None else value
        for name, value in zip(DIFFERENTIABLE, members, strict=True)
    )
