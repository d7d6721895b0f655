"""Turn a status into an error or a warning that names the cause and a remedy."""

import warnings
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

from .._dispatch.request import Request
from .._dispatch.route import exists_in_64_bits
from .._families import Tyler
from .._inputs import storage
from .._inputs.arrays import loses_digits
from .._inputs.checks import CORE_RANKS, Inputs
from .._linalg.host import is_local
from .._result import Result
from .._status import ConvergenceWarning, NoSolutionError, Status
from . import diagnosis
from .diagnosis import USE_64_BITS


def on_host(array: Any) -> np.ndarray:
    if is_local([array]) or array.is_fully_replicated:
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def report(result: Result, request: Request, warning: type[Warning] = ConvergenceWarning) -> None:
    """Raise or warn for the worst member of a concrete result."""
    statuses, dtype = on_host(result.status), result.Q.dtype
    if statuses.size and statuses.max() < Status.NO_SOLUTION:
        _check_storage(result, request)
    if not statuses.any():
        return
    index = tuple(map(int, np.unravel_index(statuses.argmax(), statuses.shape)))
    status = statuses[index]
    member = _member(request.inputs, index) if status >= Status.NO_SOLUTION else None
    doubtful = status == Status.NO_SOLUTION and member and loses_digits(request.inputs.X, dtype)
    if doubtful and exists_in_64_bits(request, member):  # type: ignore[arg-type]
        status = Status.INVALID_INPUT
    if status == Status.INVALID_INPUT:
        text = diagnosis.why_invalid(member, request, dtype)
    elif status == Status.NO_SOLUTION:
        text = diagnosis.why_no_solution(member, request, on_host(result.location)[index], dtype)
    else:
        steps, residual = on_host(result.num_steps)[index], on_host(result.residual)[index]
        text = _why_unfinished(status, steps, residual, request, dtype)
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
            f"numbers. The fit in the other directions describes that rounding. Pass rank={rank}.",
            stacklevel=5,
        )
        return


def _why_unfinished(
    status: int, steps: Any, residual: Any, request: Request, dtype: np.dtype
) -> str:
    tol, options = float(request.limits.tol), request.options
    where = f"a residual of {residual:.1e}, above tol={tol:.1e}"
    if options.equations.joint:
        where += ", in the shape or the location"
    if residual <= tol:
        where = f"a location that has not converged to tol={tol:.1e}"
    if status == Status.STALLED:
        narrow = np.finfo(dtype).bits == 32
        remedy = USE_64_BITS if narrow else "remove offsets and nearly dependent columns"
        return f"Rounding stopped progress at {where}. Raise tol, or {remedy}."
    remedy = diagnosis.shrink_advice(request)
    circles = options.equations.joint and options.equations.family is Tyler
    other = ' A joint centre can also circle a data point: use location="median".' * circles
    return (
        f"The budget ran out after {steps} steps, with {where}. Raise max_steps or use "
        'variant="auto". If that does not help, the data may be on the boundary of existence: '
        f"use {remedy}.{other}"
    )
