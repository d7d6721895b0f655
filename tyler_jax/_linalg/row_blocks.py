"""Split rows into groups, in a way that keeps sharded rows on their devices."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.hardware import current_hardware


def _shards(n: int) -> int:
    machine = current_hardware()
    return 1 if machine and machine.one_device else math.gcd(n, jax.device_count())


def _padded(A: Array, axis: int, multiple: int) -> Array:
    """Split an axis into (shards, rows of a shard), with zeros up to a multiple of rows."""
    shards = _shards(A.shape[axis])
    A = A.reshape(*A.shape[:axis], shards, -1, *A.shape[axis + 1 :])
    padding = [(0, 0)] * A.ndim
    padding[axis + 1] = (0, -A.shape[axis + 1] % multiple)
    return jnp.pad(A, padding)


def split_columns(Z: Array, length: int) -> Array:
    """Return the columns of Z as (p, runs, length)."""
    return _padded(Z, 1, length).reshape(len(Z), -1, length)


def interleave_rows(A: Array, count: int) -> Array:
    """Return the rows of A as (count, rows, ...). Each turn has rows of every shard."""
    return jnp.moveaxis(_padded(A, 0, count).reshape(-1, count, *A.shape[1:]), 1, 0)


def deinterleave_rows(turns: Array, n: int) -> Array:
    """Undo `interleave_rows`."""
    shards, rest = _shards(n), turns.shape[2:]
    return jnp.moveaxis(turns, 0, 1).reshape(shards, -1, *rest)[:, : n // shards].reshape(n, *rest)
