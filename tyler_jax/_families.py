"""The families of M-estimators, and all that differs between them.

A family is a pair of weight functions u and v, in the estimating equations

    Q = Σ wᵢ u(dᵢ) xᵢxᵢᴴ,    Σ wᵢ v(dᵢ) xᵢ = 0,

where xᵢ is a row less the location, wᵢ its fraction of the weight, and dᵢ = xᵢᴴQ⁻¹xᵢ. The functions
here are for real rows with k observed coordinates. Complex data calls them with 2d and 2k.

So that no square overflows, a solver may multiply a row by some s > 0. Then d is the squared
distance of the scaled row, and u and v are the weights to apply to that scaled row.
"""

import dataclasses
from collections.abc import Iterable
from types import ModuleType
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self

import jax

from ._backends import A, Backend, jax_backend
from ._linalg.elementary import divide, log, log1p
from ._linalg.special import digamma_rest, stirling_rest
from ._thresholds import HUBER_ROUNDING
from ._types import ArrayLike

_MIN_SAFE_SCALE = 1e-3  # Below this s, x/s² may overflow, and is too large for `log1p` to matter.


class Terms(NamedTuple, Generic[A]):
    """What each row contributes to the estimating equations and to the objective."""

    u: A
    """The weight in the equation for Q."""
    v: A
    """The weight in the equation for the location."""
    loss: A
    """The term of the objective."""


