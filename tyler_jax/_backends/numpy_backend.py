"""The array back end in NumPy. `protocol.Backend` documents each function.

A function holds at most one new array of the data's size, apart from `impute`. Such an array is
stored column by column, which suits medians and short rows.
"""

import contextlib
from collections.abc import Callable, Iterator
from types import EllipsisType
from typing import cast

import numpy as np
from numpy import ndarray
from scipy import linalg
from scipy.special import gammaincinv, gammaln

from .._linalg import distances, numpy_imputation, standardization
from .._linalg.weighted_quantile import tie_tolerance
from .._process import new_array
from .protocol import Stacked, Tree

xp = np
has_derivatives = False
standardize_untied = standardization.standardize_untied

_BLOCK_ENTRIES = 2**15  # With its transposed copy, a block of rows stays in the L2 cache.
_MIN_PRODUCT_ROWS = 256  # With fewer in a block, a product with a p x p matrix waits for memory.
_MIN_TRANSPOSE_ROWS = 16  # With fewer in a block, a transposed copy fills cache lines in part.
_MAX_SORTED_ROWS = 128  # Up to this many rows a sort is quicker than a partition and a maximum.
_THREADED_SIZE = 32  # BLAS wakes no threads for smaller matrices.
# Below this norm of I + S, its Cholesky factor is about as accurate as the slower QR factorisation.
_MAX_CHOLESKY_NORM = 2000
_TILE_SIZE = 128  # Two square tiles of this size fit the L2 cache.
_PANEL_COLUMNS = 32  # LAPACK's blocked QR factorisations are quickest with about this many.


def ignore_float_errors() -> contextlib.AbstractContextManager[object]:
    return np.errstate(all="ignore")


def may_be_true(condition: ndarray) -> bool:
    return bool(condition.any())


def stop_gradient(a: ndarray) -> ndarray:
    return a


def forbid_derivative(arrays: Tree, message: str) -> Tree:
    return arrays


def nan_if(failed: ndarray, a: ndarray) -> ndarray:
    return np.where(failed, np.nan, a) if failed.any() else a


def map_range(
    function: Callable[[ndarray], tuple[ndarray, ...]], count: int
) -> tuple[Stacked[ndarray], ...]:
    outputs = [function(np.asarray(k)) for k in range(count)]
    return cast(tuple[Stacked[ndarray], ...], tuple(zip(*outputs, strict=True)))


def map_members(
    function: Callable[..., tuple[ndarray, ...]], *matrices: ndarray
) -> tuple[ndarray, ...]:
    if matrices[0].ndim == 2:
        return function(*matrices)
    outputs = [map_members(function, *member) for member in zip(*matrices, strict=True)]
    return tuple(np.stack(parts) for parts in zip(*outputs, strict=True))


def map_rows(function: Callable[..., ndarray], *rows: ndarray) -> ndarray:
    first, *others = _row_blocks(rows[0])
    part = function(*(a[first] for a in rows))
    if not others:
        return part
    out = np.empty((*part.shape[:-2], part.shape[-1], rows[0].shape[-2]), part.dtype).mT
    out[first] = part
    for block in others:
        out[block] = function(*(a[block] for a in rows))
    return out


def sum_over_rows(function: Callable[..., ndarray], *rows: ndarray) -> ndarray:
    return np.asarray(sum(function(*(a[block] for a in rows)) for block in _row_blocks(rows[0])))


def select(condition: ndarray, a: Tree, b: Tree) -> Tree:
    return a if condition else b


def while_loop(
    condition: Callable[[Tree], ndarray], step: Callable[[Tree], Tree], start: Tree
) -> Tree:
    carry = start
    while condition(carry):
        carry = step(carry)
    return carry


def scan(
    step: Callable[[Tree, ndarray], tuple[Tree, ndarray]], start: Tree, count: int
) -> tuple[Tree, ndarray]:
    carry, first = step(start, np.asarray(0))
    outputs = np.empty((count, *first.shape), first.dtype)
    outputs[0] = first
    for k in range(1, count):
        carry, outputs[k] = step(carry, np.asarray(k))
    return carry, outputs


