"""The Hermitian whitener Q^(−1/2) of ZCA, from any whitener W of Q.

It is the factor P of the polar decomposition W = UP. Formed as UᴴW, it whitens as accurately as W
does for any unitary U, even an inaccurate one. An eigendecomposition of Q would square the
condition number.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import lapack
from .dense import adjoint, hermitian, identity_like, mm, scale
from .rows import safe_reciprocal


def hermitian_whitener(W: Array) -> Array:
    """Return (WᴴW)^½ for one whitener W. Its derivatives are finite at equal eigenvalues too."""
    finite = jnp.where(jnp.isfinite(W).all(), W, identity_like(W))
    U = _unitary_factor(finite, *_sorted_svd(lax.stop_gradient(finite)))
    return mm(adjoint(U), W)


def numpy_hermitian_whitener(W: np.ndarray) -> np.ndarray:
    """Return (WᴴW)^½ in 64 bits, for whiteners (..., p, p)."""
    finite = np.where(np.isfinite(W), W, 0).astype(np.result_type(W, float))
    order = np.argsort(-abs(finite).max(-2, keepdims=True))
    left, _, right = np.linalg.svd(np.take_along_axis(finite, order, -1))
    return np.asarray(adjoint(np.take_along_axis(left @ right, order.argsort(), -1)) @ W)


def _sorted_svd(W: Array) -> tuple[Array, Array, Array]:
    """Return A, σ and Bᴴ with W = A diag(σ) Bᴴ, and a σ of exactly 0 for each zero row of W.

    With the largest columns first, the small singular values stay accurate in mixed units.
    """
    order = jnp.argsort(-abs(W).max(0))
    left, values, right = lapack.svd(W[:, order])
    values = jnp.where(jnp.arange(len(W)) < W.any(1).sum(), values, 0)
    return left, values, right[:, jnp.argsort(order)]


@jax.custom_jvp
def _unitary_factor(W: Array, left: Array, values: Array, right: Array) -> Array:
    """Return the U of W = UP as a function of W, given W's singular value decomposition."""
    return mm(left, right)


@_unitary_factor.defjvp
def _unitary_factor_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Solve PΩ + ΩP = UᴴdW − dWᴴU for dU = UΩ.

    That divides by sums of singular values, where the singular vectors' own derivatives divide by
    their differences.
    """
    W, _, values, right = primals
    U = _unitary_factor(*primals)
    P, change = hermitian(mm(adjoint(U), W)), mm(adjoint(U), tangents[0])
    inverse_sums = safe_reciprocal(values[:, None] + values[None])

    def solve(basis: Array, C: Array) -> Array:
        in_basis = scale(mm(mm(basis, C), adjoint(basis)), inverse_sums)
        return mm(mm(adjoint(basis), in_basis), basis)

    # As a linear solve, this has the right derivatives of its own.
    omega = lax.custom_linear_solve(
        lambda omega: mm(P, omega) + mm(omega, P),
        change - adjoint(change),
        solve=lambda _, C: solve(right, C),
        transpose_solve=lambda _, C: solve(right.conj(), C),
    )
    return U, mm(U, omega)
