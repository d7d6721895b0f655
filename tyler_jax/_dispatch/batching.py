"""Apply a function of one problem to a batch, in chunks of a size that suits the hardware."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inputs.checks import CORE_NDIMS, Inputs
from .._runtime.hardware import current_hardware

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
    count = _chunk_count(arrays[is_mapped.index(True)].shape[0], arrays[0], is_mapped[0])
    return batched(*arrays) if count <= 1 else _map_chunks(batched, is_mapped, count, arrays)


def split_batch(inputs: Inputs[np.ndarray]) -> list[Inputs[np.ndarray]]:
    """Split NumPy inputs along the first batch axis, which bounds the working memory."""
    X = inputs.X
    count = min(len(X) // _FEWEST_MEMBERS, X.nbytes // _CACHE_BYTES) if X.ndim > 2 else 1
    if count <= 1:
        return [inputs]

    def split(a: np.ndarray | None, core_ndim: int | None) -> Sequence[np.ndarray | None]:
        if a is None or a.ndim - (core_ndim or 0) < X.ndim - 2 or len(a) == 1:
            return [a] * count  # All members share it.
        return np.array_split(a, count)

    return [Inputs._make(part) for part in zip(*map(split, inputs, CORE_NDIMS), strict=True)]


def is_one(length: object) -> bool:
    """Tell whether an axis is known to have length 1. In an export a length may be symbolic."""
    return isinstance(length, int) and length == 1


def _chunk_count(batch_size: int, X: Array, X_is_mapped: bool) -> int:
    """Return the number of chunks. It is 1 for sharded arrays, and for symbolic shapes."""
    hardware = current_hardware()
    if not (hardware and hardware.one_device and isinstance(batch_size * X.size, int)):
        return 1
    total = X.size * X.dtype.itemsize * (1 if X_is_mapped else batch_size)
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
