"""Turn a status into an error or a warning that names the cause and a remedy."""

import warnings
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

from ._arrays import loses_digits
from ._inputs import CORE_RANKS, ORIENTATION_HINT, Inputs
from ._result import Result
from ._status import ConvergenceWarning, NoSolutionError, Status

USE_64_BITS = 'turn on 64 bits with jax.config.update("jax_enable_x64", True) and pass float64 data'
_SHRINK = 'shrinkage="auto" (with variant "auto", "anderson" or "fpi")'


def too_few_rows(n: int, p: int, rows: str = "rows") -> str:
    return (
        f"No estimator exists: X has {n} {rows} and {p} columns, and it needs more rows than "
        f"columns. {ORIENTATION_HINT} Otherwise use {_SHRINK}."
    )


def on_host(array: Any) -> np.ndarray:
    if getattr(array, "is_fully_addressable", True) or array.is_fully_replicated:
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def report(result: Result, given: Inputs, tol: Any) -> None:
    """Raise or warn for the worst member of a concrete result."""
    statuses = on_host(result.status)
    if not statuses.any():
        return
    index = tuple(map(int, np.unravel_index(statuses.argmax(), statuses.shape)))
    status, dtype = statuses[index], result.Q.dtype
    if status == Status.INVALID_INPUT:
        text = _why_invalid(_member(given, index), dtype)
    elif status == Status.NO_SOLUTION:
        text = _why_no_solution(_member(given, index), on_host(result.location)[index], dtype)
    else:
        steps, residual = on_host(result.num_steps)[index], on_host(result.residual)[index]
        text = _why_unfinished(status, steps, residual, float(tol), dtype)
    if index:
        text = (
            f"Member {index[0] if len(index) == 1 else index} of the batch "
            f"({np.count_nonzero(statuses)} of {statuses.size} did not converge): {text} "
            "With throw=False every member is returned, with its own status."
        )
    if status >= Status.NO_SOLUTION:
        raise (NoSolutionError if status == Status.NO_SOLUTION else ValueError)(text)
    warnings.warn(text, ConvergenceWarning, stacklevel=3)


def _member(given: Inputs, index: tuple[int, ...]) -> Inputs | None:
    """Return one member's inputs as NumPy arrays, or None if they span several hosts."""
    if not all(getattr(a, "is_fully_addressable", True) for a in given):
        return None
    batch = given.X.shape[:-2]

    def pick(a: Any, rank: int) -> np.ndarray | None:
        return None if a is None else np.broadcast_to(a, batch + a.shape[a.ndim - rank :])[index]

    member = Inputs(*map(pick, given, CORE_RANKS))
    return member._replace(weights=np.ones(len(member.X))) if given.weights is None else member


def _is_32_bits(dtype: np.dtype) -> bool:
    return np.finfo(dtype).bits == 32


def _why_invalid(member: Inputs | None, dtype: np.dtype) -> str:
    if member is None:
        return "The input holds NaN, infinity or a negative weight. Skip rows with weights of 0."
    X, location, weights, shrinkage, init = member
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        return (
            f"weights must be finite and not negative; entry {bad.argmax()} is {weights[bad][0]}."
        )
    if (bad := ~np.isfinite(X).all(1) & (weights > 0)).any():
        return (
            f"X has NaN or infinity in row {bad.argmax()} ({bad.sum()} such rows in all). To skip "
            "them, pass weights=np.isfinite(X).all(axis=-1)."
        )
    if location is not None and not np.isfinite(location).all():
        return 'location has NaN or infinity. Pass a finite centre, or "median".'
    if shrinkage is not None and not 0 <= shrinkage <= 1:
        return f'shrinkage must lie in [0, 1] or be "auto"; got {shrinkage}.'
    if init is not None and not _is_definite(init):
        return "init must be finite, Hermitian and positive definite. Pass an earlier Q, or None."
    if loses_digits(X, dtype):
        return (
            "32 bits cannot hold this data's range, offset or conditioning. "
            f"Rescale and centre it, or {USE_64_BITS}."
        )
    remedy = f", or {USE_64_BITS}" if _is_32_bits(dtype) else ""
    return f"An input, Q or its inverse is out of the range of {dtype}. Rescale the data{remedy}."


def _is_definite(Q: np.ndarray) -> bool:
    if not np.isfinite(Q).all() or abs(Q - Q.conj().T).max() > 1e-4 * abs(Q).max():
        return False
    values = np.linalg.eigvalsh(Q.astype(complex))
    return bool(values[0] > 1e-15 * abs(values[-1]))


def _why_no_solution(member: Inputs | None, location: np.ndarray, dtype: np.dtype) -> str:
    crowded = (
        "No estimator exists: too many rows lie in one subspace (a subspace of dimension k must "
        "hold less than k/p of the rows' weight). Look for repeated rows or columns that are "
        f"mostly zero, or use {_SHRINK}."
    )
    exact = member is not None and loses_digits(member.X, dtype)
    doubt = f" If rounding may be the cause, {USE_64_BITS}." * (_is_32_bits(dtype) and not exact)
    if member is None:
        return crowded + doubt
    rows = member.X[member.weights > 0]
    rows = rows.astype(complex if rows.dtype.kind == "c" else float) - location
    rows = rows[rows.any(1)]
    n, p = rows.shape
    if n == 0:
        return "No estimator exists: every row is zero, equals the centre or has weight 0. Check X."
    if n <= p:
        return too_few_rows(n, p, "usable rows (not zero, not the centre, with a weight)")
    rank = _rank(rows, np.finfo(dtype).eps ** 0.75)
    if rank < p:
        return (
            f"No estimator exists: the data has rank {rank}, below its {p} columns. Drop constant, "
            "duplicated or dependent columns (one channel of average-referenced EEG), project "
            f"onto {rank} components, or use {_SHRINK}.{doubt}"
        )
    return crowded + doubt


def _rank(rows: np.ndarray, threshold: float) -> int:
    """Return the rank, whatever the scales of the rows and the units of the columns."""
    for axis in (1, 0, 1):
        size = abs(rows).max(axis, keepdims=True)
        rows = rows / np.where(size > 0, size, 1)
    values = np.linalg.svd(rows, compute_uv=False)
    return int((values > threshold * values[0]).sum())


def _why_unfinished(status: int, steps: Any, residual: Any, tol: float, dtype: np.dtype) -> str:
    where = f"a residual of {residual:.1e}, above tol={tol:.1e}"
    if residual <= tol:
        where = f"a location that has not converged to tol={tol:.1e}"
    if status == Status.STALLED:
        remedy = (
            USE_64_BITS if _is_32_bits(dtype) else "remove offsets and nearly dependent columns"
        )
        return f"Rounding stopped progress at {where}. Raise tol, or {remedy}."
    return (
        f"The budget ran out after {steps} steps, with {where}. Raise max_steps or use "
        'variant="auto". If that does not help, the data may be on the boundary of existence: '
        f"use {_SHRINK}."
    )
