"""Compare a fitted covariance with the data that it claims to describe."""

from typing import Any, NamedTuple

import numpy as np

from .._backends import numpy_backend
from .._inputs import combinations
from .._inputs.advice import Advice
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._inputs.labels import name_of_column
from .._normalization import gaussian_scale
from .._transforms import samples
from .columns import format_columns

# Ratios of standard deviations. From ten normal rows on, chance gives one column a quarter of its
# own once in 20,000 draws.
_MAX_RATIO, _MAX_MAJORITY_RATIO, _MIN_ROWS = 4.0, 1.5, 10
MAD_TO_DEVIATION = 1.4826  # For normal data.
_MAX_CONSTANT_SCALE = 1e-4  # Of a constant column's value.


def gaussian_factor(distances: np.ndarray, counts: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the multiple of Q that `normalize="gaussian"` gives, from rows of `counts` entries."""
    lengths = np.sqrt(np.where(counts > 0, distances, 0))[:, None]
    w = None if weights is None else weights[:, None]
    with np.errstate(over="ignore"):
        scale = gaussian_scale(numpy_backend, lengths, w, counts[:, None], int(counts.max()))
        return float(scale[0, 0] ** 2)


class FitSummary(NamedTuple):
    variances: np.ndarray
    location: np.ndarray
    shrunk: bool
    joint: bool
    advice: Advice


def check_spread(
    X: np.ndarray, weights: np.ndarray | None, fit: FitSummary, labels: list[Any] | None
) -> None:
    """Warn where the fitted standard deviations are not those of the columns."""
    if weights is not None:
        X, weights = X[weights > 0], weights[weights > 0]
    text = _compare_with_range(X, fit, labels)
    if text is None and fit.shrunk:
        text = _compare_with_spread(X, weights, fit, labels)
    if text is not None:
        warn(text + _likely_cause(fit))


def _compare_with_range(X: np.ndarray, fit: FitSummary, labels: list[Any] | None) -> str | None:
    ranges, deviations = np.fmax.reduce(X) - np.fmin.reduce(X), np.sqrt(fit.variances)
    # "diagonal" gives a constant column a tiny variance on purpose.
    meant = (ranges == 0) & fit.advice.has_target & fit.shrunk
    meant &= deviations < _MAX_CONSTANT_SCALE * np.where(fit.location == 0, 1, abs(fit.location))
    inflated = np.flatnonzero((deviations > ranges) & ~meant)
    if not len(inflated):
        return None
    j = inflated[(ranges[inflated] / deviations[inflated]).argmin()]
    return (
        f"The fitted standard deviation exceeds the whole range of {format_columns(inflated, labels)}: for "
        f"{name_of_column(j, labels)} it is {deviations[j]:.3g} against {ranges[j]:.3g}. "
    )


def _compare_with_spread(
    X: np.ndarray, weights: np.ndarray | None, fit: FitSummary, labels: list[Any] | None
) -> str | None:
    """A robust fit may lie anywhere between a column's MAD and its standard deviation."""
    if len(X) < _MIN_ROWS:
        return None
    with np.errstate(all="ignore"):
        rows = samples.samples_of(numpy_backend, Inputs(X, weights=weights), "marginalize", X.dtype)
        deviations = np.sqrt(fit.variances)[None]
        plain = np.sqrt(
            samples.variances(numpy_backend, rows, fit.location[None], deviations, X.dtype)
        )[0]
        if not _implausible_columns(np.where(plain > 0, 1 / plain, 1)).any():
            return None
        sizes = numpy_backend.abs_deviations(
            X, samples.column_medians(numpy_backend, rows), rows.counted, X.dtype
        )
        robust = (MAD_TO_DEVIATION * rows.medians(numpy_backend, sizes, rows.counted) / deviations)[
            0
        ]
        spreads = np.clip(1, np.minimum(plain, robust), np.maximum(plain, robust))
        ratios = np.where(plain > 0, 1 / spreads, 1)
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
    """One column's ratio can be chance, so most columns together are held to less."""
    far: np.ndarray = (ratios > _MAX_RATIO) | (ratios < 1 / _MAX_RATIO)
    for off in ratios > _MAX_MAJORITY_RATIO, ratios < 1 / _MAX_MAJORITY_RATIO:
        far |= off & (off.sum() > max(len(off) / 2, 2))
    return far


def _likely_cause(fit: FitSummary) -> str:
    if fit.shrunk and not fit.advice.has_target:
        return (
            "Shrinkage pulls all columns towards one variance. Standardise the columns first, or "
            'pass target="diagonal".'
        )
    if fit.shrunk:
        other = 'use shrinkage="nonlinear"'
        if {combinations.NONLINEAR, combinations.RANK} & set(fit.advice.chosen):
            other = "drop columns that mostly take one value"
        return (
            "Few rows, repeated values or a target of another shape can do that. Use "
            f'TylerCovariance with normalize="variance" and target="diagonal", or {other}.'
        )
    cause = (
        "The rows are far from elliptical: a column that mostly takes one value, as a 0/1 "
        "column does, crowds them near a subspace. Drop such columns, or use "
        f"{fit.advice.suggest_shrinkage()}."
    )
    missed = " If there are none, the centre has missed the columns of small units: use"
    return cause if fit.joint else f'{cause}{missed} location="joint".'
