"""The solve of one member: centre, span, iterate, scale. It is never differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inputs.checks import Inputs
from .._linalg.dense import adjoint, epsilon, error_amplification, location_resolution, mm, trace
from .._linalg.dense import scale as times
from .._linalg.factor import scatter_and_inverse
from .._linalg.rows import first_row, normalize_weights, normalize_whitened_rows, safe_reciprocal
from .._problem import build_problem, centred, row_weights
from .._result import Result
from .._runtime.branching import tree_where
from .._runtime.nan_gradients import nan_where
from .._solvers.starts import whitener_of
from .._status import Status
from .._thresholds import INITIAL_LOCATION_TOL
from . import identifiability, location_on_sample, scale, span
from .driver import Driver, Outcome, blank_outcome
from .joint import solve_jointly
from .options import Limits, Options
from .progress import show


class SolveOutput(NamedTuple):
    """A result, and what its derivative needs beside it."""

    result: Result
    scale_factor: Any
    """The result's whitener over that at the family's own scale."""
    initial_location: Any
    """The centre about which the span was found."""
    projector: Any
    median_status: Any
    coincident_fraction: Any
    """With which the rows at Tyler's joint centre count in the shape."""


def apply_nan_policy(inputs: Inputs, nan_policy: str) -> Inputs:
    """Turn NaN into weights of 0, or into a mask. Infinity stays, and makes the input invalid."""
    if nan_policy == "raise":
        return inputs
    X = inputs.X
    gaps = jnp.isnan(X) & ~jnp.isinf(X)
    w = jnp.ones(len(X), X.real.dtype) if inputs.weights is None else inputs.weights
    unusable = gaps.any(1) if nan_policy == "omit" else gaps.all(1)
    w = jnp.where(unusable & ~jnp.isinf(X).any(1) & (w > 0) & (w < jnp.inf), 0, w)
    observed = None if nan_policy == "omit" else ~gaps
    return inputs._replace(X=jnp.where(gaps, 0, X), weights=w, observed=observed)


