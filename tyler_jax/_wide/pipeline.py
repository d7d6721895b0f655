"""The stages of a solve in the rows' span: location, iteration, dense matrices and certificate."""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import numpy as np
from jax import Array

from .. import _thresholds as shared
from .._backends import A, Backend
from .._backends.generic import row_lengths, safe_divide
from .._core.options import Limits, Options
from .._core.pipeline import SolveOutput
from .._inputs.checks import Inputs
from .._linalg.dense import abs2, adjoint, hermitian
from .._linalg.elementary import divide, log
from .._normalization import det_scale, median_distance_ratio
from .._problem import initial_df
from .._result import History, Result
from .._status import Status, first_matching_status
from . import equations, iteration, matrices, methods
from .equations import Iterate, Unknowns
from .median import SpatialMedian, offsets_from, spatial_median
from .problem import (
    WideProblem,
    build_problem,
    lower_median,
    normalized,
    row_factors,
    usable_rows,
)

# The whitener is refined if its own error exceeds this fraction of `tol`.
_REFINEMENT_THRESHOLD = 0.1


class _Estimate(NamedTuple, Generic[A]):
    """The fields of a `Result` that need the dense whitener."""

    Q: A
    Q_inv: A
    whitener: A
    f: A
    residual: A


def solve_single(
    backend: Backend[A],
    median: SpatialMedian[A],
    options: Options,
    inputs: Inputs[A],
    limits: Limits[A],
    dtype: np.dtype,
    show_progress: Callable[..., None] | None = None,
    key: Array | None = None,
) -> SolveOutput:
    """Solve one shrunk problem with complete rows, in the precision of its inputs.

    Args:
        median: an implementation of the spatial median, which gets at most n columns.
        dtype: the type of the results, which may have fewer digits than the inputs.
        show_progress: `progress.show`, or None.
        key: the random key of a Frank-Wolfe solver's Lanczos iterations, or None.
    """
    xp, real = backend.xp, backend.xp.finfo(dtype).dtype
    with backend.ignore_float_errors():
        X, weights, valid = usable_rows(backend, options, inputs)
        initial_location, offsets, median_status = _initial_location(
            backend, median, options, inputs._replace(X=X, weights=weights), limits.tol, dtype
        )
        valid &= xp.isfinite(offsets).all() & xp.isfinite(initial_location).all()
        offsets = xp.where(valid, offsets, 0)
        s = row_factors(backend, options, offsets)
        rows = offsets * s[:, None]
        problem = build_problem(backend, options, inputs, backend.row_coordinates(rows), s, weights)

        start, valid_start = _start(
            backend, options, problem, rows, inputs, initial_location, dtype
        )
        is_empty = (options.family.scale_free or options.target_given) & ~rows.any()
        is_unshrunk = inputs.shrinkage is not None and inputs.shrinkage == 0
        status = first_matching_status(
            (~(valid & valid_start), Status.INVALID_INPUT),
            (is_empty | is_unshrunk, Status.NO_SOLUTION),
            xp=xp,
        )
        show = show_progress and functools.partial(show_progress, tol=limits.tol)
        run = iteration.solve(
            backend,
            methods.choose(backend, options, problem, limits.max_steps, key),
            problem,
            start,
            status,
            limits._replace(tol=limits.tol / 2),  # The other half is for the dense matrices.
            options.history_length,
            rows_equal_to=lambda j: (X[j] == X).all(1),
            show_progress=show,
        )

        # From here on the rows are in the data's coordinates, about the location as it is returned.
        location, unknowns, problem = initial_location, run.unknowns, problem._replace(rows=rows)
        if options.joint:
            location = joint_location(backend, problem, unknowns, initial_location).astype(dtype)
            if unknowns.coincident is not None:
                row = X[unknowns.coincident.argmax()].astype(dtype)
                location = xp.where(unknowns.coincident.any(), row, location)
            rows = offsets_from(backend, X, weights, location) * s[:, None]
        iterate = equations.iterate_from_centred_rows(backend, problem, unknowns, rows)
        estimate, scale_divisor = _dense_estimate(
            backend, options, problem, unknowns, iterate, location, limits.tol, dtype
        )
        status = _final_status(backend, run.status, median_status, estimate, limits.tol)
        if show is not None:
            show(run.num_steps, estimate.residual, last=True)

        failed, df = status >= Status.NO_SOLUTION.value, inputs.parameter
        if unknowns.df is not None:
            df = backend.nan_if(failed, unknowns.df)
        rho = iterate.shrinkage if inputs.shrinkage is None else inputs.shrinkage
        # With NumPy as the back end, the fields are NumPy arrays until the caller converts them.
        fields: dict[str, Any] = {
            **{name: backend.nan_if(failed, a) for name, a in estimate._asdict().items()},
            "location": location.astype(dtype),
            "shrinkage": rho.astype(real),
            "num_steps": run.num_steps,
            "status": status,
            "history": History(*run.history.astype(real)) if options.history_length else None,
            "df": df.astype(real) if df is not None and options.family.has_df else None,
        }
        for_derivative: dict[str, Any] = {
            "scale_factor": scale_divisor,
            "initial_location": initial_location,
            "median_status": median_status,
            "coincident_fraction": unknowns.coincident_fraction,
            "row_weights": unknowns.u,
            "row_factors": s,
            "coincident": unknowns.coincident,
        }
        return SolveOutput(Result(**fields), projector=None, **for_derivative)


