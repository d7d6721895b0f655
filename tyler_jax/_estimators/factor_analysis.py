"""The scikit-learn interface of `RobustFactorAnalysis`, and its rotations."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._inputs.checks import check_choice, check_count
from .._inputs.conversion import ArrayReader
from .._process import as_numpy, shutdown_guard
from .._types import ArrayLike, Count
from .base import in_64_bits, read_for
from .factor_fit import FactorFit, Fitter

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
        p, k = X.shape[1], self.n_components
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
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        with in_64_bits(), shutdown_guard:
            fitter = Fitter(self.shrinkage, self.tol, self.max_iter, seed)
            model, fit = fitter.fit(X, None if k is None else int(k), labels)

        loadings, self.noise_variance_, self.mean_ = model
        is_used = loadings.any(0)
        loadings[:, is_used] = _rotated(loadings[:, is_used], self.rotation)
        self.components_, self.n_components_ = loadings.T.copy(), loadings.shape[1]
        self.n_iter_, self.residual_ = int(as_numpy(fit.num_steps)), float(as_numpy(fit.residual))
        self.converged_ = not as_numpy(fit.status)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return the expected value of the factors, given each row of X."""
        return self._model().scores(self._read(X))

    def get_covariance(self) -> np.ndarray:
        """Return `components_.T @ components_ + diag(noise_variance_)`."""
        check_is_fitted(self)
        return np.asarray(self.components_.T @ self.components_ + np.diag(self.noise_variance_))

    def get_precision(self) -> np.ndarray:
        """Return the inverse of `get_covariance()`, by Woodbury's formula."""
        root = np.linalg.cholesky(self._model().factor_precision())
        A = np.linalg.solve(root, self.components_ / self.noise_variance_)
        return np.asarray(np.diag(1 / self.noise_variance_) - A.T @ A)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return each row's Gaussian log-likelihood. No p x p matrix is formed."""
        model = self._model()
        constant = np.log(2 * np.pi * model.noise).sum()
        constant += np.linalg.slogdet(model.factor_precision())[1]
        return np.asarray(-(model.distances(self._read(X)) + constant) / 2)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Return the mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    @property
    def _n_features_out(self) -> int:
        """The number of names that `get_feature_names_out` gives."""
        return self.n_components_

    def _model(self) -> FactorFit:
        check_is_fitted(self)
        return FactorFit(self.components_.T, self.noise_variance_, self.mean_)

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
    if method is None or loadings.shape[1] < 2:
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
