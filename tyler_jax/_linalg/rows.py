"""Normalise rows and weights of any magnitude, with no overflow and no division by zero."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime.nan_gradients import nan_where
from .dense import abs2, mm, scale
from .elementary import divide, log

# Lengths are capped at this number divided by `finfo.tiny`, the smallest normal number, so that
# their reciprocals do not underflow.
_MAX_LENGTH_TIMES_TINY = 0.25


@jax.custom_jvp
def normalize_rows(X: Array) -> tuple[Array, Array]:
    """Split the rows into unit vectors and lengths, with no overflow in the squares.

    A zero row gives a zero vector and length 0. A row with NaN or infinity gives a zero
    vector and length NaN. Both have derivative zero.
    """
    tiny = jnp.finfo(X.dtype).tiny
    magnitudes = jnp.maximum(abs(X.real), abs(X.imag)) if jnp.iscomplexobj(X) else abs(X)
    largest = jnp.clip(magnitudes.max(-1, keepdims=True), tiny, 1 / tiny)
    scaled = scale(X, divide(1, largest))
    squares = abs2(scaled).sum(-1, keepdims=True)
    finite = jnp.isfinite(squares)
    unit = jnp.where(finite & (squares > 0), scale(scaled, lax.rsqrt(squares)), 0)
    length = jnp.minimum(largest * jnp.sqrt(squares), _MAX_LENGTH_TIMES_TINY / tiny)
    return unit, (length + nan_where(~finite, X))[..., 0]


@normalize_rows.defjvp
def _normalize_rows_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    unit, length = normalize_rows(*primals)
    (dX,) = tangents
    d_length = (unit.conj() * dX).real.sum(-1)
    d_unit = scale(dX - scale(unit, d_length[..., None]), safe_reciprocal(length)[..., None])
    return (unit, length), (d_unit, d_length)


@jax.custom_jvp
def subtract(X: Array, centre: Array) -> Array:
    """Return X − centre, which is exactly 0 wherever the two are equal.

    XLA may fuse a plain subtraction with the product that made X. That product's rounding error is
    then left over, and gives a row on the centre a direction.
    """
    return jnp.where(centre == X, 0 * X, X - centre)


@subtract.defjvp
def _subtract_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return subtract(*primals), tangents[0] - tangents[1]


def first_row(X: Array, mask: Array) -> Array:
    """Return the first row of X where the mask holds, or zeros if it holds nowhere.

    The row is selected by a sum, as a gather would collect sharded rows on one device.
    """
    index = jnp.arange(len(X))
    return jnp.where((index == jnp.where(mask, index, len(X)).min())[:, None], X, 0).sum(0)


def safe_reciprocal(a: Array) -> Array:
    """Return 1/a where a is positive and 0 elsewhere, with finite derivatives."""
    return jnp.where(a > 0, divide(1, jnp.where(a > 0, a, 1)), 0)


def normalize_weights(weights: Array) -> Array:
    """Scale the weights to sum to 1, with no overflow."""
    weights = weights * safe_reciprocal(lax.stop_gradient(weights.max()))
    return weights * safe_reciprocal(weights.sum())


def safe_log(a: Array) -> Array:
    """Return log a, but 0 where a is 0, as it is for a row that is left out."""
    return log(jnp.where(a == 0, 1, a))


def normalize_whitened_rows(X: Array, W: Array | None) -> tuple[Array, Array]:
    """Return the unit vectors and the lengths of the rows Wxᵢ, or of the xᵢ if W is None.

    Unlike in `normalize_rows`, a row that is not finite has length 0.
    """
    unit, length = normalize_rows(X)
    length = jnp.where(length > 0, length, 0)
    if W is None:
        return unit, length
    unit, whitened_length = normalize_rows(mm(unit, W.T))
    return unit, jnp.minimum(
        length * whitened_length, _MAX_LENGTH_TIMES_TINY / jnp.finfo(length.dtype).tiny
    )
