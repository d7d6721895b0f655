"""Anderson mixing: extrapolate a fixed-point iteration x ← x + r(x) from its last few steps.

A mixed step is r plus a correction. The arrays may have any shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.dense import epsilon, inner, inner_products, reduction_fusion_barrier, scale
from .._linalg.rows import safe_reciprocal
from .._runtime import loops
from .._thresholds import ANDERSON_RIDGE, MAX_TRUST_RADIUS, MIN_TRUST_RADIUS

# The least ridge, in multiples of eps. It exceeds ANDERSON_RIDGE only in 32 bits. The C++ kernel
# solves the normal equations in 64 bits, and so has no such constant.
_MIN_RIDGE_IN_EPS = 100


class Memory(NamedTuple):
    """The last few steps of the iteration, in ring buffers whose first axis counts the steps."""

    moves: Array
    """The changes of the iterate x."""
    changes: Array
    """The changes of r that they caused."""
    radius: Array
    """The trust radius, which is the largest size of a correction."""
    next_slot: Array
    """The entry to overwrite next, or −1 after a restart. A ring buffer needs no copies."""


def empty_memory(depth: int, like: Array) -> Memory:
    """Return a memory with room for `depth` steps of the shape of `like`."""
    zeros = jnp.zeros((depth, *like.shape), like.dtype)
    return Memory(zeros, zeros, jnp.ones((), like.real.dtype), jnp.int32(0))


def restart(memory: Memory, radius: Array) -> Memory:
    """Forget all steps, as after a rejection. Set the trust radius, but not below its floor."""
    zeros, radius = jnp.zeros_like(memory.moves), jnp.fmax(radius, MIN_TRUST_RADIUS)
    return Memory(zeros, zeros, radius, jnp.int32(-1))


def remember(memory: Memory, move: Array, change: Array, radius: Array) -> Memory:
    """Record a step in the place of the oldest, and set the trust radius."""
    depth, slot = len(memory.moves), jnp.maximum(memory.next_slot, 0)
    is_slot = lax.broadcasted_iota(slot.dtype, memory.moves.shape, 0) == slot
    moves = jnp.where(is_slot, move[None], memory.moves)
    changes = jnp.where(is_slot, change[None], memory.changes)
    return Memory(moves, changes, radius, jnp.where(slot + 1 < depth, slot + 1, 0))


def compute_correction(memory: Memory, r: Array, relaxation: float) -> Array:
    """Return the correction to the step r that minimises the next r, as past steps predict it."""
    moves, changes, *_ = memory
    theta = _least_squares(inner_products(changes, jnp.concatenate([changes, r[None]])))
    correction = (relaxation - 1) * r
    for k in range(len(moves)):  # A sum over this axis is slow in a batch on a CPU.
        correction -= scale(moves[k] + relaxation * changes[k], theta[k])
    return reduction_fusion_barrier(correction)


def safeguard(memory: Memory, correction: Array, r: Array, size: Array) -> tuple[Array, Array]:
    """Return the factor by which to multiply a correction of this size, and the next trust radius.

    The factor shortens the correction to the radius, which doubles each time that it binds. It also
    reverses one that would turn the step against r: where the objective is nearly flat, a secant's
    slope can have the right size and the wrong sign.
    """
    binds = size > memory.radius
    radius = jnp.where(binds, jnp.minimum(2 * memory.radius, MAX_TRUST_RADIUS), memory.radius)
    factor = jnp.where(binds, memory.radius / size, 1)
    return jnp.where(inner(r + correction, r) < 0, -factor, factor), radius


def _least_squares(A: Array) -> Array:
    """Solve normal equations, whose right side is the last column, by Gauss-Jordan elimination."""
    ridge = max(ANDERSON_RIDGE, _MIN_RIDGE_IN_EPS * epsilon(A))
    on_diagonal = jnp.eye(len(A), len(A) + 1, dtype=bool)
    A = jnp.where(on_diagonal, A * (1 + ridge), A)

    def eliminate(A: Array, j: Array) -> tuple[Array, None]:
        # The columns rotate, so that the pivot's is the first.
        row = lax.dynamic_slice_in_dim(A, j, 1)
        pivot, rest = jnp.roll(row, -1, 1) * safe_reciprocal(row[0, 0]), jnp.roll(A, -1, 1)
        return jnp.where(jnp.arange(len(A))[:, None] == j, pivot, rest - A[:, :1] * pivot), None

    A = loops.unrolled_scan(eliminate, A, len(A))[0]
    return A[:, 0]
