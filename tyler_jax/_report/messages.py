"""Turn a status into an error or a warning that names the cause and a remedy."""

import warnings
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

from .._dispatch.request import Request
from .._dispatch.route import exists_in_64_bits
from .._families import Tyler
from .._inputs import storage
from .._inputs.advice import use_64_bits
from .._inputs.arrays import loses_digits
from .._inputs.checks import CORE_RANKS, Inputs
from .._linalg.host import is_local
from .._result import Result
from .._solvers import Anderson
from .._status import ConvergenceWarning, NoSolutionError, Status
from . import columns, diagnosis, omitted


def on_host(array: Any) -> np.ndarray:
    if is_local([array]) or array.is_fully_replicated:
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def report(result: Result, request: Request, warning: type[Warning] = ConvergenceWarning) -> None:
    """Raise or warn for the worst member of a concrete result."""
    statuses, dtype = on_host(result.status), result.Q.dtype
    if statuses.size and statuses.max() < Status.NO_SOLUTION:
        _check_storage(result, request)
        _check_omitted(result, request)
        _check_median(result, request)
    if not statuses.any():
        return
    index = tuple(map(int, np.unravel_index(statuses.argmax(), statuses.shape)))
    status = statuses[index]
    omits = request.options.nan_policy == "omit"
    member = _member(request.inputs, index) if omits or status >= Status.NO_SOLUTION else None
    doubtful = status == Status.NO_SOLUTION and member and loses_digits(request.inputs.X, dtype)
    if doubtful and exists_in_64_bits(request, member):  # type: ignore[arg-type]
        status = Status.INVALID_INPUT
    if status == Status.INVALID_INPUT:
        text = diagnosis.why_invalid(member, request, dtype)
    elif status == Status.NO_SOLUTION:
        text = diagnosis.why_no_solution(member, request, on_host(result.location)[index], dtype)
    else:
        steps, residual = on_host(result.num_steps)[index], on_host(result.residual)[index]
        text = _why_unfinished(status, steps, residual, request)
        if member and _mostly_omitted(member):
            text += omitted.note(omitted.rows_of(member), request.advice)
    if index:
        text = (
            f"{_name(index)} ({np.count_nonzero(statuses)} of {statuses.size} did not converge): "
            f"{text} With throw=False every member is returned, with its own status."
        )
    if status >= Status.NO_SOLUTION:
        raise (NoSolutionError if status == Status.NO_SOLUTION else ValueError)(text)
    warnings.warn(text, warning, stacklevel=4)


def _name(index: tuple[int, ...]) -> str:
    return f"Member {index[0] if len(index) == 1 else index} of the batch"


def _member(given: Inputs, index: tuple[int, ...]) -> Inputs | None:
    """Return one member's inputs as NumPy arrays, or None if they span several hosts."""
    if not is_local(given):
        return None
    batch = given.X.shape[:-2]

    def pick(a: Any, rank: int) -> np.ndarray | None:
        if a is None:
            return None
        return np.asarray(np.broadcast_to(a, batch + a.shape[a.ndim - rank :])[index])

    return Inputs(*map(pick, given, CORE_RANKS))


def _check_storage(result: Result, request: Request) -> None:
    """Refuse a fit to the rounding of data that was stored with fewer digits than it was solved."""
    options, given = request.options, request.inputs
    coarse = np.dtype(options.stored).itemsize < result.f.dtype.itemsize
    if not (coarse or request.whole) or options.rank is not None:
        return
    if given.shrinkage is not None or options.equations.automatic_shrinkage or not is_local(given):
        return
    stored, p = np.dtype(options.stored) if coarse else np.dtype(int), given.X.shape[-1]
    locations, whiteners = on_host(result.location), on_host(result.whitener)
    host = Inputs(
        np.asarray(given.X), weights=None if given.weights is None else np.asarray(given.weights)
    )
    suspects = storage.suspects(stored, on_host(result.Q), on_host(result.Q_inv))
    for index in map(tuple, np.argwhere(suspects).tolist()):
        member: Any = _member(host, index)
        rank = storage.rank_at(stored, member.X, member.weights, locations[index], whiteners[index])
        if rank == p:
            continue
        where = f"{_name(index)}: " if index else ""
        if coarse:
            raise NoSolutionError(
                where + diagnosis.low_rank(rank, p, request, f" as it was stored, in {stored}")
            )
        warnings.warn(
            f"{where}X has rank {rank}, below its {p} columns, but for its rounding to whole "
            f"numbers. The fit in the other directions describes that rounding. Pass "
            f"{request.advice.rank(rank)}.",
            stacklevel=5,
        )
        return


