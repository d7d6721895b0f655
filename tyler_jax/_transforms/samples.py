"""The rows that count, and the statistics of their columns."""

from typing import Any, NamedTuple

from .._backends.generic import weighted_medians
from .._inputs.checks import Inputs

_SCALE_ITERATIONS = 3  # Further ones move the benchmarks by about 0.1%.
_LONGEST, _SHORTEST = 1e8, 1e-12  # Beside the MAD: their squares and reciprocals fit 32 bits.
_CONSTANT_SCALE = 1e-6  # The scale of a constant column, over its value. That of zeros is this.


class Samples(NamedTuple):
    X: Any
    w: Any
    """The weights, with 1 as the largest and 0 for a row that is left out."""
    counted: Any
    """Which entries are finite, in a row with a weight. None stands for all."""
    equal: bool
    """Whether all weights are known to be 1."""

    def medians(self, backend: Any, values: Any, counted: Any) -> Any:
        return weighted_medians(backend, values, None if self.equal else self.w, counted)

    def column_weights(self, backend: Any) -> Any:
        if self.counted is None:
            return self.w.sum(-2, keepdims=True)
        return backend.column_sums(self.counted, self.w)

    def row_counts(self) -> Any:
        """Return the number of entries in each row."""
        if self.counted is None:
            return self.X.shape[-1]
        return self.counted.sum(-1, keepdims=True, dtype=self.w.dtype)

    def has_gaps(self) -> Any:
        partial = self.counted.any(-1, keepdims=True) & ~self.counted.all(-1, keepdims=True)
        return partial.any(-2, keepdims=True)


def samples_of(backend: Any, inputs: Inputs, nan_policy: str, dtype: Any) -> Samples:
    """Pass over what is invalid. The solve sees it, and reports it."""
    xp, X = backend.xp, inputs.X
    real, finite = xp.finfo(dtype).dtype, xp.isfinite(X)
    w = xp.ones((*X.shape[:-1], 1), real)
    if inputs.weights is not None:
        given = inputs.weights[..., None]
        given = xp.where((given > 0) & (given < xp.inf), given, 0)
        w = (w * ratio(backend, given, backend.stop_gradient(given.max(-2, keepdims=True)))).astype(
            real
        )
    if backend.may_be_true(~finite.all()):
        usable = finite.any if nan_policy == "marginalize" else finite.all
        w = w * usable(-1, keepdims=True)
    elif not backend.may_be_true(w == 0):
        return Samples(X, w, None, inputs.weights is None)
    return Samples(X, w, finite & (w > 0), False)


def ratio(backend: Any, a: Any, b: Any) -> Any:
    """Return a / b where b is positive, and 0 elsewhere."""
    return backend.xp.where(b > 0, a / backend.xp.where(b > 0, b, 1), 0)


def root(backend: Any, a: Any) -> Any:
    """Return √a, with a derivative of 0 at 0."""
    return backend.xp.where(a > 0, backend.xp.sqrt(backend.xp.where(a > 0, a, 1)), 0)


def column_medians(backend: Any, samples: Samples) -> Any:
    X, counted = samples.X, samples.counted
    real = samples.medians(backend, X.real, counted)
    return real + 1j * samples.medians(backend, X.imag, counted) if X.dtype.kind == "c" else real


def column_scales(
    backend: Any,
    samples: Samples,
    centre: Any,
    dtype: Any,
    of_returns: bool,
    iterations: int = _SCALE_ITERATIONS,
) -> tuple[Any, Any]:
    """Return a robust scale for each column, and which columns are constant.

    From the MADs, each sweep is a step towards Tyler's estimator among diagonal matrices. That
    does not exist for a column that mostly takes one value. Such a column gets the root mean
    square that it would have if all its other entries lay at their median distance.

    A constant column gets a tiny scale, so that a row that differs there is far away. But among
    returns, zeros are a price that stood still: they get the others' geometric mean.
    """
    xp, (X, w, counted, _) = backend.xp, samples
    A, totals = backend.abs_deviations(X, centre, counted, dtype), samples.column_weights(backend)
    start = samples.medians(backend, A, counted)
    swept = start > 0
    if backend.may_be_true(~swept):
        share = ratio(backend, backend.column_sums(A > 0, w), totals)
        start = xp.where(swept, start, root(backend, share) * samples.medians(backend, A, A > 0))
    constant = start == 0
    A /= xp.where(constant, 1, start)
    A = backend.clip_above(A, _LONGEST)
    A *= A

    counts = (swept if counted is None else swept & counted).sum(-1, keepdims=True, dtype=w.dtype)
    pulls, totals, precisions = w * counts, totals * swept, swept.astype(w.dtype)
    for _ in range(iterations):
        squares = xp.maximum(backend.row_sums(A, precisions), _SHORTEST)
        precisions = totals / xp.maximum(backend.column_sums(A, pulls / squares), _SHORTEST)
    typical = typical_square(backend, samples, backend.row_sums(A, precisions), counts)
    scales = start * xp.where(swept, root(backend, ratio(backend, typical, precisions)), 1)
    if backend.may_be_true(constant):
        of_zeros = _CONSTANT_SCALE
        if of_returns:
            logs = xp.log(xp.where(constant, 1, scales)).sum(-1, keepdims=True)
            of_zeros = xp.exp(
                ratio(backend, logs, (~constant).sum(-1, keepdims=True, dtype=w.dtype))
            )
        scales = xp.where(constant, scale_of_a_constant(xp, centre, of_zeros), scales)
    return scales, constant


def scale_of_a_constant(xp: Any, value: Any, of_zeros: Any = _CONSTANT_SCALE) -> Any:
    return xp.where(value == 0, of_zeros, _CONSTANT_SCALE * abs(value))


def typical_square(backend: Any, samples: Samples, squares: Any, counts: Any) -> Any:
    """Return the median of the rows' mean squares, without the rows at the centre."""
    squares = backend.clip_above(
        squares / backend.xp.maximum(counts, 1), backend.xp.finfo(squares.dtype).max
    )
    typical = samples.medians(
        backend, squares, squares > 0 if backend.may_be_true(squares == 0) else None
    )
    return backend.xp.where(typical > 0, typical, 1)


def variances(backend: Any, samples: Samples, centre: Any, units: Any, dtype: Any) -> Any:
    """Return each column's variance about its mean, over its squared unit."""
    X, w, counted, _ = samples
    Y, totals = (
        backend.standardize(X, centre, units, counted, dtype),
        samples.column_weights(backend),
    )
    mean = ratio(backend, backend.column_sums(Y, w), totals)
    Y -= mean
    Y = Y if counted is None else backend.assign_where(Y, ~counted, 0)
    slip, squares = (
        ratio(backend, backend.column_sums(Y, w, squared=s), totals) for s in (False, True)
    )
    found = squares - (slip * slip.conj()).real
    # A constant column keeps the rounding of its mean.
    return backend.xp.where(found <= (backend.xp.finfo(dtype).eps * abs(mean)) ** 2, 0, found)
