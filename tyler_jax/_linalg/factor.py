"""Cholesky factors and triangular solves of p x p matrices.

A whitener of a positive definite Q is a matrix W with W Q Wᴴ = I. Here it is L⁻¹, for the
lower-triangular Cholesky factor L = chol(Q).

On a CPU all but the largest matrices avoid LAPACK. OpenBLAS wakes its own threads, which then spin
for a tenth of a second and halve the speed of XLA's products.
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
from .elementary import divide, log
from .triangular import times_adjoint

# Each MAX_LOOP_SIZE is the largest p that this file's own loops handle in place of a library. On a
# GPU or an unknown device, a library call for each member of a batch costs more than the arithmetic
# up to this size.
_MAX_LOOP_SIZE = 5
# On a CPU, LAPACK gains more beyond this size than its spinning threads cost.
_CPU_MAX_LOOP_SIZE = 256
# The limit on a CPU where each row of the data has its own matrix to factorise. It is lower because
# XLA then has little other work for the spinning threads to slow down.
_CPU_MAX_LOOP_SIZE_PER_ROW = 16
# A TPU's library routines are loops too, of padded products that take seconds to compile in a
# batch.
_TPU_MAX_LOOP_SIZE = 64
# The loops split a matrix larger than this in halves, so that products do most of the work.
_MAX_UNBLOCKED_SIZE = 128


def _uses_library(p: int, per_row: bool) -> bool:
    """Tell whether a p x p matrix goes to LAPACK, or to the device's equivalent."""
    if on_tpu():
        return p > _TPU_MAX_LOOP_SIZE
    return p > (
        _MAX_LOOP_SIZE
        if not on_cpu()
        else _CPU_MAX_LOOP_SIZE_PER_ROW
        if per_row
        else _CPU_MAX_LOOP_SIZE
    )


@per_platform
def solve_lower(L: Array, B: Array) -> Array:
    """Return L⁻¹B for a lower-triangular L."""
    if _uses_library(len(L), False):
        return lapack.solve_lower(L, B)
    if len(L) > _MAX_UNBLOCKED_SIZE:
        k = len(L) // 2
        top = mm(invert_lower(L[:k, :k]), B[:k])
        return jnp.concatenate([top, solve_lower(L[k:, k:], B[k:] - mm(L[k:, :k], top))])

    def substitute(B: Array, j: Array) -> tuple[Array, None]:
        column = _slice_at(L, j, 1)
        return _eliminate_below(
            B, j, divide(_slice_at(B, j, 0), _slice_at(column, j, 0)), column
        ), None

    return loops.scan(substitute, B, jnp.arange(len(L), dtype=jnp.uint32))[0]


def _kernel_whiten(A: Array, B: Array | None) -> Array:
    """Return chol(A)⁻¹ B from the C++ kernel, or the inverse of a triangular A if B is None."""
    inputs, outputs = {"X": A, "whitener": B}, {"whitener": (A.shape, A.dtype)}
    return calls.call_traced({"operation": "whiten"}, inputs, outputs)["whitener"]


# `invert_lower` and `inverse_cholesky` have custom derivatives, as JAX cannot differentiate the
# C++ kernel. This also spares it differentiating their loops.
@jax.custom_jvp
def invert_lower(L: Array) -> Array:
    """Return L⁻¹ for a lower-triangular L."""
    return _kernel_whiten(L, None) if has_kernel() else solve_lower(L, identity_like(L))


@invert_lower.defjvp
def _invert_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W = invert_lower(*primals)
    return W, -mm(mm(W, jnp.tril(tangents[0])), W)


@per_platform
def whiten(M: Array, B: Array, *, per_row: bool = False) -> Array:
    """Return chol(M)⁻¹ B for a lower-triangular B. It is finite if M is positive definite.

    `per_row` says that the call is vmapped over the rows of the data, and only affects speed.
    """
    if has_kernel():
        return _kernel_whiten(M, B)
    if _uses_library(len(M), per_row):
        return lapack.solve_lower(lapack.cholesky(M), B)
    if len(M) > _MAX_UNBLOCKED_SIZE:
        k = len(M) // 2
        W_top = inverse_cholesky(M[:k, :k])
        below, top = mm(M[k:, :k], adjoint(W_top)), mm(W_top, B[:k])
        bottom = whiten(M[k:, k:] - mm(below, adjoint(below)), B[k:] - mm(below, top))
        return jnp.concatenate([top, bottom])

    def eliminate(A: Array, j: Array) -> tuple[Array, None]:
        inverse_root = lax.rsqrt(_slice_at(_slice_at(A, j, 0), j, 1).real)
        pivot_row, column = (scale(_slice_at(A, j, axis), inverse_root) for axis in (0, 1))
        return _eliminate_below(A, j, pivot_row, column), None

    augmented = jnp.concatenate([M, B], axis=1)
    return loops.scan(eliminate, augmented, jnp.arange(len(M), dtype=jnp.uint32))[0][:, len(M) :]


