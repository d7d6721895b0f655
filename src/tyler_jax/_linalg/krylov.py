"""Differentiable matrix-free linear solves that give NaN when they fail."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres

from .dense import epsilon
from .rows import polar

Tree = TypeVar("Tree")
Operator = Callable[[Array], Array]

MAX_PRODUCTS = 1000
_RESTART = 25


def linear_solve(
    operator: Callable[[Tree], Tree], rhs: Tree, *, definite: bool, trusted: Array
) -> Tree:
    """Solve `operator(x) = rhs` for an operator that is linear over the real numbers.

    Args:
        operator: the linear map, on a pytree of real or complex arrays.
        rhs: the right-hand side.
        definite: whether the operator is symmetric and positive definite.
        trusted: if false, the solution is NaN.

    A zero right-hand side always has the solution zero. So a failed member of a batch that
    the loss masks out does not spoil the gradient of the others.
    """
    # JAX's transposition rule is silently wrong for a complex Hermitian operator.
    b, unravel = ravel_pytree(jax.tree.map(_as_real, rhs))

    def unpack(x: Array) -> Any:
        return jax.tree.map(_from_real, unravel(x), rhs)

    def matvec(x: Array) -> Array:
        return ravel_pytree(jax.tree.map(_as_real, operator(unpack(x))))[0]

    def solve(A: Operator, b: Array) -> Array:
        unit, length = polar(b)
        method = _conjugate_gradients if definite else _gmres
        x, solved = method(A, jnp.where(trusted, unit, 0), max(1e-8, 50 * epsilon(b)))
        return jnp.where(length == 0, 0, jnp.where(solved & trusted, x * length, jnp.nan))

    solution: Tree = unpack(lax.custom_linear_solve(matvec, b, solve, solve, symmetric=definite))
    return solution


def _as_real(a: Array) -> Array:
    return jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a


def _from_real(a: Array, like: Array) -> Array:
    return lax.complex(a[0], a[1]) if jnp.iscomplexobj(like) else a


def _conjugate_gradients(A: Operator, b: Array, tol: float) -> tuple[Array, Array]:
    """Solve for a unit b. Unlike JAX's own, this one tells whether it succeeded."""

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, rr, count = carry
        return (rr > tol**2) & (count < MAX_PRODUCTS)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, direction, rr, count = carry
        image = A(direction)
        curvature = (direction * image).sum()
        flat = curvature <= 16 * epsilon(b) * (direction * direction).sum()
        alpha = jnp.where(flat, jnp.nan, rr / curvature)
        x, r = x + alpha * direction, r - alpha * image
        next_rr = (r * r).sum()
        return x, r, r + next_rr / rr * direction, next_rr, count + 1

    start: tuple[Array, ...] = (jnp.zeros_like(b), b, b, (b * b).sum(), jnp.int32(0))
    x, _, _, rr, _ = lax.while_loop(unfinished, step, start)
    return x, rr <= tol**2


def _gmres(A: Operator, b: Array, tol: float) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        x, _ = gmres(
            A,
            b,
            tol=tol,
            restart=_RESTART,
            maxiter=MAX_PRODUCTS // _RESTART,
            solve_method="incremental",
        )
    return x, ((A(x) - b) ** 2).sum() <= (100 * tol) ** 2
