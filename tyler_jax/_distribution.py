"""The density and the random draws of a fit, as a multivariate t or normal distribution.

A fit is a location μ (..., p) and a whitener W (..., p, p), with W Q Wᴴ = I. Infinite degrees of
freedom give the normal distribution. A complex fit is circular, as in `StudentT`: its real and
imaginary parts follow the real t distribution in 2p coordinates.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backends import A, Backend, jax_backend, numpy_backend
from ._families import StudentT
from ._inputs.arrays import AnyArray, widest
from ._inputs.checks import can_broadcast
from ._inputs.conversion import as_numeric
from ._linalg.dense import abs2, adjoint, mm
from ._linalg.elementary import divide, exp, log
from ._linalg.factor import invert_lower
from ._process import as_numpy, prepare_for_xla
from ._runtime import host
from ._runtime.meshes import on_any_mesh
from ._types import ArrayLike

# A row with a larger whitened entry than this is scaled down, so that its square cannot overflow.
_MAX_WHITENED_ENTRY = 1e3

TimesRoot = Callable[[Any, Array], Array]
"""A function of a fit and rows (..., m, p) that returns Lz for each row z, where LLᴴ = Q. It must
be hashable, as `jit` takes it as static."""


def checked_df(df: ArrayLike | None, of_fit: AnyArray | None, batch: tuple[int, ...]) -> AnyArray:
    """Return the degrees of freedom to use: `df`, or else those of a fit with this batch shape."""
    if df is None:
        if of_fit is None:
            raise ValueError(
                "This fit has no degrees of freedom, so it is no distribution. For the normal one, "
                'solve with normalize="gaussian" and pass df=inf. For the t, solve with '
                'family=tj.StudentT("auto").'
            )
        return of_fit
    array = as_numeric(df, "df")
    if array.dtype.kind == "c" or (isinstance(array, np.ndarray) and not (array > 0).all()):
        raise ValueError(f"df must be positive, or inf for the normal distribution; got {df}.")
    if not can_broadcast(array.shape, batch):
        raise ValueError(
            f"df must be a number, or broadcast against the fit's batch shape {batch}; got shape "
            f"{array.shape}."
        )
    return array


def log_prob(Z: Array, W: AnyArray, df: AnyArray, triangular: bool, one_row: bool) -> Array:
    """Return the log density of each row x, from the whitened rows Z = W(x − μ), (..., m, p).

    `triangular` promises that W is lower triangular. With `one_row`, Z and the result have no axis
    for the rows.
    """
    placement = host.placement_of((Z, W, df))
    if placement is None or not placement.is_cpu:
        values: Array = _jax_log_prob(Z, W, df, triangular, one_row)
        return values
    arrays: list[np.ndarray] = [as_numpy(a).astype(widest(a), copy=False) for a in (Z, W, df)]
    density = _log_prob(numpy_backend, triangular, one_row, *arrays)
    with np.errstate(over="ignore"):
        return placement.put(np.asarray(density, jnp.finfo(Z.dtype).dtype))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _jax_log_prob(Z: Array, W: Array, df: Array, triangular: bool, one_row: bool) -> Array:
    function = functools.partial(_log_prob, jax_backend, triangular, one_row)
    Z = jnp.expand_dims(Z, range(df.ndim - (Z.ndim - 2 + one_row)))
    return on_any_mesh(function, Z, W, df, batch_ndim=Z.ndim - 1)


def _log_prob(backend: Backend[A], triangular: bool, one_row: bool, Z: A, W: A, df: A) -> A:
    xp = backend.xp
    with backend.ignore_float_errors():
        # Finite values stand in for the invalid ones, whose NaN would reach the whole gradient.
        is_valid = xp.isfinite(W).all((-2, -1))[..., None]
        W = xp.where(is_valid[..., None], W, xp.eye(W.shape[-1], dtype=W.dtype))
        rank = W.any(-1).sum(-1, keepdims=True, dtype=xp.finfo(Z.dtype).dtype)
        Z, reals = Z[..., None, :] if one_row else Z, 1 + (W.dtype.kind == "c")
        values = log_density(backend, Z, _log_det(backend, W, triangular), rank, reals, df)
        values = backend.nan_if(~is_valid, values)
        return values[..., 0] if one_row else values


def log_density(backend: Backend[A], Z: A, log_det: A, rank: A, reals: int, df: A) -> A:
    """Return the log density of each row from the whitened rows Z, (..., m, p).

    Args:
        log_det, rank: those of Q, with the shape (..., 1).
        reals: 2 for a complex fit, and otherwise 1.
    """
    xp, real = backend.xp, backend.xp.finfo(Z.dtype).dtype
    df, is_finite = df.astype(real)[..., None], xp.isfinite(Z).all(-1)
    Z, nu = xp.where(is_finite[..., None], Z, 0), xp.where((df > 0) & (df < xp.inf), df, 1)

    # The factor s keeps a row's square from overflowing, and k is the rank in real coordinates.
    largest = backend.stop_gradient(abs(Z).max(-1))
    s = xp.clip(_MAX_WHITENED_ENTRY / largest, xp.finfo(real).tiny, 1)
    d, k = reals * abs2(Z * s[..., None]).sum(-1), reals * rank
    normal_s = xp.where(df == xp.inf, s, 1)
    loss = xp.where(
        df == xp.inf,
        divide(divide(d, normal_s), normal_s),
        StudentT.terms(nu, d, s, k, backend).loss,
    )
    constant = k * math.log(2 * math.pi / reals) + reals * log_det
    return backend.nan_if(~(is_finite & (df > 0)), -(loss + constant) / 2)


def _log_det(backend: Backend[A], W: A, triangular: bool) -> A:
    """Return log det Q within the range of Q, with the shape (..., 1)."""
    xp = backend.xp
    if not triangular:
        # With unit vectors in place of W's zero rows, Wᴴ = UR has the |det R| that is wanted.
        padding = xp.eye(W.shape[-1], dtype=W.dtype) * ~W.any(-1, keepdims=True)
        W = xp.linalg.qr(xp.concatenate([adjoint(W), padding], -2))[1]
    total: A = -2 * log(abs(W.diagonal(0, -2, -1))).sum(-1, keepdims=True)
    return total


def sample(
    key: Array, shape: object, location: AnyArray, W: AnyArray, Q: AnyArray | None, df: AnyArray
) -> Array:
    """Return draws of the shape (*shape, *batch, p). Q is needed only if W is not triangular."""
    return sample_with_root(key, shape, location, df, _times_dense_root, (W, Q))


def sample_with_root(
    key: Array, shape: object, location: AnyArray, df: AnyArray, times_root: TimesRoot, fit: object
) -> Array:
    """Return draws of the shape (*shape, *batch, p), for a Q that is given by the pytree `fit`."""
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"shape must be a count of draws, or a tuple of them; got {shape!r}.")
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")
    prepare_for_xla()
    draws: Array = _sample(key, tuple(map(int, sizes)), times_root, location, fit, df)
    return draws


@functools.partial(jax.jit, static_argnums=(1, 2))
def _sample(
    key: Array, shape: tuple[int, ...], times_root: TimesRoot, location: Array, fit: Any, df: Array
) -> Array:
    batch, p = jnp.broadcast_shapes(location.shape[:-1], df.shape), location.shape[-1]
    location = jnp.expand_dims(location, range(len(batch) + 1 - location.ndim))
    draw = functools.partial(_draw_rows, (*batch, math.prod(shape), p), times_root)
    rows = on_any_mesh(draw, location, fit, df, key, batch_ndim=len(batch))
    return jnp.moveaxis(rows, -2, 0).reshape(*shape, *batch, p)


def _draw_rows(
    shape: tuple[int, ...], times_root: TimesRoot, location: Array, fit: Any, df: Array, key: Array
) -> Array:
    """Return μ + Lz/√g for LLᴴ = Q, normal z and g = χ²(df)/df, in the shape (*batch, m, p)."""
    normal_key, gamma_key = jax.random.split(key)
    with jax_backend.ignore_float_errors():
        rows = times_root(fit, jax.random.normal(normal_key, shape, location.dtype))
        # Finite values stand in for the invalid ones, whose NaN would reach the whole gradient.
        df, is_valid = df.astype(rows.real.dtype)[..., None, None], jnp.isfinite(rows)
        a = jnp.where((df > 0) & (df < jnp.inf), df / 2, 1)
        # For a small df, g itself would underflow.
        log_g = jax.random.loggamma(gamma_key, a, (*shape[:-1], 1), a.dtype) - log(a)
        rows = jnp.where(is_valid, rows, 0) * exp(jnp.where(df == jnp.inf, 0, -log_g / 2))
        return jax_backend.nan_if(~(is_valid & (df > 0)), location[..., None, :] + rows)


def _times_dense_root(fit: tuple[Array, Array | None], Z: Array) -> Array:
    """Return Lz for each row z, from the whitener W, and from Q if W is not triangular."""
    W, Q = fit
    is_valid = jnp.isfinite(W).all((-2, -1), keepdims=True)
    W = jnp.where(is_valid, W, jnp.eye(Z.shape[-1], dtype=W.dtype))
    if Q is None:
        L = jnp.vectorize(invert_lower, signature="(p,p)->(p,p)")(W)
    else:
        L = mm(jnp.where(is_valid, Q, 0), adjoint(W))
    return jax_backend.nan_if(~is_valid, mm(Z, L.mT))
