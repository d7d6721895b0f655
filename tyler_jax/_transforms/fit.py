"""Go into a target's frame, solve, take the nonlinear step, come back, and set the scale."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._core.options import Limits, Options
from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs
from .._linalg.dense import adjoint, hermitian
from .._result import History, Result
from .._status import Status
from . import nonlinear, rounding, scale
from .coordinates import Scatter, TargetCoordinates, to_target_coordinates
from .nonlinear import Pilot
from .samples import Samples, samples_of

Solve = Callable[[Options, Inputs, Limits], Result]

_NO_DERIVATIVE = (
    'shrinkage="nonlinear" has no derivative, as its eigenvectors jump where eigenvalues meet. '
    'Use shrinkage="auto", target="diagonal", or pass the inputs through jax.lax.stop_gradient.'
)


def is_needed(options: Options) -> bool:
    return options.target is not None or options.normalize == "variance"


def fit(backend: Any, solve: Solve, options: Options, inputs: Inputs, limits: Limits) -> Result:
    xp, dtype = backend.xp, working_dtype(inputs.X)
    if options.nonlinear:
        inputs = backend.forbid_derivative(inputs, _NO_DERIVATIVE)
    with backend.ignore_float_errors():
        samples = samples_of(backend, inputs, options.nan_policy, dtype)
        # Half of tol is left for the allowance's term `coordinates`.
        half = limits._replace(tol=xp.asarray(limits.tol / 2))
        if options.target is None:
            result = solve(_inner_options(options, options.rounded_before_centring), inputs, half)
            failed = _failed(result)
            coordinates = TargetCoordinates(0, xp.ones_like(result.location.real[..., None, :]))
            inner = _finite_scatter(backend, result, failed)
            rounded = rounding.error_amplification(backend, inner) * xp.finfo(dtype).eps
        else:
            result, coordinates, inner, rounded = _solve_in_target_coordinates(
                backend, solve, options, inputs, half, samples
            )
            failed = _failed(result)

        location = result.location[..., None, :]
        location = xp.where(xp.isfinite(location), location, 0)
        mixed = _undo_whitening(backend, coordinates, inner)
        units = coordinates.scales * scale.normalizing_factor(
            backend, options, samples, location, coordinates.scales, mixed
        )
        both = units.mT * units
        final = [a.astype(dtype) for a in (mixed.Q * both, mixed.Q_inv / both, mixed.W / units)]
        finite = xp.isfinite(final[0]) & xp.isfinite(final[1])
        invalid = ~failed & ~finite.all((-2, -1), keepdims=True)
        failed |= invalid

        real = result.f.dtype
        residual = result.residual + backend.stop_gradient(rounded[..., 0, 0].astype(real))
        lost = (result.status == Status.CONVERGED.value) & ~(residual <= limits.tol)
        status = xp.where(lost, Status.STALLED.value, result.status)
        status = xp.where(invalid[..., 0, 0], Status.INVALID_INPUT.value, status)
        f, history = result.f, result.history
        if options.target is not None and not options.family.scale_free:
            change = scale.log_jacobian(
                backend, options, samples, coordinates, inner, mixed
            ).astype(real)
            f = f + change[..., 0, 0]
            history = history and History(history.f + change[..., 0], history.residual)
        Q, Q_inv, W = (backend.nan_if(failed, a) for a in final)
        f, residual = (backend.nan_if(failed[..., 0, 0], a) for a in (f, residual))
        changes = {"Q": Q, "Q_inv": Q_inv, "whitener": W, "f": f, "residual": residual}
        return dataclasses.replace(result, **changes, status=status, history=history)


def _inner_options(options: Options, rounded_before_centring: bool = False) -> Options:
    """The `"gaussian"` scale is the same in any coordinates. The others are set afterwards."""
    normalize = "trace" if options.family.scale_free else None
    if options.normalize == "gaussian" and not options.nonlinear:
        normalize = "gaussian"
    changes: Any = {"normalize": normalize, "rounded_before_centring": rounded_before_centring}
    return dataclasses.replace(options, target=None, nonlinear=False, **changes)


def _failed(result: Result) -> Any:
    return (result.status >= Status.NO_SOLUTION.value)[..., None, None]


def _finite_scatter(backend: Any, result: Result, failed: Any) -> Scatter:
    """A failed member goes on with stand-ins, so that its NaN stays out of shared gradients."""
    matrices = result.Q, result.Q_inv, result.whitener
    if not backend.may_be_true(failed):
        return Scatter(*matrices)
    identity = backend.xp.eye(result.Q.shape[-1], dtype=result.Q.dtype)
    return Scatter(*(backend.xp.where(failed, identity, a) for a in matrices))


def _undo_whitening(backend: Any, coordinates: TargetCoordinates, fit: Scatter) -> Scatter:
    if coordinates.root is None:
        return fit
    Q = backend.mm(backend.mm(coordinates.root, fit.Q), adjoint(coordinates.root))
    W = backend.mm(fit.W, coordinates.whitener)
    return Scatter(hermitian(Q), hermitian(backend.mm(adjoint(W), W)), W)


def _solve_in_target_coordinates(
    backend: Any, solve: Solve, options: Options, inputs: Inputs, limits: Limits, samples: Samples
) -> tuple[Result, TargetCoordinates, Scatter, Any]:
    """Return the result with its centre in the data's units, and its matrices in the frame."""
    xp, X, counted, dtype = backend.xp, inputs.X, samples.counted, working_dtype(inputs.X)
    coordinates, Z = to_target_coordinates(backend, samples, inputs, options, dtype)
    origin = xp.zeros_like(Z[..., :1, :])
    if options.rank == "auto":  # The span tells rounding from signal by the columns' offsets.
        origin = origin + backend.stop_gradient(
            coordinates.transform_offset(
                backend, coordinates.centre * ~xp.asarray(coordinates.constant)
            )
        )
        origin = origin.astype(dtype)
        Z += origin
    init = inputs.init
    if init is not None:
        init = coordinates.whiten_matrix(backend, init / coordinates.scales / coordinates.scales.mT)
    inside = inputs._replace(
        X=Z
        if counted is None
        else backend.assign_where(Z, ~xp.isfinite(X), backend.stop_gradient(X)),
        location=origin[..., 0, :] if options.rank == "auto" and not options.location else None,
        init=init,
        target=coordinates.rest,
    )
    result = solve(_inner_options(options), inside, limits)
    valid = coordinates.valid & xp.isfinite(coordinates.centre).all(-1, keepdims=True)
    status = xp.where(valid[..., 0, 0], result.status, Status.INVALID_INPUT.value)
    result = dataclasses.replace(result, status=status)
    failed = _failed(result)
    fitted, mu = _finite_scatter(backend, result, failed), result.location[..., None, :]
    mu = xp.where(xp.isfinite(mu), mu, 0)
    location = (
        coordinates.to_data_coordinates(backend, mu - origin)
        if options.location
        else coordinates.centre + 0 * mu.real
    )

    by_direction = options.family.scale_free
    inexact = (
        options.location is not None or options.rounded_before_centring or options.rank == "auto"
    )
    if options.nonlinear or (by_direction and inexact):
        Z -= mu
        Z = Z if counted is None else backend.assign_where(Z, ~counted, 0)
    reach = float(inexact)
    if by_direction and inexact:
        d = backend.squared_distances(
            backend.stop_gradient(Z),
            xp.zeros_like(mu),
            backend.stop_gradient(fitted.W),
            options.rank is None,
        )
        reach = rounding.mean_inverse_distance(backend, samples, d)
        if options.location is not None and backend.may_be_true(d == 0):
            location = _snap_to_row(backend, samples, Z, location)
    location = location.astype(dtype)
    rounded = rounding.coordinate_allowance(
        backend, coordinates, fitted, _undo_whitening(backend, coordinates, fitted), location, reach
    )

    if options.nonlinear:
        family = options.family
        parameter = result.df if family.has_df else inputs.parameter
        if parameter is not None:
            parameter = xp.where(failed, 1 / 2, parameter[..., None, None])
        rho = result.shrinkage[..., None, None]
        Z = backend.assign_where(Z, failed, 0) if backend.may_be_true(failed) else Z
        pilot = Pilot(Z, fitted.W, rho, family.with_parameter(parameter), coordinates.rest)
        fitted = nonlinear.cross_validated(backend, samples, pilot, options)
    return dataclasses.replace(result, location=location[..., 0, :]), coordinates, fitted, rounded


def _snap_to_row(backend: Any, samples: Samples, Z: Any, location: Any) -> Any:
    """Make a centre that lies on a row that row exactly, lest rounding give the row a direction."""
    xp, (X, w, counted, _) = backend.xp, samples
    there = ~Z.any(-1, keepdims=True) & (w > 0)
    numbers = xp.arange(X.shape[-2], dtype=xp.int32)[:, None]
    first = numbers == xp.where(there, numbers, len(numbers)).min(-2, keepdims=True)
    chosen = first if counted is None else first & counted
    row = X.sum(-2, location.dtype, keepdims=True, where=chosen)
    return xp.where(chosen.any(-2, keepdims=True), row, location)
