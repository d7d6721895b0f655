"""Turn what users pass into numeric arrays, without losing anything on the way."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray

_SAMPLE = 64  # Rows enough for quartiles.
_FEWEST_LEVELS = 1e3  # A spread of fewer roundings of the centre has under three digits.


def as_numeric(value: Any, name: str, masks_as_nan: bool = False) -> AnyArray:
    """Return a JAX array as it is, and anything else as a NumPy array of numbers."""
    if type(value) is np.ndarray:
        return _numbers(value, name)
    if isinstance(value, jax.Array):
        return value
    if np.ma.is_masked(value):
        if masks_as_nan:
            return np.where(np.ma.getmaskarray(value), np.nan, _numbers(value.data, name))
        raise ValueError(
            f"{name} is a masked array with masked entries. In X they count as missing under "
            'nan_policy="omit", which gives their rows weights of 0, or nan_policy="marginalize".'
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
            return as_numeric(np.ma.stack(value), name, masks_as_nan)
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
        _numbers(_values(column), f"Column {label!r} of {name}")
        for label, column in zip(labels, series, strict=True)
    ]
    if not columns:
        return np.empty((len(frame), 0))
    if any(column.ndim > 2 for column in columns):
        raise TypeError(f"{name} has a column of matrices. Pass them as an array, (..., n, p).")
    # A column of vectors, such as embeddings, becomes as many columns.
    return np.vstack([column.T for column in columns]).T


def _values(column: Any) -> np.ndarray:
    """Return a frame's column, with NaN for pandas' NA and polars' null."""
    values: np.ndarray = column.to_numpy()
    if values.dtype != object:
        return values
    missing = column.isna() if hasattr(column, "isna") else column.is_null()
    return np.where(np.asarray(missing), np.nan, values)


def working_dtype(X: AnyArray) -> np.dtype:
    """Keep 32-bit floats. Give all else the widest type that JAX's configuration allows."""
    single = X.dtype.char in "fF"
    if X.dtype.kind == "c":
        return jax.dtypes.canonicalize_dtype(np.complex64 if single else np.complex128)
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def widest(*arrays: AnyArray) -> type:
    return complex if any(a.dtype.kind == "c" for a in arrays) else float


def stored_dtype(X: AnyArray) -> np.dtype:
    """Return the real type whose rounding the data has: its own, or the working one if coarser."""
    working = jnp.finfo(working_dtype(X)).dtype
    is_float = X.dtype.kind not in "biu"
    return min(working, jnp.finfo(X.dtype).dtype if is_float else working, key=lambda d: d.itemsize)


def loses_digits(array: AnyArray, dtype: np.dtype) -> bool:
    return isinstance(array, np.ndarray) and jnp.finfo(dtype).bits == 32 and _is_wide(array.dtype)


def is_changed_by(array: AnyArray | None, dtype: np.dtype) -> bool:
    """Tell whether a small array may lose digits in the working precision."""
    if array is None or jnp.finfo(dtype).bits == 64 or not _is_wide(array.dtype):
        return False
    return not isinstance(array, np.ndarray) or bool((cast(array, dtype) != array).any())


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize > {"c": 8, "f": 4}.get(dtype.kind, 2)


def cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Cast a NumPy array, with infinity for each value that matters and would vanish.

    What is too large becomes infinite too. Either way the solve reports invalid input, and no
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
        return np.where(vanishes & matters.reshape(array.shape), np.inf, result)


def hidden_columns(X: AnyArray, dtype: np.dtype) -> np.ndarray | None:
    """Return where a 32-bit centre could not resolve a column's spread, or None if nowhere."""
    if not loses_digits(X, dtype):
        return None
    sample = np.asarray(X)[..., :: max(1, X.shape[-2] // _SAMPLE), :].real.astype(float)
    sample = np.sort(np.where(np.isfinite(sample), sample, 0), axis=-2)
    last = sample.shape[-2] - 1
    low, middle, high = (
        sample[..., k : k + 1, :] for k in (last // 4, last // 2, last - last // 4)
    )
    with np.errstate(over="ignore"):
        hidden = (high > low) & (high - low < _FEWEST_LEVELS * np.finfo(dtype).eps * abs(middle))
    return hidden if hidden.any() else None
