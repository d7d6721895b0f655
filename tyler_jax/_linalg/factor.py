"""Cholesky factors and triangular solves of p x p matrices.

On a CPU all but the largest avoid LAPACK. OpenBLAS wakes its own threads, which then spin for a
tenth of a second and halve the speed of XLA's products.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._cpu import calls
from .._runtime import loops
from .._runtime.hardware import has_kernel, on_cpu, on_tpu, per_platform
from .._thresholds import FAR_FROM_IDENTITY, ROUNDING_SLACK
from . import dense, lapack
from .dense import adjoint, epsilon, identity_like, mm, scale, square_mm, squared_norm
from .triangular import times_adjoint

# Up to this size a library call for each member of a batch costs more than the arithmetic.
_TINY = 5
# Larger matrices are split in halves, so that products do most of the work.
_BLOCK = 128
# Beyond this size LAPACK gains more than the spinning costs.
_LARGE = 256
# The same for a factor of each row, which leaves XLA little else to do.
_LARGE_OF_MANY = 16
# A TPU's own factors are loops too, of padded products that take seconds to compile in a batch.
_LARGE_ON_TPU = 64


def _by_library(p: int, many: bool) -> bool:
    if on_tpu():
        return p > _LARGE_ON_TPU
    return p > (_TINY if not on_cpu() else _LARGE_OF_MANY if many else _LARGE)


@per_platform
def solve_lower(L: Array, B: Array) -> Array:
    """Return L⁻¹B for a lower-triangular L."""
    if _by_library(len(L), False):
        return lapack.solve_lower(L, B)
    if len(L) > _BLOCK:
        k = len(L) // 2
        top = mm(invert_lower(L[:k, :k]), B[:k])
        return jnp.concatenate([top, solve_lower(L[k:, k:], B[k:] - mm(L[k:, :k], top))])

    def substitute(B: Array, j: Array) -> tuple[Array, None]:
        column = _line(L, j, 1)
        return _clear(B, j, _line(B, j, 0) / _line(column, j, 0), column), None

    return loops.scan(substitute, B, jnp.arange(len(L), dtype=jnp.uint32))[0]


def _by_kernel(A: Array, B: Array | None) -> Array:
    inputs, outputs = {"X": A, "whitener": B}, {"whitener": (A.shape, A.dtype)}
    return calls.call_traced({"operation": "whiten"}, inputs, outputs)["whitener"]


# The two inverses state their derivatives, which serves the kernel and spares JAX their loops.
@jax.custom_jvp
def invert_lower(L: Array) -> Array:
    return _by_kernel(L, None) if has_kernel() else solve_lower(L, identity_like(L))


@invert_lower.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W = invert_lower(*primals)
    return W, -mm(mm(W, jnp.tril(tangents[0])), W)


@per_platform
def whiten(M: Array, B: Array, *, many: bool = False) -> Array:
    """Return chol(M)⁻¹ B for a lower-triangular B. It is finite if M is positive definite."""
    if has_kernel():
        return _by_kernel(M, B)
    if _by_library(len(M), many):
        return lapack.solve_lower(lapack.cholesky(M), B)
    if len(M) > _BLOCK:
        k = len(M) // 2
        pivot = inverse_cholesky(M[:k, :k])
        below, top = mm(M[k:, :k], adjoint(pivot)), mm(pivot, B[:k])
        rest = whiten(M[k:, k:] - mm(below, adjoint(below)), B[k:] - mm(below, top))
        return jnp.concatenate([top, rest])

    def eliminate(A: Array, j: Array) -> tuple[Array, None]:
        inverse_root = lax.rsqrt(_line(_line(A, j, 0), j, 1).real)
        pivot, column = (scale(_line(A, j, axis), inverse_root) for axis in (0, 1))
        return _clear(A, j, pivot, column), None

    both = jnp.concatenate([M, B], axis=1)
    return loops.scan(eliminate, both, jnp.arange(len(M), dtype=jnp.uint32))[0][:, len(M) :]


def _line(A: Array, j: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(A, j, 1, axis)


def _clear(A: Array, j: Array, pivot: Array, column: Array) -> Array:
    """Put `pivot` in row j, and take its multiples from the rows below."""
    row = jnp.arange(len(A), dtype=j.dtype)[:, None]
    return jnp.where(row == j, pivot, A - jnp.where(row > j, column, 0) * pivot)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_cholesky(M: Array, many: bool = False) -> Array:
    """Return the lower-triangular W with W M Wᴴ = I."""
    return whiten(M, identity_like(M), many=many)


@inverse_cholesky.defjvp
def _factor_jvp(many: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W = inverse_cholesky(primals[0], many)
    return W, -mm(dense.cholesky_tangent(mm(mm(W, tangents[0]), adjoint(W))), W)


def far_from_identity(M: Array) -> Array:
    """Tell whether M may be nearly singular."""
    return squared_norm(M - identity_like(M)) > FAR_FROM_IDENTITY


def shift_diagonal(M: Array, far: Array | None = None) -> Array:
    """Make a Gram matrix definite that rounding may have left indefinite, as it is `far` from I."""
    far = far_from_identity(M) if far is None else far
    shift = max(ROUNDING_SLACK * len(M) * epsilon(M), dense.rank_tolerance(M))
    return jnp.where(jnp.eye(len(M), dtype=bool) & far, M * (1 + shift), M)


def shifted_whiten(M: Array, W: Array) -> Array:
    """Return chol(M)⁻¹ W for a Gram matrix M.

    Where the diagonal is raised the result is a partial whitener, which the next pass over the
    data improves: this is repeated shifted Cholesky QR.
    """
    return whiten(shift_diagonal(M), W)


def first_order_whiten(R: Array, W: Array) -> Array:
    """Return chol(I + R)⁻¹ W to first order in the Hermitian R, by one product."""
    half = jnp.where(jnp.eye(len(R), dtype=bool), R.real.astype(R.dtype) / 2, jnp.tril(R))
    return W - square_mm(half, W)


def at_trace_p(W: Array) -> tuple[Array, Array]:
    """Return a whitener and its inverse, at the scale where Q has trace p."""
    L = invert_lower(W)
    size = jnp.sqrt(squared_norm(L) / len(L))  # Unit rows need no guard, and a step would pay.
    return scale(W, size), scale(L, 1 / size)


def scatter_from_root(L: Array) -> Array:
    """Return LLᴴ, exactly Hermitian."""
    return dense.hermitian(times_adjoint(L))


def scatter_and_inverse(W: Array, L: Array) -> tuple[Array, Array]:
    """Return Q and its inverse."""
    return scatter_from_root(L), scatter_from_root(adjoint(W))
