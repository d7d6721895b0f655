"""Compute leave-one-out distances, which each training row would have under a fit without it.

The argument d holds the squared distances under the fit. `counts` is 0 for a row that is not in the
fit, whose distance is therefore held out already.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._backends import numpy_backend
from .._backends.generic import safe_divide
from .._transforms.held_out import downdate, trace_product
from .base import MEstimator
from .ranking import Counts

_MIN_FOLDS, _MAX_FOLDS = 10, 100
# The floor of the fraction of the scatter along a row that remains without that row. It keeps the
# distance finite for a row that alone spans its direction.
_MIN_REMAINDER = 1e-12
# The floor of the fraction of a column's variance in the target that remains without a row.
_MIN_SCALE_LEFT = 1e-3

# The relative step in d of the finite difference that gives the slope of the weight u(d).
_DIFFERENCE_STEP = 1e-2
_BLOCK_ROWS = 1024  # Rows are processed in blocks, to bound the temporary arrays.


class _Terms(NamedTuple):
    """A fit as Q = Σ wᵢcᵢ zᵢzᵢᵀ + τ, for centred rows zᵢ that each stand for wᵢ observations."""

    in_fit: np.ndarray
    """Which rows have a term in the sum."""
    u: np.ndarray
    """The family's weights."""
    c: np.ndarray
    """(1 − ρ) u divided by the total weight, and for Tyler's estimator by its normalisation."""
    tau: np.ndarray | None
    """The diagonal of the shrinkage term over that of Q, if the target is `"diagonal"`."""


