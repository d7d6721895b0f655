"""Find directions in which the data varies only by the rounding of its storage type."""

import jax.numpy as jnp
import numpy as np

from .._inputs.arrays import rounding_level
from .._normalization import gaussian_median_distances

# About this many rows are enough for medians, so that the cost does not grow with n.
_SAMPLE_ROWS = 512
# Integers with a smaller median deviation than this are categories, and not a rounded signal.
_MIN_INTEGER_SPREAD = 10


def needs_check(dtype: np.dtype, Q: np.ndarray, Q_inv: np.ndarray) -> np.ndarray:
    """Tell which members of a batch could have a direction that is only rounding error.

    With floats any could. With integers only an ill-conditioned fit could, as rounding is then at
    most a tenth of a column's spread.
    """
    total_inflation = np.einsum("...jj,...jj->...", Q, Q_inv).real
    return np.asarray((total_inflation > _MIN_INTEGER_SPREAD**2) | (dtype.kind not in "iu"))


def rank_above_rounding(
    dtype: np.dtype, X: np.ndarray, weights: np.ndarray | None, location: np.ndarray, W: np.ndarray
) -> int:
    """Count the directions in which rows stored as `dtype` vary by more than their rounding.

    `location` and the whitener W are those of the rows' fit.
    """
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
    # Dividing W by this gives a typical whitened row unit variances.
    unit = np.median(lengths) / gaussian_median_distances(p)[p]
    spread = np.median(abs(rows - location), axis=0)
    if dtype.kind in "iu":
        # The noise is taken as 1, above the root mean square error of truncation, √(1/3).
        noise = np.where(spread >= _MIN_INTEGER_SPREAD, 1.0, 0)
    else:
        noise = rounding_level(dtype) * spread + float(jnp.finfo(dtype).eps) * abs(location)
    whitened = W * noise / unit
    if (abs(whitened) ** 2).sum() < 1:
        return p
    return int((np.linalg.svd(whitened, compute_uv=False) < 1).sum())
