"""NaN for a failure, kept out of the gradient of a loss that masks it.

Zero times NaN is NaN, so the derivative is taken at finite stand-ins. It then becomes NaN wherever
it is not zero, and a loss that does use the failure gets no made-up gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def nan_where(condition: Array, like: Array) -> Array:
    """Return NaN where the condition holds and 0 elsewhere. A NaN literal trips `debug_nans`."""
    return 0 / jnp.where(condition, 0, jnp.ones((), like.real.dtype))


def _spoiled(failed: Array, tangent: Array) -> Array:
    """This is not linear, but as the solve of an identity JAX transposes it to itself."""

    def spoil(_: Any, a: Array) -> Array:
        return a + nan_where(failed & (a != 0), a).astype(a.dtype)

    out: Array = lax.custom_linear_solve(lambda a: a, tangent, spoil, symmetric=True)
    return out


@jax.custom_jvp
def nan_if(failed: Array, value: Array) -> Array:
    return value + nan_where(failed, value).astype(value.dtype)


@nan_if.defjvp
def _nan_if_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    return nan_if(*primals), _spoiled(primals[0], tangents[1])


def with_masked_nan_gradient(
    function: Callable[[Array, Array], Array], rows: Array, W: Array, gaps: bool = False
) -> Array:
    """Apply a function that gives a vector for each row. With `gaps` a row may hold NaN."""

    @jax.custom_jvp
    def apply(rows: Array, W: Array) -> Array:
        return function(rows, W)

    @apply.defjvp
    def rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, W = primals
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            bad_rows = (jnp.isinf(rows) if gaps else ~jnp.isfinite(rows)).any(-1, keepdims=True)
            bad_fit = ~jnp.isfinite(W).all((-2, -1), keepdims=True)
            stand_ins = (
                jnp.where(bad_rows, 0, rows),
                jnp.where(bad_fit, jnp.eye(W.shape[-1], dtype=W.dtype), W),
            )
            tangent = jax.jvp(function, stand_ins, tangents)[1]
            failed = jnp.broadcast_to(bad_rows | bad_fit, tangent.shape)
            return apply(rows, W), _spoiled(failed, tangent)

    return apply(rows, W)
