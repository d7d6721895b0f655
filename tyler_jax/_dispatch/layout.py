"""The arrays that a solve and a median return, and when and how the kernel is called for them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.options import Limits, Options
from .._core.pipeline import SolveOutput
from .._cpu import has_cpu_kernel
from .._cpu.calls import Named, Shapes
from .._inputs.arrays import rounding_level
from .._inputs.checks import Inputs
from .._result import History, Result
from .._solvers import GAFW, Anderson, gafw_dense

Call = tuple[Named, Named, Shapes]

_BESIDE = ("scale_factor", "initial_location", "projector", "median_status", "coincident_fraction")


def shapes(options: Options, batch: tuple[Any, ...], p: int, dtype: np.dtype) -> Shapes:
    real, whole = jnp.finfo(dtype).dtype, np.dtype(np.int32)
    matrix, vector = ((*batch, p, p), dtype), ((*batch, p), dtype)
    out = dict.fromkeys(("Q", "Q_inv", "whitener"), matrix)
    out |= dict.fromkeys(("location", "initial_location"), vector)
    out |= dict.fromkeys(("shrinkage", "f", "residual", "scale_factor"), (batch, real))
    out |= dict.fromkeys(("num_steps", "status", "median_status"), (batch, whole))
    if options.spec.family.has_df:
        out["df"] = batch, real
    if options.spec.joint and options.spec.family.scale_free:
        out["coincident_fraction"] = batch, real
    if options.rank is not None:
        out |= {"rank": (batch, whole), "projector": matrix}
    if options.history_length:
        out["history"] = (*batch, options.history_length), real
    return out


def result_of(arrays: Mapping[str, Any], convert: Callable[[Any], Any] = lambda a: a) -> Result:
    fields = {name: convert(a) for name, a in arrays.items() if name not in _BESIDE}
    history = fields.pop("history", None)
    return Result(**fields, history=None if history is None else History(history, history))


def found_of(arrays: Mapping[str, Any]) -> SolveOutput:
    return SolveOutput(result_of(arrays), *map(arrays.get, _BESIDE))


def default_cpu_program() -> str:
    return "kernel" if has_cpu_kernel() else "jax"


def suits_kernel(options: Options, key: Any) -> bool:
    """Tell whether the kernel can do the whole solve."""
    solver, watched = options.solver, options.history_length or options.progress
    is_tuned = type(solver) is GAFW and solver.directions is None and key is None
    plain = options.precondition and not (watched or options.rounded_before_centring)
    return plain and options.cpu_program == "kernel" and (type(solver) is Anderson or is_tuned)


def kernel_call(options: Options, inputs: Inputs, limits: Limits, batch: Any, dtype: Any) -> Call:
    solver = options.solver
    settings = {
        "operation": "solve",
        "family": options.spec.family.__name__,
        "location": options.location,
        "normalize": options.normalize,
        "nan_policy": options.nan_policy,
        "rank": options.rank,
        "solver": type(solver).__name__,
        **vars(solver),
        "automatic_shrinkage": options.spec.automatic_shrinkage,
        "automatic_df": options.spec.automatic_df,
        "target_given": options.spec.target_given,
        "eps": np.finfo(dtype).eps,
        "stored_eps": None if options.rank is None else jnp.finfo(options.stored).eps,
        "rounding_level": None if options.rank is None else rounding_level(options.stored),
    }
    arrays, p = inputs._asdict() | limits._asdict(), inputs.X.shape[-1]
    if isinstance(solver, GAFW):
        arrays["lanczos_start"] = gafw_dense.lanczos_start(p).astype(jnp.finfo(dtype).dtype)
    return settings, arrays, shapes(options, batch, p, dtype)


def median_call(X: Any, weights: Any, tol: Any, batch: Any, dtype: Any) -> Call:
    outputs = {"location": ((*batch, X.shape[-1]), dtype), "status": (batch, np.dtype(np.int32))}
    settings = {"operation": "median", "location": "median", "eps": np.finfo(dtype).eps}
    return settings, {"X": X, "weights": weights, "tol": tol}, outputs
