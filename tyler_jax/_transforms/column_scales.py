"""The robust scales of the columns, which define the shrinkage target `"diagonal"`."""

from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from .._backends import A, Backend
from .._backends.generic import safe_divide, safe_sqrt
from .samples import Samples

_SCALE_ITERATIONS = 3  # Further ones change the measured quality by about 0.1%.
# The cap on a deviation, in multiples of the MAD, and the floor of a sum of their squares. Within
# these, the squares and their reciprocals fit 32 bits.
_MAX_DEVIATION, _MIN_SUM_OF_SQUARES = 1e8, 1e-12
# The scale given to a constant column, as a fraction of its value. For zeros it is the scale.
_CONSTANT_SCALE = 1e-6


def column_scales(
    backend: Backend[A],
    samples: Samples[A],
    centre: A,
    dtype: DTypeLike,
    zeros_are_stale_prices: bool,
    iterations: int = _SCALE_ITERATIONS,
) -> tuple[A, A]:
    """Return a robust scale for each column, and which columns are constant.

    The scales start as the median absolute deviations (MADs). Each iteration is a step towards
    Tyler's estimator among diagonal matrices. That does not exist for a column that mostly takes
    one value, whose MAD is 0. Such a column gets the root mean square that it would have if all its
    other entries lay at their median distance.

    A constant column gets a tiny scale, so that a new row that differs there is far away. But in
    financial returns a column of zeros is a price that stood still, and is not free of risk. With
    `zeros_are_stale_prices` it gets the geometric mean of the other scales.
    """
    xp, X, w, counted = backend.xp, samples.X, samples.w, samples.counted
    D = backend.abs_deviations(X, centre, counted, np.dtype(dtype))
    totals, initial = samples.column_weights(backend), samples.medians(backend, D, counted)
    has_mad = initial > 0
    if backend.may_be_true(~has_mad):
        nonzero_fraction = safe_divide(backend, backend.column_sums(D > 0, w), totals)
        rms = safe_sqrt(backend, nonzero_fraction) * samples.medians(backend, D, D > 0)
        initial = xp.where(has_mad, initial, rms)
    constant = initial == 0
    D /= xp.where(constant, 1, initial)
    D = backend.clip_above(D, _MAX_DEVIATION)
    D *= D

    used = has_mad if counted is None else has_mad & counted
    counts = used.sum(-1, keepdims=True, dtype=w.dtype)
    c, totals, precisions = w * counts, totals * has_mad, has_mad.astype(w.dtype)
    for _ in range(iterations):
        d = xp.maximum(backend.row_sums(D, precisions), _MIN_SUM_OF_SQUARES)
        precisions = totals / xp.maximum(backend.column_sums(D, c / d), _MIN_SUM_OF_SQUARES)
    size = median_mean_square(backend, samples, backend.row_sums(D, precisions), counts)
    refinement = safe_sqrt(backend, safe_divide(backend, size, precisions))
    scales = initial * xp.where(has_mad, refinement, 1)
    if backend.may_be_true(constant):
        for_zeros = _CONSTANT_SCALE
        if zeros_are_stale_prices:
            logs = xp.log(xp.where(constant, 1, scales)).sum(-1, keepdims=True)
            varying = (~constant).sum(-1, keepdims=True, dtype=w.dtype)
            for_zeros = xp.exp(safe_divide(backend, logs, varying))
        scales = xp.where(constant, scale_of_a_constant(xp, centre, for_zeros), scales)
    return scales, constant


def scale_of_a_constant(xp: ModuleType, value: A, for_zeros: A | float = _CONSTANT_SCALE) -> A:
    """Return the tiny scale given to a column that always has this value."""
    scale: A = xp.where(value == 0, for_zeros, _CONSTANT_SCALE * abs(value))
    return scale


def median_mean_square(backend: Backend[A], samples: Samples[A], squares: A, counts: A | int) -> A:
    """Return the median over the rows of the nonzero `squares / counts`, or 1 if all are 0."""
    xp = backend.xp
    means = backend.clip_above(squares / xp.maximum(counts, 1), xp.finfo(squares.dtype).max)
    median = samples.medians(backend, means, means > 0 if backend.may_be_true(means == 0) else None)
    positive: A = xp.where(median > 0, median, 1)
    return positive
