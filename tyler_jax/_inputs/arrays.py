"""Bring numeric arrays to the working precision, without losing anything in silence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray

_SAMPLE_ROWS = 64  # Rows enough for quartiles.
_MIN_SPREAD_IN_EPS = 1e3  # A spread of fewer roundings of the centre has under three digits.
# Arithmetic leaves noise well above eps, so the level is 4 eps^¾. In 32 bits and fewer that would
# hide real directions, and this caps it, down to two roundings.
_MAX_ROUNDING_LEVEL = 3e-5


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


def rounding_level(dtype: np.dtype) -> float:
    """Return the relative size below which a direction is rounding."""
    eps = float(jnp.finfo(dtype).eps)
    return float(min(4 * eps**0.75, max(2 * eps, _MAX_ROUNDING_LEVEL)))


def loses_digits(array: AnyArray, dtype: np.dtype) -> bool:
    return (
        isinstance(array, np.ndarray)
        and jnp.finfo(dtype).bits == 32
        and _exceeds_single_precision(array.dtype)
    )


def is_changed_by(array: AnyArray | None, dtype: np.dtype) -> bool:
    """Tell whether a small array may lose digits in the working precision."""
    if array is None or jnp.finfo(dtype).bits == 64 or not _exceeds_single_precision(array.dtype):
        return False
    return not isinstance(array, np.ndarray) or bool((cast(array, dtype) != array).any())


def _exceeds_single_precision(dtype: np.dtype) -> bool:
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
    sample = np.asarray(X)[..., :: max(1, X.shape[-2] // _SAMPLE_ROWS), :].real.astype(float)
    sample = np.sort(np.where(np.isfinite(sample), sample, 0), axis=-2)
    last = sample.shape[-2] - 1
    low, middle, high = (
        sample[..., k : k + 1, :] for k in (last // 4, last // 2, last - last // 4)
    )
    with np.errstate(over="ignore"):
        hidden = (high > low) & (
            high - low < _MIN_SPREAD_IN_EPS * np.finfo(dtype).eps * abs(middle)
        )
    return hidden if hidden.any() else None
