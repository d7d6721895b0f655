"""Fit a factor model to a real table, and handle the data on which Tyler's estimator degenerates.

That is data with columns that are mostly one value, and wide data with the wrong number of factors.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._families import Family, StudentT, Tyler
from .._inputs.advice import Advice
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._process import as_numpy
from .._report.columns import format_columns
from .._report.plausibility import gaussian_factor
from .._status import NoSolutionError
from .._structured import solve
from .._structured.factor import Factor, max_factors
from .._structured.report import Call, at_floor
from .._structured.result import StructuredResult
from .._types import Count
from .base import ConvergenceWarning

_MIN_NOISE = 1e-12  # The noise variance that `FactorAnalysis` gives a constant column.
_ROWS_PER_FACTOR = 25  # For the default number of factors of wide data.
# Tyler's estimator takes a column's rare values for outliers. If the fraction f of its entries
# differs from its median, it keeps only 1 − 1/(pf) of its variance. This is the least pf fitted.
_MIN_VARYING_FRACTION_TIMES_P = 4
_FULL_WEIGHT_RATIO = 3  # In a regression, rows within this times the median d count fully.
_COLLAPSED_LEVERAGE = 0.5  # A row that has this much of a factor to itself has taken it over.
_NORMAL = StudentT(1e12)  # This is the normal likelihood, to rounding.
_MAX_DEVIATION_RATIO = 3  # A fitted deviation that is this far from the data's gets a warning.
_MAD_OF_NORMAL = special.ndtri(0.75)


class FactorFit(NamedTuple):
    """A factor model in NumPy."""

    loadings: np.ndarray
    noise: np.ndarray
    centre: np.ndarray

    def factor_precision(self) -> np.ndarray:
        """Return the inverse covariance of the factors, given a row."""
        L = self.loadings
        return np.asarray(np.eye(L.shape[1]) + (L.T / self.noise) @ L)

    def scores(self, X: np.ndarray) -> np.ndarray:
        """Return the factors' expected values, given each row."""
        weighted = (self.loadings.T / self.noise) @ (X - self.centre).T
        return np.linalg.solve(self.factor_precision(), weighted).T

    def distances(self, X: np.ndarray) -> np.ndarray:
        """Return the rows' squared Mahalanobis distances."""
        Z = self.scores(X)
        errors = X - self.centre - Z @ self.loadings.T
        return np.asarray((errors**2 / self.noise).sum(1) + (Z * Z).sum(1))


