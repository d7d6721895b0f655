"""Warn or raise where a fit has converged, but a defect of the data makes it misleading."""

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

# If a larger fraction of a column's weight lies on one value, its median absolute deviation is 0.
_MAX_TIED_FRACTION = 0.5


def check_quantization(result: Result, request: Request) -> None:
    """Raise if the data has full rank only through the rounding of a coarse storage type.

    The solve has more digits than such data, and so fits that rounding. Integers may be exact, and
    get only a warning.
    """
    options, given = request.options, request.inputs
    coarse = np.dtype(options.stored_dtype).itemsize < result.f.dtype.itemsize
    if not (coarse or request.integer_input) or options.rank is not None:
        return
    if given.shrinkage is not None or options.automatic_shrinkage or not is_local(given):
        return
    stored, p = np.dtype(options.stored_dtype) if coarse else np.dtype(int), given.X.shape[-1]
    locations, whiteners = to_numpy(result.location), to_numpy(result.whitener)
    candidates = quantization.needs_check(stored, to_numpy(result.Q), to_numpy(result.Q_inv))
    rows = Inputs(given.X, weights=given.weights)
    for index, member, prefix in members_where(candidates, rows, request.advice):
        rank = quantization.rank_above_rounding(
            stored, member.X, member.weights, locations[index], whiteners[index]
        )
        if rank == p:
            continue
        if coarse:
            raise NoSolutionError(
                prefix
                + diagnosis.low_rank_message(rank, p, request, f" as it was stored, in {stored}")
            )
        warn(
            f"{prefix}X has rank {rank}, below its {p} columns, but for its rounding to whole "
            f"numbers. The fit in the other directions describes that rounding. Pass "
            f"{request.advice.suggest_rank(rank)}."
        )
        return


def check_omitted(result: Result, request: Request) -> None:
    """Warn if `rank="auto"` found a low rank only because incomplete rows were left out."""
    options, p = request.options, request.inputs.X.shape[-1]
    if options.nan_policy != "omit" or options.rank != "auto" or not is_local(request.inputs):
        return
    assert result.rank is not None
    ranks = to_numpy(result.rank)
    for index, member, prefix in members_where(ranks < p, request.inputs, request.advice):
        if omitted_rows.lowered_the_rank(member, request, int(ranks[index])):
            warn(
                f"{prefix}The fit has rank {ranks[index]}, below the "
                f"{p} columns of X, because it has only the complete rows."
                f"{omitted_rows.describe(omitted_rows.weighted_rows(member), request.advice)}"
            )
            return


def check_stale_columns(request: Request) -> None:
    """Warn of columns that mostly take one value, if `shrinkage="nonlinear"` is used.

    That rule gives such a column too little variance, so a portfolio would treat it as safe.
    """
    options, given = request.options, request.inputs
    if not options.nonlinear or not is_local(given):
        return
    data = Inputs(given.X, weights=given.weights).map(np.asarray)
    dtype = working_dtype(given.X)
    with np.errstate(all="ignore"):
        rows = samples.samples_of(numpy_backend, data, options.nan_policy, dtype)
        same = samples.column_medians(numpy_backend, rows) == data.X
        same = same if rows.counted is None else same & rows.counted
        tied_weights = numpy_backend.column_sums(same, rows.w)
        tied_fractions = (tied_weights / rows.column_weights(numpy_backend))[..., 0, :]
    stale = tied_fractions > _MAX_TIED_FRACTION
    if stale.any():
        index = tuple(np.argwhere(stale.any(-1))[0].tolist())
        prefix = f"{request.advice.member_name(index)}: " if index else ""
        found = np.flatnonzero(stale[index])
        warn(
            f"{prefix}X is stale in {columns.format_columns(found, request.labels)}: up to "
            f"{tied_fractions[index].max():.0%} of the rows hold one value. Such a column looks "
            "safer than it is, and a portfolio will lean on it. Drop it, or set the stale entries "
            f"to NaN and pass {request.advice.suggest_marginalize()}."
        )


def check_median(result: Result, request: Request) -> None:
    """Raise if dependent columns look independent only about a median of incomplete rows."""
    options = request.options
    if options.nan_policy != "marginalize" or options.location != "median":
        return
    if request.advice.is_shrunk or not is_local(request.inputs):
        return
    Q, Q_inv = to_numpy(result.Q), to_numpy(result.Q_inv)
    candidates = columns.are_nearly_dependent(Q, Q_inv)
    for index, member, prefix in members_where(candidates, request.inputs, request.advice):
        if text := diagnosis.why_rank_deficient(member, request, Q[index], Q_inv[index]):
            raise NoSolutionError(prefix + text)
