"""An outlier detector that thresholds the Mahalanobis distances of a robust covariance."""

import math
import numbers
from typing import ClassVar, Self

import numpy as np
from scipy.special import gammaincinv
from sklearn.base import OutlierMixin, clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._inputs.checks import Inputs
from .._report.plausibility import gaussian_factor
from .._status import NoSolutionError
from .._types import ArrayLike, NanPolicy
from . import constant_columns, held_out, ranking, scores, trimming
from .base import (
    MEstimator,
    TrainingData,
    clone_or_default,
)
from .wrappers import called_through


class _DeclaresXTest:
    """A last base class that lets a subclass of `EmpiricalCovariance` have `score(X, y)`.

    That class removes its own argument `X_test` from the metadata of `score`, in all subclasses
    too. scikit-learn's metadata routing raises if there is none to remove, so this declares one.
    """

    __metadata_request__score: ClassVar[dict[str, None]] = {"X_test": None}


class Envelope(OutlierMixin, EmpiricalCovariance, _DeclaresXTest):
    """The base class of `RobustEnvelope`. A subclass defines `__init__` and `_default_estimator`.

    Pickles hold these private attributes, so their names must stay.

    Attributes:
        _raw_whitener: the whitener of `raw_covariance_`.
        _unit: the factor by which squared distances exceed χ². It is set only if `nan_policy`
            allows missing entries.
        _count: the effective number of training rows.
        _ranked: the `ranking.rank_table` of the held-out distances, or None if there are none.
        _needs_refits: why no formula gives the held-out distances, or None if one does.
    """

    estimator: MEstimator | None
    contamination: float
    false_alarm_rate: float | None
    support_fraction: float | None

    def _default_estimator(self, nan_policy: NanPolicy = "raise") -> MEstimator:
        """Return the estimator for `estimator=None`, which must fit any numeric data."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = getattr(self.estimator, "nan_policy", "raise") != "raise"
        return tags

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the rows of X. Whole weights act as repeated rows, and `y` is ignored."""
        _check_fraction(self.contamination, "contamination", 0.5)
        for name in ("false_alarm_rate", "support_fraction"):
            if getattr(self, name) is not None:
                _check_fraction(getattr(self, name), name, 1, ", or None")
        fit = clone_or_default(self.estimator, self._default_estimator())
        with called_through(self, fit, "outliers"):
            self._fit(fit, fit._read_training_data(X, sample_weight, self))
        return self

    def _fit(self, fit: MEstimator, rows: TrainingData) -> None:
        """Trim the rows if asked, fit the estimator to the rest, and set the threshold."""
        X, weights = rows.inputs.X, _weights_in_use(rows, fit.nan_policy)
        if not weights.any():
            fit._fit(rows)  # This raises an error that says why no row is usable.
        counts, raw = ranking.counts_of(weights), None
        self._check_rate(counts.total, fit.half_life is not None)

        support = weights > 0
        if self.support_fraction is not None and self.support_fraction < 1:
            raw, support = self._trim(fit, rows, counts.rows, _as_float(self.support_fraction))
            rows = _with_weights(rows, weights * support)
        self._fit_estimator(
            fit, rows, weights, "On the rows that support_fraction keeps" if raw else ""
        )
        # The default must fit any table quietly, and no scale changes what is flagged.
        if self.estimator is not None:
            fit._warn_if_implausible(rows._replace(for_outliers=True))

        self.estimator_, self.support_ = fit, support
        self.location_, self.covariance_ = fit.location_, fit.covariance_
        self.precision_ = fit.precision_
        raw = raw or trimming.SubsetFit(
            fit.location_, fit.covariance_, fit.whitener_, support, fit.dist_
        )
        self.raw_location_, self.raw_covariance_, self._raw_whitener, self.raw_support_, _ = raw
        self.dist_ = fit.dist_.copy()
        if fit.nan_policy != "raise":
            self.dist_ = scores.squared_distances(fit, X)
            self._unit = gaussian_factor(self.dist_, _observed_counts(X), weights * support)
        self._set_threshold(rows, counts)

    def _check_rate(self, n: float, has_half_life: bool) -> None:
        """Raise if `false_alarm_rate` is below 1/(n + 1), the least that n rows can calibrate."""
        rate = self.false_alarm_rate and _as_float(self.false_alarm_rate)
        if rate is not None and rate * (n + 1) < 1 - 1e-9:
            raise ValueError(
                f"false_alarm_rate={rate} needs at least {math.ceil(1 / rate - 1 - 1e-9):,} rows, "
                f"and X has {n:,.0f} that count. Add rows{' and raise half_life' * has_half_life}, "
                f"or ask for a rate of at least 1/{math.floor(n + 1e-9) + 1}."
            )

    def _fit_estimator(
        self, fit: MEstimator, rows: TrainingData, weights: np.ndarray, context: str = ""
    ) -> None:
        """Fit an estimator, and start the message of a `NoSolutionError` with `context`.

        `weights` are the rows' before any trimming, at any scale. If all rows are equal, the
        default estimator is fitted to points just around that row, as it has no other fit.
        """
        X, in_fit = rows.inputs.X, _weights_in_use(rows, fit.nan_policy) > 0
        first = X[in_fit.argmax()]
        if (
            self.estimator is None
            and constant_columns.constant_mask(X, in_fit, first, rows.stored_dtype).all()
            and np.isfinite(X[in_fit]).all()
        ):
            steps = np.diag(constant_columns.tiny_deviations(first, np.ones(0)))
            fit._fit(TrainingData(Inputs(first + np.r_[steps, -steps], first), np.dtype(float)))
        else:
            try:
                fit._fit(rows._replace(for_outliers=True))
            except NoSolutionError as error:
                if not context:
                    raise
                raise NoSolutionError(f"{context}: {error}") from None
        constant_columns.set_variances(fit, X, in_fit, weights, rows.stored_dtype)

    def _trim(
        self, fit: MEstimator, rows: TrainingData, counts: np.ndarray, fraction: float
    ) -> tuple[trimming.SubsetFit, np.ndarray]:
        """Return the trimmed fit, and a mask of the rows that its reweighting keeps.

        The pilot fit that starts the trimming is shrunk, by `"cv"` if the user's estimator is and
        otherwise by `"auto"`. That estimator itself may not exist, if a cluster puts too many rows
        in one subspace.
        """
        X, location, used = rows.inputs.X, rows.inputs.location, counts > 0
        pilot, centre = self._default_estimator(nan_policy=fit.nan_policy), None
        if not (isinstance(fit.shrinkage, str) and fit.shrinkage == "cv"):
            pilot.set_params(shrinkage="auto", target="diagonal")
        if not isinstance(location, str):
            centre = np.zeros(X.shape[1]) if location is None else np.asarray(location, float)
        inputs = Inputs(X, "median" if centre is None else centre, rows.inputs.weights)
        self._fit_estimator(
            pilot, TrainingData(inputs._replace(target=pilot.target), rows.stored_dtype), counts
        )
        with np.errstate(all="ignore"):
            complete, d = scores.impute(pilot, X[used]), pilot.dist_[used]
            raw, kept = trimming.trimmed_fit(
                complete, counts[used], d, fraction, centre, pilot.shrinkage_, rows.stored_dtype
            )
        support, raw_support = used.copy(), used.copy()
        support[used], raw_support[used] = kept, raw.rows
        return raw._replace(rows=raw_support), support

    def _set_threshold(self, rows: TrainingData, counts: ranking.Counts) -> None:
        """Set the held-out distances where they are available, and `offset_`."""
        fit, X, d, rate = self.estimator_, rows.inputs.X, self.dist_, self.false_alarm_rate
        in_fit = ranking.Counts(counts.rows * self.support_, counts.single * self.support_)
        has_missing = fit.nan_policy == "marginalize" and np.isnan(X[self.support_]).any()
        self._needs_refits = held_out.why_refits_are_needed(fit, counts.total, has_missing)

        trimmed = counts.rows * ~self.support_

        def refitted(weights: np.ndarray) -> np.ndarray:
            other = clone(fit)
            context = "Without the rows that false_alarm_rate holds out"
            self._fit_estimator(other, _with_weights(rows, weights), weights + trimmed, context)
            return np.asarray(other.dist_)

        self._count, self._ranked, self.held_out_dist_ = counts.total, None, None
        with np.errstate(all="ignore"):
            if not self._needs_refits:
                self.held_out_dist_ = held_out.downdated_distances(
                    fit, X, d, in_fit, rows.inputs.target
                )
                if fit._is_shrunk_to_diagonal():
                    self.held_out_dist_ = self.held_out_dist_ + constant_columns.held_out_distances(
                        fit, X, counts, rows.stored_dtype
                    )
            elif rate is not None:
                weights = _weights_in_use(rows, fit.nan_policy)
                self.held_out_dist_ = held_out.cross_validated_distances(
                    refitted, weights, d, in_fit, X.shape[1]
                )
        if self.held_out_dist_ is not None:
            self._ranked = ranking.rank_table(
                self._complete_row_distances(self.held_out_dist_, X), counts
            )
        if rate is not None and self._ranked is not None:
            self.offset_ = -ranking.distance_at_rank(
                self._ranked, _as_float(rate) * (counts.total + 1)
            )
        else:
            ranked = ranking.rank_table(self._complete_row_distances(d, X), counts)
            self.offset_ = -ranking.distance_at_rank(
                ranked, 1 + _as_float(self.contamination) * (counts.total - 1)
            )

    def _complete_row_distances(self, d: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Map the distances of incomplete rows to those of equally unusual complete rows."""
        if self.estimator_.nan_policy == "raise":
            return d
        return scores.to_complete_distances(d, _observed_counts(X), X.shape[1], self._unit)

    def _read_test_data(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self, "offset_")
        with called_through(self, self.estimator_, "outliers"):
            return self.estimator_._read_test_data(X, self)

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """Return the squared Mahalanobis distance of each row, in its observed entries."""
        rows = self._read_test_data(X)
        return scores.squared_distances(self.estimator_, rows)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return minus the squared distance of each row.

        A row with missing entries gets the distance of a complete row that is equally unusual.
        """
        rows = self._read_test_data(X)
        return -self._complete_row_distances(scores.squared_distances(self.estimator_, rows), rows)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Return `score_samples` less `offset_`, which is negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return −1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of `predict`, for labels of −1 and 1."""
        return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))

    def p_values(self, X: ArrayLike) -> np.ndarray:
        """Return the probability that a new row from the training distribution is as distant.

        It is the row's rank among `held_out_dist_` over n + 1, so it is at least 1 / (n + 1).
        """
        d = -self.score_samples(X)
        if self._ranked is None:
            raise ValueError(
                f"With {self._needs_refits}, p_values needs refits, which are made only if a rate "
                "is given. Set one, such as false_alarm_rate=0.1, and fit again."
            )
        return ranking.ranks_of(self._ranked, d, self._count) / (self._count + 1)

    def contributions(self, X: ArrayLike) -> np.ndarray:
        """Split each row's squared distance among the columns, into parts that are not negative."""
        rows = self._read_test_data(X)
        return scores.contributions(self.estimator_, rows)

    def get_precision(self) -> np.ndarray:
        """Return the inverse of `covariance_`."""
        check_is_fitted(self, "offset_")
        return self.estimator_.get_precision()

    def _corrected_raw_distances(self, X: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the squared distances under `correct_covariance(X)`, and its scale factor."""
        Y = (scores.impute(self.estimator_, X) - self.raw_location_) @ self._raw_whitener.T
        d, entries = (Y * Y).sum(1), np.minimum(_observed_counts(X), self.estimator_.rank_)
        factor = gaussian_factor(d, entries, None)
        return d / factor, factor

    def correct_covariance(self, data: ArrayLike) -> np.ndarray:
        """Return `raw_covariance_`, scaled to give these rows the median distance of χ²."""
        rows = self._read_test_data(data)
        return np.asarray(self.raw_covariance_ * self._corrected_raw_distances(rows)[1])

    def reweight_covariance(self, data: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit the rows within χ²'s 97.5% quantile under `correct_covariance`.

        Return the new location, the new covariance and a mask of those rows. The detector itself
        does not change.
        """
        X, other = self._read_test_data(data), clone(self.estimator_)
        entries = np.clip(_observed_counts(X), 1, self.estimator_.rank_)
        kept = self._corrected_raw_distances(X)[0] < 2 * gammaincinv(
            entries / 2, trimming.REWEIGHTING_LEVEL
        )
        with called_through(self, other, "outliers"):
            self._fit_estimator(other, other._read_training_data(data, kept), np.ones(len(X)))
        return other.location_, other.covariance_, kept


def _check_fraction(value: object, name: str, limit: float, other: str = "") -> None:
    """Raise unless the value is in (0, limit]. `other` names any other accepted values."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) <= limit
    ):
        raise ValueError(f"{name} must be a number in (0, {limit}]{other}; got {value!r}.")


def _as_float(fraction: float) -> float:
    """Return a Python float, as a narrower NumPy scalar would round or overflow a count of rows.

    Such a scalar is read by its decimal digits, so that `np.float32(0.01)` is 0.01, and not less.
    """
    return float(str(fraction) if isinstance(fraction, np.floating) else fraction)


def _observed_counts(X: np.ndarray) -> np.ndarray:
    return np.asarray((~np.isnan(X)).sum(1))


def _weights_in_use(rows: TrainingData, nan_policy: NanPolicy) -> np.ndarray:
    """Return the rows' weights, with 0 for each row that `nan_policy` leaves out."""
    X, weights = rows.inputs.X, rows.inputs.weights
    weights = np.ones(len(X)) if weights is None else weights
    if nan_policy == "raise":
        return weights
    return np.asarray(
        weights * (_observed_counts(X) >= (X.shape[1] if nan_policy == "omit" else 1))
    )


def _with_weights(rows: TrainingData, weights: np.ndarray) -> TrainingData:
    return rows._replace(inputs=rows.inputs._replace(weights=weights))
