"""Wrap a solve: go to a target's coordinates, solve, shrink nonlinearly, go back, set the scale."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

from .._backends import A, Backend
from .._core.options import Limits, Options
from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs
from .._result import History, Result
from .._status import Status
from .._types import Normalize
from . import held_out, nonlinear, rounding, scale
from .coordinates import Scatter, TargetCoordinates, to_target_coordinates
from .cross_validation import best_factor
from .held_out import ShrunkFit
from .samples import Samples, copies_of, samples_of

Solve = Callable[[Options, Inputs[A], Limits[A]], Result]
"""The inner solve, in C++ or in JAX. Its result holds arrays of the same library as its inputs."""

_NO_DERIVATIVE = (
    'shrinkage="nonlinear" has no derivative, as its eigenvectors jump where eigenvalues meet. '
    'Use shrinkage="cv", or pass the inputs through jax.lax.stop_gradient.'
)


class _Solution(NamedTuple, Generic[A]):
    """An estimate before its scale is set and it is taken to the data's coordinates."""

    result: Result
    """The inner solve's result, with its location in the data's coordinates."""
    coordinates: TargetCoordinates[A]
    inner: Scatter[A]
    """The estimate in the target's coordinates."""
    scaled: Scatter[A]
    """The estimate in the scaled coordinates. With NumPy, it may be overwritten."""
    allowance: A
    """What rounding in the change of coordinates may add to the residual."""
    size: A | int = 1
    """A factor that the standard deviations have yet to be multiplied by."""


def is_needed(options: Options) -> bool:
    """Tell whether the options ask for more than the inner solve does by itself."""
    return options.target is not None or options.normalize == "variance"


def fit(
    backend: Backend[A], solve: Solve[A], options: Options, inputs: Inputs[A], limits: Limits[A]
) -> Result:
    """Solve a batch of problems that have a target or `normalize="variance"`, around `solve`."""
    xp, dtype = backend.xp, working_dtype(inputs.X)
    if options.nonlinear:
        inputs = backend.forbid_derivative(inputs, _NO_DERIVATIVE)
    with backend.ignore_float_errors():
        samples = samples_of(backend, inputs, options.nan_policy, dtype)
        # Half of tol is left for the rounding errors of the change of coordinates.
        inner_limits = limits._replace(tol=xp.asarray(limits.tol / 2))
        if options.target is None:
            inner_options = _inner_options(options, options.rounded_before_centring)
            result = solve(inner_options, inputs, inner_limits)
            ones = xp.ones_like(result.location.real[..., None, :])
            coordinates = TargetCoordinates(xp.zeros_like(ones), ones)
            inner = _finite_scatter(backend, result)
            allowance = rounding.error_amplification(backend, inner) * xp.finfo(dtype).eps
            solution = _Solution(result, coordinates, inner, inner, allowance)
        else:
            solution = _solve_in_target_coordinates(
                backend, solve, options, inputs, inner_limits, samples
            )

        result, coordinates, inner, scaled, allowance, size = solution
        f, history, real = result.f, result.history, result.f.dtype
        if options.target is not None and not options.family.scale_free:
            change = scale.log_jacobian(backend, options, samples, coordinates, inner, scaled)
            change = change.astype(real)
            f = f + change[..., 0, 0]
            history = history and History(history.f + change[..., 0], history.residual)

        location, failed = _finite_location(backend, result), _failed(backend, result)
        scales = (coordinates.scales * size) * scale.normalizing_factor(
            backend, options, samples, location, coordinates.scales, scaled
        )
        (Q, Q_inv, W), products = scaled, scales.mT * scales
        Q *= products
        Q_inv /= products
        W /= scales
        Q, Q_inv, W = (a.astype(dtype, copy=False) for a in (Q, Q_inv, W))
        overflows = ~failed & ~(xp.isfinite(Q) & xp.isfinite(Q_inv)).all((-2, -1), keepdims=True)
        failed |= overflows

        residual = result.residual + backend.stop_gradient(allowance[..., 0, 0].astype(real))
        no_longer_certified = (result.status == Status.CONVERGED.value) & ~(residual <= limits.tol)
        status = xp.where(no_longer_certified, Status.STALLED.value, result.status)
        status = xp.where(overflows[..., 0, 0], Status.INVALID_INPUT.value, status)

        # With NumPy as the back end, the fields are NumPy arrays until the caller converts them.
        changes: dict[str, Any] = {
            "Q": backend.nan_if(failed, Q),
            "Q_inv": backend.nan_if(failed, Q_inv),
            "whitener": backend.nan_if(failed, W),
            "f": backend.nan_if(failed[..., 0, 0], xp.asarray(f)),
            "residual": backend.nan_if(failed[..., 0, 0], xp.asarray(residual)),
        }
        return dataclasses.replace(result, **changes, status=status, history=history)


