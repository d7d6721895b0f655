"""Tyler's estimator as a scikit-learn covariance estimator."""

import warnings
from typing import Any, Self

import jax
import numpy as np

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'tyler_jax.sklearn needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6".'
    ) from error

from ._arrays import as_numeric
from ._solve import solve

__all__ = ["TylerCovariance"]


class TylerCovariance(EmpiricalCovariance):
    """A robust covariance. It takes and returns NumPy, and always computes in 64 bits.

    Args:
        variant: as in `tyler_jax.solve`.
        location: `"median"`, `"joint"`, a centre, or None for centred data.
        shrinkage: a factor in [0, 1], or `"auto"`. None shrinks only where X has no more
            distinct rows than columns, and then warns.
        normalize: `"gaussian"`, `"trace"` or `"det"`.
        tol: the residual to certify.
        max_steps: the budget. None is the variant's default.
        store_precision: whether to keep `precision_`.

    Attributes:
        location_: the centre.
        covariance_: the estimate.
        precision_: its inverse, or None.
        whitener_: the lower-triangular W with W Q Wᵀ = I.
        shrinkage_: the factor that was used.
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
        tol: float = 1e-8,
        max_steps: int | None = None,
        store_precision: bool = True,
    ) -> None:
        self.variant = variant
        self.location = location
        self.shrinkage = shrinkage
        self.normalize = normalize
        self.tol = tol
        self.max_steps = max_steps
        self.store_precision = store_precision

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the rows of X. Whole weights act as repeated rows, and `y` is ignored."""
        if np.ma.is_masked(X):  # scikit-learn would drop the mask.
            as_numeric(X, "X")
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, X, ensure_non_negative=True)
        with jax.enable_x64(True):
            result = solve(
                X,
                self.variant,
                location=self.location,
                weights=sample_weight,
                shrinkage=self._shrinkage_for(X if sample_weight is None else X[sample_weight > 0]),
                normalize=self.normalize,
                tol=self.tol,
                max_steps=self.max_steps,
            )
        self.location_ = np.array(result.location)
        self.covariance_ = np.array(result.Q)
        self.precision_ = np.array(result.Q_inv) if self.store_precision else None
        self.whitener_ = np.array(result.whitener)
        self.shrinkage_ = float(result.shrinkage)
        self.n_iter_ = int(result.num_steps)
        self.residual_ = float(result.residual)
        self.converged_ = int(result.status) == 0
        self.dist_ = self._distances(X)
        return self

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Return the squared Mahalanobis distance of each row of X."""
        check_is_fitted(self)
        return self._distances(validate_data(self, X, dtype=np.float64, reset=False))

    def score(self, X_test: Any, y: Any = None) -> float:
        """Return the mean Gaussian log-likelihood of the rows of `X_test`."""
        distances = self.mahalanobis(X_test)
        log_det = -2 * np.log(np.diag(self.whitener_)).sum()
        return float(-(distances.mean() + log_det + len(self.whitener_) * np.log(2 * np.pi)) / 2)

    def get_precision(self) -> np.ndarray:
        """Return the inverse of `covariance_`."""
        check_is_fitted(self)
        return np.asarray(self.whitener_.T @ self.whitener_)

    def _distances(self, X: np.ndarray) -> np.ndarray:
        return np.asarray((((X - self.location_) @ self.whitener_.T) ** 2).sum(1))

    def _shrinkage_for(self, rows: np.ndarray) -> float | str:
        if self.shrinkage is not None:
            return self.shrinkage
        p = rows.shape[1]
        if p == 1 or any(len(np.unique(some, axis=0)) > p for some in (rows[: 2 * p], rows)):
            return 0.0
        warnings.warn(
            f'X has no more distinct rows than its {p} columns, so shrinkage="auto" is used. Rows '
            "are samples: check that X is not transposed, and set shrinkage to silence this.",
            stacklevel=3,
        )
        return "auto"
