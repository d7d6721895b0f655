"""Examine the data of a failed solve in NumPy, and word its cause and a remedy.

A `member` holds the inputs of one problem of the batch. It is None if they span several hosts, and
the message is then a general one.
"""

import numpy as np

from .._dispatch.request import Request, check_parameter
from .._inputs import combinations
from .._inputs.advice import advise_64_bits, or_use_64_bits
from .._inputs.arrays import loses_digits, widest
from .._inputs.checks import Inputs
from .._linalg.dense import rank_tolerance
from .._thresholds import HERMITIAN_TOL_EXPONENT
from . import columns, omitted_rows

# In 64 bits, a number is lost when it is added to one that is this many times larger.
_MAX_DYNAMIC_RANGE = 1e15


def _weights(member: Inputs[np.ndarray]) -> np.ndarray:
    return np.ones(len(member.X)) if member.weights is None else member.weights


def why_invalid(member: Inputs[np.ndarray] | None, request: Request, dtype: np.dtype) -> str:
    """Return the message for `Status.INVALID_INPUT`, after a solve in the type `dtype`."""
    if member is None:
        return "The input holds NaN, infinity or a negative weight. Skip rows with weights of 0."
    X, weights, options, advice = member.X, _weights(member), request.options, request.advice
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        return (
            f"weights must be finite and not negative; entry {bad.argmax()} is {weights[bad][0]}."
        )
    finite_rows = "np.isfinite(np.asarray(X, complex)).all(axis=-1)"
    skip = f"To skip them, pass {advice.weights_name}={finite_rows}."
    if options.nan_policy != "raise" or advice.epochs:
        policy = f" and pass {advice.suggest_omit()}" * (options.nan_policy == "raise")
        skip = f"If it stands for a missing value, set it to NaN{policy}."
    if (bad := np.isinf(X).any(1) & (weights > 0)).any():
        return f"X has infinity in row {bad.argmax()} ({bad.sum()} such rows in all). {skip}"
    if options.nan_policy == "raise" and (bad := np.isnan(X).any(1) & (weights > 0)).any():
        other = f" To use their other entries, pass {advice.suggest_marginalize()}."
        other *= advice.allows(combinations.MARGINALIZE)
        return (
            f"X has NaN in row {bad.argmax()} ({bad.sum()} such rows in all). To leave them out, "
            f"{'as weights of 0 do, ' * (not advice.epochs)}pass {advice.suggest_omit()}.{other}"
        )
    if member.location is not None and not np.isfinite(member.location).all():
        median = advice.suggest_location("median")
        return f"location has NaN or infinity. Pass a finite centre, or {median}."
    if member.shrinkage is not None and not 0 <= member.shrinkage <= 1:
        return f'shrinkage must lie in [0, 1] or be "cv"; got {member.shrinkage}.'
    if member.parameter is not None:
        check_parameter(options.family, member.parameter)
    if member.init is not None and not _is_definite(member.init):
        return (
            "init must be finite, Hermitian and positive definite, and the Q of a failed fit is "
            "NaN. Pass a fit that converged, an earlier Q, or None."
        )
    if member.target is not None and not _is_definite(member.target):
        diagonal = advice.suggest_diagonal()
        return f"target must be finite, Hermitian and positive definite. Or pass {diagonal}."
    rows = omitted_rows.weighted_rows(member)
    if options.normalize == "variance" and (np.fmax.reduce(rows) == np.fmin.reduce(rows)).all():
        trace = advice.options(normalize='"trace"')
        return f"X is constant, so it has no variance to match. Pass {trace}."
    remedy = or_use_64_bits(X)
    if text := columns.why_out_of_range(rows, dtype, request.labels):
        return f"{text}{remedy}."
    if loses_digits(request.inputs.X, dtype):
        return (
            "32 bits cannot hold this data's range, offset or conditioning. "
            f"Rescale and centre it{remedy}."
        )
    return f"An input, Q or its inverse is out of the range of {dtype}. Rescale the data{remedy}."


def _is_definite(Q: np.ndarray) -> bool:
    """Tell whether a matrix is finite, Hermitian and positive definite, whatever its units."""
    asymmetry_tol, units = np.finfo(float).eps ** HERMITIAN_TOL_EXPONENT, np.sqrt(abs(Q.diagonal()))
    with np.errstate(all="ignore"):
        Q = Q / units / units[:, None]
    if not np.isfinite(Q).all() or abs(Q - Q.conj().T).max() > asymmetry_tol * abs(Q).max():
        return False
    values = np.linalg.eigvalsh(Q.astype(complex))
    return bool(values[0] * _MAX_DYNAMIC_RANGE > abs(values[-1]))


