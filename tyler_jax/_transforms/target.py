"""Solve in a target's coordinates, with the steps that `"cv"` and `"nonlinear"` add there."""

import dataclasses
import functools

from .._backends import A, Backend
from .._core.options import Limits, Options
from .._families import Family
from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs
from .._linalg.elementary import divide
from .._result import Result
from .._status import Status
from .._types import LocationEstimator
from . import nonlinear, rounding, tied_columns
from .coordinates import TargetCoordinates, rank_of, to_target_coordinates
from .cross_validation import best_factor
from .held_out import completed_rows, held_out_scale, scale_from_distances, shrunk_fit
from .inner import (
    Solution,
    Solve,
    finite_location,
    finite_scatter,
    has_failed,
    has_held_out_scale,
    inner_options,
)
from .samples import Samples, multiplicities
from .spectrum import storage_rounding


def solve_in_target_coordinates(
    backend: Backend[A],
    solve: Solve[A],
    options: Options,
    inputs: Inputs[A],
    limits: Limits[A],
    samples: Samples[A],
) -> Solution[A]:
    """Solve where the target is the identity, with the factor or the nonlinear step asked for."""
    xp, dtype = backend.xp, working_dtype(inputs.X)
    coordinates, Z = to_target_coordinates(backend, samples, inputs, options, dtype)
    solve_options, multiplicity, ties = inner_options(options), None, coordinates.ties
    solve_rows = functools.partial(_solve_rows, backend, solve, limits, samples)
    if options.cross_validated:
        multiplicity, rows = multiplicities(backend, samples), Z
        if _may_have_gaps(backend, options, samples):
            pilot = solve_rows(
                _pilot_options(options), _pilot_inputs(backend, inputs, Z), coordinates
            )
            rows = _imputed(backend, samples, Z, pilot, coordinates.remaining_target)
        storage = storage_rounding(backend, samples, coordinates, options)
        rho = best_factor(backend, samples, rows, multiplicity, ties, storage, options)
        inputs = inputs._replace(shrinkage=rho[..., 0, 0])
        solve_options = dataclasses.replace(solve_options, automatic_shrinkage=False)
    if options.target == "diagonal" and backend.may_be_true(~ties.untied):
        coordinates, Z = _enlarge_target(backend, options, samples, coordinates, Z, inputs)

    origin, given_origin = xp.zeros_like(Z[..., :1, :]), None
    # Add the columns' offsets back, as the test of rank estimates rounding errors from them.
    if options.rank == "auto":
        offset = coordinates.centre * ~ties.constant
        origin = origin + backend.stop_gradient(coordinates.transform_offset(backend, offset))
        origin = origin.astype(dtype)
        Z += origin
        given_origin = None if options.location else origin[..., 0, :]
    if inputs.init_location is not None:
        offset = inputs.init_location[..., None, :] - coordinates.centre
        start = origin + coordinates.transform_offset(backend, offset * ~ties.constant)
        inputs = inputs._replace(init_location=start[..., 0, :].astype(dtype))
    result = solve_rows(solve_options, inputs._replace(X=Z, location=given_origin), coordinates)
    fitted, mu = finite_scatter(backend, result), finite_location(backend, result)
    if options.location:
        location = coordinates.to_data_coordinates(backend, mu - origin)
    else:
        location = coordinates.centre + 0 * mu.real  # The sum has the batch axes of the result.

    centre_is_rounded = (
        options.estimates_location or options.rounded_before_centring or options.rank == "auto"
    )
    is_sensitive = options.family.scale_free and centre_is_rounded
    corrects_distances = coordinates.enlargement is not None and options.normalize == "gaussian"
    holds_out = options.nonlinear or has_held_out_scale(options)
    sensitivity: A | float = float(centre_is_rounded)
    if holds_out or is_sensitive or corrects_distances:
        Z, d = _centred_rows(backend, options, samples, Z, result, fitted.W)
    if is_sensitive:
        sensitivity = rounding.mean_inverse_distance(backend, samples, backend.stop_gradient(d))
        if options.location is not None and backend.may_be_true(d == 0):
            location = _snap_to_row(backend, samples, Z, location)
    location, scaled = location.astype(dtype), coordinates.undo_whitening(backend, fitted)
    allowance = rounding.coordinate_allowance(
        backend, coordinates, fitted, scaled, location, sensitivity
    )
    result = dataclasses.replace(result, location=xp.asarray(location[..., 0, :]))

    rho = xp.asarray(result.shrinkage)[..., None, None]
    multiplier: A | int = 1
    corrections: A | int = 1
    if corrects_distances:
        corrections = tied_columns.distance_corrections(backend, samples, Z, coordinates, options)
    if holds_out:
        family = _fitted_family(backend, options, inputs, result)
        linear = shrunk_fit(backend, fitted, rho, family, coordinates.remaining_target)
    if options.nonlinear:
        # Free the pilot's Q and Q⁻¹ before the estimate's are formed.
        result = dataclasses.replace(result, Q=result.whitener, Q_inv=result.whitener)
        del fitted, scaled
        if coordinates.enlargement is not None:  # Only the pilot needs that of the tied columns.
            multiplier = xp.where(ties.tied, divide(1, coordinates.enlargement), 1)
            Z *= divide(1, multiplier)
            linear = linear._replace(W=linear.W * multiplier)
        closed = nonlinear.closed_market_rows(backend, samples, coordinates.centre)
        scales = coordinates.scales * multiplier
        storage = storage_rounding(
            backend, samples, dataclasses.replace(coordinates, scales=scales), options
        )
        fitted = nonlinear.cross_validated(
            backend, samples, Z, d, linear, closed, corrections, storage, options
        )
        scaled = coordinates.undo_whitening(backend, fitted)
    elif holds_out and multiplicity is not None:
        multiplier = held_out_scale(
            backend, samples, Z, d, linear, multiplicity, ties, corrections, options
        )
    elif corrects_distances:
        multiplier = _corrected_scale(
            backend, samples, Z, d, fitted.W, xp.asarray(corrections), options
        )
    elif coordinates.enlargement is not None and options.normalize is None:  # The t or Huber.
        multiplier = tied_columns.scale_without_constants(backend, ties, rho)
    return Solution(result, coordinates, fitted, scaled, allowance, multiplier)


