"""Rounding."""

from typing import Any

from .coordinates import Scatter, TargetCoordinates, diagonal
from .samples import Samples, ratio


def error_amplification(backend: Any, fit: Scatter) -> Any:
    return backend.xp.sqrt((diagonal(fit.Q) * diagonal(fit.Q_inv)).sum(-1, keepdims=True))


def mean_inverse_distance(backend: Any, samples: Samples, d: Any) -> Any:
    """Return the mean of 1/√d: how far the rows turn for a whitened move of the centre."""
    w = samples.w * (d > 0)
    nearness = (w / backend.xp.sqrt(backend.xp.where(d > 0, d, 1))).sum(-2, keepdims=True)
    return ratio(backend, nearness, w.sum(-2, keepdims=True))


def coordinate_allowance(
    backend: Any,
    coordinates: TargetCoordinates,
    inner: Scatter,
    mixed: Scatter,
    location: Any,
    reach: Any,
) -> Any:
    """`reach` is the residual that a whitened error of 1 in the centre causes."""
    xp = backend.xp
    eps = xp.finfo(location.dtype).eps
    offsets = xp.where(coordinates.constant, 0, abs(location) / coordinates.scales)
    location_resolution = xp.sqrt((diagonal(mixed.Q_inv) * offsets**2).sum(-1, keepdims=True))
    total = eps * (error_amplification(backend, inner) + reach * location_resolution / 2)
    if coordinates.whitener is None:
        return total
    of_target = (abs(coordinates.whitener) ** 2).sum(-2, keepdims=True).max(-1, keepdims=True)
    return (
        total
        + eps * error_amplification(backend, mixed)
        + 2 * xp.finfo(of_target.dtype).eps * of_target
    )
