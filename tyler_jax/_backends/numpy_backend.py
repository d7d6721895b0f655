"""The array functions in NumPy. Each holds at most one array of the data's size.

Such an array keeps each column in one run of memory, which suits medians and short rows.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import gammainc, gammaincinv

from .._linalg import distances
from .._linalg.weighted_quantile import TIE

xp = np

_BLOCK_ENTRIES = 2**15  # With its transposed copy, a block stays in the second cache.
_BLOCK_ROWS = 256  # With fewer, a product with a p x p matrix waits for memory.
_FEWEST_ROWS = 16  # With fewer, a transposed copy fills cache lines in part.
_SORTED_ROWS = 128  # Up to here a sort is quicker than a partition and a maximum.
_LARGE = 32  # Smaller matrices wake no threads.
_WIDE = 0.8  # Rows over columns. Here an eigendecomposition in the span costs half.


def ignore_float_errors() -> contextlib.AbstractContextManager[Any]:
    return np.errstate(all="ignore")


def may_be_true(condition: Any) -> bool:
    """Tell whether the condition can hold anywhere."""
    return bool(condition.any())


def stop_gradient(a: Any) -> Any:
    return a


def forbid_derivative(arrays: Any, why: str) -> Any:
    return arrays


def nan_if(failed: Any, a: Any) -> Any:
    return np.where(failed, np.nan, a) if failed.any() else a


def map_range(function: Callable[[Any], tuple[Any, ...]], count: int) -> tuple[Any, ...]:
    """Return the function's results for 0, ..., count − 1, each indexed by that number."""
    return tuple(zip(*map(function, range(count)), strict=True))


def _is_large(A: Any) -> bool:
    """Tell whether to use SciPy's BLAS, as the kernel then does.

    NumPy brings another. After a call each one's threads spin, and halve the other's speed.
    """
    return bool(A.ndim == 2 and min(A.shape) > _LARGE)


def mm(A: Any, B: Any) -> Any:
    if not (_is_large(A) and B.ndim == 2):
        return A @ B
    return linalg.get_blas_funcs("gemm", (A, B))(1, B.T, A.T).T


def eigh(A: Any) -> Any:
    return linalg.eigh(A, driver="evd", check_finite=False) if _is_large(A) else np.linalg.eigh(A)


def row_basis(Z: Any) -> Any:
    """Return orthonormal columns that span the rows, or None if that would save little."""
    if Z.shape[-2] > _WIDE * Z.shape[-1]:
        return None
    A = Z.mT.astype(np.result_type(Z, float))
    if _is_large(A):
        return linalg.qr(A, mode="economic", check_finite=False)[0]
    return np.linalg.qr(A)[0]


def assign_where(a: Any, where: Any, values: Any) -> Any:
    np.copyto(a, values, where=where, casting="unsafe")
    return a


def clip_above(a: Any, bound: float) -> Any:
    return np.minimum(a, bound, out=a)


def cummax(a: Any, axis: int) -> Any:
    return np.maximum.accumulate(a, axis)


