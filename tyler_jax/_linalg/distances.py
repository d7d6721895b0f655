"""Whiten rows, measure their Mahalanobis distances and impute their missing entries.

The public functions take rows X of shape (..., m, p) or one row (p,), and a fit: a location μ of
shape (..., p) and a whitener W of shape (..., p, p), with W Q Wᴴ = I for the scatter matrix Q.
Concrete rows on a CPU are handled by the C++ kernel or NumPy, so that a new shape compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _cpu
from .._cpu import calls
from .._inputs.arrays import AnyArray, widest
from .._inputs.checks import check_choice
from .._process import as_numpy, prepare_for_xla
from .._runtime import host
from .._runtime.meshes import on_any_mesh
from .._runtime.nan_gradients import with_masked_nan_gradient
from .._runtime.precision import in_64_bits, in_x64_context
from .._types import WhiteningMethod
from . import imputation, numpy_imputation, polar
from .dense import abs2, mm

# The number of entries of whitened rows that NumPy holds at once, which is 2 MB.
_BLOCK_ENTRIES = 2**18


def whiten(
    X: AnyArray, location: AnyArray, W: AnyArray, method: WhiteningMethod = "cholesky"
) -> Array:
    """Return W(x − μ) for each row x, or Q^(−1/2)(x − μ) if the method is `"zca"`."""
    check_choice(method, "method", get_args(WhiteningMethod))
    if method == "cholesky":
        return _dispatch(_numpy_whiten, _jax_whiten, X, location, W)

    def with_numpy(X: np.ndarray, location: np.ndarray, W: np.ndarray) -> np.ndarray:
        return _numpy_whiten(X, location, polar.numpy_hermitian_whitener(W))

    def with_jax(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
        return _jax_whiten(X, location, _hermitian_whiteners(W))

    return _dispatch(with_numpy, with_jax, X, location, W)


def squared_distances(X: AnyArray, location: AnyArray, W: AnyArray, triangular: bool) -> Array:
    """Return ‖W(x − μ)‖² for each row x. `triangular` promises that W is lower triangular."""
    with_numpy = functools.partial(numpy_squared_distances, triangular=triangular)
    return _dispatch(with_numpy, _jax_squared_distances, X, location, W, scalar_per_row=True)


def impute(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    """Return the rows with each NaN replaced by its conditional mean, given the rest of its row."""
    return _dispatch(numpy_imputation.impute, _jax_impute, X, location, W)


def marginal_squared_distances(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    """Return each row's squared distance under the marginal distribution of its observed entries.

    That equals the full distance of the imputed row, as the conditional mean is the completion of a
    row with the least distance.
    """

    def with_numpy(X: np.ndarray, *fit: np.ndarray) -> np.ndarray:
        return numpy_squared_distances(numpy_imputation.impute(X, *fit), fit[0], fit[1], True)

    def with_jax(X: Array, *fit: AnyArray) -> Array:
        return _jax_squared_distances(_jax_impute(X, *fit), *fit)

    return _dispatch(with_numpy, with_jax, X, location, W, scalar_per_row=True)


def _dispatch(
    with_numpy: Callable[..., np.ndarray],
    with_jax: Callable[..., Array],
    *arrays: AnyArray,
    scalar_per_row: bool = False,
) -> Array:
    """Evaluate a function of (X, location, W) by NumPy if all are concrete on a CPU, else by JAX.

    Both implementations take rows (..., m, p), so a single row gains an axis for the call. With
    `scalar_per_row` they return one real number for each row, and otherwise a vector.
    """
    placement = host.placement_of(arrays)
    input_index = np.s_[...] if arrays[0].ndim > 1 else None
    only_row = np.s_[..., 0] if scalar_per_row else np.s_[..., 0, :]
    output_index = np.s_[...] if input_index else only_row
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        if placement is None or not placement.is_cpu:
            prepare_for_xla()
            X, *fit = map(_preserve_64_bits, arrays)
            if in_x64_context():
                return in_64_bits(
                    lambda X, *fit: with_jax(X[input_index], *fit)[output_index], X, *fit
                )
            return with_jax(X[input_index], *fit)[output_index]
        dtype = jnp.result_type(*(jax.dtypes.canonicalize_dtype(a.dtype) for a in arrays))
    with np.errstate(all="ignore"):
        values = with_numpy(as_numpy(arrays[0])[input_index], *map(as_numpy, arrays[1:]))
        dtype = jnp.finfo(dtype).dtype if scalar_per_row else dtype
        return placement.put(values[output_index].astype(dtype, copy=False))


def _preserve_64_bits(array: AnyArray) -> AnyArray:
    """Convert a concrete 64-bit array to NumPy if JAX is in 32 bits, where any use rounds it."""
    is_representable = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return array if is_representable or isinstance(array, jax.core.Tracer) else as_numpy(array)


def subtract_location(X: AnyArray, location: AnyArray) -> Array:
    """Return X − μ. If JAX is in 32 bits, 64-bit NumPy arrays are subtracted before rounding."""
    if isinstance(X, np.ndarray) and not isinstance(location, jax.core.Tracer):
        return jnp.asarray(X - as_numpy(location)[..., None, :])
    location = location[..., None, :]
    if not isinstance(location, np.ndarray):
        return jnp.asarray(X) - location
    # Subtract the rounded location first, and then what the rounding dropped.
    rounded = location.astype(jax.dtypes.canonicalize_dtype(location.dtype))
    return jax.lax.optimization_barrier(X - rounded) - (location - rounded).astype(rounded.dtype)


def _transform_rows(centred: Array, W: Array) -> Array:
    """Return Wz for each row z."""
    return mm(centred, jnp.swapaxes(W, -1, -2))


def _jax_whiten(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    whitened: Array = _whiten_centred(subtract_location(X, location), jnp.asarray(W))
    return whitened


def _jax_squared_distances(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    d: Array = _squared_distances_centred(subtract_location(X, location), jnp.asarray(W))
    return d


def _jax_impute(X: AnyArray, location: AnyArray, W: AnyArray) -> Array:
    centred = subtract_location(X, location)
    filled = _impute_centred(centred, jnp.asarray(W, centred.dtype))
    return jnp.where(jnp.isnan(X), filled + location[..., None, :], X)


# The next four are jitted. Run one operation at a time, a loop or a branch would be compiled at
# each call, and each constant would be a transfer that `jax.transfer_guard` refuses. The centring
# stays outside, as `jit` would round a 64-bit NumPy array before it.
@jax.jit
def _whiten_centred(centred: Array, W: Array) -> Array:
    return with_masked_nan_gradient(_transform_rows, centred, W)


@jax.jit
def _hermitian_whiteners(W: Array) -> Array:
    each = jnp.vectorize(polar.hermitian_whitener, signature="(p,p)->(p,p)")
    whiteners: Array = on_any_mesh(each, W, batch_ndim=W.ndim - 2)
    return whiteners


@jax.jit
def _squared_distances_centred(centred: Array, W: Array) -> Array:
    def squared_norms(centred: Array, W: Array) -> Array:
        return abs2(_transform_rows(centred, W)).sum(-1, keepdims=True)

    return with_masked_nan_gradient(squared_norms, centred, W)[..., 0]


@jax.jit
def _impute_centred(centred: Array, W: Array) -> Array:
    def impute_member(x: Array, W: Array) -> Array:
        observed = ~jnp.isnan(x)
        return imputation.fill(
            W, jnp.where(observed, x, 0), observed, jnp.zeros_like(x[:, 0].real)
        ).rows

    impute_batch = jnp.vectorize(impute_member, signature="(n,p),(p,p)->(n,p)")
    function = functools.partial(with_masked_nan_gradient, impute_batch, allow_nan=True)
    centred = jnp.broadcast_arrays(centred, W[..., :1, :])[0]  # The result is sharded like this.
    return on_any_mesh(function, centred, W, batch_ndim=centred.ndim - 1)


def _numpy_whiten(X: np.ndarray, location: np.ndarray, W: np.ndarray) -> np.ndarray:
    return np.asarray(np.subtract(X, location[..., None, :], dtype=widest(X, W)) @ W.mT)


def numpy_squared_distances(
    X: np.ndarray, location: np.ndarray, W: np.ndarray, triangular: bool
) -> np.ndarray:
    """Return ‖W(x − μ)‖² in 64 bits for the rows (..., n, p), without a copy of X.

    `triangular` promises that W is lower triangular, which lets the C++ kernel do the work.
    """
    batch, (n, p) = np.broadcast_shapes(X.shape[:-2], W.shape[:-2]), X.shape[-2:]
    same_kind = (X.dtype.kind == "c") == (W.dtype.kind == "c")
    if triangular and n and same_kind and _cpu.has_cpu_kernel():
        inputs = {"X": X, "location": location, "whitener": W}
        shapes = {"distances": ((*batch, n), float), "status": (batch, np.int32)}
        out = calls.call_eagerly({"operation": "distances"}, inputs, shapes)
        if not out["status"].any():  # Otherwise some row is not finite, or is extreme.
            return out["distances"]
    block_rows = max(1, _BLOCK_ENTRIES // p)
    blocks = (
        _numpy_whiten(X[..., k : k + block_rows, :], location, W)
        for k in range(0, n or 1, block_rows)
    )
    return np.concatenate([(Z * Z.conj()).real.sum(-1) for Z in blocks], axis=-1)
