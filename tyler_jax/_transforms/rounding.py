"""The allowance for the rounding errors of a change of coordinates, which adds to the residual.

docs/algorithms.md derives it, as the term `coordinates` of the certificate.
"""

from .._backends import A, Backend
from .._backends.generic import safe_divide
from .coordinates import Scatter, TargetCoordinates, diagonal
from .samples import Samples


def error_amplification(backend: Backend[A], fit: Scatter[A]) -> A:
    """Return κ = √(Σⱼ Qⱼⱼ Q⁻¹ⱼⱼ), the factor by which whitening magnifies relative errors."""
    kappa: A = backend.xp.sqrt((diagonal(fit.Q) * diagonal(fit.Q_inv)).sum(-1, keepdims=True))
    return kappa


def mean_inverse_distance(backend: Backend[A], samples: Samples[A], d: A) -> A:
    """Return the mean of 1/√d: the rows' change of direction per whitened unit of location."""
    w = samples.w * (d > 0)
    total = (w / backend.xp.sqrt(backend.xp.where(d > 0, d, 1))).sum(-2, keepdims=True)
    return safe_divide(backend, total, w.sum(-2, keepdims=True))


def coordinate_allowance(
    backend: Backend[A],
    coordinates: TargetCoordinates[A],
    fit: Scatter[A],
    scaled: Scatter[A],
    location: A,
    sensitivity: A | float,
) -> A:
    """Return what going to the target's coordinates and back may add to the residual.

    Args:
        fit: the estimate in the target's coordinates.
        scaled: the estimate in the scaled coordinates.
        location: the location in the data's coordinates.
        sensitivity: the residual that a whitened error of 1 in the location causes.
    """
    xp = backend.xp
    eps = xp.finfo(location.dtype).eps
    offsets = coordinates.scaled_magnitudes(backend, location)
    whitened_offset = xp.sqrt((diagonal(scaled.Q_inv) * offsets**2).sum(-1, keepdims=True))
    total: A = eps * (error_amplification(backend, fit) + sensitivity * whitened_offset / 2)
    if coordinates.whitener is not None:
        total = total + eps * error_amplification(backend, scaled) + coordinates.target_error
    return total