def _final_status(
    backend: Backend[A], of_iteration: A, of_median: A, estimate: _Estimate[A], tol: A
) -> A:
    """Return the result's status. Only the dense whitener's residual can certify convergence."""
    xp = backend.xp
    diagonals = estimate.Q.diagonal() + estimate.Q_inv.diagonal()
    in_range = xp.isfinite(diagonals).all() & xp.isfinite(estimate.residual)
    status = first_matching_status(
        (of_iteration == Status.NO_SOLUTION.value, Status.NO_SOLUTION),
        ((of_iteration == Status.INVALID_INPUT.value) | ~in_range, Status.INVALID_INPUT),
        (estimate.residual <= tol, Status.CONVERGED),
        (of_iteration == Status.MAX_STEPS.value, Status.MAX_STEPS),
        otherwise=Status.STALLED.value,
        xp=xp,
    )
    return xp.maximum(status, of_median)


def _initial_location(
    backend: Backend[A],
    median: SpatialMedian[A],
    options: Options,
    inputs: Inputs[A],
    tol: A,
    dtype: np.dtype,
) -> tuple[A, A, A]:
    """Return the given location or the spatial median, the rows less it, and the median's status.

    The status is `CONVERGED` if the result does not depend on a median.
    """
    xp, X, weights = backend.xp, inputs.X, inputs.weights
    assert weights is not None
    status = xp.asarray(Status.CONVERGED.value, xp.int32)
    if options.location is None:
        mu = xp.zeros_like(X[0]) if inputs.location is None else inputs.location
        return mu, offsets_from(backend, X, weights, mu), status
    matters = not options.joint or options.fixes_shrinkage_at_median(has_missing=False)
    tol = tol if matters else xp.maximum(tol, shared.INITIAL_LOCATION_TOL)
    mu, of_median = spatial_median(backend, median, X, weights, tol, dtype)
    return (
        mu,
        offsets_from(backend, X, weights, mu),
        of_median.astype(xp.int32) if matters else status,
    )


def _start(
    backend: Backend[A],
    options: Options,
    problem: WideProblem[A],
    rows: A,
    inputs: Inputs[A],
    origin: A,
    dtype: np.dtype,
) -> tuple[Unknowns[A], A | bool]:
    """Return the unknowns to start from, and whether `init` is valid.

    They are the weights under `init`, or else under a multiple of I of the data's size. `rows` are
    the problem's, in the data's coordinates about `origin`. `dtype` is the results' type.
    """
    xp, spec, p, s = backend.xp, problem.spec, problem.p, problem.s
    d, valid, init = abs2(rows).sum(1), True, inputs.init
    if init is not None:
        size = init.diagonal().real.mean()
        W = backend.cholesky_and_inverse(hermitian(init) / size)[1]
        asymmetry = abs(init - adjoint(init)).max() / size
        valid = (size > 0) & (asymmetry <= xp.finfo(dtype).eps ** shared.HERMITIAN_TOL_EXPONENT)
        valid &= xp.isfinite(W).all()
        d = abs2(backend.mm(rows, W.T)).sum(1)
        if spec.joint and inputs.init_location is not None:
            moved = rows - s[:, None] * (inputs.init_location - origin)
            moved = xp.where((inputs.init_location == inputs.X).all(1)[:, None], 0, moved)
            moved_d = abs2(backend.mm(moved, W.T)).sum(1)
            is_near = _is_near(backend, problem, moved_d, d)
            rows, d = backend.select(is_near, (moved, moved_d), (rows, d))
        d = d / (1 if spec.family.scale_free or options.rescales_start else size)
    if not spec.family.scale_free and (init is None or options.rescales_start):
        assert problem.shrinkage is not None
        typical = lower_median(backend, xp.sqrt(d / p) / s, d > 0)
        rho = 0 if spec.target_given else problem.shrinkage
        d = d / xp.maximum((1 - rho) * typical * typical + rho, xp.finfo(s.dtype).tiny)
    least = equations.least_df(problem)
    df = initial_df(backend, inputs.init_df, least, s.dtype) if spec.automatic_df else None
    u = equations.family_terms(backend, problem, df, d).u
    u = xp.where(xp.isfinite(u) & (u > 0), u, p)
    if not problem.has_tyler_location:
        return Unknowns(u, df), valid
    return Unknowns(u, df, (problem.weights > 0) & ~rows.any(1), xp.zeros((), s.dtype)), valid


