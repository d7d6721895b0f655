"""Apply a function of one problem to a batch, on one device or a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ._inputs import Inputs

Out = TypeVar("Out")
Tree = TypeVar("Tree")


def over_batch(one: Callable[..., Out], inputs: Inputs, shared: tuple[Any, ...] = ()) -> Out:
    """Map `one(inputs, *shared)` over the leading axes that all inputs have."""
    rank = inputs.X.ndim - 2
    mapped = one
    for _ in range(rank):
        mapped = jax.vmap(mapped, in_axes=(0, *[None] * len(shared)))
    sharding = jax.typeof(inputs.X).sharding
    if sharding.mesh.explicit_axes:
        # Explicit axes refuse a sum over sharded rows. With Auto axes XLA partitions it.
        out = NamedSharding(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[:rank]))
        mapped = jax.sharding.auto_axes(mapped, axes=sharding.mesh.explicit_axes, out_sharding=out)
    return mapped(inputs, *shared)


def beside(X: Any, small: Tree) -> Tree:
    """Copy host scalars to the devices of X explicitly, as `jax.transfer_guard` demands."""
    if not isinstance(X, jax.Array) or isinstance(X, jax.core.Tracer):
        return small
    sharding = X.sharding if X.committed else None
    if isinstance(sharding, NamedSharding):
        sharding = NamedSharding(sharding.mesh, PartitionSpec())

    def put(a: Any) -> Any:
        return jax.device_put(a, sharding) if isinstance(a, np.ndarray) else a

    placed: Tree = jax.tree.map(put, small)
    return placed
