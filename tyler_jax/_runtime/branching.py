"""Decisions that the members of a vmapped batch take together."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .loops import Tree, match_varying_axes


def tree_where(condition: Array, a: Tree, b: Tree) -> Tree:
    """Return the pytree `a` if the scalar condition holds, and otherwise `b`, of equal shapes."""
    chosen: Tree = jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
    return chosen


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """Return a scalar as it is, and under vmap the largest of all members."""
    return value


@batch_max.def_vmap
def _reduce(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.nanmax(values) if size else jnp.zeros((), values.dtype)), False


@jax.custom_batching.custom_vmap
def _is_alone(value: Array) -> Array:
    """Tell, as a constant that XLA folds, whether no vmap has batched the value."""
    return jnp.bool_(True)


@_is_alone.def_vmap
def _in_a_batch(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return jnp.bool_(False), False


def batched_cond(condition: Array, rare: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """Like `lax.cond`, but under vmap `rare` runs only if some member needs it."""
    even = match_varying_axes(lambda: (condition, rare(), usual()))

    def mixed() -> Tree:
        return even(tree_where(condition | _is_alone(condition), rare(), usual()))

    return lax.cond(batch_max(condition), mixed, lambda: even(usual()))
