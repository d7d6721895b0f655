"""Division, logarithms and exponentials that are accurate to a few roundings on every device.

In 32 bits, JAX documents errors on a TPU of up to 4,034 units in the last place for `log` and
`log1p`, 1,772 for `expm1`, 198 for a reciprocal and 116 for `exp`. The first is five times the
default `tol`. So a 32-bit program that may run on a TPU takes the forms here. Any other program,
and any NumPy array, gets NumPy's or JAX's own function.

A plain division will do where its error cannot reach a result, as in the length of a step.
"""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.hardware import may_be_tpu

A = TypeVar("A", np.ndarray, Array)

_MANTISSA_BITS = 23
_ROOT_OF_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))
# The series of log(1 + x) serves for 1 + x between √½ and √2. Five terms reach 32 bits there.
_SERIES_RANGE, _SERIES_TERMS = (0.5**0.5 - 1, 2**0.5 - 1), 5


def _may_be_inexact(x: object) -> bool:
    """Tell whether this is a JAX array of 32 bits, in a program that may run on a TPU."""
    return isinstance(x, Array) and x.dtype.char in "fF" and may_be_tpu()


def library_of(x: object) -> Any:
    """Return `jax.numpy` for a JAX array, and otherwise `numpy`."""
    return jnp if isinstance(x, Array) else np


def divide(a: A | float, b: A | float) -> A:
    """Return a / b, where at least one is an array."""
    quotient: Any = a / b
    if _may_be_inexact(quotient):
        quotient = _divide(jnp.asarray(a, quotient.dtype), jnp.asarray(b, quotient.dtype))
    return quotient


def log(x: A) -> A:
    result: A = _log(x) if _may_be_inexact(x) else library_of(x).log(x)
    return result


def log1p(x: A) -> A:
    result: A = _log1p(x) if _may_be_inexact(x) else library_of(x).log1p(x)
    return result


def exp(x: A) -> A:
    if _may_be_inexact(x):
        return lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST)  # type: ignore[return-value]
    result: A = library_of(x).exp(x)
    return result


def expm1(x: Array) -> Array:
    return _expm1(x) if _may_be_inexact(x) else jnp.expm1(x)


@jax.custom_jvp
@jax.jit
def _divide(a: Array, b: Array) -> Array:
    """Return q + (a − qb)/b for q = a/b, which squares q's relative error."""
    quotient = a / b
    correction = (a - quotient * b) / b
    return jnp.where(jnp.isfinite(correction), quotient + correction, quotient)


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient, b = _divide(*primals), primals[1]
    return quotient, (tangents[0] - quotient * tangents[1]) * _divide(jnp.ones_like(b), b)


def _log1p_series(x: Array) -> Array:
    """Return log(1 + x) = 2 (s + s³/3 + s⁵/5 + ...) for s = x/(2 + x), within `_SERIES_RANGE`."""
    s = _divide(x, 2 + x)
    total = jnp.zeros_like(s)
    for k in reversed(range(_SERIES_TERMS)):
        total = 2 / (2 * k + 1) + s * s * total
    return s * total


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    """Split x into 2ᵉm, for m between √½ and √2, and return e log 2 + log m."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _ROOT_OF_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), x.dtype)
    value = exponent.astype(x.dtype) * math.log(2) + _log1p_series(mantissa - 1)
    return jnp.where((x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf), value, jnp.log(x))


@jax.custom_jvp
@jax.jit
def _log1p(x: Array) -> Array:
    low, high = _SERIES_RANGE
    return jnp.where((x > low) & (x < high), _log1p_series(x), _log(1 + x))


@jax.custom_jvp
@jax.jit
def _expm1(x: Array) -> Array:
    """Take a Newton step on log(1 + y) = x where eˣ − 1 would cancel."""
    y = jnp.expm1(x)
    near_zero = y + (x - _log1p(y)) * (1 + y)
    return jnp.where(abs(x) < 1, near_zero, lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST) - 1)


_log.defjvps(lambda dx, _, x: dx * _divide(jnp.ones_like(x), x))
_log1p.defjvps(lambda dx, _, x: dx * _divide(jnp.ones_like(x), 1 + x))
_expm1.defjvps(lambda dx, y, _: dx * (y + 1))
