"""The scales that `normalize` can give an estimate, written once for NumPy and JAX.

`trace_scale` and `det_scale` return the s for which Q / s² has the scale asked for. All results
for a batch have the shape (..., 1, 1).
"""

import functools

import numpy as np

from ._backends import A, Backend, numpy_backend
from ._linalg.elementary import divide, exp


def trace_scale(backend: Backend[A], root: A, rank: A | int) -> A:
    """Return the scale for a trace equal to the rank.

    `root` is a matrix whose squared entries add up to tr Q, such as Q's Cholesky factor or the row
    of its standard deviations. It is rescaled first, so that the squares cannot overflow.
    """
    xp = backend.xp
    tiny = xp.finfo(root.dtype).tiny
    largest = xp.clip(abs(backend.stop_gradient(root)).max((-2, -1), keepdims=True), tiny, 1 / tiny)
    scaled = root * divide(1, largest).astype(root.dtype)
    scale: A = largest * xp.sqrt(
        divide((scaled * scaled.conj()).real.sum((-2, -1), keepdims=True), rank)
    )
    return scale


def det_scale(log_det: A, rank: A | int) -> A:
    """Return the scale for a determinant of 1, from log det Q within the range of Q."""
    scale: A = exp(divide(log_det, 2 * rank))
    return scale


def median_distance_ratio(
    backend: Backend[A],
    distances: A,
    weights: A | None,
    counts: A | int,
    p: int,
    reals_per_entry: int = 1,
) -> A:
    """Return the rows' median distance over that of normal data. Q times its square has the
    `"gaussian"` scale.

    Args:
        distances: the Mahalanobis distances under Q, not squared, (..., n, 1). A row whose distance
            is 0 or NaN is left out. If all are, the ratio is 1.
        weights: the rows' weights, or None if they are equal.
        counts: the number of observed coordinates of each row, or of all, up to p.
        reals_per_entry: 2 for complex data.
    """
    xp = backend.xp
    expected = xp.asarray(gaussian_median_distances(p, reals_per_entry).astype(distances.dtype))
    ratios = divide(distances, expected[xp.asarray(counts, xp.int32)])
    ratios = backend.clip_above(ratios, xp.finfo(ratios.dtype).max)
    middle = xp.concatenate(backend.middle_values(ratios, weights, ratios > 0), -2)
    # The median is that of the squared ratios, so two middle values give their root mean square.
    return trace_scale(backend, xp.where(middle > 0, middle, 1), 2)


@functools.lru_cache(maxsize=32)
def gaussian_median_distances(p: int, reals_per_entry: int = 1) -> np.ndarray:
    """Return the median Mahalanobis distance of normal data in k = 0, ..., p coordinates.

    Its square is the median of χ²(k), or half that of χ²(2k) for complex data. k = 0 counts as 1.
    """
    degrees = reals_per_entry * np.maximum(np.arange(p + 1), 1)
    return np.sqrt(numpy_backend.chi_square_quantile(degrees, 0.5) / reals_per_entry)
