"""Apply a function of one problem to a batch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inputs.checks import CORE_NDIMS, Inputs
from .._runtime.hardware import current_hardware

Out = TypeVar("Out")

# On a CPU a chunk stays in the cache through all its steps, and waits only for its own slowest
# member. So it does in a TPU's fast memory, and there the compile time grows with the chunk.
# A GPU launches each step of each chunk, so it gets a few large ones, to bound its memory.
_CACHE_BYTES, _TPU_BYTES = 2**21, 2**22
_LARGE_BYTES, _LARGE_CHUNKS = 2**25, 4
_FEWEST_MEMBERS = 4  # In a part for the kernel, whose threads share them out.


def over_batch(one: Callable[..., Out], rank: int, *arguments: Any) -> Out:
    """Map over the `rank` leading axes that all arrays have. An axis of length 1 is shared."""
    if rank == 0:
        return one(*arguments)
    arrays, tree = jax.tree.flatten(arguments)
    own = [not is_one(a.shape[0]) for a in arrays]
    own = own if any(own) else [True] * len(arrays)
    arrays = [a if mapped else a[0] for a, mapped in zip(arrays, own, strict=True)]
    batched: Callable[..., Out] = jax.vmap(
        lambda *some: over_batch(one, rank - 1, *jax.tree.unflatten(tree, some)),
        [0 if mapped else None for mapped in own],
    )
    count = _chunk_count(arrays[own.index(True)].shape[0], arrays[0], own[0])
    return batched(*arrays) if count <= 1 else _in_chunks(batched, own, count, arrays)


def in_parts(inputs: Inputs) -> list[Inputs]:
    """Split NumPy arrays along the first batch axis, which bounds the working space."""
    X = inputs.X
    count = min(len(X) // _FEWEST_MEMBERS, X.nbytes // _CACHE_BYTES) if X.ndim > 2 else 1
    if count <= 1:
        return [inputs]

    def split(a: np.ndarray | None, rank: int) -> list[Any]:
        shared = a is None or a.ndim - rank < X.ndim - 2 or len(a) == 1
        return [a] * count if a is None or shared else np.array_split(a, count)

    return [Inputs(*part) for part in zip(*map(split, inputs, CORE_NDIMS), strict=True)]


def is_one(length: Any) -> bool:
    """An export's length may be symbolic."""
    return isinstance(length, int) and length == 1


def _chunk_count(size: Any, X: Array, is_mapped: bool) -> int:
    machine = current_hardware()
    if not (machine and machine.one_device and isinstance(size * X.size, int)):
        return 1
    total = X.size * X.dtype.itemsize * (1 if is_mapped else size)
    if machine.cpu or machine.tpu:
        return int(min(size, -(-total // (_TPU_BYTES if machine.tpu else _CACHE_BYTES))))
    return int(min(size, total // _LARGE_BYTES, _LARGE_CHUNKS))


def _in_chunks(
    batched: Callable[..., Out], own: list[bool], count: int, arrays: list[Array]
) -> Out:
    size = len(arrays[own.index(True)])
    width = -(-size // count)

    def chunk(start: Array) -> Out:
        part = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=width)
        return batched(*(part(a) if mapped else a for a, mapped in zip(arrays, own, strict=True)))

    def join(a: Array) -> Array:
        rest = size - (len(a) - 1) * width
        return jnp.concatenate([a[:-1].reshape(size - rest, *a.shape[2:]), a[-1, width - rest :]])

    # The last chunk overlaps its neighbour, so that one program serves all.
    starts = jnp.minimum(jnp.arange(0, size, width), size - width)
    joined: Out = jax.tree.map(join, lax.map(chunk, starts))
    return joined
