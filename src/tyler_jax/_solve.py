"""The public entry point: check, run, report."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _inputs, _normalize
from ._arrays import loses_digits
from ._batching import beside
from ._driver import Limits
from ._inputs import Inputs
from ._pipeline import Options, run
from ._report import report, too_few_rows
from ._result import Result
from ._solvers import Solver, solver_for
from ._status import NoSolutionError, Status


def solve(
    X: Any,
    variant: str | Solver = "auto",
    *,
    location: Any = None,
    weights: Any = None,
    shrinkage: Any = 0.0,
    normalize: str = "trace",
    init: Any = None,
    precondition: bool = True,
    tol: Any = None,
    max_steps: int | None = None,
    key: Array | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
) -> Result:
    """Compute Tyler's M-estimator: the Q with Q = T(Q) = (p/n) Σ xᵢxᵢᴴ / (xᵢᴴQ⁻¹xᵢ).

    It works under `jit`, `vmap` and `grad`, and on sharded arrays.

    Args:
        X: real or complex samples as rows, (..., n, p). Leading axes are a batch.
        variant: `"auto"` (the fastest), `"gafw"`, `"afw"`, `"fw"`, `"fpi"`, `"anderson"`, or a
            solver object. `"gafw"` is the tuned GAFW; `GAFW(directions=1, line_search=False)`
            is the paper to the letter.
        location: None for centred data, a centre (..., p), `"median"` for the spatial median,
            or `"joint"` to estimate it with the shape. Rows equal to the centre are left out.
        weights: (..., n), not negative. A row of weight 0 is ignored, even if it holds NaN.
        shrinkage: a factor in [0, 1] towards the identity, or `"auto"`. It allows n ≤ p.
        normalize: `"trace"` (= p), `"det"` (= 1), or `"gaussian"` (for normal data, the
            covariance).
        init: a starting matrix (..., p, p), such as an earlier `result.Q`.
        precondition: whether to whiten the data first.
        tol: the residual to certify. The default is 1e-8 in 64 bits and 1e-4 in 32.
        max_steps: the budget. The default depends on the variant and p.
        key: for Lanczos start vectors. None is a fixed key.
        history: whether to record `f` and the residual at each step.
        progress: whether to draw a progress bar on standard error.
        throw: whether to raise or warn on failure. Under a JAX transformation only
            `result.status` tells.

    Raises:
        NoSolutionError: too few usable rows, or too many in one subspace.
        ValueError: NaN or infinity, a wrong shape, or a value out of its range.

    Example:
        >>> import tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=500, p=5)
        >>> result = tj.solve(X, variant="gafw")
        >>> bool(result.converged), result.Q.shape
        (True, (5, 5))
    """
    solver = solver_for(variant)
    centre = location if isinstance(location, str) else None
    automatic = _inputs.is_automatic(shrinkage)
    if centre is not None:
        _inputs.check_choice(centre, "location", ("median", "joint"), ", an array or None")
    _inputs.check_choice(normalize, "normalize", _normalize.CHOICES)
    given = _inputs.checked(
        Inputs(X, None if centre else location, weights, None if automatic else shrinkage, init)
    )
    n, p = given.X.shape[-2:]
    shrunk = automatic or given.shrinkage is not None
    solver.check_shrinkage(shrunk)
    if n <= p and p > 1 and not shrunk:
        raise NoSolutionError(too_few_rows(n, p))
    max_steps = solver.default_steps(p) if max_steps is None else max_steps
    _inputs.check_count(max_steps, "max_steps")

    history_length = int(max_steps) if history else 0
    options = Options(
        solver, centre, automatic, normalize, bool(precondition), history_length, bool(progress)
    )
    limits = Limits(_inputs.tolerance(tol, given.X), np.asarray(min(max_steps, 2**30), np.int32))
    inputs = _inputs.rounded(given, centred=location is None)
    shrinkage, placed_limits = beside(inputs.X, (inputs.shrinkage, limits))
    result: Result = run(options, inputs._replace(shrinkage=shrinkage), placed_limits, key)

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        return result
    if loses_digits(given.X, result.Q.dtype):
        result = _confirm_no_solution(result, options, given)
    if throw:
        report(result, given, limits.tol)
    return result


def _confirm_no_solution(result: Result, options: Options, given: Inputs) -> Result:
    """Check a 32-bit "no solution" on the 64-bit data. Where it is false, the input is invalid."""
    status = np.asarray(result.status)
    doubtful = status == Status.NO_SOLUTION
    if not doubtful.any():
        return result
    solver = solver_for("auto")
    options = dataclasses.replace(options, solver=solver, history_length=0, progress=False)
    limits = Limits(np.asarray(1e-4), np.asarray(solver.default_steps(given.X.shape[-1]), np.int32))
    with jax.enable_x64(True), jax.default_device("cpu"):
        inputs = _inputs.rounded(jax.tree.map(np.asarray, given))
        members = jax.tree.map(lambda a: np.asarray(a)[doubtful], _inputs.uniform(inputs))
        confirmed = np.asarray(run(options, members, limits, None).status) == Status.NO_SOLUTION
    status = status.copy()
    status[doubtful] = np.where(confirmed, Status.NO_SOLUTION, Status.INVALID_INPUT)
    return dataclasses.replace(result, status=jnp.asarray(status))
