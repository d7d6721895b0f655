"""The public entry point: check, run, report."""

import jax
from jax import Array

from ._dispatch import route
from ._dispatch.request import Request, checked_request
from ._families import Family
from ._inputs.checks import Inputs
from ._process import shutdown_guard
from ._report.messages import report
from ._result import Result
from ._solvers import Variant
from ._status import ConvergenceWarning
from ._types import (
    ArrayLike,
    Count,
    Location,
    NanPolicy,
    Normalize,
    Rank,
    Shrinkage,
    ShrinkageTarget,
)


def solve(
    X: ArrayLike,
    variant: Variant = "auto",
    *,
    family: Family | None = None,
    location: Location = None,
    weights: ArrayLike | None = None,
    shrinkage: Shrinkage | None = 0.0,
    normalize: Normalize | None = None,
    nan_policy: NanPolicy = "raise",
    rank: Rank = None,
    init: Result | ArrayLike | None = None,
    precondition: bool = True,
    tol: ArrayLike | None = None,
    max_steps: Count | None = None,
    key: Array | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
    target: ShrinkageTarget = None,
) -> Result:
    """Compute Tyler's M-estimator: the Q with Q = T(Q) = (p/n) Σ xᵢxᵢᴴ / (xᵢᴴQ⁻¹xᵢ).

    `family` gives other row weights. It works under `jit`, `vmap` and `grad`, and on meshes.

    The leading axes of all arrays, a family's df or q included, broadcast to one batch of problems.
    So weights (K, n) beside X (n, p) give K fits, which share X.

    Args:
        X: real or complex samples as rows, (..., n, p).
        variant: `"auto"` (the fastest), `"gafw"`, `"afw"`, `"fw"`, `"fpi"`, `"anderson"`, or a
            solver object. `"gafw"` is the tuned GAFW; `GAFW(directions=1, line_search=False)`
            is the paper to the letter.
        family: None or `Tyler()`, `StudentT(df)` or `Huber(q)`.
        location: None for centred data, a centre (..., p), `"median"` for the spatial median,
            which depends on the columns' units, `"joint"` to estimate it with the shape, or
            `"mean"`, which is not robust. Tyler's estimator leaves out rows that equal the centre.
        weights: (..., n), not negative. A row of weight 0 is ignored, even if it holds NaN.
        shrinkage: a factor in [0, 1] towards the target, `"cv"` to choose it by leave-one-out
            likelihood, `"auto"` for the formula of Chen, Wiesel and Hero, or `"nonlinear"` to
            cross-validate each eigenvalue. It allows n ≤ p.
        normalize: `"trace"` (= p), `"det"` (= 1), `"variance"` (that of the columns, for risk) or
            `"gaussian"` (the median distance of normal data). None is `"trace"` for Tyler, and
            the own scale of the other families.
        nan_policy: `"raise"`, `"omit"` to leave out rows with a NaN, or `"marginalize"` to use
            every observed entry.
        rank: None for full rank, `"auto"` to fit within the span of the centred rows, or the
            number of leading directions to fit within.
        init: an earlier `Result` or a matrix (..., p, p) to start from. With `"joint"` or
            `StudentT("auto")`, a result also supplies the starting location or df.
        precondition: whether to whiten the data first.
        tol: the residual to certify. The default is 1e-8 in 64 bits and 1e-4 in 32.
        max_steps: the budget. The default depends on the variant and p.
        key: for Lanczos start vectors. None is a fixed key.
        history: whether to record `f` and the residual at each step.
        progress: whether to draw a progress bar on standard error.
        throw: whether to raise or warn on failure. Under a JAX transformation only
            `result.status` tells.
        target: `"diagonal"`, which makes the fit free of the columns' units, `"identity"`, or a
            positive definite matrix (..., p, p), of which only the shape matters. None is the
            identity in the data's units, or `"diagonal"` for `"cv"` and `"nonlinear"`.

    Raises:
        NoSolutionError: too few usable rows, or too many in one subspace.
        ValueError: NaN or infinity, a wrong shape, or a value out of its range.
        MemoryError: the three p x p matrices of the result cannot fit. It is a `ValueError` too.

    Example:
        >>> import tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=500, p=5)
        >>> result = tj.solve(X, variant="gafw")
        >>> bool(result.converged), result.Q.shape
        (True, (5, 5))
    """
    request = checked_request(
        Inputs(
            X, location=location, weights=weights, shrinkage=shrinkage, init=init, target=target
        ),
        variant=variant,
        family=family,
        normalize=normalize,
        nan_policy=nan_policy,
        rank=rank,
        precondition=precondition,
        tol=tol,
        max_steps=max_steps,
        history=history,
        progress=progress,
    )
    return solve_request(request, key, throw)


def solve_request(
    request: Request, key: Array | None, throw: bool, warning: type[Warning] = ConvergenceWarning
) -> Result:
    """Solve a checked request. If `throw`, raise or warn for a concrete result that failed."""
    with shutdown_guard:
        result = route.solve(request, key)
        if throw and not any(isinstance(a, jax.core.Tracer) for a in vars(result).values()):
            report(result, request, warning)
    return result
