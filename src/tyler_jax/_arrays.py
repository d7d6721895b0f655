"""Turn what users pass into numeric arrays, without losing anything on the way."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray


def as_numeric(value: Any, name: str) -> AnyArray:
    """Return a JAX array as it is, and anything else as a NumPy array of numbers."""
    if isinstance(value, jax.Array):
        return value
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array with masked entries. To leave out the incomplete rows, "
            "pass X.filled(0) and weights=~np.ma.getmaskarray(X).any(axis=-1)."
        )
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        return _from_frame(value, name)
    if isinstance(value, list | tuple):
        leaves = _leaves_of_lists(value)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jnp.asarray(value)
        if any(np.ma.is_masked(leaf) for leaf in leaves):
            return as_numeric(np.ma.stack(value), name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged. Pad it to one shape, and give the padding rows weights of 0."
        ) from error
    return _numbers(array, name)


def _leaves_of_lists(value: Any) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value]
    return [leaf for item in value if type(item) is not float for leaf in _leaves_of_lists(item)]


def _numbers(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind in "biufc" or array.dtype == jnp.bfloat16:
        return array
    if array.dtype == object and all(isinstance(v, numbers.Number | np.bool_) for v in array.flat):
        return array.astype(complex if any(np.iscomplexobj(v) for v in array.flat) else float)
    raise TypeError(
        f"{name} holds values that are not numbers (dtype {array.dtype}). Drop or encode them."
    )


def _from_frame(frame: Any, name: str) -> np.ndarray:
    """Convert column by column: as a whole, polars would turn dates into numbers."""
    labels = list(frame.columns)
    if hasattr(frame, "iloc"):
        series = [frame.iloc[:, j] for j in range(len(labels))]
    else:
        series = [frame[label] for label in labels]
    columns = [
        _numbers(column.to_numpy(), f"Column {label!r} of {name}")
        for label, column in zip(labels, series, strict=True)
    ]
    return np.stack(columns, axis=-1) if columns else np.empty((len(frame), 0))


def working_dtype(X: AnyArray) -> np.dtype:
    """Keep 32-bit floats. Give all else the widest type that JAX's configuration allows."""
    single = X.dtype.name in ("float32", "complex64")
    if X.dtype.kind == "c":
        return jax.dtypes.canonicalize_dtype(np.complex64 if single else np.complex128)
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def loses_digits(array: AnyArray, dtype: np.dtype) -> bool:
    return isinstance(array, np.ndarray) and jnp.finfo(dtype).bits == 32 and _is_wide(array.dtype)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize > {"c": 8, "f": 4}.get(dtype.kind, 2)


def cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Cast a NumPy array, with NaN for each value that matters and would vanish.

    What is too large becomes infinite. Either way the solve reports invalid input, and no
    row is lost in silence. A JAX array is left for the compiled program to cast.
    """
    if not isinstance(array, np.ndarray):
        return array
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        result = array.astype(dtype, copy=False)
        if array.dtype.kind not in "fc" or not loses_digits(array, dtype):
            return result
        info = np.finfo(dtype)
        vanishes = (abs(result) < info.tiny) & (array != 0)
        if not vanishes.any():
            return result
        size = np.nan_to_num(abs(np.atleast_2d(array)))
        matters = size > info.eps * size.max(-1, keepdims=True)
        if array.ndim > 1:
            matters |= size > info.eps * size.max(-2, keepdims=True)
        return np.where(vanishes & matters.reshape(array.shape), np.nan, result)


def cast_uncentred(X: AnyArray, dtype: np.dtype) -> AnyArray:
    """Cast data that is still to be centred, with NaN for columns whose offset hides them."""
    result = cast(X, dtype)
    if not loses_digits(X, dtype):
        return result
    sample = np.nan_to_num(np.asarray(X)[..., :: max(1, X.shape[-2] // 256), :].real.astype(float))
    with np.errstate(over="ignore", invalid="ignore"):
        low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75], axis=-2, keepdims=True)
        hidden = (high > low) & (high - low < 1e3 * np.finfo(dtype).eps * abs(middle))
    return np.where(hidden, np.nan, result) if hidden.any() else result
