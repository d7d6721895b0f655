"""The rows and entries that take part in a fit, and robust statistics of the data's columns."""

import dataclasses
from types import ModuleType
from typing import Generic

import numpy as np
from numpy.typing import DTypeLike

from .._backends import A, Backend
from .._backends.generic import equal_row_labels, safe_divide, safe_sqrt, weighted_medians
from .._inputs.checks import Inputs
from .._normalization import trace_scale
from .._types import NanPolicy

_SCALE_ITERATIONS = 3  # Further ones change the measured quality by about 0.1%.
# The cap on a deviation, in multiples of the MAD, and the floor of a sum of their squares. Within
# these, the squares and their reciprocals fit 32 bits.
_MAX_DEVIATION, _MIN_SUM_OF_SQUARES = 1e8, 1e-12
# The scale given to a constant column, as a fraction of its value. For zeros it is the scale.
_CONSTANT_SCALE = 1e-6
# In Tyler's weights, a squared distance counts as at least this fraction of the median one. A row
# nearer the location has a direction of little use.
_MIN_DISTANCE_RATIO = 0.1


@dataclasses.dataclass(frozen=True)
class Samples(Generic[A]):
    """A batch of data matrices, with their rows' weights and the entries that take part."""

    X: A
    w: A
    """The weights, with 1 as the largest and 0 for a row that is left out."""
    counted: A | None
    """Which entries are finite and in a row of positive weight. None stands for all."""
    equal_weights: bool
    """Whether all weights are known to be 1."""

    def medians(self, backend: Backend[A], values: A, counted: A | None) -> A:
        """Return the median of each column of `values`, with the rows' weights."""
        return weighted_medians(backend, values, None if self.equal_weights else self.w, counted)

    def column_weights(self, backend: Backend[A]) -> A:
        """Return the total weight of each column's counted entries."""
        if self.counted is None:
            return self.w.sum(-2, keepdims=True)
        return backend.column_sums(self.counted, self.w)

    def row_counts(self) -> A | int:
        """Return the number of counted entries in each row."""
        if self.counted is None:
            return self.X.shape[-1]
        return self.counted.sum(-1, keepdims=True, dtype=self.w.dtype)


def samples_of(
    backend: Backend[A], inputs: Inputs[A], nan_policy: NanPolicy, dtype: np.dtype
) -> Samples[A]:
    """Return the samples, without invalid weights and entries. The inner solve reports those."""
    xp = backend.xp
    X: A = inputs.X
    real, finite = xp.finfo(dtype).dtype, xp.isfinite(X)
    w = xp.ones((*X.shape[:-1], 1), real)
    if inputs.weights is not None:
        given = inputs.weights[..., None]
        given = xp.where((given > 0) & (given < xp.inf), given, 0)
        largest = backend.stop_gradient(given.max(-2, keepdims=True))
        w = (w * safe_divide(backend, given, largest)).astype(real)
    if backend.may_be_true(~finite.all()):
        is_usable = finite.any if nan_policy == "marginalize" else finite.all
        w = w * is_usable(-1, keepdims=True)
    elif not backend.may_be_true(w == 0):
        return Samples(X, w, None, inputs.weights is None)
    return Samples(X, w, finite & (w > 0), False)


def column_medians(backend: Backend[A], samples: Samples[A]) -> A:
    """Return each column's weighted median. Real and imaginary parts are taken separately."""
    X, counted = samples.X, samples.counted
    real = samples.medians(backend, X.real, counted)
    return real + 1j * samples.medians(backend, X.imag, counted) if X.dtype.kind == "c" else real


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


def sum_rows(a: A) -> A:
    return a.sum(-2, keepdims=True)


def floor_small_distances(backend: Backend[A], samples: Samples[A], d: A) -> A:
    """Raise small squared distances to a fraction of the median one, before they are inverted."""
    floor = _MIN_DISTANCE_RATIO * samples.medians(backend, d, (d > 0) & (samples.w > 0))
    return backend.xp.maximum(d, floor)


def typical_size(backend: Backend[A], samples: Samples[A], lengths: A, counts: A | int) -> A:
    """Return the root of `median_mean_square` from the rows' lengths, with no overflow."""
    xp = backend.xp
    sizes = lengths / xp.sqrt(xp.maximum(xp.asarray(counts, lengths.dtype), 1))
    middle = backend.middle_values(sizes, None if samples.equal_weights else samples.w, sizes > 0)
    return trace_scale(backend, xp.where(middle[0] > 0, xp.concatenate(middle, -2), 1), 2)


def multiplicities(backend: Backend[A], samples: Samples[A]) -> A:
    """Return the total weight of each row's duplicates, itself included, divided by its own.

    It is 1 for a row with no weight. A gap counts as an entry of 0.
    """
    xp, X, w = backend.xp, backend.stop_gradient(samples.X), samples.w
    labels = equal_row_labels(
        backend, X if samples.counted is None else xp.where(samples.counted, X, 0)
    )
    return xp.where(w > 0, safe_divide(backend, backend.group_sums(w, labels), w), 1)


def median_mean_square(backend: Backend[A], samples: Samples[A], squares: A, counts: A | int) -> A:
    """Return the median over the rows of the nonzero `squares / counts`, or 1 if all are 0."""
    xp = backend.xp
    means = backend.clip_above(squares / xp.maximum(counts, 1), xp.finfo(squares.dtype).max)
    median = samples.medians(backend, means, means > 0 if backend.may_be_true(means == 0) else None)
    positive: A = xp.where(median > 0, median, 1)
    return positive


def variances(backend: Backend[A], samples: Samples[A], centre: A, scales: A, dtype: np.dtype) -> A:
    """Return the weighted variance of each column of (X − centre) / scales, about its own mean.

    This is the corrected two-pass algorithm. A variance at the level of rounding is returned as 0.
    """
    xp, X, w, counted = backend.xp, samples.X, samples.w, samples.counted
    totals = samples.column_weights(backend)
    Y = backend.standardize(X, centre, scales, counted, dtype)
    mean = safe_divide(backend, backend.column_sums(Y, w), totals)
    Y -= mean
    Y = Y if counted is None else backend.assign_where(Y, ~counted, 0)
    correction = safe_divide(backend, backend.column_sums(Y, w), totals)
    mean_square = safe_divide(backend, backend.column_sums(Y, w, squared=True), totals)
    variance = mean_square - (correction * correction.conj()).real
    rounded: A = xp.where(variance <= (xp.finfo(dtype).eps * abs(mean)) ** 2, 0, variance)
    return rounded
