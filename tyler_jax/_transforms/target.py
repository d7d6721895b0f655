"""Solve in a target's coordinates, with the steps that `"cv"` and `"nonlinear"` add there."""

import dataclasses

from .._backends import A, Backend
from .._core.options import Limits, Options
from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs
from .._status import Status
from . import held_out, nonlinear, rounding
from .coordinates import TargetCoordinates, to_target_coordinates, widen_tied_columns
from .cross_validation import best_factor
from .held_out import ShrunkFit
from .inner import (
    Solution,
    Solve,
    finite_location,
    finite_scatter,
    has_failed,
    has_held_out_scale,
    inner_options,
)
from .samples import Samples, copies_of


def solve_in_target_coordinates(
    backend: Backend[A],
    solve: Solve[A],
    options: Options,
    inputs: Inputs[A],
    limits: Limits[A],
    samples: Samples[A],
) -> Solution[A]:
    """Solve where the target is the identity, with the factor or the nonlinear step asked for."""
    xp, counted, dtype = backend.xp, samples.counted, working_dtype(inputs.X)
    coordinates, Z = to_target_coordinates(backend, samples, inputs, options, dtype)
    of_inner, shrinkage, init = inner_options(options), inputs.shrinkage, inputs.init
    if options.cross_validated:
        copies = copies_of(backend, samples)
        rows = _complete_rows(backend, solve, options, inputs, limits, samples, coordinates, Z)
        rho = best_factor(backend, samples, rows, copies, options)
        of_inner, shrinkage = (
            dataclasses.replace(of_inner, automatic_shrinkage=False),
            rho[..., 0, 0],
        )
        if options.target == "diagonal":
            coordinates, Z = widen_tied_columns(backend, samples, coordinates, Z, rho)
    origin = xp.zeros_like(Z[..., :1, :])
    # Add the columns' offsets back, as the test of rank estimates rounding errors from them.
    if options.rank == "auto":
        offset = coordinates.centre * ~xp.asarray(coordinates.constant)
        origin = origin + backend.stop_gradient(coordinates.transform_offset(backend, offset))
        origin = origin.astype(dtype)
        Z += origin
    if init is not None:
        init = coordinates.whiten_matrix(backend, init / coordinates.scales / coordinates.scales.mT)
    transformed = inputs._replace(
        X=_with_non_finite(backend, samples, Z),
        location=origin[..., 0, :] if options.rank == "auto" and not options.location else None,
        shrinkage=shrinkage,
        init=init,
        target=coordinates.remaining_target,
    )
    result = solve(of_inner, transformed, limits)
    valid = coordinates.valid & xp.isfinite(coordinates.centre).all(-1, keepdims=True)
    status = xp.where(valid[..., 0, 0], result.status, Status.INVALID_INPUT.value)
    result = dataclasses.replace(result, status=status)
    fitted, mu = finite_scatter(backend, result), finite_location(backend, result)
    if options.location:
        location = coordinates.to_data_coordinates(backend, mu - origin)
    else:
        location = coordinates.centre + 0 * mu.real  # The sum has the batch axes of the result.

    centre_is_rounded = (
        options.location is not None or options.rounded_before_centring or options.rank == "auto"
    )
    needs_distances = options.family.scale_free and centre_is_rounded
    holds_out = options.nonlinear or has_held_out_scale(options)
    failed = has_failed(backend, result)
    if holds_out or needs_distances:
        Z -= mu
        Z = Z if counted is None else backend.assign_where(Z, ~counted, 0)
        Z = backend.assign_where(Z, failed, 0) if holds_out and backend.may_be_true(failed) else Z
        d = backend.squared_distances(Z, xp.zeros_like(mu), fitted.W, options.rank is None)
    sensitivity: A | float = float(centre_is_rounded)
    if needs_distances:
        sensitivity = rounding.mean_inverse_distance(backend, samples, backend.stop_gradient(d))
        if options.location is not None and backend.may_be_true(d == 0):
            location = _snap_to_row(backend, samples, Z, location)
    location, scaled = location.astype(dtype), coordinates.undo_whitening(backend, fitted)
    allowance = rounding.coordinate_allowance(
        backend, coordinates, fitted, scaled, location, sensitivity
    )
    result = dataclasses.replace(result, location=xp.asarray(location[..., 0, :]))
    if not holds_out:
        return Solution(result, coordinates, fitted, scaled, allowance)

    family = options.family
    parameter = result.df if family.has_df else inputs.parameter
    if parameter is not None:  # Any valid value will do for a failed problem.
        parameter = xp.where(failed, 1 / 2, parameter[..., None, None])
    rho = xp.asarray(result.shrinkage)[..., None, None]
    linear = ShrunkFit(
        fitted.W, rho, family.with_parameter(parameter), coordinates.remaining_target
    )
    if not options.nonlinear:
        size = held_out.gaussian_scale(backend, samples, Z, d, linear, fitted.Q, copies, options)
        return Solution(result, coordinates, fitted, scaled, allowance, size)
    # Free the pilot's Q and Q⁻¹ before the estimate's are formed.
    result = dataclasses.replace(result, Q=result.whitener, Q_inv=result.whitener)
    del fitted, scaled
    fitted = nonlinear.cross_validated(backend, samples, Z, d, linear, options)
    return Solution(
        result, coordinates, fitted, coordinates.undo_whitening(backend, fitted), allowance
    )


