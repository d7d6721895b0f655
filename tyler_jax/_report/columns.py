"""Find and name the columns that leave no estimator. Rows are centred, with NaN in their gaps."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._inputs.advice import Advice
from .._inputs.labels import name_of_column

_MAX_NAMED_COLUMNS = 5  # A longer list would bury the remedy.
_MAX_VARIANCE_INFLATION = (
    4  # Medians half a standard deviation apart inflate twin columns' variances by this.
)
_MAX_GROUP_SIZE = 16  # With few complete rows, a dependence is sought among so many columns.


def format_columns(columns: Iterable[int], labels: list[Any] | None) -> str:
    names = [name_of_column(int(j), labels) for j in columns]
    more = f" and {len(names) - _MAX_NAMED_COLUMNS} more" if len(names) > _MAX_NAMED_COLUMNS else ""
    return ", ".join(names[:_MAX_NAMED_COLUMNS]) + more


def find_dependence(rows: np.ndarray, threshold: float) -> tuple[int, np.ndarray]:
    """Return the rank of complete rows, whatever their scales and units, and its culprits."""
    for axis in (1, 0, 1):
        size = abs(rows).max(axis, keepdims=True)
        rows = rows / np.where(size > 0, size, 1)
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    rank = int((values > threshold * values[0]).sum())
    outside = 1 - (abs(vectors[:rank]) ** 2).sum(0)
    return rank, np.flatnonzero(outside > threshold)


def _rank_deficiency(
    rows: np.ndarray, columns: np.ndarray, estimated: bool, threshold: float
) -> tuple[int, np.ndarray]:
    """Return the lack of rank of some columns, in the rows that have them all, and its culprits."""
    some = rows[:, columns]
    some = some[~np.isnan(some).any(1)]
    if len(some) < len(columns) + estimated or not len(columns):
        return 0, columns[:0]
    if estimated:
        some = some - some[abs(some).max(1).argmin()]
    rank, culprits = find_dependence(some, threshold)
    return len(columns) - rank, columns[culprits]


def find_dependence_with_gaps(
    rows: np.ndarray, estimated: bool, threshold: float, among: np.ndarray | None = None
) -> tuple[int, np.ndarray]:
    """Return a bound on the rank, from relations that hold wherever they can be seen.

    `among` limits the search to some columns, the likeliest first.
    """
    found: set[int] = set()
    rank = rows.shape[1]
    for columns in (
        _candidate_groups(rows)
        if among is None
        else [_jointly_observed_prefix(~np.isnan(rows), among)]
    ):
        suspects = _rank_deficiency(rows, columns, estimated, threshold)[1]
        lack, culprits = _rank_deficiency(rows, suspects, estimated, threshold)
        if lack and found.isdisjoint(culprits):
            rank, found = rank - lack, found | set(culprits)
    return rank, np.array(sorted(found), int)


def _candidate_groups(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield all columns, then each with as many of those most like it as have enough rows."""
    p, observed = rows.shape[1], ~np.isnan(rows)
    yield np.arange(p)
    signs = np.nan_to_num(np.sign(rows.real))
    likeness = abs(signs.T @ signs) / np.maximum(observed.T.astype(float) @ observed, 1)
    for order in np.argsort(-(likeness + np.eye(p)))[:, :_MAX_GROUP_SIZE]:
        yield _jointly_observed_prefix(observed, order)


def _jointly_observed_prefix(observed: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Take columns in order, while enough rows have them all to show that they are independent."""
    counts = np.logical_and.accumulate(observed[:, order], axis=1).sum(0)
    return np.asarray(order[counts > np.arange(len(order)) + 2])


def are_nearly_dependent(Q: np.ndarray, Q_inv: np.ndarray) -> np.ndarray:
    return np.asarray(
        np.einsum("...jj,...jj->...j", Q, Q_inv).real.max(-1) > _MAX_VARIANCE_INFLATION
    )


def most_collinear(Q: np.ndarray, Q_inv: np.ndarray) -> np.ndarray:
    """Return the columns that a fit ties most closely, the heaviest first."""
    inflations = (np.diag(Q) * np.diag(Q_inv)).real
    loads = abs(Q_inv[inflations.argmax()]) * np.sqrt(np.diag(Q).real)
    return np.asarray(np.argsort(-loads)[:_MAX_GROUP_SIZE])


def why_too_sparse(
    observed: np.ndarray, estimated: bool, labels: list[Any] | None, advice: Advice
) -> str | None:
    together = observed.T.astype(float) @ observed
    counts = np.diag(together)
    few = counts <= (together == counts[:, None]).sum(1) + estimated
    if not (counts == 0).any() and (together == 0).any():
        first, second = (name_of_column(j, labels) for j in np.argwhere(together == 0)[0])
        return (
            f"No estimator exists: {first} and {second} are never observed together, so nothing "
            "determines their correlation. Drop one of them."
        )
    if few.any() and not observed.all():
        j = int(np.where(few, counts, np.inf).argmin())
        remedy = "Drop it" + (f", or use {advice.suggest_shrinkage()}." if counts[j] else ".")
        return (
            f"No estimator exists: {name_of_column(j, labels)} has too few observations, "
            f"{counts[j]:.0f}. It needs more than there are columns observed with it. {remedy}"
        )
    return None


def why_undetermined(
    rows: np.ndarray, estimated: bool, threshold: float, labels: list[Any] | None
) -> str | None:
    """Name what `_core/identifiability.py` finds."""
    observed = ~np.isnan(rows)
    for b in np.flatnonzero(~observed.all(0)):
        some, name = rows[observed[:, b]], name_of_column(int(b), labels)
        level = np.fmin.reduce(some) if estimated else np.zeros(1)
        flat = np.flatnonzero(~(abs(some - level) > 0).any(0))
        partners = np.flatnonzero(~np.isnan(some).any(0))
        culprits = flat if len(flat) else _rank_deficiency(some, partners, estimated, threshold)[1]
        if len(culprits):
            fault = (
                "are dependent"
                if not len(flat)
                else "never varies"
                if len(flat) == 1
                else "never vary"
            )
            return (
                f"No estimator exists: in the rows that observe {name}, {format_columns(culprits, labels)} "
                f"{fault}, so the covariances between them are not determined. Drop {name}"
                f"{', or the other' if len(culprits) == 1 else ''}."
            )
    return None
