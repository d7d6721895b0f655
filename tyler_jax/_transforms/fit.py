"""Wrap a solve: go to a target's coordinates, solve, shrink nonlinearly, go back, set the scale."""

import dataclasses
from typing import Any

from .._backends import A, Backend
from .._core.options import Limits, Options
from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs
from .._linalg.elementary import divide
from .._result import History, Result
from .._status import Status
from . import rounding, scale
from .column_scales import no_ties
from .coordinates import TargetCoordinates
from .inner import (
    Solution,
    Solve,
    finite_location,
    finite_scatter,
    has_failed,
    inner_options,
)
from .samples import column_means, samples_of, stop_gradient_of_masked_weights
from .target import solve_in_target_coordinates

_NO_DERIVATIVE = (
    'shrinkage="nonlinear" has no derivative, as its eigenvectors jump where eigenvalues meet. '
    'Use shrinkage="cv", or pass the inputs through jax.lax.stop_gradient.'
)


def is_needed(options: Options) -> bool:
    """Tell whether the options ask for more than the inner solve does by itself."""
    return options.target is not None or options.normalize == "variance" or options.mean_location


def fit(
    backend: Backend[A], solve: Solve[A], options: Options, inputs: Inputs[A], limits: Limits[A]
) -> Result:
    """Solve a batch of problems whose options need more than `solve`, by `is_needed`."""
    xp, dtype = backend.xp, working_dtype(inputs.X)
    if options.nonlinear:
        inputs = backend.forbid_derivative(inputs, _NO_DERIVATIVE)
    with backend.ignore_float_errors():
        samples = samples_of(backend, inputs, options.nan_policy, dtype)
        inputs = stop_gradient_of_masked_weights(backend, inputs, samples)
        # Half of tol is left for the rounding errors of the change of coordinates.
        inner_limits = limits._replace(tol=xp.asarray(limits.tol / 2))
        if options.target is None:
            solve_options = inner_options(options, options.rounded_before_centring)
            if options.mean_location:
                inputs = inputs._replace(location=column_means(backend, samples, dtype)[..., 0, :])
            result = solve(solve_options, inputs, inner_limits)
            ones = xp.ones_like(result.location.real[..., None, :])
            coordinates = TargetCoordinates(xp.zeros_like(ones), ones, no_ties(ones))
            inner = finite_scatter(backend, result)
            allowance = rounding.error_amplification(backend, inner) * xp.finfo(dtype).eps
            solution = Solution(result, coordinates, inner, inner, allowance)
        else:
            solution = solve_in_target_coordinates(
                backend, solve, options, inputs, inner_limits, samples
            )

        result, coordinates, inner, scaled, allowance, scale_multiplier = solution
        f, history, real = result.f, result.history, result.f.dtype
        if options.target is not None and not options.family.scale_free:
            change = scale.log_jacobian(backend, options, samples, coordinates, inner, scaled)
            change = change.astype(real)
            f = f + change[..., 0, 0]
            history = history and History(history.f + change[..., 0], history.residual)

        location, failed = finite_location(backend, result), has_failed(backend, result)
        scales = coordinates.scales * scale_multiplier
        factor = scale.normalizing_factor(backend, options, samples, location, scales, scaled)
        # Constant data has no variance. Dividing by its 0 would put NaN in a masked gradient.
        has_no_scale = xp.asarray(factor == 0)
        scales = scales * xp.where(has_no_scale, 1, xp.asarray(factor, scales.dtype))
        (Q, Q_inv, W), inverses = scaled, divide(1, scales)
        Q *= scales.mT * scales
        Q_inv *= inverses.mT * inverses
        W *= inverses
        Q, Q_inv, W = (a.astype(dtype, copy=False) for a in (Q, Q_inv, W))
        is_finite = (xp.isfinite(Q) & xp.isfinite(Q_inv)).all((-2, -1), keepdims=True)
        is_unrepresentable = ~failed & (has_no_scale | ~is_finite)
        failed |= is_unrepresentable

        residual = result.residual + backend.stop_gradient(allowance[..., 0, 0].astype(real))
        no_longer_certified = (result.status == Status.CONVERGED.value) & ~(residual <= limits.tol)
        status = xp.where(no_longer_certified, Status.STALLED.value, result.status)
        status = xp.where(is_unrepresentable[..., 0, 0], Status.INVALID_INPUT.value, status)

        # With NumPy as the back end, the fields are NumPy arrays until the caller converts them.
        changes: dict[str, Any] = {
            "Q": backend.nan_if(failed, Q),
            "Q_inv": backend.nan_if(failed, Q_inv),
            "whitener": backend.nan_if(failed, W),
            "f": backend.nan_if(failed[..., 0, 0], xp.asarray(f)),
            "residual": backend.nan_if(failed[..., 0, 0], xp.asarray(residual)),
        }
        return dataclasses.replace(result, **changes, status=status, history=history)
