"""Whiten rows by a result, with or without missing entries.

Concrete rows on a CPU are handled by the kernel or NumPy, so that a new shape compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _cpu
from .._cpu import calls
from .._inputs.arrays import AnyArray, widest
from .._process import prepare_for_xla
from .._runtime import host
from .._runtime.nan_gradients import with_masked_nan_gradient
from .._runtime.precision import in_64_bits, in_x64_context
from . import imputation, numpy_imputation
from .dense import abs2, mm

_BLOCK_ENTRIES = 2**18  # Of the whitened rows that are held at once: 2 MB.


def whiten(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    return _apply(_host_whiten, _whiten, X, location, W)


def squared_distances(X: AnyArray, location: AnyArray, W: AnyArray, triangular: bool) -> Array:
    on_host = functools.partial(numpy_squared_distances, triangular=triangular)
    return _apply(on_host, _jax_squared_distances, X, location, W, real=True)


def impute(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    return _apply(numpy_imputation.impute, _impute, X, location, W)


def marginal_squared_distances(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    """The conditional mean is the completion of a row with the least distance."""

    def on_host(X: np.ndarray, *fit: np.ndarray) -> np.ndarray:
        return numpy_squared_distances(numpy_imputation.impute(X, *fit), fit[0], fit[1], True)

    def staged(X: Array, *fit: Any) -> Array:
        return _jax_squared_distances(_impute(X, *fit), *fit)

    return _apply(on_host, staged, X, location, W, real=True)


def _apply(
    on_host: Callable[..., np.ndarray],
    staged: Callable[..., Array],
    *arrays: Any,
    real: bool = False,
) -> Array:
    """Take rows (..., m, p), or one row (p,). A `real` result has one number a row."""
    place, rows = host.placement_of(arrays), np.s_[...] if arrays[0].ndim > 1 else None
    back = np.s_[...] if rows else np.s_[..., 0] if real else np.s_[..., 0, :]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        if place is None or not place.is_cpu:
            prepare_for_xla()
            X, *fit = map(_unless_too_wide, arrays)
            if in_x64_context():
                return in_64_bits(lambda X, *fit: staged(X[rows], *fit)[back], X, *fit)
            return staged(X[rows], *fit)[back]
        dtype = jnp.result_type(*(jax.dtypes.canonicalize_dtype(a.dtype) for a in arrays))
    with np.errstate(all="ignore"):
        values = on_host(np.asarray(arrays[0])[rows], *map(np.asarray, arrays[1:]))[back]
        return place.put(values.astype(jnp.finfo(dtype).dtype if real else dtype, copy=False))


def _unless_too_wide(array: AnyArray) -> AnyArray:
    """JAX in 32 bits would round one of its own 64-bit arrays at first touch."""
    fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return array if fits or isinstance(array, jax.core.Tracer) else np.asarray(array)


def _offsets(X: Any, location: Any) -> Array:
    """Subtract before rounding, where JAX in 32 bits meets 64-bit NumPy arrays."""
    if isinstance(X, np.ndarray) and not isinstance(location, jax.core.Tracer):
        return jnp.asarray(X - np.asarray(location)[..., None, :])
    location = location[..., None, :]
    if not isinstance(location, np.ndarray):
        return jnp.asarray(X) - location
    high = location.astype(jax.dtypes.canonicalize_dtype(location.dtype))
    return jax.lax.optimization_barrier(X - high) - (location - high).astype(high.dtype)


def _times(offsets: Array, W: Array) -> Array:
    return mm(offsets, jnp.swapaxes(W, -1, -2))


def _whiten(X: Any, location: Any, W: Any) -> Array:
    return with_masked_nan_gradient(_times, _offsets(X, location), jnp.asarray(W))


def _jax_squared_distances(X: Any, location: Any, W: Any) -> Array:
    def lengths(offsets: Array, W: Array) -> Array:
        return abs2(_times(offsets, W)).sum(-1, keepdims=True)

    return with_masked_nan_gradient(lengths, _offsets(X, location), jnp.asarray(W))[..., 0]


def _impute(X: Any, location: Any, W: Any) -> Array:
    def one(x: Array, W: Array) -> Array:
        observed = ~jnp.isnan(x)
        return imputation.fill(
            W, jnp.where(observed, x, 0), observed, jnp.zeros_like(x[:, 0].real)
        ).rows

    offsets = _offsets(X, location)
    each = jnp.vectorize(one, signature="(n,p),(p,p)->(n,p)")
    filled = with_masked_nan_gradient(each, offsets, jnp.asarray(W, offsets.dtype), gaps=True)
    return jnp.where(jnp.isnan(X), filled + location[..., None, :], X)


def _host_whiten(X: np.ndarray, location: np.ndarray, W: np.ndarray) -> np.ndarray:
    return np.asarray(np.subtract(X, location[..., None, :], dtype=widest(X, W)) @ W.mT)


def numpy_squared_distances(
    X: np.ndarray, location: np.ndarray, W: np.ndarray, triangular: bool
) -> np.ndarray:
    """Return the 64-bit squared distances, without a copy of X."""
    batch, (n, p) = np.broadcast_shapes(X.shape[:-2], W.shape[:-2]), X.shape[-2:]
    alike = (X.dtype.kind == "c") == (W.dtype.kind == "c")
    if triangular and n and alike and _cpu.has_cpu_kernel():
        inputs = {"X": X, "location": location, "whitener": W}
        shapes = {"distances": ((*batch, n), float), "status": (batch, np.int32)}
        out = calls.call_eagerly({"operation": "distances"}, inputs, shapes)
        if not out["status"].any():  # Otherwise some row is not finite, or is extreme.
            return out["distances"]
    step = max(1, _BLOCK_ENTRIES // p)
    blocks = (_host_whiten(X[..., k : k + step, :], location, W) for k in range(0, n or 1, step))
    return np.concatenate([(Z * Z.conj()).real.sum(-1) for Z in blocks], axis=-1)