def low_rank_message(rank: int, p: int, request: Request, detail: str = "") -> str:
    """Return the message for data whose rank is below p. `detail` extends its first sentence."""
    advice = request.advice
    cause = f"No estimator exists: the data has rank {rank}, below its {p} columns{detail}."
    may_be_singular = advice.allows(combinations.RANK) and advice.wrapper_kind != "portfolio"
    in_span = advice.options(rank='"auto"') if may_be_singular else ""
    shrinkage = advice.suggest_shrinkage()
    if advice.epochs:
        other = f" {in_span} gives singular matrices, which pyRiemann refuses." * bool(in_span)
        return f"{cause} For flat channels or an average reference, use {shrinkage}.{other}"
    within = f"fit within their span with {in_span}, " * bool(in_span)
    return f"{cause} Drop constant, duplicated or dependent columns, {within}or use {shrinkage}."


def _subspace_message(request: Request) -> str:
    """Return the message for too many rows in one subspace, the cause if no other is found."""
    options, advice = request.options, request.advice
    text = (
        "No estimator exists: too many rows lie in one subspace (a subspace of dimension k must "
        f"hold less than {options.family.subspace_bound} of the rows' weight). Look "
        f"for repeated rows or columns that are mostly zero, or use {advice.suggest_shrinkage()}."
    )
    if options.nan_policy == "marginalize":
        text += " Gaps have the same effect where few rows have all of some set of columns."
    if options.automatic_df:
        text += " With few rows, or rows at the centre, the likelihood can grow "
        text += _unbounded_likelihood_text(request)
    return text


def _unbounded_likelihood_text(request: Request) -> str:
    """Return the end of a sentence about a likelihood that grows as df falls, and the remedy."""
    return f"without bound as df falls to 0. Give df, as in {request.advice.suggest_fixed_df()}."


