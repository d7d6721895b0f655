"""Find and name the columns that keep an estimator from existing.

The argument `rows` holds centred samples, with NaN for missing entries. `location_estimated` tells
that their location was estimated, so that affine relations count as well as linear ones.
`threshold` is the relative size below which a singular value counts as zero.
"""

from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from .._inputs.advice import Advice
from .._inputs.labels import name_of_column

# A message names at most this many columns, so that its remedy is easy to find.
_MAX_NAMED_COLUMNS = 5
# A larger variance inflation factor suggests dependent columns. Two equal columns have this one if
# their medians, taken from different rows, are half a standard deviation apart.
_MAX_VARIANCE_INFLATION = 4
# If few rows are complete, a dependence is sought within groups of at most this many columns.
_MAX_GROUP_SIZE = 16
# Entries of Q and its inverse may be this many powers of ten further from 1 than a squared entry.
_RANGE_MARGIN = 6


def format_columns(columns: Iterable[int], labels: list[Hashable] | None) -> str:
    """List the first few of these columns for a message, and count the rest."""
    names = [name_of_column(int(j), labels) for j in columns]
    more = f" and {len(names) - _MAX_NAMED_COLUMNS} more" if len(names) > _MAX_NAMED_COLUMNS else ""
    return ", ".join(names[:_MAX_NAMED_COLUMNS]) + more


def why_out_of_range(X: np.ndarray, dtype: np.dtype, labels: list[Hashable] | None) -> str | None:
    """Name the columns whose variances `dtype` cannot hold, or return None if all or none are such.

    The text has no final full stop, so that the caller can add a remedy.
    """
    sizes = np.fmax.reduce(abs(X), initial=0)
    nonzero = np.flatnonzero(sizes > 0)
    exponents, limit = 2 * np.log10(sizes[nonzero]), np.log10(np.finfo(dtype).max) - _RANGE_MARGIN
    is_far = abs(exponents) > limit
    if not is_far.any():  # At a fixed trace, only the sizes relative to the largest matter.
        is_far = exponents < exponents.max(initial=-np.inf) - limit
    far = nonzero[is_far]
    if not 0 < len(far) < len(nonzero):
        return None
    return (
        f"The variance of {format_columns(far, labels)}, or its inverse, is out of the range of "
        f"{dtype}: the entries of {name_of_column(far[0], labels)} reach {sizes[far[0]]:.1e}. "
        "Rescale each column to a size near 1"
    )


def find_dependence(rows: np.ndarray, threshold: float) -> tuple[int, np.ndarray]:
    """Return the rank of complete rows, and the columns that take part in a linear relation.

    Rows and columns are equilibrated first, so that their scales and units do not matter.
    """
    for axis in (1, 0, 1):
        size = abs(rows).max(axis, keepdims=True)
        rows = rows / np.where(size > 0, size, 1)
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    rank = int((values > threshold * values[0]).sum())
    in_null_space = 1 - (abs(vectors[:rank]) ** 2).sum(0)
    return rank, np.flatnonzero(in_null_space > threshold)


def _rank_deficiency(
    rows: np.ndarray, columns: np.ndarray, location_estimated: bool, threshold: float
) -> tuple[int, np.ndarray]:
    """Return by how much some columns fall short of full rank, and which are dependent.

    Only the rows that observe all these columns are used. If they are too few to tell, it is 0.
    """
    block = rows[:, columns]
    block = block[~np.isnan(block).any(1)]
    if len(block) < len(columns) + location_estimated or not len(columns):
        return 0, columns[:0]
    if location_estimated:
        block = block - block[abs(block).max(1).argmin()]
    rank, dependent = find_dependence(block, threshold)
    return len(columns) - rank, columns[dependent]