def _with_non_finite(backend: Backend[A], samples: Samples[A], Z: A) -> A:
    """Put the data's NaN and infinity back, for the inner solve to handle or report.

    Z may be overwritten.
    """
    if samples.counted is None:
        return Z
    return backend.assign_where(
        Z, ~backend.xp.isfinite(samples.X), backend.stop_gradient(samples.X)
    )


def _complete_rows(
    backend: Backend[A],
    solve: Solve[A],
    options: Options,
    inputs: Inputs[A],
    limits: Limits[A],
    samples: Samples[A],
    coordinates: TargetCoordinates[A],
    Z: A,
) -> A:
    """Return rows without gaps in the target's coordinates, from which to choose the factor.

    Gaps get their conditional means under a pilot fit, which has the factor `"auto"`.
    """
    xp, counted, target = backend.xp, samples.counted, coordinates.remaining_target
    if options.nan_policy != "marginalize" or counted is None:
        return Z
    if not backend.may_be_true(~counted & (samples.w > 0)):
        return Z
    of_pilot = dataclasses.replace(
        inner_options(options),
        location=options.location and "median",
        history_length=0,
        progress=False,
    )
    given = inputs._replace(
        X=_with_non_finite(backend, samples, Z.copy()), location=None, init=None, target=target
    )
    pilot = solve(of_pilot, given.map(backend.stop_gradient), limits)
    mu, W = finite_location(backend, pilot), finite_scatter(backend, pilot).W
    Z = backend.stop_gradient(Z)
    filled = backend.impute(
        xp.where(counted, Z - mu, 0), counted, backend.stop_gradient(samples.w), W
    )[0]
    Z = xp.where(counted | (samples.w == 0), Z, filled + mu)
    return (
        Z if target is None else backend.transform_rows(Z, backend.cholesky_and_inverse(target)[1])
    )


def _snap_to_row(backend: Backend[A], samples: Samples[A], Z: A, location: A) -> A:
    """If a centred row of Z is 0, return that row of the data exactly, in place of `location`.

    Otherwise rounding would set the two apart, and give the row an arbitrary direction.
    """
    xp, X, w, counted = backend.xp, samples.X, samples.w, samples.counted
    coincident = ~Z.any(-1, keepdims=True) & (w > 0)
    index = xp.arange(X.shape[-2], dtype=xp.int32)[:, None]
    first = index == xp.where(coincident, index, len(index)).min(-2, keepdims=True)
    chosen = first if counted is None else first & counted
    row = X.sum(-2, location.dtype, keepdims=True, where=chosen)
    snapped: A = xp.where(chosen.any(-2, keepdims=True), row, location)
    return snapped
