"""The array back end in JAX. `protocol.Backend` documents each function.

Most work row by row or end in a sum over the rows, so sharded rows exchange only that sum. The QR
factorisations, which serve wide data, gather the rows, and `group_sums` gathers a number for each.
"""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import dense, imputation, lapack, special, weighted_quantile
from .._linalg.elementary import divide
from .._linalg.factor import inverse_cholesky, invert_lower
from .._linalg.rows import subtract
from .._runtime import branching, loops, nan_gradients
from .protocol import Tree

_MIN_APPENDED_ROWS = 64  # Products with fewer rows leave a device idle.

xp = jnp
has_derivatives = True
select = branching.tree_where
mm = dense.mm
rsqrt = lax.rsqrt
while_loop = loops.while_loop
solve = lapack.solve


@contextlib.contextmanager
def ignore_float_errors() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):  # noqa: SIM117
        with jax.debug_nans(False), jax.debug_infs(False):
            yield


def may_be_true(condition: Array) -> bool:
    return True


def stop_gradient(a: Array) -> Array:
    return lax.stop_gradient(a)


def forbid_derivative(arrays: Tree, message: str) -> Tree:
    @jax.custom_jvp
    def identity(arrays: Tree) -> Tree:
        return arrays

    @identity.defjvp
    def refuse(primals: object, tangents: object) -> tuple[Tree, Tree]:
        raise ValueError(message)

    return identity(arrays)


def nan_if(failed: Array, a: Array) -> Array:
    return nan_gradients.nan_if(jnp.broadcast_to(failed, a.shape), a)


def map_range(function: Callable[[Array], tuple[Array, ...]], count: int) -> tuple[Array, ...]:
    return tuple(loops.scan(lambda _, k: (None, function(k)), None, jnp.arange(count))[1])


def map_members(function: Callable[..., tuple[Array, ...]], *matrices: Array) -> tuple[Array, ...]:
    for _ in range(matrices[0].ndim - 2):
        function = jax.vmap(function)
    return function(*matrices)


def map_rows(function: Callable[..., Array], *rows: Array) -> Array:
    return function(*rows)


sum_over_rows = map_rows


def scan(
    step: Callable[[Tree, Array], tuple[Tree, Array]], start: Tree, count: int
) -> tuple[Tree, Array]:
    return loops.scan(step, start, jnp.arange(count, dtype=jnp.int32))


def assign_where(a: Array, where: Array, values: Array | float) -> Array:
    return jnp.where(where, values, a)


def clip_above(a: Array, bound: float) -> Array:
    return jnp.minimum(a, bound)


def group_sums(values: Array, groups: Array) -> Array:
    def of_member(values: Array, groups: Array) -> Array:
        return jnp.zeros_like(values).at[groups].add(values)[groups]

    return jnp.vectorize(of_member, signature="(n),(n)->(n)")(values[..., 0], groups[..., 0])[
        ..., None
    ]


def cummax(a: Array, axis: int) -> Array:
    return lax.cummax(a, axis % a.ndim)


def eigh(a: Array) -> tuple[Array, Array]:
    values, vectors = jnp.vectorize(lapack.eigh, signature="(p,p)->(p),(p,p)")(a)
    return values, vectors


def cholesky_and_inverse(Q: Array) -> tuple[Array, Array]:
    W = jnp.vectorize(inverse_cholesky, signature="(p,p)->(p,p)")(Q)
    return jnp.vectorize(invert_lower, signature="(p,p)->(p,p)")(W), W


def row_basis(Z: Array) -> Array:
    return jnp.vectorize(lambda M: lapack.qr(M, mode="reduced")[0], signature="(p,n)->(p,n)")(Z.mT)


def row_coordinates(Z: Array) -> Array:
    return jnp.vectorize(lambda M: lapack.qr(M.T, mode="r").T, signature="(n,p)->(n,r)")(Z)


def ridge_whitener(Y: Array) -> Array:
    R = lapack.qr(jnp.concatenate([Y.conj(), dense.identity_like(Y)]), mode="r")
    return invert_lower(dense.adjoint(R * jnp.sign(R.diagonal().real)[:, None]))


