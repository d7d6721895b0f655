"""Special functions, in forms that keep their digits in 32 bits."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import gammainc, gammaincc

from .._runtime import loops
from .._thresholds import QUANTILE_MAX_DECREASE, QUANTILE_MAX_INCREASE, STIRLING_THRESHOLD
from .dense import Matrix

# The number of Newton steps for a χ² quantile. A fixed number suits a batch, whereas the C++
# implementation stops once it has converged.
_NEWTON_STEPS = 40


def _library_of(x: object) -> tuple[ModuleType, ModuleType]:
    """Return the array functions and the special functions, of JAX or of NumPy, that suit x."""
    return (jnp, jax.scipy.special) if isinstance(x, Array) else (np, scipy.special)


def stirling_rest(x: Matrix) -> Matrix:
    """Return the remainder of Stirling's formula, log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    xp, special = _library_of(x)
    small, large = xp.minimum(x, STIRLING_THRESHOLD + 1), xp.maximum(x, STIRLING_THRESHOLD - 1)
    direct = special.gammaln(small) - (small - 0.5) * xp.log(small) + small
    direct -= math.log(2 * math.pi) / 2
    y = 1 / large**2
    series = (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / large
    return xp.where(x < STIRLING_THRESHOLD, direct, series)


def digamma_rest(x: Matrix) -> Matrix:
    """Return ψ(x) − log x for the digamma function ψ, without cancellation at large x."""
    xp, special = _library_of(x)
    small, large = xp.minimum(x, STIRLING_THRESHOLD + 1), xp.maximum(x, STIRLING_THRESHOLD - 1)
    y = 1 / large**2
    series = y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))
    direct = special.digamma(small) - xp.log(small)
    return xp.where(x < STIRLING_THRESHOLD, direct, -0.5 / large - series)


def gamma_term(a: Array, x: Array) -> Array:
    """Return xᵃ exp(−x) / Γ(a + 1), the first term of the incomplete gamma function's series."""
    return jnp.exp(a * jnp.log(x / a) + (a - x) - stirling_rest(a)) / jnp.sqrt(2 * math.pi * a)


@jax.custom_jvp
def chi_square_quantile(k: Array, q: Array) -> Array:
    """Return the q-quantile of χ² with k degrees of freedom. Its derivative treats k as fixed."""
    a = k / 2

    def newton_step(x: Array, _: Array) -> tuple[Array, None]:
        """Take a step in log x on the logarithm of the smaller tail, which is concave in log x."""
        tail = jnp.where(q < 0.5, gammainc(a, x), gammaincc(a, x))
        log_ratio = jnp.log(jnp.minimum(q, 1 - q) / tail) * jnp.where(q < 0.5, 1, -1)
        log_step = log_ratio * tail / (a * gamma_term(a, x))
        return x * jnp.exp(jnp.clip(log_step, -QUANTILE_MAX_DECREASE, QUANTILE_MAX_INCREASE)), None

    return 2 * loops.scan(newton_step, a + 0 * q, jnp.arange(_NEWTON_STEPS))[0]


@chi_square_quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    c, a = chi_square_quantile(*primals), primals[0] / 2
    return c, tangents[1] * c / (a * gamma_term(a, c / 2))
