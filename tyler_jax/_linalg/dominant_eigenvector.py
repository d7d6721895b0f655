"""The dominant eigenvector of a dense Hermitian matrix, by Lanczos in few XLA operations."""

import jax.numpy as jnp
from jax import Array, lax

from .._runtime import loops
from .._thresholds import SAFE_SQUARINGS, SQUARINGS
from .dense import diagonal, epsilon, inner, mm, scale, square_mm, squared_norm


def leading_vector(A: Array, start: Array, num_steps: int) -> Array:
    """Return the unit Ritz vector of the Hermitian A whose Ritz value is largest in magnitude.

    It comes from `num_steps` Lanczos steps from the vector `start`.
    """
    if num_steps >= len(A):  # The Krylov space is the whole space.
        return _normalize(_dominant_by_squaring(A))

    # Lost orthogonality only repeats a Ritz value, so for one vector the three-term recurrence
    # needs no reorthogonalisation.
    def lanczos_step(
        carry: tuple[Array, Array], _: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        previous, residual = carry
        v, beta = _normalize(residual), jnp.sqrt(squared_norm(residual))
        Av = mm(A, v)
        alpha = inner(v, Av)
        return (v, Av - scale(v, alpha) - scale(previous, beta)), (v, alpha, beta)

    initial = jnp.zeros_like(start), start
    basis, alphas, betas = loops.unrolled_scan(lanczos_step, initial, num_steps)[1]
    i, j = jnp.arange(num_steps)[:, None], jnp.arange(num_steps)[None]
    off_diagonal = jnp.where(i == j + 1, betas[:, None], jnp.where(j == i + 1, betas[None], 0))
    H = jnp.where(i == j, alphas[None], off_diagonal)
    return _normalize(mm(_dominant_by_squaring(H).astype(A.dtype), basis))


def _normalize(v: Array) -> Array:
    """Scale a vector or a matrix to Frobenius norm 1. Zero stays zero."""
    return scale(v, lax.rsqrt(squared_norm(v) + jnp.finfo(v.dtype).tiny))


def _dominant_by_squaring(H: Array) -> Array:
    """Return the dominant eigenvector of a tiny Hermitian matrix, not normalised.

    It is a column of a high power of H. In a batch, repeated squaring is faster than `eigh`.
    """
    power = H = _normalize(H)
    for k in range(SQUARINGS):
        power = _normalize(power) if k == SAFE_SQUARINGS else power
        power = square_mm(power, power)
    is_largest = jnp.arange(len(H)) == diagonal(power).argmax()
    is_zero = (diagonal(power) == 0) & is_largest
    v = mm(power, is_largest.astype(H.dtype)) + is_zero.astype(H.dtype)
    # Squaring cannot tell λ from −λ. Adding ±|λ| v to Hv cancels the lesser of the two.
    Hv = mm(H, v)
    magnitude = jnp.sqrt(squared_norm(Hv) / squared_norm(v)) + epsilon(H)
    return Hv + scale(v, jnp.where(inner(v, Hv) < 0, -magnitude, magnitude))
