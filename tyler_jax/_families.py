"""The estimators, as the row weights of Q = Σ wᵢ u(dᵢ) xᵢxᵢᴴ and of Σ wᵢ v(dᵢ) xᵢ = 0.

The functions are for real data with k observed coordinates. Complex data calls them with 2d and
2k. So that no square overflows, a row arrives multiplied by some s > 0: d is that of the scaled
row, and u and v are what the scaled row needs.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._linalg.special import chi_square_quantile, digamma_rest, gamma_term, stirling_rest

_SMALL_SCALE = 1e-3  # Below it, x/s² may overflow, and is too large for `log1p` to matter.


class Terms(NamedTuple):
    u: Array
    v: Array
    loss: Array
    """The row's part of the objective."""


class Family:
    """A family with a parameter holds it in its one field, which lies between 0 and `limit`."""

    limit: ClassVar[float] = float("inf")

    @property
    def parameter(self) -> Any:
        return next(iter(vars(self).values()), None)

    @staticmethod
    def constants(parameter: Array, k: Array) -> Any:
        """Return what `terms` needs of the parameter."""
        return parameter

    @staticmethod
    def terms(constants: Any, d: Array, s: Array, k: Array) -> Terms:
        raise NotImplementedError

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        if isinstance(self.parameter, str):
            return [], (self.parameter,)
        return list(vars(self).values()), ()

    @classmethod
    def tree_unflatten(cls, words: tuple[str, ...], arrays: Any) -> "Family":
        return cls(*words, *arrays)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Tyler(Family):
    """Tyler's estimator, u = p/d. It gives a shape, from the rows' directions alone.

    Example:
        >>> import tyler_jax as tj
        >>> bool(tj.solve(tj.datasets.student_t(0, n=100, p=3), family=tj.Tyler()).converged)
        True
    """

    @staticmethod
    def terms(constants: Any, d: Array, s: Array, k: Array) -> Terms:
        return Terms(k / d, lax.rsqrt(d), k * jnp.log(d))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class StudentT(Family):
    """The multivariate t fit by maximum likelihood, u = v = (ν + p)/(ν + d).

    Q is the scatter matrix of the density. The covariance is Q·ν/(ν − 2).

    Args:
        df: ν > 0, which may be traced and differ between members. `"auto"` estimates it, up to
            a cap of 1000.

    Example:
        >>> import tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=5000, p=4, df=3)
        >>> round(float(tj.solve(X, family=tj.StudentT("auto"), location="joint").df))
        3
    """

    df: Any = "auto"

    @staticmethod
    def terms(constants: Array, d: Array, s: Array, k: Array) -> Terms:
        nu = constants
        u = (nu + k) / (nu * s * s + d)
        # With this, the loss is −2 log density − k log 2π − log det Q.
        rests = stirling_rest(nu / 2) - stirling_rest((nu + k) / 2)
        offset = 2 * rests + k - (nu + k - 1) * jnp.log1p(k / nu)
        return Terms(u, u * s, (nu + k) * _log1p(d / nu, s) + offset)

    @staticmethod
    def score(nu: Array, d: Array, s: Array, k: Array) -> tuple[Array, Array, Array]:
        """Return A and B, whose means are equal where the likelihood is level in ν, and −∂B/∂ν."""
        u_less_one = (k * s * s - d) / (nu * s * s + d)
        log_u = jnp.log1p(k / nu) - _log1p(d / nu, s)
        A = digamma_rest((nu + k) / 2) - digamma_rest(nu / 2)
        return A, u_less_one - log_u, u_less_one**2 / (nu + k)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Huber(Family):
    """Huber's estimator, u = min(1, c/d)/b and v = min(1, √(c/d)).

    b makes Q the covariance of normal data.

    Args:
        q: the share of normal data that gets full weight, in (0, 1): c is that quantile of χ²(p).
            It may be traced and differ between members.

    Example:
        >>> import tyler_jax as tj
        >>> bool(tj.solve(tj.datasets.student_t(0, n=100, p=3), family=tj.Huber(0.9)).converged)
        True
    """

    q: Any = 0.9

    limit: ClassVar[float] = 1.0

    @staticmethod
    def constants(parameter: Array, k: Array) -> tuple[Array, Array]:
        q, c = parameter, chi_square_quantile(k, parameter)
        return c, q - gamma_term(k / 2, c / 2) + c * (1 - q) / k

    @staticmethod
    def terms(constants: tuple[Array, Array], d: Array, s: Array, k: Array) -> Terms:
        c, b = constants
        beyond = jnp.maximum(d / c, s * s)
        loss = d / beyond + c * (jnp.log(beyond) - 2 * jnp.log(s))
        return Terms(1 / (b * beyond), lax.rsqrt(beyond), loss / b)


def _log1p(x: Array, s: Array) -> Array:
    """Return log(1 + x/s²)."""
    near = s > _SMALL_SCALE
    safe = jnp.where(near, s, 1)
    return jnp.where(near, jnp.log1p(x / safe**2), jnp.log(s * s + x) - 2 * jnp.log(s))
