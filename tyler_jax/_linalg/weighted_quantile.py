"""Weighted quantiles of each column, found by bisection: a sort would gather sharded rows.

Values and weights have the shape (..., n, p), and quantiles (..., 1, p).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime import loops
from .._thresholds import MEDIAN_TIE_SLACK
from .dense import epsilon
from .rows import safe_reciprocal

_MIN_TIE_TOLERANCE = 1e-12  # NumPy's cumulative sums need this much, even in 64 bits.


def tie_tolerance(dtype: np.dtype) -> float:
    """Return the difference below which two fractions of the total weight count as equal."""
    return max(MEDIAN_TIE_SLACK * epsilon(dtype), _MIN_TIE_TOLERANCE)


def _cdf_reaches(values: Array, weights: Array, bound: Array, fraction: Array | float) -> Array:
    """Tell whether the values up to the bound have at least this fraction of the weight."""
    below = jnp.where(values <= bound, weights, 0).sum(-2, keepdims=True)
    return below >= fraction * weights.sum(-2, keepdims=True)


def _next_above(values: Array, weights: Array, bound: Array | float) -> Array:
    """Return the least value above the bound that has a positive weight, or else infinity."""
    return jnp.where((weights > 0) & (values > bound), values, jnp.inf).min(-2, keepdims=True)


def weighted_quantile(values: Array, weights: Array, fraction: Array | float) -> Array:
    """Return the least value of each column up to which it has this fraction of its weight.

    Each bisection moves one end of the bracket onto a value, so outliers cost few passes.
    """
    fraction = fraction - tie_tolerance(values.dtype)

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        guess = low / 2 + high / 2
        guess = jnp.where((low <= guess) & (guess < high), guess, low)
        below = jnp.where((weights > 0) & (values <= guess), values, -jnp.inf)
        reached = _cdf_reaches(values, weights, guess, fraction)
        low = jnp.where(reached | (low >= high), low, _next_above(values, weights, guess))
        return low, jnp.where(reached, below.max(-2, keepdims=True), high)

    start = _next_above(values, weights, -jnp.inf), -_next_above(-values, weights, -jnp.inf)
    return loops.while_loop(lambda bracket: (bracket[0] < bracket[1]).any(), bisect, start)[0]


def middle_values(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the lower and the upper median of each column, or 0 for a column with no weight.

    Integer weights act as repeated values. The derivative is that of the values selected, averaged
    over ties.
    """
    constant, weights = lax.stop_gradient((values, weights))
    low = weighted_quantile(constant, weights, 0.5)
    is_unique = _cdf_reaches(constant, weights, low, 0.5 + tie_tolerance(values.dtype))
    high = jnp.where(is_unique, low, _next_above(constant, weights, low))

    def with_derivative(value: Array) -> Array:
        """Attach the derivative to a median, by adding a term whose value is zero."""
        tied_weights = jnp.where(constant == value, weights, 0)
        zero = (tied_weights * jnp.where(tied_weights > 0, values - constant, 0)).sum(
            -2, keepdims=True
        )
        zero *= safe_reciprocal(tied_weights.sum(-2, keepdims=True))
        return jnp.where(jnp.isfinite(value), value, 0) + zero

    return with_derivative(low), with_derivative(high)
