"""The rows and entries that take part in a fit, and robust statistics of the data's columns."""

import dataclasses
from typing import Generic

import numpy as np

from .._backends import A, Backend
from .._backends.generic import equal_row_labels, safe_divide, weighted_medians
from .._inputs.checks import Inputs
from .._normalization import trace_scale
from .._types import NanPolicy

# In Tyler's weights, a squared distance counts as at least this fraction of the median one. A row
# nearer the location has a direction of little use.
_MIN_DISTANCE_RATIO = 0.1
# A row of weight 0 stays masked if an entry exceeds the largest of its column, among the other
# rows, by this power of the largest float. Its square could overflow, and 0 times infinity is NaN.
_MAX_RATIO_EXPONENT = 0.2


@dataclasses.dataclass(frozen=True)
class Samples(Generic[A]):
    """A batch of data matrices, with their rows' weights and the entries that take part."""

    X: A
    w: A
    """The weights, with 1 as the largest and 0 for a row that is left out."""
    counted: A | None
    """Which entries take part, where None stands for all: those that are finite and in a row of
    positive weight. With JAX, complete rows of weight 0 do too, for that weight's derivative."""
    equal_weights: bool
    """Whether all weights are known to be 1."""
    has_fractional_weights: A | None = None
    """Whether some given weight is not an integer, so that the weights do not stand for repeated
    rows. It is None if no weights were given."""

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
    w, fractional = xp.ones((*X.shape[:-1], 1), real), None
    if inputs.weights is not None:
        given = inputs.weights[..., None]
        given = xp.where((given >= 0) & (given < xp.inf), given, 0)
        fractional = (given != xp.round(given)).any(-2, keepdims=True)
        largest = backend.stop_gradient(given.max(-2, keepdims=True))
        w = (w * safe_divide(backend, given, largest)).astype(real)
    if backend.may_be_true(~finite.all()):
        is_usable = finite.any if nan_policy == "marginalize" else finite.all
        w = w * is_usable(-1, keepdims=True)
    elif not backend.may_be_true(w == 0):
        return Samples(X, w, None, inputs.weights is None, fractional)
    counted = finite & (w > 0)
    if backend.has_derivatives and inputs.weights is not None:
        sizes = abs(backend.stop_gradient(X))
        largest = xp.where(counted, sizes, 0).max(-2, keepdims=True)
        in_range = sizes * float(xp.finfo(real).max) ** -_MAX_RATIO_EXPONENT <= largest
        counted |= in_range.all(-1, keepdims=True)
        w = xp.where(counted.any(-1, keepdims=True), w, 0)
    return Samples(X, w, counted, False, fractional)


def stop_gradient_of_masked_weights(
    backend: Backend[A], inputs: Inputs[A], samples: Samples[A]
) -> Inputs[A]:
    """Give the weight of a row with no counted entry the derivative 0, in the inner solve too."""
    weights = inputs.weights
    if not backend.has_derivatives or weights is None or samples.counted is None:
        return inputs
    is_seen = samples.counted.any(-1)
    return inputs._replace(
        weights=backend.xp.where(is_seen, weights, backend.stop_gradient(weights))
    )


def column_medians(backend: Backend[A], samples: Samples[A]) -> A:
    """Return each column's weighted median. Real and imaginary parts are taken separately."""
    X, counted = samples.X, samples.counted
    real = samples.medians(backend, X.real, counted)
    return real + 1j * samples.medians(backend, X.imag, counted) if X.dtype.kind == "c" else real


def column_means(backend: Backend[A], samples: Samples[A], dtype: np.dtype) -> A:
    """Return the weighted mean of each column's counted entries.

    A second pass removes the rounding error of the first, so a constant column gets its own value.
    """
    xp, X, total = backend.xp, samples.X, sum_rows(samples.w)
    X = X if samples.counted is None else xp.where(samples.counted, X, 0)
    X, w = X.astype(xp.result_type(X, dtype), copy=False), safe_divide(backend, samples.w, total)
    # The weights sum to 1 over all rows, and this corrects for a column's gaps.
    correction = safe_divide(backend, total, samples.column_weights(backend))
    mean: A = backend.column_sums(X, w) * correction
    offsets = X - mean
    if samples.counted is not None:
        offsets = backend.assign_where(offsets, ~samples.counted, 0)
    return mean + backend.column_sums(offsets, w) * correction


def is_two_sided(backend: Backend[A], samples: Samples[A], value: A) -> A:
    """Tell which columns have counted entries both below and above this value, as returns do."""
    X, counted = (
        samples.X.real,
        True if samples.counted is None else samples.counted & (samples.w > 0),
    )
    below, above = (value.real > X) & counted, (value.real < X) & counted
    both: A = backend.xp.any(below, -2, keepdims=True) & backend.xp.any(above, -2, keepdims=True)
    return both


def sum_rows(a: A) -> A:
    return a.sum(-2, keepdims=True)


def floor_small_distances(
    backend: Backend[A], samples: Samples[A], d: A, to_median: A | bool = False
) -> A:
    """Raise small squared distances to a fraction of the median one, before they are inverted.

    The rows that `to_median` marks are raised to the median itself.
    """
    xp, median = backend.xp, samples.medians(backend, d, (d > 0) & (samples.w > 0))
    return xp.maximum(d, xp.where(to_median, median, _MIN_DISTANCE_RATIO * median))


def typical_size(backend: Backend[A], samples: Samples[A], lengths: A, counts: A | int) -> A:
    """Return the root of the rows' median mean square, from their lengths, with no overflow."""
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
