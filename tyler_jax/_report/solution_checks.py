"""Look again at a fit whose equations are solved, for data that makes it a wrong answer."""

import numpy as np

from .._backends import numpy_backend
from .._dispatch.request import Request
from .._inputs.arrays import working_dtype
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._result import Result
from .._runtime.host import is_local
from .._status import NoSolutionError
from .._transforms import samples
from . import columns, diagnosis, omitted_rows, quantization
from .members import members_where, to_numpy

_MAX_TIED_FRACTION = 0.5  # Of the weight. Beyond it the MAD is 0.


def check_quantization(result: Result, request: Request) -> None:
    """Refuse a fit to the rounding of data that was stored with fewer digits than it was solved."""
    options, given = request.options, request.inputs
    coarse = np.dtype(options.stored_dtype).itemsize < result.f.dtype.itemsize
    if not (coarse or request.integer_input) or options.rank is not None:
        return
    if given.shrinkage is not None or options.automatic_shrinkage or not is_local(given):
        return
    stored, p = np.dtype(options.stored_dtype) if coarse else np.dtype(int), given.X.shape[-1]
    locations, whiteners = to_numpy(result.location), to_numpy(result.whitener)
    suspects = quantization.needs_check(stored, to_numpy(result.Q), to_numpy(result.Q_inv))
    rows = Inputs(given.X, weights=given.weights)
    for index, member, where in members_where(suspects, rows, request.advice):
        rank = quantization.rank_above_rounding(
            stored, member.X, member.weights, locations[index], whiteners[index]
        )
        if rank == p:
            continue
        if coarse:
            raise NoSolutionError(
                where
                + diagnosis.low_rank_message(rank, p, request, f" as it was stored, in {stored}")
            )
        warn(
            f"{where}X has rank {rank}, below its {p} columns, but for its rounding to whole "
            f"numbers. The fit in the other directions describes that rounding. Pass "
            f"{request.advice.suggest_rank(rank)}."
        )
        return


def check_omitted(result: Result, request: Request) -> None:
    """Warn of a rank that is low only because rows were left out."""
    options, p = request.options, request.inputs.X.shape[-1]
    if options.nan_policy != "omit" or options.rank != "auto" or not is_local(request.inputs):
        return
    ranks = to_numpy(result.rank)
    for index, member, where in members_where(ranks < p, request.inputs, request.advice):
        if omitted_rows.lowered_the_rank(member, request, int(ranks[index])):
            warn(
                f"{where}The fit has rank {ranks[index]}, below the "
                f"{p} columns of X, because it has only the complete rows."
                f"{omitted_rows.describe(omitted_rows.weighted_rows(member), request.advice)}"
            )
            return


def check_stale_columns(request: Request) -> None:
    """Warn of columns that mostly take one value, in which the nonlinear step sees no risk."""
    options, given = request.options, request.inputs
    if not options.nonlinear or not is_local(given):
        return
    X, weights = (None if a is None else np.asarray(a) for a in (given.X, given.weights))
    dtype = working_dtype(given.X)
    with np.errstate(all="ignore"):
        rows = samples.samples_of(
            numpy_backend, Inputs(X, weights=weights), options.nan_policy, dtype
        )
        same = samples.column_medians(numpy_backend, rows) == X
        same = same if rows.counted is None else same & rows.counted
        shares = (numpy_backend.column_sums(same, rows.w) / rows.column_weights(numpy_backend))[
            ..., 0, :
        ]
    stale = shares > _MAX_TIED_FRACTION
    if stale.any():
        index = tuple(np.argwhere(stale.any(-1))[0].tolist())
        where = f"{request.advice.member_name(index)}: " if index else ""
        found = np.flatnonzero(stale[index])
        warn(
            f"{where}X is stale in {columns.format_columns(found, request.labels)}: up to "
            f"{shares[index].max():.0%} of the rows hold one value. Such a column looks safer than "
            "it is, and a portfolio will lean on it. Drop it, or set the stale entries to NaN and "
            f"pass {request.advice.suggest_marginalize()}."
        )


def check_median(result: Result, request: Request) -> None:
    """Refuse dependent columns that only a median of rows with gaps makes look independent."""
    options = request.options
    if options.nan_policy != "marginalize" or options.location != "median":
        return
    if request.advice.is_shrunk or not is_local(request.inputs):
        return
    Q, Q_inv = to_numpy(result.Q), to_numpy(result.Q_inv)
    suspects = columns.are_nearly_dependent(Q, Q_inv)
    for index, member, where in members_where(suspects, request.inputs, request.advice):
        if text := diagnosis.why_rank_deficient(member, request, Q[index], Q_inv[index]):
            raise NoSolutionError(where + text)