def _enlarge_target(
    backend: Backend[A],
    options: Options,
    samples: Samples[A],
    coordinates: TargetCoordinates[A],
    Z: A,
    inputs: Inputs[A],
) -> tuple[TargetCoordinates[A], A]:
    """Enlarge the target in tied and constant columns, and rescale the rows Z in place to match."""
    ties = coordinates.ties
    if options.automatic_shrinkage and not options.cross_validated:
        rho = tied_columns.approximate_automatic_factor(backend, samples, Z, ties, inputs.weights)
    else:
        given = 0 if inputs.shrinkage is None else inputs.shrinkage
        rho = backend.xp.asarray(given, samples.w.dtype)[..., None, None]
    enlargement = tied_columns.scale_multipliers(backend, ties, rho, options)
    Z *= divide(1, enlargement)
    scales = coordinates.scales * enlargement
    return dataclasses.replace(coordinates, scales=scales, enlargement=enlargement), Z


def _corrected_scale(
    backend: Backend[A], samples: Samples[A], Z: A, d: A, W: A, corrections: A, options: Options
) -> A:
    """Return the s for which s²Q has the `"gaussian"` scale, by the distances times `corrections`.

    Q has the whitener W, and already has that scale by the uncorrected squared distances d. Z has
    the rows less the location, and may be overwritten.
    """
    xp, d = backend.xp, completed_rows(backend, samples, Z, d, W, options)[1]
    counts = xp.minimum(samples.row_counts(), rank_of(W, d.dtype))
    scale = scale_from_distances(backend, samples, d * corrections, counts)
    corrected: A = xp.where((corrections != 1).any(-2, keepdims=True), scale, 1)
    return corrected


