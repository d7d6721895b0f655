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

from .._backends import jax_backend
from .._core.options import Limits, Options
from .._inputs.arrays import working_dtype
from .._inputs.checks import Inputs, conform_inputs
from .._process import new_array, prepare_for_xla
from .._result import Result
from .._runtime.host import Placement
from .._runtime.meshes import on_any_mesh
from .._runtime.precision import in_64_bits, in_x64_context
from .._solvers import Anderson, dual
from .._transforms import fit
from .batching import over_batch
from .solve_primitives import solved

MAX_PROGRAMS = 32
_FREE_ROWS, _FREE_ENTRIES = 64, 2**18  # Padding within both costs less than a call's overhead.

_kept: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


def _on_the_batch(function: Callable[..., Any], inputs: Inputs, others: Any) -> Any:
    """Call a function with as many batch axes on every array as X has."""
    rank = inputs.X.ndim - 2
    others = jax.tree.map(lambda a: jnp.asarray(a).reshape((1,) * rank + a.shape), others)
    return on_any_mesh(function, conform_inputs(inputs), *others, batch_rank=rank)


def _program(options: Options, inputs: Inputs, *others: Any) -> Any:
    def whole(inputs: Inputs, limits: Limits, key: Any) -> Result:
        if not fit.is_needed(options):
            return solved(options, inputs, limits, key).result
        return fit.fit(jax_backend, lambda *a: solved(*a, key).result, options, inputs, limits)

    wide = options.in_x64_context and fit.is_needed(options)
    return _on_the_batch(functools.partial(in_64_bits, whole) if wide else whole, inputs, others)


def run(
    options: Options, inputs: Inputs, limits: Limits, key: Any, place: Placement | None
) -> Result:
    """Run on concrete arrays at one place, or on any others."""
    prepare_for_xla()
    if place is not None:
        n, p = inputs.X.shape[-2:]
        # Extra rows would take nearly square data out of the reach of its twin.
        has_twin = isinstance(options.solver, Anderson) and dual.pays(n, p)
        inputs = _padded(inputs, place, not has_twin)
    small = _beside(inputs.X, (inputs.shrinkage, inputs.parameter, limits))
    arguments = inputs._replace(shrinkage=small[0], parameter=small[1]), small[2], key
    # Where the kernel has the long loops, LLVM's further passes only delay the first call.
    quick = place is not None and place.is_cpu and options.cpu_program == "kernel"
    quick &= not jax.config.read("jax_disable_most_optimizations")
    result: Result = _call_kept(_program, (options,), arguments, quick)
    return result


def each_member(one: Callable[..., Any], inputs: Inputs, *scalars: Any) -> Any:
    """Run a function of one member's inputs, compiled, over the batch."""
    prepare_for_xla()
    if in_x64_context() and any(isinstance(a, jax.core.Tracer) for a in inputs):
        return in_64_bits(functools.partial(_mapped, one), inputs, *scalars)
    return _call_kept(_mapped, (one,), (inputs, *scalars))


def _mapped(one: Callable[..., Any], inputs: Inputs, *scalars: Array) -> Any:
    return _on_the_batch(functools.partial(over_batch, one, inputs.X.ndim - 2), inputs, scalars)


def _call_kept(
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
    cheap = min(_FREE_ROWS, 1 << (_FREE_ENTRIES // max(entries_a_row, 1)).bit_length() >> 1)
    step = max(1 << max(n.bit_length() - 4, 0), cheap * coarse)
    return -(-n // step) * step


def _padded(inputs: Inputs, place: Placement, coarse: bool) -> Inputs:
    """Add rows of weight 0. The weights are always given, so that one program serves all."""
    *batch, n, p = inputs.X.shape
    size = _padded_length(n, math.prod(batch) * p, coarse)
    weights = inputs.weights
    if weights is None:
        weights = np.ones(n, jnp.finfo(working_dtype(inputs.X)).dtype)

    def pad(array: Any, axis: int) -> Array:
        if isinstance(array, jax.Array) and (size == n or not place.is_cpu):
            return array if size == n else _call_kept(_pad, (axis, size), (array,))
        shape = list(array.shape)
        shape[axis] = size
        out = new_array(tuple(shape), jax.dtypes.canonicalize_dtype(array.dtype))
        np.moveaxis(out, axis, 0)[n:] = 0
        np.moveaxis(out, axis, 0)[:n] = np.moveaxis(np.asarray(array), axis, 0)
        return place.put(out)

    return inputs._replace(X=pad(inputs.X, -2), weights=pad(weights, -1))


def _pad(axis: int, size: int, array: Array) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return jnp.pad(array, widths)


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
