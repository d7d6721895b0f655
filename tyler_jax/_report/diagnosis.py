"""Look at the data of a failed member, in NumPy, for the cause."""

import numpy as np

from .._dispatch.request import Request, check_parameter, shrink_remedy, too_few_rows
from .._families import Huber, StudentT
from .._inputs import combinations
from .._inputs.arrays import loses_digits, widest
from .._inputs.checks import Inputs
from .._inputs.labels import name_of_column
from .._linalg.dense import resolution
from .._thresholds import HERMITIAN_POWER

USE_64_BITS = 'turn on 64 bits with jax.config.update("jax_enable_x64", True) and pass float64 data'
_DIGITS = 1e15  # 64 bits lose a number beside one that is so many times larger.


def _weights(member: Inputs) -> np.ndarray:
    return np.ones(len(member.X)) if member.weights is None else member.weights


def why_invalid(member: Inputs | None, request: Request, dtype: np.dtype) -> str:
    if member is None:
        return "The input holds NaN, infinity or a negative weight. Skip rows with weights of 0."
    X, weights, options = member.X, _weights(member), request.options
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        return (
            f"weights must be finite and not negative; entry {bad.argmax()} is {weights[bad][0]}."
        )
    skip = "To skip them, pass weights=np.isfinite(np.asarray(X, complex)).all(axis=-1)."
    if (bad := np.isinf(X).any(1) & (weights > 0)).any():
        return f"X has infinity in row {bad.argmax()} ({bad.sum()} such rows in all). {skip}"
    if options.nan_policy == "raise" and (bad := np.isnan(X).any(1) & (weights > 0)).any():
        other = ' To use their other entries, pass nan_policy="marginalize".'
        other *= combinations.allows(*request.chosen, combinations.MARGINALIZE)
        return (
            f"X has NaN in row {bad.argmax()} ({bad.sum()} such rows in all). To leave them out, "
            f'as weights of 0 do, pass nan_policy="omit".{other}'
        )
    if member.location is not None and not np.isfinite(member.location).all():
        return 'location has NaN or infinity. Pass a finite centre, or location="median".'
    if member.shrinkage is not None and not 0 <= member.shrinkage <= 1:
        return f'shrinkage must lie in [0, 1] or be "auto"; got {member.shrinkage}.'
    if member.parameter is not None:
        check_parameter(options.equations.family, member.parameter)
    if member.init is not None and not _is_definite(member.init):
        return "init must be finite, Hermitian and positive definite. Pass an earlier Q, or None."
    if loses_digits(request.inputs.X, dtype):
        return (
            "32 bits cannot hold this data's range, offset or conditioning. "
            f"Rescale and centre it, or {USE_64_BITS}."
        )
    remedy = f", or {USE_64_BITS}" if np.finfo(dtype).bits == 32 else ""
    return f"An input, Q or its inverse is out of the range of {dtype}. Rescale the data{remedy}."


def _is_definite(Q: np.ndarray) -> bool:
    skew = np.finfo(float).eps ** HERMITIAN_POWER
    if not np.isfinite(Q).all() or abs(Q - Q.conj().T).max() > skew * abs(Q).max():
        return False
    values = np.linalg.eigvalsh(Q.astype(complex))
    return bool(values[0] * _DIGITS > abs(values[-1]))


def shrink_advice(request: Request) -> str:
    options = request.options
    return shrink_remedy(options.equations.family, options.nan_policy == "marginalize")


def low_rank(rank: int, p: int, request: Request, detail: str = "") -> str:
    within = 'fit within their span with rank="auto" (as for average-referenced EEG), '
    within *= combinations.allows(*request.chosen, combinations.RANK)
    return (
        f"No estimator exists: the data has rank {rank}, below its {p} columns{detail}. Drop "
        f"constant, duplicated or dependent columns, {within}or use {shrink_advice(request)}."
    )


