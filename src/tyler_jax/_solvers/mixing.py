"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import adjoint, diagonal, epsilon, identity_like, mm, scale
from .._linalg.factor import inverse_factor
from .._linalg.rows import reciprocal

_LARGEST_RADIUS = 4.0


class Memory(NamedTuple):
    """The last moves of the iterate and the changes of the residual, newest first, as rows."""

    moves: Array
    changes: Array
    radius: Array
    """The largest correction that is trusted."""


def empty_memory(depth: int, like: Array) -> Memory:
    zeros = jnp.zeros((depth, like.size), like.dtype)
    return Memory(zeros, zeros, jnp.ones((), like.real.dtype))


def restart(memory: Memory, radius: Array) -> Memory:
    """Forget the past after a failed move. The radius never gets too short to grow back."""
    zeros = jnp.zeros_like(memory.moves)
    return Memory(zeros, zeros, jnp.fmax(radius, 1 / 16))


def remember(memory: Memory, move: Array, change: Array, radius: Array) -> Memory:
    return Memory(
        jnp.concatenate([move.reshape(1, -1), memory.moves[:-1]]),
        jnp.concatenate([change.reshape(1, -1), memory.changes[:-1]]),
        radius,
    )


def correction(memory: Memory, r: Array, relaxation: float) -> Array:
    """Return what to add to the plain move r to cancel most of the next residual."""
    changes, flat = memory.changes, r.reshape(-1)
    normal = mm(changes.conj(), changes.T).real
    unit = jnp.sqrt(reciprocal(diagonal(normal)))
    ridge = max(1e-10, 100 * epsilon(normal)) * identity_like(normal)
    root = scale(inverse_factor(normal * jnp.outer(unit, unit) + ridge), unit)
    theta = mm(adjoint(root), mm(root, mm(changes.conj(), flat).real)).astype(r.dtype)
    extra = (relaxation - 1) * flat - mm(theta, memory.moves + relaxation * changes)
    # On a flat stretch the secant slope can have the wrong sign; the length is still right.
    uphill = ((flat + extra).conj() * flat).real.sum() < 0
    return jnp.where(uphill, -extra, extra).reshape(r.shape)


def within_radius(memory: Memory, extra: Array, size: Array) -> tuple[Array, Array]:
    """Shorten a correction to the trusted radius, which doubles each time it binds."""
    binds = size > memory.radius
    radius = jnp.where(binds, jnp.minimum(2 * memory.radius, _LARGEST_RADIUS), memory.radius)
    return scale(extra, jnp.where(binds, memory.radius / size, 1)), radius
