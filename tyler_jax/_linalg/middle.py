"""The middle of weighted values, found by counting: a sort would gather sharded rows."""

import jax.numpy as jnp
from jax import Array, lax

from .._thresholds import MIDDLE_SLACK
from . import loops
from .dense import epsilon
from .rows import reciprocal


def middle_values(values: Array, weights: Array) -> Array:
    """Return the lower and the upper median of positive values.

    Whole weights act as repetitions. The derivative is that of the values selected.
    """
    fixed, weights = lax.stop_gradient((values, weights))
    slack = MIDDLE_SLACK * epsilon(values)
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
    chosen = chosen * reciprocal(chosen.sum(1, keepdims=True))
    return (chosen * jnp.where(chosen > 0, values[None], 0)).sum(1)