class Family:
    """The base class of `Tyler`, `StudentT` and `Huber`, which are the families that `solve` takes.

    A family is a frozen dataclass and a pytree. It has at most one field, its parameter.
    """

    scale_free: ClassVar[bool] = False
    """Whether the equations see only the rows' directions, and so leave the scale of Q free. A row
    at the location then has no direction, and is left out."""
    is_likelihood: ClassVar[bool] = False
    """Whether Q and the location maximise a likelihood together. Then u = v, and the weighted mean
    of u is 1 at the solution."""
    has_df: ClassVar[bool] = False
    """Whether the parameter is the degrees of freedom, which `"auto"` estimates by `score`."""
    parameter_name: ClassVar[str] = ""
    """The name of the field that holds the parameter, or "" if there is none."""
    limit: ClassVar[float] = float("inf")
    """The parameter lies strictly between 0 and this."""
    parameter_rule: ClassVar[str] = ""
    """That range, as an error message states it after "must"."""
    subspace_bound: ClassVar[str]
    """The fraction of the weight that a subspace of dimension k must stay below, for messages."""
    rounding_allowance: ClassVar[float] = 0
    """The error of `constants`, in multiples of eps, which the certificate adds to the residual."""

    @property
    def parameter(self) -> Any:
        """The value of the family's field, or None if it has none."""
        return getattr(self, self.parameter_name, None)

    @classmethod
    def with_parameter(cls, parameter: object) -> Self:
        """Return the family with this parameter. One that has no parameter ignores it."""
        return cls(*[parameter] * bool(cls.parameter_name))

    @classmethod
    def allows(cls, parameter: A) -> A:
        """Tell which values of the parameter are within its range."""
        return (parameter > 0) & (parameter < cls.limit)

    def weight(self, d: A, k: A | int, backend: Backend[A]) -> A:
        """Return u(d) for unscaled rows with k real coordinates, in NumPy or JAX."""
        return self._scaled_weight(backend.xp, self.constants(self.parameter, k, backend), d, 1, k)

    @staticmethod
    def constants(parameter: A, k: A | int, backend: Backend[Any] = jax_backend) -> A:
        """Return what `terms` needs of the parameter, so that a solve works that out only once."""
        return parameter

    @classmethod
    def terms(cls, constants: A, d: A, s: A, k: A, backend: Backend[Any] = jax_backend) -> Terms[A]:
        """Return the weights and the loss of rows that were multiplied by s."""
        raise NotImplementedError

    @staticmethod
    def weight_slope(constants: A, d: A, s: A, backend: Backend[Any] = jax_backend) -> A:
        """Return ∂ log u / ∂ log d, which lies in [−1, 0], for rows that were multiplied by s."""
        raise NotImplementedError

    @staticmethod
    def score(nu: A, d: A, s: A, k: A, backend: Backend[Any] = jax_backend) -> tuple[A, A, A]:
        """Return each row's A and B in the likelihood equation for the df, and −∂B/∂ν.

        The likelihood is stationary in ν where the weighted means of A and B are equal.
        """
        raise NotImplementedError

    @staticmethod
    def _scaled_weight(xp: ModuleType, constants: A, d: A, s: A | int, k: A | int) -> A:
        """Return the u of rows that were multiplied by s."""
        raise NotImplementedError

    def tree_flatten(self) -> tuple[list[object], tuple[str, ...]]:
        """Make a numeric parameter a leaf, so that it can be traced, and `"auto"` static."""
        if isinstance(self.parameter, str):
            return [], (self.parameter,)
        return list(vars(self).values()), ()

    @classmethod
    def tree_unflatten(cls, words: tuple[str, ...], arrays: Iterable[object]) -> Self:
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

    scale_free: ClassVar[bool] = True
    subspace_bound: ClassVar[str] = "k/p"

    @classmethod
    def terms(cls, constants: A, d: A, s: A, k: A, backend: Backend[Any] = jax_backend) -> Terms[A]:
        u = cls._scaled_weight(backend.xp, constants, d, s, k)
        return Terms(u, backend.rsqrt(d), k * log(d))

    @staticmethod
    def weight_slope(constants: A, d: A, s: A, backend: Backend[Any] = jax_backend) -> A:
        return -backend.xp.ones_like(d)

    @staticmethod
    def _scaled_weight(xp: ModuleType, constants: A, d: A, s: A | int, k: A | int) -> A:
        return divide(k, d)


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

    df: Literal["auto"] | ArrayLike = "auto"

    is_likelihood: ClassVar[bool] = True
    has_df: ClassVar[bool] = True
    parameter_name: ClassVar[str] = "df"
    parameter_rule: ClassVar[str] = 'be positive and finite, or "auto"'
    subspace_bound: ClassVar[str] = "(df + k)/(df + p)"

    @classmethod
    def terms(cls, constants: A, d: A, s: A, k: A, backend: Backend[Any] = jax_backend) -> Terms[A]:
        xp, nu = backend.xp, constants
        u = cls._scaled_weight(xp, nu, d, s, k)
        # With this offset, the loss is −2 log density − k log 2π − log det Q.
        remainders = stirling_rest(nu / 2) - stirling_rest((nu + k) / 2)
        offset = 2 * remainders + k - (nu + k - 1) * log1p(divide(k, nu))
        return Terms(u, u * s, (nu + k) * _log1p_unscaled(xp, divide(d, nu), s) + offset)

    @staticmethod
    def weight_slope(constants: A, d: A, s: A, backend: Backend[Any] = jax_backend) -> A:
        nu = constants
        return -d / (nu * s * s + d)

    @staticmethod
    def score(nu: A, d: A, s: A, k: A, backend: Backend[Any] = jax_backend) -> tuple[A, A, A]:
        u_less_one = divide(k * s * s - d, nu * s * s + d)
        # For u near 1, `log1p` keeps the digits of u − 1 − log u. For a small u, u − 1 has none.
        is_small = u_less_one < -1 / 2
        log_u = backend.xp.where(
            is_small,
            log(divide(nu + k, nu * s * s + d)) + 2 * log(s),
            log1p(backend.xp.where(is_small, 0, u_less_one)),
        )
        digammas = digamma_rest((nu + k) / 2) - digamma_rest(nu / 2)
        return digammas, u_less_one - log_u, u_less_one**2 / (nu + k)

    @staticmethod
    def _scaled_weight(xp: ModuleType, constants: A, d: A, s: A | int, k: A | int) -> A:
        nu = constants
        return divide(nu + k, nu * s * s + d)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Huber(Family):
    """Huber's estimator, u = min(1, c/d)/b and v = min(1, √(c/d)).

    The consistency factor b makes Q the covariance of normal data.

    Args:
        q: the fraction of normal data that gets full weight, in (0, 1): c is that quantile of
            χ²(p). It may be traced and differ between members.

    Example:
        >>> import tyler_jax as tj
        >>> bool(tj.solve(tj.datasets.student_t(0, n=100, p=3), family=tj.Huber(0.9)).converged)
        True
    """

    q: ArrayLike = 0.9

    parameter_name: ClassVar[str] = "q"
    limit: ClassVar[float] = 1.0
    parameter_rule: ClassVar[str] = "lie strictly between 0 and 1, such as 0.9"
    subspace_bound: ClassVar[str] = "1 − (p − k)b/c"
    rounding_allowance: ClassVar[float] = HUBER_ROUNDING

    @classmethod
    def terms(cls, constants: A, d: A, s: A, k: A, backend: Backend[Any] = jax_backend) -> Terms[A]:
        xp, (c, b) = backend.xp, constants
        ratio = xp.maximum(divide(d, c), s * s)
        loss = divide(d, ratio) + c * (log(ratio) - 2 * log(s))
        return Terms(
            cls._scaled_weight(xp, constants, d, s, k), backend.rsqrt(ratio), divide(loss, b)
        )

    @staticmethod
    def weight_slope(constants: A, d: A, s: A, backend: Backend[Any] = jax_backend) -> A:
        c, _ = constants
        return -(d / c > s * s).astype(d.dtype)

    @staticmethod
    def constants(parameter: A, k: A | int, backend: Backend[Any] = jax_backend) -> A:
        """Return the threshold c and the consistency factor b, stacked."""
        q, c = parameter, backend.chi_square_quantile(k, parameter)
        b = q - backend.gamma_term(k / 2, c / 2) + divide(c * (1 - q), k)
        stacked: A = backend.xp.stack([c, b])
        return stacked

    @staticmethod
    def _scaled_weight(xp: ModuleType, constants: A, d: A, s: A | int, k: A | int) -> A:
        c, b = constants
        u: A = divide(1, b * xp.maximum(divide(d, c), s * s))
        return u


FAMILIES = (Tyler, StudentT, Huber)


def _log1p_unscaled(xp: ModuleType, x: A, s: A) -> A:
    """Return log(1 + x/s²), with no overflow for a small s."""
    is_safe = s > _MIN_SAFE_SCALE
    safe = xp.where(is_safe, s, 1)
    return xp.where(is_safe, log1p(divide(x, safe**2)), log(s * s + x) - 2 * log(s))