def _blocks(X: Any, least: int = _BLOCK_ROWS) -> Iterator[Any]:
    step = max(least, _BLOCK_ENTRIES // X.shape[-1])
    return (np.s_[..., k : k + step, :] for k in range(0, X.shape[-2], step))


def _by_columns(X: Any, centre: Any, dtype: Any, function: Callable[[Any, Any], Any]) -> Any:
    """Return function(X − centre), with the difference taken before it is rounded to `dtype`."""
    out = np.empty(X.mT.shape, dtype).mT
    wide = np.result_type(X, centre, dtype)
    for block in _blocks(X, _FEWEST_ROWS):
        part = out[block] if wide == dtype else np.empty_like(out[block], wide)
        part[...] = X[block]
        part -= centre
        function(part, out[block])
    return out


def standardize(X: Any, centre: Any, scales: Any, counted: Any, dtype: Any) -> Any:
    """Return (X − centre) / scales, with 0 in the entries that are not counted."""
    Z = _by_columns(X, centre, dtype, lambda x, out: np.multiply(x, 1 / scales, out))
    return Z if counted is None else assign_where(Z, ~counted, 0)


def abs_deviations(X: Any, centre: Any, counted: Any, dtype: Any) -> Any:
    """Return |X − centre|, with 0 in the entries that are not counted."""
    A = _by_columns(X, centre, np.finfo(dtype).dtype, np.abs)
    return A if counted is None else assign_where(A, ~counted, 0)


def column_sums(A: Any, w: Any, squared: bool = False) -> Any:
    """Return Σ wᵢ Aᵢⱼ, or Σ wᵢ |Aᵢⱼ|². BLAS's threads would go on spinning beside the kernel's."""
    if not squared:
        return np.einsum("...ij,...i->...j", A, w[..., 0])[..., None, :]
    return sum(column_sums((A[b] * A[b].conj()).real, w[b]) for b in _blocks(A))


def row_sums(A: Any, v: Any) -> Any:
    return np.einsum("...ij,...j->...i", A, v[..., 0, :])[..., None]


def transform_rows(Z: Any, A: Any) -> Any:
    """Multiply each row by A."""
    for block in _blocks(Z):
        Z[block] = mm(A, Z[block].mT).mT
    return Z


def weighted_moments(Z: Any, c: Any) -> tuple[Any, Any]:
    """Return Σ cᵢ zᵢzᵢᴴ and the row Σ cᵢ zᵢ, in 64 bits."""
    batch, p, dtype = Z.shape[:-2], Z.shape[-1], np.result_type(Z, float)
    G, b = np.zeros((*batch, p, p), dtype), np.zeros((*batch, 1, p), dtype)
    for block in _blocks(Z):
        used = np.flatnonzero(c[block].reshape(-1, c[block].shape[-2]).any(0))
        if len(used):
            part = np.s_[..., used[0] : used[-1] + 1, :]
            root = np.sqrt(c[block][part], dtype=float)
            rows = Z[block][part] * root
            G += mm(rows.mT, rows.conj())
            b += column_sums(rows, root)
    return G, b


def squared_distances(
    Z: Any, centre: Any, W: Any, triangular: bool = False, wanted: Any = None
) -> Any:
    """Return |W(zᵢ − centre)|². Rows that are not `wanted` may get any number."""
    if wanted is None:
        return distances.numpy_squared_distances(Z, centre[..., 0, :], W, triangular)[..., None]
    out, used = np.zeros((*Z.shape[:-1], 1)), wanted.reshape(-1, Z.shape[-2]).any(0)
    part = np.s_[..., used.argmax() : len(used) - used[::-1].argmax(), :]
    for block in _blocks(Z[part]):
        out[part][block] = (abs(mm(W, (Z[part][block] - centre).mT)) ** 2).sum(-2)[..., None]
    return out


def weighted_medians(values: Any, w: Any, counted: Any) -> Any:
    """Return each column's weighted median, or 0. None stands for equal weights, or for all."""
    n = values.shape[-2]
    if values.dtype.char not in "fd" or not values.mT.flags.c_contiguous:
        dtype = np.result_type(values, np.float32) if values.itemsize > 2 else np.float32
        given, values = values, np.empty(values.mT.shape, dtype).mT
        for block in _blocks(given, _FEWEST_ROWS):
            values[block] = given[block]
    columns = values.mT.reshape(-1, n)
    if w is not None and ((w == 0) | (w == 1)).all():
        counted, w = w > 0 if counted is None else counted & (w > 0), None
    if counted is not None:
        counted = np.broadcast_to(counted, values.shape).mT.reshape(-1, n)
    if w is not None:
        w = np.broadcast_to(w, (*values.shape[:-1], 1)).reshape(-1, n)

    out, step = np.empty(len(columns), values.dtype), max(1, _BLOCK_ENTRIES // n)
    for first in range(0, len(columns), step):
        some = np.s_[first : first + step]
        known = None if counted is None else counted[some]
        if w is None:
            low, high = _middle(columns[some], known)
        else:
            weights = w[np.arange(len(columns))[some] // values.shape[-1]]
            low, high = _weighted_middle(columns[some], weights * (known is None or known))
        out[some] = np.where(low == high, low, low / 2 + high / 2)
    return out.reshape(*values.shape[:-2], 1, values.shape[-1])


def _middle(A: Any, known: Any) -> tuple[Any, Any]:
    n = A.shape[1]
    if known is not None:
        A, counts, rows = np.where(known, A, np.inf), known.sum(1), np.arange(len(A))
        A.sort()
        A[counts == 0] = 0
        return A[rows, (counts - 1) // 2], A[rows, counts // 2]
    if n <= _SORTED_ROWS:
        A = np.sort(A)
        return A[:, (n - 1) // 2], A[:, n // 2]
    A = np.partition(A, n // 2)
    return A[:, n // 2] if n % 2 else A[:, : n // 2].max(1), A[:, n // 2]


def _weighted_middle(A: Any, w: Any) -> tuple[Any, Any]:
    A, rows = np.where(w > 0, A, 0), np.arange(len(A))
    order = A.argsort()
    reached = w.ravel()[order + A.shape[1] * rows[:, None]].cumsum(1, dtype=float)
    half = reached[:, -1:] / 2
    low, high = ((reached >= half * (1 + tie)).argmax(1) for tie in (-TIE, TIE))
    return A[rows, order[rows, low]], A[rows, order[rows, high]]


def quantile_row(w: Any, share: Any) -> Any:
    """Return the number of the row at which the weights so far reach this share."""
    reached = w.cumsum(-2, dtype=float)
    return (reached >= reached[..., -1:, :] * (share - TIE)).argmax(-2, keepdims=True)


def cholesky_and_inverse(Q: Any) -> tuple[Any, Any]:
    """Return Q's lower-triangular root and its inverse. They are NaN unless Q is definite."""
    try:
        if _is_large(Q):
            L = linalg.cholesky(Q, lower=True, check_finite=False)
            return L, linalg.get_lapack_funcs("trtri", (L,))(L, lower=True)[0]
        L = np.linalg.cholesky(Q)
        return L, np.tril(np.linalg.inv(L))
    except np.linalg.LinAlgError:
        if Q.ndim == 2:
            return Q + np.nan, Q + np.nan
        roots, inverses = zip(*map(cholesky_and_inverse, Q), strict=True)
        return np.stack(roots), np.stack(inverses)


def impute(Z: Any, counted: Any, w: Any, W: Any) -> tuple[Any, Any]:
    """Put conditional means in the gaps of centred rows. Add up the weighted covariances too."""
    C = np.zeros(W.shape, np.result_type(W, float))
    w, partial = np.broadcast_to(w, (*Z.shape[:-1], 1))[..., 0], counted.any(-1) & ~counted.all(-1)
    for index in np.ndindex(Z.shape[:-2]):
        A, rows = W[index].astype(C.dtype).conj().T @ W[index], np.flatnonzero(partial[index])
        for missing, some in distances.patterns(~counted[index][rows]):
            inverse = np.linalg.inv(A[np.ix_(missing, missing)])
            Z[index][np.ix_(rows[some], missing)] = -Z[index][rows[some]] @ (inverse @ A[missing]).T
            C[index][np.ix_(missing, missing)] += w[index][rows[some]].sum() * inverse
    return Z, C


def huber_constants(q: Any, k: int) -> tuple[Any, Any]:
    c = 2 * gammaincinv(k / 2, q)
    return c, gammainc(k / 2 + 1, c / 2) + c * (1 - q) / k
