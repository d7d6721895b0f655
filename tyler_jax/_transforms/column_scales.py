"""The robust scales of the columns, which define the shrinkage target `"diagonal"`.

A column is *tied* if more than half of its weight lies on one value, its mode, as in a 0/1 column.
It is *constant* if all does. An entry that differs from the mode only by rounding counts as equal.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from .._backends import A, Backend
from .._backends.generic import safe_divide, safe_sqrt
from .._core.options import Options
from .._inputs.arrays import rounding_level, working_dtype
from .._linalg.elementary import divide, exp, log
from .._thresholds import MAX_DEVIATION, MIN_SUM_OF_SQUARES, SCALE_ITERATIONS
from .samples import Samples

# In a tied column, a deviation counts as at most this many times the median of those that are not
# 0. That keeps three quarters of an exponential distribution's mean square.
_WINSORIZING_BOUND = 4.0
# The least scale of a constant column, as a fraction of its value, which is well above rounding.
# Where all columns are constant, it is also the least scale in the data's units.
MIN_CONSTANT_SCALE = 1e-6


class Ties(NamedTuple, Generic[A]):
    """How far each column is from being constant."""

    off_mode_fraction: A
    """The fraction of a tied column's weight that differs from its mode. It is 0 for a constant
    column, and is set to 1 for one that is neither."""
    squared_cv: A
    """The squared coefficient of variation of those entries' distances from the mode. It is 0 for a
    0/1 column, and for one that is not tied."""

    @property
    def constant(self) -> A:
        """Which columns are constant."""
        return self.off_mode_fraction == 0

    @property
    def untied(self) -> A:
        """Which columns are neither tied nor constant."""
        return self.off_mode_fraction == 1

    @property
    def tied(self) -> A:
        """Which columns are tied, and not constant."""
        return ~self.constant & ~self.untied


def no_ties(ones: A) -> Ties[A]:
    """Return the `Ties` of columns that are all untied. `ones` has a 1 for each column."""
    return Ties(ones, 0 * ones)


def original_dtype(X: A, options: Options) -> np.dtype:
    """Return the type in which the user passed X, before any estimator converted it to 64 bits."""
    was_converted = options.stored_dtype != jnp.finfo(working_dtype(X)).dtype
    return options.stored_dtype if was_converted else X.dtype


def resolution(values: A, stored_dtype: DTypeLike) -> A:
    """Return the largest difference from each value that is taken for rounding error."""
    bound: A = relative_resolution(stored_dtype) * abs(values)
    return bound


def relative_resolution(stored_dtype: DTypeLike) -> float:
    """Return the fraction of a value that is taken for its rounding error.

    It is 2 float32 eps for floats of 32 bits or fewer. 64 bits have digits to spare,
    so there it also covers the error of the arithmetic that produced the data.
    """
    is_single = np.dtype(stored_dtype).kind not in "biu" and jnp.finfo(stored_dtype).bits < 64
    return float(2 * np.finfo(np.float32).eps if is_single else rounding_level(np.dtype(float)))


def column_scales(
    backend: Backend[A],
    samples: Samples[A],
    centre: A,
    dtype: DTypeLike,
    stored_dtype: DTypeLike,
    iterations: int = SCALE_ITERATIONS,
) -> tuple[A, Ties[A]]:
    """Return a robust scale for each column about this centre, and which columns are tied.

    The scales start as the median absolute deviations (MADs). Each iteration is a step towards
    Tyler's estimator among diagonal matrices. That does not exist for a tied column, whose MAD is
    0. Such a column gets its winsorised root mean square. A constant column has no unit of its own,
    and gets the geometric mean of the other scales.
    """
    xp, counted = backend.xp, samples.counted
    D = backend.abs_deviations(samples.X, centre, counted, np.dtype(dtype))
    totals, medians = samples.column_weights(backend), samples.medians(backend, D, counted)
    rounding = resolution(backend.stop_gradient(centre), stored_dtype)
    has_mad, ties = medians > rounding, no_ties(xp.ones_like(medians))
    if backend.may_be_true(~has_mad):  # Take the median of the deviations that are not 0 instead.
        differs = rounding < D
        fraction = safe_divide(backend, backend.column_sums(differs, samples.w), totals)
        ties = ties._replace(off_mode_fraction=xp.where(has_mad, 1, fraction))
        medians = xp.where(has_mad, medians, samples.medians(backend, D, differs))
        D = backend.assign_where(D, ~has_mad & ~differs, 0)
    D *= divide(1, xp.where(medians == 0, 1, medians))
    squares = backend.clip_above(D, MAX_DEVIATION)
    squares *= squares

    variances = _tyler_variances(backend, samples, squares, has_mad, totals, iterations)
    if not backend.may_be_true(~has_mad):
        return medians * safe_sqrt(backend, variances), ties
    mean, mean_square = _winsorized_moments(backend, samples, squares, totals)
    ratios = safe_divide(backend, ties.off_mode_fraction * mean_square, mean**2)
    ties = ties._replace(squared_cv=xp.where(has_mad, 0, xp.maximum(ratios - 1, 0)))
    scales = medians * safe_sqrt(backend, xp.where(has_mad, variances, mean_square))
    of_constants = _scale_of_constants(backend, scales, ties.constant, centre)
    return xp.where(ties.constant, of_constants, scales), ties


def _tyler_variances(
    backend: Backend[A], samples: Samples[A], squares: A, untied: A, totals: A, iterations: int
) -> A:
    """Return the diagonal after some steps of Tyler's iteration from I, on the untied columns.

    `squares` are the squared entries, and `totals` the columns' weights. The diagonal is scaled to
    give the median row a mean square of 1.
    """
    xp, w = backend.xp, samples.w
    used = untied if samples.counted is None else untied & samples.counted
    counts = used.sum(-1, keepdims=True, dtype=w.dtype)
    c, precisions = w * counts, untied.astype(w.dtype)
    for _ in range(iterations):
        d = xp.maximum(backend.row_sums(squares, precisions), MIN_SUM_OF_SQUARES)
        sums = xp.maximum(backend.column_sums(squares, divide(c, d)), MIN_SUM_OF_SQUARES)
        precisions = divide(totals * untied, sums)
    size = _median_mean_square(backend, samples, backend.row_sums(squares, precisions), counts)
    return safe_divide(backend, size, precisions)


def _winsorized_moments(
    backend: Backend[A], samples: Samples[A], squares: A, totals: A
) -> tuple[A, A]:
    """Return each column's mean deviation and mean square. `squares` may be overwritten."""
    squares, w = backend.clip_above(squares, _WINSORIZING_BOUND**2), samples.w
    first = backend.sum_over_rows(
        lambda S, w: backend.column_sums(safe_sqrt(backend, S), w), squares, w
    )
    second = backend.column_sums(squares, w)
    return safe_divide(backend, first, totals), safe_divide(backend, second, totals)


def _scale_of_constants(backend: Backend[A], scales: A, constant: A, centre: A) -> A:
    """Return the geometric mean of the other columns' scales, or a floor set by the centre."""
    xp = backend.xp
    logs = log(xp.where(constant, 1, scales)).sum(-1, keepdims=True)
    varying = (~constant).sum(-1, keepdims=True, dtype=scales.dtype)
    mean = xp.where(varying > 0, exp(safe_divide(backend, logs, varying)), MIN_CONSTANT_SCALE)
    return xp.maximum(mean, MIN_CONSTANT_SCALE * abs(centre))


def _median_mean_square(backend: Backend[A], samples: Samples[A], squares: A, counts: A | int) -> A:
    """Return the median over the rows of the nonzero `squares / counts`, or 1 if all are 0."""
    xp = backend.xp
    means = backend.clip_above(divide(squares, xp.maximum(counts, 1)), xp.finfo(squares.dtype).max)
    median = samples.medians(backend, means, means > 0 if backend.may_be_true(means == 0) else None)
    positive: A = xp.where(median > 0, median, 1)
    return positive
