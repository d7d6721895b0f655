"""Find where concrete arrays live, and turn NumPy results into JAX arrays without running XLA.

This lets an eager call on a CPU go straight to the C++ kernel. It needs two of JAX's private
functions. Each has a slower public fallback, for a version of JAX that lacks it.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple, cast

import jax
import numpy as np

from .._process import aligned

try:
    from jax._src.core import trace_state_clean
    from jax._src.lib import xla_client

    _batched_device_put = getattr(xla_client, "batched_device_put", None)
except ImportError:
    _batched_device_put = None

    def trace_state_clean() -> bool:
        return not isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


class Placement(NamedTuple):
    """The single device on which an eager call runs."""

    device: jax.Device
    committed: bool
    """Whether an input was committed to the device, in JAX's sense, so that results are too."""

    @property
    def is_cpu(self) -> bool:
        return bool(self.device.platform == "cpu")

    def put(self, array: np.ndarray) -> jax.Array:
        """Return a NumPy array as a JAX array on this device."""
        array = aligned(array)
        if _batched_device_put is not None and self.is_cpu:
            try:
                aval = _cached_aval(array.shape, array.dtype)
                placed: jax.Array = _batched_device_put(
                    aval,
                    _single_device_sharding(self.device),
                    [array],
                    [self.device],
                    self.committed,
                )
                return placed
            except (TypeError, jax.errors.JaxRuntimeError):
                pass  # The private signature has changed, or JAX's transfer guard objects.
        return jax.device_put(array, self.device if self.committed else None)


_cached_aval = functools.lru_cache(256)(jax.core.ShapedArray)


@functools.cache
def _single_device_sharding(device: jax.Device) -> jax.sharding.Sharding:
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def restored(value: object) -> object:
    """Return an unpickled NumPy array as a JAX array, unless that would round it to 32 bits."""
    if isinstance(value, np.ndarray) and jax.dtypes.canonicalize_dtype(value.dtype) == value.dtype:
        return jax.device_put(aligned(np.array(value)))
    return value


def is_local(arrays: Iterable[object]) -> bool:
    """Tell whether this process can address all shards of all the arrays."""
    return all(getattr(a, "is_fully_addressable", True) for a in arrays)


def concrete_array_of(array: object) -> jax.Array | None:
    """Return a concrete JAX array itself, or the one that a plain `vmap`, `jvp` or `vjp` wraps.

    The result is None for a NumPy array, and inside `jit` or `shard_map`. It is None for any tracer
    in a version of JAX that has renamed their attributes, which are not public.
    """
    while isinstance(array, jax.core.Tracer) and not jax.sharding.get_abstract_mesh().manual_axes:
        array = getattr(array, "primal", getattr(array, "val", None))
    is_concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return cast(jax.Array, array) if is_concrete else None


def placement_of(arrays: Iterable[object]) -> Placement | None:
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
