"""Split the samples into blocks, in a way that keeps sharded samples on their devices."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.hardware import current_hardware


def _num_shards(n: int) -> int:
    """Return the largest number of equal shards that the devices could hold of n samples."""
    hardware = current_hardware()
    return 1 if hardware and hardware.one_device else math.gcd(n, jax.device_count())


def _pad_shards(A: Array, axis: int, multiple: int) -> Array:
    """Split an axis into (shards, samples of a shard), and pad the latter to a multiple with 0."""
    shards = _num_shards(A.shape[axis])
    A = A.reshape(*A.shape[:axis], shards, -1, *A.shape[axis + 1 :])
    padding = [(0, 0)] * A.ndim
    padding[axis + 1] = (0, -A.shape[axis + 1] % multiple)
    return jnp.pad(A, padding)


def split_columns(Z: Array, length: int) -> Array:
    """Split the columns of Z into chunks, padded with zeros, of shape (p, chunks, length)."""
    return _pad_shards(Z, 1, length).reshape(len(Z), -1, length)


def interleave_rows(A: Array, num_blocks: int) -> Array:
    """Deal the rows of A out to blocks, padded with zeros, of shape (num_blocks, rows, ...).

    Consecutive rows go to different blocks, so each block has rows of every shard.
    """
    return jnp.moveaxis(_pad_shards(A, 0, num_blocks).reshape(-1, num_blocks, *A.shape[1:]), 1, 0)


def deinterleave_rows(blocks: Array, n: int) -> Array:
    """Undo `interleave_rows` of an array with n rows."""
    shards, row_shape = _num_shards(n), blocks.shape[2:]
    return (
        jnp.moveaxis(blocks, 0, 1)
        .reshape(shards, -1, *row_shape)[:, : n // shards]
        .reshape(n, *row_shape)
    )
