"""Factorisations by JAX's library calls, which on a CPU go to LAPACK one matrix at a time.

jaxlib spreads a batched call over XLA's own threads and waits for them. As many such calls at once
as there are threads therefore deadlock. A call on one matrix runs on the calling thread.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .._runtime.hardware import on_cpu, per_platform
from .dense import adjoint, cholesky_tangent, hermitian, identity_like, mm

_solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)


def solve_lower(L: Array, B: Array) -> Array:
    """Return L⁻¹B for a lower-triangular L."""
    return _sequential_solve(L, B) if on_cpu() else _solve(L, B)


def cholesky(M: Array) -> Array:
    """Return the lower-triangular L with LLᴴ = M."""
    return _sequential_cholesky(M) if on_cpu() else _cholesky(M)


@per_platform
def eigh(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues in ascending order, and the eigenvectors as columns."""
    values, vectors = _sequential_eigh(A) if on_cpu() else jnp.linalg.eigh(A)
    return values, vectors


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
