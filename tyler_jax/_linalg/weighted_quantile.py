"""The middle of weighted values, found by counting: a sort would gather sharded rows."""

import jax.numpy as jnp
from jax import Array, lax

from .._runtime import loops
from .._thresholds import MEDIAN_TIE_SLACK
from .dense import epsilon
from .rows import safe_reciprocal

TIE = 1e-12  # Shares of the weight that differ by less are equal. NumPy's running sums need it.


def _reached(values: Array, weights: Array, bound: Array, share: Array | float) -> Array:
    """Tell whether the values up to the bound have this share of the weight."""
    return jnp.where(values <= bound, weights, 0).sum(-2, keepdims=True) >= share * weights.sum(
        -2, keepdims=True
    )


def _next_above(values: Array, weights: Array, bound: Array | float) -> Array:
    return jnp.where((weights > 0) & (values > bound), values, jnp.inf).min(-2, keepdims=True)


def weighted_quantile(values: Array, weights: Array, share: Array | float) -> Array:
    """Return the least value of each column, (..., n, p), up to which it has a share of its weight.

    Each halving of the bracket moves one end onto a value, so outliers cost few passes.
    """
    share = share - max(MEDIAN_TIE_SLACK * epsilon(values), TIE)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        guess = low / 2 + high / 2
        guess = jnp.where((low <= guess) & (guess < high), guess, low)
        below = jnp.where((weights > 0) & (values <= guess), values, -jnp.inf).max(
            -2, keepdims=True
        )
        enough = _reached(values, weights, guess, share)
        low = jnp.where(enough | (low >= high), low, _next_above(values, weights, guess))
        return low, jnp.where(enough, below, high)

    start = _next_above(values, weights, -jnp.inf), -_next_above(-values, weights, -jnp.inf)
    return loops.while_loop(lambda bracket: (bracket[0] < bracket[1]).any(), halve, start)[0]


def medians(values: Array, weights: Array) -> Array:
    """Return each column's median, or 0, with the derivative of the values selected."""
    fixed, weights = lax.stop_gradient((values, weights))
    low = weighted_quantile(fixed, weights, 0.5)
    beyond = _reached(fixed, weights, low, 0.5 + max(MEDIAN_TIE_SLACK * epsilon(values), TIE))
    high = jnp.where(beyond, low, _next_above(fixed, weights, low))

    def selected(value: Array) -> Array:
        chosen = jnp.where(fixed == value, weights, 0)
        change = (chosen * jnp.where(chosen > 0, values - fixed, 0)).sum(-2, keepdims=True)
        return change * safe_reciprocal(chosen.sum(-2, keepdims=True))

    middle = jnp.where(low == high, low, low / 2 + high / 2)
    return jnp.where(jnp.isfinite(middle), middle, 0) + (selected(low) + selected(high)) / 2


def middle_values(values: Array, weights: Array) -> Array:
    """Return the lower and the upper median of positive values.

    Whole weights act as repetitions. The derivative is that of the values selected.
    """
    fixed, weights = lax.stop_gradient((values, weights))
    slack = MEDIAN_TIE_SLACK * epsilon(values)
    halves = weights.sum() * jnp.array([0.5 - slack, 0.5 + slack], weights.dtype)
    info = jnp.finfo(values.dtype)

    # Bisect the exponent and then the mantissa. The values' bits would do as well, but a TPU
    # emulates 64-bit floats and has no such bits.
    def bisect(carry: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        low, high = carry
        guess = jnp.where(high / 4 > low, jnp.sqrt(low) * jnp.sqrt(high), low / 2 + high / 2)
        short = jnp.where(fixed[None] < guess[:, None], weights[None], 0).sum(1) < halves
        return (jnp.where(short, guess, low), jnp.where(short, high, guess)), None

    start = (jnp.full_like(halves, 4 * info.tiny), jnp.full_like(halves, info.max))
    (low, _), _ = loops.scan(bisect, start, jnp.arange(info.bits + 2))
    found = jnp.where((fixed[None] >= low[:, None]) & (weights[None] > 0), fixed[None], info.max)
    chosen = jnp.where(fixed[None] == found.min(1, keepdims=True), weights[None], 0)
    chosen = chosen * safe_reciprocal(chosen.sum(1, keepdims=True))
    return (chosen * jnp.where(chosen > 0, values[None], 0)).sum(1)