def why_refits_are_needed(fit: MEstimator, n: float, has_missing: bool) -> str | None:
    """Say why `downdated_distances` does not apply to a fit to n rows, or return None."""
    p = len(fit.location_)
    is_matrix = fit.shrinkage_ > 0 and not isinstance(fit.target, str | None)
    reasons = {
        "one to two times as many rows as columns": n < 2 * p and not _is_wide(fit, n),
        'shrinkage="nonlinear"': isinstance(fit.shrinkage, str) and fit.shrinkage == "nonlinear",
        "a matrix as the target": is_matrix and not _is_wide(fit, n),
        "a lower rank": fit.rank_ < p,
        "missing entries": has_missing,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _is_wide(fit: MEstimator, n: float) -> bool:
    return n < len(fit.location_) and fit.shrinkage_ > 0


def downdated_distances(
    fit: MEstimator, X: np.ndarray, d: np.ndarray, counts: Counts, target: object
) -> np.ndarray:
    """Approximate the leave-one-out distances by the Sherman-Morrison formula, with no refit.

    `target` is the estimator's, with any labels aligned to X.
    """
    in_fit = (counts.rows > 0) & (d > 0) & (d < np.inf)
    if not in_fit.any():
        return d
    deviations = np.sqrt(np.diag(fit.covariance_))
    Z = None
    if fit.shrinkage_ > 0:
        Z = numpy_backend.standardize(
            X, fit.location_, deviations, in_fit[:, None], np.dtype(float)
        )
    terms = _terms_of(fit, Z, d, counts, in_fit, target)
    factors = _wide_factors if _is_wide(fit, counts.total) else _tall_factors
    return np.where(in_fit, d * factors(fit, Z, np.where(in_fit, d, 1), counts, terms), d)


def _terms_of(
    fit: MEstimator,
    Z: np.ndarray | None,
    d: np.ndarray,
    counts: Counts,
    in_fit: np.ndarray,
    target: object,
) -> _Terms:
    """Recover the terms of a fit. Z has the standardised rows, if the fit is shrunk."""
    family, w, rho = type(fit._family()), counts.rows, fit.shrinkage_
    u = fit._family_weights(np.where(in_fit, d, 1)) * in_fit
    total = w @ in_fit if family.scale_free else counts.total
    if family.is_likelihood and fit._fitted_target() is not None:
        total = w @ (fit._family_weights(d) * (d < np.inf)) / fit._covariance_over_scatter()
    c = (1 - rho) * u / total
    if Z is None:
        return _Terms(in_fit, u, c, None)
    explained, g = numpy_backend.column_sums(Z, (w * c)[:, None], squared=True)[0], 1.0
    if family.scale_free and not isinstance(target, str | None):
        product = trace_product(
            numpy_backend, fit.covariance_, fit.whitener_, np.asarray(target, float)
        )
        g = 1 / (1 - rho + rho * product.item() / len(explained) ** 2)
    elif family.scale_free and rho < 1:
        g = _trace_factor(explained, rho)
    return _Terms(in_fit, u, g * c, 1 - g * explained if fit._is_shrunk_to_diagonal() else None)


def _wide_factors(
    fit: MEstimator, Z: np.ndarray | None, d: np.ndarray, counts: Counts, terms: _Terms
) -> np.ndarray:
    """Return each row's held-out distance over d, for fewer rows than columns.

    Leverages are near 1 here, so the row's part in the location and in a diagonal target is taken
    out by downdates, and not to first order. The other rows' weights hardly change.
    """
    assert Z is not None
    (w, single), W = counts, fit.whitener_ * np.sqrt(np.diag(fit.covariance_))
    b, left_out = (w * terms.c)[:, None], (single * terms.c)[:, None]
    without = downdate(numpy_backend, Z, W, d[:, None], b, left_out, isinstance(fit.location, str))
    if terms.tau is None:
        return without.factor[:, 0]
    # A column's scale is about the root mean square of the rows at length 1. Without the row its
    # square loses this fraction.
    offsets = Z - without.mean if isinstance(fit.location, str) else Z
    squares = offsets**2 / np.maximum(terms.tau, _MIN_REMAINDER) * terms.in_fit[:, None]
    squares = safe_divide(numpy_backend, squares, squares.sum(1, keepdims=True))
    own = (single / (w @ terms.in_fit))[:, None]
    fractions = safe_divide(
        numpy_backend, single[:, None] * squares, numpy_backend.column_sums(squares, w[:, None])
    )
    lost = (
        np.where(fractions > 0, np.minimum((fractions - own) / (1 - own), 1 - _MIN_SCALE_LEFT), 0)
        * terms.tau
    )
    # Each column's change of the diagonal is one more downdate of rank one.
    whitened = numpy_backend.mm_lower(W, (Z - without.mean_coefficient * without.mean).T)
    solved = numpy_backend.mm_lower(W, whitened, transposed=True).T
    gains = solved**2 * lost / np.maximum(1 - lost * np.einsum("ij,ij->j", W, W), _MIN_SCALE_LEFT)
    centred_d = (solved * (Z - without.mean)).sum(1) * without.one_minus_leverage[:, 0]
    return without.factor[:, 0] * (1 + safe_divide(numpy_backend, gains.sum(1), centred_d))


def _tall_factors(
    fit: MEstimator, Z: np.ndarray | None, d: np.ndarray, counts: Counts, terms: _Terms
) -> np.ndarray:
    """Return each row's held-out distance over d, for at least twice as many rows as columns.

    Removing a row gives d / (1 − h), where h = c d is its leverage. The row also moves the
    location, the other rows' weights and a diagonal target. Those corrections are of order 1/n, and
    without them the rate of false alarms is 1.3 to 1.6 times too high at n = 2p.
    """
    (w, single), (in_fit, u, c, tau), n = counts, terms, counts.total
    family, p = type(fit._family()), len(fit.location_)
    target_term: np.ndarray | float = 0
    if Z is not None and tau is not None:
        W = fit.whitener_ * np.sqrt(np.diag(fit.covariance_))
        target_term = _target_scale_correction(Z, W, tau) / d

    h, influence = c * d, np.zeros(len(d))
    if isinstance(fit.location, str):
        # An estimated location moves towards the row, by its weight relative to all the others.
        v = u if family.is_likelihood else np.sqrt(u)
        influence = (
            single * v / np.maximum(w @ v - single * v, single * v + _MIN_REMAINDER * v.max())
        )
    downdate_factor = 1 / np.maximum(1 - single * h * (1 + influence), _MIN_REMAINDER)
    location_factor = (1 + influence * (1 + family.scale_free / p)) ** 2

    # Without the row, others in a similar direction get larger distances and so lower weights. That
    # acts only on the fraction of Q that comes from the data, and not from the target.
    data_fraction = w @ h / p
    stepped_u = fit._family_weights((1 + _DIFFERENCE_STEP) * d)
    slope = (1 - w @ (stepped_u * d * in_fit) / (w @ (u * d))) / _DIFFERENCE_STEP
    weight_term = 2 * slope * data_fraction * h * np.minimum(downdate_factor, n) / p
    # New rows are judged by the fit to all n rows, which is more accurate than one to n − 1. The
    # constants of this correction come from simulation.
    size_term = 1 - 2 * data_fraction / max(1 - data_fraction * p / n, 1 / 4)
    corrections = single * (weight_term + (size_term + target_term) / n)
    return downdate_factor * location_factor * np.exp(corrections)


def _trace_factor(explained: np.ndarray, rho: float) -> float:
    """Return the factor g in Tyler's shrunk estimate Q = g((1 − ρ)S + ρT).

    S is the weighted scatter, and `explained` is the diagonal of (1 − ρ)S divided by that of Q. The
    fit does not keep the target T, but T is diagonal and tr T⁻¹Q = p, which determines g.
    """

    def excess(g: float) -> float:
        return float(1 / np.mean(1 / (1 - g * explained)) - g * rho)

    upper = min((1 - _MIN_REMAINDER) / explained.max(), 1 / rho)
    return upper if excess(upper) >= 0 else float(brentq(excess, 0, upper))


def _target_scale_correction(Z: np.ndarray, W: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Return n times the change in each row's d when the diagonal target is estimated without it.

    Z has the standardised rows, W whitens them, and τ is the shrinkage term on Q's diagonal. To
    first order a row contributes the fraction (zⱼ² / mean z² − 1) / n of τⱼ.
    """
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
    """Return held-out distances from k-fold cross-validation, where a fold is every k-th row.

    `distances` refits with the given weights, and returns the squared distances of all rows. A fit
    without n/k of the rows makes log d larger by p / (k(n − p)). The number of folds keeps that
    bias to a tenth of 1/√p, which is about half of the spread of log d.
    """
    rows, n, out = np.flatnonzero(counts.rows), counts.total, d.copy()
    enough = math.ceil(10 * p**1.5 / (n - p)) if n > p else _MAX_FOLDS
    folds = min(len(rows), max(_MIN_FOLDS, min(enough, _MAX_FOLDS)))
    for fold in range(folds if n > counts.single.max() else 0):
        held, fold_weights = rows[fold::folds], weights.copy()
        fold_weights[held] *= 1 - counts.single[held] / counts.rows[held]
        refitted = distances(fold_weights)
        # Each refit has its own scale, so match it to the full fit's on the rows that both used.
        both = (fold_weights > 0) & (refitted > 0) & (refitted < np.inf) & (d > 0)
        out[held] = refitted[held] * (np.median(d[both] / refitted[both]) if both.any() else 1)
    return out
