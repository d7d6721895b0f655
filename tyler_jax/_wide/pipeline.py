"""The stages of a solve in the rows' span: location, iteration, dense matrices and certificate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _thresholds as shared
from .._backends import A, Backend
from .._backends.generic import row_lengths, safe_divide, squared_magnitudes
from .._core.options import Limits, Options
from .._core.pipeline import SolveOutput
from .._inputs.checks import Inputs
from .._linalg.dense import adjoint, hermitian
from .._normalization import det_scale, median_distance_ratio
from .._result import History, Result
from .._status import RUNNING, Status
from . import equations, matrices, newton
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


def solve_single(
    backend: Backend[A],
    median: SpatialMedian[A],
    options: Options,
    inputs: Inputs[A],
    limits: Limits[A],
    dtype: np.dtype,
    show_progress: Callable[..., None] | None = None,
) -> SolveOutput:
    """Solve one shrunk problem with complete rows, in the precision of its inputs.

    Args:
        median: an implementation of the spatial median, which gets at most n columns.
        dtype: the type of the results, which may have fewer digits than the inputs.
        show_progress: `progress.show`, or None.
    """
    xp, real = backend.xp, backend.xp.finfo(dtype).dtype
    with backend.ignore_float_errors():
        X, weights, valid = usable_rows(backend, options, inputs)
        anchor, offsets, median_status = _initial_location(
            backend, median, options, inputs._replace(X=X, weights=weights), limits.tol, dtype
        )
        valid &= xp.isfinite(offsets).all() & xp.isfinite(anchor).all()
        offsets = xp.where(valid, offsets, 0)
        s = row_factors(backend, options, offsets)
        rows = offsets * s[:, None]
        problem = build_problem(backend, options, inputs, backend.row_coordinates(rows), s, weights)

        start, valid_start = _start(backend, problem, rows, inputs.init)
        needs_rows = options.family.scale_free or options.target_given
        unshrunk = False if inputs.shrinkage is None else inputs.shrinkage == 0
        status = xp.where(unshrunk | (needs_rows & ~rows.any()), Status.NO_SOLUTION.value, RUNNING)
        status = xp.where(valid & valid_start, status, Status.INVALID_INPUT.value)
        run = newton.solve(
            backend,
            problem,
            start,
            status,
            limits._replace(tol=limits.tol / 2),  # The other half is for the dense matrices.
            options.history_length,
            rows_equal_to=lambda j: (X[j] == X).all(1),
            show_progress=show_progress
            and (lambda k, residual: show_progress(k, residual, limits.tol)),
        )

        # From here on the rows are in the data's coordinates, about the location as it is returned.
        location, unknowns, problem = anchor, run.unknowns, problem._replace(rows=rows)
        if options.joint:
            location = joint_location(backend, problem, unknowns, anchor).astype(dtype)
            if unknowns.coincident is not None:
                row = X[unknowns.coincident.argmax()].astype(dtype)
                location = xp.where(unknowns.coincident.any(), row, location)
            rows = offsets_from(backend, X, weights, location) * s[:, None]
        iterate = equations.iterate_about(backend, problem, unknowns, rows)
        fields, size = _certified_matrices(
            backend, options, problem, unknowns, iterate, location, limits.tol, dtype
        )

        residual = fields["residual"]
        status = xp.where(run.status == Status.CONVERGED.value, Status.STALLED.value, run.status)
        status = xp.where(
            (residual <= limits.tol) & (status < Status.NO_SOLUTION.value),
            Status.CONVERGED.value,
            status,
        )
        status = xp.maximum(status, median_status)
        in_range = xp.isfinite(
            fields["Q"].diagonal() + fields["Q_inv"].diagonal()
        ).all() & xp.isfinite(residual)
        status = xp.where(
            in_range | (status >= Status.NO_SOLUTION.value), status, Status.INVALID_INPUT.value
        )
        if show_progress is not None:
            show_progress(run.num_steps, residual, limits.tol, last=True)

        failed, df = status >= Status.NO_SOLUTION.value, inputs.parameter
        if unknowns.df is not None:
            df = backend.nan_if(failed, unknowns.df)
        rho = iterate.shrinkage if inputs.shrinkage is None else inputs.shrinkage
        # With NumPy as the back end, the fields are NumPy arrays until the caller converts them.
        others: dict[str, Any] = {
            "location": location.astype(dtype),
            "shrinkage": rho.astype(real),
            "num_steps": run.num_steps,
            "status": status.astype(xp.int32),
            "history": History(*run.history.astype(real)) if options.history_length else None,
            "df": df.astype(real) if df is not None and options.family.has_df else None,
        }
        others |= {name: backend.nan_if(failed, a) for name, a in fields.items()}
        result = Result(**others)
        fraction = unknowns.coincident_fraction
        outputs: tuple[Any, ...] = (
            size,
            anchor,
            None,
            median_status,
            fraction,
            unknowns.u,
            s,
            unknowns.coincident,
        )
        return SolveOutput(result, *outputs)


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
        return mu, xp.where(weights[:, None] > 0, X - mu, 0), status
    matters = not options.joint or options.fixes_shrinkage_at_median(has_missing=False)
    tol = tol if matters else xp.maximum(tol, shared.INITIAL_LOCATION_TOL)
    mu, of_median = spatial_median(backend, median, X, weights, tol, dtype)
    return (
        mu,
        offsets_from(backend, X, weights, mu),
        of_median.astype(xp.int32) if matters else status,
    )


def _start(
    backend: Backend[A], problem: WideProblem[A], rows: A, init: A | None
) -> tuple[Unknowns[A], A | bool]:
    """Return the unknowns to start from, and whether `init` is valid.

    They are the weights under `init`, or else under a multiple of I of the data's size. `rows` are
    the problem's, in the data's coordinates.
    """
    xp, spec, p, s = backend.xp, problem.spec, problem.p, problem.s
    d, valid = squared_magnitudes(rows).sum(1), True
    if init is not None:
        size = init.diagonal().real.mean()
        W = backend.cholesky_and_inverse(hermitian(init) / size)[1]
        asymmetry = abs(init - adjoint(init)).max() / size
        valid = (size > 0) & (asymmetry <= xp.finfo(s.dtype).eps ** shared.HERMITIAN_TOL_EXPONENT)
        valid &= xp.isfinite(W).all()
        d = squared_magnitudes(backend.mm(rows, W.T)).sum(1) / (
            1 if spec.family.scale_free else size
        )
    elif not spec.family.scale_free:
        assert problem.shrinkage is not None
        typical = lower_median(backend, xp.sqrt(d / p) / s, d > 0)
        rho = 0 if spec.target_given else problem.shrinkage
        d = d / xp.maximum((1 - rho) * typical * typical + rho, xp.finfo(s.dtype).tiny)
    df = xp.asarray(shared.INITIAL_DF, s.dtype) if spec.automatic_df else None
    u = equations.family_terms(backend, problem, df, d).u
    u = xp.where(xp.isfinite(u) & (u > 0), u, p)
    if not problem.has_tyler_location:
        return Unknowns(u, df), valid
    return Unknowns(u, df, (problem.weights > 0) & ~rows.any(1), xp.zeros((), s.dtype)), valid


def joint_location(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], initial: A
) -> A:
    """Return the joint location, for a problem whose rows are in the data's coordinates."""
    q = equations.location_weights(backend, problem, unknowns)
    return initial + backend.mm(q, problem.rows)


