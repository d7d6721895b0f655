"""Fitting and scoring, for any family."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from sklearn import exceptions
from sklearn.base import clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import (
    _check_sample_weight,
    check_array,
    check_is_fitted,
    validate_data,
)

from .. import _status
from .._dispatch.request import advice_for, checked_request
from .._families import Family
from .._inputs import labels
from .._inputs.advice import EPOCHS_HINT, Advice
from .._inputs.caller import warn
from .._inputs.checks import NAN_POLICIES, Inputs, check_choice
from .._inputs.conversion import ArrayReader, as_numeric
from .._linalg import distances, numpy_imputation
from .._report import omitted_rows, plausibility
from .._result import Result
from .._runtime import host
from .._solve import solve_request

# For Tyler's estimator with gaps and no target, which has no formula for the factor.
_FALLBACK_SHRINKAGE = 0.1


class ConvergenceWarning(_status.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


@contextlib.contextmanager
def in_64_bits() -> Iterator[None]:
    """A TPU only emulates 64 bits, so there the host's CPU does the work."""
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
    """What `fit` was given, as arrays, with X in 64 bits."""

    inputs: Inputs
    stored: np.dtype


class MEstimator(EmpiricalCovariance):
    """A subclass gives its family and its constructor."""

    # Estimators that were pickled before these arguments existed read them from here.
    nan_policy: str = "raise"
    rank: int | str | None = None
    target: Any = None
    _tick: np.dtype | None = None
    """The unit in which the fit counted durations."""

    def _set_common_params(
        self,
        variant: Any,
        location: Any,
        shrinkage: float | str | None,
        nan_policy: str,
        rank: int | str | None,
        tol: float,
        max_steps: int | None,
        store_precision: bool,
    ) -> None:
        self.variant, self.location, self.shrinkage = variant, location, shrinkage
        self.nan_policy, self.rank, self.tol = nan_policy, rank, tol
        self.max_steps, self.store_precision = max_steps, store_precision

    def _family(self) -> Family:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy != "raise"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "whitener_" in state and "rank_" not in state:
            self.rank_ = len(state["whitener_"])

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the rows of X. Whole weights act as repeated rows, and `y` is ignored."""
        rows = self._read_training_data(X, sample_weight)
        self._fit(rows)
        self._warn_if_implausible(rows)
        return self

    def _read_training_data(self, X: Any, sample_weight: Any, owner: Any = None) -> TrainingData:
        given = Inputs(X, self.location, sample_weight, target=self.target)
        given = labels.aligned(given, "sample_weight")
        location, target = given.location, given.target
        stored = self._read_and_validate(
            X, True, owner, ensure_all_finite=False, ensure_min_samples=2
        )
        if not isinstance(location, str | None):
            location = ArrayReader(time_unit=self._tick).read(location, "location")
        X = stored.astype(np.float64, copy=False)
        weights = sample_weight
        if weights is not None:
            weights = np.asarray(as_numeric(weights, "sample_weight"))
            weights = _check_sample_weight(
                weights if weights.ndim else weights.item(), X, ensure_non_negative=True
            )
        return TrainingData(Inputs(X, location, weights, target=target), stored.dtype)

    def _fit(self, rows: TrainingData) -> None:
        X, weights = rows.inputs.X, rows.inputs.weights
        usable = X if weights is None else X[weights > 0]
        if self.nan_policy == "omit":
            usable = usable[~np.isnan(usable).any(1)]
        with in_64_bits():
            result = self._solve(rows, lambda count: has_more_distinct_rows(usable, count))

        self.location_, self.whitener_ = np.array(result.location), np.array(result.whitener)
        self.covariance_ = np.array(result.Q)
        self.precision_ = np.array(result.Q_inv) if self.store_precision else None
        self.rank_ = X.shape[1] if result.rank is None else int(np.asarray(result.rank))
        self.shrinkage_ = float(np.asarray(result.shrinkage))
        self.residual_ = float(np.asarray(result.residual))
        self.n_iter_ = int(np.asarray(result.num_steps))
        self.converged_ = not np.asarray(result.status)
        self.dist_ = self._distances(X)
        self._set_family_attributes(result, X, weights)

    def _warn_if_implausible(self, rows: TrainingData) -> None:
        X, weights, advice = rows.inputs.X, rows.inputs.weights, self._advice()
        if self.shrinkage_ > 0:
            target = self._fallback_target(rows.inputs.target) if self.shrinkage is None else None
            advice = self._advice(target).shrunk()
        variances = self._variances_to_check(X, weights)
        joint = isinstance(self.location, str) and self.location == "joint"
        fit = plausibility.FitSummary(variances, self.location_, self.shrinkage_ > 0, joint, advice)
        plausibility.check_spread(X, weights, fit, self._labels())

    def _set_family_attributes(
        self, result: Result, X: np.ndarray, weights: np.ndarray | None
    ) -> None:
        """Add what is the family's own."""

    def _batch_covariances(self, result: Result, X: np.ndarray) -> np.ndarray:
        """Return what `covariance_` would be for each member of a batch."""
        return np.array(result.Q)

    def _covariance_over_scatter(self) -> float:
        """Return `covariance_` over the matrix that solves the family's equation."""
        return 1.0

    def _variances_to_check(self, X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return the variances to hold against the data."""
        arbitrary = getattr(self, "normalize", None) in ("trace", "det")
        size = self._gaussian_factor(X, weights) if arbitrary else 1.0
        return size * np.diag(self.covariance_)

    def _gaussian_factor(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        counts = np.minimum((~np.isnan(X)).sum(1), self.rank_)
        return plausibility.gaussian_factor(self.dist_, counts, weights)

    def _labels(self) -> list[Any] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _advice(self, target: Any = None) -> Advice:
        target = self.target if target is None else target
        return advice_for(
            variant=self.variant,
            family=self._family(),
            shrinkage=self.shrinkage,
            target=target,
            nan_policy=self.nan_policy,
            rank=self.rank,
            estimator=True,
        )

    def _fallback_target(self, target: Any) -> Any:
        return "diagonal" if target is None and not self._family().scale_free else target

    def _reader(self, time_unit: np.dtype | None) -> ArrayReader:
        check_choice(self.nan_policy, "nan_policy", NAN_POLICIES)
        if_masked = self._advice().if_masked if self.nan_policy == "raise" else None
        return ArrayReader(if_masked, parses_text=True, time_unit=time_unit)

    def _read_and_validate(
        self, X: Any, reset: bool, owner: Any, dtype: Any = None, **options: Any
    ) -> np.ndarray:
        """Read X as `solve` does. scikit-learn then checks its shape and keeps its labels.

        `owner` is None, or an estimator that holds this one, and that the messages should name.
        """
        reader = self._reader(None if reset else self._tick)
        array = np.asarray(reader.read(X, "X"))
        array = check_array(array, dtype=dtype, estimator=owner or self, input_name="X", **options)
        labelled = hasattr(X, "columns") and len(X.columns) == array.shape[1]
        for each in [self] if owner is None else [owner, self] if reset else [owner]:
            validate_data(each, X if labelled else array, reset=reset, skip_check_array=True)
        if reset:
            self._tick = reader.time_unit
        return np.asarray(array)

    def _solve(
        self, rows: TrainingData, more_rows_than: Callable[[int], bool], epochs: bool = False
    ) -> Result:
        (inputs, stored), p = rows, rows.inputs.X.shape[-1]

        def solve(shrinkage: Any, target: Any = inputs.target) -> Result:
            given = inputs._replace(shrinkage=shrinkage, target=target)
            request = checked_request(
                given,
                variant=self.variant,
                family=self._family(),
                normalize=getattr(self, "normalize", None),
                nan_policy=self.nan_policy,
                rank=self.rank,
                tol=self.tol,
                max_steps=self.max_steps,
                estimator=True,
                epochs=epochs,
            )
            options = request.options
            if stored.kind not in "biu" and stored.itemsize < 8:
                options = dataclasses.replace(options, stored_dtype=stored)
            advice = request.advice
            if self.shrinkage is None and shrinkage and target is None:  # Not the user's choice.
                advice = advice._replace(chosen=self._advice().shrunk().chosen)
            request = dataclasses.replace(
                request,
                options=options,
                labels=self._labels(),
                integer_input=stored.kind in "iu",
                advice=advice,
            )
            return solve_request(request, None, True, ConvergenceWarning)

        if self.shrinkage is not None:
            return solve(self.shrinkage)
        fitted = self.rank if isinstance(self.rank, int) else p
        if p == 1 or self.rank == "auto" or more_rows_than(fitted):
            try:
                return solve(0.0)
            except _status.NoSolutionError:
                # A centre on a data point takes that row away.
                if p == 1 or more_rows_than(fitted + 1):
                    raise
        advice, target = self._advice(), self._fallback_target(inputs.target)
        also = "" if target is inputs.target else ', with target="diagonal"'
        factor = (
            "auto" if target is not None or advice.allows_auto_shrinkage() else _FALLBACK_SHRINKAGE
        )
        found = solve(factor, target)
        cause = f" {EPOCHS_HINT}"
        if not epochs:
            weighted = omitted_rows.weighted_rows(inputs)
            cause = omitted_rows.describe(weighted, advice) if self.nan_policy == "omit" else ""
            if not cause or len(weighted) <= p:
                cause += " Rows are samples: check that X is not transposed."
        warn(
            f"X has no more distinct rows than its {p} columns, apart from the centre, so "
            f"shrinkage={factor!r} is used{also}.{cause} To silence this, set "
            f"{advice.suggest_shrinkage()}."
        )
        return found

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Return the squared Mahalanobis distance of each row of X, under `covariance_`."""
        return self._distances(self._read_test_data(X))

    def score(self, X_test: Any, y: Any = None) -> float:
        """Return the mean log-likelihood of the rows: Gaussian, or t for `StudentTCovariance`."""
        X = self._read_test_data(X_test)
        W = self.whitener_
        if self.rank_ == X.shape[1]:
            log_det = -2 * np.log(np.diag(W)).sum()
        else:  # With a target the whitener projects obliquely, so only Q knows the volume.
            V = W[W.any(1)].T
            sign, A = (-1, V) if self.target is None else (1, self.covariance_ @ V)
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
        return np.asarray(-(d + log_dets + k * np.log(2 * np.pi)) / 2)

    def get_precision(self) -> np.ndarray:
        """Return the inverse of `covariance_`, or at a lower rank its pseudo-inverse."""
        check_is_fitted(self)
        return np.asarray(self.whitener_.T @ self.whitener_)

    def _read_test_data(self, X: Any, owner: Any = None) -> np.ndarray:
        check_is_fitted(self)
        finite = True if self.nan_policy == "raise" else "allow-nan"
        return self._read_and_validate(X, False, owner, np.float64, ensure_all_finite=finite)

    def _distances(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            if self.nan_policy == "marginalize":
                X = numpy_imputation.impute(X, self.location_, self.whitener_)
            return distances.numpy_squared_distances(
                X, self.location_, self.whitener_, self.rank is None
            )


def clone_or_default(estimator: Any, default: MEstimator) -> MEstimator:
    """Return a copy of an argument `estimator`, to fit."""
    if estimator is not None and not isinstance(estimator, MEstimator):
        raise TypeError(
            "estimator must be None, TylerCovariance(), StudentTCovariance() or "
            f"HuberCovariance(), from tyler_jax.sklearn; got {estimator!r}."
        )
    return default if estimator is None else clone(estimator)


@contextlib.contextmanager
def annotate_errors(owner: Any, fit: MEstimator) -> Iterator[None]:
    """Say where a remedy goes, as the estimator that holds another does not take its options."""
    try:
        yield
    except ValueError as error:
        if any(f" {name}=" in str(error) for name in fit.get_params()):
            error.add_note(
                f"Give such options to {fit!r}, as in {type(owner).__name__}(estimator)."
            )
        raise


def has_more_distinct_rows(rows: np.ndarray, count: int) -> bool:
    """Tell whether there are more than `count` distinct rows."""
    seen = set()
    for row in rows:
        seen.add((row + 0.0).tobytes())
        if len(seen) > count:
            return True
    return False
