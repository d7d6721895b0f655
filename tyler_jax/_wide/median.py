"""The spatial median of wide data, found in a basis of the rows' affine hull, where it lies."""

from collections.abc import Callable

import numpy as np

from .._backends import A, Backend
from .._backends.generic import equal_row_labels, row_lengths, safe_divide
from .._status import Status
from .problem import lower_median, normalized

SpatialMedian = Callable[[A, A, A], tuple[A, A]]
"""A function of rows, weights and a tolerance that returns their spatial median and a status."""


def spatial_median(
    backend: Backend[A], in_basis: SpatialMedian[A], X: A, weights: A, tol: A, dtype: np.dtype
) -> tuple[A, A]:
    """Return the spatial median of X, rounded to `dtype`, and its status.

    `in_basis` finds it for the rows' n coordinates in the basis. A row of weight 0 must be finite.
    """
    xp, w = backend.xp, normalized(backend, weights)
    # A row of median size is near the others, whatever their offset and their outliers.
    sizes = abs(X).max(1)
    origin = X[((sizes == lower_median(backend, sizes, w > 0)) & (w > 0)).argmax()]
    offsets = xp.where(w[:, None] > 0, X - origin, 0)
    lengths = row_lengths(backend, offsets)
    Y = backend.row_coordinates(offsets * safe_divide(backend, 1, lengths)) * lengths
    # Equal rows must keep equal coordinates, for the median to be able to end on them.
    first = equal_row_labels(backend, offsets)[:, 0]
    Y = xp.where((offsets[first] == offsets).all(1, keepdims=True), Y[first], Y)
    median, status = in_basis(Y, w, tol / 2)

    # The median is the rows' mean with Weiszfeld's weights, which takes it back without the basis.
    distances = xp.where(w > 0, row_lengths(backend, Y - median)[:, 0], xp.inf)
    coefficients = normalized(backend, w * safe_divide(backend, distances.min(), distances))
    mean = origin + backend.mm(coefficients, offsets)
    mu = xp.where(distances.min() == 0, X[distances.argmin()], mean).astype(dtype)

    is_certified = _residual(backend, offsets_from(backend, X, w, mu), w) <= tol
    failure = xp.where(status == Status.MAX_STEPS.value, status, Status.STALLED.value)
    return mu, xp.where(is_certified, Status.CONVERGED.value, failure)


def offsets_from(backend: Backend[A], X: A, weights: A, mu: A) -> A:
    """Return X − μ, with 0 for a row that rounds to μ or has no weight."""
    is_zero = (X.astype(mu.dtype) == mu).all(1) | (weights == 0)
    return backend.xp.where(is_zero[:, None], 0, X - mu)


def _residual(backend: Backend[A], offsets: A, w: A) -> A:
    """Return the norm of the mean of the unit rows, less the weight of the rows at the median."""
    lengths = row_lengths(backend, offsets)
    score = backend.mm(w, offsets * safe_divide(backend, 1, lengths))
    return row_lengths(backend, score)[0] - (w * (lengths[:, 0] == 0)).sum()
