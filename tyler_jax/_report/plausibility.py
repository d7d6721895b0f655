"""Compare a fitted covariance with the data that it claims to describe."""

import warnings
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from .._inputs.labels import name_of_column
from .columns import listed

_TIE = 1e-12  # Wider than `MIDDLE_SLACK`, as a running sum rounds more than a solve's sums.


def gaussian_factor(distances: np.ndarray, counts: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the multiple of Q that `normalize="gaussian"` gives, from rows of `counts` entries."""
    weights = np.ones(len(distances)) if weights is None else weights
    usable = (weights > 0) & (distances > 0) & (counts > 0)
    if not usable.any():
        return 1.0
    medians = 2 * gammaincinv(np.arange(1, counts.max() + 1) / 2, 0.5)
    ratios = distances[usable] / medians[counts[usable] - 1]
    order = np.argsort(ratios)
    reached = np.cumsum(weights[usable][order])
    halves = reached[-1] * np.array([0.5 - _TIE, 0.5 + _TIE])
    return float(ratios[order][np.searchsorted(reached, halves)].mean())


def check_spread(
    rows: np.ndarray, variances: np.ndarray, shrunk: bool, joint: bool, labels: list[Any] | None
) -> None:
    """Warn where a standard deviation exceeds its column's whole range."""
    ranges, deviations = np.fmax.reduce(rows) - np.fmin.reduce(rows), np.sqrt(variances)
    inflated = np.flatnonzero(deviations > ranges)
    if not len(inflated):
        return
    j = inflated[(ranges[inflated] / deviations[inflated]).argmin()]
    names = listed(inflated, labels)
    cause = (
        "Shrinkage pulls all columns towards one variance. Standardise the columns first."
        if shrunk
        else "The rows are far from elliptical: a column that mostly takes one value, as a 0/1 "
        "column does, crowds them near a subspace. Drop such columns."
    )
    if not (shrunk or joint):
        cause += (
            " If there are none, the centre has missed the columns of small units: use "
            'location="joint".'
        )
    warnings.warn(
        f"The fitted standard deviation exceeds the whole range of {names}: for "
        f"{name_of_column(j, labels)} it is {deviations[j]:.3g} against {ranges[j]:.3g}. {cause}",
        stacklevel=4,
    )
