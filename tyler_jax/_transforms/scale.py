"""The scale of an estimate and its objective, which both depend on the data's own coordinates.

An argument `fit` is the estimate for the columns divided by `scales`.
"""

from .._backends import A, Backend
from .._backends.generic import safe_divide, safe_sqrt
from .._core.options import Options
from .._inputs.arrays import working_dtype
from .._linalg.dense import adjoint
from .._linalg.elementary import divide, log
from .._normalization import det_scale, trace_scale
from .column_scales import original_dtype, resolution
from .coordinates import Scatter, TargetCoordinates, diagonal, rank_of
from .samples import Samples, variances

_MAX_RATIO_OVER_MEDIAN = 5  # On real daily returns, few windows have a column above this.


def normalizing_factor(
    backend: Backend[A],
    options: Options,
    samples: Samples[A],
    location: A,
    scales: A,
    fit: Scatter[A],
) -> A | int:
    """Return the factor for `scales` that gives the final Q the scale that `normalize` asks for."""
    xp = backend.xp
    if options.normalize in (None, "gaussian"):
        return 1
    rank = rank_of(fit.W, scales.dtype)
    if options.normalize == "det":
        return det_scale(-2 * _log_volume(backend, options, fit, scales), rank)
    deviations = scales * safe_sqrt(backend, diagonal(fit.Q))
    if options.normalize == "trace":
        return divide(1, trace_scale(backend, deviations, rank))
    ratios = variance_ratios(backend, options, samples, location, deviations)
    counted = (ratios > 0) & ~are_outlying(backend, ratios)
    count = counted.sum(-1, keepdims=True, dtype=ratios.dtype)
    total = xp.where(counted, ratios, 0).sum(-1, keepdims=True)
    return safe_sqrt(backend, safe_divide(backend, total, count))


def variance_ratios(
    backend: Backend[A], options: Options, samples: Samples[A], location: A, deviations: A
) -> A:
    """Return each column's sample variance over its fitted one.

    It is 0 where the fitted one is, and for a column that varies by no more than rounding.
    """
    xp, X = backend.xp, samples.X
    divisors = xp.where(deviations > 0, deviations, 1)
    ratios = variances(backend, samples, location, divisors, working_dtype(X))
    rounding = resolution(location, original_dtype(X, options)) / divisors
    ratios = xp.where((deviations > 0) & (ratios > rounding**2), ratios, 0)
    return ratios


def are_outlying(backend: Backend[A], ratios: A) -> A:
    """Tell which `variance_ratios` are far above their lower median. `"variance"` ignores those.

    One wrong entry would otherwise raise the variance of every column.
    """
    column = backend.stop_gradient(ratios).mT
    return ratios > _MAX_RATIO_OVER_MEDIAN * backend.middle_values(column, None, column > 0)[0]


def log_jacobian(
    backend: Backend[A],
    options: Options,
    samples: Samples[A],
    coordinates: TargetCoordinates[A],
    inner: Scatter[A],
    fit: Scatter[A],
) -> A:
    """Return the term that converts the objective from the target's coordinates to the data's.

    That is the change in log det Q, within Q's range and within each row's observed coordinates.
    `inner` is the estimate in the target's coordinates.
    """
    xp, scales = backend.xp, coordinates.scales
    if options.rank is not None:
        after = _log_volume(backend, options, fit, scales)
        return 2 * (after - _log_volume(backend, options, inner, xp.ones_like(scales)))
    total = samples.w.sum(-2, keepdims=True)
    observed_fraction = safe_divide(backend, samples.column_weights(backend), total)
    factors = scales if coordinates.root is None else scales * diagonal(coordinates.root)
    change: A = 2 * (observed_fraction * log(factors)).sum(-1, keepdims=True)
    return change


def _log_volume(backend: Backend[A], options: Options, fit: Scatter[A], scales: A) -> A:
    """Return half of log det Q within the range of Q, for the Q in the unscaled columns."""
    xp = backend.xp
    if options.rank is None:
        logs: A = log(divide(scales, diagonal(fit.W)))
    else:
        L = scales.mT * backend.mm(fit.Q, adjoint(fit.W))
        padding = xp.eye(L.shape[-1], dtype=L.dtype) * ~fit.W.any(-1, keepdims=True)
        R = xp.linalg.qr(xp.concatenate([L, padding], -2))[1]
        logs = log(abs(R.diagonal(0, -2, -1)))[..., None, :]
    return logs.sum(-1, keepdims=True)
