"""Lanczos for the one leading vector of a formed matrix, in few operations."""

import jax.numpy as jnp
from jax import Array, lax

from .._runtime import loops
from .._thresholds import SAFE_SQUARINGS, SQUARINGS
from .dense import diagonal, epsilon, inner, mm, scale, square_mm, squared_norm


def leading_vector(A: Array, start: Array, num_steps: int) -> Array:
    """Return the unit Ritz vector of the Hermitian A whose value is largest in magnitude."""
    if num_steps >= len(A):  # The Krylov space is the whole space.
        return _unit(_dominant(A))

    # Lost orthogonality only repeats a Ritz value, so three terms will do for one vector.
    def extend(
        carry: tuple[Array, Array], _: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        last, rest = carry
        v, beta = _unit(rest), jnp.sqrt(squared_norm(rest))
        image = mm(A, v)
        alpha = inner(v, image)
        return (v, image - scale(v, alpha) - scale(last, beta)), (v, alpha, beta)

    first = jnp.zeros_like(start), start
    basis, alphas, betas = loops.unrolled_scan(extend, first, num_steps)[1]
    i, j = jnp.arange(num_steps)[:, None], jnp.arange(num_steps)[None]
    beside = jnp.where(i == j + 1, betas[:, None], jnp.where(j == i + 1, betas[None], 0))
    H = jnp.where(i == j, alphas[None], beside)
    return _unit(mm(_dominant(H).astype(A.dtype), basis))


def _unit(v: Array) -> Array:
    return scale(v, lax.rsqrt(squared_norm(v) + jnp.finfo(v.dtype).tiny))


def _dominant(H: Array) -> Array:
    """Find that vector of a tiny matrix by squaring it, which a batch does faster than `eigh`."""
    power = H = _unit(H)
    for k in range(SQUARINGS):
        power = _unit(power) if k == SAFE_SQUARINGS else power
        power = square_mm(power, power)
    is_largest = jnp.arange(len(H)) == diagonal(power).argmax()
    v = jnp.where(is_largest[None], power, 0).sum(1)
    v = jnp.where(v.any(), v, is_largest.astype(v.dtype))
    # Squaring cannot tell λ from −λ. Adding ±|λ| v to Hv cancels the lesser of the two.
    image = (H * v[None]).sum(1)
    size = jnp.sqrt(squared_norm(image) / squared_norm(v)) + epsilon(H)
    return image + scale(v, jnp.where(inner(v, image) < 0, -size, size))
