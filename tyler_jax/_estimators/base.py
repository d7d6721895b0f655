"""The base class of the scikit-learn covariance estimators, which fits and scores any family."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils import Tags
from sklearn.utils.validation import (
    _check_sample_weight,
    check_array,
    check_is_fitted,
    validate_data,
)

from .. import _status
from .._backends import numpy_backend
from .._dispatch.request import Request, advice_for, checked_request
from .._families import Family
from .._inputs import labels
from .._inputs.advice import Advice
from .._inputs.caller import warn
from .._inputs.checks import NAN_POLICIES, Inputs, check_choice
from .._inputs.conversion import ArrayReader, as_numeric
from .._linalg import distances, numpy_imputation
from .._process import as_numpy, wait_for
from .._report import plausibility
from .._result import Result
from .._runtime import host
from .._solve import solve_request
from .._solvers import Variant
from .._types import ArrayLike, Count, Location, NanPolicy, Rank, Shrinkage, ShrinkageTarget
from . import fallback
from .weights import with_decay
from .wrappers import current_call


class ConvergenceWarning(_status.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A convergence warning that filters for tyler_jax's or scikit-learn's class both match."""


@contextlib.contextmanager
def in_64_bits() -> Iterator[None]:
    """Turn on JAX's 64-bit types, and move from a TPU, which only emulates them, to the CPU."""
    place = host.placement_of([])
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if place is not None and place.device.platform == "tpu":
            try:
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            except RuntimeError as error:
                raise RuntimeError(
                    "The estimators compute in 64 bits, which a TPU lacks. Set "
                    "JAX_PLATFORMS=tpu,cpu, or call tyler_jax.solve in 32 bits."
                ) from error
        yield


class TrainingData(NamedTuple):
    """The arguments of `fit` and the estimator's location and target, with X in 64 bits."""

    inputs: Inputs[Any]
    """X and the weights are NumPy arrays. The location and the target may also be strings."""
    stored_dtype: np.dtype
    """The type in which X was given, which limits its accuracy."""
    for_outliers: bool = False
    """Whether the fit is the outlier detector's."""


