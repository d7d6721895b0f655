"""An adapter that lets skfolio use the robust covariance estimators."""

from contextlib import AbstractContextManager
from typing import ClassVar, Self

import numpy as np

try:
    import pandas as pd
    from skfolio.moments import BaseCovariance
    from sklearn.base import BaseEstimator, clone
    from sklearn.utils import Tags
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError(
        'tyler_jax.skfolio needs skfolio 1.0 or later: pip install "skfolio>=1.0".'
    ) from error

from ._estimators import asset_selection
from ._estimators.base import MEstimator
from ._estimators.wrappers import called_through
from ._inputs import combinations, labels
from ._inputs.arrays import AnyArray
from ._inputs.caller import warn
from ._inputs.checks import Inputs, check_count
from ._inputs.conversion import ArrayReader, as_numeric
from ._process import as_numpy
from ._report.columns import format_columns
from ._status import NoSolutionError
from ._types import ArrayLike
from .sklearn import TylerCovariance

__all__ = ["RobustCovariance"]


class RobustCovariance(BaseCovariance):
    """Make an estimator of `tyler_jax.sklearn` a skfolio covariance estimator.

    An asset that is not listed, or has too few returns, gets a row and a column of NaN, and
    skfolio's optimisers give it weight 0.

    Args:
        estimator: the estimator to clone and fit. None is `TylerCovariance()`. Where returns are
            missing, a `nan_policy` of `"raise"` becomes `"marginalize"`, or `"omit"` if the
            estimator cannot take that.
        nearest, higham, higham_max_iteration: as in skfolio's own estimators.
        min_observations: the number of returns that an asset needs. None is 2(k + 1), where k
            assets have at least as many, or half of the longest history if that is fewer.
        half_life: the number of dates over which a return's weight halves. It overrides the
            estimator's own, and None leaves that as it is.

    Attributes:
        estimator_: the clone, fitted to the assets that are not NaN. None if there are none.
        covariance_, location_: its covariance and centre, with NaN for the other assets.

    Example:
        >>> import tyler_jax as tj
        >>> from skfolio.prior import EmpiricalPrior
        >>> from tyler_jax.skfolio import RobustCovariance
        >>> prior = EmpiricalPrior(covariance_estimator=RobustCovariance())
        >>> prior.fit(tj.datasets.student_t(0, n=100, p=3)).return_distribution_.covariance.shape
        (3, 3)
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}

    # Older pickles lack these attributes, and read them here.
    min_observations: int | None = None
    half_life: float | None = None

    def __init__(
        self,
        estimator: BaseEstimator | None = None,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
        min_observations: int | None = None,
        half_life: float | None = None,
    ) -> None:
        super().__init__(nearest=nearest, higham=higham, higham_max_iteration=higham_max_iteration)
        self.estimator, self.min_observations = estimator, min_observations
        self.half_life = half_life

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        active_mask: ArrayLike | None = None,
    ) -> Self:
        """Fit to returns, with a row for each date. `y` is ignored.

        `active_mask` has the shape of X, and tells where an asset is listed. Only an asset's
        returns since its last listing count. NaN among those is a missing return, as on a holiday.
        """
        if self.min_observations is not None:
            check_count(self.min_observations, "min_observations")
        reader = ArrayReader(None, parses_text=True)
        returns = as_numpy(reader.read(X, "X"))
        if returns.ndim != 2 or not returns.size:
            raise ValueError(f"X must have shape (dates, assets); got {returns.shape}.")
        p = returns.shape[1]
        names = labels.of_columns(X, p)
        validate_data(self, returns if names is None else X, skip_check_array=True)
        if active_mask is not None:
            returns = asset_selection.since_listing(
                returns, _read_active_mask(active_mask, returns.shape)
            )

        estimator = TylerCovariance() if self.estimator is None else clone(self.estimator)
        if self.half_life is not None:
            if not isinstance(estimator, MEstimator):
                raise TypeError(
                    f"half_life needs an estimator of tyler_jax.sklearn; got {estimator!r}. Pass "
                    "sample_weight to fit instead."
                )
            estimator.half_life = self.half_life
        if not np.isnan(returns).any():
            enough = len(returns) >= (self.min_observations or 0)
            kept, self.estimator_ = np.full(p, enough), None
            if enough:
                with self._quoting_this_call():
                    self.estimator_ = estimator.fit(X, sample_weight=sample_weight)
        else:
            location, target = (getattr(estimator, name, None) for name in ("location", "target"))
            given = labels.aligned(
                Inputs(X, location, sample_weight, target=target), "sample_weight"
            )
            location = given.location
            if isinstance(estimator, MEstimator) and not isinstance(target, str | None):
                estimator.target = as_numeric(given.target, "target")
            if not isinstance(location, str | None):
                estimator.set_params(
                    location=ArrayReader(time_unit=reader.time_unit).read(location, "location")
                )
            kept = self._fit_with_missing(
                estimator, pd.DataFrame(returns, columns=names), sample_weight
            )

        covariance, self.location_ = np.full((p, p), np.nan), np.full(p, np.nan)
        if self.estimator_ is not None:
            covariance[np.ix_(kept, kept)] = self.estimator_.covariance_
            self.location_[kept] = self.estimator_.location_
        self._set_covariance(covariance)
        return self

    def _quoting_this_call(self) -> AbstractContextManager[None]:
        """Return a context in which messages quote this call, with `estimator` as it was given."""
        given = TylerCovariance() if self.estimator is None else self.estimator
        return called_through(self, given, "portfolio")

    def _fit_with_missing(
        self, estimator: BaseEstimator, returns: pd.DataFrame, weights: ArrayLike | None
    ) -> np.ndarray:
        """Fit `estimator_` to returns with missing entries, and return a mask of its assets.

        Assets with too short a history are left out. More are dropped one at a time, with a
        warning, until an estimator exists.
        """
        observed = returns.notna().to_numpy()
        if weights is not None:
            weights = as_numpy(as_numeric(weights, "sample_weight"))
            observed = observed[weights != 0] if weights.shape == (len(returns),) else observed
        kept = asset_selection.has_enough_history(observed.sum(0), self.min_observations)
        dropped: list[int] = []
        self.estimator_ = None
        while kept.any() and self.estimator_ is None:
            try:
                candidate = _clone_for_assets(
                    estimator, kept, returns.loc[:, kept].isna().any(axis=None)
                )
                with self._quoting_this_call():
                    self.estimator_ = candidate.fit(returns.loc[:, kept], sample_weight=weights)
            except NoSolutionError:
                if (asset := asset_selection.asset_to_drop(observed, kept)) is None:
                    raise
                kept[asset] = False
                dropped.append(asset)
        if dropped:
            names = format_columns(dropped, list(returns.columns))
            warn(
                f"No estimator exists with {names}, whose "
                "covariances are left NaN: too few returns overlap with the other assets'. Mark "
                "assets that have left in active_mask, or raise min_observations."
            )
        return kept


def _read_active_mask(active_mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Convert `active_mask` to booleans, and check that it covers every entry of X."""
    mask = as_numpy(as_numeric(active_mask, "active_mask"))
    if mask.shape != shape or np.isnan(mask).any():
        raise ValueError(
            f"active_mask must be True or False for each entry of X, {shape}; got shape "
            f"{mask.shape}{', with missing entries' * bool(np.isnan(mask).any())}."
        )
    return mask != 0


def _clone_for_assets(
    estimator: BaseEstimator, kept: np.ndarray, has_missing: bool
) -> BaseEstimator:
    """Return a clone whose location, target and rank suit the kept assets.

    If they have missing returns, it also gets a `nan_policy` that accepts them.
    """
    estimator = clone(estimator)
    if not isinstance(estimator, MEstimator):
        return estimator
    # `fit` has converted a location or a target that is not a string to an array.
    if isinstance(estimator.location, AnyArray) and estimator.location.shape == kept.shape:
        estimator.location = estimator.location[kept]
    if isinstance(estimator.target, AnyArray) and estimator.target.shape == 2 * kept.shape:
        estimator.target = estimator.target[np.ix_(kept, kept)]
    if isinstance(estimator.rank, int | np.integer) and kept.sum() < estimator.rank <= len(kept):
        estimator.rank = int(kept.sum())
    if has_missing and estimator.nan_policy == "raise":
        possible = estimator._advice().allows(combinations.MARGINALIZE)
        estimator.nan_policy = "marginalize" if possible else "omit"
    return estimator
