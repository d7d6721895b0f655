"""JAX's loops, made to work inside `jax.shard_map`.

There a carry's type says whether it varies between devices, and a constant start does not.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .hardware import on_cpu

Tree = TypeVar("Tree")

_UNROLLED = 8  # Steps. More would lengthen the compilation by more than they save.


def _varying_axes(avals: Any) -> frozenset[str]:
    return frozenset().union(*(aval.manual_axis_type.varying for aval in avals))


def _vary(tree: Tree, axes: frozenset[str]) -> Tree:
    def cast(a: Any) -> Any:
        lacking = tuple(axes - _varying_axes([jax.typeof(a)]))
        return lax.pcast(a, lacking, to="varying") if lacking else a

    varied: Tree = jax.tree.map(cast, tree)
    return varied


def match_varying_axes(probe: Callable[[], Any]) -> Callable[[Tree], Tree]:
    """Return a function that makes arrays vary over all axes that the probe's results do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = _varying_axes(jax.make_jaxpr(probe)().out_avals)
    return lambda tree: _vary(tree, axes)


def while_loop(
    unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree
) -> Tree:
    even = match_varying_axes(lambda: (start, unfinished(start), step(start)))
    return lax.while_loop(unfinished, lambda carry: even(step(carry)), even(start))


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, xs: Any, unroll: int = 1
) -> tuple[Tree, Any]:
    even = match_varying_axes(lambda: (start, step(start, jax.tree.map(lambda a: a[0], xs))))

    def body(carry: Tree, x: Any) -> tuple[Tree, Any]:
        carry, out = step(carry, x)
        return even(carry), out

    return lax.scan(body, even(start), xs, unroll=unroll)


def unrolled_scan(step: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, count: int) -> Any:
    """Repeat a small step. Unrolled it takes fewer launches, but a CPU compiles a loop sooner."""
    return scan(step, start, jnp.arange(count), count if count <= _UNROLLED and not on_cpu() else 1)