class MEstimator(EmpiricalCovariance):
    """A scikit-learn covariance estimator. A subclass defines `__init__` and `_family`."""

    # Estimators that were pickled before these arguments existed read them from here.
    nan_policy: NanPolicy = "raise"
    rank: Rank = None
    target: ShrinkageTarget = None
    half_life: float | None = None
    _tick: np.dtype | None = None
    """The unit in which the fit counted durations."""

    def _set_common_params(
        self,
        variant: Variant,
        location: Location,
        shrinkage: Shrinkage | None,
        nan_policy: NanPolicy,
        rank: Rank,
        tol: float,
        max_steps: Count | None,
        store_precision: bool,
    ) -> None:
        """Store the constructor's arguments that all subclasses have."""
        self.variant, self.location, self.shrinkage = variant, location, shrinkage
        self.nan_policy, self.rank, self.tol = nan_policy, rank, tol
        self.max_steps, self.store_precision = max_steps, store_precision

    def _family(self) -> Family:
        """Return the family of M-estimators, with this estimator's parameter."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy != "raise"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "whitener_" in state and "rank_" not in state:
            self.rank_ = len(state["whitener_"])  # Older pickles are all of full rank.

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the rows of X. Whole weights act as repeated rows, and `y` is ignored."""
        rows = self._read_training_data(X, sample_weight)
        X, usable = rows.inputs.X, fallback.is_usable(rows.inputs, self.nan_policy)
        first, is_estimated = X[usable.argmax()], isinstance(self.location, str)
        if is_estimated and usable.sum() == 1 and np.isfinite(first).all():
            with contextlib.suppress(_status.NoSolutionError):  # This only checks the options.
                self._request(rows, 0.0 if self.shrinkage is None else self.shrinkage)
            return self._fit_one_point(X, first)
        try:
            self._fit(rows)
        except _status.NoSolutionError:
            if is_estimated and usable.any() and (X[usable] == first).all():
                return self._fit_one_point(X, first)
            raise
        self._warn_if_implausible(rows)
        return self

    def _fit_one_point(self, X: np.ndarray, point: np.ndarray) -> Self:
        """Warn, and set a covariance of 0, as scikit-learn does for a class of one row."""
        warn(
            "X has only one distinct row with a positive weight, so it has no spread, and "
            "covariance_ is 0."
            + " If X holds the samples of one feature, pass X.reshape(-1, 1)."
            * (len(X) == 1)
        )
        zeros = functools.partial(np.zeros, (len(point),) * 2)
        self.location_, self.covariance_, self.whitener_ = point.copy(), zeros(), zeros()
        self.precision_ = zeros() if self.store_precision else None
        self.rank_, self.shrinkage_, self.dist_ = 0, 0.0, np.zeros(len(X))
        self.residual_, self.n_iter_, self.converged_ = np.nan, 0, False
        if self._family().has_df:
            self.scatter_, self.df_ = zeros(), np.nan
        return self

    def _read_training_data(
        self, X: ArrayLike, sample_weight: ArrayLike | None, owner: BaseEstimator | None = None
    ) -> TrainingData:
        """Convert and check the arguments of `fit`. `owner` is as in `_read_and_validate`."""
        given: Inputs[object] = Inputs(X, self.location, sample_weight, target=self.target)
        given = labels.aligned(given, "sample_weight")
        location, target = given.location, given.target
        stored = self._read_and_validate(
            X, True, owner, ensure_all_finite=False, ensure_min_samples=1 if owner is None else 2
        )
        if not isinstance(location, str | None):
            location = ArrayReader(time_unit=self._tick).read(location, "location")
            wait_for(location)
        X = stored.astype(np.float64, copy=False)
        weights = sample_weight
        if weights is not None:
            weights = as_numpy(as_numeric(weights, "sample_weight"))
            weights = _check_sample_weight(
                weights if weights.ndim else weights.item(), X, ensure_non_negative=True
            )
        weights = with_decay(weights, len(X), self.half_life)
        return TrainingData(Inputs(X, location, weights, target=target), stored.dtype)

    def _fit(self, rows: TrainingData) -> None:
        """Solve for the estimate, and set the fitted attributes."""
        X, weights = rows.inputs.X, rows.inputs.weights
        with in_64_bits():
            result = self._solve(rows)

        self.location_ = np.array(result.location)
        self.precision_ = _move_to_numpy(result.Q_inv) if self.store_precision else None
        self.covariance_, self.whitener_ = _move_to_numpy(result.Q), _move_to_numpy(result.whitener)
        self.rank_ = X.shape[1] if result.rank is None else int(np.asarray(result.rank))
        self.shrinkage_ = float(np.asarray(result.shrinkage))
        self.residual_ = float(np.asarray(result.residual))
        self.n_iter_ = int(np.asarray(result.num_steps))
        self.converged_ = not np.asarray(result.status)
        self.dist_ = self._distances(X)
        self._set_family_attributes(result, X, weights)

    def _warn_if_implausible(self, rows: TrainingData) -> None:
        """Warn if the estimator barely exists, or its variances are far from the data's."""
        X, weights, advice = rows.inputs.X, rows.inputs.weights, self._advice()
        if self.shrinkage_ > 0:
            advice = self._advice("cv" if self.shrinkage is None else None).shrunk()
        else:
            d = np.where((self.dist_ > 0) & (self.dist_ < np.inf), self.dist_, np.nan)
            if plausibility.warn_if_near_boundary(X, weights, self._family_weights(d) * d, advice):
                return
        fit = plausibility.FitSummary(
            variances=self._variances_to_check(X, weights),
            location=self.location_,
            shrunk=self.shrinkage_ > 0,
            diagonal=self._is_shrunk_to_diagonal(),
            joint=isinstance(self.location, str) and self.location == "joint",
            normalize=getattr(self, "normalize", None),
            advice=advice,
            stored_dtype=rows.stored_dtype,
            for_outliers=rows.for_outliers,
        )
        plausibility.check_spread(X, weights, fit, self._labels())

    def _family_weights(self, d: np.ndarray) -> np.ndarray:
        """Return the family's weights u(d), with both d and u at the scale of `covariance_`."""
        family, ratio = self._family(), self._covariance_over_scatter()
        fitted = family.with_parameter(getattr(self, "df_", family.parameter))
        return np.asarray(ratio * fitted.weight(ratio * d, self.rank_, numpy_backend))

    def _set_family_attributes(
        self, result: Result, X: np.ndarray, weights: np.ndarray | None
    ) -> None:
        """Set or adjust the fitted attributes that are particular to the family."""

    def _batch_covariances(self, result: Result, rows: TrainingData) -> np.ndarray:
        """Return what `covariance_` would be for each member of a batch."""
        return np.array(result.Q)

    def _covariance_over_scatter(self) -> float:
        """Return the ratio of `covariance_` to the matrix that solves the family's equation."""
        return 1.0

    def _variances_to_check(self, X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return the fitted variances, at a scale that can be compared with the data's."""
        arbitrary = getattr(self, "normalize", None) in ("trace", "det")
        size = self._gaussian_factor(X, weights) if arbitrary else 1.0
        return size * np.diag(self.covariance_)

    def _gaussian_factor(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        """Return the factor that gives the training rows the median distance of normal data."""
        counts = np.minimum((~np.isnan(X)).sum(1), self.rank_)
        return plausibility.gaussian_factor(self.dist_, counts, weights)

    def _labels(self) -> list[Hashable] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _advice(self, shrinkage: Shrinkage | None = None) -> Advice:
        """Return the wording of remedies for this estimator, or for it with this `shrinkage`."""
        return advice_for(
            variant=self.variant,
            family=self._family(),
            shrinkage=self.shrinkage if shrinkage is None else shrinkage,
            target=self.target,
            nan_policy=self.nan_policy,
            rank=self.rank,
            estimator=True,
            wrapper=current_call(),
        )

    def _fitted_target(self) -> ShrinkageTarget:
        """Return the target that the fit used: `"cv"` and `"nonlinear"` have a default."""
        has_default_target = self.shrinkage is None and self.shrinkage_ > 0
        has_default_target |= isinstance(self.shrinkage, str) and self.shrinkage != "auto"
        return "diagonal" if self.target is None and has_default_target else self.target

    def _is_shrunk_to_diagonal(self) -> bool:
        target = self._fitted_target()
        return self.shrinkage_ > 0 and isinstance(target, str) and target == "diagonal"

    def _rescale_columns(self, factors: np.ndarray) -> None:
        """Multiply the fitted standard deviations by these factors, in place."""
        columns = np.flatnonzero(factors != 1)
        for name, power in ("covariance_", 1), ("scatter_", 1), ("precision_", -1):
            if (matrix := getattr(self, name, None)) is not None:
                matrix[:, columns] *= factors[columns] ** power
                matrix[columns] *= factors[columns, None] ** power
        self.whitener_[:, columns] /= factors[columns]

    def _reader(self, time_unit: np.dtype | None) -> ArrayReader:
        """Return a reader of X that treats masked entries as `nan_policy` says."""
        check_choice(self.nan_policy, "nan_policy", NAN_POLICIES)
        if_masked = self._advice().if_masked if self.nan_policy == "raise" else None
        return ArrayReader(if_masked, parses_text=True, time_unit=time_unit)

    def _read_and_validate(
        self,
        X: ArrayLike,
        reset: bool,
        owner: BaseEstimator | None,
        dtype: type[np.float64] | None = None,
        **options: int | str,
    ) -> np.ndarray:
        """Convert X as `solve` does, then have scikit-learn check its shape and its labels.

        Args:
            reset: whether X is training data, whose labels and unit of time are to be recorded.
            owner: None, or an estimator that wraps this one and that messages should name.
            dtype, options: as in scikit-learn's `check_array`.
        """
        reader = self._reader(None if reset else self._tick)
        estimators = [self] if owner is None else [owner, self] if reset else [owner]
        array = read_for(estimators, X, reader, reset, dtype=dtype, **options)
        if reset:
            self._tick = reader.time_unit
        return array

    def _request(self, rows: TrainingData, shrinkage: Shrinkage) -> Request:
        """Return the checked call of `solve`, with this estimator's other options."""
        inputs, stored, for_outliers = rows
        request = checked_request(
            inputs._replace(shrinkage=shrinkage),
            variant=self.variant,
            family=self._family(),
            normalize=getattr(self, "normalize", None),
            nan_policy=self.nan_policy,
            rank=self.rank,
            tol=self.tol,
            max_steps=self.max_steps,
            estimator=True,
            wrapper=current_call(),
        )
        options = dataclasses.replace(request.options, for_outliers=for_outliers)
        if stored.kind not in "biu" and stored.itemsize < 8:
            options = dataclasses.replace(options, stored_dtype=stored)
        return dataclasses.replace(
            request, options=options, labels=self._labels(), integer_input=stored.kind in "iu"
        )

    def _solve(self, rows: TrainingData) -> Result:
        """Solve with this estimator's options. X may be a batch of epochs."""

        def solve(shrinkage: Shrinkage) -> Result:
            return solve_request(self._request(rows, shrinkage), None, True, ConvergenceWarning)

        if self.shrinkage is not None:
            return solve(self.shrinkage)
        advice, scale_free = self._advice(), self._family().scale_free
        return fallback.solve_or_shrink(
            solve, rows.inputs, scale_free, self.nan_policy, self.rank, advice
        )

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """Return the squared Mahalanobis distance of each row of X, under `covariance_`."""
        return self._distances(self._read_test_data(X))

    def score(self, X_test: ArrayLike, y: object = None) -> float:
        """Return the mean log-likelihood of the rows: Gaussian, or t for `StudentTCovariance`."""
        X = self._read_test_data(X_test)
        W = self.whitener_
        if not self.rank_:
            raise ValueError("A fit to one distinct row has no likelihood. Fit more rows.")
        if self.rank_ == X.shape[1]:
            log_det = -2 * np.log(np.diag(W)).sum()
        else:  # With a target W projects obliquely, so the pseudo-determinant must come from Q.
            V = W[W.any(1)].T
            sign, A = (-1, V) if self._fitted_target() is None else (1, self.covariance_ @ V)
            log_det = 2 * sign * np.log(abs(np.diag(np.linalg.qr(A, mode="r")))).sum()
        log_dets = np.full(len(X), log_det)
        counts = np.full(len(X), self.rank_)
        for missing, rows in numpy_imputation.missing_patterns(np.isnan(X)):
            counts[rows] = (~missing).sum() if self.nan_policy == "marginalize" else 0
            log_dets[rows] = np.linalg.slogdet(self.covariance_[np.ix_(~missing, ~missing)])[1]
        if not counts.any():
            other = f", or use {self._advice().suggest_marginalize()}" * (self.nan_policy == "omit")
            raise ValueError(f"X_test has no usable row. Pass complete rows{other}.")
        return float(self._log_density(self._distances(X), counts, log_dets)[counts > 0].mean())

    def _log_density(self, d: np.ndarray, k: np.ndarray, log_dets: np.ndarray) -> np.ndarray:
        """Return the log-density of rows with squared distances d in k observed coordinates."""
        return np.asarray(-(d + log_dets + k * np.log(2 * np.pi)) / 2)

    def get_precision(self) -> np.ndarray:
        """Return the inverse of `covariance_`, or at a lower rank its pseudo-inverse."""
        check_is_fitted(self)
        return np.asarray(self.whitener_.T @ self.whitener_)

    def _read_test_data(self, X: ArrayLike, owner: BaseEstimator | None = None) -> np.ndarray:
        check_is_fitted(self)
        finite = True if self.nan_policy == "raise" else "allow-nan"
        return self._read_and_validate(X, False, owner, np.float64, ensure_all_finite=finite)

    def _distances(self, X: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distances of rows that are already converted."""
        with np.errstate(all="ignore"):
            if self.nan_policy == "marginalize":
                X = numpy_imputation.impute(X, self.location_, self.whitener_)
            return distances.numpy_squared_distances(
                X, self.location_, self.whitener_, self.rank is None
            )


def read_for(
    estimators: list[BaseEstimator], X: ArrayLike, reader: ArrayReader, reset: bool, **options: Any
) -> np.ndarray:
    """Convert X, apply `check_array` with these options, and check or record its columns' labels.

    Messages name the first estimator. `reset` is as in scikit-learn's `validate_data`.
    """
    array = as_numpy(reader.read(X, "X"))
    array = check_array(array, estimator=estimators[0], input_name="X", **options)
    labelled = hasattr(X, "columns") and len(X.columns) == array.shape[1]
    for each in estimators:
        validate_data(each, X if labelled else array, reset=reset, skip_check_array=True)
    return np.asarray(array)


def _move_to_numpy(matrix: jax.Array) -> np.ndarray:
    """Return a writable copy, and free the original, so that a large fit is not held twice."""
    copy = np.array(matrix)
    matrix.delete()
    return copy


def clone_or_default(estimator: object, default: MEstimator) -> MEstimator:
    """Return an unfitted copy of a wrapper's argument `estimator`, or the default for None."""
    if estimator is not None and not isinstance(estimator, MEstimator):
        raise TypeError(
            "estimator must be None, TylerCovariance(), StudentTCovariance() or "
            f"HuberCovariance(), from tyler_jax.sklearn; got {estimator!r}."
        )
    return default if estimator is None else clone(estimator)
