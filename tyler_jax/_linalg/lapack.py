"""LAPACK on a CPU, one matrix at a time.

jaxlib spreads a batched call over XLA's own threads and waits for them. As many such calls at
once as there are threads then wait for ever. A call on one matrix runs in place.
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
    return _solve_in_turn(L, B) if on_cpu() else _solve(L, B)


def cholesky(M: Array) -> Array:
    return _cholesky_in_turn(M) if on_cpu() else _cholesky(M)


@per_platform
def eigh(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues in ascending order, and the eigenvectors as columns."""
    values, vectors = _eigh_in_turn(A) if on_cpu() else jnp.linalg.eigh(A)
    return values, vectors


# JAX cannot transpose a custom vmap rule, so each function states its derivative in products.


@jax.custom_jvp
def _solve_in_turn(L: Array, B: Array) -> Array:
    return sequential_vmap(_solve)(L, B)


@_solve_in_turn.defjvp
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (L, _), (dL, dB) = primals, tangents
    X = _solve_in_turn(*primals)
    return X, mm(_solve_in_turn(L, identity_like(L)), dB - mm(jnp.tril(dL), X))


@jax.custom_jvp
def _cholesky_in_turn(M: Array) -> Array:
    return sequential_vmap(_cholesky)(M)


@_cholesky_in_turn.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    L = _cholesky_in_turn(*primals)
    W = _solve_in_turn(L, identity_like(L))
    return L, mm(L, cholesky_tangent(mm(mm(W, tangents[0]), adjoint(W))))


@jax.custom_jvp
def _eigh_in_turn(A: Array) -> tuple[Array, Array]:
    return sequential_vmap(lambda A: tuple(jnp.linalg.eigh(A)))(A)


@_eigh_in_turn.defjvp
def _eigh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, V = _eigh_in_turn(*primals)
    turned = mm(mm(adjoint(V), hermitian(tangents[0])), V)
    identity = jnp.eye(len(V), dtype=values.dtype)
    inverse_gaps = 1 / (values[None] - values[:, None] + identity) - identity
    return (values, V), (jnp.diagonal(turned).real, mm(V, turned * inverse_gaps.astype(V.dtype)))
