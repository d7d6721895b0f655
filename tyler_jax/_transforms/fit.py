"""Wrap a solve: go to a target's coordinates, solve, shrink nonlinearly, go back, set the scale."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._backends import A, Backend
from .._core.options import Limits, Options
from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs
from .._result import History, Result
from .._status import Status
from .._types import Normalize
from . import nonlinear, rounding, scale
from .coordinates import Scatter, TargetCoordinates, to_target_coordinates
from .nonlinear import Pilot
from .samples import Samples, samples_of

Solve = Callable[[Options, Inputs[A], Limits[A]], Result]
"""The inner solve, in C++ or in JAX. Its result holds arrays of the same library as its inputs."""

_NO_DERIVATIVE = (
    'shrinkage="nonlinear" has no derivative, as its eigenvectors jump where eigenvalues meet. '
    'Use shrinkage="auto", target="diagonal", or pass the inputs through jax.lax.stop_gradient.'
)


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
        else:
            result, coordinates, inner, allowance = _solve_in_target_coordinates(
                backend, solve, options, inputs, inner_limits, samples
            )

        location, failed = _finite_location(backend, result), _failed(backend, result)
        scaled = coordinates.undo_whitening(backend, inner)
        scales = coordinates.scales * scale.normalizing_factor(
            backend, options, samples, location, coordinates.scales, scaled
        )
        products = scales.mT * scales
        matrices = scaled.Q * products, scaled.Q_inv / products, scaled.W / scales
        Q, Q_inv, W = (a.astype(dtype) for a in matrices)
        overflows = ~failed & ~(xp.isfinite(Q) & xp.isfinite(Q_inv)).all((-2, -1), keepdims=True)
        failed |= overflows

        real = result.f.dtype
        residual = result.residual + backend.stop_gradient(allowance[..., 0, 0].astype(real))
        no_longer_certified = (result.status == Status.CONVERGED.value) & ~(residual <= limits.tol)
        status = xp.where(no_longer_certified, Status.STALLED.value, result.status)
        status = xp.where(overflows[..., 0, 0], Status.INVALID_INPUT.value, status)
        f, history = result.f, result.history
        if options.target is not None and not options.family.scale_free:
            change = scale.log_jacobian(backend, options, samples, coordinates, inner, scaled)
            change = change.astype(real)
            f = f + change[..., 0, 0]
            history = history and History(history.f + change[..., 0], history.residual)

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

    It sets the `"gaussian"` scale, which is the same in any coordinates. The others are set later.
    """
    normalize: Normalize | None = "trace" if options.family.scale_free else None
    if options.normalize == "gaussian" and not options.nonlinear:
        normalize = "gaussian"
    return dataclasses.replace(
        options,
        target=None,
        nonlinear=False,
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
) -> tuple[Result, TargetCoordinates[A], Scatter[A], A]:
    """Solve where the target is the identity, and apply nonlinear shrinkage if it is asked for.

    Returns:
        The inner result with its location in the data's coordinates, the target's coordinates, the
        estimate in them, and the allowance for rounding that the change of coordinates adds.
    """
    xp, X, counted, dtype = backend.xp, inputs.X, samples.counted, working_dtype(inputs.X)
    coordinates, Z = to_target_coordinates(backend, samples, inputs, options, dtype)
    origin = xp.zeros_like(Z[..., :1, :])
    # Add the columns' offsets back, as the test of rank estimates rounding errors from them.
    if options.rank == "auto":
        offset = coordinates.centre * ~xp.asarray(coordinates.constant)
        origin = origin + backend.stop_gradient(coordinates.transform_offset(backend, offset))
        origin = origin.astype(dtype)
        Z += origin
    init = inputs.init
    if init is not None:
        init = coordinates.whiten_matrix(backend, init / coordinates.scales / coordinates.scales.mT)
    rows = Z
    if counted is not None:  # Put back NaN and infinity, for the inner solve to handle or report.
        rows = backend.assign_where(Z, ~xp.isfinite(X), backend.stop_gradient(X))
    transformed = inputs._replace(
        X=rows,
        location=origin[..., 0, :] if options.rank == "auto" and not options.location else None,
        init=init,
        target=coordinates.remaining_target,
    )
    result = solve(_inner_options(options), transformed, limits)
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
    if options.nonlinear or needs_distances:
        Z -= mu
        Z = Z if counted is None else backend.assign_where(Z, ~counted, 0)
    sensitivity: A | float = float(centre_is_rounded)
    if needs_distances:
        constant_Z, W = backend.stop_gradient(Z), backend.stop_gradient(fitted.W)
        d = backend.squared_distances(constant_Z, xp.zeros_like(mu), W, options.rank is None)
        sensitivity = rounding.mean_inverse_distance(backend, samples, d)
        if options.location is not None and backend.may_be_true(d == 0):
            location = _snap_to_row(backend, samples, Z, location)
    location = location.astype(dtype)
    allowance = rounding.coordinate_allowance(backend, coordinates, fitted, location, sensitivity)

    if options.nonlinear:
        failed, family = _failed(backend, result), options.family
        parameter = result.df if family.has_df else inputs.parameter
        if parameter is not None:  # Any valid value will do for a failed problem.
            parameter = xp.where(failed, 1 / 2, parameter[..., None, None])
        pilot = Pilot(
            Z=backend.assign_where(Z, failed, 0) if backend.may_be_true(failed) else Z,
            W=fitted.W,
            shrinkage=xp.asarray(result.shrinkage)[..., None, None],
            family=family.with_parameter(parameter),
            target=coordinates.remaining_target,
        )
        fitted = nonlinear.cross_validated(backend, samples, pilot, options)
    result = dataclasses.replace(result, location=xp.asarray(location[..., 0, :]))
    return result, coordinates, fitted, allowance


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