def find_dependence_with_missing(
    rows: np.ndarray, location_estimated: bool, threshold: float, among: np.ndarray | None = None
) -> tuple[int, np.ndarray]:
    """Return an upper bound on the rank of incomplete rows, and the dependent columns.

    A relation counts if it holds in every row that observes all its columns. `among` limits the
    search to some columns, with the likeliest first.
    """
    found: set[int] = set()
    rank = rows.shape[1]
    for columns in (
        _candidate_groups(rows)
        if among is None
        else [_jointly_observed_prefix(~np.isnan(rows), among)]
    ):
        candidates = _rank_deficiency(rows, columns, location_estimated, threshold)[1]
        deficiency, dependent = _rank_deficiency(rows, candidates, location_estimated, threshold)
        if deficiency and found.isdisjoint(dependent):
            rank, found = rank - deficiency, found | set(dependent)
    return rank, np.array(sorted(found), int)


def _candidate_groups(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the sets of columns in which to look for a relation.

    The first has all columns. Then each column comes with those whose signs correlate most with its
    own, as far as enough rows observe them together.
    """
    p, observed = rows.shape[1], ~np.isnan(rows)
    yield np.arange(p)
    signs = np.nan_to_num(np.sign(rows.real))
    correlation = abs(signs.T @ signs) / np.maximum(observed.T.astype(float) @ observed, 1)
    for order in np.argsort(-(correlation + np.eye(p)))[:, :_MAX_GROUP_SIZE]:
        yield _jointly_observed_prefix(observed, order)


def _jointly_observed_prefix(observed: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the first columns of `order`, while enough rows observe all to test their rank."""
    counts = np.logical_and.accumulate(observed[:, order], axis=1).sum(0)
    return np.asarray(order[counts > np.arange(len(order)) + 2])


def are_nearly_dependent(Q: np.ndarray, Q_inv: np.ndarray) -> np.ndarray:
    """Tell for each member of a batch whether a column has a large variance inflation factor."""
    return np.asarray(
        np.einsum("...jj,...jj->...j", Q, Q_inv).real.max(-1) > _MAX_VARIANCE_INFLATION
    )


def most_collinear(Q: np.ndarray, Q_inv: np.ndarray) -> np.ndarray:
    """Return the column with the largest variance inflation factor and its best predictors.

    They are in decreasing order of their standardised coefficients in that regression.
    """
    inflations = (np.diag(Q) * np.diag(Q_inv)).real
    coefficients = abs(Q_inv[inflations.argmax()]) * np.sqrt(np.diag(Q).real)
    return np.asarray(np.argsort(-coefficients)[:_MAX_GROUP_SIZE])


def why_too_sparse(
    observed: np.ndarray, location_estimated: bool, labels: list[Hashable] | None, advice: Advice
) -> str | None:
    """Return a message if a column, or a pair of columns, is observed too rarely, or else None."""
    together = observed.T.astype(float) @ observed
    counts = np.diag(together)
    few = counts <= (together == counts[:, None]).sum(1) + location_estimated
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
    rows: np.ndarray, location_estimated: bool, threshold: float, labels: list[Hashable] | None
) -> str | None:
    """Return a message if missing entries leave a covariance undetermined, or else None.

    That is so if, in the rows that observe some column, other columns are constant or dependent.
    `_core/identifiability.py` makes the same test in the solve, but cannot name the columns.
    """
    observed = ~np.isnan(rows)
    for b in np.flatnonzero(~observed.all(0)):
        observing, name = rows[observed[:, b]], name_of_column(int(b), labels)
        centre = np.fmin.reduce(observing) if location_estimated else np.zeros(1)
        constant = np.flatnonzero(~(abs(observing - centre) > 0).any(0))
        complete = np.flatnonzero(~np.isnan(observing).any(0))
        dependent = (
            constant
            if len(constant)
            else _rank_deficiency(observing, complete, location_estimated, threshold)[1]
        )
        if len(dependent):
            fault = (
                "are dependent"
                if not len(constant)
                else "never varies"
                if len(constant) == 1
                else "never vary"
            )
            names = format_columns(dependent, labels)
            return (
                f"No estimator exists: in the rows that observe {name}, {names} "
                f"{fault}, so the covariances between them are not determined. Drop {name}"
                f"{', or the other' if len(dependent) == 1 else ''}."
            )
    return None
