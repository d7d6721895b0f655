"""The C++ kernel's form of `_transforms/column_scales.py`, for columns whose MAD is positive."""

import numpy as np

from .. import _cpu
from .._cpu import calls


def standardize_untied(
    X: np.ndarray, centre: np.ndarray | None, relative_resolution: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the centre, the columns' robust scales and the standardised rows of finite data.

    The default centre has the columns' medians. The result is None without the kernel, for data
    that is not real floats, or if a column's MAD is at most `relative_resolution` times its centre.
    """
    *batch, n, p = X.shape
    if not (_cpu.has_cpu_kernel() and X.dtype.char in "fd" and X.size):
        return None
    shapes: calls.Shapes = {
        "location": ((*batch, p), float),
        "scales": ((*batch, p), X.dtype),
        "columns": ((*batch, p, n), X.dtype),
        "status": (tuple(batch), np.int32),
    }
    settings = {
        "operation": "scales",
        "eps": np.finfo(X.dtype).eps,
        "relative_resolution": relative_resolution,
    }
    given = None if centre is None else centre[..., 0, :]
    out = calls.call_eagerly(settings, {"X": X, "location": given}, shapes)
    if out["status"].any():
        return None
    centre = out["location"][..., None, :].astype(X.dtype) if centre is None else centre
    return centre, out["scales"][..., None, :], out["columns"].mT
