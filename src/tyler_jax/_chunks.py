"""Run a vmapped loop in chunks of members.

A chunk stays in the cache through all its steps, and waits only for its own slowest member.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._linalg.hardware import on_one_cpu

Out = TypeVar("Out")

_CHUNK_BYTES = 2**21


def chunked(function: Callable[..., Out], member_bytes: int) -> Callable[..., Out]:
    """Give a function, which is never differentiated, a vmap rule that works in chunks."""
    if not on_one_cpu():
        return function
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Out, Any]:
        axes = tuple(jax.tree.map(lambda b: 0 if b else None, batched))
        count = min(size, -(-size * member_bytes // _CHUNK_BYTES))
        mapped = jax.vmap(function, axes)
        if count > 1:
            mapped = functools.partial(_in_turn, mapped, tuple(batched), size, -(-size // count))
        # An outer vmap takes this whole batch as one member.
        out: Out = chunked(mapped, size * member_bytes)(*args)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def _in_turn(mapped: Callable[..., Out], batched: Any, size: int, width: int, *args: Any) -> Out:
    def chunk(start: Array) -> Out:
        def part(a: Array, is_batched: bool) -> Array:
            return lax.dynamic_slice_in_dim(a, start, width) if is_batched else a

        return mapped(*jax.tree.map(part, args, batched))

    def join(a: Array) -> Array:
        rest = size - (len(a) - 1) * width
        return jnp.concatenate([a[:-1].reshape(size - rest, *a.shape[2:]), a[-1, width - rest :]])

    # The last chunk overlaps its neighbour, so that one program serves all.
    starts = jnp.minimum(jnp.arange(0, size, width), size - width)
    joined: Out = jax.tree.map(join, lax.map(chunk, starts))
    return joined
