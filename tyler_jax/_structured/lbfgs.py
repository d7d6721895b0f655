"""Preconditioned L-BFGS with a backtracking line search, for a function of a real vector.

The caller's preconditioner may change at each point. With no past steps in the memory, the step is
minus the preconditioned gradient, which for a structure is Fisher scoring.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import progress
from .._core.options import Limits
from .._linalg.dense import mm
from .._linalg.factor import invert_lower
from .._runtime import loops
from .._runtime.branching import tree_where
from .._status import RUNNING, Status, first_matching_status

_MEMORY = 10
# Further from a solution than this residual, the curvature changes too fast to be remembered.
_MAX_RESIDUAL_TO_REMEMBER = 0.5
# Wolfe's curvature constant. The next step is twice as long if the slope is still this steep. Where
# rounding hides the change in f, Hager and Zhang's approximate Wolfe condition accepts a step.
_SLOPE_RATIO = 0.8
_MIN_LENGTH = 1e-3  # A line search that gets this short starts again with an empty memory.
_PATIENCE = 200  # A solve has stalled after this many steps with no progress.
# It stalls after the first number of them if its residual is below the second times its rounding.
_PATIENCE_AT_ROUNDING, _ROUNDING_RATIO = 15, 10


class Point(NamedTuple):
    """An iterate, with the objective and the certificate there."""

    x: Array
    state: Any
    """A pytree that the caller carries from each accepted point to the next evaluation."""
    f: Array
    f_error: Array
    gradient: Array
    residual: Array
    """The certificate, which includes `residual_error`."""
    residual_error: Array
    is_degenerate: Array
    """Whether the iterates are heading for a limit that is no solution."""


Evaluate = Callable[[Array, Any, Array], tuple[Point, Callable[[Array], Array]]]
"""A function of x, the state, and whether the objective may change, as when a joint location moves.
It returns the point and the preconditioner, which approximates the inverse Hessian."""


class _Carry(NamedTuple):
    point: Point
    best: Point
    direction: Array
    """The search direction, or 0 to evaluate the point again."""
    length: Array
    S: Array
    """The last changes of x as rows, the newest last."""
    Y: Array
    """The changes of the gradient that they caused."""
    steps: Array
    idle_steps: Array
    status: Array


def minimize(
    evaluate: Evaluate,
    x: Array,
    state: Any,
    limits: Limits[Array],
    alternates: bool = False,
    show_progress: bool = False,
) -> tuple[Point, Array, Array]:
    """Return the final point (after a stall the best), the number of evaluations and the status.

    If `alternates`, each accepted point is evaluated again, so that the caller can update its other
    unknowns there, as in block coordinate descent.
    """

    def step(carry: _Carry) -> _Carry:
        old, best, direction, length, S, Y, steps, idle_steps, _ = carry
        move, is_reevaluation = length * direction, ~direction.any()
        new, precondition = evaluate(old.x + move, old.state, is_reevaluation)
        slope, new_slope = mm(old.gradient, move), mm(new.gradient, move)
        is_finite = jnp.isfinite(new.f + new.residual + new_slope)
        is_resolved = abs(new.f - old.f) > old.f_error
        descends = jnp.where(is_resolved, new.f < old.f, new_slope <= -_SLOPE_RATIO * slope)
        accepted = is_finite & (descends | is_reevaluation)

        is_near = old.residual - old.residual_error < _MAX_RESIDUAL_TO_REMEMBER
        is_stuck = ~accepted & (length < _MIN_LENGTH) & S.any()
        memory = tuple(
            jnp.concatenate([past[1:], last[None]])
            for past, last in ((S, move), (Y, new.gradient - old.gradient))
        )
        memory = tree_where(accepted & (new_slope > slope), memory, (S, Y))
        S, Y = (jnp.where(is_near & ~is_stuck, past, 0) for past in memory)

        next_direction = -_inverse_hessian_product(S, Y, precondition, new.gradient)
        next_direction = jnp.where(alternates & ~is_reevaluation, 0, next_direction)
        direction = jnp.where(accepted, next_direction, jnp.where(is_stuck, 0, direction))
        longer = jnp.where(new_slope < _SLOPE_RATIO * slope, 2 * jnp.maximum(length, 0.5), 1)
        shorter = jnp.where(is_finite, jnp.clip(slope / (slope - new_slope), 0.1, 0.5), 0.5)
        length = jnp.where(
            accepted, jnp.where(is_reevaluation, jnp.maximum(length, 1), longer), length * shorter
        )

        point = tree_where(accepted, new, old)
        is_best = accepted & (new.residual < best.residual)
        idle_steps = jnp.where(is_best | (accepted & is_resolved), 0, idle_steps + 1)
        best = tree_where(is_best, new, best)
        at_rounding = best.residual < _ROUNDING_RATIO * best.residual_error
        status = first_matching_status(
            (point.is_degenerate | ~jnp.isfinite(point.f), Status.NO_SOLUTION),
            (point.residual <= limits.tol, Status.CONVERGED),
            (
                idle_steps >= jnp.where(at_rounding, _PATIENCE_AT_ROUNDING, _PATIENCE),
                Status.STALLED,
            ),
            (steps + 1 >= limits.max_steps, Status.MAX_STEPS),
        )
        if show_progress:
            progress.show(steps + 1, point.residual, limits.tol)
        return _Carry(point, best, direction, length, S, Y, steps + 1, idle_steps, status)

    zero, empty, count = jnp.zeros((), x.dtype), jnp.zeros((_MEMORY, len(x)), x.dtype), jnp.int32(0)
    first = Point(x, state, zero + jnp.inf, zero, empty[0], zero + jnp.inf, zero, jnp.bool_(False))
    start = _Carry(first, first, empty[0], zero + 1, empty, empty, count, count, jnp.int32(RUNNING))
    with jax.named_scope("steps"):  # This names the loop in a profile or a compiled program.
        end = loops.while_loop(lambda carry: carry.status == RUNNING, step, start)
    point = tree_where(end.status == Status.STALLED.value, end.best, end.point)
    return point, end.steps, end.status


def _inverse_hessian_product(
    S: Array, Y: Array, precondition: Callable[[Array], Array], gradient: Array
) -> Array:
    """Apply L-BFGS's inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel (1994)."""
    products = mm(Y, S.T)
    curvatures = products.diagonal()
    inverse = invert_lower(jnp.tril(products) + jnp.diag(curvatures == 0).astype(products.dtype))
    alpha = mm(mm(S, gradient), inverse)
    r = precondition(gradient - mm(alpha, Y))
    return r + mm(mm(inverse, curvatures * alpha - mm(Y, r)), S)
