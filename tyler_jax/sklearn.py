"""The robust estimators as scikit-learn covariance estimators."""

import warnings
from typing import Any

import numpy as np
from scipy.special import gammaln

try:
    from ._estimators.base import MEstimator
except ImportError as error:
    raise ImportError(
        'tyler_jax.sklearn needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6".'
    ) from error

from ._families import Family, Huber, StudentT, Tyler
from ._result import Result

__all__ = ["HuberCovariance", "StudentTCovariance", "TylerCovariance"]

_AT_DF_4 = 2  # The covariance over the scatter. With heavier tails, sample variances are erratic.
_SLACK = 2  # The true variance over what such a sample commonly shows.


class TylerCovariance(MEstimator):
    """A robust covariance. It takes and returns NumPy, and always computes in 64 bits.

    Args:
        variant: as in `tyler_jax.solve`.
        location: `"median"`, `"joint"`, a centre, or None for centred data. The median depends
            on the columns' units: where they differ, choose `"joint"`.
        shrinkage: a factor in [0, 1], `"auto"` or `"nonlinear"`. None shrinks only where X has
            no more distinct rows than columns, apart from the centre, and then warns.
        normalize: `"gaussian"`, `"variance"`, `"trace"` or `"det"`.
        nan_policy, rank, target: as in `tyler_jax.solve`.
        tol: the residual to certify.
        max_steps: the budget. None is the variant's default.
        store_precision: whether to keep `precision_`.

    Attributes:
        location_: the centre.
        covariance_: the estimate.
        precision_: its inverse, or None.
        whitener_: the lower-triangular W with W Q Wᵀ = I.
        shrinkage_: the factor that was used.
        rank_: the rank of the fit.
        dist_: the squared distances of the training rows.
        n_iter_: the solver's steps.
        residual_: an upper bound on the residual.
        converged_: whether that is at most `tol`.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import TylerCovariance
        >>> TylerCovariance().fit(tj.datasets.student_t(0, n=100, p=3)).covariance_.shape
        (3, 3)
    """

    def __init__(
        self,
        *,
        variant: Any = "auto",
        location: Any = "median",
        shrinkage: float | str | None = None,
        normalize: str = "gaussian",
        nan_policy: str = "raise",
        rank: int | str | None = None,
        tol: float = 1e-8,
        max_steps: int | None = None,
        store_precision: bool = True,
        target: Any = None,
    ) -> None:
        self.normalize, self.target = normalize, target
        self._keep(variant, location, shrinkage, nan_policy, rank, tol, max_steps, store_precision)

    def _family(self) -> Family:
        return Tyler()


class StudentTCovariance(MEstimator):
    """The multivariate t fit: centre, scatter and degrees of freedom, by maximum likelihood.

    Args:
        df: a positive number, or `"auto"`. The other arguments are those of `TylerCovariance`.

    Attributes:
        scatter_: the scatter matrix of the t density.
        df_: its degrees of freedom.
        covariance_: `scatter_` · df / (df − 2). Where df ≤ 2 there is no covariance, so the fit
            warns and gives the `"gaussian"` scale. `precision_`, `whitener_` and the distances
            belong to this matrix.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import StudentTCovariance
        >>> round(StudentTCovariance().fit(tj.datasets.student_t(0, n=5000, p=4, df=3)).df_)
        3
    """

    def __init__(
        self,
        df: float | str = "auto",
        *,
        location: Any = "joint",
        variant: Any = "auto",
        shrinkage: float | str | None = None,
        nan_policy: str = "raise",
        rank: int | str | None = None,
        tol: float = 1e-8,
        max_steps: int | None = None,
        store_precision: bool = True,
        target: Any = None,
    ) -> None:
        self.df, self.target = df, target
        self._keep(variant, location, shrinkage, nan_policy, rank, tol, max_steps, store_precision)

    def _family(self) -> Family:
        return StudentT(self.df)

    def _finish(self, result: Result, X: np.ndarray, weights: np.ndarray | None) -> None:
        self.scatter_, self.df_ = self.covariance_, float(np.asarray(result.df))
        if self.df_ <= 2:
            warnings.warn(
                f"A t distribution with df = {self.df_:.3g} has no covariance, so covariance_ is "
                'the scatter at the "gaussian" scale. Use scatter_, or fix df above 2.',
                stacklevel=3,
            )
        factor = self.df_ / (self.df_ - 2) if self.df_ > 2 else self._gaussian_factor(X, weights)
        self.covariance_ = self.scatter_ * factor
        self.whitener_ /= np.sqrt(factor)
        self.dist_ /= factor
        if self.precision_ is not None:
            self.precision_ /= factor

    def _checked_variances(self, X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Near df = 2 the covariance is rightly above the rows' spread, but shrinkage drives df
        there too. So a shrunk fit is allowed only a little more than at df = 4."""
        scatter, covariance = np.diag(self.scatter_), np.diag(self.covariance_)
        if not self.shrinkage_:
            return scatter
        return np.clip(_AT_DF_4 * scatter, covariance / _SLACK, covariance)

    def _log_density(self, d: np.ndarray, k: np.ndarray, log_dets: np.ndarray) -> np.ndarray:
        df, factor = self.df_, np.trace(self.covariance_) / np.trace(self.scatter_)
        constant = gammaln((df + k) / 2) - gammaln(df / 2) - k * np.log(np.pi * df / factor) / 2
        return np.asarray(constant - (log_dets + (df + k) * np.log1p(d * factor / df)) / 2)


class HuberCovariance(MEstimator):
    """Huber's M-estimator of centre and covariance, at the scale that suits normal data.

    Args:
        q: the share of normal data that gets full weight. The other arguments, and the
            attributes, are those of `TylerCovariance`.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import HuberCovariance
        >>> HuberCovariance().fit(tj.datasets.student_t(0, n=100, p=3)).converged_
        True
    """

    def __init__(
        self,
        q: float = 0.9,
        *,
        location: Any = "joint",
        variant: Any = "auto",
        shrinkage: float | str | None = None,
        nan_policy: str = "raise",
        rank: int | str | None = None,
        tol: float = 1e-8,
        max_steps: int | None = None,
        store_precision: bool = True,
        target: Any = None,
    ) -> None:
        self.q, self.target = q, target
        self._keep(variant, location, shrinkage, nan_policy, rank, tol, max_steps, store_precision)

    def _family(self) -> Family:
        return Huber(self.q)
