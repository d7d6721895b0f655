"""Estimate a covariance for each epoch of a multichannel signal, in one batched solve."""

import numbers
from collections.abc import Mapping
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from .._inputs.checks import Inputs
from .._process import as_numpy
from .._types import ArrayLike
from .base import MEstimator, TrainingData, clone_or_default, in_64_bits
from .weights import with_decay
from .wrappers import called_through, describe_call, source_code

# What takes the place of each of pyRiemann's other estimators.
_FOR_OTHER_NAMES = {
    **dict.fromkeys(("scm", "cov"), 'Covariances("hub"), which is close to it on normal data'),
    **dict.fromkeys(
        ("lwf", "oas", "sch"), 'Covariances(estimator=TylerCovariance(shrinkage="cv"))'
    ),
    "mcd": 'Covariances("stu")',
    "corr": 'Covariances("hub"), and divide each matrix by its standard deviations',
}


def _translate_keyword(name: str, value: object) -> tuple[str | None, dict[str, object]]:
    """Return the estimator that one of pyRiemann's keywords needs, if any, and its options."""
    half = value / 2 if isinstance(value, numbers.Real) else value
    translations: dict[str, tuple[str | None, dict[str, object]]] = {
        "nu": ("StudentTCovariance", {"df": half}),  # pyRiemann's weight is that of complex data.
        "q": ("HuberCovariance", {"q": value}),
        "norm": ("TylerCovariance", {"normalize": "det" if "det" in str(value) else "trace"}),
        "n_iter_max": (None, {"max_steps": value}),
        "assume_centered": (None, {"location": None} if value is True or value is np.True_ else {}),
    }
    return translations.get(name, (None, {name: value}))


class EpochTransformer(TransformerMixin, BaseEstimator):
    """The base class of `Covariances`. A subclass defines `__init__` and `_named_estimators`."""

    estimator: MEstimator | str | None

    def _named_estimators(self) -> dict[str | None, MEstimator]:
        """Return a new estimator for each string that `estimator` may be, and for None."""
        raise NotImplementedError

    def _unfitted_estimator(self) -> MEstimator:
        named, given = self._named_estimators(), self.estimator
        if not isinstance(given, str):
            return clone_or_default(given, named[None])
        if given not in named:
            other = (
                f" In its place use {_FOR_OTHER_NAMES[given]}." if given in _FOR_OTHER_NAMES else ""
            )
            raise ValueError(
                f'Unknown estimator {given!r}. Choose "tyl", "stu" or "hub", or pass an estimator '
                f"of tyler_jax.sklearn.{other}"
            )
        return named[given]

    def _refuse_keywords(self, keywords: Mapping[str, object]) -> None:
        """Raise if there are keywords, as options belong to `estimator`. Name the call to use."""
        if not keywords:
            return
        inner, inner_name, options = self._unfitted_estimator(), None, {}
        for name, value in keywords.items():
            needed, translated = _translate_keyword(name, value)
            inner_name = needed or inner_name
            for option in translated if needed else translated.keys() & inner.get_params():
                options[option] = source_code(option, translated[option])
        call = describe_call(self, inner, "epochs").with_options(options, inner_name)
        raise TypeError(
            f"Covariances takes no keywords, and got {', '.join(keywords)}. Options belong to its "
            f"estimator, as in {call}."
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.input_tags.two_d_array = False, False
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = getattr(self.estimator, "nan_policy", "raise") != "raise"
        return tags

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Check `estimator` and learn nothing, as `transform` fits each epoch on its own."""
        self._unfitted_estimator()
        return self

    def __call__(self, X: ArrayLike, **keywords: object) -> np.ndarray:
        """Return `transform(X)`, so that pyRiemann's classes can take this as their `estimator`."""
        self._refuse_keywords(keywords)
        return self.transform(X)

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return the `covariance_` of each epoch, as (..., channels, channels)."""
        fit = self._unfitted_estimator()
        with in_64_bits(), called_through(self, fit, "epochs"):
            stored = as_numpy(fit._reader(None).read(X, "X"))
            if stored.ndim < 2 or 0 in stored.shape[-2:]:
                raise ValueError(f"X must have shape (..., channels, times); got {stored.shape}.")
            *batch, channels, times = stored.shape
            rows = stored.astype(complex if stored.dtype.kind == "c" else float, copy=False)
            rows = rows.reshape(-1, channels, times).mT
            inputs = Inputs(
                rows, fit.location, with_decay(None, times, fit.half_life), target=fit.target
            )
            given = TrainingData(inputs, stored.real.dtype)
            result = fit._solve(given)
            return fit._batch_covariances(result, given).reshape(*batch, channels, channels)
