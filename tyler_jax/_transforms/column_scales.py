"""The robust scales of the columns, which define the shrinkage target `"diagonal"`.

A column is *tied* if most of its weight lies on one value, as in a 0/1 column, and *constant* if
all does. Entries that differ from that value only by rounding count as equal to it.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from .._backends import A, Backend
from .._backends.generic import safe_divide, safe_sqrt
from .._inputs.arrays import DOUBLE_ROUNDING
from .samples import Samples

_SCALE_ITERATIONS = 3  # Further ones change the measured quality by about 0.1%.
# The cap on a deviation, in multiples of the MAD, and the floor of a sum of their squares. Within
# these, the squares and their reciprocals fit 32 bits.
_MAX_DEVIATION, _MIN_SUM_OF_SQUARES = 1e8, 1e-12
# In a tied column, a deviation counts as at most this many times the median of those that are not
# 0. That keeps three quarters of an exponential distribution's mean square.
_WINSORIZING_BOUND = 4.0
# The least scale of a constant column, as a fraction of its value. It is well above rounding.
MIN_CONSTANT_SCALE = 1e-6


class Ties(NamedTuple, Generic[A]):
    """How far each column is from being constant."""

    differing: A
    """The fraction of a tied column's weight that differs from its usual value. It is 0 for a
    constant column, and 1 for one that is not tied."""
    dispersion: A
    """The squared coefficient of variation of those entries' distances from that value. It is 0 for
    a 0/1 column, and for one that is not tied."""

    @property
    def constant(self) -> A:
        """Which columns are constant."""
        return self.differing == 0

    @property
    def tied(self) -> A:
        """Which columns are tied, and not constant."""
        return (self.differing > 0) & (self.differing < 1)


def no_ties(ones: A) -> Ties[A]:
    """Return the `Ties` of columns that all vary freely, in the shape of these ones."""
    return Ties(ones, 0 * ones)


def resolution(values: A, stored_dtype: DTypeLike) -> A:
    """Return the largest difference from each value that is taken for rounding error.

    That is 2 eps of 32 bits for floats that were stored in so few, and otherwise 16 eps of 64.
    """
    is_single = np.dtype(stored_dtype).kind not in "biu" and jnp.finfo(stored_dtype).bits < 64
    eps = 2 * np.finfo(np.float32).eps if is_single else DOUBLE_ROUNDING
    bound: A = float(eps) * abs(values)
    return bound


def column_scales(
    backend: Backend[A],
    samples: Samples[A],
    centre: A,
    dtype: DTypeLike,
    stored_dtype: DTypeLike,
    iterations: int = _SCALE_ITERATIONS,
) -> tuple[A, Ties[A]]:
    """Return a robust scale for each column about this centre, and which columns are tied.

    The scales start as the median absolute deviations (MADs). Each iteration is a step towards
    Tyler's estimator among diagonal matrices. That does not exist for a tied column, whose MAD is
    0. Such a column gets its winsorised root mean square. A constant column has no unit of its own,
    and gets the geometric mean of the other scales.
    """
    xp, X, w, counted = backend.xp, samples.X, samples.w, samples.counted
    D = backend.abs_deviations(X, centre, counted, np.dtype(dtype))
    totals, initial = samples.column_weights(backend), samples.medians(backend, D, counted)
    rounding = resolution(backend.stop_gradient(centre), stored_dtype)
    has_mad, (differing, dispersion) = initial > rounding, no_ties(xp.ones_like(initial))
    if backend.may_be_true(~has_mad):
        differs = rounding < D
        fraction = safe_divide(backend, backend.column_sums(differs, w), totals)
        differing = xp.where(has_mad, 1, fraction)
        initial = xp.where(has_mad, initial, samples.medians(backend, D, differs))
        D = backend.assign_where(D, ~has_mad & ~differs, 0)
    constant = initial == 0
    D /= xp.where(constant, 1, initial)
    D = backend.clip_above(D, _MAX_DEVIATION)
    D *= D

    used = has_mad if counted is None else has_mad & counted
    counts = used.sum(-1, keepdims=True, dtype=w.dtype)
    c, precisions = w * counts, has_mad.astype(w.dtype)
    for _ in range(iterations):
        d = xp.maximum(backend.row_sums(D, precisions), _MIN_SUM_OF_SQUARES)
        sums = xp.maximum(backend.column_sums(D, c / d), _MIN_SUM_OF_SQUARES)
        precisions = totals * has_mad / sums
    size = _median_mean_square(backend, samples, backend.row_sums(D, precisions), counts)
    squares = safe_divide(backend, size, precisions)
    if backend.may_be_true(~has_mad):
        D = backend.clip_above(D, _WINSORIZING_BOUND**2)
        squares = xp.where(
            has_mad, squares, safe_divide(backend, backend.column_sums(D, w), totals)
        )
        sums = backend.sum_over_rows(
            lambda D, w: backend.column_sums(safe_sqrt(backend, D), w), D, w
        )
        ratios = safe_divide(backend, differing * squares, safe_divide(backend, sums, totals) ** 2)
        dispersion = xp.where(has_mad, 0, xp.maximum(ratios - 1, 0))
    scales = initial * safe_sqrt(backend, squares)
    if backend.may_be_true(constant):
        scales = xp.where(constant, _scale_of_constants(backend, scales, constant, centre), scales)
    return scales, Ties(differing, dispersion)


def _scale_of_constants(backend: Backend[A], scales: A, constant: A, centre: A) -> A:
    """Return the geometric mean of the other columns' scales, or a floor set by the centre."""
    xp = backend.xp
    logs = xp.log(xp.where(constant, 1, scales)).sum(-1, keepdims=True)
    varying = (~constant).sum(-1, keepdims=True, dtype=scales.dtype)
    mean = xp.where(varying > 0, xp.exp(safe_divide(backend, logs, varying)), MIN_CONSTANT_SCALE)
    return xp.maximum(mean, MIN_CONSTANT_SCALE * abs(centre))


def _median_mean_square(backend: Backend[A], samples: Samples[A], squares: A, counts: A | int) -> A:
    """Return the median over the rows of the nonzero `squares / counts`, or 1 if all are 0."""
    xp = backend.xp
    means = backend.clip_above(squares / xp.maximum(counts, 1), xp.finfo(squares.dtype).max)
    median = samples.medians(backend, means, means > 0 if backend.may_be_true(means == 0) else None)
    positive: A = xp.where(median > 0, median, 1)
    return positive
