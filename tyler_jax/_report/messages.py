"""Turn a status into an error or a warning that names the cause and a remedy."""

import numpy as np

from .._dispatch.request import Request
from .._dispatch.route import exists_in_64_bits
from .._inputs.advice import EPOCHS_HINT, Advice, advise_64_bits
from .._inputs.arrays import loses_digits
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._result import Result
from .._solvers import solver_for
from .._status import ConvergenceWarning, NoSolutionError, Status
from . import diagnosis, omitted_rows, solution_checks
from .members import member_of, to_numpy

_MAX_NAMED_EPOCHS = 20


def report(result: Result, request: Request, warning: type[Warning] = ConvergenceWarning) -> None:
    """Raise or warn for the worst status in a concrete result.

    If every member of the batch has an estimate, first check for data that makes one misleading.
    """
    statuses, dtype = to_numpy(result.status), result.Q.dtype
    if statuses.size and statuses.max() < Status.NO_SOLUTION:
        solution_checks.check_quantization(result, request)
        solution_checks.check_omitted(result, request)
        solution_checks.check_median(result, request)
        solution_checks.check_stale_columns(request)
        solution_checks.check_variances(result, request)
    if not statuses.any():
        return
    index = worst_member(statuses)
    status = statuses[index]
    omits = request.options.nan_policy == "omit"
    member = member_of(request.inputs, index) if omits or status >= Status.NO_SOLUTION else None
    maybe_rounding = status == Status.NO_SOLUTION and loses_digits(request.inputs.X, dtype)
    if maybe_rounding and member and exists_in_64_bits(request, member):
        status = Status.INVALID_INPUT  # The cause is the cast to 32 bits, and not the data.
    if status == Status.INVALID_INPUT:
        text = diagnosis.why_invalid(member, request, dtype)
    elif status == Status.NO_SOLUTION:
        text = diagnosis.why_no_solution(member, request, to_numpy(result.location)[index], dtype)
    else:
        steps, residual = to_numpy(result.num_steps)[index], to_numpy(result.residual)[index]
        text = _why_not_converged(status, steps, residual, request)
        if member and _mostly_omitted(member):
            text += omitted_rows.describe(omitted_rows.weighted_rows(member), request.advice)
    raise_or_warn(text, statuses, request.advice, warning, status)


def worst_member(statuses: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first problem of a batch that has the worst status."""
    return tuple(map(int, np.unravel_index(statuses.argmax(), statuses.shape)))


def raise_or_warn(
    text: str, statuses: np.ndarray, advice: Advice, warning: type[Warning], status: int
) -> None:
    """Report the worst member of a batch as one with this status. `text` gives cause and remedy."""
    if index := worst_member(statuses):
        count = f"{np.count_nonzero(statuses)} of {statuses.size} did not converge"
        others = _describe_other_members(statuses, advice)
        text = f"{advice.member_name(index)} ({count}): {text} {others}"
    if status >= Status.NO_SOLUTION:
        raise (NoSolutionError if status == Status.NO_SOLUTION else ValueError)(text)
    warn(text, warning)


def _describe_other_members(statuses: np.ndarray, advice: Advice) -> str:
    """Say how to get the rest of a batch in which a member failed, or list the failed epochs."""
    if not advice.epochs:
        return "With throw=False every member is returned, with its own status."
    failed = np.flatnonzero(statuses)
    more = ", ..." * (len(failed) > _MAX_NAMED_EPOCHS)
    return f"{EPOCHS_HINT} Failed epochs: {', '.join(map(str, failed[:_MAX_NAMED_EPOCHS]))}{more}."


def _mostly_omitted(member: Inputs[np.ndarray]) -> bool:
    """Tell whether more than half of the rows with a weight have missing entries."""
    return bool(np.isnan(omitted_rows.weighted_rows(member)).any(1).mean() > 0.5)


def _why_not_converged(status: int, steps: int, residual: float, request: Request) -> str:
    """Return the message for `Status.MAX_STEPS` or `Status.STALLED`."""
    tol, options, advice = float(request.limits.tol), request.options, request.advice
    where = f"a residual of {residual:.1e}, above tol={tol:.1e}"
    if options.joint:
        where += ", in the shape or the location"
    if residual <= tol:
        where = f"a location that has not converged to tol={tol:.1e}"
    other, median = "", advice.suggest_location("median")
    if options.joint and options.family.scale_free:
        if options.nan_policy == "marginalize":
            other = f" With gaps a joint centre can also circle a data point: use {median}."
        elif status == Status.MAX_STEPS:
            other = f" On very few rows a joint centre can also drift: use {median}."
    if status == Status.STALLED:
        remedy = advise_64_bits(request.inputs.X) or "remove offsets and nearly dependent columns"
        example = advice.whole_call(tol=f"{10 * max(residual, tol):.0e}")
        return f"Rounding stopped progress at {where}. Raise tol{example}, or {remedy}.{other}"
    if residual <= tol:  # The spatial median has its own limit on steps, not `max_steps`.
        other = f", or use {advice.suggest_location('joint')}" * (not options.joint)
        return f"The median's steps ran out, with {where}. Give the columns like units{other}."
    text = f"The budget ran out after {steps} steps, with {where}. Raise max_steps"
    text += advice.whole_call(max_steps=str(max(10 * int(steps), 1000)))
    text += (
        "."
        if options.solver == solver_for("auto")
        else " or use " + advice.options(variant='"auto"') + "."
    )
    if not request.advice.is_shrunk:
        text += (
            " If that does not help, the data may be on the boundary of existence: "
            f"use {request.advice.suggest_shrinkage()}."
        )
    return text + other
