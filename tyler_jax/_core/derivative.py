"""The result of a solve as a differentiable function of its inputs, whichever solver found it.

This repeats the stages of `pipeline.solve_single`. But in place of each iteration it puts the known
solution, with the implicit derivative from `implicit.py`.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import Inputs
from .._linalg.dense import adjoint, identity_like, indicator_diagonal, mm, scale
from .._linalg.factor import at_trace_p, invert_lower, scatter_and_inverse
from .._problem import AuxiliaryParams, build_problem
from .._result import Result
from .._status import Status
from . import implicit, location_on_sample, span
from .median_derivative import differentiable_median
from .options import Options
from .pipeline import SolveOutput, apply_nan_policy
from .scale import normalizing_scale, rescaled_factors
from .zero_weights import restore_zero_weights, unmask_zero_weights

DIFFERENTIABLE = ("Q", "Q_inv", "whitener", "f", "location", "shrinkage", "df")
# Beyond this residual an uncertified iterate is too far from the solution to have its derivative.
DIFFERENTIABLE_RESIDUAL = 1e-3


def is_trusted(options: Options, result: Result, tol: Array) -> Array:
    """Tell whether a result is near enough to the solution to have its derivative."""
    trusted = result.status < Status.NO_SOLUTION.value
    trusted &= result.residual <= jnp.maximum(tol, DIFFERENTIABLE_RESIDUAL)
    return trusted & (result.status != Status.MAX_STEPS.value) if options.joint else trusted


def differentiable_outputs(
    options: Options, inputs: Inputs, output: SolveOutput, tol: Array
) -> tuple[Array | None, ...]:
    """Return the fields of the result that `DIFFERENTIABLE` names, as functions of `inputs`."""
    result, joint = output.result, options.joint
    inputs, unmasked = unmask_zero_weights(options, inputs, output)
    inputs = apply_nan_policy(inputs, options.nan_policy).without_start()
    median_weights = (
        None if inputs.weights is None else restore_zero_weights(inputs.weights, unmasked)
    )
    failed = result.status >= Status.NO_SOLUTION.value
    trusted = is_trusted(options, result, tol)
    # A failed solve goes on with finite values. Its NaN would reach the gradient of a whole batch.
    W = jnp.where(failed, identity_like(result.Q), scale(result.whitener, 1 / output.scale_factor))
    inputs = inputs._replace(X=jnp.where(failed & ~jnp.isfinite(inputs.X), 0, inputs.X))
    fitted_location = jnp.where(jnp.isfinite(result.location), result.location, 0)

    shrinks_at_median = options.fixes_shrinkage_at_median(inputs.observed is not None)
    if options.location == "median" or (joint and options.rank is not None) or shrinks_at_median:
        data = Inputs(inputs.X, weights=median_weights, observed=inputs.observed)
        finished = output.median_status != Status.MAX_STEPS.value
        median = differentiable_median(output.initial_location, data, finished)
        inputs = inputs._replace(location=median)
    location, basis, about_median = inputs.location, None, inputs
    if output.projector is not None:
        active = W.any(1)
        projector = jnp.where(failed, identity_like(W), output.projector)
        data = Inputs(inputs.X, location, inputs.weights)
        projector = implicit.differentiable_projector(projector, data, active, ~failed)
        basis = span.orthonormal_basis(projector, active)
        W = jnp.tril(mm(W, adjoint(lax.stop_gradient(basis))))
        W += scale(indicator_diagonal(~active, W), abs(W).max())
        if joint and location is not None:
            location = location + mm(projector, fitted_location - location)
            inputs = inputs._replace(location=fitted_location)
        inputs = span.in_basis(inputs, basis, active, joint)
        if shrinks_at_median:
            about_median = span.in_basis(about_median, basis, active, joint=False)
    elif joint:
        inputs = inputs._replace(location=fitted_location)
    if shrinks_at_median:
        inputs = inputs._replace(shrinkage=build_problem(about_median, options)[0].shrinkage)

    W, L = at_trace_p(W) if options.family.scale_free else (W, invert_lower(W))
    estimates_df = options.automatic_df and result.df is not None
    auxiliary = AuxiliaryParams(
        location=inputs.location if joint else None,
        df=jnp.where(failed, 1, jnp.asarray(result.df)) if estimates_df else None,
        coincident_fraction=lax.stop_gradient(output.coincident_fraction),
    )
    solution = implicit.Solution(W, L, jnp.where(failed, 0, result.f), auxiliary)
    W, L, f, auxiliary = implicit.differentiable_solution(options, solution, inputs, trusted)
    if auxiliary.location is not None:
        inputs = inputs._replace(location=auxiliary.location)
        if basis is None or location is None:
            location = auxiliary.location
        else:
            location = location + mm(adjoint(basis), auxiliary.location)

    fraction = auxiliary.coincident_fraction
    shrinkage = location_on_sample.shrinkage_at_solution(inputs, options, W, fraction)
    size = normalizing_scale(W, L, options.normalize, inputs._replace(weights=median_weights))
    W, L = rescaled_factors(W, L, size, basis)
    Q, Q_inv = scatter_and_inverse(W, L)
    df = None if result.df is None else auxiliary.df if estimates_df else inputs.parameter
    fields = Q, Q_inv, W, f, location, shrinkage, df
    return tuple(
        getattr(result, name) if value is None else value
        for name, value in zip(DIFFERENTIABLE, fields, strict=True)
    )
