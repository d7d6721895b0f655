"""Explicit mesh axes refuse a sum over sharded rows. With Auto axes XLA partitions it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .hardware import Hardware

Out = TypeVar("Out")


def _meshes(tree: Any) -> list[Any]:
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(tree)]
    return [mesh for mesh in [*meshes, jax.sharding.get_abstract_mesh()] if not mesh.empty]


def is_on_a_mesh(tree: Any) -> bool:
    return bool(_meshes(tree))


def accelerators_under(tree: Any) -> Hardware | None:
    """Return the target, if the arrays' mesh names GPUs or TPUs. Their programs run anywhere."""
    platforms = {getattr(mesh.abstract_device, "platform", "cpu") for mesh in _meshes(tree)}
    return Hardware(False, tpu="tpu" in platforms) if platforms - {"cpu"} else None


def on_any_mesh(
    function: Callable[..., Out], *arguments: Any, batch_rank: int | None = None
) -> Out:
    """Call a function, with Explicit axes made Auto.

    The results are sharded like the first array: over its `batch_rank` leading axes, or without
    a batch over its rows, if they have as many.
    """
    types = [jax.typeof(a) for a in jax.tree.leaves(arguments)]
    meshes = [t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes]
    if not meshes:
        return function(*arguments)
    mesh, spec = meshes[0], tuple(types[0].sharding.spec)

    def call(out: Any, *arguments: Any) -> Out:
        auto = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=out)
        return auto(*arguments)

    def over(rank: int) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*spec[:rank]))

    if batch_rank is not None:
        return call(over(batch_rank), *arguments)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
        results = jax.eval_shape(function, *plain)
    out = jax.tree.map(lambda a: over(a.shape[:1] == types[0].shape[:1]), results)
    return jax.jit(functools.partial(call, out))(*arguments)
