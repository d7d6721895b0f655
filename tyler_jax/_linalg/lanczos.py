"""Matrix-free block Lanczos in a given inner product, which finds Frank-Wolfe's directions."""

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

# The norm of the random perturbation of each new unit vector, in multiples of the machine epsilon.
# After a breakdown, orthogonalisation leaves only this, and it gives the new direction.
_PERTURBATION_IN_EPS = 256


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
    basis, projected = _block_lanczos(
        on_blocks(matvec), on_blocks(metric or (lambda v: v)), block, steps
    )
    values, eigenvectors = lapack.eigh(projected)
    return RitzPairs(values, mm(basis, eigenvectors))


def _block_lanczos(A: Operator, M: Operator, start: Array, steps: int) -> tuple[Array, Array]:
    """Return an M-orthonormal basis V of the Krylov space of A, and the projected matrix VᴴMAV.

    `start` has the shape (p, b), and V the shape (p, b · steps).
    """
    p, b = start.shape
    perturbations = (
        np.random.default_rng(0).standard_normal((steps, p, b))
        * _PERTURBATION_IN_EPS
        * epsilon(start)
    )

    def lanczos_step(
        carry: tuple[Array, ...], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], Array]:
        V, basis, M_basis = carry
        column, perturbation = step
        V = normalize_rows(V.T)[0].T + perturbation
        V = V - mm(basis, mm(adjoint(M_basis), V))
        V = V if b == 1 else _gram_schmidt(V)
        V = V - mm(basis, mm(adjoint(M_basis), V))
        V, MV = orthonormalize(V, M(V))
        basis = lax.dynamic_update_slice_in_dim(basis, V, column, axis=1)
        M_basis = lax.dynamic_update_slice_in_dim(M_basis, MV, column, axis=1)
        AV = A(V)
        return (AV, basis, M_basis), AV

    empty = jnp.zeros((p, steps * b), start.dtype)
    step_inputs = (jnp.arange(steps) * b, jnp.asarray((perturbations / p**0.5).astype(start.dtype)))
    initial: tuple[Array, ...] = (start, empty, empty)
    (_, basis, M_basis), images = loops.scan(lanczos_step, initial, step_inputs)
    projected = mm(adjoint(M_basis), jnp.moveaxis(images, 0, 1).reshape(basis.shape))
    return basis, hermitian(projected)


def _gram_schmidt(V: Array) -> Array:
    """Make the columns of V orthonormal, by classical Gram-Schmidt with reorthogonalisation."""

    def add_column(basis: Array, j: Array) -> tuple[Array, None]:
        v = lax.dynamic_slice_in_dim(V, j, 1, axis=1)
        for _ in range(2):
            v = normalize_rows((v - mm(basis, mm(adjoint(basis), v))).T)[0].T
        return lax.dynamic_update_slice_in_dim(basis, v, j, axis=1), None

    return loops.scan(add_column, jnp.zeros_like(V), jnp.arange(V.shape[1]))[0]


def orthonormalize(V: Array, MV: Array) -> tuple[Array, Array]:
    """Make the columns of V orthonormal in ⟨a, b⟩ = aᴴMb, in order, by Cholesky QR.

    `MV` is the product of M and V. Return the new V and its product with M.
    """
    if V.shape[1] == 1:
        factor = lax.rsqrt(inner(V, MV))
        return scale(V, factor), scale(MV, factor)
    R_inv = adjoint(inverse_cholesky(mm(adjoint(V), MV)))
    return mm(V, R_inv), mm(MV, R_inv)
