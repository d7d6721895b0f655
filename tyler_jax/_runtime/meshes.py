"""Support for arrays that are sharded over a device mesh.

Under a mesh's Explicit axes JAX refuses a contraction over sharded rows, whereas under Auto axes
XLA partitions it. So the library's functions run with their axes made Auto.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.core import ShapedArray
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .._inputs.checks import is_one
from .hardware import Hardware

Out = TypeVar("Out")


def _meshes(tree: object) -> list[AbstractMesh]:
    """Return the meshes of a pytree's arrays and of the current context, if not empty."""
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(tree)]
    return [mesh for mesh in [*meshes, jax.sharding.get_abstract_mesh()] if not mesh.empty]


def is_on_a_mesh(tree: object) -> bool:
    """Tell whether an array of the pytree, or the current context, has a device mesh."""
    return bool(_meshes(tree))


def accelerators_under(tree: object) -> Hardware | None:
    """Return the hardware if the mesh of the arrays or the context has GPUs or TPUs, or else None.

    That is safe to assume, as a program that is tuned for an accelerator runs on any device.
    """
    platforms = {getattr(mesh.abstract_device, "platform", "cpu") for mesh in _meshes(tree)}
    return Hardware(False, tpu="tpu" in platforms) if platforms - {"cpu"} else None


def _batch_spec(avals: list[ShapedArray], batch_ndim: int) -> PartitionSpec:
    """Return the sharding of a batch: that of the first array, or where it broadcasts, another's.

    A mesh axis can shard only one axis of the batch.
    """

    def names(entry: object) -> set[object]:
        return set(entry) if isinstance(entry, tuple) else {entry} - {None}

    spec = list(avals[0].sharding.spec[:batch_ndim])
    for axis in (k for k in range(batch_ndim) if is_one(avals[0].shape[k])):
        used = set().union(*map(names, spec))
        entries = (t.sharding.spec[axis] for t in avals if t.ndim >= batch_ndim)
        spec[axis] = next((entry for entry in entries if entry and not names(entry) & used), None)
    return PartitionSpec(*spec)


def on_any_mesh(
    function: Callable[..., Out], *arguments: object, batch_ndim: int | None = None
) -> Out:
    """Call a function of pytrees, with the Explicit axes of their mesh, if any, made Auto.

    The results are sharded like the `batch_ndim` leading axes of the first array, or of another
    where those have length 1. If `batch_ndim` is None, a result with as many rows as the first
    array is sharded like its rows, and the others are replicated.
    """
    avals = [jax.typeof(a) for a in jax.tree.leaves(arguments)]
    meshes = [t.sharding.mesh for t in avals if t.sharding.mesh.explicit_axes]
    if not meshes:
        return function(*arguments)
    mesh, spec = meshes[0], tuple(avals[0].sharding.spec)

    def call(out_sharding: object, *arguments: object) -> Out:
        auto = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=out_sharding)
        return auto(*arguments)

    def sharding_of_leading(num_axes: int) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*spec[:num_axes]))

    if batch_ndim is not None:
        return call(NamedSharding(mesh, _batch_spec(avals, batch_ndim)), *arguments)
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        unsharded = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
        results = jax.eval_shape(function, *unsharded)
    out_sharding = jax.tree.map(
        lambda a: sharding_of_leading(a.shape[:1] == avals[0].shape[:1]), results
    )
    return jax.jit(functools.partial(call, out_sharding))(*arguments)
