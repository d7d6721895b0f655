"""Find directions in which the data is nothing but the rounding of the type it was stored in."""

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaincinv

_SAMPLE = 512  # Rows enough for medians, at a cost that does not grow with n.
# Arithmetic leaves noise well above eps, so the level is 4 eps^¾. In 32 bits and fewer that would
# hide real directions, and this caps it, down to two roundings.
_COARSEST_LEVEL = 3e-5
# Counts with less spread than this are categories, and not a rounded signal.
_LEAST_SPREAD = 10


def rounding_level(dtype: np.dtype) -> float:
    """Return the relative size below which a direction is rounding."""
    eps = float(jnp.finfo(dtype).eps)
    return float(min(4 * eps**0.75, max(2 * eps, _COARSEST_LEVEL)))


def suspects(dtype: np.dtype, Q: np.ndarray, Q_inv: np.ndarray) -> np.ndarray:
    """Tell which members are worth a look. Whole numbers must be ill-conditioned to be so."""
    squared_kappa = np.einsum("...jj,...jj->...", Q, Q_inv).real
    return np.asarray((squared_kappa > _LEAST_SPREAD**2) | (dtype.kind not in "iu"))


def rank_at(
    dtype: np.dtype, X: np.ndarray, weights: np.ndarray | None, location: np.ndarray, W: np.ndarray
) -> int:
    """Return the rank of rows that were stored as `dtype`, given their fit."""
    p = len(W)
    W = W.astype(np.result_type(W, float))
    usable = range(len(X)) if weights is None else np.flatnonzero(weights)
    rows = X[usable[:: max(1, len(usable) // _SAMPLE)]].astype(W.dtype)
    rows = rows[~np.isnan(rows).any(1)]
    Z = (rows - location) @ W.T
    lengths = np.sqrt((abs(Z) ** 2).sum(1))
    rows, lengths = rows[lengths > 0], lengths[lengths > 0]
    if not len(rows):
        return p
    # Scale W so that it gives a typical row unit variances.
    unit = np.median(lengths) / np.sqrt(2 * gammaincinv(p / 2, 0.5))
    spread = np.median(abs(rows - location), axis=0)
    if dtype.kind in "iu":
        noise = np.where(spread >= _LEAST_SPREAD, 1.0, 0)  # Truncation leaves a variance of 1/3.
    else:
        noise = rounding_level(dtype) * spread + float(jnp.finfo(dtype).eps) * abs(location)
    whitened = W * noise / unit
    if (abs(whitened) ** 2).sum() < 1:
        return p
    return int((np.linalg.svd(whitened, compute_uv=False) < 1).sum())
