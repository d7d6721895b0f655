"""Differentiable matrix-free linear solves that give NaN when they fail."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._runtime import loops
from .._runtime.branching import batch_max
from .._runtime.hardware import on_cpu
from .._runtime.nan_gradients import nan_where
from .._thresholds import ROUNDING_SLACK
from .dense import epsilon, mm
from .rows import safe_reciprocal

Tree = TypeVar("Tree")
Operator = Callable[[Array], Array]

_put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
_take = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)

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
        size = abs(b).sum()
        b = jnp.where(trusted, b * safe_reciprocal(size), 0)
        goal = max(_TOL, _TOL_UNITS * epsilon(b)) ** 2 * (b * b).sum()
        method = _conjugate_gradients if definite else _conjugate_residuals
        x, solved = method(A, b, goal)
        return jnp.where(size == 0, 0, x * size + nan_where(~(solved & trusted), x))

    solution: Tree = unpack(lax.custom_linear_solve(matvec, b, solve, solve, symmetric=definite))
    return solution


def _as_real(a: Array) -> Array:
    return jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a


def _from_real(a: Array, like: Array) -> Array:
    return lax.complex(a[0], a[1]) if jnp.iscomplexobj(like) else a


def _conjugate_gradients(A: Operator, b: Array, goal: Array) -> tuple[Array, Array]:
    """Bring ‖r‖² to the goal. Unlike JAX's own, this one tells whether it succeeded."""

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, rr, count = carry
        return (rr > goal) & (count < MAX_PRODUCTS)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, direction, rr, count = carry
        image = A(direction)
        curvature = (direction * image).sum()
        flat = curvature <= ROUNDING_SLACK * epsilon(b) * (direction * direction).sum()
        alpha = rr / curvature + nan_where(flat, rr)
        x, r = x + alpha * direction, r - alpha * image
        next_rr = (r * r).sum()
        return x, r, r + next_rr / rr * direction, next_rr, count + 1

    start: tuple[Array, ...] = (jnp.zeros_like(b), b, b, (b * b).sum(), jnp.int32(0))
    x, _, _, rr, _ = loops.while_loop(unfinished, step, start)
    return x, rr <= goal


def _conjugate_residuals(A: Operator, b: Array, goal: Array) -> tuple[Array, Array]:
    """Do the same by restarted GCR: the iterates of GMRES, with no call of LAPACK.

    A batch shares the count, so that vmap writes each direction in place.
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, rr, _, count = carry
        return batch_max(rr > goal) & (count < MAX_PRODUCTS)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, directions, images, rr, path, count = carry
        used = lax.rem(count, jnp.int32(_RESTART))
        direction, image = _orthogonalised(r, A(r), directions, images, used)
        factor = safe_reciprocal(jnp.sqrt((image * image).sum()))
        direction, image = factor * direction, factor * image
        alpha = (image * r).sum()
        move = jnp.where(rr > goal, alpha * direction, 0)
        r = jnp.where(rr > goal, r - alpha * image, r)
        directions, images = _put(directions, direction, used, 0), _put(images, image, used, 0)
        path += (move * move).sum()
        return x + move, r, directions, images, (r * r).sum(), path, count + 1

    empty, rr = jnp.zeros((_RESTART, len(b)), b.dtype), (b * b).sum()
    start: tuple[Array, ...] = (0 * b, b, empty, empty, rr, 0 * rr, jnp.int32(0))
    x, *_, rr, path, _ = loops.while_loop(unfinished, step, start)
    # The true residual leaves r by the rounding of each move, and a singular A makes them long.
    return x, (rr <= goal) & (epsilon(b) ** 2 * path <= _DRIFT**2 * goal)


def _orthogonalised(
    direction: Array, image: Array, directions: Array, images: Array, used: Array
) -> tuple[Array, Array]:
    """Make the image orthogonal to the first `used` of the old ones."""

    def take_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        direction, image, k = carry
        old, old_image = (_take(past, k, keepdims=False) for past in (directions, images))
        overlap = (old_image * image).sum()
        return direction - overlap * old, image - overlap * old_image, k + 1

    if on_cpu():  # Most solves end after a few steps, and to read all would outweigh a pass.
        start = direction, image, jnp.int32(0)
        return loops.while_loop(lambda carry: carry[2] < used, take_one, start)[:2]
    for _ in range(2):
        overlaps = jnp.where(jnp.arange(_RESTART, dtype=used.dtype) < used, mm(images, image), 0)
        direction, image = direction - mm(overlaps, directions), image - mm(overlaps, images)
    return direction, image