def _slice_at(A: Array, j: Array, axis: int) -> Array:
    """Return row j (axis 0) or column j (axis 1) of A, as a matrix."""
    return lax.dynamic_slice_in_dim(A, j, 1, axis)


def _eliminate_below(A: Array, j: Array, pivot_row: Array, column: Array) -> Array:
    """Take one step of Gaussian elimination.

    Row j of A becomes `pivot_row`, and `column[i] * pivot_row` is subtracted from each row i > j.
    """
    row = jnp.arange(len(A), dtype=j.dtype)[:, None]
    return jnp.where(row == j, pivot_row, A - jnp.where(row > j, column, 0) * pivot_row)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_cholesky(M: Array, per_row: bool = False) -> Array:
    """Return the lower-triangular W with W M Wᴴ = I. `per_row` is as in `whiten`."""
    return whiten(M, identity_like(M), per_row=per_row)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(
    per_row: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    W = inverse_cholesky(primals[0], per_row)
    return W, -mm(dense.cholesky_tangent(mm(mm(W, tangents[0]), adjoint(W))), W)


def far_from_identity(M: Array) -> Array:
    """Tell whether M is so far from I, in the Frobenius norm, that it may be nearly singular."""
    return squared_norm(M - identity_like(M)) > FAR_FROM_IDENTITY


def shift_diagonal(M: Array, is_far: Array | None = None) -> Array:
    """Enlarge a Gram matrix's diagonal slightly, if rounding may have left the matrix indefinite.

    The shift applies only where `is_far` holds, which by default is `far_from_identity(M)`.
    """
    is_far = far_from_identity(M) if is_far is None else is_far
    shift = max(ROUNDING_SLACK * len(M) * epsilon(M), dense.rank_tolerance(M))
    return jnp.where(jnp.eye(len(M), dtype=bool) & is_far, M * (1 + shift), M)


def shifted_whiten(M: Array, W: Array) -> Array:
    """Return chol(M)⁻¹ W for a Gram matrix M, after `shift_diagonal`.

    Where the diagonal is shifted the result whitens only in part, and the next pass over the data
    improves it: this is repeated shifted Cholesky QR.
    """
    return whiten(shift_diagonal(M), W)


def first_order_whiten(R: Array, W: Array) -> Array:
    """Return chol(I + R)⁻¹ W to first order in the Hermitian R, by one product."""
    tangent = jnp.where(jnp.eye(len(R), dtype=bool), R.real.astype(R.dtype) / 2, jnp.tril(R))
    return W - square_mm(tangent, W)


def at_trace_p(W: Array) -> tuple[Array, Array]:
    """Rescale a whitener W so that Q = (WᴴW)⁻¹ has trace p, and return it with L = W⁻¹."""
    L = invert_lower(W)
    # Rows of length 1 need no guard against overflow here, and one would slow every step.
    factor = jnp.sqrt(squared_norm(L) / len(L))
    return scale(W, factor), scale(L, divide(1, factor))


def scatter_from_root(L: Array) -> Array:
    """Return LLᴴ, exactly Hermitian."""
    return dense.hermitian(times_adjoint(L))


def scatter_and_inverse(W: Array, L: Array) -> tuple[Array, Array]:
    """Return Q = LLᴴ and Q⁻¹ = WᴴW, from the whitener W and its inverse L."""
    return scatter_from_root(L), scatter_from_root(adjoint(W))


def log_det(W: Array, active: Array | None = None) -> Array:
    """Return log det Q from its whitener W, over the coordinates that `active` marks, or all."""
    logs = log(dense.diagonal(W))
    return -2 * (logs if active is None else jnp.where(active, logs, 0)).sum()
