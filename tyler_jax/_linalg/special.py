"""Special functions, in forms that keep their digits in 32 bits.

They use only the functions of `elementary.py`. XLA's own gamma functions take the device's
logarithm, whose error on a TPU they would magnify.
"""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime import loops
from .._thresholds import (
    QUANTILE_MAX_DECREASE,
    QUANTILE_MAX_INCREASE,
    STIRLING_THRESHOLD,
    TERM_ROUNDING,
)
from .dense import Matrix, epsilon
from .elementary import divide, exp, expm1, library_of, log

# The number of Newton steps for a χ² quantile. A fixed number suits a batch, whereas the C++
# implementation stops once it has converged.
_NEWTON_STEPS = 40
# A tail of the gamma distribution is integrated until its density has fallen by e to this power,
# with the Gauss-Legendre rule of this many nodes. That gives 13 digits or more.
_TAIL_DECAY, _QUADRATURE_NODES = 40.0, 64


def _shifted(x: Matrix) -> tuple[ModuleType, Matrix, Matrix, Matrix]:
    """Prepare the recurrence Γ(x + 1) = xΓ(x), which takes a small x to where the series hold.

    Return the array library, x capped at the threshold, the argument y for the series, and the
    numbers x, x + 1, ..., y − 1 along a new last axis. Above the threshold y is x.
    """
    xp = library_of(x)
    small = xp.where(x < STIRLING_THRESHOLD, x, STIRLING_THRESHOLD)
    y = xp.where(x < STIRLING_THRESHOLD, x + STIRLING_THRESHOLD, x)
    steps = np.arange(STIRLING_THRESHOLD, dtype=small.dtype).reshape((1,) * small.ndim + (-1,))
    return xp, small, y, small[..., None] + steps


def stirling_rest(x: Matrix) -> Matrix:
    """Return the remainder of Stirling's formula, log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    xp, small, y, factors = _shifted(x)
    t = divide(1, y) ** 2
    series = divide(1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t / 1188))), y)
    logs = log(divide(y[..., None], factors))
    recurrence = (small - 0.5) * logs[..., 0] + (logs - 1).sum(-1)
    rest: Matrix = series + xp.where(x < STIRLING_THRESHOLD, recurrence, 0)
    return rest


def digamma_rest(x: Matrix) -> Matrix:
    """Return ψ(x) − log x for the digamma function ψ, without cancellation at large x."""
    xp, small, y, factors = _shifted(x)
    inverse = divide(1, y)
    t = inverse**2
    series = inverse / 2 + t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
    recurrence = log(divide(y, small)) - divide(1, factors).sum(-1)
    rest: Matrix = xp.where(x < STIRLING_THRESHOLD, recurrence, 0) - series
    return rest


def digamma_error(df: Matrix) -> Matrix:
    """Return a bound on the rounding error of df · `digamma_rest(df/2)`.

    The recurrence cancels two terms of about 1. The series has only a relative error.
    """
    xp = library_of(df)
    scale: Matrix = xp.where(df < 2 * STIRLING_THRESHOLD, xp.maximum(df, 1), 1)
    return 2 * TERM_ROUNDING * epsilon(df.dtype) * scale


def gamma_term(a: Array, x: Array) -> Array:
    """Return xᵃ exp(−x) / Γ(a + 1), the first term of the incomplete gamma function's series."""
    return exp(_log_gamma_term(a, x))


def _log_gamma_term(a: Array, x: Array) -> Array:
    return a * log(divide(x, a)) + (a - x) - stirling_rest(a) - log(2 * math.pi * a) / 2


def _tail_ratio(a: Array, x: Array, upper: Array) -> Array:
    """Return a tail of the gamma distribution of shape a at x, divided by a·`gamma_term`.

    That is the integral of exp(as − x(eˢ − 1)) over s > 0 for the `upper` tail, and otherwise over
    s < 0. The mode must not lie far inside that tail.
    """
    # These lengths come from quadratic bounds on the exponent, and for s > 0 also from eˢ itself.
    slope = a - x - _TAIL_DECAY / 2
    below = (jnp.sqrt(slope**2 + 2 * _TAIL_DECAY * a) - slope) / a
    above = (jnp.sqrt((x - a) ** 2 + 2 * _TAIL_DECAY * x) - (x - a)) / x
    end = jnp.where(upper, log(1 + (_TAIL_DECAY + a * above) / x).clip(max=above), -below)
    nodes, weights = (
        r.astype(x.dtype).reshape((-1,) + (1,) * x.ndim)
        for r in np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    )
    s = end[None] * (nodes + 1) / 2
    return abs(end) / 2 * (weights * exp(a[None] * s - x[None] * expm1(s))).sum(0)


@jax.custom_jvp
def chi_square_quantile(k: Array, q: Array) -> Array:
    """Return the q-quantile of χ² with k degrees of freedom. Its derivative treats k as fixed."""
    a, q = jnp.broadcast_arrays(k / 2, q)
    upper = q >= 0.5

    def newton_step(x: Array, _: Array) -> tuple[Array, None]:
        """Take a step in log x on the logarithm of the smaller tail, which is concave in log x."""
        ratio = _tail_ratio(a, x, upper)
        excess = log(divide(ratio * a, jnp.minimum(q, 1 - q))) + _log_gamma_term(a, x)
        log_step = jnp.where(upper, excess, -excess) * ratio
        return x * exp(jnp.clip(log_step, -QUANTILE_MAX_DECREASE, QUANTILE_MAX_INCREASE)), None

    return 2 * loops.scan(newton_step, a, jnp.arange(_NEWTON_STEPS))[0]


@chi_square_quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    c, a = chi_square_quantile(*primals), primals[0] / 2
    return c, tangents[1] * c / (a * gamma_term(a, c / 2))
