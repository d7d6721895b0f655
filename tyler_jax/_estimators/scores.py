"""Measure how outlying each row is under a fitted estimator, and which columns make it so.

Rows may have missing entries, if the estimator's `nan_policy` allows them.
"""

import numpy as np

from .._linalg import numpy_imputation
from .._linalg.distances import numpy_squared_distances
from .base import MEstimator


def _missing_mask(fit: MEstimator, X: np.ndarray) -> np.ndarray | None:
    """Return where X has missing entries, or None if it has none. They need a fit of full rank."""
    if fit.nan_policy == "raise" or not (missing := np.isnan(X)).any():
        return None
    if fit.rank_ < X.shape[1]:
        raise ValueError(
            f"A row with missing entries cannot be judged by a fit of rank {fit.rank_}. Drop such "
            "rows, or shrink in place of rank, as in RobustEnvelope(estimator=TylerCovariance("
            f'shrinkage="cv", nan_policy="{fit.nan_policy}")).'
        )
    return np.asarray(missing)


def impute(fit: MEstimator, X: np.ndarray) -> np.ndarray:
    """Return X with each missing entry replaced by its conditional mean under the fit."""
    return (
        X
        if _missing_mask(fit, X) is None
        else numpy_imputation.impute(X, fit.location_, fit.whitener_)
    )


def squared_distances(fit: MEstimator, X: np.ndarray) -> np.ndarray:
    """Return each row's squared Mahalanobis distance in its observed entries."""
    with np.errstate(all="ignore"):
        d = numpy_squared_distances(impute(fit, X), fit.location_, fit.whitener_, fit.rank is None)
    return np.where(np.isnan(d), np.inf, d)  # Only an overflow gives NaN here.


def to_complete_distances(d: np.ndarray, entries: np.ndarray, p: int, scale: float) -> np.ndarray:
    """Return the squared distances of complete rows that are as unusual as these rows.

    A row has `entries` of its p coordinates, and d / scale is taken to follow χ²(entries). The
    Wilson-Hilferty cube-root approximation maps it to the same quantile of χ²(p).
    """
    k = np.maximum(entries, 1)
    with np.errstate(over="ignore"):
        normal = (np.cbrt(d / scale / k) - 1 + 2 / (9 * k)) * np.sqrt(k / p)
        mapped = scale * p * np.maximum(normal + 1 - 2 / (9 * p), 0) ** 3
    return np.where((entries == p) | (d == 0), d, mapped)


def contributions(fit: MEstimator, X: np.ndarray) -> np.ndarray:
    """Split each row's squared distance into one term for each column, with 0 where missing.

    The terms are the squares of R^(−1/2) z, for the fit's correlation matrix R and the standardised
    row z. Of all ways to whiten a row, this keeps each entry most correlated with its own column.
    """
    deviations = np.sqrt(np.diag(fit.covariance_))
    deviations[deviations == 0] = 1
    Z, W = (X - fit.location_) / deviations, fit.whitener_ * deviations
    out, gaps = _squared_zca_coordinates(Z, W), _missing_mask(fit, X)
    for missing, rows in [] if gaps is None else numpy_imputation.missing_patterns(gaps):
        basis, seen = np.linalg.qr(W[:, missing])[0], np.ix_(rows, ~missing)
        out[rows] = 0
        out[seen] = _squared_zca_coordinates(
            Z[seen], W[:, ~missing] - basis @ (basis.T @ W[:, ~missing])
        )
    return out


def _squared_zca_coordinates(Z: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return the squared entries of (WᵀW)^(1/2) z for each row z, which is ZCA whitening.

    The root comes from the SVD of W, as forming WᵀW would lose half of the digits.
    """
    _, values, vectors = np.linalg.svd(W, full_matrices=False)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.square(Z @ (vectors.T * values @ vectors)))
