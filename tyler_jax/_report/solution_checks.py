"""Warn or raise where a fit has converged, but a defect of the data makes it misleading."""

import numpy as np

from .._backends import numpy_backend
from .._dispatch.batching import over_parts
from .._dispatch.request import Request
from .._inputs.advice import WrapperKind
from .._inputs.arrays import working_dtype
from .._inputs.caller import warn
from .._inputs.checks import Inputs, batch_of
from .._inputs.labels import name_of_column
from .._result import Result
from .._runtime.host import is_local
from .._status import NoSolutionError
from .._transforms import samples, scale
from .._transforms.coordinates import diagonal
from . import columns, diagnosis, omitted_rows, quantization
from .members import members_where, to_numpy

# If a larger fraction of a column's weight lies on one value, its median absolute deviation is 0.
_MAX_TIED_FRACTION = 0.5
_HARM_TO_A_PORTFOLIO = "Such a column looks safer than it is, and a portfolio will overweight it."
_HARM_OF_STALE_COLUMNS: dict[WrapperKind | None, str] = {
    "epochs": "The variance of such a flat channel is not that of its signal.",
    "outliers": "If that value is a stuck reading, the column's other entries look like outliers.",
}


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
        needs_definite = request.advice.wrapper_kind in ("epochs", "portfolio")
        remedy = (
            request.advice.suggest_shrinkage()
            if needs_definite
            else request.advice.suggest_rank(rank)
        )
        warn(
            f"{prefix}X has rank {rank}, below its {p} columns, but for its rounding to whole "
            f"numbers. The fit in the other directions describes that rounding. Pass "
            f"{remedy}."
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

    A price that stands still has too little variance, so a portfolio would treat it as safe.
    A column whose other entries all lie to one side is a flag or a count, and gets no warning.
    """
    options, given = request.options, request.inputs
    if not options.nonlinear or not is_local(given):
        return
    data, dtype = Inputs(given.X, weights=given.weights).map(np.asarray), working_dtype(given.X)

    def find_ties(part: Inputs[np.ndarray]) -> tuple[np.ndarray, ...]:
        rows = samples.samples_of(numpy_backend, part, options.nan_policy, dtype)
        medians = samples.column_medians(numpy_backend, rows)
        same = medians == part.X
        same = same if rows.counted is None else same & rows.counted
        tied_weights = numpy_backend.column_sums(same, rows.w)
        tied_fractions = (tied_weights / rows.column_weights(numpy_backend))[..., 0, :]
        is_constant = (same if rows.counted is None else same | ~rows.counted).all(-2)
        may_be_returns = samples.is_two_sided(numpy_backend, rows, medians)[..., 0, :] | is_constant
        return tied_fractions, is_constant, may_be_returns

    with np.errstate(all="ignore"):
        shape = batch_of(given) + given.X.shape[-1:]
        tied_fractions, is_constant, may_be_returns = (
            np.broadcast_to(a, shape) for a in over_parts(find_ties, data)
        )
    stale = (tied_fractions > _MAX_TIED_FRACTION) & may_be_returns
    if stale.any():
        index = tuple(np.argwhere(stale.any(-1))[0].tolist())
        prefix = f"{request.advice.member_name(index)}: " if index else ""
        found = np.flatnonzero(stale[index])
        advice, most = request.advice, tied_fractions[index].max()
        harm = _HARM_OF_STALE_COLUMNS.get(advice.wrapper_kind, _HARM_TO_A_PORTFOLIO)
        policy = f" and pass {advice.suggest_marginalize()}" * (options.nan_policy != "marginalize")
        as_missing = f", or set the stale entries to NaN{policy}" * (not is_constant[index].any())
        warn(
            f"{prefix}X is stale in {columns.format_columns(found, request.labels)}: up to "
            f"{np.floor(100 * most + 1e-3):.0f}% of the rows hold one value. {harm} "
            f"Drop it{as_missing}."
        )


def check_variances(result: Result, request: Request) -> None:
    """Warn of columns that `normalize="variance"` left out, as their sample variance is far larger.

    This takes a pass over the data, so `solve` does it only for `shrinkage="nonlinear"`. Under
    shrinkage without a target the cause is the columns' units, of which the estimators warn.
    """
    options, given, advice = request.options, request.inputs, request.advice
    if options.normalize != "variance" or not (options.nonlinear or advice.estimator):
        return
    if (advice.is_shrunk and not advice.has_target) or not is_local(given):
        return
    location, dtype = to_numpy(result.location), working_dtype(given.X)
    data = Inputs(given.X, location, given.weights).map(np.asarray)

    def rows_of(part: Inputs[np.ndarray]) -> samples.Samples[np.ndarray]:
        return samples.samples_of(numpy_backend, part, options.nan_policy, dtype)

    def ratios_of(part: Inputs[np.ndarray], centre: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return scale.variance_ratios(numpy_backend, options, rows_of(part), centre, sizes)

    with np.errstate(all="ignore"):
        deviations = np.sqrt(diagonal(to_numpy(result.Q)))
        ratios = over_parts(ratios_of, data, location[..., None, :], deviations)
        outlying = scale.are_outlying(numpy_backend, ratios)[..., 0, :]
    for index, member, prefix in members_where(np.asarray(outlying.any(-1)), data, advice):
        j = int(ratios[index].argmax())
        with np.errstate(all="ignore"):
            row = np.nanargmax(
                abs(member.X[:, j] - location[index][j]) * np.sqrt(rows_of(member).w[:, 0])
            )
        names = columns.format_columns(np.flatnonzero(outlying[index]), request.labels)
        warn(
            f"{prefix}The sample variance of {names} is up to {ratios[index].max():.3g} times the "
            f"fitted one, and is left out of the scale. In {name_of_column(j, request.labels)}, "
            f"row {row} has {member.X[row, j]:.3g}. If such entries are errors, correct them. If "
            "not, the fit understates the variance there."
        )
        return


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
