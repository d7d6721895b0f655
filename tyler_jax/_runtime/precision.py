"""Keep the 64 bits of a user's `jax.enable_x64` block inside a 32-bit program.

JAX lowers, batches and transposes late, when the block has ended, and then cuts what those rules
create to 32 bits. So a function from such a block becomes one operation, whose rules open it again.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Out = TypeVar("Out")

_WIDE = (np.dtype(np.float64), np.dtype(np.complex128))


def precision_of(types: Sequence[Any]) -> contextlib.AbstractContextManager[Any]:
    """Return a context with 64 bits on, if some array has them."""
    wide = any(a.dtype in _WIDE for a in types)
    return jax.enable_x64(True) if wide else contextlib.nullcontext()


def in_x64_context() -> bool:
    """Tell whether 64 bits are on for a block, and so may be off later. That is not public."""
    return getattr(jax.enable_x64, "get_local", lambda: None)() is True


def in_64_bits(function: Callable[..., Out], *arguments: Any) -> Out:
    """Call a function of arrays that closes over no tracer."""
    with jax.enable_x64(True):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = _call.bind(*jax.tree.leaves(arguments), program=program)
    out: Out = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return out


def _run(*arrays: Any, program: Any) -> Any:
    with jax.enable_x64(True):
        return jaxpr_as_fun(program)(*arrays)


def _lowered(ctx: Any, *values: Any, program: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(ctx, *values)


def _batched(arrays: Sequence[Any], axes: Sequence[int | None], program: Any) -> Any:
    outputs = in_64_bits(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *arrays)
    return outputs, [0] * len(outputs)


def _restricted(program: Any, fixed: Sequence[Any], wanted: list[int]) -> Callable[..., Any]:
    """Return the wanted outputs as a function of a dictionary of the other inputs, by number."""

    def function(free: dict[int, Any]) -> dict[int, Any]:
        outputs = jaxpr_as_fun(program)(*(free.get(k, a) for k, a in enumerate(fixed)))
        return {k: outputs[k] for k in wanted}

    return function


def nonzero(tangents: Sequence[Any]) -> dict[int, Any]:
    return {k: t for k, t in enumerate(tangents) if type(t) is not ad.Zero}


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], program: Any) -> Any:
    types = program.out_avals
    wanted = [k for k, a in enumerate(types) if jnp.issubdtype(a.dtype, jnp.inexact)]

    def push(primals: Sequence[Any], moves: dict[int, Any]) -> Any:
        free = {k: primals[k] for k in moves}
        return jax.jvp(_restricted(program, primals, wanted), (free,), (moves,))[1]

    moved = in_64_bits(push, primals, nonzero(tangents))
    outputs = in_64_bits(jaxpr_as_fun(program), *primals)
    return outputs, [moved.get(k, ad.Zero(a.to_tangent_aval())) for k, a in enumerate(types)]


def _transposed(cotangents: Sequence[Any], *arrays: Any, program: Any) -> list[Any]:
    free = {k: a.aval for k, a in enumerate(arrays) if ad.is_undefined_primal(a)}

    def pull(fixed: Sequence[Any], given: dict[int, Any]) -> Any:
        return jax.linear_transpose(_restricted(program, fixed, list(given)), free)(given)[0]

    fixed = [None if k in free else a for k, a in enumerate(arrays)]
    pulled = in_64_bits(pull, fixed, nonzero(cotangents))
    return [pulled.get(k) for k in range(len(arrays))]


_call = Primitive("tyler_in_64_bits")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *arrays, program: program.out_avals)
mlir.register_lowering(_call, _lowered)
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
