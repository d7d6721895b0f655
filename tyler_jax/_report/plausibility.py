"""Warn if a fitted covariance is implausible for its data."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._backends import numpy_backend
from .._backends.generic import equal_row_labels
from .._inputs import combinations
from .._inputs.advice import Advice
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._inputs.labels import name_of_column
from .._normalization import median_distance_ratio
from .._transforms import samples
from .._transforms.column_scales import column_scales, resolution
from .._transforms.tied_columns import variances_for_outliers
from .._types import Normalize
from .columns import format_columns

# A fitted standard deviation is implausible if it differs from its column's spread by more than the
# first factor, or if most columns differ in one direction by more than the second. From _MIN_ROWS
# normal rows on, chance gives a column a quarter of its true spread once in 20,000 draws.
_MAX_RATIO, _MAX_MAJORITY_RATIO, _MIN_ROWS = 4.0, 1.5, 10
# The standard deviation of normal data, divided by its median absolute deviation (MAD).
MAD_TO_DEVIATION = 1.4826
# A row stretches an unshrunk fit if, with its duplicates, its leverage exceeds the first value. Few
# rows alone are no reason to warn, so its weight must also be the second times a typical row's.
_MAX_LEVERAGE, _MIN_EXCESS_WEIGHT = 2 / 3, 2.0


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


def warn_if_near_boundary(
    X: np.ndarray, weights: np.ndarray | None, weight_times_distance: np.ndarray, advice: Advice
) -> bool:
    """Warn if a repeated or heavy row stretches an unshrunk fit, and tell whether one does.

    A row with the fraction s of the weight has the leverage h = s u(d) d, and multiplies the
    variance along it by 1/(1 − h). At h = 1 no estimator exists. `weight_times_distance` holds
    u(d) d, with NaN for a row that is not in the fit.
    """
    w = np.where(
        np.isnan(weight_times_distance), 0, 1.0 if weights is None else weights / weights.max()
    )
    if X.shape[1] == 1 or not w.any():
        return False
    w, weight_times_distance = w[:, None] / w.sum(), np.nan_to_num(weight_times_distance)
    for columns in X[:, :1], X:  # Rows can be equal only where one column is, a quicker test.
        fractions = numpy_backend.group_sums(w, equal_row_labels(numpy_backend, columns))[:, 0]
        leverages = fractions * weight_times_distance
        if leverages.max() <= _MAX_LEVERAGE:
            return False
    row, distinct = leverages.argmax(), (w[fractions > 0, 0] / fractions[fractions > 0]).sum()
    if fractions[row] * distinct < _MIN_EXCESS_WEIGHT:
        return False
    warn(
        f"Row {row} holds {fractions[row]:.2%} of the weight, counting any repeated rows that "
        f"equal it. That is near the boundary of existence, {fractions[row] / leverages[row]:.2%}, "
        f"and stretches the fit along that row. Use {advice.suggest_shrinkage()}."
    )
    return True


class FitSummary(NamedTuple):
    """What `check_spread` needs to know of a fit."""

    variances: np.ndarray
    location: np.ndarray
    shrunk: bool
    diagonal: bool
    """Whether the fit was shrunk towards the target `"diagonal"`."""
    joint: bool
    """Whether the location was estimated together with the scatter."""
    normalize: Normalize | None
    """That of `TylerCovariance`, and None for the other estimators."""
    advice: Advice
    stored_dtype: np.dtype
    """The type in which the data was given."""
    for_outliers: bool
    """Whether the fit is the outlier detector's, which raises the variances of tied columns."""


def check_spread(
    X: np.ndarray, weights: np.ndarray | None, fit: FitSummary, labels: list[Hashable] | None
) -> None:
    """Warn if the fitted standard deviations are far from the spread of the columns."""
    if weights is not None:
        X, weights = X[weights > 0], weights[weights > 0]
    # A scale from held-out rows rightly exceeds the range of very few.
    is_exempt = combinations.CROSS_VALIDATED in fit.advice.chosen and len(X) < _MIN_ROWS
    # target="diagonal" gives a constant column a variance on purpose.
    ranges = np.fmax.reduce(X) - np.fmin.reduce(X)
    checked = ~(fit.diagonal & (ranges <= 2 * resolution(fit.location, fit.stored_dtype)))
    ranges = np.where(checked, ranges, np.inf)
    text = None if is_exempt else _compare_with_range(ranges, fit, labels)
    if text is None and fit.shrunk:
        text = _compare_with_spread(X, weights, checked, fit, labels)
    if text is not None:
        warn(text + _likely_cause(fit))