def _check_omitted(result: Result, request: Request) -> None:
    """Warn of a rank that is low only because rows were left out."""
    options, p = request.options, request.inputs.X.shape[-1]
    if options.nan_policy != "omit" or options.rank != "auto" or not is_local(request.inputs):
        return
    host, ranks = _on_the_host(request.inputs), on_host(result.rank)
    for index in map(tuple, np.argwhere(ranks < p).tolist()):
        member: Any = _member(host, index)
        if omitted.lowered_the_rank(member, request, int(ranks[index])):
            warnings.warn(
                f"{f'{_name(index)}: ' if index else ''}The fit has rank {ranks[index]}, below the "
                f"{p} columns of X, because it has only the complete rows."
                f"{omitted.note(omitted.rows_of(member), request.advice)}",
                stacklevel=5,
            )
            return


def _check_median(result: Result, request: Request) -> None:
    """Refuse dependent columns that only a median of rows with gaps makes look independent."""
    options = request.options
    if options.nan_policy != "marginalize" or options.location != "median":
        return
    if request.advice.is_shrunk or not is_local(request.inputs):
        return
    host, Q, Q_inv = _on_the_host(request.inputs), on_host(result.Q), on_host(result.Q_inv)
    for index in map(tuple, np.argwhere(columns.are_nearly_dependent(Q, Q_inv)).tolist()):
        member: Any = _member(host, index)
        if text := diagnosis.why_spurious(member, request, Q[index], Q_inv[index]):
            raise NoSolutionError(f"{_name(index)}: {text}" if index else text)


def _on_the_host(given: Inputs) -> Inputs:
    return Inputs(*(None if a is None else np.asarray(a) for a in given))


def _mostly_omitted(member: Inputs) -> bool:
    return bool(np.isnan(omitted.rows_of(member)).any(1).mean() > 0.5)


def _why_unfinished(status: int, steps: Any, residual: Any, request: Request) -> str:
    tol, options = float(request.limits.tol), request.options
    where = f"a residual of {residual:.1e}, above tol={tol:.1e}"
    if options.equations.joint:
        where += ", in the shape or the location"
    if residual <= tol:
        where = f"a location that has not converged to tol={tol:.1e}"
    other = ""
    if options.equations.joint and options.equations.family is Tyler:
        if options.nan_policy == "marginalize":
            other = ' With gaps a joint centre can also circle a data point: use location="median".'
        elif status == Status.MAX_STEPS:
            other = ' On very few rows a joint centre can also drift: use location="median".'
    if status == Status.STALLED:
        remedy = use_64_bits(request.inputs.X) or "remove offsets and nearly dependent columns"
        return f"Rounding stopped progress at {where}. Raise tol, or {remedy}.{other}"
    if residual <= tol:  # The median's budget is not `max_steps`.
        other = ', or use location="joint"' * (not options.equations.joint)
        return f"The median's steps ran out, with {where}. Give the columns like units{other}."
    faster = ' or use variant="auto"' * (options.solver != Anderson())
    text = f"The budget ran out after {steps} steps, with {where}. Raise max_steps{faster}."
    if not request.advice.is_shrunk:
        text += (
            " If that does not help, the data may be on the boundary of existence: "
            f"use {request.advice.shrink()}."
        )
    return text + other
