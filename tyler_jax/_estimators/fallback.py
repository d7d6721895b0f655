"""The rule for `shrinkage=None`: no shrinkage, or `"cv"` with a warning if the rows are too few."""

from collections.abc import Callable

import numpy as np

from .._inputs.advice import EPOCHS_HINT, Advice
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._report import omitted_rows
from .._result import Result
from .._status import NoSolutionError
from .._types import NanPolicy, Rank, Shrinkage


def solve_or_shrink(
    solve: Callable[[Shrinkage], Result],
    inputs: Inputs[np.ndarray],
    scale_free: bool,
    nan_policy: NanPolicy,
    rank: Rank,
    advice: Advice,
) -> Result:
    """Return `solve(0.0)`, or if there are too few rows for that, warn and return `solve("cv")`.

    Rows are too few if no more are distinct than there are columns, or if the weights sum to no
    more than that many times the largest. Only a `scale_free` family never has a fit to the latter.
    """
    X, weights, p = inputs.X, inputs.weights, inputs.X.shape[-1]
    dimension = int(rank) if isinstance(rank, int | np.integer) else p
    distinct = X.shape[-2]  # For epochs only the number of times counts, so all are treated alike.
    if X.ndim == 2:
        usable = is_usable(inputs, nan_policy)
        distinct = _count_distinct(X, usable, limit=dimension + 2)
        weights = None if weights is None else weights[usable]
    total = _total_over_largest(weights)
    if p == 1 or rank == "auto" or (distinct > dimension and (total > dimension or not scale_free)):
        try:
            return solve(0.0)
        except NoSolutionError:
            # A row that equals the location is left out, so one more may be needed.
            if p == 1 or min(distinct, total) > dimension + 1:
                raise
    result = solve("cv")
    if distinct > dimension + 1:
        problem = f"The weights sum to only {total:.3g} times the largest, too few for {p} columns"
        cause = f" An unshrunk fit needs any half-life to exceed {np.log(2) * dimension:.0f} rows."
    else:
        problem = f"X has no more distinct rows than its {p} columns, apart from the centre"
        cause = f" {EPOCHS_HINT}" if advice.epochs else _why_few_rows(inputs, nan_policy, advice)
    warn(
        f'{problem}, so shrinkage="cv" is used.{cause} To silence this, set '
        f"{advice.suggest_shrinkage()}."
    )
    return result


def is_usable(inputs: Inputs[np.ndarray], nan_policy: NanPolicy) -> np.ndarray:
    """Tell which rows have a weight, and are not left out by `nan_policy`."""
    usable = np.ones(len(inputs.X), bool) if inputs.weights is None else inputs.weights > 0
    return np.asarray(usable & ~np.isnan(inputs.X).any(1) if nan_policy == "omit" else usable)


def _count_distinct(X: np.ndarray, usable: np.ndarray, limit: int) -> int:
    """Count the distinct rows among the usable ones, but stop at the limit."""
    seen = set()
    for i in np.flatnonzero(usable):
        seen.add((X[i] + 0.0).tobytes())  # Adding 0.0 turns −0.0 into 0.0.
        if len(seen) == limit:
            break
    return len(seen)


def _total_over_largest(weights: np.ndarray | None) -> float:
    """Return the sum of the weights over the largest, or infinity if they stand for repeats."""
    if weights is None or (weights == np.rint(weights)).all():
        return np.inf
    return float((weights / weights.max()).sum())


def _why_few_rows(inputs: Inputs[np.ndarray], nan_policy: NanPolicy, advice: Advice) -> str:
    weighted = omitted_rows.weighted_rows(inputs)
    cause = omitted_rows.describe(weighted, advice) if nan_policy == "omit" else ""
    if not cause or len(weighted) <= weighted.shape[1]:
        cause += " Rows are samples: check that X is not transposed."
    return cause
