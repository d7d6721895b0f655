"""The stages of a solve for one data matrix: location, span, iteration and scale.

JAX never differentiates this code. `derivative.py` gives the derivative.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inputs import combinations
from .._inputs.checks import Inputs
from .._linalg.dense import (
    adjoint,
    epsilon,
    error_amplification,
    location_resolution,
    mm,
)
from .._linalg.factor import scatter_and_inverse
from .._linalg.rows import first_row, normalize_weights, normalize_whitened_rows, safe_reciprocal
from .._problem import build_problem, centred, row_weights
from .._result import Result
from .._runtime.branching import tree_where
from .._runtime.nan_gradients import nan_where
from .._solvers.starts import at_scale_of, rescale_to_data, whitener_of
from .._status import Status
from .._thresholds import INITIAL_LOCATION_TOL
from .._types import NanPolicy
from . import identifiability, location_on_sample, progress, span
from .driver import Driver, Outcome, blank_outcome
from .joint import solve_jointly, start_at_fit
from .options import Limits, Options
from .scale import normalizing_scale, rescaled_factors

SpatialMedian = Callable[[Array, Array, Array, Array | None], tuple[Array, Array]]
"""An implementation of `median.spatial_median`."""


class SolveOutput(NamedTuple):
    """A result, and the intermediate values that its derivative needs."""

    result: Result
    scale_factor: Array
    """The factor by which `normalize` multiplied the whitener, or 1 if the family has no scale."""
    initial_location: Array
    """The given location or the spatial median, about which the span was found."""
    projector: Array | None
    """The projector onto the subspace of the fit, if `rank` was given."""
    median_status: Array
    """The status of the spatial median, if the result depends on it. Otherwise `CONVERGED`."""
    coincident_fraction: Array | None
    """If Tyler's joint location coincides with a sample, the fraction of that sample's weight that
    enters the equation for Q."""
    row_weights: Array | None = None
    """For a solve in the rows' span, the weight u of each row, as scaled by its factor."""
    row_factors: Array | None = None
    """For such a solve, the factor by which each row was scaled."""
    coincident: Array | None = None
    """For such a solve, which rows coincide with Tyler's joint location."""


def apply_nan_policy(inputs: Inputs, nan_policy: NanPolicy) -> Inputs:
    """Turn NaN into weights of 0, or into a mask. Infinity stays, and makes the input invalid."""
    if nan_policy == "raise":
        return inputs
    X = inputs.X
    missing = jnp.isnan(X) & ~jnp.isinf(X)
    w = jnp.ones(len(X), X.real.dtype) if inputs.weights is None else inputs.weights
    unusable = missing.any(1) if nan_policy == "omit" else missing.all(1)
    w = jnp.where(unusable & ~jnp.isinf(X).any(1) & (w > 0) & (w < jnp.inf), 0, w)
    observed = None if nan_policy == "omit" else ~missing
    return inputs._replace(X=jnp.where(missing, 0, X), weights=w, observed=observed)


