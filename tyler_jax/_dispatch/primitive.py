"""Define JAX primitives whose bodies are traced only at lowering, when the platform is known.

Every operand has as many batch axes as the first, which is a matrix. An axis of length 1
broadcasts.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._inputs.checks import broadcast_shape
from .._runtime.hardware import Hardware, tracing_for
from .._runtime.precision import precision_of
from .._types import CpuProgram


def batch_shape(arrays: Sequence[Array | ShapedArray]) -> tuple[int, ...]:
    """Return the broadcast shape of the operands' batch axes."""
    return broadcast_shape(a.shape[: arrays[0].ndim - 2] for a in arrays)


def define(
    name: str,
    body: Callable[..., Sequence[Array]],
    abstract_eval: Callable[..., Sequence[ShapedArray]],
) -> Primitive:
    """Return a primitive with several results, a batching rule and no derivative.

    Its `bind` takes the operands and keywords of `body`, and the keyword `cpu_program`.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True

    def lowering_rule(
        ctx: mlir.LoweringRuleContext,
        *values: object,
        platform: str,
        cpu_program: CpuProgram,
        **parameters: object,
    ) -> Any:
        def traced(*arrays: Array) -> Sequence[Array]:
            with tracing_for(_hardware(ctx.module_context, platform, cpu_program)):
                return body(*arrays, **parameters)

        with precision_of(ctx.avals_in):
            return mlir.lower_fun(traced, multiple_results=True)(ctx, *values)

    def batching_rule(
        arrays: Sequence[Array], axes: Sequence[int | None], **parameters: object
    ) -> tuple[Sequence[Array], list[int]]:
        pairs = zip(arrays, axes, strict=True)
        moved = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        outputs = primitive.bind(*moved, **parameters)
        return outputs, [0] * len(outputs)

    primitive.def_impl(lambda *arrays, cpu_program, **rest: body(*arrays, **rest))
    primitive.def_abstract_eval(lambda *arrays, cpu_program, **rest: abstract_eval(*arrays, **rest))
    batching.primitive_batchers[primitive] = batching_rule
    mlir.register_lowering(primitive, functools.partial(lowering_rule, platform="gpu"))
    for platform in ("cpu", "tpu"):
        rule = functools.partial(lowering_rule, platform=platform)
        mlir.register_lowering(primitive, rule, platform)
    return primitive


def _hardware(module: object, platform: str, cpu_program: CpuProgram) -> Hardware:
    """Describe what a module is being lowered for. An export must run without the kernel."""
    # These attributes are not public. A JAX without them gets the JAX program.
    one_device = getattr(getattr(module, "axis_context", None), "num_devices", None) == 1
    exported = getattr(getattr(module, "lowering_parameters", None), "for_export", True)
    program = cpu_program if platform == "cpu" else platform
    return Hardware(
        cpu=program in ("kernel", "jax"),
        one_device=one_device,
        kernel=program == "kernel" and one_device and not exported,
        tpu=program == "tpu",
    )
