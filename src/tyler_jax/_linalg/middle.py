"""The middle of weighted values, found by counting: a sort would gather sharded rows."""

import jax.numpy as jnp
from jax import Array, lax

from .dense import epsilon
from .rows import reciprocal


def middle_values(values: Array, weights: Array) -> Array:
    """Return the lower and the upper median of values that are not negative.

    Whole weights act as repetitions. The derivative is that of the values selected.
    """
    bits = jnp.finfo(values.dtype).bits
    # Floats that are not negative are ordered as their bit patterns are.
    codes = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.dtype(f"int{bits}"))
    weights = lax.stop_gradient(weights)
    slack = 8 * epsilon(values)
    halves = weights.sum() * jnp.array([0.5 - slack, 0.5 + slack], weights.dtype)

    def try_bit(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = carry
        below = jnp.where(codes[None] < (found | bit)[:, None], weights[None], 0).sum(1)
        return jnp.where(below < halves, found | bit, found), bit >> 1

    start = (jnp.zeros(2, codes.dtype), jnp.asarray(1 << (bits - 2), codes.dtype))
    found, _ = lax.fori_loop(0, bits - 1, try_bit, start)
    chosen = jnp.where(codes[None] == found[:, None], weights[None], 0)
    chosen = chosen * reciprocal(chosen.sum(1, keepdims=True))
    return (chosen * jnp.where(chosen > 0, values[None], 0)).sum(1)
