"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import epsilon, mm, scale
from .._linalg.rows import reciprocal
from .._thresholds import LARGEST_RADIUS, RIDGE, SMALLEST_RADIUS

_RIDGE_UNITS = 100  # Of rounding, for 32 bits. The kernel always solves these in 64.


class Memory(NamedTuple):
    """The last moves of the iterate and the changes of the residual, as rows of a ring."""

    moves: Array
    changes: Array
    overlaps: Array
    """The inner products of the changes. Each step adds one row, from a matrix-vector product."""
    radius: Array
    """The largest correction that is trusted."""
    place: Array
    """The row to overwrite next. Shifting the rows instead would need copies."""


def empty_memory(depth: int, like: Array) -> Memory:
    zeros = jnp.zeros((depth, like.size), like.dtype)
    real = like.real.dtype
    return Memory(zeros, zeros, jnp.zeros((depth, depth), real), jnp.ones((), real), jnp.int32(0))


def restart(memory: Memory, radius: Array) -> Memory:
    """Forget the past after a failed move. The radius never gets too short to grow back."""
    zeros, radius = jnp.zeros_like(memory.moves), jnp.fmax(radius, SMALLEST_RADIUS)
    return Memory(zeros, zeros, jnp.zeros_like(memory.overlaps), radius, _next_place(memory))


def _next_place(memory: Memory) -> Array:
    return jnp.where(memory.place + 1 < len(memory.moves), memory.place + 1, 0)


def remember(memory: Memory, move: Array, change: Array, radius: Array) -> Memory:
    here = (jnp.arange(len(memory.moves), dtype=memory.place.dtype) == memory.place)[:, None]
    moves = jnp.where(here, move.reshape(1, -1), memory.moves)
    changes = jnp.where(here, change.reshape(1, -1), memory.changes)
    newest = mm(changes.conj(), change.reshape(-1)).real[None]
    overlaps = jnp.where(here, newest, jnp.where(here.T, newest.T, memory.overlaps))
    return Memory(moves, changes, overlaps, radius, _next_place(memory))


def correction(memory: Memory, r: Array, relaxation: float) -> Array:
    """Return what to add to the plain move r to cancel most of the next residual."""
    changes, flat = memory.changes, r.reshape(-1)
    theta = _least_squares(memory.overlaps, mm(changes.conj(), flat).real).astype(r.dtype)
    extra = (relaxation - 1) * flat - mm(theta, memory.moves + relaxation * changes)
    # On a flat stretch the secant slope can have the wrong sign; the length is still right.
    uphill = ((flat + extra).conj() * flat).real.sum() < 0
    return jnp.where(uphill, -extra, extra).reshape(r.shape)


def within_radius(memory: Memory, extra: Array, size: Array) -> tuple[Array, Array]:
    """Shorten a correction to the trusted radius, which doubles each time it binds."""
    binds = size > memory.radius
    radius = jnp.where(binds, jnp.minimum(2 * memory.radius, LARGEST_RADIUS), memory.radius)
    return scale(extra, jnp.where(binds, memory.radius / size, 1)), radius


def _least_squares(normal: Array, right: Array) -> Array:
    """Solve the normal equations, with a small ridge, by Gauss-Jordan elimination."""
    ridge = max(RIDGE, _RIDGE_UNITS * epsilon(normal))
    on_diagonal = jnp.eye(len(normal), dtype=bool)
    A = jnp.concatenate([jnp.where(on_diagonal, normal * (1 + ridge), normal), right[:, None]], 1)
    for j in range(len(normal)):
        pivot = A[j : j + 1, 1:] * reciprocal(A[j, 0])
        A = jnp.where(on_diagonal[:, j : j + 1], pivot, A[:, 1:] - A[:, :1] * pivot)
    return A[:, 0]