def assign_where(a: ndarray, where: ndarray, values: ndarray | float) -> ndarray:
    np.copyto(a, values, where=where, casting="unsafe")
    return a


def clip_above(a: ndarray, bound: float) -> ndarray:
    return np.minimum(a, bound, out=a)


def rsqrt(a: ndarray) -> ndarray:
    return 1 / np.sqrt(a)


def group_sums(values: ndarray, groups: ndarray) -> ndarray:
    n = groups.shape[-2]
    labels = (groups.reshape(-1, n) + np.arange(0, groups.size, n)[:, None]).ravel()
    sums = np.bincount(labels, np.broadcast_to(values, groups.shape).ravel())
    return sums[labels].reshape(groups.shape).astype(values.dtype, copy=False)


def cummax(a: ndarray, axis: int) -> ndarray:
    return np.maximum.accumulate(a, axis)


def _prefers_scipy(a: ndarray) -> bool:
    """Tell whether a matrix is large enough to wake BLAS's threads, and so should go to SciPy.

    The kernel uses SciPy's BLAS, and NumPy brings another. After a call each one's threads spin,
    and halve the other's speed.
    """
    return a.ndim == 2 and min(a.shape) > _THREADED_SIZE


def mm(a: ndarray, b: ndarray) -> ndarray:
    if {a.ndim, b.ndim} == {1, 2}:  # This avoids NumPy's BLAS, for the same reason.
        return np.einsum("i,ij->j" if a.ndim == 1 else "ji,i->j", a, b)
    if not (a.ndim == b.ndim == 2 and (_prefers_scipy(a) or _prefers_scipy(b))):
        return a @ b
    # BLAS wants its matrices column by column, so pass each in the form that needs no copy.
    flip_a, flip_b = a.flags.f_contiguous, b.flags.f_contiguous
    gemm = linalg.get_blas_funcs("gemm", (a, b))
    return gemm(1, b if flip_b else b.T, a if flip_a else a.T, trans_a=flip_b, trans_b=flip_a).T


def mm_lower(L: ndarray, b: ndarray, transposed: bool = False) -> ndarray:
    flip = not L.flags.f_contiguous
    trmm = linalg.get_blas_funcs("trmm", (L, b))
    return np.asarray(trmm(1, L.T if flip else L, b, lower=not flip, trans_a=flip != transposed))


def eigh(a: ndarray) -> tuple[ndarray, ndarray]:
    if _prefers_scipy(a):
        return linalg.eigh(a, driver="evd", check_finite=False)
    return np.linalg.eigh(a)


def cholesky_and_inverse(Q: ndarray) -> tuple[ndarray, ndarray]:
    try:
        if _prefers_scipy(Q):
            L = linalg.cholesky(Q, lower=True, check_finite=False)
            return L, linalg.get_lapack_funcs("trtri", (L,))(L, lower=True)[0]
        L = np.linalg.cholesky(Q)
        return L, np.tril(np.linalg.inv(L))
    except np.linalg.LinAlgError:
        if Q.ndim == 2:
            return Q + np.nan, Q + np.nan
        factors, inverses = zip(*map(cholesky_and_inverse, Q), strict=True)
        return np.stack(factors), np.stack(inverses)


def row_basis(Z: ndarray) -> ndarray:
    columns = Z.mT.astype(np.result_type(Z, float))
    if not _prefers_scipy(columns):
        return np.linalg.qr(columns)[0]
    # These blocked routines are twice as quick as the ones that `scipy.linalg.qr` calls.
    geqrt, gemqrt = linalg.get_lapack_funcs(("geqrt", "gemqrt"), (columns,))
    *reflectors, _ = geqrt(_PANEL_COLUMNS, columns, overwrite_a=True)
    return gemqrt(
        *reflectors, np.eye(*columns.shape, dtype=columns.dtype, order="F"), overwrite_c=True
    )[0]


