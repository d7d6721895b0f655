"""Arrange a layer's input as rows, and its features in groups.

Grouped rows have the shape (groups, n, group_size). Columns of zeros fill up the last group.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax


def to_groups(x: Array, axis: int, group_size: int) -> Array:
    """Return the grouped rows of an array with the features along `axis`."""
    rows = jnp.moveaxis(x, axis, -1).reshape(-1, x.shape[axis])
    rows = jnp.pad(rows, ((0, 0), (0, -x.shape[axis] % group_size)))
    return rows.reshape(len(rows), rows.shape[1] // group_size, group_size).swapaxes(0, 1)


def from_groups(groups: Array, axis: int, shape: tuple[int, ...]) -> Array:
    """Undo `to_groups`, for an array of this shape."""
    count, n, group_size = groups.shape
    rows = groups.swapaxes(0, 1).reshape(n, count * group_size)[:, : shape[axis]]
    return jnp.moveaxis(rows.reshape(*shape[:axis], *shape[axis + 1 :], shape[axis]), -1, axis)


def is_feature(num_features: int, group_size: int) -> Array:
    """Tell which columns of grouped rows are not padding, in the shape (groups, 1, group_size)."""
    return to_groups(jnp.ones(num_features, bool), 0, group_size)


def aligned_mask(mask: Array, axis: int, shape: tuple[int, ...]) -> Array:
    """Return a mask with as many axes as an input of this shape, against which it broadcasts.

    The mask may also have one entry for each row, and so no axis for the features.
    """
    of_rows = (*shape[:axis], *shape[axis + 1 :])
    if mask.shape == of_rows:
        return jnp.expand_dims(mask, axis)
    lengths = zip(mask.shape[::-1], shape[::-1], strict=False)
    if mask.ndim > len(shape) or any(a not in (1, b) for a, b in lengths):
        raise ValueError(
            f"mask must have one entry for each row, in the shape {of_rows}, or broadcast to the "
            f"input's shape {shape}; got {mask.shape}."
        )
    return jnp.expand_dims(mask, range(len(shape) - mask.ndim))


def row_weights(mask: Array, axis: int, shape: tuple[int, ...], group_size: int) -> Array:
    """Return each row's weight in each group, (groups, n): the least of its entries in the mask."""
    entries = to_groups(jnp.broadcast_to(mask, shape), axis, group_size)
    return jnp.where(is_feature(shape[axis], group_size), entries, jnp.inf).min(-1)


def gather_rows(groups: Array, axis_name: Hashable) -> Array:
    """Join the grouped rows, or their weights, of all members of a mapped axis."""
    names = set(axis_name) if isinstance(axis_name, tuple) else {axis_name}
    # Only where `shard_map` tracks what varies can it be told that all members get the same rows.
    is_tracked = names <= jax.typeof(groups).manual_axis_type.varying
    joined: Array = lax.all_gather(
        groups, axis_name, axis=1, tiled=True, to="invarying" if is_tracked else "varying"
    )
    return joined