def qr_append(R: Array, rows: Array, B: Array, first: Array) -> tuple[Array, Array, Array]:
    unitary, triangle = lapack.qr(jnp.concatenate([R, rows]), mode="complete")
    of_B, of_identity = jnp.split(dense.adjoint(unitary), [len(R)], 1)
    rotated = lax.dynamic_update_slice_in_dim(mm(of_B, B), of_identity, first, 1)
    return triangle[: len(R)], rotated[: len(R)], rotated[len(R) :]


def qr_block_size(n: int) -> int:
    return max(n, _MIN_APPENDED_ROWS)  # The triangle is factorised again each time.


def qr_unitary(M: Array) -> Array:
    return lapack.qr(M, mode="reduced")[0]


def mm_lower(L: Array, b: Array, transposed: bool = False) -> Array:
    return mm(L.T if transposed else L, b)


def hermitian_gram(Z: Array, sign: int, diagonal: Array, dtype: np.dtype) -> Array:
    product = sign * dense.hermitian(mm(Z.T, Z.conj()))
    return jnp.where(jnp.eye(Z.shape[1], dtype=bool), diagonal, product).astype(dtype)


def as_output(M: Array, factor: Array, dtype: np.dtype) -> Array:
    return (M * factor).astype(dtype)


def _offsets(X: Array, centre: Array, counted: Array | None) -> Array:
    offsets = subtract(X, centre)
    return offsets if counted is None else jnp.where(counted, offsets, 0)


def standardize(
    X: Array, centre: Array, scales: Array, counted: Array | None, dtype: np.dtype
) -> Array:
    return _offsets(X, centre, counted) * divide(1, scales)


def standardize_untied(
    X: Array, centre: Array | None, relative_resolution: float
) -> tuple[Array, Array, Array] | None:
    return None  # A trace cannot tell whether a column is tied.


def abs_deviations(X: Array, centre: Array, counted: Array | None, dtype: np.dtype) -> Array:
    return abs(_offsets(X, centre, counted))


def transform_rows(Z: Array, M: Array) -> Array:
    return mm(Z, M.mT)


def column_sums(Z: Array, w: Array, squared: bool = False) -> Array:
    return mm(w.mT, dense.abs2(Z) if squared else Z)


def row_sums(Z: Array, v: Array) -> Array:
    return mm(Z, v.mT)


def weighted_moments(Z: Array, c: Array) -> tuple[Array, Array]:
    return mm((Z * c).mT, Z.conj()), mm(c.mT, Z)


def squared_distances(
    Z: Array, centre: Array, W: Array, triangular: bool = False, wanted: Array | None = None
) -> Array:
    return dense.abs2(mm(Z - centre, W.mT)).sum(-1, keepdims=True)


def middle_values(values: Array, w: Array | None, counted: Array | None) -> tuple[Array, Array]:
    weights = jnp.ones_like(values) if w is None else jnp.broadcast_to(w, values.shape)
    weights = weights if counted is None else jnp.where(counted, weights, 0)
    return weighted_quantile.middle_values(values, weights)


def quantile_row(w: Array, fraction: Array) -> Array:
    indices = jnp.broadcast_to(jnp.arange(w.shape[-2], dtype=w.dtype)[:, None], w.shape)
    return weighted_quantile.weighted_quantile(indices, w, fraction).astype(jnp.int32)


def impute(Z: Array, counted: Array, w: Array, W: Array) -> tuple[Array, Array]:
    def impute_one(Z: Array, counted: Array, w: Array, W: Array) -> tuple[Array, Array]:
        filled, L = imputation.fill(W, Z, counted | (w == 0), w[:, 0]), invert_lower(W)
        return filled.rows, mm(mm(L, filled.covariance), dense.adjoint(L))

    signature = "(n,p),(n,p),(n,k),(p,p)->(n,p),(p,p)"
    rows, covariance = jnp.vectorize(impute_one, signature=signature)(Z, counted, w, W)
    return rows, covariance


def chi_square_quantile(k: Array | int, q: Array) -> Array:
    return special.chi_square_quantile(jnp.full_like(q, k), q)


def gamma_term(a: Array | float, x: Array) -> Array:
    return special.gamma_term(jnp.full_like(x, a), x)