def row_coordinates(Z: ndarray) -> ndarray:
    if not _prefers_scipy(Z):
        return np.asarray(np.linalg.qr(Z.mT, mode="r")).mT
    geqrt = linalg.get_lapack_funcs("geqrt", (Z,))
    return np.tril(geqrt(_PANEL_COLUMNS, Z.T)[0][: min(Z.shape)].T)


def _tpqrt(R: ndarray, rows: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Return the triangle of [R; rows] for a triangular R, and the two arrays of its reflectors."""
    return linalg.get_lapack_funcs("tpqrt", (rows,))(0, min(_PANEL_COLUMNS, len(R)), R, rows)[:3]


def _rank_k_update(Z: ndarray) -> Callable[..., ndarray]:
    """Return the BLAS routine for the upper triangle of αAAᴴ + βC, in the type of Z."""
    routine: Callable[..., ndarray]
    routine = linalg.get_blas_funcs("herk" if Z.dtype.kind == "c" else "syrk", (Z,))
    return routine


def ridge_whitener(Y: ndarray) -> ndarray:
    identity = np.eye(Y.shape[1], dtype=Y.dtype, order="F")
    potrf, trtri = linalg.get_lapack_funcs(("potrf", "trtri"), (Y,))
    upper = _rank_k_update(Y)(1, Y.T, 1, identity)  # Of I + Σ yᵢyᵢᴴ.
    if np.sqrt(np.einsum("ij,ij->", upper, upper.conj()).real) < _MAX_CHOLESKY_NORM:
        R = potrf(upper, overwrite_a=True)[0]
    else:
        R = _tpqrt(identity, Y.conj())[0]
        R *= np.sign(R.diagonal().real)[:, None]
    return trtri(R, overwrite_c=True)[0].T.conj()


def qr_append(
    R: ndarray, rows: ndarray, B: ndarray, first: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    R, *reflectors = _tpqrt(R, rows)
    E = np.eye(len(rows), B.shape[1], int(first), B.dtype, order="F")
    used, adjoint = np.s_[:, : int(first) + len(rows)], "C" if R.dtype.kind == "c" else "T"
    B[used], E[used], _ = linalg.get_lapack_funcs("tpmqrt", (R,))(
        0, *reflectors, B[used], E[used], trans=adjoint, overwrite_a=True, overwrite_b=True
    )
    return R, B, E


def qr_block_size(n: int) -> int:
    return 3 * _PANEL_COLUMNS  # LAPACK skips the triangle's zeros, so few rows waste nothing.


def qr_unitary(M: ndarray) -> ndarray:
    return row_basis(M.T)


def solve(M: ndarray, B: ndarray) -> tuple[ndarray, ndarray]:
    LU, pivots, X, _ = linalg.get_lapack_funcs("gesv", (M, B))(M, B)
    return X, (np.sign(LU.diagonal()) * np.where(pivots == np.arange(len(M)), 1, -1)).prod()


def hermitian_gram(Z: ndarray, sign: int, diagonal: ndarray, dtype: np.dtype) -> ndarray:
    # BLAS fills the lower triangle. It is mirrored in tiles that fit the cache.
    out = new_array((Z.shape[1],) * 2, Z.dtype)
    out.fill(0)
    out = _rank_k_update(Z)(sign, Z.conj().T, 1, out.T, overwrite_c=True).T
    tiles = [np.s_[k : k + _TILE_SIZE] for k in range(0, len(out), _TILE_SIZE)]
    for count, rows in enumerate(tiles):
        for columns in tiles[:count]:
            out[columns, rows] = out[rows, columns].conj().T
        square = out[rows, rows]
        square[...] = np.where(np.tri(len(square), dtype=bool), square, square.conj().T)
    np.fill_diagonal(out, diagonal)
    return out if out.dtype == dtype else as_output(out, np.ones(()), dtype)


def as_output(M: ndarray, factor: ndarray, dtype: np.dtype) -> ndarray:
    return np.multiply(M, factor, out=new_array(M.shape, dtype), casting="same_kind")


def _row_blocks(
    X: ndarray, min_rows: int = _MIN_PRODUCT_ROWS
) -> Iterator[tuple[EllipsisType, slice, slice]]:
    """Yield the indices of consecutive blocks of rows that fit the cache."""
    step = max(min_rows, _BLOCK_ENTRIES // X.shape[-1])
    return (np.s_[..., k : k + step, :] for k in range(0, X.shape[-2], step))


def _map_offsets(
    X: ndarray, centre: ndarray, dtype: np.dtype, function: Callable[[ndarray, ndarray], object]
) -> ndarray:
    """Apply `function(x, out)` to X − centre, which is formed before any rounding to `dtype`."""
    out = np.empty(X.mT.shape, dtype).mT
    exact = np.result_type(X, centre, dtype)
    for block in _row_blocks(X, _MIN_TRANSPOSE_ROWS):
        offsets = out[block] if exact == dtype else np.empty_like(out[block], exact)
        offsets[...] = X[block]
        offsets -= centre
        function(offsets, out[block])
    return out


def standardize(
    X: ndarray, centre: ndarray, scales: ndarray, counted: ndarray | None, dtype: np.dtype
) -> ndarray:
    Z = _map_offsets(X, centre, dtype, lambda x, out: np.multiply(x, 1 / scales, out))
    return Z if counted is None else assign_where(Z, ~counted, 0)


def abs_deviations(
    X: ndarray, centre: ndarray, counted: ndarray | None, dtype: np.dtype
) -> ndarray:
    deviations = _map_offsets(X, centre, np.finfo(dtype).dtype, np.abs)
    return deviations if counted is None else assign_where(deviations, ~counted, 0)


def transform_rows(Z: ndarray, M: ndarray) -> ndarray:
    for block in _row_blocks(Z):
        Z[block] = mm(M, Z[block].mT).mT
    return Z


def column_sums(Z: ndarray, w: ndarray, squared: bool = False) -> ndarray:
    # This avoids BLAS, whose threads would go on spinning beside the kernel's.
    if not squared:
        return np.einsum("...ij,...i->...j", Z, w[..., 0])[..., None, :]
    return np.asarray(sum(column_sums((Z[b] * Z[b].conj()).real, w[b]) for b in _row_blocks(Z)))


def row_sums(Z: ndarray, v: ndarray) -> ndarray:
    return np.einsum("...ij,...j->...i", Z, v[..., 0, :])[..., None]


def weighted_moments(Z: ndarray, c: ndarray) -> tuple[ndarray, ndarray]:
    # The sums are in 64 bits, and skip leading and trailing rows of weight 0 in each block.
    batch, p, dtype = Z.shape[:-2], Z.shape[-1], np.result_type(Z, float)
    second, first = np.zeros((*batch, p, p), dtype), np.zeros((*batch, 1, p), dtype)
    for block in _row_blocks(Z):
        used = np.flatnonzero(c[block].reshape(-1, c[block].shape[-2]).any(0))
        if len(used):
            part = np.s_[..., used[0] : used[-1] + 1, :]
            root = np.sqrt(c[block][part], dtype=float)
            rows = Z[block][part] * root
            second += mm(rows.mT, rows.conj())
            first += column_sums(rows, root)
    return second, first


def squared_distances(
    Z: ndarray, centre: ndarray, W: ndarray, triangular: bool = False, wanted: ndarray | None = None
) -> ndarray:
    if wanted is None:
        return distances.numpy_squared_distances(Z, centre[..., 0, :], W, triangular)[..., None]
    out, used = np.zeros((*Z.shape[:-1], 1)), np.asarray(wanted.reshape(-1, Z.shape[-2]).any(0))
    part = np.s_[..., used.argmax() : len(used) - used[::-1].argmax(), :]
    for block in _row_blocks(Z[part]):
        out[part][block] = (abs(mm(W, (Z[part][block] - centre).mT)) ** 2).sum(-2)[..., None]
    return out


def middle_values(
    values: ndarray, w: ndarray | None, counted: ndarray | None
) -> tuple[ndarray, ndarray]:
    n, p = values.shape[-2:]
    if values.dtype.char not in "fd" or not values.mT.flags.c_contiguous:
        dtype = np.result_type(values, np.float32) if values.itemsize > 2 else np.float32
        given, values = values, np.empty(values.mT.shape, dtype).mT
        for block in _row_blocks(given, _MIN_TRANSPOSE_ROWS):
            values[block] = given[block]
    columns = values.mT.reshape(-1, n)
    if w is not None and ((w == 0) | (w == 1)).all():
        counted, w = w > 0 if counted is None else counted & (w > 0), None
    if counted is not None:
        counted = np.broadcast_to(counted, values.shape).mT.reshape(-1, n)
    if w is not None:
        w = np.broadcast_to(w, (*values.shape[:-1], 1)).reshape(-1, n)

    out, step = np.empty((2, len(columns)), values.dtype), max(1, _BLOCK_ENTRIES // n)
    for first in range(0, len(columns), step):
        some = np.s_[first : first + step]
        mask = None if counted is None else counted[some]
        if w is None:
            out[:, some] = _unweighted_middle(columns[some], mask)
        else:
            weights = w[np.arange(len(columns))[some] // p]
            out[:, some] = _weighted_middle(columns[some], weights * (mask is None or mask))
    low, high = out.reshape(2, *values.shape[:-2], 1, p)
    return low, high


def _unweighted_middle(a: ndarray, mask: ndarray | None) -> tuple[ndarray, ndarray]:
    """Return the two middle values of each row of `a`, among the entries that the mask has."""
    n = a.shape[1]
    if mask is not None:
        a, counts, rows = np.where(mask, a, np.inf), mask.sum(1), np.arange(len(a))
        a.sort()
        a[counts == 0] = 0
        return a[rows, (counts - 1) // 2], a[rows, counts // 2]
    if n <= _MAX_SORTED_ROWS:
        a = np.sort(a)
        return a[:, (n - 1) // 2], a[:, n // 2]
    a = np.partition(a, n // 2)
    return a[:, n // 2] if n % 2 else a[:, : n // 2].max(1), a[:, n // 2]


def _weighted_middle(a: ndarray, w: ndarray) -> tuple[ndarray, ndarray]:
    """Return the lower and the upper weighted median of each row of `a`."""
    a, rows = np.where(w > 0, a, 0), np.arange(len(a))
    order = a.argsort()
    cumulative = w.ravel()[order + a.shape[1] * rows[:, None]].cumsum(1, dtype=float)
    half, tolerance = cumulative[:, -1:] / 2, _tie_tolerance(w)
    low, high = ((cumulative >= half * (1 + s * tolerance)).argmax(1) for s in (-1, 1))
    return a[rows, order[rows, low]], a[rows, order[rows, high]]


def _tie_tolerance(w: ndarray) -> float:
    """Return the tolerance for ties, which must cover the rounding of weights in 32 bits."""
    return tie_tolerance(w.dtype if w.dtype == np.float32 else np.dtype(float))


def quantile_row(w: ndarray, fraction: ndarray | float) -> ndarray:
    cumulative = w.cumsum(-2, dtype=float)
    reached = cumulative >= cumulative[..., -1:, :] * (fraction - _tie_tolerance(w))
    return reached.argmax(-2, keepdims=True)


def impute(Z: ndarray, counted: ndarray, w: ndarray, W: ndarray) -> tuple[ndarray, ndarray]:
    covariance = np.zeros(W.shape, np.result_type(W, float))
    w = np.broadcast_to(w, (*Z.shape[:-1], 1))[..., 0]
    missing = ~counted & counted.any(-1, keepdims=True)
    for i in np.ndindex(Z.shape[:-2]):
        covariance[i] = numpy_imputation.fill(W[i], Z[i], missing[i], w[i])
    return Z, covariance


def chi_square_quantile(k: ndarray | int, q: ndarray | float) -> ndarray:
    return 2 * gammaincinv(k / 2, q)


def gamma_term(a: ndarray | float, x: ndarray) -> ndarray:
    return np.exp(a * np.log(x) - x - gammaln(a + 1))
