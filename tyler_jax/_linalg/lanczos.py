"""The eigen-oracle: matrix-free block Lanczos in a given inner product."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._inputs.conversion import as_numeric
from .._process import prepare_for_xla
from .._runtime import loops
from . import lapack
from .dense import adjoint, epsilon, hermitian, inner, mm, scale
from .factor import inverse_cholesky
from .rows import normalize_rows

Operator = Callable[[Array], Array]

_NUDGE = 256  # In roundings. After a breakdown it is all that remains of a block.


class RitzPairs(NamedTuple):
    """Ritz values in ascending order, and their vectors as columns."""

    values: Array
    vectors: Array


def lanczos(
    matvec: Operator, start: ArrayLike, num_steps: int, metric: Operator | None = None
) -> RitzPairs:
    """Approximate the extreme eigenpairs of a self-adjoint operator.

    The operator A must be self-adjoint in ⟨a, b⟩ = aᴴMb. The basis is reorthogonalised in
    full. Where the Krylov space ends early it goes on in a new direction, so the Ritz vectors
    are always M-orthonormal.

    Args:
        matvec: v ↦ Av, on arrays of the shape of `start`.
        start: a vector (p,), or a block (p, b) for block Lanczos. Complex if A is.
        num_steps: the number of calls of `matvec`, cut to p // b.
        metric: v ↦ Mv for a positive definite M. None is the identity.

    Returns:
        `values` (k,) in ascending order and `vectors` (p, k), with k = b · num_steps.

    Example:
        >>> import jax.numpy as jnp, tyler_jax as tj
        >>> values, vectors = tj.lanczos(lambda v: jnp.arange(4.0) * v, jnp.ones(4), 4)
        >>> round(float(values[-1]), 4)
        3.0
    """
    prepare_for_xla()
    block = jnp.asarray(as_numeric(start, "start"))
    block = block.astype(jnp.result_type(block, float))
    if block.ndim not in (1, 2) or not 0 < block.size <= len(block) ** 2 or num_steps < 1:
        raise ValueError(
            "lanczos needs a start of shape (p,) or (p, b) with 1 <= b <= p, and num_steps >= 1; "
            f"got shape {block.shape} and num_steps={num_steps}."
        )
    shape = block.shape
    block = block.reshape(len(block), -1)

    def on_blocks(operator: Operator) -> Operator:
        return lambda V: operator(V.reshape(shape)).reshape(V.shape)

    steps = min(num_steps, len(block) // block.shape[1])
    basis, projected = _project(on_blocks(matvec), on_blocks(metric or (lambda v: v)), block, steps)
    values, rotation = lapack.eigh(projected)
    return RitzPairs(values, mm(basis, rotation))


def _project(A: Operator, M: Operator, start: Array, steps: int) -> tuple[Array, Array]:
    """Return an M-orthonormal basis of the Krylov space, and the matrix of A in it."""
    p, b = start.shape
    nudges = np.random.default_rng(0).standard_normal((steps, p, b)) * _NUDGE * epsilon(start)

    def extend(
        carry: tuple[Array, ...], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], Array]:
        V, basis, dual = carry
        column, nudge = step
        V = normalize_rows(V.T)[0].T + nudge
        V = V - mm(basis, mm(adjoint(dual), V))
        V = V if b == 1 else _gram_schmidt(V)
        V = V - mm(basis, mm(adjoint(dual), V))
        V, MV = orthonormalize(V, M(V))
        basis = lax.dynamic_update_slice_in_dim(basis, V, column, axis=1)
        dual = lax.dynamic_update_slice_in_dim(dual, MV, column, axis=1)
        AV = A(V)
        return (AV, basis, dual), AV

    empty = jnp.zeros((p, steps * b), start.dtype)
    schedule = (jnp.arange(steps) * b, jnp.asarray((nudges / p**0.5).astype(start.dtype)))
    first: tuple[Array, ...] = (start, empty, empty)
    (_, basis, dual), images = loops.scan(extend, first, schedule)
    projected = mm(adjoint(dual), jnp.moveaxis(images, 0, 1).reshape(basis.shape))
    return basis, hermitian(projected)


def _gram_schmidt(V: Array) -> Array:
    def extend(done: Array, j: Array) -> tuple[Array, None]:
        v = lax.dynamic_slice_in_dim(V, j, 1, axis=1)
        for _ in range(2):
            v = normalize_rows((v - mm(done, mm(adjoint(done), v))).T)[0].T
        return lax.dynamic_update_slice_in_dim(done, v, j, axis=1), None

    return loops.scan(extend, jnp.zeros_like(V), jnp.arange(V.shape[1]))[0]


def orthonormalize(V: Array, MV: Array) -> tuple[Array, Array]:
    """Make the columns of V M-orthonormal, in order, and return them with their images."""
    if V.shape[1] == 1:
        factor = lax.rsqrt(inner(V, MV))
        return scale(V, factor), scale(MV, factor)
    mixing = adjoint(inverse_cholesky(mm(adjoint(V), MV)))
    return mm(V, mixing), mm(MV, mixing)
