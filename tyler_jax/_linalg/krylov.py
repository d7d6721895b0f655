"""Differentiable matrix-free linear solves that give NaN when they fail."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._thresholds import SLACK
from . import loops
from .dense import epsilon, mm, nan_where
from .rows import polar, reciprocal

Tree = TypeVar("Tree")
Operator = Callable[[Array], Array]

MAX_PRODUCTS = 1000  # As many as a solve has steps.
_RESTART = 32  # Directions that are kept, each of the solution's size.
_TOL, _TOL_UNITS = 1e-8, 50  # The solve's own default, or as many roundings as a product makes.
_DRIFT = 100  # By this factor the true residual may exceed the updated one.


def linear_solve(
    operator: Callable[[Tree], Tree], rhs: Tree, *, definite: bool, trusted: Array
) -> Tree:
    """Solve `operator(x) = rhs` on a pytree, for an operator that is linear over the real numbers.

    `definite` promises a symmetric positive definite one. Unless `trusted`, the solution is NaN.
    But a zero right-hand side always has the solution zero, so a failed member of a batch that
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
        method = _conjugate_gradients if definite else _conjugate_residuals
        x, solved = method(A, jnp.where(trusted, unit, 0), max(_TOL, _TOL_UNITS * epsilon(b)))
        return jnp.where(length == 0, 0, x * length + nan_where(~(solved & trusted), x))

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
        flat = curvature <= SLACK * epsilon(b) * (direction * direction).sum()
        alpha = rr / curvature + nan_where(flat, rr)
        x, r = x + alpha * direction, r - alpha * image
        next_rr = (r * r).sum()
        return x, r, r + next_rr / rr * direction, next_rr, count + 1

    start: tuple[Array, ...] = (jnp.zeros_like(b), b, b, (b * b).sum(), jnp.int32(0))
    x, _, _, rr, _ = loops.while_loop(unfinished, step, start)
    return x, rr <= tol**2


def _conjugate_residuals(A: Operator, b: Array, tol: float) -> tuple[Array, Array]:
    """Solve for a unit b by restarted GCR: the iterates of GMRES, with no call of LAPACK."""

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, r, *_, count = carry
        return ((r * r).sum() > tol**2) & (count < MAX_PRODUCTS)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, directions, images, count = carry
        place = (jnp.arange(_RESTART, dtype=count.dtype) - count % _RESTART)[:, None]
        directions, images = (jnp.where(place < 0, past, 0) for past in (directions, images))
        direction, image = r, A(r)
        for _ in range(2):
            overlaps = mm(images, image)
            direction, image = direction - mm(overlaps, directions), image - mm(overlaps, images)
        factor = reciprocal(jnp.sqrt((image * image).sum()))
        direction, image = factor * direction, factor * image
        alpha = (image * r).sum()
        directions = jnp.where(place == 0, direction[None], directions)
        images = jnp.where(place == 0, image[None], images)
        return x + alpha * direction, r - alpha * image, directions, images, count + 1

    empty = jnp.zeros((_RESTART, len(b)), b.dtype)
    start: tuple[Array, ...] = (jnp.zeros_like(b), b, empty, empty, jnp.int32(0))
    x = loops.while_loop(unfinished, step, start)[0]
    return x, ((A(x) - b) ** 2).sum() <= (_DRIFT * tol) ** 2