def _inner_options(options: Options, rounded_before_centring: bool = False) -> Options:
    """Return the options of the inner solve, which knows no target and no nonlinear step.

    It sets the plain `"gaussian"` scale, which is the same in any coordinates. The others come later.
    """
    normalize: Normalize | None = "trace" if options.family.scale_free else None
    if options.normalize == "gaussian" and not _has_held_out_scale(options):
        normalize = "gaussian"
    return dataclasses.replace(
        options,
        target=None,
        nonlinear=False,
        cross_validated=False,
        normalize=normalize,
        rounded_before_centring=rounded_before_centring,
    )


def _failed(backend: Backend[A], result: Result) -> A:
    """Tell which problems have no estimate, with the shape (..., 1, 1)."""
    failed: A = backend.xp.asarray(result.status >= Status.NO_SOLUTION.value)
    return failed[..., None, None]


def _finite_scatter(backend: Backend[A], result: Result) -> Scatter[A]:
    """Return the result's matrices, with I for a failed problem's, to keep NaN out of gradients."""
    xp, failed, matrices = (
        backend.xp,
        _failed(backend, result),
        (result.Q, result.Q_inv, result.whitener),
    )
    if not backend.may_be_true(failed):
        return Scatter(*map(xp.asarray, matrices))
    identity = xp.eye(result.Q.shape[-1], dtype=result.Q.dtype)
    return Scatter(*(xp.where(failed, identity, a) for a in matrices))


def _finite_location(backend: Backend[A], result: Result) -> A:
    """Return the result's location as a row, (..., 1, p), with 0 in place of NaN and infinity."""
    location = result.location[..., None, :]
    finite: A = backend.xp.where(backend.xp.isfinite(location), location, 0)
    return finite


