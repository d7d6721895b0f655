"""The one door: whatever a user passes to any entry becomes a numeric array here."""

import dataclasses
import datetime
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import AnyArray

_STANDARD_DTYPES = frozenset(map(np.dtype, [*"?bhilqBHILQefdFD", jnp.bfloat16]))
_DURATIONS = (np.timedelta64, datetime.timedelta)
_SCALAR_TYPES = (numbers.Number, np.generic, str, type(None))
_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")  # pandas stays optional.


def as_numeric(value: Any, name: str) -> AnyArray:
    """Read an argument that can have no missing entry."""
    return ArrayReader().read(value, name)


def columns_of(X: Any) -> list[Any] | None:
    """Return the labels of a frame of pandas, polars or Arrow, and None for all else."""
    if hasattr(X, "column_names") and hasattr(X, "to_pandas"):
        return list(X.column_names)
    return list(X.columns) if hasattr(X, "columns") and hasattr(X, "to_numpy") else None


@dataclasses.dataclass
class ArrayReader:
    """Gives a JAX array as it is, and all else as a NumPy array, with NaN for what is missing."""

    if_masked: str | Callable[[], str] | None = "Give them values, as np.ma.filled does."
    """The remedy with which masked entries are refused. With None they are missing."""
    parses_text: bool = False
    """Whether text in an object array or a frame may spell numbers, as scikit-learn allows."""
    time_unit: np.dtype | None = None
    """The unit in which durations are counted. The first that are read set it."""

    def read(self, value: Any, name: str) -> AnyArray:
        if type(value) is np.ndarray:
            return self._from_array(value, name)
        if isinstance(value, jax.Array):
            return _promote_narrow_dtype(value, name)
        if isinstance(value, list | tuple):
            return self._from_list(value, name)
        if hasattr(value, "__dask_graph__"):  # Its own conversion drops the mask.
            value = value.compute()
        if (labels := columns_of(value)) is not None:
            return self._from_frame(value, labels, name)
        if dense := next((way for way in ("toarray", "todense") if hasattr(type(value), way)), ""):
            raise TypeError(f"{name} is a sparse matrix. Pass {name}.{dense}().")
        array = np.asanyarray(value)
        if array.dtype.names or not np.ma.is_masked(array):
            return self._from_array(np.asarray(array), name)
        if self.if_masked is not None:
            remedy = self.if_masked() if callable(self.if_masked) else self.if_masked
            raise ValueError(f"{name} is a masked array with masked entries. {remedy}")
        mask, data = np.ma.getmaskarray(array), np.array(array)
        data[mask] = np.zeros((), data.dtype)  # What a mask hides need not be a number.
        known = self._from_array(data, name)
        return np.where(
            mask, np.array(np.nan, float if known.dtype.kind in "biu" else known.dtype), known
        )

    def _from_list(self, items: Any, name: str) -> AnyArray:
        ragged = f"{name} is ragged. Pad it to one shape, and give the padding rows weights of 0."
        if _numpy_can_read(items):
            try:
                array = np.asarray(items)
            except ValueError as error:
                raise ValueError(ragged) from error
            return self._from_array(array, name)
        arrays = [self.read(item, name) for item in items]
        if len({array.shape for array in arrays}) > 1:
            raise ValueError(ragged)
        traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        return jnp.asarray(arrays) if traced else np.stack(arrays)

    def _from_frame(self, frame: Any, labels: list[Any], name: str) -> np.ndarray:
        """Convert column by column: as a whole, polars would turn dates into numbers."""
        if not labels:
            return np.empty((len(frame), 0))
        if not hasattr(frame, "iloc"):
            columns = [np.asarray(frame[label]) for label in labels]
        elif len(dtypes := set(frame.dtypes)) == 1 and dtypes <= _STANDARD_DTYPES:
            return np.asarray(frame)
        else:
            columns = [np.asarray(column) for _, column in frame.items()]
        self._set_time_unit([column.dtype for column in columns])
        columns = [
            self._from_array(column, f"Column {label!r} of {name}")
            for label, column in zip(labels, columns, strict=True)
        ]
        if any(column.ndim > 2 for column in columns):
            raise TypeError(f"{name} has a column of matrices. Pass them as an array, (..., n, p).")
        # A column of vectors, such as embeddings, becomes as many columns.
        return np.vstack([column.T for column in columns]).T

    def _set_time_unit(self, dtypes: list[np.dtype]) -> None:
        if self.time_unit is None and (units := [dtype for dtype in dtypes if dtype.kind == "m"]):
            self.time_unit = np.result_type(*units)

    def _from_array(self, array: np.ndarray, name: str) -> np.ndarray:
        if array.dtype in _STANDARD_DTYPES:
            return array
        if not array.dtype.isnative:
            return self._from_array(array.astype(array.dtype.newbyteorder("=")), name)
        if array.dtype.kind == "m":
            self._set_time_unit([array.dtype])
            return np.asarray(array / np.ones((), self.time_unit))
        if array.dtype == object:
            return self._from_objects(array, name)
        if array.dtype.char in "gG":
            return _from_long_doubles(array, name)
        return np.asarray(_promote_narrow_dtype(array, name))

    def _from_objects(self, array: np.ndarray, name: str) -> np.ndarray:
        values = array.ravel().tolist()
        spans = {k: _to_timedelta64(v) for k, v in enumerate(values) if isinstance(v, _DURATIONS)}
        self._set_time_unit([span.dtype for span in spans.values()])
        for k, value in enumerate(values):
            if type(value) is float:
                continue
            if type(value).__name__ in _MISSING_TYPES:
                values[k] = np.nan
            elif k in spans:
                values[k] = spans[k] / np.ones((), self.time_unit)
            elif isinstance(value, complex | np.complexfloating):
                values[k] = complex(value)
            else:
                values[k] = self._to_float(value, name)
        return np.array(values).reshape(array.shape)

    def _to_float(self, value: Any, name: str) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError) as error:
            raise _not_numbers(name, str(error)) from error
        is_text = isinstance(value, str | bytes)
        if isinstance(value, np.datetime64) or (is_text and not self.parses_text):
            raise _not_numbers(name, f"such as {value!r}")
        return number


