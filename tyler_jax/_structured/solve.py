"""The entry point `solve_structured`: check, run, report."""

import math
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np

from .._dispatch import kernel_calls, programs
from .._dispatch.request import MAX_STEPS, check_parameter, checked_family
from .._dispatch.solve_primitives import SpatialMedian
from .._families import Family
from .._inputs import checks, labels
from .._inputs.arrays import AnyArray, unresolvable_columns, working_dtype
from .._inputs.checks import Inputs
from .._inputs.memory import check_result_fits
from .._process import shutdown_guard
from .._runtime import host
from .._status import ConvergenceWarning
from .._types import ArrayLike, Count, Location, LocationName, Normalize
from .pipeline import StructuredSolve
from .report import Call
from .result import STRUCTURES, StructuredResult
from .structure import Structure

_DEFAULT_MAX_STEPS = 2000
# Data with fewer entries than this is padded, so that similar numbers of rows share a program.
_MAX_PADDED_ENTRIES = 2**22


def solve_structured(
    X: ArrayLike,
    structure: Structure[Any, Any],
    *,
    family: Family | None = None,
    location: Location = None,
    weights: ArrayLike | None = None,
    shrinkage: ArrayLike | None = 0.0,
    normalize: Normalize | None = None,
    init: StructuredResult | None = None,
    tol: ArrayLike | None = None,
    max_steps: Count | None = None,
    progress: bool = False,
    throw: bool = True,
) -> StructuredResult:
    """Minimise the objective of Tyler's estimator, or another family's, over a structured Q.

    It works under `jit`, `vmap` and `grad`, and leading axes are a batch, as in `solve`. A fit that
    has converged is a stationary point. For `Factor` or `Toeplitz` it need not be the minimum.

    Args:
        X: real or complex samples as rows, (..., n, p).
        structure: `Factor(k)`, `Kronecker(a, b)` or `Toeplitz()`.
        family, location, weights, normalize, tol, progress, throw: as in `solve`.
        shrinkage: a factor in [0, 1] towards a multiple of the identity.
        init: an earlier fit of the same structure to start from.
        max_steps: the limit on evaluations of the objective. The default is 2,000.

    Raises:
        NoSolutionError: too few rows for the structure, or a constant column.
        ValueError: NaN or infinity, a structure that does not suit X, or a value out of its range.

    Example:
        >>> import tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=20, p=8)
        >>> fit = tj.solve_structured(X, tj.Toeplitz())
        >>> bool(fit.converged), fit.parameters.column.shape, fit.Q.shape
        (True, (8,), (8, 8))
    """
    if type(structure) not in STRUCTURES:
        raise TypeError(
            f"Unknown structure {structure!r}. Pass tj.Factor(k), tj.Kronecker(a, b) or "
            "tj.Toeplitz()."
        )
    given = Inputs[Any](X, location=location, weights=weights, shrinkage=shrinkage)
    call = checked_call(given, structure, checked_family(family), normalize, tol, progress)
    # This is not in `checked_call`, as `RobustFactorAnalysis` may exceed Ledermann's bound.
    structure.check(call.inputs.X.shape[-1], call.inputs.X.dtype.kind == "c")
    if init is not None:
        call = call._replace(inputs=_with_start(call, init))
    with shutdown_guard:
        fit = run(call, max_steps)
        if throw and not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(fit)):
            call.report(fit, ConvergenceWarning)
    return fit


