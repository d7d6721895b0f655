"""Apply a function of one problem to a batch, in chunks of a size that suits the hardware."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from .._inputs.checks import CORE_NDIMS, Inputs, batch_of, broadcast_shape, is_one
from .._runtime import loops
from .._runtime.hardware import current_hardware
from .._runtime.meshes import is_on_a_mesh

Out = TypeVar("Out")

# On a CPU a chunk stays in the cache through all its steps, and waits only for its own slowest
# member. A TPU's fast memory acts likewise, and there the compile time grows with the chunk.
# A GPU launches each step of each chunk, so it gets a few large ones, to bound its memory.
_CACHE_BYTES, _TPU_BYTES = 2**21, 2**22
_GPU_BYTES, _MAX_GPU_CHUNKS = 2**25, 4
_FEWEST_MEMBERS = 4  # In a part of a batch for the kernel, whose threads divide them up.


def over_batch(function: Callable[..., Out], batch_ndim: int, *arguments: object) -> Out:
    """Map a function over `batch_ndim` leading axes of all arrays. One of length 1 broadcasts."""
    if batch_ndim == 0:
        return function(*arguments)
    arrays, tree = jax.tree.flatten(arguments)
    is_mapped = [not is_one(a.shape[0]) for a in arrays]
    is_mapped = is_mapped if any(is_mapped) else [True] * len(arrays)
    arrays = [a if mapped else a[0] for a, mapped in zip(arrays, is_mapped, strict=True)]
    batched: Callable[..., Out] = jax.vmap(
        lambda *leaves: over_batch(function, batch_ndim - 1, *jax.tree.unflatten(tree, leaves)),
        [0 if mapped else None for mapped in is_mapped],
    )
    count = _chunk_count(arrays[is_mapped.index(True)].shape[0], arrays, is_mapped[0])
    return batched(*arrays) if count <= 1 else _map_chunks(batched, is_mapped, count, arrays)


def sum_to_shapes(
    batched: Callable[..., list[Array]], arrays: list[Array], like: list[ShapedArray]
) -> list[Array]:
    """Call a function of a batch, and add up each result along the axes where `like` has length 1.

    A result may have the size of X for each member, so members that share X go a chunk at a time.
    """
    X = arrays[0]
    batch = broadcast_shape(a.shape[: X.ndim - 2] for a in arrays)

    def add_up(a: Array, total: Array | ShapedArray) -> Array:
        return a.sum([k for k in range(len(batch)) if is_one(total.shape[k])], keepdims=True)

    nbytes = math.prod(batch + X.shape[-2:]) * X.dtype.itemsize
    shared = [k for k, size in enumerate(batch) if is_one(X.shape[k]) and not is_one(size)]
    if not (shared and isinstance(nbytes, int) and nbytes > _GPU_BYTES):
        return list(map(add_up, batched(*arrays), like))
    axis = max(shared, key=batch.__getitem__)
    size = batch[axis]
    width = max(size * _GPU_BYTES // nbytes, 1)

    def add_chunk(totals: list[Array], first: Array) -> tuple[list[Array], None]:
        start = jnp.minimum(first, size - width)  # The last chunk overlaps its neighbour.

        def chunk(a: Array) -> Array:
            return a if a.shape[axis] == 1 else lax.dynamic_slice_in_dim(a, start, width, axis)

        def add(a: Array, total: Array) -> Array:
            if total.shape[axis] > 1:
                return lax.dynamic_update_slice_in_dim(total, add_up(a, total), start, axis)
            is_new = start + lax.broadcasted_iota(jnp.int32, a.shape, axis) >= first
            return total + add_up(jnp.where(is_new, a, 0), total)

        return list(map(add, batched(*map(chunk, arrays)), totals)), None

    zeros = [jnp.zeros(a.shape, a.dtype) for a in like]
    return loops.scan(add_chunk, zeros, jnp.arange(0, size, width, jnp.int32))[0]


def over_parts(
    function: Callable[..., Out],
    inputs: Inputs[np.ndarray],
    *others: np.ndarray,
    split: bool = True,
) -> Out:
    """Call a NumPy function of batches on a few members at a time, which bounds its memory.

    In each call, X and the `others` have the whole batch shape of that call's members. An X that
    they share is a view. Unless `split`, there is one call.
    """
    batch, X = batch_of(inputs), inputs.X
    if not batch:
        return function(inputs, *others)
    X = np.broadcast_to(X, batch + X.shape[-2:])
    inputs, size = inputs._replace(X=X), math.prod(batch)
    count = min(size // _FEWEST_MEMBERS, X.nbytes // _CACHE_BYTES)
    if count <= 1 or not split:
        return function(inputs, *others)

    def call(members: np.ndarray) -> Out:
        index = np.unravel_index(members, batch)
        part = np.s_[members[0] : members[-1] + 1] if len(batch) == 1 else index

        def pick(a: np.ndarray, core_ndim: int) -> np.ndarray:
            core = a.shape[a.ndim - core_ndim :]
            return a if a.shape == core else np.broadcast_to(a, batch + core)[part]

        return function(inputs.map_with(pick, CORE_NDIMS), *(a[part] for a in others))

    def join(*pieces: np.ndarray) -> np.ndarray:
        return np.concatenate(pieces).reshape(batch + pieces[0].shape[1:])

    joined: Out = jax.tree.map(join, *map(call, np.array_split(np.arange(size), count)))
    return joined


def _chunk_count(batch_size: int, arrays: list[Array], X_is_mapped: bool) -> int:
    """Return the number of chunks. It is 1 for sharded arrays, and for symbolic shapes."""
    hardware, X = current_hardware(), arrays[0]
    total = X.size * X.dtype.itemsize * (1 if X_is_mapped else batch_size)
    if not isinstance(batch_size * total, int):
        return 1
    if hardware is None:  # Chunk only a shared X, whose working copies could exhaust the memory.
        return 1 if X_is_mapped or is_on_a_mesh(arrays) else min(batch_size, total // _GPU_BYTES)
    if not hardware.one_device:
        return 1
    if hardware.cpu or hardware.tpu:
        return int(min(batch_size, -(-total // (_TPU_BYTES if hardware.tpu else _CACHE_BYTES))))
    return int(min(batch_size, total // _GPU_BYTES, _MAX_GPU_CHUNKS))


def _map_chunks(
    batched: Callable[..., Out], is_mapped: list[bool], count: int, arrays: list[Array]
) -> Out:
    """Call a vmapped function on `count` chunks of the batch in turn, and join the results."""
    size = len(arrays[is_mapped.index(True)])
    width = -(-size // count)

    def run_chunk(start: Array) -> Out:
        chunk = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=width)
        return batched(*(chunk(a) if m else a for a, m in zip(arrays, is_mapped, strict=True)))

    def join(a: Array) -> Array:
        rest = size - (len(a) - 1) * width
        return jnp.concatenate([a[:-1].reshape(size - rest, *a.shape[2:]), a[-1, width - rest :]])

    # The last chunk overlaps its neighbour, so that all have one shape.
    starts = jnp.minimum(jnp.arange(0, size, width), size - width)
    joined: Out = jax.tree.map(join, lax.map(run_chunk, starts))
    return joined
