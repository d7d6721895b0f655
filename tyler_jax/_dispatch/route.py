"""Run a checked request: without XLA for concrete arrays on a CPU, and otherwise compiled."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from .._backends import jax_backend, numpy_backend
from .._core.options import Limits, Options
from .._cpu import calls
from .._inputs import checks
from .._inputs.arrays import (
    AnyArray,
    cast,
    is_changed_by,
    loses_digits,
    unresolvable_columns,
    working_dtype,
)
from .._inputs.checks import Inputs
from .._inputs.memory import check_result_fits
from .._process import as_numpy
from .._result import Result
from .._runtime import host
from .._runtime.precision import in_64_bits, in_x64_context
from .._solvers import solver_for
from .._status import Status
from .._transforms import fit
from . import inner_solve, kernel_calls, programs
from .batching import over_batch, over_parts
from .inner_solve import InnerSolve
from .request import Request
from .solve_primitives import SpatialMedian


def solve(request: Request, key: Array | None) -> Result:
    """Return the result, without raising or warning for its status."""
    options, inputs, limits = request.options, request.inputs, request.limits
    placement = host.placement_of((*inputs, limits.tol, key))
    if placement is not None:
        shape = checks.batch_of(inputs) + inputs.X.shape[-2:]
        check_result_fits(shape, working_dtype(inputs.X), placement.device)
    has_location = options.estimates_location or inputs.location is not None
    unresolvable = unresolvable_columns(inputs.X, working_dtype(inputs.X)) if has_location else None
    if placement is not None and placement.is_cpu and unresolvable is None:
        inner = inner_solve.choose(options, key)
        if fit.is_needed(options):
            return _transform_in_numpy(request, key, inner, placement)
        if inner.eager is not None:
            return jax.tree.map(placement.put, inner.eager(options, inputs, limits))
    return _solve_compiled(request, key, unresolvable, placement)


def _transform_in_numpy(
    request: Request, key: Array | None, inner: InnerSolve, placement: host.Placement
) -> Result:
    """Run `_transforms` in NumPy around the inner solve, on a few members at a time."""

    def solve_inner(
        options: Options, inputs: Inputs[np.ndarray], limits: Limits[np.ndarray]
    ) -> Result:
        if inner.eager is not None:
            return inner.eager(options, inputs, limits)
        transformed = dataclasses.replace(request, options=options, inputs=inputs, limits=limits)
        with jax.default_device(placement.device):
            result = solve(transformed, key)
        writable: Result = jax.tree.map(lambda a: as_numpy(a).copy(), result)
        return writable

    inputs = request.inputs.map(as_numpy)
    limits = Limits(as_numpy(request.limits.tol), np.asarray(request.limits.max_steps))
    transformed = functools.partial(
        fit.fit, numpy_backend, solve_inner, request.options, limits=limits
    )
    # Without the kernel each size of part compiles its own program. So split then only if X is
    # shared, where a copy for each member would take too much memory.
    split = inner.eager is not None or checks.batch_of(inputs) != inputs.X.shape[:-2]
    result = over_parts(transformed, inputs, split=split)
    placed: Result = jax.tree.map(lambda a: placement.put(np.asarray(a)), result)
    return placed


def _solve_compiled(
    request: Request,
    key: Array | None,
    unresolvable: np.ndarray | None,
    placement: host.Placement | None,
) -> Result:
    """Round the inputs to the working precision, and run `_program` on them.

    `unresolvable` marks columns whose spread rounding would lose. They become invalid input.
    """
    options, inputs = request.options, request.inputs
    dtype, location = working_dtype(inputs.X), inputs.location
    has_location = options.estimates_location or location is not None
    if has_location and (loses_digits(inputs.X, dtype) or is_changed_by(location, dtype)):
        if isinstance(inputs.X, np.ndarray) and isinstance(location, np.ndarray):
            with np.errstate(invalid="ignore", over="ignore"):  # Centre before rounding.
                centre = np.where(np.isnan(location), np.inf, location)[..., None, :]
                offsets = np.subtract(inputs.X, centre, dtype=np.result_type(dtype, float))
            inputs = inputs._replace(X=offsets, location=None)
        else:
            options = dataclasses.replace(options, rounded_before_centring=True)
    if unresolvable is not None:
        inputs = inputs._replace(X=np.where(unresolvable, np.inf, inputs.X))
    inputs = checks.cast_inputs(inputs, dtype)
    if options.joint and options.nan_policy == "marginalize":
        options = dataclasses.replace(options, all_have_missing=_all_have_missing(inputs))
    if placement is None and in_x64_context():
        options = dataclasses.replace(options, in_x64_context=True)
    result = programs.run(_program, options, inputs, request.limits, key, placement)
    if inputs.location is None and location is not None:
        centre = np.broadcast_to(cast(location, dtype), result.location.shape)
        put = placement.put if placement else jax.device_put
        result = dataclasses.replace(result, location=put(centre.copy()))
    return result


def _program(
    options: Options, inputs: Inputs[Array], limits: Limits[Array], key: Array | None
) -> Result:
    """Trace the whole of `solve`: the inner solve, and `_transforms` around it if needed."""
    if not fit.is_needed(options):
        return inner_solve.choose(options, key).traced(options, inputs, limits)

    def transformed(inputs: Inputs[Array], limits: Limits[Array], key: Array | None) -> Result:
        return fit.fit(
            jax_backend, inner_solve.choose(options, key).traced, options, inputs, limits
        )

    run, batch = transformed, checks.batch_of(inputs)
    if batch != inputs.X.shape[:-2]:  # The transforms take the shape of the batch from X.
        run = functools.partial(over_batch, transformed, len(batch))
    run = functools.partial(in_64_bits, run) if options.in_x64_context else run
    return run(inputs, limits, key)


def _all_have_missing(inputs: Inputs[AnyArray]) -> bool:
    """Tell whether every member is known to have an incomplete row with a weight.

    It is known only for NumPy arrays, as reading a JAX array would wait for its device.
    """
    X, w = inputs.X, np.ones(1) if inputs.weights is None else inputs.weights
    if not (isinstance(X, np.ndarray) and isinstance(w, np.ndarray)):
        return False
    missing = np.isnan(X)
    return bool((missing.any(-1) & ~missing.all(-1) & (w > 0)).any(-1).all())


def exists_in_64_bits(request: Request, member: Inputs[np.ndarray]) -> bool:
    """Tell whether a member that has no solution in 32 bits has one for its 64-bit data."""
    solver = solver_for("auto")
    options = dataclasses.replace(
        request.options,
        solver=solver,
        history_length=0,
        progress=False,
        stored_dtype=np.dtype(float),
    )
    max_steps = np.asarray(solver.default_steps(member.X.shape[-1]), np.int32)
    limits = Limits(tol=np.asarray(checks.DEFAULT_TOL[32]), max_steps=max_steps)
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, and a TPU has no 64 bits to offer.
        return False
    with jax.enable_x64(True), jax.default_device(device):
        retry = dataclasses.replace(request, options=options, inputs=member, limits=limits)
        return int(as_numpy(solve(retry, None).status)) != Status.NO_SOLUTION


def median(inputs: Inputs[AnyArray], tol: AnyArray) -> tuple[Array, AnyArray]:
    """Return the spatial median of each member of the batch, and its status."""
    X, dtype, cpu_program = inputs.X, working_dtype(inputs.X), kernel_calls.default_cpu_program()
    placement, unresolvable = host.placement_of((*inputs, tol)), unresolvable_columns(X, dtype)
    if (
        cpu_program == "kernel"
        and placement is not None
        and placement.is_cpu
        and unresolvable is None
    ):
        call = kernel_calls.median_call(X, inputs.weights, tol, checks.batch_of(inputs), dtype)
        out = calls.call_eagerly(*call)
        return placement.put(out["location"]), out["status"]
    inputs = (
        inputs if unresolvable is None else inputs._replace(X=np.where(unresolvable, np.inf, X))
    )
    return programs.run_on_members(SpatialMedian(cpu_program), checks.cast_inputs(inputs), tol)