def checked_call(
    given: Inputs[Any],
    structure: Structure[Any, Any],
    family: Family,
    normalize: Normalize | None,
    tol: ArrayLike | None,
    progress: bool = False,
) -> Call:
    """Convert the arguments of `solve_structured`, and check all that names and shapes allow."""
    location: Any = given.location if isinstance(given.location, str) else None
    if location is not None:
        checks.check_choice(location, "location", get_args(LocationName), ", an array or None")
    if normalize is not None:
        checks.check_choice(normalize, "normalize", get_args(Normalize), " or None")
    if isinstance(given.shrinkage, str):
        raise ValueError(
            f"A structured fit has no rule {given.shrinkage!r} for its shrinkage. Pass a number in "
            "[0, 1], such as the one with the best held-out likelihood."
        )
    automatic_df = family.has_df and isinstance(family.parameter, str)
    if automatic_df:
        checks.check_choice(family.parameter, "df", ("auto",), ", or a positive number")
    given = given._replace(
        location=None if location else given.location,
        parameter=None if automatic_df else family.parameter,
    )
    inputs = checks.check_inputs(
        labels.aligned(given),
        parameter_name=family.parameter_name,
        shrinkage_rule=None,
        limits_columns=structure.forms_dense_matrices,
    )
    if family.parameter_name and not automatic_df:
        check_parameter(type(family), inputs.parameter)
    normalize = "trace" if normalize is None and family.scale_free else normalize
    median = SpatialMedian(kernel_calls.default_cpu_program())
    solve = StructuredSolve(
        structure, type(family), location, automatic_df, normalize, bool(progress), median
    )
    names = labels.of_columns(given.X, inputs.X.shape[-1])
    return Call(solve, inputs, checks.tolerance(tol, inputs.X), names)


def _with_start(call: Call, init: object) -> Inputs[AnyArray]:
    """Return the inputs with an earlier fit's parameters, as one row, and its location and df."""
    solve, inputs, X = call.solve, call.inputs, call.inputs.X
    if not (
        isinstance(init, StructuredResult)
        and type(init.structure) is type(solve.structure)
        and init.structure.parameter_shapes(init.location.shape[-1])
        == solve.structure.parameter_shapes(X.shape[-1])
        and (init.location.dtype.kind != "c" or X.dtype.kind == "c")
        and checks.can_broadcast(init.status.shape, checks.batch_of(inputs))
    ):
        given = init if isinstance(init, StructuredResult) else type(init).__name__
        raise ValueError(
            f"init must be None or an earlier fit of {solve.structure}, to data of the type of X "
            f"with {X.shape[-1]} columns, whose batch broadcasts against this one; got {given}."
        )
    fit, batch = jax.lax.stop_gradient(init), init.status.shape
    rows = [a.reshape(*batch, 1, math.prod(a.shape[len(batch) :])) for a in fit.parameters]
    return inputs._replace(
        init=jnp.concatenate([row.astype(working_dtype(X)) for row in rows], -1),
        init_location=fit.location if solve.location == "joint" else None,
        init_df=fit.df if solve.automatic_df else None,
    )


def run(call: Call, max_steps: Count | None, seed: int = 0) -> StructuredResult:
    """Return the fit, without raising or warning for its status. `seed` is for its start."""
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
    checks.check_count(max_steps, "max_steps")
    call.check_row_count()
    inputs, dtype = call.inputs, working_dtype(call.inputs.X)
    has_location = call.solve.location is not None or inputs.location is not None
    if has_location and (unresolvable := unresolvable_columns(inputs.X, dtype)) is not None:
        inputs = inputs._replace(X=np.where(unresolvable, np.inf, inputs.X))  # That is invalid.
    inputs = checks.cast_inputs(inputs)
    if (placement := host.placement_of((*inputs, call.tol))) is not None:
        if call.solve.structure.forms_dense_matrices:
            check_result_fits(
                checks.batch_of(inputs) + inputs.X.shape[-2:], dtype, placement.device
            )
        if inputs.X.size < _MAX_PADDED_ENTRIES and not checks.batch_of(inputs):
            inputs = programs.pad_rows(inputs, placement, coarse=True)
    limit = np.asarray(min(int(max_steps), MAX_STEPS), np.int32)
    return programs.run_on_members(call.solve, inputs, call.tol, limit, np.asarray(seed, np.uint32))
