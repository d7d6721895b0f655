"""Mark failed results with NaN, but keep that NaN out of the gradient of a loss that masks them.

Zero times NaN is NaN, so the derivative is taken at finite substitutes for the failed values. It is
then made NaN wherever it is not zero, so a loss that does use a failed result gets no made-up
gradient.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def nan_where(condition: Array, like: Array) -> Array:
    """Return NaN where the condition holds and 0 elsewhere. A NaN literal trips `debug_nans`."""
    return 0 / jnp.where(condition, 0, jnp.ones((), like.real.dtype))


def _map_tangent(function: Callable[[Array], Array], tangent: Array) -> Array:
    """Apply a function to a tangent in forward mode, and to its cotangent in reverse mode.

    The function is not linear, so JAX could not transpose it. Posed as the solver of a symmetric
    linear system, the identity, it is its own transpose.
    """
    out: Array = lax.custom_linear_solve(
        lambda a: a, tangent, lambda _, a: function(a), symmetric=True
    )
    return out


def _nan_if_nonzero(failed: Array, tangent: Array) -> Array:
    """Return the tangent with NaN in those entries that have failed and are not zero."""
    return _map_tangent(lambda a: a + nan_where(failed & (a != 0), a).astype(a.dtype), tangent)


@jax.custom_jvp
def with_finite_derivative(value: Array) -> Array:
    """Return the value, with 0 for each entry of its tangent or cotangent that is not finite."""
    return value


@with_finite_derivative.defjvp
def _with_finite_derivative_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    finite = _map_tangent(lambda a: jnp.where(jnp.isfinite(a), a, 0), tangents[0])
    return with_finite_derivative(*primals), finite


@jax.custom_jvp
def nan_if(failed: Array, value: Array) -> Array:
    """Return the value with NaN where `failed` holds. There any nonzero derivative is NaN too."""
    return value + nan_where(failed, value).astype(value.dtype)


@nan_if.defjvp
def _nan_if_jvp(
    primals: tuple[Array, Array], tangents: tuple[object, Array]
) -> tuple[Array, Array]:
    return nan_if(*primals), _nan_if_nonzero(primals[0], tangents[1])


def with_masked_nan_gradient(
    function: Callable[[Array, Array], Array], rows: Array, W: Array, allow_nan: bool = False
) -> Array:
    """Return `function(rows, W)`, with a gradient that stays finite if a loss masks the failures.

    The function maps rows (..., n, p) and a whitener (..., p, p) to a vector for each row. A row
    has failed if it or its whitener is not finite. With `allow_nan`, NaN in a row marks a missing
    entry and is no failure.
    """

    @jax.custom_jvp
    def apply(rows: Array, W: Array) -> Array:
        return function(rows, W)

    @apply.defjvp
    def apply_jvp(
        primals: tuple[Array, Array], tangents: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        rows, W = primals
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            bad_rows = (jnp.isinf(rows) if allow_nan else ~jnp.isfinite(rows)).any(
                -1, keepdims=True
            )
            bad_whitener = ~jnp.isfinite(W).all((-2, -1), keepdims=True)
            substitutes = (
                jnp.where(bad_rows, 0, rows),
                jnp.where(bad_whitener, jnp.eye(W.shape[-1], dtype=W.dtype), W),
            )
            tangent = jax.jvp(function, substitutes, tangents)[1]
            failed = jnp.broadcast_to(bad_rows | bad_whitener, tangent.shape)
            return apply(rows, W), _nan_if_nonzero(failed, tangent)

    return apply(rows, W)