def _compare_with_range(
    ranges: np.ndarray, fit: FitSummary, labels: list[Hashable] | None
) -> str | None:
    """Return a message if a fitted standard deviation exceeds its column's range, or else None."""
    deviations = np.sqrt(fit.variances)
    inflated = np.flatnonzero(deviations > ranges)
    if not len(inflated):
        return None
    j = inflated[(ranges[inflated] / deviations[inflated]).argmin()]
    names = format_columns(inflated, labels)
    return (
        f"The fitted standard deviation exceeds the whole range of {names}: for "
        f"{name_of_column(j, labels)} it is {deviations[j]:.3g} against {ranges[j]:.3g}. "
    )


def _compare_with_spread(
    X: np.ndarray,
    weights: np.ndarray | None,
    checked: np.ndarray,
    fit: FitSummary,
    labels: list[Hashable] | None,
) -> str | None:
    """Return a message if fitted standard deviations are far from the columns', or else None.

    A robust fit may rightly lie anywhere between a column's scaled MAD and its sample standard
    deviation, so it is compared with the nearest value in that interval. Only the `checked` columns
    are compared.
    """
    if len(X) < _MIN_ROWS:
        return None
    with np.errstate(all="ignore"):
        rows = samples.samples_of(numpy_backend, Inputs(X, weights=weights), "marginalize", X.dtype)
        deviations = np.sqrt(fit.variances)[None]
        classical = np.sqrt(
            samples.variances(numpy_backend, rows, fit.location[None], deviations, X.dtype)
        )[0]
        classical *= checked
        if not _implausible_columns(np.where(classical > 0, 1 / classical, 1)).any():
            return None
        medians = samples.column_medians(numpy_backend, rows)
        sizes = numpy_backend.abs_deviations(X, medians, rows.counted, X.dtype)
        robust = MAD_TO_DEVIATION * rows.medians(numpy_backend, sizes, rows.counted)
        if fit.diagonal:  # A tied column has no MAD, and should get about its scale in the target.
            scales, ties = column_scales(numpy_backend, rows, medians, X.dtype, fit.stored_dtype, 0)
            if fit.for_outliers:
                scales = scales * np.sqrt(variances_for_outliers(numpy_backend, ties))
            robust = np.where(ties.tied, scales, robust)
        robust = (robust / deviations)[0]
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
    if fit.shrunk and not advice.has_target:
        return (
            "Shrinkage pulls all columns towards one variance. Standardise the columns first, or "
            f"pass {advice.suggest_diagonal()}."
        )
    if fit.shrunk:
        text = (
            "Outliers, few rows, repeated values or a target of another shape can do that. Correct "
            "any wrong entries."
        )
        changes = {} if fit.normalize == "variance" else {"normalize": '"variance"'}
        changes |= {} if fit.diagonal else {"target": '"diagonal"'}
        if changes:
            suggestion = advice.suggest_tyler(fit.normalize is None, **changes)
            text += f" If the variances must be the sample's, use {suggestion}."
        if not {combinations.NONLINEAR, combinations.CROSS_VALIDATED} & set(advice.chosen):
            text += " On few rows, use " + advice.options(shrinkage='"cv"') + "."
        return text
    cause = (
        "The rows are far from elliptical: a column that mostly takes one value, as a 0/1 "
        "column does, crowds them near a subspace. Drop such columns, or use "
        f"{advice.suggest_shrinkage()}."
    )
    missed = " If there are none, the spatial median may be poor in columns of small scale: use"
    return cause if fit.joint else f"{cause}{missed} {advice.suggest_location('joint')}."
