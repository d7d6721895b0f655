"""Tell which solves the C++ kernel can do, and prepare its arguments for them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.options import Limits, Options
from .._cpu import has_cpu_kernel
from .._cpu.calls import Named, Shapes
from .._inputs.arrays import AnyArray, rounding_level
from .._inputs.checks import Inputs
from .._types import CpuProgram
from . import layout

KernelCall = tuple[Named, Named, Shapes]
"""The settings, the input arrays and the outputs' shapes, as the functions of `calls` take them."""


def default_cpu_program() -> CpuProgram:
    return "kernel" if has_cpu_kernel() else "jax"


def suits_kernel(options: Options, key: Array | None) -> bool:
    """Tell whether the kernel can do the whole solve, if the arrays are on one CPU."""
    reports_steps = options.history_length or options.progress
    if options.wide or reports_steps or options.rounded_before_centring or not options.precondition:
        return False
    return options.cpu_program == "kernel" and options.solver.runs_in_kernel(key)


def solve_call(
    options: Options,
    inputs: Inputs[AnyArray],
    limits: Limits[AnyArray],
    batch: tuple[int, ...],
    dtype: np.dtype,
) -> KernelCall:
    """Return the kernel's arguments for a solve whose results have this batch shape and type."""
    p = inputs.X.shape[-1]
    solver_settings, solver_arrays = options.solver.kernel_arguments(p, dtype)
    settings = {
        "operation": "solve",
        "family": options.family.__name__,
        "location": options.location,
        "normalize": options.normalize,
        "nan_policy": options.nan_policy,
        "rank": options.rank,
        "automatic_shrinkage": options.automatic_shrinkage,
        "automatic_df": options.automatic_df,
        "target_given": options.target_given,
        "rescales_start": options.rescales_start or None,
        "eps": np.finfo(dtype).eps,
        "stored_eps": None if options.rank is None else jnp.finfo(options.stored_dtype).eps,
        "rounding_level": None if options.rank is None else rounding_level(options.stored_dtype),
        **solver_settings,
    }
    arrays = inputs._asdict() | limits._asdict() | solver_arrays
    return settings, arrays, layout.solve_shapes(options, batch, inputs.X.shape, dtype)


def median_call(
    X: AnyArray, weights: AnyArray | None, tol: AnyArray, batch: tuple[int, ...], dtype: np.dtype
) -> KernelCall:
    """Return the kernel's arguments for a spatial median."""
    settings = {"operation": "median", "location": "median", "eps": np.finfo(dtype).eps}
    arrays = {"X": X, "weights": weights, "tol": tol}
    return settings, arrays, layout.median_shapes(batch, X.shape[-1], dtype)
