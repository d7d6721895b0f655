"""Conditionals under `jax.vmap`, where the members of a batch take a branch together."""

from collections.abc import Callable, Sequence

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
    """Return a scalar unchanged, or under vmap its maximum over the batch, ignoring NaN."""
    return value


@batch_max.def_vmap
def _batch_max_vmap(
    axis_size: int, in_batched: Sequence[bool], values: Array
) -> tuple[Array, bool]:
    return batch_max(jnp.nanmax(values) if axis_size else jnp.zeros((), values.dtype)), False


@jax.custom_batching.custom_vmap
def _is_unbatched(value: Array) -> Array:
    """Tell, as a constant that XLA folds, whether no vmap has batched the value."""
    return jnp.bool_(True)


@_is_unbatched.def_vmap
def _is_unbatched_vmap(
    axis_size: int, in_batched: Sequence[bool], values: Array
) -> tuple[Array, bool]:
    return jnp.bool_(False), False


def batched_cond(
    condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]
) -> Tree:
    """Branch like `lax.cond`, but under vmap run `if_true` only if some member needs it.

    A vmapped `lax.cond` always runs both branches. Here only `if_false` always runs in a batch, so
    `if_true` should be the rare or costly one.
    """
    match_axes = match_varying_axes(lambda: (condition, if_true(), if_false()))

    def select() -> Tree:
        return match_axes(tree_where(condition | _is_unbatched(condition), if_true(), if_false()))

    return lax.cond(batch_max(condition), select, lambda: match_axes(if_false()))
