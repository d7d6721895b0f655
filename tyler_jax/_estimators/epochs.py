"""Estimate a covariance for each epoch of a multichannel signal, in one batched solve."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from .._inputs.checks import Inputs
from .._types import ArrayLike
from .base import MEstimator, TrainingData, annotate_errors, clone_or_default, in_64_bits


class EpochTransformer(TransformerMixin, BaseEstimator):
    """The base class of `Covariances`. A subclass defines `__init__` and `_default_estimator`."""

    estimator: MEstimator | None

    def _default_estimator(self) -> MEstimator:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.input_tags.two_d_array = False, False
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = getattr(self.estimator, "nan_policy", "raise") != "raise"
        return tags

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Check `estimator` and learn nothing, as `transform` fits each epoch on its own."""
        clone_or_default(self.estimator, self._default_estimator())
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return the `covariance_` of each epoch, as (epochs, channels, channels)."""
        fit = clone_or_default(self.estimator, self._default_estimator())
        stored = np.asarray(fit._reader(None).read(X, "X"))
        if stored.ndim != 3 or 0 in stored.shape[1:]:
            raise ValueError(
                f"X must have shape (epochs, channels, times); got {stored.shape}. "
                "For a single epoch pass X[None]."
            )
        rows = stored.astype(complex if stored.dtype.kind == "c" else float, copy=False).mT
        given = TrainingData(Inputs(rows, fit.location, target=fit.target), stored.real.dtype)
        with in_64_bits(), annotate_errors(self, fit):
            result = fit._solve(given, lambda count: rows.shape[1] > count, epochs=True)
            return fit._batch_covariances(result, rows)
