"""Compile and run functions of the inputs, and bound the number of compiled programs.

Each program holds hundreds of memory mappings, of which Linux allows a process about 65,000. So
the rows of a plain call are padded to one of a few counts, and old programs are dropped.
"""

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .._core.options import Limits, Options
from .._inputs.arrays import AnyArray, working_dtype
from .._inputs.checks import Inputs, batch_of, conform_inputs
from .._process import as_numpy, new_array, prepare_for_xla, raise_if_out_of_memory
from .._runtime.host import Placement, concrete_array_of
from .._runtime.meshes import on_any_mesh
from .._runtime.precision import in_64_bits, in_x64_context
from .batching import over_batch

Out = TypeVar("Out")
Tree = TypeVar("Tree")

MAX_PROGRAMS = 32
_FREE_ROWS, _FREE_ENTRIES = 64, 2**18  # Padding within both costs less than a call's overhead.

_cache: collections.OrderedDict[Hashable, jax.stages.Wrapped] = collections.OrderedDict()
_lock = threading.Lock()


def run(
    program: Callable[[Options, Inputs[Array], Limits[Array], Array | None], Out],
    options: Options,
    inputs: Inputs[AnyArray],
    limits: Limits[AnyArray],
    key: Array | None,
    placement: Placement | None,
) -> Out:
    """Return `program(options, inputs, limits, key)`, jitted, for a function of whole batches.

    `placement` is the one device of concrete arrays, or None for traced or sharded ones.
    """
    prepare_for_xla()
    if placement is not None:
        coarse = options.solver.tolerates_padding(*inputs.X.shape[-2:])
        inputs = pad_rows(inputs, placement, coarse)
    arguments = *_put_beside_data(inputs, limits), key
    # Where the kernel has the long loops, LLVM's further passes only delay the first call.
    low_effort = placement is not None and placement.is_cpu and options.cpu_program == "kernel"
    low_effort &= not jax.config.read("jax_disable_most_optimizations")
    return _call_cached(_trace_on_batch, (program, options), arguments, low_effort)


def run_on_members(
    function: Callable[..., Out], inputs: Inputs[AnyArray], *scalars: AnyArray
) -> Out:
    """Return `function(inputs, *scalars)`, jitted, for each member of the batch."""
    prepare_for_xla()
    keeps_64_bits = in_x64_context() and any(isinstance(a, jax.core.Tracer) for a in inputs)
    inputs, scalars = _put_beside_data(inputs, scalars)
    trace = _trace_in_64_bits if keeps_64_bits else _trace_on_members
    return _call_cached(trace, (function,), (inputs, *scalars))


def _trace_on_batch(
    function: Callable[..., Out], static: Hashable, inputs: Inputs[AnyArray], *others: object
) -> Out:
    """Call `function(static, inputs, *others)` with equally many batch axes on every array."""
    batch_ndim = len(batch_of(inputs))
    others = jax.tree.map(lambda a: jnp.asarray(a).reshape((1,) * batch_ndim + a.shape), others)
    bound = functools.partial(function, static)
    return on_any_mesh(bound, conform_inputs(inputs), *others, batch_ndim=batch_ndim)


def _trace_on_members(
    function: Callable[..., Out], inputs: Inputs[AnyArray], *scalars: Array
) -> Out:
    return _trace_on_batch(
        functools.partial(over_batch, function), len(batch_of(inputs)), inputs, *scalars
    )


def _trace_in_64_bits(
    function: Callable[..., Out], inputs: Inputs[AnyArray], *scalars: Array
) -> Out:
    return in_64_bits(functools.partial(_trace_on_members, function), inputs, *scalars)


def _call_cached(
    function: Callable[..., Out],
    static: tuple[Hashable, ...],
    arguments: tuple[object, ...],
    low_effort: bool = False,
) -> Out:
    """Call `function(*static, *arguments)` jitted, and drop the least recently used program.

    `low_effort` lowers the optimisation level of XLA's code generator.
    """
    arrays, tree = jax.tree.flatten(arguments)
    signature = (function, static, low_effort, tree, *((a.shape, a.dtype) for a in arrays))
    with _lock:
        if signature not in _cache:
            level = {"xla_backend_optimization_level": 1} if low_effort else None
            _cache[signature] = jax.jit(
                functools.partial(function, *static), compiler_options=level
            )
        _cache.move_to_end(signature)
        if len(_cache) > MAX_PROGRAMS:
            _cache.popitem(last=False)[1].clear_cache()  # type: ignore[attr-defined]
        program = _cache[signature]
    try:
        out: Out = program(*arguments)
    except jax.errors.JaxRuntimeError as error:  # A program that is run at once fails here.
        raise_if_out_of_memory(error)
        raise
    return out


def _padded_length(n: int, entries_per_row: int, coarse: bool) -> int:
    """Round n up to one of eight sizes in each octave, and if `coarse` further for cheap rows."""
    cheap = min(_FREE_ROWS, 1 << (_FREE_ENTRIES // max(entries_per_row, 1)).bit_length() >> 1)
    step = max(1 << max(n.bit_length() - 4, 0), cheap * coarse)
    return -(-n // step) * step


def pad_rows(inputs: Inputs[AnyArray], placement: Placement, coarse: bool) -> Inputs[AnyArray]:
    """Add rows of weight 0. The weights are always given, so that one program serves all."""
    n, p = inputs.X.shape[-2:]
    size = _padded_length(n, math.prod(batch_of(inputs)) * p, coarse)
    weights = inputs.weights
    if weights is None:
        weights = np.ones(n, jnp.finfo(working_dtype(inputs.X)).dtype)

    def pad(array: AnyArray, axis: int) -> Array:
        if isinstance(array, jax.Array) and (size == n or not placement.is_cpu):
            return array if size == n else _call_cached(_pad_on_device, (axis, size), (array,))
        shape = list(array.shape)
        shape[axis] = size
        out = new_array(tuple(shape), jax.dtypes.canonicalize_dtype(array.dtype))
        np.moveaxis(out, axis, 0)[n:] = 0
        np.moveaxis(out, axis, 0)[:n] = np.moveaxis(as_numpy(array), axis, 0)
        return placement.put(out)

    return inputs._replace(X=pad(inputs.X, -2), weights=pad(weights, -1))


def _pad_on_device(axis: int, size: int, array: Array) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return jnp.pad(array, widths)


def _put_beside_data(inputs: Inputs[AnyArray], scalars: Tree) -> tuple[Inputs[AnyArray], Tree]:
    """Copy NumPy scalars to the devices of X explicitly, as `jax.transfer_guard` demands.

    They are `scalars`, and the shrinkage factor and the family's parameter among the inputs.
    """
    if (X := concrete_array_of(inputs.X)) is None:
        return inputs, scalars
    sharding = X.sharding if X.committed else None
    if isinstance(sharding, NamedSharding):
        sharding = NamedSharding(sharding.mesh, PartitionSpec())
    shrinkage, parameter, scalars = jax.tree.map(
        lambda a: jax.device_put(a, sharding) if isinstance(a, np.ndarray) else a,
        (inputs.shrinkage, inputs.parameter, scalars),
    )
    return inputs._replace(shrinkage=shrinkage, parameter=parameter), scalars
