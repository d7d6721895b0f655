"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import epsilon, inner, inner_products, scale
from .._linalg.rows import safe_reciprocal
from .._thresholds import ANDERSON_RIDGE, MAX_TRUST_RADIUS, MIN_TRUST_RADIUS

_RIDGE_UNITS = 100  # Of rounding, for 32 bits. The kernel always solves these in 64.


class Memory(NamedTuple):
    """The last moves of the iterate and the changes of the residual, each in a ring."""

    moves: Array
    changes: Array
    radius: Array
    """The largest correction that is trusted."""
    next_slot: Array
    """The entry to overwrite next, or −1 after a restart. A shift instead would need copies."""


def empty_memory(depth: int, like: Array) -> Memory:
    zeros = jnp.zeros((depth, *like.shape), like.dtype)
    return Memory(zeros, zeros, jnp.ones((), like.real.dtype), jnp.int32(0))


def restart(memory: Memory, radius: Array) -> Memory:
    """Forget the past after a failed move. The radius never gets too short to grow back."""
    zeros, radius = jnp.zeros_like(memory.moves), jnp.fmax(radius, MIN_TRUST_RADIUS)
    return Memory(zeros, zeros, radius, jnp.int32(-1))


def remember(memory: Memory, move: Array, change: Array, radius: Array) -> Memory:
    depth, next_slot = len(memory.moves), jnp.maximum(memory.next_slot, 0)
    here = jnp.arange(depth, dtype=next_slot.dtype) == next_slot
    moves = jnp.where(_beside(here, move), move[None], memory.moves)
    changes = jnp.where(_beside(here, move), change[None], memory.changes)
    return Memory(moves, changes, radius, jnp.where(next_slot + 1 < depth, next_slot + 1, 0))


def _beside(numbers: Array, like: Array) -> Array:
    return numbers.reshape(-1, *[1] * like.ndim)


def correction(memory: Memory, r: Array, relaxation: float) -> Array:
    """Return what to add to the plain move r to cancel most of the next residual."""
    changes = memory.changes
    theta = _least_squares(inner_products(changes, jnp.concatenate([changes, r[None]])))
    past = memory.moves + relaxation * changes
    return (relaxation - 1) * r - scale(past, _beside(theta, r)).sum(0)


def flip_if_uphill(extra: Array, r: Array) -> Array:
    """On a flat stretch the secant slope can have the wrong sign; the length is still right."""
    return jnp.where(inner(r + extra, r) < 0, -extra, extra)


def clip_to_radius(memory: Memory, extra: Array, size: Array) -> tuple[Array, Array]:
    """Shorten a correction to the trusted radius, which doubles each time it binds."""
    binds = size > memory.radius
    radius = jnp.where(binds, jnp.minimum(2 * memory.radius, MAX_TRUST_RADIUS), memory.radius)
    return scale(extra, jnp.where(binds, memory.radius / size, 1)), radius


def _least_squares(A: Array) -> Array:
    """Solve normal equations, whose right side is the last column, by Gauss-Jordan elimination."""
    ridge = max(ANDERSON_RIDGE, _RIDGE_UNITS * epsilon(A))
    on_diagonal = jnp.eye(len(A), len(A) + 1, dtype=bool)
    A = jnp.where(on_diagonal, A * (1 + ridge), A)
    for j in range(len(A)):
        pivot = A[j : j + 1, 1:] * safe_reciprocal(A[j, 0])
        A = jnp.where(on_diagonal[:, j : j + 1], pivot, A[:, 1:] - A[:, :1] * pivot)
    return A[:, 0]
