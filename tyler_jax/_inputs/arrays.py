"""Choose the precision of a solve, cast arrays to it, and detect what the cast would lose."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray

# About this many rows are enough to estimate a column's quartiles.
_SAMPLE_ROWS = 64
# An interquartile range below this multiple of eps·|median| keeps fewer than three digits.
_MIN_SPREAD_IN_EPS = 1e3
# The cap on `rounding_level`, whose formula would hide real directions in 32 bits and fewer.
_MAX_ROUNDING_LEVEL = 3e-5


def working_dtype(X: AnyArray) -> np.dtype:
    """Return the type in which X is solved.

    32-bit floats keep their type. All else gets 64 bits, if JAX's configuration allows it.
    """
    single = X.dtype.char in "fF"
    if X.dtype.kind == "c":
        return jax.dtypes.canonicalize_dtype(np.complex64 if single else np.complex128)
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def widest(*arrays: AnyArray) -> type:
    """Return the double-precision type, real or complex, that can hold all the arrays."""
    return complex if any(a.dtype.kind == "c" for a in arrays) else float


def stored_dtype(X: AnyArray) -> np.dtype:
    """Return the real type that limits X's accuracy: its own, or the working type if coarser."""
    working = jnp.finfo(working_dtype(X)).dtype
    is_float = X.dtype.kind not in "biu"
    return min(working, jnp.finfo(X.dtype).dtype if is_float else working, key=lambda d: d.itemsize)


def rounding_level(dtype: np.dtype) -> float:
    """Return the relative size below which a direction of the data counts as rounding error.

    The arithmetic that produced the data leaves noise well above eps, so the level is 4 eps^¾. It
    is capped for coarse types, but never below 2 eps.
    """
    eps = float(jnp.finfo(dtype).eps)
    return float(min(4 * eps**0.75, max(2 * eps, _MAX_ROUNDING_LEVEL)))


def loses_digits(array: AnyArray, dtype: np.dtype) -> bool:
    """Tell whether this is a NumPy array whose type has more digits than a 32-bit `dtype`."""
    return (
        isinstance(array, np.ndarray)
        and jnp.finfo(dtype).bits == 32
        and _exceeds_single_precision(array.dtype)
    )


def is_changed_by(array: AnyArray | None, dtype: np.dtype) -> bool:
    """Tell whether a cast to `dtype` may change a small array, such as a location.

    A NumPy array is cast and compared. A JAX array is judged by its type alone.
    """
    if array is None or jnp.finfo(dtype).bits == 64 or not _exceeds_single_precision(array.dtype):
        return False
    return not isinstance(array, np.ndarray) or bool((cast(array, dtype) != array).any())


def _exceeds_single_precision(dtype: np.dtype) -> bool:
    """Tell whether a type has values that 32-bit floats cannot hold, as int32 does."""
    return dtype.itemsize > {"c": 8, "f": 4}.get(dtype.kind, 2)


def cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Cast a NumPy array, with infinity for each value that overflows or harmfully underflows.

    An underflow is harmful unless the value is negligible in both its row and its column. The
    infinity makes the solve report invalid input, so that no row silently becomes zero. A JAX array
    is left for the compiled program to cast.
    """
    if not isinstance(array, np.ndarray):
        return array
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        result = array.astype(dtype, copy=False)
        if array.dtype.kind not in "fc" or not loses_digits(array, dtype):
            return result
        info = np.finfo(dtype)
        underflows = (abs(result) < info.tiny) & (array != 0)
        if not underflows.any():
            return result
        size = np.nan_to_num(abs(np.atleast_2d(array)))
        matters = size > info.eps * size.max(-1, keepdims=True)
        if array.ndim > 1:
            matters |= size > info.eps * size.max(-2, keepdims=True)
        return np.where(underflows & matters.reshape(array.shape), np.inf, result)


def unresolvable_columns(
    X: AnyArray, dtype: np.dtype, min_spread_in_eps: float = _MIN_SPREAD_IN_EPS
) -> np.ndarray | None:
    """Find the columns whose spread is too small for a 32-bit location to resolve.

    Return a mask (..., 1, p), or None if there are none or if the cast of X loses no digits.
    """
    if not loses_digits(X, dtype):
        return None
    sample = np.asarray(X)[..., :: max(1, X.shape[-2] // _SAMPLE_ROWS), :].real.astype(float)
    sample = np.sort(np.where(np.isfinite(sample), sample, 0), axis=-2)
    last = sample.shape[-2] - 1
    low, median, high = (
        sample[..., k : k + 1, :] for k in (last // 4, last // 2, last - last // 4)
    )
    with np.errstate(over="ignore"):
        # A spread within the rounding of 64 bits counts as 0.
        unresolved = (high - low > rounding_level(np.dtype(float)) * abs(median)) & (
            high - low < min_spread_in_eps * np.finfo(dtype).eps * abs(median)
        )
    return unresolved if unresolved.any() else None
