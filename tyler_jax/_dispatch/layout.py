"""The arrays that a solve returns, and the kernel's call for them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._cpu.calls import Settings, Shapes
from .._families import StudentT
from .._inputs.checks import Inputs
from .._program.options import Limits, Options
from .._program.pipeline import Found
from .._result import History, Result

_BESIDE = ("size", "anchor", "projector", "median_status")


def shapes(options: Options, batch: tuple[Any, ...], p: int, dtype: np.dtype) -> Shapes:
    real, whole = jnp.finfo(dtype).dtype, np.dtype(np.int32)
    matrix, vector = ((*batch, p, p), dtype), ((*batch, p), dtype)
    out = dict.fromkeys(("Q", "Q_inv", "whitener"), matrix)
    out |= dict.fromkeys(("location", "anchor"), vector)
    out |= dict.fromkeys(("shrinkage", "f", "residual", "size"), (batch, real))
    out |= dict.fromkeys(("num_steps", "status", "median_status"), (batch, whole))
    if options.equations.family is StudentT:
        out["df"] = batch, real
    if options.rank is not None:
        out |= {"rank": (batch, whole), "projector": matrix}
    if options.history_length:
        out["history"] = (*batch, options.history_length), real
    return out


def result_of(arrays: Mapping[str, Any], convert: Callable[[Any], Any] = lambda a: a) -> Result:
    fields = {name: convert(a) for name, a in arrays.items() if name not in _BESIDE}
    history = fields.pop("history", None)
    return Result(**fields, history=None if history is None else History(history, history))


def found_of(arrays: Mapping[str, Any]) -> Found:
    return Found(result_of(arrays), *map(arrays.get, _BESIDE))


def kernel_call(
    options: Options, inputs: Inputs, limits: Limits, batch: tuple[int, ...], dtype: np.dtype
) -> tuple[Settings, dict[str, Any], Shapes]:
    solver: Any = options.solver
    settings = Settings(
        "solve",
        float(jnp.finfo(dtype).eps),
        float(jnp.finfo(options.stored).eps),
        options.centre,
        options.normalize,
        solver.mixing,
        options.equations.family.__name__,
        options.nan_policy,
        solver.depth,
        options.rank,
        options.equations.automatic_shrinkage,
        options.equations.automatic_df,
    )
    arrays = inputs._asdict() | limits._asdict()
    arrays |= {"given_location": arrays.pop("location"), "given_shrinkage": arrays.pop("shrinkage")}
    return settings, arrays, shapes(options, batch, inputs.X.shape[-1], dtype)
