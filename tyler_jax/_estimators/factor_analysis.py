"""The fit and the methods of `RobustFactorAnalysis`."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._families import Tyler
from .._inputs.advice import Advice
from .._inputs.caller import warn
from .._inputs.checks import Inputs, check_choice, check_count
from .._inputs.conversion import ArrayReader
from .._process import as_numpy, shutdown_guard
from .._report.columns import format_columns
from .._status import NoSolutionError
from .._structured import solve
from .._structured.factor import Factor, max_factors
from .._types import ArrayLike, Count
from .base import ConvergenceWarning, in_64_bits, read_for

_CONSTANT_COLUMN_NOISE = 1e-12  # The noise variance that `FactorAnalysis` gives such a column.
# Without shrinkage, a factor of wide data can collapse onto one row if it has fewer rows than this.
_ROWS_PER_FACTOR = 25
_MAX_ROTATION_STEPS, _ROTATION_TOL = 1000, 1e-12


class FactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """The base class of `RobustFactorAnalysis`, which documents the arguments and attributes."""

    n_components: Count | None
    shrinkage: float
    rotation: str | None
    tol: float | None
    max_iter: Count | None
    random_state: Any

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the model to the rows of X. `y` is ignored."""
        X = self._read(X, reset=True)
        (n, p), k = X.shape, self.n_components
        is_integer = isinstance(k, numbers.Integral) and not isinstance(k, bool)
        if k is not None and not (is_integer and 0 <= k <= p):
            raise ValueError(f"n_components must be None or from 0 to n_features={p}; got {k!r}.")
        if self.rotation is not None:
            check_choice(self.rotation, "rotation", ("varimax", "quartimax"), " or None")
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter")
        if np.ndim(self.shrinkage):
            raise ValueError(f"shrinkage must be one number in [0, 1]; got {self.shrinkage!r}.")
        labels: list[Any] = getattr(self, "feature_names_in_", np.arange(p)).tolist()
        varies = (X[0] != X).any(0)
        if not varies.any():
            raise NoSolutionError("All rows of X are equal, so it has no factors. Check X.")
        if not varies.all():
            warn(
                f"X is constant in {format_columns(np.flatnonzero(~varies), labels)}. Such "
                f"columns get no loadings and a noise variance of {_CONSTANT_COLUMN_NOISE}, which "
                "dominates score. Drop them, as VarianceThreshold does."
            )
        m = int(varies.sum())
        if k is None:
            k = max(min(max_factors(m), n - 2 if n > m else n // _ROWS_PER_FACTOR), 1)
        fitted = min(int(k), m - 1, n - 2)  # These can already match any sample covariance.

        with in_64_bits(), shutdown_guard:
            given = Inputs[Any](X if m == p else X[:, varies], "median", shrinkage=self.shrinkage)
            call = solve.checked_call(given, Factor(fitted), Tyler(), "gaussian", self.tol)
            names = [label for label, kept in zip(labels, varies, strict=True) if kept]
            call = call._replace(labels=names, advice=Advice(estimator=True))
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            fit = solve.run(call, self.max_iter, seed)
            call.report(fit, ConvergenceWarning)

        loadings, noise = map(as_numpy, fit.parameters)
        self.n_components_, self.components_ = int(k), np.zeros((k, p))
        self.components_[:fitted, varies] = _rotated(loadings, self.rotation).T
        self.noise_variance_, self.mean_ = np.full(p, _CONSTANT_COLUMN_NOISE), X[0].copy()
        self.noise_variance_[varies], self.mean_[varies] = noise, as_numpy(fit.location)
        self.n_iter_, self.residual_ = int(as_numpy(fit.num_steps)), float(as_numpy(fit.residual))
        self.converged_ = not as_numpy(fit.status)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return the expected value of the factors, given each row of X."""
        check_is_fitted(self)
        return self._factor_scores(self._read(X) - self.mean_)

    def get_covariance(self) -> np.ndarray:
        """Return `components_.T @ components_ + diag(noise_variance_)`."""
        check_is_fitted(self)
        return np.asarray(self.components_.T @ self.components_ + np.diag(self.noise_variance_))

    def get_precision(self) -> np.ndarray:
        """Return the inverse of `get_covariance()`, by Woodbury's formula."""
        check_is_fitted(self)
        root = np.linalg.cholesky(self._factor_precision())
        A = np.linalg.solve(root, self.components_ / self.noise_variance_)
        return np.asarray(np.diag(1 / self.noise_variance_) - A.T @ A)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return each row's Gaussian log-likelihood. No p x p matrix is formed."""
        check_is_fitted(self)
        rows = self._read(X) - self.mean_
        Z = self._factor_scores(rows)
        d = ((rows - Z @ self.components_) ** 2 / self.noise_variance_).sum(1) + (Z * Z).sum(1)
        constant = np.log(2 * np.pi * self.noise_variance_).sum()
        return np.asarray(-(d + constant + np.linalg.slogdet(self._factor_precision())[1]) / 2)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Return the mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    @property
    def _n_features_out(self) -> int:
        """The number of names that `get_feature_names_out` gives."""
        return self.n_components_

    def _factor_precision(self) -> np.ndarray:
        """Return the inverse covariance of the factors, given a row."""
        L = self.components_
        return np.asarray(np.eye(len(L)) + (L / self.noise_variance_) @ L.T)

    def _factor_scores(self, centred: np.ndarray) -> np.ndarray:
        weighted = (self.components_ / self.noise_variance_) @ centred.T
        return np.linalg.solve(self._factor_precision(), weighted).T

    def _read(self, X: ArrayLike, reset: bool = False) -> np.ndarray:
        """Convert X as `solve` does, then have scikit-learn check its values and its labels."""
        reader = ArrayReader(parses_text=True, time_unit=None if reset else self._time_unit)
        array = read_for([self], X, reader, reset, dtype=np.float64, ensure_min_samples=1 + reset)
        if reset:
            self._time_unit: np.dtype | None = reader.time_unit
        return array


def _rotated(loadings: np.ndarray, method: str | None) -> np.ndarray:
    """Rotate the loadings (p, k) to a maximum of the varimax or the quartimax criterion.

    Each step takes the rotation nearest to the criterion's gradient.
    """
    if method is None or loadings.shape[1] < 2 or not loadings.any():
        return loadings
    unit = loadings / abs(loadings).max()
    rotation, value = np.eye(unit.shape[1]), 0.0
    for _ in range(_MAX_ROTATION_STEPS):
        A = unit @ rotation
        means = (A * A).mean(0) * (method == "varimax")
        left, values, right = np.linalg.svd(unit.T @ (A * (A * A - means)))
        rotation, previous, value = left @ right, value, values.sum()
        if value <= previous * (1 + _ROTATION_TOL):
            break
    return np.asarray(loadings @ rotation)
