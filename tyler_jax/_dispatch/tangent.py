"""A primitive for the derivative of a solve, so that it too is traced once the platform is known.

Its parameter is a function of one member's arrays, of which the first is X. To transpose or to
differentiate the primitive is to bind it again with another such function, so only the last of
them is ever traced.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from .._runtime.precision import nonzero, precision_of
from .._types import CpuProgram
from . import primitive
from .batching import over_batch, sum_to_shapes

FlatFunction = Callable[..., list[Array]]
"""A function that takes arrays, and returns a list of arrays."""
MemberTypes = tuple[jax.ShapeDtypeStruct, ...]


def jvp_function(
    function: FlatFunction, arrays: Sequence[Array], tangents: Sequence[object]
) -> tuple[FlatFunction, list[Array]]:
    """Return a function that computes the JVP of `function`, and the operands to call it with.

    The tangents are those of the leading arrays. The operands are all the arrays, followed by the
    tangents that are not symbolic zeros.
    """
    given = {k: t for k, t in nonzero(tangents).items() if type(t) is not SymbolicZero}
    indices, count = list(given), len(arrays)

    def pushforward(*operands: Array) -> list[Array]:
        arrays, tangents = operands[:count], dict(zip(indices, operands[count:], strict=True))
        primals = {k: arrays[k] for k in indices}
        out: list[Array] = jax.jvp(
            lambda some: _call_replacing(function, arrays, some), (primals,), (tangents,)
        )[1]
        return out

    return pushforward, [*arrays, *given.values()]


def bind_tangent(
    function: FlatFunction,
    operands: Sequence[Array],
    like: Sequence[Array | ShapedArray],
    cpu_program: CpuProgram,
) -> list[Array]:
    """Apply a function to each member, as the primitive. Its results have the types of `like`."""
    types = tuple(_member_type(a, operands[0].ndim - 2) for a in like)
    return list(_tangent_p.bind(*operands, function=function, types=types, cpu_program=cpu_program))


def _call_replacing(
    function: FlatFunction, arrays: Sequence[Array | None], replacements: dict[int, Array]
) -> list[Array]:
    """Call a function on the arrays, with those at some positions replaced."""
    return function(*(replacements.get(k, a) for k, a in enumerate(arrays)))


def _member_type(a: Array | ShapedArray, batch_ndim: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(a.shape[batch_ndim:], a.dtype)


def _body(*arrays: Array, function: FlatFunction, types: MemberTypes) -> list[Array]:
    return over_batch(function, arrays[0].ndim - 2, *arrays)


def _abstract_eval(
    *arrays: ShapedArray, function: FlatFunction, types: MemberTypes
) -> list[ShapedArray]:
    batch = primitive.batch_shape(arrays)
    return [ShapedArray(batch + a.shape, a.dtype) for a in types]


def _jvp_rule(
    arrays: Sequence[Array], tangents: Sequence[object], function: FlatFunction, **rest: object
) -> tuple[list[Array], list[Array]]:
    pushforward, operands = jvp_function(function, arrays, tangents)
    primals_out = _tangent_p.bind(*arrays, function=function, **rest)
    return primals_out, _tangent_p.bind(*operands, function=pushforward, **rest)


def _transpose_rule(
    cotangents: Sequence[object],
    *arrays: Any,
    function: FlatFunction,
    types: MemberTypes,
    cpu_program: CpuProgram,
) -> list[Array | None]:
    linear_inputs = {k: a.aval for k, a in enumerate(arrays) if ad.is_undefined_primal(a)}
    given, batch_ndim = nonzero(cotangents), arrays[0].ndim - 2
    if not given:
        return [None] * len(arrays)
    output_indices, count = list(given), len(arrays)

    def pullback(*operands: Array) -> list[Array]:
        rest = iter(operands)
        constants = [None if k in linear_inputs else next(rest) for k in range(count)]

        def linear(some: dict[int, Array]) -> list[Array]:
            outputs = _call_replacing(function, constants, some)
            return [outputs[k] for k in output_indices]

        members = {k: _member_type(a, batch_ndim) for k, a in linear_inputs.items()}
        return list(jax.linear_transpose(linear, members)(list(rest))[0].values())

    def of_each_member(*operands: Array) -> list[Array]:
        return bind_tangent(pullback, operands, like, cpu_program)

    like = list(linear_inputs.values())
    operands = [*(a for k, a in enumerate(arrays) if k not in linear_inputs), *given.values()]
    with precision_of(operands):  # Members that share an input add up their cotangents.
        sums = sum_to_shapes(of_each_member, operands, like)
    totals = dict(zip(linear_inputs, sums, strict=True))
    return [totals.get(k) for k in range(count)]


_tangent_p = primitive.define("tyler_tangent", _body, _abstract_eval)
ad.primitive_jvps[_tangent_p] = _jvp_rule
ad.primitive_transposes[_tangent_p] = _transpose_rule
