"""Give the CPU, in 32 bits, the largest errors that JAX documents for a TPU v5e.

`--backend=tpu` installs them for the whole process, in the rules that lower JAX's primitives. Each
error is a pseudo-random function of the argument, and uniform up to the documented bound. Every
division has the error of the divisor's reciprocal, which is taken to be exact for a power of two.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src.interpreters import mlir

# In units of the last place, from the page "Numerical accuracy" of JAX's documentation.
ERRORS = {lax.log_p: 4031, lax.log1p_p: 4034, lax.expm1_p: 1772, lax.exp_p: 116}
ERRORS |= {lax.sqrt_p: 3, lax.rsqrt_p: 2.5, lax.div_p: 198, lax.integer_pow_p: 198}
HIGHEST_EXP_ERROR = 1.5
# XLA expands these into logarithms, whose errors they inherit. The library must not use them.
UNSIMULATED = (lax.lgamma_p, lax.digamma_p, lax.igamma_p, lax.igammac_p, lax.pow_p)

_MANTISSA = np.uint32(2**23 - 1)


def _bits(x):
    return lax.bitcast_convert_type(x, np.uint32)


def _with_error(value, argument, ulps):
    """Move a value by up to so many units in its last place, as the argument's mantissa decides."""
    if jnp.iscomplexobj(value):
        return lax.complex(*(_with_error(a, argument, ulps) for a in (value.real, value.imag)))
    hashed = (_bits(argument.real) & _MANTISSA) * np.uint32(2654435761)
    uniform = lax.bitcast_convert_type(hashed, np.int32).astype(np.float32) * np.float32(2.0**-31)
    # The CPU's own function adds about one more.
    steps = lax.round(uniform * np.float32(ulps - 1)).astype(np.int32)
    moved = lax.bitcast_convert_type(value, np.int32) + jnp.broadcast_to(steps, value.shape)
    is_normal = (abs(value) > np.float32(1e-37)) & (abs(value) < np.float32(1e38))
    return lax.select(is_normal, lax.bitcast_convert_type(moved, np.float32), value)


def _inexact_rule(primitive, exact_rule):
    def rule(ctx, *operands, **parameters):
        (value,) = exact_rule(ctx, *operands, **parameters)
        (result_type,), ulps = ctx.avals_out, ERRORS[primitive]
        if result_type.dtype.char not in "fF" or parameters.get("y", -1) >= 0:
            return [value]
        if primitive is lax.exp_p and parameters["accuracy"] == lax.AccuracyMode.HIGHEST:
            ulps = HIGHEST_EXP_ERROR
        add_error = mlir.lower_fun(lambda a, b: _with_error(a, b, ulps), multiple_results=False)
        inner = ctx.replace(
            primitive=None, avals_in=[result_type, ctx.avals_in[-1]], tokens_out=None
        )
        return add_error(inner, value, operands[-1])

    return rule


def _refuse(ctx, *operands, **parameters):
    raise NotImplementedError(f"The error of {ctx.primitive} on a TPU is not simulated.")


def install():
    """Replace the CPU's lowering rules. This must come before anything is compiled."""
    for primitive in ERRORS:
        rule = _inexact_rule(primitive, mlir._lowerings[primitive].rule)
        mlir.register_lowering(primitive, rule, platform="cpu")
    for primitive in UNSIMULATED:
        mlir.register_lowering(primitive, _refuse, platform="cpu")