def _certified_matrices(
    backend: Backend[A],
    options: Options,
    problem: WideProblem[A],
    unknowns: Unknowns[A],
    iterate: Iterate[A],
    location: A,
    tol: A,
    dtype: np.dtype,
) -> tuple[dict[str, Any], A]:
    """Return the result's three matrices, `f` and `residual`, and the whitener's scale factor.

    The residual comes from the rows as the dense whitener transforms them.
    """
    xp, root, real = backend.xp, backend.xp.sqrt(iterate.alpha), backend.xp.finfo(dtype).dtype
    lengths = xp.sqrt(iterate.b) / root
    factors = matrices.factorize(backend, iterate.rows * lengths[:, None])
    bound = _REFINEMENT_THRESHOLD * tol
    factors, Z, error = matrices.refine(backend, factors, iterate.rows, lengths, bound)
    Z /= root
    d, diagonals = squared_magnitudes(Z).sum(1), matrices.diagonals(backend, factors)
    log_det = 2 * xp.log(root / factors.W.diagonal().real).sum()
    f = equations.objective(backend, problem, unknowns.df, iterate, d, log_det)
    size = normalizing_scale(backend, options, problem, unknowns, iterate, d, log_det)

    residual = equations.residual(backend, problem, unknowns, iterate, Z)
    residual += xp.hypot(error, _rounding_allowance(backend, problem, diagonals, real))
    if options.rounded_before_centring:
        whitened = row_lengths(backend, xp.sqrt(diagonals[1]) * abs(location) / root)[0]
        inverse_distances = iterate.w * problem.s * safe_divide(backend, 1, xp.sqrt(d))
        sensitivity = inverse_distances.sum() if options.family.scale_free else 1
        residual += xp.finfo(real).eps * whitened * sensitivity / 2

    factors, W = matrices.output_whitener(backend, factors, root / size, dtype)
    Q, Q_inv = matrices.scatter_and_inverse(backend, factors, diagonals, root / size, dtype)
    fields = {
        "Q": Q,
        "Q_inv": Q_inv,
        "whitener": W,
        "f": f.astype(real),
        "residual": residual.astype(real),
    }
    return fields, size


def normalizing_scale(
    backend: Backend[A],
    options: Options,
    problem: WideProblem[A],
    unknowns: Unknowns[A],
    iterate: Iterate[A],
    d: A,
    log_det: A,
) -> A:
    """Return the s for which the iterate over s² has the scale that `normalize` asks for."""
    xp, p = backend.xp, problem.p
    if options.normalize is None:
        return xp.ones_like(log_det)
    if options.normalize == "trace":
        return xp.sqrt(equations.trace(problem, iterate) / p)
    if options.normalize == "det":
        return det_scale(backend, log_det, p)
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
