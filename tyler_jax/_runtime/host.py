"""Concrete arrays on a CPU, which reach the kernel and come back without XLA.

This needs two of JAX's private functions. Each has a slower public stand-in, for a JAX that
lacks it.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._process import aligned

try:
    from jax._src.core import trace_state_clean
    from jax._src.lib import xla_client

    _fast_put = getattr(xla_client, "batched_device_put", None)
except ImportError:
    _fast_put = None

    def trace_state_clean() -> bool:
        return not isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


class Placement(NamedTuple):
    """The one device on which a plain call runs."""

    device: Any
    committed: bool

    @property
    def is_cpu(self) -> bool:
        return bool(self.device.platform == "cpu")

    def put(self, array: np.ndarray) -> jax.Array:
        array = aligned(array)
        if _fast_put is not None and self.is_cpu:
            try:
                aval = _aval(array.shape, array.dtype)
                placed: jax.Array = _fast_put(
                    aval, _sharding(self.device), [array], [self.device], self.committed
                )
                return placed
            except (TypeError, jax.errors.JaxRuntimeError):  # The latter is the transfer guard's.
                pass
        return jax.device_put(array, self.device if self.committed else None)


_aval = functools.lru_cache(256)(jax.core.ShapedArray)


@functools.cache
def _sharding(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def is_local(arrays: Iterable[Any]) -> bool:
    return all(getattr(a, "is_fully_addressable", True) for a in arrays)


def placement_of(arrays: Iterable[Any]) -> Placement | None:
    """Return where a call on these arrays runs, or None under a transformation or on a mesh."""
    if not trace_state_clean() or not jax.sharding.get_abstract_mesh().empty:
        return None
    devices = set()
    for array in arrays:
        if isinstance(array, jax.core.Tracer):
            return None
        if isinstance(array, jax.Array) and array.committed:
            if isinstance(array.sharding, jax.NamedSharding):
                return None
            devices |= array.sharding.device_set
    if devices:
        return Placement(devices.pop(), True) if len(devices) == 1 else None
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        default = jax.local_devices(backend=default)[0]
    return Placement(default, False)
