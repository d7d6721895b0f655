"""Send concrete arrays on a CPU straight to the kernel, and all else to a compiled program."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backends import numpy_backend
from .._core.options import Limits, Options
from .._cpu import calls
from .._inputs import checks
from .._inputs.arrays import cast, hidden_columns, is_changed_by, loses_digits, working_dtype
from .._inputs.checks import Inputs
from .._result import Result
from .._runtime import host
from .._runtime.precision import in_x64_context
from .._solvers import Anderson
from .._status import Status
from .._transforms import fit
from . import layout, programs, solve_primitives
from .batching import in_parts
from .request import Request


def solve(request: Request, key: Array | None) -> Result:
    options, given, limits, *_ = request
    dtype, uncentred = working_dtype(given.X), options.location or given.location is not None
    place = host.placement_of((*given, limits.tol, key))
    hidden = hidden_columns(given.X, dtype) if uncentred else None
    if place is not None and place.is_cpu and hidden is None:
        if fit.is_needed(options):
            return _around(request, key, place)
        if layout.suits_kernel(options, key):
            return layout.result_of(_by_kernel(options, given, limits), place.put)

    inputs, location = given, given.location
    if uncentred and (loses_digits(given.X, dtype) or is_changed_by(location, dtype)):
        if isinstance(given.X, np.ndarray) and isinstance(location, np.ndarray):
            with np.errstate(invalid="ignore", over="ignore"):  # Centre before rounding.
                centre = np.where(np.isnan(location), np.inf, location)[..., None, :]
                offsets = np.subtract(given.X, centre, dtype=np.result_type(dtype, float))
            inputs = given._replace(X=offsets, location=None)
        else:
            options = dataclasses.replace(options, rounded_before_centring=True)
    if hidden is not None:
        inputs = inputs._replace(X=np.where(hidden, np.inf, inputs.X))
    inputs = checks.cast_inputs(inputs, dtype)
    if options.spec.joint and options.nan_policy == "marginalize":
        options = dataclasses.replace(options, incomplete=_all_have_gaps(inputs))
    if place is None and in_x64_context():
        options = dataclasses.replace(options, in_x64_context=True)
    result = programs.run(options, inputs, limits, key, place)
    if inputs.location is None and location is not None:
        centre = np.broadcast_to(cast(location, dtype), result.location.shape)
        put = place.put if place else jax.device_put
        result = dataclasses.replace(result, location=put(centre.copy()))
    return result


def _by_kernel(options: Options, given: Inputs, limits: Limits) -> dict[str, np.ndarray]:
    batch, dtype = given.X.shape[:-2], working_dtype(given.X)
    return calls.call_eagerly(*layout.kernel_call(options, given, limits, batch, dtype))


def _around(request: Request, key: Array | None, place: host.Placement) -> Result:
    """Run the code around the solve in NumPy, on a few members at a time."""
    options, given, limits, *_ = request

    def inner(options: Options, inputs: Inputs, limits: Limits) -> Result:
        if layout.suits_kernel(options, key):
            return layout.result_of(_by_kernel(options, inputs, limits))
        with jax.default_device(place.device):
            result: Result = jax.device_get(solve(Request(options, inputs, limits), key))
        return result

    arrays = Inputs(*(None if a is None else np.asarray(a) for a in given))
    limits = limits._replace(tol=np.asarray(limits.tol))
    parts = in_parts(arrays) if layout.suits_kernel(options, key) else [arrays]
    results = [fit.fit(numpy_backend, inner, options, part, limits) for part in parts]
    join = np.concatenate if len(results) > 1 else lambda some: np.asarray(some[0])
    joined: Result = jax.tree.map(lambda *some: place.put(join(some)), *results)
    return joined


def _all_have_gaps(inputs: Inputs) -> bool:
    """Only NumPy arrays tell that without a wait for the device."""
    X, w = inputs.X, np.ones(1) if inputs.weights is None else inputs.weights
    if not (isinstance(X, np.ndarray) and isinstance(w, np.ndarray)):
        return False
    missing = np.isnan(X)
    return bool((missing.any(-1) & ~missing.all(-1) & (w > 0)).any(-1).all())


def exists_in_64_bits(request: Request, member: Inputs) -> bool:
    """Tell whether a 32-bit "no solution" is due to the rounding of 64-bit data."""
    options = dataclasses.replace(
        request.options, solver=Anderson(), history_length=0, progress=False, stored=np.dtype(float)
    )
    steps = options.solver.default_steps(member.X.shape[-1])
    limits = Limits(np.asarray(checks.DEFAULT_TOL[32]), np.asarray(steps, np.int32))
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, and a TPU has no 64 bits to offer.
        return False
    with jax.enable_x64(True), jax.default_device(device):
        result = solve(Request(options, member, limits), None)
        return int(result.status) != Status.NO_SOLUTION


def median(given: Inputs, tol: Any) -> Any:
    """Return the spatial median and its status."""
    dtype, cpu_program = working_dtype(given.X), layout.default_cpu_program()
    place, hidden = host.placement_of((*given, tol)), hidden_columns(given.X, dtype)
    if cpu_program == "kernel" and place is not None and place.is_cpu and hidden is None:
        out = calls.call_eagerly(
            *layout.median_call(given.X, given.weights, tol, given.X.shape[:-2], dtype)
        )
        return place.put(out["location"]), out["status"]
    given = given if hidden is None else given._replace(X=np.where(hidden, np.inf, given.X))
    return programs.each_member(
        solve_primitives.Median(cpu_program), checks.cast_inputs(given), tol
    )
