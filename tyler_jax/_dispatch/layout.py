"""The names, shapes and types of the arrays that a solve and a spatial median return."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.options import Options
from .._core.pipeline import SolveOutput
from .._cpu.calls import Shapes
from .._result import History, Result

_OUTSIDE_RESULT = SolveOutput._fields[1:]  # The outputs that only the derivative needs.


def solve_shapes(
    options: Options, batch: tuple[int, ...], shape: tuple[int, ...], dtype: np.dtype
) -> Shapes:
    """Return the shape and type of each output of a solve, by its name. X has this `shape`."""
    n, p = shape[-2:]
    real, integer = jnp.finfo(dtype).dtype, np.dtype(np.int32)
    matrix, vector = ((*batch, p, p), dtype), ((*batch, p), dtype)
    out = dict.fromkeys(("Q", "Q_inv", "whitener"), matrix)
    out |= dict.fromkeys(("location", "initial_location"), vector)
    out |= dict.fromkeys(("shrinkage", "f", "residual", "scale_factor"), (batch, real))
    out |= dict.fromkeys(("num_steps", "status", "median_status"), (batch, integer))
    if options.family.has_df:
        out["df"] = batch, real
    if options.joint and options.family.scale_free:
        out["coincident_fraction"] = batch, real
    if options.wide:
        out |= dict.fromkeys(("row_weights", "row_factors"), ((*batch, n), real))
        if "coincident_fraction" in out:
            out["coincident"] = (*batch, n), np.dtype(bool)
    if options.rank is not None:
        out |= {"rank": (batch, integer), "projector": matrix}
    if options.history_length:
        out["history"] = (*batch, options.history_length), real
    return out


def median_shapes(batch: tuple[int, ...], p: int, dtype: np.dtype) -> Shapes:
    """Return the shape and type of each output of a spatial median, by its name."""
    return {"location": ((*batch, p), dtype), "status": (batch, np.dtype(np.int32))}


def as_result(outputs: Mapping[str, Any]) -> Result:
    """Build a `Result` from the outputs that `solve_shapes` names, or from their types."""
    fields = {name: a for name, a in outputs.items() if name not in _OUTSIDE_RESULT}
    # The kernel keeps no history, so this is only ever a type, which serves for both its arrays.
    history = fields.pop("history", None)
    return Result(**fields, history=None if history is None else History(history, history))


def as_solve_output(outputs: Mapping[str, Any]) -> SolveOutput:
    """Build a `Result` as `as_result` does, together with what its derivative needs."""
    return SolveOutput._make([as_result(outputs), *map(outputs.get, _OUTSIDE_RESULT)])
