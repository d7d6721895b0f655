"""The distance that each training row would have under a fit that had not seen it.

The counts are 0 for a row that is not in the fit: its distance is held out already.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._backends import numpy_backend
from .ranking import Counts

_MIN_FOLDS, _MAX_FOLDS = 10, 100
_MIN_REMAINDER = 1e-12  # Of the scatter along a row: the least that is left without that row.
_DIFFERENCE_STEP = 1e-2  # Of d, for the slope of the family's weight.
_BLOCK_ROWS = 1024


def why_refits_are_needed(fit: Any, n: float, has_gaps: bool) -> str | None:
    """Name what puts a fit to n rows beyond `downdated_distances`."""
    p = len(fit.location_)
    reasons = {
        "fewer than twice as many rows as columns": n < 2 * p,
        'shrinkage="nonlinear"': isinstance(fit.shrinkage, str) and fit.shrinkage == "nonlinear",
        "a matrix as the target": fit.shrinkage_ > 0 and not isinstance(fit.target, str | None),
        "a lower rank": fit.rank_ < p,
        "missing entries": has_gaps,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def downdated_distances(fit: Any, X: np.ndarray, d: np.ndarray, counts: Counts) -> np.ndarray:
    """Take each row out of Q = Σ wᵢcᵢ zᵢzᵢᵀ + diag(τ), by Sherman and Morrison's formula.

    That gives d / (1 − h), for the leverage h = c d. The other terms are of order 1/n, and
    without them the rate of false alarms is 1.3 to 1.6 times too high at n = 2p.
    """
    (w, one), p, rho = counts, X.shape[1], fit.shrinkage_
    seen = (w > 0) & (d > 0) & (d < np.inf)
    if not seen.any():
        return d
    family, n, inner = type(fit._family()), counts.total, np.where(seen, d, 1)
    u = _family_weights(fit, inner) * seen
    total = w @ seen if family.scale_free else n
    if family.is_likelihood and fit.target is not None:
        total = w @ (_family_weights(fit, d) * (d < np.inf)) / fit._covariance_over_scatter()
    c = (1 - rho) * u / total

    of_scales: Any = 0
    if rho > 0 and (family.scale_free or isinstance(fit.target, str)):
        deviations = np.sqrt(np.diag(fit.covariance_))
        Z = numpy_backend.standardize(X, fit.location_, deviations, seen[:, None], float)
        explained = numpy_backend.column_sums(Z, (w * c)[:, None], squared=True)[0]
        g = _trace_factor(explained, rho) if family.scale_free and rho < 1 else 1.0
        c *= g
        if isinstance(fit.target, str):
            of_scales = (
                _target_scale_correction(Z, fit.whitener_ * deviations, 1 - g * explained) / inner
            )

    h, pull = c * inner, np.zeros(len(d))
    if isinstance(fit.location, str):
        v = u if family.is_likelihood else np.sqrt(u)
        pull = one * v / np.maximum(w @ v - one * v, one * v + _MIN_REMAINDER * v.max())
    growth = 1 / np.maximum(1 - one * h * (1 + pull), _MIN_REMAINDER)
    of_centre = (1 + pull * (1 + (family.scale_free) / p)) ** 2

    # Rows that point its way grow too, and lose weight. The data has this share of Q.
    share = w @ h / p
    slope = (
        1
        - w
        @ (_family_weights(fit, (1 + _DIFFERENCE_STEP) * inner) * inner * seen)
        / (w @ (u * inner))
    ) / _DIFFERENCE_STEP
    of_weights = 2 * slope * share * h * np.minimum(growth, n) / p
    # The fit to n rows is nearer the truth than one to n − 1. The factors are from simulation.
    of_size = 1 - 2 * share / max(1 - share * p / n, 1 / 4)
    rest = one * (of_weights + (of_size + of_scales) / n)
    return np.where(seen, d * growth * of_centre * np.exp(rest), d)


def _family_weights(fit: Any, d: np.ndarray) -> np.ndarray:
    """Return the u(d) of `covariance_`."""
    family, p, unit = fit._family(), len(fit.location_), fit._covariance_over_scatter()
    fitted = family.with_parameter(getattr(fit, "df_", family.parameter))
    return np.asarray(unit * fitted.weight(unit * d, p, numpy_backend))


def _trace_factor(explained: np.ndarray, rho: float) -> float:
    """Return the g of Tyler's Q = g((1 − ρ)S + ρT), from the diagonal of (1 − ρ)S over Q's.

    T is not kept, but it is diagonal, and tr T⁻¹Q = p.
    """

    def excess(g: float) -> float:
        return float(1 / np.mean(1 / (1 - g * explained)) - g * rho)

    most = min((1 - _MIN_REMAINDER) / explained.max(), 1 / rho)
    return most if excess(most) >= 0 else float(brentq(excess, 0, most))


def _target_scale_correction(Z: np.ndarray, W: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Return n times the change in d as each τⱼ loses the row's part, (zⱼ² / mean z² − 1) / n."""
    precision, out = numpy_backend.mm(W.T, W), np.empty(len(Z))
    for first in range(0, len(Z), _BLOCK_ROWS):
        z = Z[first : first + _BLOCK_ROWS].T
        slopes, squares = numpy_backend.mm(precision, z) ** 2 * tau[:, None], z * z
        squares /= np.maximum(squares.mean(0), np.finfo(float).tiny)
        out[first : first + _BLOCK_ROWS] = (slopes * (squares - 1)).sum(0)
    return out


def cross_validated_distances(
    distances: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    d: np.ndarray,
    counts: Counts,
    p: int,
) -> np.ndarray:
    """Leave out every k-th row in turn. `distances` fits with weights, and measures all rows.

    A fit without n/k of the rows makes log d larger by p / k(n − p). There are enough folds to
    keep that to a tenth of 1/√p, which is about half of the spread of log d.
    """
    rows, n, out = np.flatnonzero(counts.rows), counts.total, d.copy()
    enough = math.ceil(10 * p**1.5 / (n - p)) if n > p else _MAX_FOLDS
    folds = min(len(rows), max(_MIN_FOLDS, min(enough, _MAX_FOLDS)))
    for fold in range(folds if n > counts.single.max() else 0):
        held, others = rows[fold::folds], weights.copy()
        others[held] *= 1 - counts.single[held] / counts.rows[held]
        found = distances(others)
        # Each fit has a scale of its own, which the rows that both fits saw take back.
        both = (others > 0) & (found > 0) & (found < np.inf) & (d > 0)
        out[held] = found[held] * (np.median(d[both] / found[both]) if both.any() else 1)
    return out