def _centred_rows(
    member: Inputs[np.ndarray], request: Request, location: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that the fit uses, less the location, and their indices in X.

    If the location is estimated, a constant column is centred on its own value, to give exact
    zeros.
    """
    usable = np.flatnonzero(_weights(member) > 0)
    X: np.ndarray = member.X[usable].astype(widest(member.X), copy=False)
    if request.options.nan_policy != "marginalize":
        complete = ~np.isnan(X).any(1)
        X, usable = X[complete], usable[complete]
    centre = (location if member.location is None else member.location).astype(X.dtype)
    if request.options.estimates_location and len(X):
        highest = np.fmax.reduce(X)
        centre = np.where(highest == np.fmin.reduce(X), highest, centre)
    rows = X - centre
    return rows, usable


def why_no_solution(
    member: Inputs[np.ndarray] | None, request: Request, location: np.ndarray, dtype: np.dtype
) -> str:
    """Return the message for `Status.NO_SOLUTION`, with the most specific cause that is found."""
    options, advice, labels = request.options, request.advice, request.labels
    was_rounded = loses_digits(request.inputs.X, dtype)
    use_64_bits = advise_64_bits(request.inputs.X)
    rounding_hint = (
        f" If rounding may be the cause, {use_64_bits}." if use_64_bits and not was_rounded else ""
    )
    if member is None:
        return _subspace_message(request) + rounding_hint
    X, location_estimated = omitted_rows.weighted_rows(member), options.estimates_location
    has_missing = options.nan_policy == "marginalize" and bool(np.isnan(X).any())
    if has_missing and (
        text := columns.why_too_sparse(~np.isnan(X), location_estimated, labels, advice)
    ):
        return text
    centred, indices = _centred_rows(member, request, location)
    nonzero = (abs(centred) > 0).any(1)
    rows, indices = centred[nonzero], indices[nonzero]
    n, p = rows.shape
    left_out = omitted_rows.describe(X, advice) if options.nan_policy == "omit" else ""
    dimension = options.rank if isinstance(options.rank, int) else p
    if n == 0:
        if left_out:
            remedy = _suggest_dropping_empty_columns(X, request)
            return f"No estimator exists: too few rows are complete.{left_out}{remedy}"
        unweighted = " or has weight 0" * (not advice.epochs)
        return f"No estimator exists: every row is zero or equals the centre{unweighted}. Check X."
    if options.automatic_df and member.shrinkage and not advice.has_target:
        other = f" Or pass {advice.suggest_diagonal()}."
        unbounded = _unbounded_likelihood_text(request)
        return f"No estimator exists: the likelihood grows {unbounded}{other}{left_out}"

    threshold = rank_tolerance(np.dtype(float if was_rounded else dtype))
    if has_missing:
        rank, dependent = columns.find_dependence_with_missing(
            centred, location_estimated, threshold
        )
    else:
        rank, dependent = columns.find_dependence(rows, threshold)
    if n <= (rank if options.rank == "auto" else dimension):
        if left_out and len(X) > dimension:
            return (
                f"No estimator exists: too few rows are complete, for {dimension} columns to fit."
                f"{left_out} To fit the complete ones alone, use {advice.suggest_shrinkage()}."
            )
        weighted = ", with a weight" * (not advice.epochs)
        kind = f"usable rows (complete, not zero, not the centre{weighted})"
        return advice.too_few_rows(n, dimension, kind) + left_out
    sizes = np.fmax.reduce(abs(rows), axis=1)
    magnitudes = np.fmax.reduce(abs(X), axis=1)
    magnitudes = magnitudes[magnitudes > 0]
    typical = np.median(magnitudes) if len(magnitudes) else np.inf
    if (extreme := sizes > _MAX_DYNAMIC_RANGE * typical).any() and rank >= dimension:
        policy = f" and pass {advice.suggest_omit()}" * (options.nan_policy == "raise")
        return (
            f"No estimator exists: row {indices[extreme][0]} is extreme ({extreme.sum()} such rows "
            "in all), and too many rows lie in one subspace. If they stand for missing data, set "
            f"them to NaN{policy}."
        )
    if rank < dimension and options.rank != "auto":
        left_out *= bool(left_out) and omitted_rows.lowered_the_rank(member, request, rank)
        return (
            low_rank_message(
                rank, dimension, request, _describe_dependent_columns(rows, dependent, request)
            )
            + left_out
            + rounding_hint
        )
    if has_missing and (
        text := columns.why_undetermined(centred, location_estimated, threshold, labels)
    ):
        return text
    if text := _why_too_heavy(_weights(member)[indices], indices, dimension, request):
        return text + left_out
    # The JAX program cannot tell a variance that overflows or underflows from a collapse of Q.
    if text := columns.why_out_of_range(X, dtype, labels):
        return f"{text}{or_use_64_bits(member.X)}."
    return _subspace_message(request) + left_out + rounding_hint


def _why_too_heavy(w: np.ndarray, indices: np.ndarray, p: int, request: Request) -> str | None:
    """Return a message if one of these rows has too much weight for Tyler's estimator, or None."""
    fraction, advice = 1 / (w / w.max()).sum(), request.advice
    if advice.is_shrunk or not request.options.family.scale_free or fraction * p < 1:
        return None
    return (
        f"No estimator exists: row {indices[w.argmax()]} holds {fraction:.1%} of the weight, and "
        f"with {p} columns each must hold less than {1 / p:.1%}. Make the weights more even, or "
        f"use {advice.suggest_shrinkage()}."
    )


def why_rank_deficient(
    member: Inputs[np.ndarray], request: Request, Q: np.ndarray, Q_inv: np.ndarray
) -> str | None:
    """Return a message if incomplete rows have dependent columns despite a fit, or else None.

    With missing entries, the spatial median need not satisfy a linear relation that the rows
    satisfy. The centred rows then have full rank, and the fit describes only the median's error.
    """
    X, among = omitted_rows.weighted_rows(member), columns.most_collinear(Q, Q_inv)
    if not np.isnan(X).any():
        return None
    threshold = rank_tolerance(
        np.dtype(float if request.options.stored_dtype == np.float64 else np.float32)
    )
    rank, dependent = columns.find_dependence_with_missing(X, True, threshold, among)
    return (
        low_rank_message(rank, len(Q), request, _describe_dependent_columns(X, dependent, request))
        if len(dependent)
        else None
    )


def _suggest_dropping_empty_columns(X: np.ndarray, request: Request) -> str:
    empty = np.flatnonzero(np.isnan(X).all(0))
    names = columns.format_columns(empty, request.labels)
    return f" Drop {names}, which no row has." if len(empty) else ""


def _describe_dependent_columns(rows: np.ndarray, dependent: np.ndarray, request: Request) -> str:
    """Return clauses that name the constant columns among these, and the others."""
    constant = ~(abs(rows[:, dependent]) > 0).any(0)
    text = ""
    for group, fault in (dependent[constant], "constant"), (dependent[~constant], "dependent"):
        if len(group):
            names = columns.format_columns(group, request.labels)
            text += f", and {names} {'is' if len(group) == 1 else 'are'} {fault}"
    return text