def solve_single(
    options: Options, median: SpatialMedian, inputs: Inputs, limits: Limits, key: Array | None
) -> SolveOutput:
    """Solve one problem, whose arrays have no batch axes."""
    inputs = apply_nan_policy(inputs, options.nan_policy)
    joint, median_status = options.joint, jnp.int32(Status.CONVERGED)
    shrinks_at_median = options.fixes_shrinkage_at_median(inputs.observed is not None)
    if options.location is not None:
        median_matters = not joint or isinstance(options.rank, int) or shrinks_at_median
        tol = limits.tol if median_matters else jnp.maximum(limits.tol, INITIAL_LOCATION_TOL)
        mu, status = median(inputs.X, row_weights(inputs), tol, inputs.observed)
        inputs = inputs._replace(location=mu)
        median_status = status if median_matters else median_status
    original = inputs  # These stay in the data's coordinates.
    initial_location = jnp.zeros_like(inputs.X[0]) if inputs.location is None else inputs.location

    projector = basis = active = None
    # Half of tol is left for the rounding errors of centring and of the change of basis.
    inner_tol = limits.tol / 2 if options.rounded_before_centring else limits.tol
    if options.rank is not None:
        projector = span.range_projector(inputs, options.rank, options.stored_dtype)
        active = span.pivot_coordinates(projector)
        basis = span.orthonormal_basis(projector, active)
        inputs = span.in_basis(inputs, basis, active, joint)
        inner_tol = jnp.where(active.all(), inner_tol, limits.tol / 2)

    if shrinks_at_median:
        inputs = inputs._replace(shrinkage=build_problem(inputs, options)[0].shrinkage)
    outcome = _iterate(options, inputs, limits._replace(tol=inner_tol), key)
    (W, L, f, residual, auxiliary), status = outcome.estimate, outcome.status
    failed = status >= Status.NO_SOLUTION.value
    W, L = tree_where(failed, blank_outcome(inputs.X, 0).estimate[:2], (W, L))
    location, fraction = initial_location, None
    if joint and options.family.scale_free:
        fraction = auxiliary.coincident_fraction
        fraction = jnp.zeros_like(f) if fraction is None else jnp.where(failed, 0, fraction)
    if auxiliary.location is not None:
        location = auxiliary.location
        inputs = inputs._replace(location=location)
        if basis is not None:
            location = _location_from_basis(location, inputs, original, basis)
    if active is not None:
        W, L = span.active_block(W, active), span.active_block(L, active)
    if options.rounded_before_centring:
        whitener = W if basis is None else mm(W, basis)
        residual += _centring_allowance(options, original, location, whitener)

    shrinkage = location_on_sample.shrinkage_at_solution(inputs, options, W, fraction)
    size = normalizing_scale(W, L, options.normalize, inputs)
    W, L = rescaled_factors(W, L, size, basis)
    Q, Q_inv = scatter_and_inverse(W, L)
    if active is not None:  # Allow for the rounding errors of the change of basis.
        residual += jnp.where(active.all(), 0, epsilon(W) * error_amplification(W, L))
    no_longer_certified = (status == Status.CONVERGED.value) & ~(residual <= limits.tol)
    status = jnp.where(no_longer_certified, jnp.int32(Status.STALLED), status)
    status = jnp.maximum(status, median_status)
    overflows = ~(jnp.isfinite(Q) & jnp.isfinite(Q_inv)).all()
    status = jnp.where(overflows & ~failed, jnp.int32(Status.INVALID_INPUT), status)
    if options.progress:
        progress.show(outcome.num_steps, residual, limits.tol, last=True)

    nan_or_zero = nan_where(failed | overflows, f)
    df = inputs.parameter if auxiliary.df is None else auxiliary.df + nan_or_zero
    result = Result(
        Q=Q + nan_or_zero.astype(Q.dtype),
        Q_inv=Q_inv + nan_or_zero.astype(Q.dtype),
        whitener=W + nan_or_zero.astype(Q.dtype),
        location=location,
        shrinkage=jnp.zeros_like(f) if shrinkage is None else shrinkage,
        f=f + nan_or_zero,
        residual=residual + nan_or_zero,
        num_steps=outcome.num_steps,
        status=status,
        history=outcome.history,
        df=df if options.family.has_df else None,
        rank=None if active is None else active.sum(dtype=jnp.int32),
    )
    scale_factor = jnp.ones_like(size) if options.family.scale_free else size
    return SolveOutput(result, scale_factor, initial_location, projector, median_status, fraction)


def _iterate(options: Options, inputs: Inputs, limits: Limits, key: Array | None) -> Outcome:
    """Run the solver, from `inputs.init` if that is given."""
    iteration = options.solver.iteration(options.precondition)
    is_own_solver = options.solver.kind() == combinations.OWN_SOLVER
    driver = Driver(
        iteration, options, limits, key, options.progress, verify_residual=is_own_solver
    )
    blank = blank_outcome(inputs.X, options.history_length)
    W, valid = None if options.precondition else blank.estimate.W, jnp.bool_(True)
    if inputs.init is not None:
        W = whitener_of(inputs.init)
        valid = jnp.isfinite(W).all()
        if not options.family.scale_free:
            W = at_scale_of(inputs.init, W)
        if options.joint and inputs.init_location is not None:
            inputs, W = start_at_fit(options, inputs, W)
        if options.rescales_start:
            W = rescale_to_data(build_problem(inputs, options)[0], W)
    if inputs.observed is not None:
        undetermined = identifiability.is_undetermined(inputs, options.location is not None)
        driver = dataclasses.replace(driver, undetermined=undetermined)
    if options.joint and options.family.scale_free and not options.all_have_missing:
        return solve_jointly(driver, inputs, valid, W, blank)
    return driver.run(inputs, valid, W, blank)


def _location_from_basis(mu: Array, in_basis: Inputs, original: Inputs, basis: Array) -> Array:
    """Take a location back to the data's coordinates. One on a row becomes that row exactly."""
    on_row = (mu[None] == in_basis.X).all(1) & (row_weights(in_basis) > 0)
    location = jnp.asarray(original.location) + mm(adjoint(basis), mu)
    return jnp.where(on_row.any(), first_row(original.X, on_row), location)


def _centring_allowance(options: Options, inputs: Inputs, location: Array, W: Array) -> Array:
    """Return what rounding the data before it was centred may add to the residual."""
    error = location_resolution(W, location) / 2
    if not options.family.scale_free:
        return error
    r = normalize_whitened_rows(centred(inputs._replace(location=location)), W)[1]
    w = normalize_weights(jnp.where(r > 0, row_weights(inputs), 0))
    return error * mm(w, safe_reciprocal(r))
