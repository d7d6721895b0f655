"""Read and check a running estimate's fields, and the arguments of its update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.arrays import AnyArray, unresolvable_columns, working_dtype
from .._inputs.checks import check_row_weights
from .._inputs.conversion import as_numeric
from .._process import as_numpy
from .._runtime import host

# A column is refused if its interquartile range is below this multiple of its rounding error. Fewer
# rows than the second number may be so close together by chance.
_MIN_SPREAD_IN_EPS, _MIN_CHECKED_ROWS = 4.0, 8


class Arguments(NamedTuple):
    """The arrays of an update. Each has batch axes, and then as many more as `CORE_NDIMS` says."""

    X: AnyArray
    weights: AnyArray
    Q: AnyArray
    location: AnyArray
    seen: AnyArray
    """The state's `count`, renamed because `tuple.count` is a method."""
    half_life: AnyArray | None
    shrinkage: AnyArray


CORE_NDIMS = (2, 1, 2, 1, 0, 0, 0)


def read_fields(Q: object, location: object) -> tuple[AnyArray, AnyArray]:
    """Return a state's Q and location as arrays, which a state built by hand need not hold."""
    matrix, centre = as_numeric(Q, "Q"), as_numeric(location, "location")
    if centre.ndim < 1 or matrix.shape[-2:] != centre.shape[-1:] * 2:
        raise ValueError(
            "Q must have shape (..., p, p) and location (..., p); "
            f"got {matrix.shape} and {centre.shape}."
        )
    return matrix, centre


def read_rows(X: object, p: int) -> AnyArray:
    """Return X as an array, and check its number of columns."""
    rows = as_numeric(X, "X")
    if rows.shape[-1:] != (p,):
        raise ValueError(f"X must have {p} columns, as the estimate has; got shape {rows.shape}.")
    return rows


def read_arguments(
    fields: tuple[object, object, object],
    X: object,
    weights: object,
    half_life: object,
    shrinkage: object,
) -> Arguments:
    """Return the arrays in the state's precision, and raise for any concrete value out of range."""
    Q, location = read_fields(*fields[:2])
    dtype = working_dtype(Q)
    real = jnp.finfo(dtype).dtype
    given = read_rows(X, Q.shape[-1])
    _check_resolution(given, dtype)
    rows = _cast(given, "X", dtype)
    w = np.ones((), real) if weights is None else _read(weights, "weights", real)
    rows = rows[None] if rows.ndim == 1 else rows
    if w.ndim and w.shape[-1] != rows.shape[-2]:
        raise ValueError(
            f"weights must have shape (..., {rows.shape[-2]}), one for each row; got {w.shape}."
        )
    if isinstance(shrinkage, str):
        raise ValueError(f"A stream's shrinkage must be a number in [0, 1]; got {shrinkage!r}.")
    count = fields[2]
    # A count of 64 bits may stand beside a matrix of 32, to stay exact.
    keeps_type = isinstance(count, jax.Array | np.ndarray | np.generic) and count.dtype.char in "fd"
    count_type = jax.typeof(count).dtype if keeps_type and not jax.typeof(count).weak_type else real
    arguments = Arguments(
        rows,
        w if w.ndim else w[None],
        _cast(Q, "Q", dtype),
        _cast(location, "location", dtype),
        _read(count, "count", count_type),
        None if half_life is None else _read(half_life, "half_life", real),
        _read(shrinkage, "shrinkage", real),
    )
    batch_shape(arguments)
    _check_values(arguments)
    return arguments


def batch_shape(arguments: Arguments) -> tuple[int, ...]:
    """Return the shape to which the batch axes of all the arrays broadcast."""
    shapes = {
        name: a.shape[: a.ndim - ndim]
        for name, a, ndim in zip(Arguments._fields, arguments, CORE_NDIMS, strict=True)
        if a is not None
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The batch axes must broadcast together; got {shapes}.") from None


def _check_resolution(X: AnyArray, dtype: np.dtype) -> None:
    """Raise if rounding a NumPy array to the state's type would lose a column's spread."""
    is_enough = X.ndim > 1 and isinstance(X, np.ndarray) and X.shape[-2] >= _MIN_CHECKED_ROWS
    if is_enough and (lost := unresolvable_columns(X, dtype, _MIN_SPREAD_IN_EPS)) is not None:
        raise ValueError(
            f"Column {lost.nonzero()[-1][0]} of X has an offset too large for 32 bits to resolve "
            "its spread. Subtract the offset, or turn on jax_enable_x64 and use a 64-bit state."
        )


def _read(value: object, name: str, dtype: np.dtype) -> AnyArray:
    return _cast(as_numeric(value, name), name, dtype)


def _cast(array: AnyArray, name: str, dtype: np.dtype) -> AnyArray:
    """Cast an array, so that neither its type nor a weak type needs a program of its own."""
    if array.dtype.kind == "c" and dtype.kind != "c":
        remedy = " Start with RunningEstimate.init(p, complex)." if name == "X" else ""
        raise TypeError(f"{name} must be real here; got dtype {array.dtype}.{remedy}")
    with np.errstate(over="ignore", under="ignore"):
        return array.astype(dtype)


def _concrete(array: AnyArray | None) -> np.ndarray | None:
    """Return an array's values, or None if it is traced or partly on another host."""
    is_readable = not isinstance(array, jax.core.Tracer) and host.is_local([array])
    return as_numpy(array) if array is not None and is_readable else None


def _check_values(arguments: Arguments) -> None:
    half_life, shrinkage = _concrete(arguments.half_life), _concrete(arguments.shrinkage)
    if half_life is not None and not (half_life > 0).all():
        raise ValueError(f"half_life must be a positive number of rows, or None; got {half_life}.")
    if shrinkage is not None and not ((shrinkage >= 0) & (shrinkage <= 1)).all():
        raise ValueError(f"shrinkage must lie in [0, 1]; got {shrinkage}.")
    if (weights := _concrete(arguments.weights)) is None:
        return
    check_row_weights(weights, "weights")
    if (X := _concrete(arguments.X)) is not None and (
        ~np.isfinite(X).all(-1) & (weights > 0)
    ).any():
        raise ValueError(
            f"X has NaN or infinity, or a value too large for {X.dtype}. "
            "To leave such rows out, pass weights=np.isfinite(X).all(-1)."
        )
