"""A derivative as one operation, which like the solve is traced once the platform is known.

It holds a function of one member's arrays, of which the first is X. To transpose or differentiate
the operation is to bind it again with another such function, so only the last one is ever traced.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from .._runtime.precision import nonzero, precision_of
from . import primitive
from .batching import is_one, over_batch

Function = Callable[..., list[Array]]


def _with_some(function: Function, arrays: Sequence[Any], some: dict[int, Array]) -> list[Array]:
    return function(*(some.get(k, a) for k, a in enumerate(arrays)))


def of(
    function: Function, arrays: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Function, list[Array]]:
    """Return the function's JVP in those leading arrays that move, and the operands of that."""
    moving = {k: t for k, t in nonzero(tangents).items() if type(t) is not SymbolicZero}
    places, count = list(moving), len(arrays)

    def pushed(*operands: Array) -> list[Array]:
        arrays, moves = operands[:count], dict(zip(places, operands[count:], strict=True))
        at = {k: arrays[k] for k in places}
        out: list[Array] = jax.jvp(lambda a: _with_some(function, arrays, a), (at,), (moves,))[1]
        return out

    return pushed, [*arrays, *moving.values()]


def bind_tangent(
    one: Function, operands: Sequence[Array], like: Sequence[Any], cpu_program: str
) -> Any:
    """Apply a function to each member. Its results have the members' types in `like`."""
    types = tuple(_of_a_member(a, operands[0].ndim - 2) for a in like)
    return _tangent.bind(*operands, one=one, types=types, cpu_program=cpu_program)


def _of_a_member(a: Any, rank: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(a.shape[rank:], a.dtype)


def _types(*arrays: Any, one: Function, types: Any) -> list[Any]:
    batch = primitive.batch_shape(arrays)
    return [jax.core.ShapedArray(batch + a.shape, a.dtype) for a in types]


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], one: Function, **rest: Any) -> Any:
    pushed, operands = of(one, arrays, tangents)
    return _tangent.bind(*arrays, one=one, **rest), _tangent.bind(*operands, one=pushed, **rest)


def _transposed(
    cotangents: Sequence[Any], *arrays: Any, one: Function, types: Any, cpu_program: str
) -> list[Any]:
    free = {k: a.aval for k, a in enumerate(arrays) if ad.is_undefined_primal(a)}
    given, rank = nonzero(cotangents), arrays[0].ndim - 2
    if not given:
        return [None] * len(arrays)
    wanted, count = list(given), len(arrays)

    def pulled(*operands: Array) -> list[Array]:
        rest = iter(operands)
        fixed = [None if k in free else next(rest) for k in range(count)]

        def linear(some: dict[int, Array]) -> list[Array]:
            outputs = _with_some(one, fixed, some)
            return [outputs[k] for k in wanted]

        members = {k: _of_a_member(a, rank) for k, a in free.items()}
        return list(jax.linear_transpose(linear, members)(list(rest))[0].values())

    def summed(a: Array, like: Any) -> Array:
        """The members that share an array add up their cotangents."""
        return a.sum([k for k in range(rank) if is_one(like.shape[k])], keepdims=True)

    operands = [*(a for k, a in enumerate(arrays) if k not in free), *given.values()]
    with precision_of(operands):
        each = bind_tangent(pulled, operands, list(free.values()), cpu_program)
        totals = {k: summed(a, free[k]) for k, a in zip(free, each, strict=True)}
    return [totals.get(k) for k in range(count)]


_tangent = primitive.define(
    "tyler_tangent", lambda *a, one, types: over_batch(one, a[0].ndim - 2, *a), _types
)
ad.primitive_jvps[_tangent] = _jvp
ad.primitive_transposes[_tangent] = _transposed
