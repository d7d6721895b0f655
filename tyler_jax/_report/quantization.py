"""Find directions in which the data is nothing but the rounding of the type it was stored in."""

import jax.numpy as jnp
import numpy as np

from .._inputs.arrays import rounding_level
from .._normalization import gaussian_median_distances

_SAMPLE_ROWS = 512  # Rows enough for medians, at a cost that does not grow with n.
# Counts with less spread than this are categories, and not a rounded signal.
_MIN_INTEGER_SPREAD = 10


def needs_check(dtype: np.dtype, Q: np.ndarray, Q_inv: np.ndarray) -> np.ndarray:
    """Tell which members are worth a look. Whole numbers must be ill-conditioned to be so."""
    squared_kappa = np.einsum("...jj,...jj->...", Q, Q_inv).real
    return np.asarray((squared_kappa > _MIN_INTEGER_SPREAD**2) | (dtype.kind not in "iu"))


def rank_above_rounding(
    dtype: np.dtype, X: np.ndarray, weights: np.ndarray | None, location: np.ndarray, W: np.ndarray
) -> int:
    """Return the rank of rows that were stored as `dtype`, given their fit."""
    p = len(W)
    W = W.astype(np.result_type(W, float))
    usable = range(len(X)) if weights is None else np.flatnonzero(weights)
    rows = X[usable[:: max(1, len(usable) // _SAMPLE_ROWS)]].astype(W.dtype)
    rows = rows[~np.isnan(rows).any(1)]
    Z = (rows - location) @ W.T
    lengths = np.sqrt((abs(Z) ** 2).sum(1))
    rows, lengths = rows[lengths > 0], lengths[lengths > 0]
    if not len(rows):
        return p
    # Scale W so that it gives a typical row unit variances.
    unit = np.median(lengths) / gaussian_median_distances(p)[p]
    spread = np.median(abs(rows - location), axis=0)
    if dtype.kind in "iu":
        noise = np.where(
            spread >= _MIN_INTEGER_SPREAD, 1.0, 0
        )  # Truncation leaves a variance of 1/3.
    else:
        noise = rounding_level(dtype) * spread + float(jnp.finfo(dtype).eps) * abs(location)
    whitened = W * noise / unit
    if (abs(whitened) ** 2).sum() < 1:
        return p
    return int((np.linalg.svd(whitened, compute_uv=False) < 1).sum())