def _is_near(backend: Backend[A], problem: WideProblem[A], d: A, from_median: A) -> A:
    """Tell whether a centre from which the rows have the squared distances d is a safe start."""
    xp, counts = backend.xp, (d != 0) & (from_median > 0) & (problem.weights > 0)
    logs = log(xp.where(counts, safe_divide(backend, d, from_median), 1)) / 2
    excess = (normalized(backend, xp.where(counts, problem.weights, 0)) * logs).sum()
    is_near: A = counts.any() & (excess < math.log(shared.MAX_START_DISTANCE_RATIO))
    return is_near


def joint_location(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], initial: A
) -> A:
    """Return the joint location, for a problem whose rows are in the data's coordinates."""
    q = equations.location_weights(backend, problem, unknowns)
    return initial + backend.mm(q, problem.rows)


def _dense_estimate(
    backend: Backend[A],
    options: Options,
    problem: WideProblem[A],
    unknowns: Unknowns[A],
    iterate: Iterate[A],
    location: A,
    tol: A,
    dtype: np.dtype,
) -> tuple[_Estimate[A], A]:
    """Return the estimate, and the factor by which `normalize` multiplied its whitener.

    The residual comes from the rows as the dense whitener transforms them.
    """
    xp, root, real = backend.xp, backend.xp.sqrt(iterate.alpha), backend.xp.finfo(dtype).dtype
    coefficients = divide(xp.sqrt(iterate.b), root)
    factors = matrices.factorize(backend, iterate.rows * coefficients[:, None])
    bound = _REFINEMENT_THRESHOLD * tol
    factors, Z, error = matrices.refine(backend, factors, iterate.rows, coefficients, bound)
    Z *= divide(1, root)
    d, diagonals = abs2(Z).sum(1), matrices.diagonals(backend, factors)
    log_det = 2 * log(divide(root, factors.W.diagonal().real)).sum()
    f = equations.objective(backend, problem, unknowns.df, iterate, d, log_det)
    size = normalizing_scale(backend, options, problem, unknowns, iterate, d, log_det)

    residual = equations.residual(backend, problem, unknowns, iterate, Z)
    residual += xp.hypot(error, _rounding_allowance(backend, problem, diagonals, real))
    if options.rounded_before_centring:  # This is the term `centring` of docs/algorithms.md.
        whitened = row_lengths(backend, xp.sqrt(diagonals[1]) * abs(location) / root)[0]
        inverse_distances = iterate.w * problem.s * safe_divide(backend, 1, xp.sqrt(d))
        sensitivity = inverse_distances.sum() if options.family.scale_free else 1
        residual += xp.finfo(real).eps * whitened * sensitivity / 2

    root = divide(root, size)
    factors, W = matrices.output_whitener(backend, factors, root, dtype)
    Q, Q_inv = matrices.scatter_and_inverse(backend, factors, diagonals, root, dtype)
    return _Estimate(Q, Q_inv, W, f.astype(real), residual.astype(real)), size


def normalizing_scale(
    backend: Backend[A],
    options: Options,
    problem: WideProblem[A],
    unknowns: Unknowns[A],
    iterate: Iterate[A],
    d: A,
    log_det: A,
) -> A:
    """Return the number whose square divides the iterate to give the scale of `normalize`."""
    xp, p = backend.xp, problem.p
    if options.normalize is None:
        return xp.ones_like(log_det)
    if options.normalize == "trace":
        return xp.sqrt(divide(equations.trace(problem, iterate), p))
    if options.normalize == "det":
        return det_scale(log_det, p)
    counts = equations.has_unknown_weight(problem, unknowns) & (d > 0)
    distances = xp.where(counts, xp.sqrt(xp.where(counts, d, 1)) / problem.s, 0)
    w = normalized(backend, problem.weights)
    return (
        1
        / median_distance_ratio(backend, distances[:, None], w[:, None], p, p, problem.reals)[0, 0]
    )


def _rounding_allowance(
    backend: Backend[A], problem: WideProblem[A], diagonals: tuple[A, A], real: np.dtype
) -> A:
    """Return what rounding may add to the residual, from the diagonals of Q and of its inverse.

    `real` is the type in which the whitener is stored. docs/algorithms.md derives each term.
    """
    xp, kappa = backend.xp, backend.xp.sqrt((diagonals[0] * diagonals[1]).sum())
    whitener = kappa * (
        shared.WHITENER_ROUNDING + shared.WHITENER_ROUNDING_SMALL_P / problem.p**0.5
    )
    family = xp.finfo(kappa.dtype).eps * problem.spec.family.rounding_allowance
    return xp.finfo(real).eps * (whitener + shared.TERM_ROUNDING) + family
