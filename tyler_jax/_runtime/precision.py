"""Keep the 64 bits of a user's `jax.enable_x64` block inside a 32-bit program.

JAX lowers, batches and transposes a traced function later, when the block has ended, and then
truncates the arrays that those rules create to 32 bits. So a function from such a block is wrapped
in one primitive, each of whose rules enables 64 bits again.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Out = TypeVar("Out")

# The dtypes that JAX truncates unless 64 bits are enabled.
_X64_DTYPES = (np.dtype(np.float64), np.dtype(np.complex128))


def precision_of(arrays: Sequence[Any]) -> contextlib.AbstractContextManager[object]:
    """Return a context that enables 64 bits if one of the arrays or abstract values has them."""
    has_64_bits = any(a.dtype in _X64_DTYPES for a in arrays)
    return jax.enable_x64(True) if has_64_bits else contextlib.nullcontext()


def in_x64_context() -> bool:
    """Tell whether a `jax.enable_x64` block has enabled 64 bits, so that they may be off later.

    JAX has no public way to ask. If its private one is missing, the answer is False.
    """
    return getattr(jax.enable_x64, "get_local", lambda: None)() is True


def in_64_bits(function: Callable[..., Out], *arguments: object) -> Out:
    """Call a function of pytrees so that it keeps 64 bits under every later transformation.

    The function must not close over a tracer.
    """
    with jax.enable_x64(True):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = _x64_call_p.bind(*jax.tree.leaves(arguments), program=program)
    out: Out = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return out


def _impl(*arrays: Array, program: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(program)(*arrays)


def _lowering_rule(ctx: mlir.LoweringRuleContext, *values: object, program: ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(ctx, *values)


def _batching_rule(
    arrays: Sequence[Array], axes: Sequence[int | None], program: ClosedJaxpr
) -> tuple[list[Array], list[int]]:
    outputs = in_64_bits(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *arrays)
    return outputs, [0] * len(outputs)


def _partial_function(
    program: ClosedJaxpr, constants: Sequence[Array | None], output_indices: list[int]
) -> Callable[[dict[int, Array]], dict[int, Array]]:
    """Return the program as a function from some of its inputs to some of its outputs.

    Both are dictionaries keyed by position. The other inputs are taken from `constants`.
    """

    def function(variables: dict[int, Array]) -> dict[int, Array]:
        outputs = jaxpr_as_fun(program)(*(variables.get(k, a) for k, a in enumerate(constants)))
        return {k: outputs[k] for k in output_indices}

    return function


def nonzero(tangents: Sequence[Any]) -> dict[int, Array]:
    """Return the tangents or cotangents that are not symbolic zeros, keyed by position."""
    return {k: t for k, t in enumerate(tangents) if type(t) is not ad.Zero}


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], program: ClosedJaxpr
) -> tuple[list[Array], list[Array | ad.Zero]]:
    avals = program.out_avals
    output_indices = [k for k, a in enumerate(avals) if jnp.issubdtype(a.dtype, jnp.inexact)]

    def pushforward(primals: Sequence[Array], in_tangents: dict[int, Array]) -> dict[int, Array]:
        variables = {k: primals[k] for k in in_tangents}
        function = _partial_function(program, primals, output_indices)
        return jax.jvp(function, (variables,), (in_tangents,))[1]

    out_tangents = in_64_bits(pushforward, primals, nonzero(tangents))
    outputs = in_64_bits(jaxpr_as_fun(program), *primals)
    return outputs, [out_tangents.get(k, ad.Zero(a.to_tangent_aval())) for k, a in enumerate(avals)]


def _transpose_rule(
    cotangents: Sequence[Array | ad.Zero], *arrays: Array | ad.UndefinedPrimal, program: ClosedJaxpr
) -> list[Array | None]:
    variables = {k: a.aval for k, a in enumerate(arrays) if isinstance(a, ad.UndefinedPrimal)}

    def pullback(
        constants: Sequence[Array | None], out_cotangents: dict[int, Array]
    ) -> dict[int, Array]:
        function = _partial_function(program, constants, list(out_cotangents))
        return jax.linear_transpose(function, variables)(out_cotangents)[0]

    constants = [None if isinstance(a, ad.UndefinedPrimal) else a for a in arrays]
    in_cotangents = in_64_bits(pullback, constants, nonzero(cotangents))
    return [in_cotangents.get(k) for k in range(len(arrays))]


_x64_call_p = Primitive("tyler_in_64_bits")
_x64_call_p.multiple_results = True
_x64_call_p.def_impl(_impl)
_x64_call_p.def_abstract_eval(lambda *arrays, program: program.out_avals)
mlir.register_lowering(_x64_call_p, _lowering_rule)
batching.primitive_batchers[_x64_call_p] = _batching_rule
ad.primitive_jvps[_x64_call_p] = _jvp_rule
ad.primitive_transposes[_x64_call_p] = _transpose_rule
