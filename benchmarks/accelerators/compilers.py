"""Compile ahead of time for a TPU or GPU, from a description of a device that is not present."""

import functools
import pathlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from . import offline


class Compiled(NamedTuple):
    """The figures and the optimised HLO text of one compiled program."""

    seconds: float
    """The compiler's CPU time, summed over all cores."""
    memory: float
    """A device's working memory, divided by the bytes of its shard of the data."""
    hlo: str


@functools.cache
def _devices(platform: str) -> list[Any]:
    if not offline.is_cut_off():
        raise RuntimeError("Run `python -m benchmarks.accelerators`, which cuts the network off.")
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    h100 = pathlib.Path(__file__).with_name("h100.txtpb").read_text()
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=h100, topology="1x1x4"
    ).devices


def compile_for(
    platform: str, function: Callable[..., Any], shape: tuple[int, ...], dtype: Any, sharded: bool
) -> Compiled:
    """Compile a function of one array, whose first axis is split over four devices if `sharded`."""
    devices = _devices(platform)
    place: Any = make_single_device_sharding(devices[0])
    if sharded:
        place = NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"))
    lowered = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, dtype, sharding=place))
    start = time.process_time()
    # Autotuning would run kernels on the device.
    program = lowered.compile({"xla_gpu_autotune_level": 0} if platform == "gpu" else None)
    seconds = time.process_time() - start
    data = np.prod(place.shard_shape(shape)) * np.dtype(dtype).itemsize
    return Compiled(seconds, program.memory_analysis().temp_size_in_bytes / data, program.as_text())