def why_no_solution(
    member: Inputs | None, request: Request, location: np.ndarray, dtype: np.dtype
) -> str:
    options, family = request.options, request.options.equations.family
    bound = {StudentT: "(df + k)/(df + p)", Huber: "1 − (p − k)b/c"}.get(family, "k/p")
    crowded = (
        "No estimator exists: too many rows lie in one subspace (a subspace of dimension k must "
        f"hold less than {bound} of the rows' weight). Look for repeated rows or columns that are "
        f"mostly zero, or use {shrink_advice(request)}."
    )
    if options.nan_policy == "marginalize":
        crowded += " Gaps have the same effect where few rows have all of some set of columns."
    if options.equations.automatic_df:
        unbounded = "without bound as df falls to 0. Give df, as in family=tj.StudentT(4)."
        if member is not None and member.shrinkage:
            return f"No estimator exists: the likelihood grows {unbounded}"
        crowded += f" With few rows, or rows at the centre, the likelihood can grow {unbounded}"
    exact = loses_digits(request.inputs.X, dtype)
    doubt = f" If rounding may be the cause, {USE_64_BITS}."
    doubt *= np.finfo(dtype).bits == 32 and not exact
    if member is None:
        return crowded + doubt
    usable = np.flatnonzero(_weights(member) > 0)
    X = member.X[usable].astype(widest(member.X), copy=False)
    if options.nan_policy == "marginalize" and (text := _why_undetermined(~np.isnan(X), request)):
        return text
    highest = np.fmax.reduce(X, initial=-np.inf)
    constant = np.flatnonzero(highest == np.fmin.reduce(X, initial=np.inf))
    complete = ~np.isnan(X).any(1)
    if options.nan_policy != "marginalize":
        X, usable = X[complete], usable[complete]
    centre = (location if member.location is None else member.location).astype(X.dtype)
    if options.location is not None and len(X):
        centre[constant] = highest[constant]
    rows = np.nan_to_num(X - centre)
    rows, usable = rows[rows.any(1)], usable[rows.any(1)]
    n, p = rows.shape
    if n == 0:
        return "No estimator exists: every row is zero, equals the centre or has weight 0. Check X."
    fitted = options.rank if isinstance(options.rank, int) else p
    rank = _rank(rows, resolution(np.dtype(float if exact else dtype)))
    if n <= (rank if options.rank == "auto" else fitted):
        kind = "usable rows (complete, not zero, not the centre, with a weight)"
        return too_few_rows(n, fitted, family, kind)
    sizes, typical = abs(rows).max(1), np.median(abs(np.nan_to_num(X)).max(1))
    if (extreme := sizes > _DIGITS * typical).any() and rank >= fitted:
        return (
            f"No estimator exists: row {usable[extreme][0]} is extreme ({extreme.sum()} such rows "
            "in all), and too many rows lie in one subspace. If they stand for missing data, set "
            'them to NaN and pass nan_policy="omit".'
        )
    if rank < fitted and options.rank != "auto":
        names = [name_of_column(int(j), request.labels) for j in constant if not rows[:, j].any()]
        detail = f", and {', '.join(names[:5])} {'is' if len(names) == 1 else 'are'} constant"
        return low_rank(rank, fitted, request, detail if names else "") + doubt
    return crowded + doubt


def _why_undetermined(observed: np.ndarray, request: Request) -> str | None:
    together = observed.T.astype(float) @ observed
    counts = np.diag(together)
    few = counts <= (together == counts[:, None]).sum(1) + (request.options.location is not None)
    if not (counts == 0).any() and (together == 0).any():
        first, second = (name_of_column(j, request.labels) for j in np.argwhere(together == 0)[0])
        return (
            f"No estimator exists: {first} and {second} are never observed together, so nothing "
            "determines their correlation. Drop one of them."
        )
    if few.any() and not observed.all():
        j = int(np.where(few, counts, np.inf).argmin())
        remedy = "Drop it" + (f", or use {shrink_advice(request)}." if counts[j] else ".")
        return (
            f"No estimator exists: {name_of_column(j, request.labels)} has too few observations, "
            f"{counts[j]:.0f}. It needs more than there are columns observed with it. {remedy}"
        )
    return None


def _rank(rows: np.ndarray, threshold: float) -> int:
    """Return the rank, whatever the scales of the rows and the units of the columns."""
    for axis in (1, 0, 1):
        size = abs(rows).max(axis, keepdims=True)
        rows = rows / np.where(size > 0, size, 1)
    values = np.linalg.svd(rows, compute_uv=False)
    return int((values > threshold * values[0]).sum())
