"""Differentiable matrix-free linear solves that give NaN when they fail."""

import functools
from collections.abc import Callable
from typing import TypeVar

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

_set_index = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
_get_index = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)

# The limit on applications of the operator. It equals the default `max_steps` of `solve`.
_MAX_MATVECS = 1000
# GCR restarts after this many steps. It stores as many directions, each of the solution's size.
_RESTART_LENGTH = 32
# The relative residual to reach is the default `tol` of `solve`, or, if that is larger, the
# rounding error of one application of the operator, in multiples of the machine epsilon.
_TOL, _TOL_IN_EPS = 1e-8, 50
# The true residual b − Ax may differ from the recursively updated one by this many tolerances.
_MAX_RESIDUAL_GAP = 100


def linear_solve(
    operator: Callable[[Tree], Tree], rhs: Tree, *, definite: bool, trusted: Array
) -> Tree:
    """Solve `operator(x) = rhs` on a pytree, for an operator that is linear over the real numbers.

    `definite` promises that the operator is symmetric positive definite. The solution is NaN if the
    iteration fails, or if the boolean scalar `trusted` is false. But a zero right-hand side always
    has the solution zero, so a failed member of a batch that the loss masks out does not put NaN
    in the gradient of the others.
    """
    # JAX's transposition rule is silently wrong for a complex Hermitian operator.
    b, unpack = ravel_as_real(rhs)

    def matvec(x: Array) -> Array:
        return ravel_as_real(operator(unpack(x)))[0]

    def solve(A: Operator, b: Array) -> Array:
        b_norm = abs(b).sum()
        b = jnp.where(trusted, b * safe_reciprocal(b_norm), 0)
        squared_tol = max(_TOL, _TOL_IN_EPS * epsilon(b)) ** 2 * (b * b).sum()
        method = _conjugate_gradients if definite else _conjugate_residuals
        x, solved = method(A, b, squared_tol)
        return jnp.where(b_norm == 0, 0, x * b_norm + nan_where(~(solved & trusted), x))

    return unpack(lax.custom_linear_solve(matvec, b, solve, solve, symmetric=definite))


def ravel_as_real(tree: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """Return a pytree of real or complex arrays as one real vector, and the inverse function."""
    vector, unravel = ravel_pytree(jax.tree.map(_as_real, tree))
    return vector, lambda x: jax.tree.map(_from_real, unravel(x), tree)


def _as_real(a: Array) -> Array:
    """Stack the real and imaginary parts of a complex array. A real one is returned as it is."""
    return jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a


def _from_real(a: Array, like: Array) -> Array:
    """Undo `_as_real` of an array such as `like`."""
    return lax.complex(a[0], a[1]) if jnp.iscomplexobj(like) else a


def _conjugate_gradients(A: Operator, b: Array, squared_tol: Array) -> tuple[Array, Array]:
    """Solve Ax = b by conjugate gradients, and return x and whether ‖b − Ax‖² ≤ `squared_tol`.

    JAX's own `cg` does not tell whether it succeeded. Below, `rr` is the residual's squared norm.
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, rr, count = carry
        return (rr > squared_tol) & (count < _MAX_MATVECS)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, direction, rr, count = carry
        image = A(direction)
        curvature = (direction * image).sum()
        is_singular = curvature <= ROUNDING_SLACK * epsilon(b) * (direction * direction).sum()
        alpha = rr / curvature + nan_where(is_singular, rr)
        x, r = x + alpha * direction, r - alpha * image
        next_rr = (r * r).sum()
        return x, r, r + next_rr / rr * direction, next_rr, count + 1

    start: tuple[Array, ...] = (jnp.zeros_like(b), b, b, (b * b).sum(), jnp.int32(0))
    x, _, _, rr, _ = loops.while_loop(unfinished, step, start)
    return x, rr <= squared_tol


def _conjugate_residuals(A: Operator, b: Array, squared_tol: Array) -> tuple[Array, Array]:
    """Solve Ax = b for a general A, and return x and whether ‖b − Ax‖² ≤ `squared_tol`.

    The method is restarted generalised conjugate residuals (GCR), which has the iterates of GMRES
    and needs no call of LAPACK. It stores search directions and their orthonormal images under A.
    The members of a batch share the step count, so that vmap writes each direction in place.
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, rr, _, count = carry
        return batch_max(rr > squared_tol) & (count < _MAX_MATVECS)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, directions, images, rr, squared_updates, count = carry
        num_stored = lax.rem(count, jnp.int32(_RESTART_LENGTH))
        direction, image = _orthogonalize(r, A(r), directions, images, num_stored)
        factor = safe_reciprocal(jnp.sqrt((image * image).sum()))
        direction, image = factor * direction, factor * image
        alpha = (image * r).sum()
        update = jnp.where(rr > squared_tol, alpha * direction, 0)
        r = jnp.where(rr > squared_tol, r - alpha * image, r)
        directions, images = (
            _set_index(directions, direction, num_stored, 0),
            _set_index(images, image, num_stored, 0),
        )
        squared_updates += (update * update).sum()
        return x + update, r, directions, images, (r * r).sum(), squared_updates, count + 1

    empty, rr = jnp.zeros((_RESTART_LENGTH, len(b)), b.dtype), (b * b).sum()
    start: tuple[Array, ...] = (0 * b, b, empty, empty, rr, 0 * rr, jnp.int32(0))
    x, *_, rr, squared_updates, _ = loops.while_loop(unfinished, step, start)
    # The true residual drifts from r by the rounding of each update, and a singular A makes the
    # updates long.
    return x, (rr <= squared_tol) & (
        epsilon(b) ** 2 * squared_updates <= _MAX_RESIDUAL_GAP**2 * squared_tol
    )


def _orthogonalize(
    direction: Array, image: Array, directions: Array, images: Array, num_stored: Array
) -> tuple[Array, Array]:
    """Make `image` = A `direction` orthogonal to the first `num_stored` rows of `images`.

    The same combination of `directions` is subtracted from `direction`, and both are returned. A
    CPU uses modified Gram-Schmidt, and other devices classical Gram-Schmidt twice.
    """

    def subtract_projection(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        direction, image, k = carry
        old, old_image = (_get_index(stored, k, keepdims=False) for stored in (directions, images))
        coefficient = (old_image * image).sum()
        return direction - coefficient * old, image - coefficient * old_image, k + 1

    # Most solves end after a few steps, and reading all rows would cost more than applying A.
    if on_cpu():
        start = direction, image, jnp.int32(0)
        return loops.while_loop(lambda carry: carry[2] < num_stored, subtract_projection, start)[:2]
    for _ in range(2):
        coefficients = jnp.where(
            jnp.arange(_RESTART_LENGTH, dtype=num_stored.dtype) < num_stored, mm(images, image), 0
        )
        direction, image = (
            direction - mm(coefficients, directions),
            image - mm(coefficients, images),
        )
    return direction, image
