"""JAX's loops, made to work inside `jax.shard_map`.

There the type of an array says over which mesh axes it varies, and a loop's carry must keep its
type. A constant initial carry varies over none, so these loops cast it to the axes of their body.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray

from .hardware import on_cpu

Tree = TypeVar("Tree")
X = TypeVar("X")
Y = TypeVar("Y")

# The longest loop that is unrolled. A longer one would add more compilation time than it saves.
_MAX_UNROLLED_STEPS = 8


def _varying_axes(avals: Iterable[ShapedArray]) -> frozenset[str]:
    """Return the manual mesh axes over which any of these array types varies."""
    return frozenset().union(*(aval.manual_axis_type.varying for aval in avals))


def _cast_to_varying(tree: Tree, axes: frozenset[str]) -> Tree:
    """Mark every array of a pytree as varying over these mesh axes."""

    def cast(a: Array) -> Array:
        missing = tuple(axes - _varying_axes([jax.typeof(a)]))
        return lax.pcast(a, missing, to="varying") if missing else a

    varied: Tree = jax.tree.map(cast, tree)
    return varied


def match_varying_axes(example: Callable[[], object]) -> Callable[[Tree], Tree]:
    """Return a function that marks a pytree as varying over all mesh axes that `example()` does.

    `example` is only traced, and never run. Outside `jax.shard_map` the function is the identity.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = _varying_axes(jax.make_jaxpr(example)().out_avals)
    return lambda tree: _cast_to_varying(tree, axes)


def while_loop(
    condition: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """Run `lax.while_loop`, with a carry that keeps its type inside `jax.shard_map`."""
    match_axes = match_varying_axes(lambda: (start, condition(start), step(start)))
    return lax.while_loop(condition, lambda carry: match_axes(step(carry)), match_axes(start))


def scan(
    step: Callable[[Tree, X], tuple[Tree, Y]], start: Tree, xs: X, unroll: int = 1
) -> tuple[Tree, Y]:
    """Run `lax.scan`, with a carry that keeps its type inside `jax.shard_map`."""
    match_axes = match_varying_axes(lambda: (start, step(start, jax.tree.map(lambda a: a[0], xs))))

    def body(carry: Tree, x: X) -> tuple[Tree, Y]:
        carry, out = step(carry, x)
        return match_axes(carry), out

    return lax.scan(body, match_axes(start), xs, unroll=unroll)


def unrolled_scan(
    step: Callable[[Tree, Array], tuple[Tree, Y]], start: Tree, count: int
) -> tuple[Tree, Y]:
    """Scan a small step over 0, ..., count − 1, and unroll a short loop except on a CPU.

    Unrolled, it takes fewer kernel launches on an accelerator, but a CPU compiles a loop sooner.
    """
    return scan(
        step,
        start,
        jnp.arange(count),
        count if count <= _MAX_UNROLLED_STEPS and not on_cpu() else 1,
    )