def _solve_in_target_coordinates(
    backend: Backend[A],
    solve: Solve[A],
    options: Options,
    inputs: Inputs[A],
    limits: Limits[A],
    samples: Samples[A],
) -> _Solution[A]:
    """Solve where the target is the identity, with the factor or the nonlinear step asked for."""
    xp, X, counted, dtype = backend.xp, inputs.X, samples.counted, working_dtype(inputs.X)
    coordinates, Z = to_target_coordinates(backend, samples, inputs, options, dtype)
    inner_options = _inner_options(options)

    def solve_rows(options: Options, Z: A, shrinkage: A | None) -> Result:
        if (
            counted is not None
        ):  # Put back NaN and infinity, for the inner solve to handle or report.
            Z = xp.where(xp.isfinite(X), Z, backend.stop_gradient(X)).astype(dtype, copy=False)
        centre = origin[..., 0, :] if options.rank == "auto" and not options.location else None
        changes = {"location": centre, "init": init, "target": coordinates.remaining_target}
        return solve(options, inputs._replace(X=Z, shrinkage=shrinkage, **changes), limits)

    origin, init, shrinkage = xp.zeros_like(Z[..., :1, :]), inputs.init, inputs.shrinkage
    if init is not None:
        init = coordinates.whiten_matrix(backend, init / coordinates.scales / coordinates.scales.mT)
    if options.cross_validated:
        copies, rows = copies_of(backend, samples), backend.stop_gradient(Z)
        if _may_have_gaps(backend, options, samples):
            pilot = solve_rows(
                dataclasses.replace(inner_options, location=options.location and "median"),
                rows,
                None,
            )
            rows = _completed(backend, samples, rows, pilot, coordinates.remaining_target)
        constant = dataclasses.replace(samples, w=backend.stop_gradient(samples.w))
        rho = best_factor(
            backend, constant, backend.stop_gradient(rows), backend.stop_gradient(copies), options
        )
        shrinkage = backend.stop_gradient(rho[..., 0, 0].astype(samples.w.dtype))
        inner_options = dataclasses.replace(inner_options, automatic_shrinkage=False)
    # Add the columns' offsets back, as the test of rank estimates rounding errors from them.
    if options.rank == "auto":
        offset = coordinates.centre * ~xp.asarray(coordinates.constant)
        origin = origin + backend.stop_gradient(coordinates.transform_offset(backend, offset))
        origin = origin.astype(dtype)
        Z += origin
    result = solve_rows(inner_options, Z, shrinkage)
    valid = coordinates.valid & xp.isfinite(coordinates.centre).all(-1, keepdims=True)
    status = xp.where(valid[..., 0, 0], result.status, Status.INVALID_INPUT.value)
    result = dataclasses.replace(result, status=status)
    fitted, mu = _finite_scatter(backend, result), _finite_location(backend, result)
    if options.location:
        location = coordinates.to_data_coordinates(backend, mu - origin)
    else:
        location = coordinates.centre + 0 * mu.real  # The sum has the batch axes of the result.

    centre_is_rounded = (
        options.location is not None or options.rounded_before_centring or options.rank == "auto"
    )
    needs_distances = options.family.scale_free and centre_is_rounded
    holds_out = options.nonlinear or _has_held_out_scale(options)
    if holds_out or needs_distances:
        Z -= mu
        Z = Z if counted is None else backend.assign_where(Z, ~counted, 0)
    sensitivity: A | float = float(centre_is_rounded)
    if needs_distances:
        constant_Z, W = backend.stop_gradient(Z), backend.stop_gradient(fitted.W)
        d = backend.squared_distances(constant_Z, xp.zeros_like(mu), W, options.rank is None)
        sensitivity = rounding.mean_inverse_distance(backend, samples, d)
        if options.location is not None and backend.may_be_true(d == 0):
            location = _snap_to_row(backend, samples, Z, location)
    location, scaled = location.astype(dtype), coordinates.undo_whitening(backend, fitted)
    allowance = rounding.coordinate_allowance(
        backend, coordinates, fitted, scaled, location, sensitivity
    )
    result = dataclasses.replace(result, location=xp.asarray(location[..., 0, :]))
    if not holds_out:
        return _Solution(result, coordinates, fitted, scaled, allowance)

    failed, family = _failed(backend, result), options.family
    Z = backend.assign_where(Z, failed, 0) if backend.may_be_true(failed) else Z
    parameter = result.df if family.has_df else inputs.parameter
    if parameter is not None:  # Any valid value will do for a failed problem.
        parameter = xp.where(failed, 1 / 2, parameter[..., None, None])
    rho = xp.asarray(result.shrinkage)[..., None, None]
    linear = ShrunkFit(
        fitted.W, rho, family.with_parameter(parameter), coordinates.remaining_target
    )
    if not options.nonlinear:
        size = held_out.gaussian_scale(backend, samples, Z, linear, fitted.Q, copies, options)
        return _Solution(result, coordinates, fitted, scaled, allowance, size)
    # Free the pilot's Q and Q⁻¹ before the estimate's are formed.
    result = dataclasses.replace(result, Q=result.whitener, Q_inv=result.whitener)
    del fitted, scaled
    fitted = nonlinear.cross_validated(backend, samples, Z, linear, options)
    return _Solution(
        result, coordinates, fitted, coordinates.undo_whitening(backend, fitted), allowance
    )


def _has_held_out_scale(options: Options) -> bool:
    """Tell whether the `"gaussian"` scale comes from held-out rows, and so after the inner solve."""
    return options.normalize == "gaussian" and (options.nonlinear or options.cross_validated)


def _may_have_gaps(backend: Backend[A], options: Options, samples: Samples[A]) -> bool:
    if options.nan_policy != "marginalize" or samples.counted is None:
        return False
    return backend.may_be_true(~samples.counted & (samples.w > 0))


def _completed(
    backend: Backend[A], samples: Samples[A], Z: A, pilot: Result, target: A | None
) -> A:
    """Return the rows with their gaps imputed under a pilot fit, and whitened by any target."""
    xp, counted, mu = backend.xp, samples.counted, _finite_location(backend, pilot)
    assert counted is not None
    W = _finite_scatter(backend, pilot).W
    filled = backend.impute(xp.where(counted, Z - mu, 0), counted, samples.w, W)[0]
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
