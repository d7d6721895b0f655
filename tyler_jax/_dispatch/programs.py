"""Run the compiled program, and keep the number of programs for plain calls small and bounded.

Each holds hundreds of memory mappings, of which Linux allows a process about 65,000.
"""

import collections
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs, uniform
from .._linalg.host import Place
from .._linalg.meshes import on_any_mesh
from .._program.derivative import solved
from .._program.options import Limits, Options
from .._result import Result
from .._solvers import Anderson, dual

MAX_PROGRAMS = 32

_kept: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


def _program(options: Options, inputs: Inputs, limits: Limits, key: Array | None) -> Result:
    rank = inputs.X.ndim - 2
    shared = jax.tree.map(lambda a: jnp.asarray(a).reshape((1,) * rank + a.shape), (limits, key))
    solve = functools.partial(solved, options)
    return on_any_mesh(lambda *a: solve(*a).result, uniform(inputs), *shared, batch_rank=rank)


def run(options: Options, inputs: Inputs, limits: Limits, key: Any, place: Place | None) -> Result:
    """Run on concrete arrays at one place, or on any others."""
    if place is not None:
        n, p = inputs.X.shape[-2:]
        # Extra rows would take nearly square data out of the reach of its twin.
        has_twin = isinstance(options.solver, Anderson) and dual.pays(n, p)
        inputs = _padded(inputs, place, not has_twin)
    small = _beside(inputs.X, (inputs.shrinkage, inputs.parameter, limits))
    arguments = inputs._replace(shrinkage=small[0], parameter=small[1]), small[2], key
    # Where the kernel has the long loops, LLVM's further passes only delay the first call.
    quick = place is not None and place.is_cpu and options.on_a_cpu == "kernel"
    quick &= not jax.config.read("jax_disable_most_optimizations")
    result: Result = kept(_program, (options,), arguments, quick)
    return result


def kept(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    arguments: tuple[Any, ...],
    quick: bool = False,
) -> Any:
    """Call `function(*static, *arguments)` jitted, and drop the program used longest ago."""
    arrays, tree = jax.tree.flatten(arguments)
    signature = (function, static, quick, tree, *((a.shape, a.dtype) for a in arrays))
    with _lock:
        if signature not in _kept:
            level = {"xla_backend_optimization_level": 1} if quick else None
            _kept[signature] = jax.jit(functools.partial(function, *static), compiler_options=level)
        _kept.move_to_end(signature)
        if len(_kept) > MAX_PROGRAMS:
            _kept.popitem(last=False)[1].clear_cache()
        program = _kept[signature]
    return program(*arguments)


def _padded_length(n: int, entries_a_row: int, coarse: bool) -> int:
    """Round up to one of eight sizes a doubling, and if `coarse` further where rows cost little."""
    cheap = min(64, 1 << (2**18 // max(entries_a_row, 1)).bit_length() >> 1)
    step = max(1 << max(n.bit_length() - 4, 0), cheap * coarse)
    return -(-n // step) * step


def _padded(inputs: Inputs, place: Place, coarse: bool) -> Inputs:
    """Add rows of weight 0. The weights are always given, so that one program serves all."""
    *batch, n, p = inputs.X.shape
    size = _padded_length(n, math.prod(batch) * p, coarse)
    weights = inputs.weights
    if weights is None:
        weights = np.ones(n, jnp.finfo(working_dtype(inputs.X)).dtype)

    def pad(array: Any, axis: int) -> Array:
        if isinstance(array, jax.Array) and (size == n or not place.is_cpu):
            return array if size == n else kept(_pad, (axis, size), (array,))
        shape = list(array.shape)
        shape[axis] = size
        out = _aligned_zeros(shape, jax.dtypes.canonicalize_dtype(array.dtype))
        np.moveaxis(out, axis, 0)[:n] = np.moveaxis(np.asarray(array), axis, 0)
        return place.put(out)

    return inputs._replace(X=pad(inputs.X, -2), weights=pad(weights, -1))


def _pad(axis: int, size: int, array: Array) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return jnp.pad(array, widths)


def _aligned_zeros(shape: list[int], dtype: np.dtype) -> np.ndarray:
    """XLA on a CPU takes such an array without a copy."""
    length = math.prod(shape) * dtype.itemsize
    memory = np.zeros(length + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + length].view(dtype).reshape(shape)


def _beside(X: Any, small: Any) -> Any:
    """Copy host scalars to the devices of X explicitly, as `jax.transfer_guard` demands."""
    if not isinstance(X, jax.Array) or isinstance(X, jax.core.Tracer):
        return small
    sharding = X.sharding if X.committed else None
    if isinstance(sharding, NamedSharding):
        sharding = NamedSharding(sharding.mesh, PartitionSpec())
    return jax.tree.map(
        lambda a: jax.device_put(a, sharding) if isinstance(a, np.ndarray) else a, small
    )