def _numpy_can_read(value: Any) -> bool:
    """Tell whether NumPy alone can read a nested list without losing anything."""
    if isinstance(value, list | tuple):
        return all(type(item) is float or _numpy_can_read(item) for item in value)
    return isinstance(value, _SCALAR_TYPES) or (
        type(value) is np.ndarray and value.dtype in _STANDARD_DTYPES
    )


def _to_timedelta64(value: Any) -> np.timedelta64:
    """pandas' own conversion keeps the nanoseconds."""
    return np.timedelta64(value.to_timedelta64() if hasattr(value, "to_timedelta64") else value)


def _promote_narrow_dtype(array: AnyArray, name: str) -> AnyArray:
    """Types of 8 bits and fewer take part in no promotion. Their few values count as exact."""
    if array.dtype in _STANDARD_DTYPES:
        return array
    if array.dtype.itemsize == 1 and jnp.issubdtype(array.dtype, jnp.number):
        return array.astype(jax.dtypes.canonicalize_dtype(float))
    raise _not_numbers(name, f"dtype {array.dtype}")


def _from_long_doubles(array: np.ndarray, name: str) -> np.ndarray:
    sizes, limits = np.atleast_2d(np.where(np.isfinite(array), abs(array), 0)), np.finfo(float)
    for largest in sizes.max(-1, initial=0), sizes.max(-2, initial=0):
        if ((largest > limits.max) | ((largest > 0) & (largest < limits.tiny))).any():
            raise ValueError(f"{name} has values out of the range of float64. Rescale the data.")
    with np.errstate(under="ignore"):
        return array.astype(complex if array.dtype.kind == "c" else float)


def _not_numbers(name: str, detail: str) -> TypeError:
    return TypeError(f"{name} holds values that are not numbers ({detail}). Drop or encode them.")
