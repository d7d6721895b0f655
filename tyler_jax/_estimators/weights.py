"""Weights that decay with a row's age."""

import numbers

import numpy as np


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