def solve_single(
    options: Options, median: Callable[..., Any], inputs: Inputs, limits: Limits, key: Any
) -> SolveOutput:
    given = inputs = apply_nan_policy(inputs, options.nan_policy)
    joint, median_status = options.joint, jnp.int32(Status.CONVERGED)
    pins = options.fixes_shrinkage_at_median(inputs.observed is not None)
    if options.location is not None:
        exact = not joint or isinstance(options.rank, int) or pins
        tol = limits.tol if exact else jnp.maximum(limits.tol, INITIAL_LOCATION_TOL)
        mu, status = median(inputs.X, row_weights(inputs), tol, inputs.observed)
        given = inputs = inputs._replace(location=mu)
        median_status = status if exact else median_status
    initial_location = jnp.zeros_like(inputs.X[0]) if inputs.location is None else inputs.location

    projector = basis = active = None
    # Half of tol is left for the allowance's terms `centring` and `span`.
    inner_tol = limits.tol / 2 if options.rounded_before_centring else limits.tol
    if options.rank is not None:
        projector = span.range_projector(inputs, options.rank, options.stored_dtype)
        active = span.pivot_coordinates(projector)
        basis = span.orthonormal_basis(projector, active)
        inputs = span.in_basis(inputs, basis, active, joint)
        inner_tol = jnp.where(active.all(), inner_tol, limits.tol / 2)

    if pins:
        inputs = inputs._replace(shrinkage=build_problem(inputs, options)[0].shrinkage)
    outcome = _iterate(options, inputs, limits._replace(tol=inner_tol), key)
    W, L, f, residual, auxiliary = outcome.estimate
    status = outcome.status
    failed = status >= Status.NO_SOLUTION.value
    W, L = tree_where(failed, blank_outcome(inputs.X, 0).estimate[:2], (W, L))
    location, coincident_fraction = initial_location, None
    if joint and options.family.scale_free:
        coincident_fraction = jnp.where(
            failed,
            0,
            jnp.zeros_like(f)
            if auxiliary.coincident_fraction is None
            else auxiliary.coincident_fraction,
        )
    if joint:
        inputs = inputs._replace(location=auxiliary.location)
        location = (
            auxiliary.location
            if basis is None
            else _location_from_basis(auxiliary.location, inputs, given, basis)
        )
    if active is not None:
        W, L = span.active_block(W, active), span.active_block(L, active)
    if options.rounded_before_centring:
        outer = W if basis is None else mm(W, basis)
        residual += _centring_allowance(options, given._replace(location=location), outer)

    shrinkage = location_on_sample.shrinkage_at_solution(inputs, options, W, coincident_fraction)
    size = scale.normalizing_scale(W, L, options.normalize, inputs)
    W, L = scale.rescaled_factors(W, L, size, basis)
    Q, Q_inv = scatter_and_inverse(W, L)
    if active is not None:  # The allowance's term `span`.
        residual += jnp.where(active.all(), 0, epsilon(W) * error_amplification(W, L))
    lost = (status == Status.CONVERGED.value) & ~(residual <= limits.tol)
    status = jnp.maximum(jnp.where(lost, jnp.int32(Status.STALLED), status), median_status)
    overflows = ~(jnp.isfinite(Q) & jnp.isfinite(Q_inv)).all()
    status = jnp.where(overflows & ~failed, jnp.int32(Status.INVALID_INPUT), status)
    if options.progress:
        show(outcome.num_steps, residual, limits.tol, last=True)

    void = nan_where(failed | overflows, f)
    df = auxiliary.df + void if options.automatic_df else inputs.parameter
    result = Result(
        Q=Q + void.astype(Q.dtype),
        Q_inv=Q_inv + void.astype(Q.dtype),
        whitener=W + void.astype(Q.dtype),
        location=location,
        shrinkage=jnp.zeros_like(f) if shrinkage is None else shrinkage,
        f=f + void,
        residual=residual + void,
        num_steps=outcome.num_steps,
        status=status,
        history=outcome.history,
        df=df if options.family.has_df else None,
        rank=None if active is None else active.sum(dtype=jnp.int32),
    )
    own = jnp.ones_like(size) if options.family.scale_free else size
    return SolveOutput(result, own, initial_location, projector, median_status, coincident_fraction)


def _iterate(options: Options, inputs: Inputs, limits: Limits, key: Array | None) -> Outcome:
    spec, iteration = options, options.solver.iteration(options.precondition)
    driver = Driver(iteration, spec, limits, key, options.progress)
    blank = blank_outcome(inputs.X, options.history_length)
    W, valid = None if options.precondition else blank.estimate.W, jnp.bool_(True)
    if inputs.init is not None:
        W = whitener_of(inputs.init)
        valid = jnp.isfinite(W).all()
        if not spec.family.scale_free:
            W = times(W, jnp.sqrt(len(W) / trace(inputs.init)))
    if inputs.observed is not None:
        undetermined = identifiability.is_undetermined(inputs, options.location is not None)
        driver = dataclasses.replace(driver, undetermined=undetermined)
    if spec.joint and spec.family.scale_free and not options.all_have_gaps:
        return solve_jointly(driver, inputs, valid, W, blank)
    return driver.run(inputs, valid, W, blank)


def _location_from_basis(mu: Array, inner: Inputs, outer: Inputs, basis: Array) -> Array:
    """Take a centre out of the basis. One that lies on a row becomes that row exactly."""
    on_row = (mu[None] == inner.X).all(1) & (row_weights(inner) > 0)
    lifted = outer.location + mm(adjoint(basis), mu)
    return jnp.where(on_row.any(), first_row(outer.X, on_row), lifted)


def _centring_allowance(options: Options, inputs: Inputs, W: Array) -> Array:
    """Return what rounding the data before it was centred may add to the residual."""
    error = location_resolution(W, inputs.location) / 2
    if not options.family.scale_free:
        return error
    r = normalize_whitened_rows(centred(inputs), W)[1]
    return error * mm(
        normalize_weights(jnp.where(r > 0, row_weights(inputs), 0)), safe_reciprocal(r)
    )
