"""The scales that depend on the data's own coordinates. A fit here is one of scaled columns."""

from typing import Any

from .._core.options import Options
from .._inputs.arrays import working_dtype
from .._linalg.dense import adjoint
from .._normalization import det_scale, trace_scale
from .coordinates import Scatter, TargetCoordinates, diagonal
from .samples import Samples, ratio, root, variances


def normalizing_factor(
    backend: Any, options: Options, samples: Samples, location: Any, scales: Any, fit: Scatter
) -> Any:
    """Return the g for which the columns' scales times g give Q the scale asked for."""
    xp = backend.xp
    if options.normalize in (None, "gaussian"):
        return 1
    rank = fit.W.any(-1, keepdims=True).sum(-2, keepdims=True, dtype=scales.dtype)
    if options.normalize == "det":
        return 1 / det_scale(backend, 2 * _log_volume(backend, options, fit, scales), rank)
    deviations = scales * root(backend, diagonal(fit.Q))
    if options.normalize == "trace":
        return 1 / trace_scale(backend, deviations, rank)
    units = xp.where(deviations > 0, deviations, 1)
    ratios = variances(backend, samples, location, units, working_dtype(samples.X))
    # At a lower rank, a constant column has no variance on either side.
    present = (deviations > 0) & ((ratios > 0) | (options.rank is None))
    count = present.sum(-1, keepdims=True, dtype=ratios.dtype)
    return root(backend, ratio(backend, xp.where(present, ratios, 0).sum(-1, keepdims=True), count))


def log_jacobian(
    backend: Any,
    options: Options,
    samples: Samples,
    coordinates: TargetCoordinates,
    inner: Scatter,
    mixed: Scatter,
) -> Any:
    """Return what an objective gains on its way from the frame to the data's units."""
    xp = backend.xp
    if options.rank is not None:
        outside = _log_volume(backend, options, mixed, coordinates.scales)
        return 2 * (
            outside - _log_volume(backend, options, inner, xp.ones_like(coordinates.scales))
        )
    seen = ratio(backend, samples.column_weights(backend), samples.w.sum(-2, keepdims=True))
    stretches = (
        coordinates.scales
        if coordinates.root is None
        else coordinates.scales * diagonal(coordinates.root)
    )
    return 2 * (seen * xp.log(stretches)).sum(-1, keepdims=True)


def _log_volume(backend: Any, options: Options, fit: Scatter, scales: Any) -> Any:
    """Return half of log det Q, within its range."""
    xp = backend.xp
    if options.rank is None:
        return xp.log(scales / diagonal(fit.W)).sum(-1, keepdims=True)
    L = scales.mT * backend.mm(fit.Q, adjoint(fit.W))
    absent = xp.eye(L.shape[-1], dtype=L.dtype) * ~fit.W.any(-1, keepdims=True)
    triangle = xp.linalg.qr(xp.concatenate([L, absent], -2))[1]
    return xp.log(abs(triangle.diagonal(0, -2, -1)))[..., None, :].sum(-1, keepdims=True)
