"""Operations of JAX that, like `jnp.linalg.cholesky`, are traced once the platform is known.

All operands have as many batch axes as the first, a matrix. An axis of length 1 is shared.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._runtime.hardware import Hardware, tracing_for
from .._runtime.precision import precision_of
from .batching import is_one


def batch_shape(arrays: Sequence[Any]) -> tuple[Any, ...]:
    lengths = zip(*(a.shape[: arrays[0].ndim - 2] for a in arrays), strict=True)
    return tuple(next((n for n in axis if not is_one(n)), 1) for axis in lengths)


def define(name: str, run: Callable[..., Any], types: Callable[..., Any]) -> Primitive:
    """Return a primitive with no derivative. `bind` takes `cpu_program` beside `run`'s parameters."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def lowered(ctx: Any, *values: Any, platform: str, cpu_program: str, **parameters: Any) -> Any:
        def traced(*arrays: Array) -> Any:
            with tracing_for(_target(ctx.module_context, platform, cpu_program)):
                return run(*arrays, **parameters)

        with precision_of(ctx.avals_in):
            return mlir.lower_fun(traced, multiple_results=True)(ctx, *values)

    def batched(arrays: Sequence[Array], axes: Sequence[int | None], **parameters: Any) -> Any:
        pairs = zip(arrays, axes, strict=True)
        moved = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        outputs = primitive.bind(*moved, **parameters)
        return outputs, [0] * len(outputs)

    primitive.def_impl(lambda *arrays, cpu_program, **parameters: run(*arrays, **parameters))
    primitive.def_abstract_eval(lambda *arrays, cpu_program, **rest: types(*arrays, **rest))
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, functools.partial(lowered, platform="gpu"))
    for platform in ("cpu", "tpu"):
        mlir.register_lowering(primitive, functools.partial(lowered, platform=platform), platform)
    return primitive


def _target(module: Any, platform: str, cpu_program: str) -> Hardware:
    # These attributes are not public. A JAX without them gets the JAX program.
    one_device = getattr(getattr(module, "axis_context", None), "num_devices", None) == 1
    exported = getattr(getattr(module, "lowering_parameters", None), "for_export", True)
    program = cpu_program if platform == "cpu" else platform
    kernel = program == "kernel" and one_device and not exported
    return Hardware(program in ("kernel", "jax"), one_device, kernel, program == "tpu")
