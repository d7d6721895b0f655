"""Warn if a fitted covariance's variances are implausible for the columns of the data."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._backends import numpy_backend
from .._inputs import combinations
from .._inputs.advice import Advice
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._inputs.labels import name_of_column
from .._normalization import median_distance_ratio
from .._transforms import samples
from .._transforms.column_scales import resolution
from .._types import Normalize
from .columns import format_columns

# A fitted standard deviation is implausible if it differs from its column's spread by more than the
# first factor, or if most columns differ in one direction by more than the second. From _MIN_ROWS
# normal rows on, chance gives a column a quarter of its true spread once in 20,000 draws.
_MAX_RATIO, _MAX_MAJORITY_RATIO, _MIN_ROWS = 4.0, 1.5, 10
# The standard deviation of normal data, divided by its median absolute deviation (MAD).
MAD_TO_DEVIATION = 1.4826


def gaussian_factor(distances: np.ndarray, counts: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the factor by which `normalize="gaussian"` would multiply Q.

    `distances` are the rows' squared distances under Q, and `counts` their numbers of observed
    entries.
    """
    lengths = np.sqrt(np.where(counts > 0, distances, 0))[:, None]
    w = None if weights is None else weights[:, None]
    with np.errstate(over="ignore"):
        ratio = median_distance_ratio(numpy_backend, lengths, w, counts[:, None], int(counts.max()))
        return float(ratio[0, 0] ** 2)


class FitSummary(NamedTuple):
    """What `check_spread` needs to know of a fit."""

    variances: np.ndarray
    location: np.ndarray
    shrinkage: float
    diagonal: bool
    """Whether the fit was shrunk towards the target `"diagonal"`."""
    joint: bool
    """Whether the location was estimated together with the scatter."""
    normalize: Normalize | None
    """That of `TylerCovariance`, and None for the other estimators."""
    advice: Advice


def check_spread(
    X: np.ndarray, weights: np.ndarray | None, fit: FitSummary, labels: list[Hashable] | None
) -> None:
    """Warn if the fitted standard deviations are far from the spread of the columns."""
    if weights is not None:
        X, weights = X[weights > 0], weights[weights > 0]
    # A scale from held-out rows rightly exceeds the range of very few.
    is_exempt = combinations.CROSS_VALIDATED in fit.advice.chosen and len(X) < _MIN_ROWS
    text = None if is_exempt else _compare_with_range(X, fit, labels)
    if text is None and fit.shrinkage > 0:
        text = _compare_with_spread(X, weights, fit, labels)
    if text is not None:
        warn(text + _likely_cause(fit))


def _is_constant(X: np.ndarray, fit: FitSummary) -> np.ndarray:
    """Tell which columns vary by no more than rounding, in 32 bits or in 64."""
    ranges = np.fmax.reduce(X) - np.fmin.reduce(X)
    return np.asarray(ranges <= 2 * resolution(fit.location, np.float32))


def _compare_with_range(
    X: np.ndarray, fit: FitSummary, labels: list[Hashable] | None
) -> str | None:
    """Return a message if a fitted standard deviation exceeds its column's range, or else None."""
    ranges, deviations = np.fmax.reduce(X) - np.fmin.reduce(X), np.sqrt(fit.variances)
    # target="diagonal" gives a constant column a variance on purpose.
    intended = fit.diagonal & _is_constant(X, fit)
    inflated = np.flatnonzero((deviations > ranges) & ~intended)
    if not len(inflated):
        return None
    j = inflated[(ranges[inflated] / deviations[inflated]).argmin()]
    names = format_columns(inflated, labels)
    return (
        f"The fitted standard deviation exceeds the whole range of {names}: for "
        f"{name_of_column(j, labels)} it is {deviations[j]:.3g} against {ranges[j]:.3g}. "
    )


def _compare_with_spread(
    X: np.ndarray, weights: np.ndarray | None, fit: FitSummary, labels: list[Hashable] | None
) -> str | None:
    """Return a message if fitted standard deviations are far from the columns', or else None.

    A robust fit may rightly lie anywhere between a column's scaled MAD and its sample standard
    deviation, so it is compared with the nearest value in that interval.
    """
    if len(X) < _MIN_ROWS:
        return None
    with np.errstate(all="ignore"):
        rows = samples.samples_of(numpy_backend, Inputs(X, weights=weights), "marginalize", X.dtype)
        deviations = np.sqrt(fit.variances)[None]
        classical = np.sqrt(
            samples.variances(numpy_backend, rows, fit.location[None], deviations, X.dtype)
        )[0]
        classical[_is_constant(X, fit)] = 0
        if not _implausible_columns(np.where(classical > 0, 1 / classical, 1)).any():
            return None
        sizes = numpy_backend.abs_deviations(
            X, samples.column_medians(numpy_backend, rows), rows.counted, X.dtype
        )
        mads = rows.medians(numpy_backend, sizes, rows.counted)
        robust = (MAD_TO_DEVIATION * mads / deviations)[0]
        spreads = np.clip(1, np.minimum(classical, robust), np.maximum(classical, robust))
        ratios = np.where(classical > 0, 1 / spreads, 1)
    far = np.flatnonzero(_implausible_columns(ratios))
    if not len(far):
        return None
    j = far[abs(np.log(ratios[far])).argmax()]
    return (
        f"The fitted variances are far from the spread of {format_columns(far, labels)}: for "
        f"{name_of_column(j, labels)} the standard deviation is {deviations[0, j]:.3g} against "
        f"{deviations[0, j] * spreads[j]:.3g}. "
    )


def _implausible_columns(ratios: np.ndarray) -> np.ndarray:
    """Tell which ratios of a fitted standard deviation to the column's spread are implausible.

    One column can be far off by chance. Most columns together cannot, so their bound is tighter.
    """
    far: np.ndarray = (ratios > _MAX_RATIO) | (ratios < 1 / _MAX_RATIO)
    for off in ratios > _MAX_MAJORITY_RATIO, ratios < 1 / _MAX_MAJORITY_RATIO:
        far |= off & (off.sum() > max(len(off) / 2, 2))
    return far


def _likely_cause(fit: FitSummary) -> str:
    """Return the likely cause of implausible variances for this kind of fit, and a remedy."""
    advice = fit.advice
    if fit.shrinkage > 0 and not advice.has_target:
        return (
            "Shrinkage pulls all columns towards one variance. Standardise the columns first, or "
            "pass " + advice.options(target='"diagonal"') + "."
        )
    if fit.shrinkage > 0:
        changes = {} if fit.diagonal else {"target": '"diagonal"'}
        if fit.normalize != "variance":
            changes["normalize"] = '"variance"'
        remedies = ["Correct any wrong entries"]
        if changes:
            remedies.append(
                f"use {advice.suggest_tyler(fit.normalize is None, **changes)} if the variances must be the sample's"
            )
        if not {combinations.NONLINEAR, combinations.CROSS_VALIDATED} & set(advice.chosen):
            remedies.append("use " + advice.options(shrinkage='"cv"'))
        cause = "Outliers, few rows, repeated values or a target of another shape can do that."
        return f"{cause} {', or '.join(remedies)}."
    cause = (
        "The rows are far from elliptical: a column that mostly takes one value, as a 0/1 "
        "column does, crowds them near a subspace. Drop such columns, or use "
        f"{advice.suggest_shrinkage()}."
    )
    missed = " If there are none, the spatial median may be poor in columns of small scale: use "
    return cause if fit.joint else cause + missed + advice.options(location='"joint"') + "."