@dataclasses.dataclass(frozen=True)
class Fitter:
    """The options of a fit, as in `RobustFactorAnalysis`."""

    shrinkage: float
    tol: float | None
    max_iter: Count | None
    seed: int

    def fit(
        self, X: np.ndarray, k: int | None, labels: list[Hashable]
    ) -> tuple[FactorFit, StructuredResult]:
        """Return a model of k factors, or of the default number, and the solve behind it."""
        (n, p), medians = X.shape, np.median(X, 0)
        varying = (medians != X).mean(0)
        if not varying.any():
            raise NoSolutionError("All rows of X are equal, so it has no factors. Check X.")
        if not varying.all():
            warn(
                f"X is constant in {format_columns(np.flatnonzero(varying == 0), labels)}. Such "
                f"columns get no loadings and a noise variance of {_MIN_NOISE}, which dominates "
                "score. Drop them, as VarianceThreshold does."
            )
        kept = varying >= min(_MIN_VARYING_FRACTION_TIMES_P / np.count_nonzero(varying), 0.5)
        if kept.sum() <= max(k or 0, 2):
            kept = varying > 0
        m, rows = int(kept.sum()), X if kept.all() else X[:, kept]
        if k is None:
            k = max(min(max_factors(m), n - 2 if n > m else n // _ROWS_PER_FACTOR), 1)
        # More factors than these are not needed to match any sample covariance.
        structure = Factor(min(k, m - 1, n - 2))
        model, result = self._fit_columns(
            rows, structure, [labels[j] for j in np.flatnonzero(kept)]
        )

        whole = FactorFit(np.zeros((p, k)), np.empty(p), np.empty(p))
        others = [] if m == p else [(~kept, _regress(X[:, ~kept], rows, model))]
        for columns, part in (kept, model), *others:
            whole.loadings[columns, : structure.k] = part.loadings
            whole.noise[columns], whole.centre[columns] = part.noise, part.centre
        _warn_if_far_from_spread(X, medians, whole, labels)
        return whole, result

    def _fit_columns(
        self, X: np.ndarray, structure: Factor, labels: list[Hashable]
    ) -> tuple[FactorFit, StructuredResult]:
        """Fit Tyler's estimator or, if a factor collapses onto a row, one step towards it."""
        call, result = self._solve(Inputs(X, "median"), structure, Tyler(), labels)
        model, (n, p) = _in_numpy(result), X.shape
        if n < p and at_floor(result).any() and _max_leverage(X, model) > _COLLAPSED_LEVERAGE:
            warn(
                f"With {n} rows and {p} columns, one of Tyler's {structure.k} factors collapsed "
                "onto a single row. So the rows' weights come from a fit with no factors. Another "
                "n_components, or more rows, may avoid that."
            )
            diagonal = self._solve(Inputs(X, model.centre), Factor(0), Tyler(), labels)[1]
            d = _in_numpy(diagonal).distances(X)
            unit_rows = (X - model.centre) / np.sqrt(np.where(d > 0, d, 1))[:, None]
            call, result = self._solve(Inputs(unit_rows), structure, _NORMAL, labels)
            model = _in_numpy(result)._replace(centre=model.centre)
            ratio = gaussian_factor(model.distances(X), np.full(n, p), None)
            model = model._replace(loadings=model.loadings * ratio**0.5, noise=model.noise * ratio)
        call.report(result, ConvergenceWarning)
        return model, result

    def _solve(
        self, given: Inputs[Any], structure: Factor, family: Family, labels: list[Hashable]
    ) -> tuple[Call, StructuredResult]:
        given = given._replace(shrinkage=self.shrinkage)
        call = solve.checked_call(given, structure, family, "gaussian", self.tol)
        call = call._replace(labels=labels, advice=Advice(estimator=True))
        return call, solve.run(call, self.max_iter, self.seed)


def _in_numpy(result: StructuredResult) -> FactorFit:
    return FactorFit._make(map(as_numpy, (*result.parameters, result.location)))


def _max_leverage(X: np.ndarray, model: FactorFit) -> float:
    """Return the largest squared norm of a row's factor scores, times its weight in Tyler's fit."""
    d = model.distances(X)
    squares = (model.scores(X) ** 2).sum(1) / np.where(d > 0, d, 1)
    return float(squares.max() * X.shape[1] / len(X))


def _regress(Y: np.ndarray, X: np.ndarray, model: FactorFit) -> FactorFit:
    """Return the model of further columns Y, by regression on the factors of the rows X.

    That is EM's step for those columns. A distant row has a bounded influence on the loadings.
    """
    d, Z = model.distances(X), model.scores(X)
    w = 1 / np.maximum(d, _FULL_WEIGHT_RATIO * np.median(d[d > 0]))
    w /= w.sum()
    centre = Y[0] + w @ (Y - Y[0])  # That is exact in a constant column.
    products = (w[:, None] * Z).T @ (Y - centre)
    second_moments = (w[:, None] * Z).T @ Z + np.linalg.inv(model.factor_precision())
    loadings = np.linalg.solve(second_moments, products)
    noise = w @ (Y - centre) ** 2 - (loadings * products).sum(0)
    return FactorFit(loadings.T, np.where(noise > 0, noise, _MIN_NOISE), centre)


def _warn_if_far_from_spread(
    X: np.ndarray, medians: np.ndarray, model: FactorFit, labels: list[Hashable]
) -> None:
    """Warn of columns whose fitted deviation is far from both their MAD and their own deviation."""
    fitted, own = np.sqrt((model.loadings**2).sum(1) + model.noise), (X - medians).std(0)
    mads = np.median(abs(X - medians), 0) / _MAD_OF_NORMAL
    low, high = np.sort([np.where(mads > 0, mads, own), own], axis=0)
    is_far = (_MAX_DEVIATION_RATIO * fitted < low) | (fitted > _MAX_DEVIATION_RATIO * high)
    if len(far := np.flatnonzero(is_far & (own > 0))):
        warn(
            f"The fitted variance of {format_columns(far, labels)} is far from the data's spread. "
            "Standardise columns that differ in their units, which matter to shrinkage and to the "
            "spatial median. If columns are mostly one value, also pass a shrinkage such as 0.3."
        )
