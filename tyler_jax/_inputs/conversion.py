"""Convert lists, data frames, masked arrays and other array-likes to numeric arrays.

Every public function reads its arrays through this module, so all accept the same formats.
"""

import dataclasses
import datetime
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._process import as_numpy
from .arrays import AnyArray

_STANDARD_DTYPES = frozenset(map(np.dtype, [*"?bhilqBHILQefdFD", jnp.bfloat16]))
_DURATIONS = (np.timedelta64, datetime.timedelta)
_SCALAR_TYPES = (numbers.Number, np.generic, str, type(None))
# The types of missing values. They are matched by name, so that pandas need not be imported.
_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")


def as_numeric(value: object, name: str) -> AnyArray:
    """Convert an argument to a numeric array, and refuse masked entries."""
    return ArrayReader().read(value, name)


def columns_of(X: object) -> list[Hashable] | None:
    """Return the column labels of a pandas, polars or Arrow data frame, or else None."""
    if hasattr(X, "column_names") and hasattr(X, "to_pandas"):
        return list(X.column_names)
    return list(X.columns) if hasattr(X, "columns") and hasattr(X, "to_numpy") else None


@dataclasses.dataclass
class ArrayReader:
    """Converts arguments to numeric arrays, and counts all their durations in one unit."""

    if_masked: str | Callable[[], str] | None = "Give them values, as np.ma.filled does."
    """The remedy in the error that refuses masked entries, or None to read them as NaN."""
    parses_text: bool = False
    """Whether text in an object array or a frame may spell numbers, as scikit-learn allows."""
    time_unit: np.dtype | None = None
    """The unit in which durations are counted. If it is None, the first durations read set it."""

    def read(self, value: object, name: str) -> AnyArray:
        """Return a JAX array for a JAX array, and otherwise a NumPy array with NaN where missing.

        A list that holds tracers also gives a JAX array. `name` is what messages call the value.
        """
        if type(value) is np.ndarray:
            return self._from_array(value, name)
        if isinstance(value, jax.Array):
            return _promote_narrow_dtype(value, name)
        if isinstance(value, list | tuple):
            return self._from_list(value, name)
        # Dask's own conversion to NumPy would drop a mask.
        if hasattr(value, "__dask_graph__") and hasattr(value, "compute"):
            value = value.compute()
        if (labels := columns_of(value)) is not None:
            return self._from_frame(value, labels, name)
        if method := next(
            (attribute for attribute in ("toarray", "todense") if hasattr(type(value), attribute)),
            "",
        ):
            raise TypeError(f"{name} is a sparse matrix. Pass {name}.{method}().")
        array = np.asanyarray(value)
        if array.dtype.names or not np.ma.is_masked(array):
            return self._from_array(np.asarray(array), name)
        if self.if_masked is not None:
            remedy = self.if_masked() if callable(self.if_masked) else self.if_masked
            raise ValueError(f"{name} is a masked array with masked entries. {remedy}")
        mask, data = np.ma.getmaskarray(array), np.array(array)
        data[mask] = np.zeros((), data.dtype)  # What a mask hides need not be a number.
        unmasked = self._from_array(data, name)
        return np.where(
            mask,
            np.array(np.nan, float if unmasked.dtype.kind in "biu" else unmasked.dtype),
            unmasked,
        )

    def _from_list(self, items: Sequence[object], name: str) -> AnyArray:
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
        return jnp.asarray(arrays) if traced else np.stack([as_numpy(a) for a in arrays])

    def _from_frame(self, frame: Any, labels: list[Hashable], name: str) -> np.ndarray:
        """Convert a data frame column by column, as polars would otherwise make dates numbers."""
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
        """Set the unit, if there is none yet, to the finest among these types of durations."""
        if self.time_unit is None and (units := [dtype for dtype in dtypes if dtype.kind == "m"]):
            self.time_unit = np.result_type(*units)

    def _from_array(self, array: np.ndarray, name: str) -> np.ndarray:
        """Convert a NumPy array of any type to one of `_STANDARD_DTYPES`, or raise."""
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
        """Convert an array of Python objects entry by entry."""
        values = array.ravel().tolist()
        durations = {
            k: _to_timedelta64(v) for k, v in enumerate(values) if isinstance(v, _DURATIONS)
        }
        self._set_time_unit([duration.dtype for duration in durations.values()])
        for k, value in enumerate(values):
            if type(value) is float:
                continue
            if type(value).__name__ in _MISSING_TYPES:
                values[k] = np.nan
            elif k in durations:
                values[k] = durations[k] / np.ones((), self.time_unit)
            elif isinstance(value, complex | np.complexfloating):
                values[k] = complex(value)
            else:
                values[k] = self._to_float(value, name)
        return np.array(values).reshape(array.shape)

    def _to_float(self, value: Any, name: str) -> float:
        """Convert one entry, and refuse dates and unwanted text even if `float` accepts them."""
        try:
            number = float(value)
        except (TypeError, ValueError) as error:
            raise _not_numbers(name, str(error)) from error
        is_text = isinstance(value, str | bytes)
        if isinstance(value, np.datetime64) or (is_text and not self.parses_text):
            raise _not_numbers(name, f"such as {value!r}")
        return number


def _numpy_can_read(value: object) -> bool:
    """Tell whether NumPy alone can read a nested list without losing anything."""
    if isinstance(value, list | tuple):
        return all(type(item) is float or _numpy_can_read(item) for item in value)
    return isinstance(value, _SCALAR_TYPES) or (
        type(value) is np.ndarray and value.dtype in _STANDARD_DTYPES
    )


def _to_timedelta64(value: np.timedelta64 | datetime.timedelta) -> np.timedelta64:
    """Convert a duration to NumPy's type, by pandas' own method where that keeps nanoseconds."""
    return np.timedelta64(value.to_timedelta64() if hasattr(value, "to_timedelta64") else value)


def _promote_narrow_dtype(array: AnyArray, name: str) -> AnyArray:
    """Convert a number type of 8 bits or fewer to float, and raise for other nonstandard types.

    JAX never promotes those types implicitly. Their few values count as exact, and not as rounded.
    """
    if array.dtype in _STANDARD_DTYPES:
        return array
    if array.dtype.itemsize == 1 and jnp.issubdtype(array.dtype, jnp.number):
        return array.astype(jax.dtypes.canonicalize_dtype(float))
    raise _not_numbers(name, f"dtype {array.dtype}")


def _from_long_doubles(array: np.ndarray, name: str) -> np.ndarray:
    """Round to 64 bits, and raise if a row's or a column's largest entry is out of that range."""
    sizes, limits = np.atleast_2d(np.where(np.isfinite(array), abs(array), 0)), np.finfo(float)
    for largest in sizes.max(-1, initial=0), sizes.max(-2, initial=0):
        if ((largest > limits.max) | ((largest > 0) & (largest < limits.tiny))).any():
            raise ValueError(f"{name} has values out of the range of float64. Rescale the data.")
    with np.errstate(under="ignore"):
        return array.astype(complex if array.dtype.kind == "c" else float)


def _not_numbers(name: str, detail: str) -> TypeError:
    return TypeError(f"{name} holds values that are not numbers ({detail}). Drop or encode them.")
