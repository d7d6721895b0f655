"""The weights of the training rows: their decay with age, and how many rows they amount to."""

import numbers

import numpy as np

from .._backends import numpy_backend
from .._backends.generic import equal_row_labels


def with_decay(weights: np.ndarray | None, n: int, half_life: object) -> np.ndarray | None:
    """Multiply the weights of n rows by ones that halve every `half_life` rows before the last."""
    if half_life is None:
        return weights
    if (
        isinstance(half_life, bool)
        or not isinstance(half_life, numbers.Real)
        or not float(half_life) > 0
    ):
        raise ValueError(
            f"half_life must be a positive number of rows, or None; got {half_life!r}."
        )
    with np.errstate(under="ignore", over="ignore"):
        decay = np.exp2(np.arange(1.0 - n, 1) / float(half_life))
        return decay if weights is None else decay * weights


def has_more_distinct_rows(rows: np.ndarray, count: int) -> bool:
    """Tell whether there are more than `count` distinct rows."""
    seen = set()
    for row in rows:
        seen.add((row + 0.0).tobytes())  # Adding 0.0 turns −0.0 into 0.0.
        if len(seen) > count:
            return True
    return False


def rows_per_heaviest(weights: np.ndarray | None) -> float:
    """Return the total weight over the largest, which must exceed p for Tyler's estimator to exist.

    It is infinite for integer weights, which count as repeated rows and not as few.
    """
    if weights is None or (weights == np.rint(weights)).all():
        return np.inf
    return float((weights / weights.max()).sum())


def fractions_with_duplicates(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the fraction of the total weight that each row holds together with its duplicates."""
    w = weights / weights.max()
    labels = equal_row_labels(numpy_backend, X)
    return numpy_backend.group_sums(w[:, None] / w.sum(), labels)[:, 0]
