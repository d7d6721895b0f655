"""The public entry point: check, run, report."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ._cpu import calls
from ._dispatch import layout, programs
from ._dispatch.request import Choices, Request, checked_request
from ._families import Family
from ._inputs import checks
from ._inputs.arrays import cast, hidden_columns, is_changed_by, loses_digits, working_dtype
from ._inputs.checks import Inputs
from ._linalg import host
from ._program.options import Limits
from ._report.messages import report
from ._result import Result
from ._solvers import Anderson, Solver
from ._status import ConvergenceWarning, Status


def solve(
    X: Any,
    variant: str | Solver = "auto",
    *,
    family: Family | None = None,
    location: Any = None,
    weights: Any = None,
    shrinkage: Any = 0.0,
    normalize: str | None = None,
    nan_policy: str = "raise",
    rank: int | str | None = None,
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

    `family` gives other row weights. It works under `jit`, `vmap` and `grad`, and on meshes.

    Args:
        X: real or complex samples as rows, (..., n, p). Leading axes are a batch.
        variant: `"auto"` (the fastest), `"gafw"`, `"afw"`, `"fw"`, `"fpi"`, `"anderson"`, or a
            solver object. `"gafw"` is the tuned GAFW; `GAFW(directions=1, line_search=False)`
            is the paper to the letter.
        family: None or `Tyler()`, `StudentT(df)` or `Huber(q)`.
        location: None for centred data, a centre (..., p), `"median"` for the spatial median,
            which depends on the columns' units, or `"joint"` to estimate it with the shape.
            Tyler's estimator leaves out rows that equal the centre.
        weights: (..., n), not negative. A row of weight 0 is ignored, even if it holds NaN.
        shrinkage: a factor in [0, 1] towards the identity, or `"auto"`. It allows n ≤ p.
        normalize: `"trace"` (= p), `"det"` (= 1), or `"gaussian"` (for normal data, the
            covariance). None is `"trace"` for Tyler, and the own scale of the other families.
        nan_policy: `"raise"`, `"omit"` to leave out rows with a NaN, or `"marginalize"` to use
            every observed entry.
        rank: None for full rank, `"auto"` to fit within the span of the centred rows, or the
            number of leading directions to fit within.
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
    inputs = Inputs(X, location, weights, shrinkage, init)
    choices = Choices(variant, family, normalize, nan_policy, rank, precondition, history, progress)
    return solve_request(checked_request(inputs, choices, tol, max_steps), key, throw)


def solve_request(
    request: Request, key: Array | None, throw: bool, warning: type[Warning] = ConvergenceWarning
) -> Result:
    result = _run(request, key)
    if throw and not any(isinstance(a, jax.core.Tracer) for a in vars(result).values()):
        report(result, request, _exists_in_64_bits, warning)
    return result


def _run(request: Request, key: Array | None) -> Result:
    options, given, limits, *_ = request
    dtype, uncentred = working_dtype(given.X), options.centre or given.location is not None
    place = host.place_of((*given, limits.tol, key))
    hidden = hidden_columns(given.X, dtype) if uncentred else None
    if options.suits_kernel and place is not None and place.is_cpu and hidden is None:
        call = layout.kernel_call(options, given, limits, given.X.shape[:-2], dtype)
        return layout.result_of(calls.now(*call), place.put)

    inputs, location = given, given.location
    if uncentred and (loses_digits(given.X, dtype) or is_changed_by(location, dtype)):
        if isinstance(given.X, np.ndarray) and isinstance(location, np.ndarray):
            with np.errstate(invalid="ignore", over="ignore"):  # Centre before rounding.
                centre = np.where(np.isnan(location), np.inf, location)[..., None, :]
                offsets = np.subtract(given.X, centre, dtype=np.result_type(dtype, float))
            inputs = given._replace(X=offsets, location=None)
        else:
            options = dataclasses.replace(options, blurred=True)
    if hidden is not None:
        inputs = inputs._replace(X=np.where(hidden, np.inf, inputs.X))
    result = programs.run(options, checks.rounded(inputs, dtype), limits, key, place)
    if inputs.location is None and location is not None:
        centre = np.broadcast_to(cast(location, dtype), result.location.shape)
        result = dataclasses.replace(
            result, location=(place.put if place else jax.device_put)(centre.copy())
        )
    return result


def _exists_in_64_bits(request: Request, member: Inputs) -> bool:
    """Tell whether a 32-bit "no solution" is due to the rounding of 64-bit data."""
    options = dataclasses.replace(
        request.options, solver=Anderson(), history_length=0, progress=False, stored=np.dtype(float)
    )
    limits = Limits(np.asarray(1e-4), np.asarray(1000, np.int32))
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, and a TPU has no 64 bits to offer.
        return False
    with jax.enable_x64(True), jax.default_device(device):
        result = _run(Request(options, member, limits), None)
        return int(result.status) != Status.NO_SOLUTION
