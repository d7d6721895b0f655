"""Factorisations by JAX's library calls, which on a CPU go to LAPACK one matrix at a time.

jaxlib spreads a batched call over XLA's own threads and waits for them. As many such calls at once
as there are threads therefore deadlock. A call on one matrix runs on the calling thread.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .._runtime.hardware import may_be_tpu, on_cpu, per_platform
from .dense import adjoint, cholesky_tangent, diagonal, hermitian, identity_like, mm, scale
from .elementary import divide

_solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)


def solve_lower(L: Array, B: Array) -> Array:
    """Return L⁻¹B for a lower-triangular L."""
    if on_cpu():
        return _sequential_solve(L, B)
    if may_be_tpu():  # XLA would divide by the diagonal, which a TPU does inexactly.
        inverse = divide(1, diagonal(L))[:, None]
        return _solve(scale(L, inverse), scale(B, inverse), unit_diagonal=True)
    return _solve(L, B)


def cholesky(M: Array) -> Array:
    """Return the lower-triangular L with LLᴴ = M."""
    return _sequential_cholesky(M) if on_cpu() else _cholesky(M)


@per_platform
def eigh(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues in ascending order, and the eigenvectors as columns."""
    values, vectors = _sequential_eigh(A) if on_cpu() else jnp.linalg.eigh(A)
    return values, vectors


@per_platform
def qr(M: Array, *, mode: str) -> Any:
    """Return what `jnp.linalg.qr` does for one matrix. It is not to be differentiated."""
    factorise = functools.partial(jnp.linalg.qr, mode=mode)
    return (sequential_vmap(factorise) if on_cpu() else factorise)(M)


@per_platform
def svd(M: Array) -> tuple[Array, Array, Array]:
    """Return what `jnp.linalg.svd` does for one square matrix. It is not to be differentiated."""

    def factorise(M: Array) -> tuple[Array, Array, Array]:
        left, values, right = jnp.linalg.svd(M, full_matrices=False)
        return left, values, right

    return (sequential_vmap(factorise) if on_cpu() else factorise)(M)


@per_platform
def solve(M: Array, B: Array) -> tuple[Array, Array]:
    """Return M⁻¹B and the sign of det M, for one real matrix. It is not to be differentiated."""

    def by_lu(M: Array, B: Array) -> tuple[Array, Array]:
        LU, pivots, permutation = lax.linalg.lu(M)
        signs = jnp.sign(LU.diagonal())
        signs = jnp.where(pivots == jnp.arange(len(M), dtype=pivots.dtype), signs, -signs)
        lower = _solve(LU, B[permutation], unit_diagonal=True)
        return lax.linalg.triangular_solve(LU, lower, left_side=True), signs.prod()

    return (sequential_vmap(by_lu) if on_cpu() else by_lu)(M, B)


# JAX cannot transpose a custom vmap rule, so each function below has a custom derivative that is
# linear in the tangents through matrix products alone.


@jax.custom_jvp
def _sequential_solve(L: Array, B: Array) -> Array:
    return sequential_vmap(_solve)(L, B)


@_sequential_solve.defjvp
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (L, _), (dL, dB) = primals, tangents
    X = _sequential_solve(*primals)
    return X, mm(_sequential_solve(L, identity_like(L)), dB - mm(jnp.tril(dL), X))


@jax.custom_jvp
def _sequential_cholesky(M: Array) -> Array:
    return sequential_vmap(_cholesky)(M)


@_sequential_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    L = _sequential_cholesky(*primals)
    W = _sequential_solve(L, identity_like(L))
    return L, mm(L, cholesky_tangent(mm(mm(W, tangents[0]), adjoint(W))))


@jax.custom_jvp
def _sequential_eigh(A: Array) -> tuple[Array, Array]:
    return sequential_vmap(lambda A: tuple(jnp.linalg.eigh(A)))(A)


@_sequential_eigh.defjvp
def _eigh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, V = _sequential_eigh(*primals)
    dA_in_eigenbasis = mm(mm(adjoint(V), hermitian(tangents[0])), V)
    identity = jnp.eye(len(V), dtype=values.dtype)
    inverse_gaps = 1 / (values[None] - values[:, None] + identity) - identity
    return (values, V), (
        jnp.diagonal(dA_in_eigenbasis).real,
        mm(V, dA_in_eigenbasis * inverse_gaps.astype(V.dtype)),
    )
