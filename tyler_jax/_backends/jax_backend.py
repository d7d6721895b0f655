"""The array functions in JAX. Each ends in a sum over the rows, so shards exchange only that.

`eager` has the docstrings.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._families import Huber
from .._linalg import imputation, lapack, weighted_quantile
from .._linalg.dense import abs2, adjoint, mm
from .._linalg.factor import inverse_cholesky, invert_lower
from .._runtime import loops, nan_gradients

xp = jnp
stop_gradient = lax.stop_gradient


@contextlib.contextmanager
def ignore_float_errors() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):  # noqa: SIM117
        with jax.debug_nans(False), jax.debug_infs(False):
            yield


def may_be_true(condition: Array) -> bool:
    return True


def forbid_derivative(arrays: Any, why: str) -> Any:
    @jax.custom_jvp
    def same(arrays: Any) -> Any:
        return arrays

    @same.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(why)

    return same(arrays)


def nan_if(failed: Array, a: Array) -> Array:
    return nan_gradients.nan_if(jnp.broadcast_to(failed, a.shape), a)


def map_range(function: Callable[[Any], tuple[Any, ...]], count: int) -> Any:
    return loops.scan(lambda _, k: (None, function(k)), None, jnp.arange(count))[1]


def eigh(A: Array) -> Any:
    return jnp.vectorize(lapack.eigh, signature="(p,p)->(p),(p,p)")(A)


def assign_where(a: Array, where: Array, values: Any) -> Array:
    return jnp.where(where, values, a)


def clip_above(a: Array, bound: float) -> Array:
    return jnp.minimum(a, bound)


def cummax(a: Array, axis: int) -> Array:
    return lax.cummax(a, axis % a.ndim)


def standardize(X: Array, centre: Array, scales: Any, counted: Array, dtype: Any) -> Array:
    return jnp.where(counted, X - centre, 0) * (1 / scales)


def abs_deviations(X: Array, centre: Array, counted: Array, dtype: Any) -> Array:
    return abs(jnp.where(counted, X - centre, 0))


def column_sums(A: Array, w: Array, squared: bool = False) -> Array:
    return mm(w.mT, abs2(A) if squared else A)


def row_sums(A: Array, v: Array) -> Array:
    return mm(A, v.mT)


def row_basis(Z: Array) -> None:
    """A factorisation of the rows would gather their shards."""


def transform_rows(Z: Array, A: Array) -> Array:
    return mm(Z, A.mT)


def weighted_moments(Z: Array, c: Array) -> tuple[Array, Array]:
    return mm((Z * c).mT, Z.conj()), mm(c.mT, Z)


def squared_distances(
    Z: Array, centre: Array, W: Array, triangular: bool = False, wanted: Any = None
) -> Array:
    return abs2(mm(Z - centre, W.mT)).sum(-1, keepdims=True)


def weighted_medians(values: Array, w: Array | None, counted: Array | None) -> Array:
    weights = jnp.ones_like(values) if w is None else jnp.broadcast_to(w, values.shape)
    return weighted_quantile.medians(
        values, weights if counted is None else jnp.where(counted, weights, 0)
    )


def quantile_row(w: Array, share: Array) -> Array:
    numbers = jnp.broadcast_to(jnp.arange(w.shape[-2], dtype=w.dtype)[:, None], w.shape)
    return weighted_quantile.weighted_quantile(numbers, w, share).astype(jnp.int32)


def cholesky_and_inverse(Q: Array) -> tuple[Array, Array]:
    W = jnp.vectorize(inverse_cholesky, signature="(p,p)->(p,p)")(Q)
    return jnp.vectorize(invert_lower, signature="(p,p)->(p,p)")(W), W


def impute(Z: Array, counted: Array, w: Array, W: Array) -> Any:
    def one(Z: Array, counted: Array, w: Array, W: Array) -> tuple[Array, Array]:
        done, L = imputation.fill(W, Z, counted | (w == 0), w[:, 0]), invert_lower(W)
        return done.rows, mm(mm(L, done.covariance), adjoint(L))

    return jnp.vectorize(one, signature="(n,p),(n,p),(n,k),(p,p)->(n,p),(p,p)")(Z, counted, w, W)


def huber_constants(q: Array, k: int) -> tuple[Array, Array]:
    return Huber.constants(q, jnp.full_like(q, k))
