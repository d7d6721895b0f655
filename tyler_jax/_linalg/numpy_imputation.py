"""Conditional means of missing entries, in NumPy. `imputation.py` has them in JAX."""

import numpy as np
from scipy import linalg


def missing_patterns(missing: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each distinct row of a mask of missing entries, with the indices of its rows.

    Complete rows are left out.
    """
    rows: dict[bytes, list[int]] = {}
    for i in np.flatnonzero(missing.any(1)):
        rows.setdefault(missing[i].tobytes(), []).append(int(i))
    return [(missing[indices[0]], np.array(indices)) for indices in rows.values()]


def fill(W: np.ndarray, Z: np.ndarray, missing: np.ndarray, w: np.ndarray | None) -> np.ndarray:
    """Write conditional means into the missing entries of centred rows Z, which must hold zeros.

    Under the precision matrix WᴴW, the conditional mean minimises ‖Wz‖ over the missing entries.
    A QR factor of W's missing columns solves that without squaring their condition number.

    Return the sum of the conditional covariances with the row weights w, or zeros if w is None.
    """
    W = W.astype(np.result_type(W, Z, float), copy=False)
    incomplete, covariance = np.flatnonzero(missing.any(1)), np.zeros(W.shape, W.dtype)
    if not len(incomplete):
        return covariance
    # A pattern often has a single row, so `np.linalg`'s overhead would exceed the arithmetic.
    geqrf, orgqr, trtri = linalg.get_lapack_funcs(("geqrf", "orgqr", "trtri"), (W,))
    whitened = linalg.get_blas_funcs("gemm", (W,))(1, W, Z[incomplete].T).T
    for columns, indices in missing_patterns(missing[incomplete]):
        rows, (reflectors, tau, *_) = incomplete[indices], geqrf(W[:, columns])
        R_inv = trtri(np.triu(reflectors[: len(tau)]))[0]
        Z[np.ix_(rows, columns)] = -(whitened[indices] @ orgqr(reflectors, tau)[0].conj()) @ R_inv.T
        if w is not None:
            covariance[np.ix_(columns, columns)] += w[rows].sum() * (R_inv @ R_inv.conj().T)
    return covariance


def impute(X: np.ndarray, location: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return a 64-bit copy of the rows (..., n, p), with conditional means in place of NaN.

    A member of the batch whose whitener is not finite keeps its NaN.
    """
    batch = np.broadcast_shapes(X.shape[:-2], W.shape[:-2])
    out = np.array(np.broadcast_to(X, batch + X.shape[-2:]), np.result_type(X, W, float))
    location = np.broadcast_to(location, batch + W.shape[-1:])
    W = np.broadcast_to(W, batch + W.shape[-2:])
    for i in np.ndindex(batch):
        incomplete = np.isnan(out[i]).any(1)
        if incomplete.any() and np.isfinite(W[i]).all():
            rows = out[i][incomplete]
            missing = np.isnan(rows)
            Z = np.where(missing, 0, rows - location[i])
            fill(W[i], Z, missing, None)
            out[i][incomplete] = np.where(missing, Z + location[i], rows)
    return out