def _solve_rows(
    backend: Backend[A],
    solve: Solve[A],
    limits: Limits[A],
    samples: Samples[A],
    options: Options,
    inputs: Inputs[A],
    coordinates: TargetCoordinates[A],
) -> Result:
    """Run the inner solve on inputs whose X and location are in the target's coordinates.

    The data's NaN and infinity are first put back in X, for that solve to handle or report.
    """
    xp, Z, init = backend.xp, inputs.X, inputs.init
    if samples.counted is not None:
        Z = backend.assign_where(Z, ~xp.isfinite(samples.X), backend.stop_gradient(samples.X))
    if init is not None:
        init = coordinates.whiten_matrix(backend, init / coordinates.scales / coordinates.scales.mT)
    target = coordinates.remaining_target
    result = solve(options, inputs._replace(X=Z, init=init, target=target), limits)
    valid = coordinates.valid & xp.isfinite(coordinates.centre).all(-1, keepdims=True)
    status = xp.where(valid[..., 0, 0], result.status, Status.INVALID_INPUT.value)
    return dataclasses.replace(result, status=status)


def _centred_rows(
    backend: Backend[A], options: Options, samples: Samples[A], Z: A, result: Result, W: A
) -> tuple[A, A]:
    """Return Z less the result's location, and the squared distances under the whitener W.

    Z may be overwritten. Gaps, a failed problem's rows and rows on the location become exactly 0.
    """
    xp, mu, failed = backend.xp, finite_location(backend, result), has_failed(backend, result)
    Z -= mu
    Z = Z if samples.counted is None else backend.assign_where(Z, ~samples.counted, 0)
    Z = backend.assign_where(Z, failed, 0) if backend.may_be_true(failed) else Z
    d, eps = (
        backend.squared_distances(Z, xp.zeros_like(mu), W, options.rank is None),
        xp.finfo(Z.dtype).eps,
    )
    if options.location is None or not backend.may_be_true((d > 0) & (d < eps)):
        return Z, d
    # XLA may fuse the subtraction with the product that made Z, and leave that product's rounding.
    on_location = (abs(Z) <= eps * abs(mu)).all(-1, keepdims=True)
    return backend.assign_where(Z, on_location, 0), xp.where(on_location, 0, d)


def _fitted_family(
    backend: Backend[A], options: Options, inputs: Inputs[A], result: Result
) -> Family:
    """Return the family with each member's given or fitted parameter, of shape (..., 1, 1)."""
    parameter = result.df if options.family.has_df else inputs.parameter
    if parameter is not None:  # Any valid value will do for a failed problem.
        parameter = backend.xp.where(has_failed(backend, result), 1 / 2, parameter[..., None, None])
    return options.family.with_parameter(parameter)


def _may_have_gaps(backend: Backend[A], options: Options, samples: Samples[A]) -> bool:
    if options.nan_policy != "marginalize" or samples.counted is None:
        return False
    return backend.may_be_true(~samples.counted & (samples.w > 0))


def _pilot_options(options: Options) -> Options:
    """Return the options of the fit that imputes gaps for `"cv"`. Its factor is `"auto"`."""
    location: LocationEstimator | None = None if options.location is None else "median"
    return dataclasses.replace(
        inner_options(options), location=location, history_length=0, progress=False
    )


def _pilot_inputs(backend: Backend[A], inputs: Inputs[A], Z: A) -> Inputs[A]:
    """Return the inputs of a pilot fit to a copy of Z, as constants to differentiation."""
    return inputs._replace(X=Z.copy(), location=None).without_start().map(backend.stop_gradient)


def _imputed(backend: Backend[A], samples: Samples[A], Z: A, pilot: Result, target: A | None) -> A:
    """Fill the gaps with their conditional means under a fit, and whiten the rows by any target."""
    xp, counted, w = backend.xp, samples.counted, backend.stop_gradient(samples.w)
    assert counted is not None
    mu, W = finite_location(backend, pilot), finite_scatter(backend, pilot).W
    filled = backend.impute(xp.where(counted, Z - mu, 0), counted, w, W)[0]
    Z = xp.where(counted | (w == 0), Z, filled + mu)
    if target is None:
        return Z
    return backend.transform_rows(Z, backend.cholesky_and_inverse(target)[1])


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
