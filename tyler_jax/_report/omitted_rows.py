"""Describe the rows that `nan_policy="omit"` left out, and tell if that lowered the rank."""

import numpy as np

from .._dispatch.request import Request
from .._inputs.advice import Advice
from .._inputs.arrays import rounding_level, widest
from .._inputs.checks import Inputs

# About this many rows are tested for lying outside a span, so that the cost does not grow with n.
_SAMPLE_ROWS = 256


def weighted_rows(member: Inputs[np.ndarray]) -> np.ndarray:
    """Return one problem's rows of positive weight, in double precision."""
    X: np.ndarray = member.X if member.weights is None else member.X[member.weights > 0]
    return X.astype(widest(X), copy=False)


def describe(X: np.ndarray, advice: Advice) -> str:
    """Return sentences that count the incomplete rows and say how to use them, or "" if none."""
    missing = np.isnan(X)
    dropped = missing.any(1)
    if not dropped.any():
        return ""
    count = (
        f" {dropped.sum()} of the {len(X)} rows have missing entries and were left out, which "
        f"leaves {len(X) - dropped.sum()}."
    )
    if missing[dropped].all() or missing.all(0).any():
        return count
    return f"{count} To use their other entries, pass {advice.suggest_marginalize()}."


def lowered_the_rank(member: Inputs[np.ndarray], request: Request, rank: int) -> bool:
    """Tell whether the omission of incomplete rows may be why the data has only this rank.

    It may if the complete rows are too few for a higher rank, or if an omitted row lies outside
    their span in the coordinates that it has.
    """
    X, location_estimated = weighted_rows(member), request.options.estimates_location
    complete = ~np.isnan(X).any(1)
    if complete.all() or not complete.any():
        return not complete.all()
    if location_estimated or member.location is not None:
        X = X - (np.median(X[complete].real, axis=0) if location_estimated else member.location)
    units = np.nanmedian(abs(X), axis=0)
    units = np.where(units > 0, units, np.nanmax(abs(X), axis=0))
    X = X / np.where(units > 0, units, 1)
    if location_estimated:  # A column of ones makes the affine span a linear one.
        X, rank = np.column_stack([X, np.ones(len(X))]), rank + 1
    sizes = np.fmax.reduce(abs(X), axis=1, keepdims=True)
    X = X / np.where(sizes > 0, sizes, 1)
    if X[complete].any(1).sum() <= rank:
        return True
    span = np.linalg.svd(X[complete], full_matrices=False)[2][:rank].T
    dropped, noise = X[~complete], rounding_level(request.options.stored_dtype) ** 0.5
    for row in dropped[:: max(1, len(dropped) // _SAMPLE_ROWS)]:
        basis, x = span[~np.isnan(row)], row[~np.isnan(row)]
        if abs(x - basis @ np.linalg.lstsq(basis, x, rcond=noise**2)[0]).max(initial=0) > noise:
            return True
    return False
