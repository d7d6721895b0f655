"""Check results independently in NumPy, and wrap the peers: the libraries compared with `solve`.

A peer is imported when it is called, so the checks need only NumPy.
"""

import importlib.util
from collections.abc import Callable

import numpy as np

TOL, TOL_IN_32_BITS = 1e-8, 1e-4
"""The residual that every method must reach, which is the default `tol`."""


def residual(X: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Return ‖I − W T(Q) Wᴴ‖₂ for each member, in NumPy."""
    n, p = X.shape[-2:]
    Z = X @ np.linalg.inv(np.linalg.cholesky(np.asarray(Q))).mT
    Z /= np.linalg.norm(Z, axis=-1, keepdims=True)
    return abs(np.linalg.eigvalsh(Z.mT @ Z.conj() * (p / n)) - 1).max(-1)


def objective(X: np.ndarray, Q: np.ndarray) -> float:
    """Return the paper's f, up to a constant that depends on the rows' lengths."""
    distances = (X @ np.linalg.inv(Q) * X).sum(1)
    return float(X.shape[1] * np.log(distances).mean() + np.linalg.slogdet(Q)[1])


def statsmodels(X: np.ndarray, steps: int, start: np.ndarray | None = None) -> np.ndarray:
    from statsmodels.robust.covariance import cov_tyler

    return cov_tyler(X, start_cov=start, maxiter=steps, eps=0).cov


def pyriemann(X: np.ndarray, steps: int, start: np.ndarray | None = None) -> np.ndarray:
    from pyriemann.geometry.covariance import covariance_mest

    return covariance_mest(X.T, "tyl", init=start, n_iter_max=steps, tol=0, assume_centered=True)


def robustcov(X: np.ndarray, steps: int, start: np.ndarray | None = None) -> np.ndarray:
    """Run robustcov, which takes no start and begins near the sample covariance."""
    from robustcov import TylerShape

    options = {"assume_centered": True, "tail_diagnostics": False}
    return TylerShape(max_iter=steps, tol=1e-300, **options).fit(X).shape_


def peers(X: np.ndarray, every: bool) -> dict[str, Callable]:
    """Return the peers that accept this data. robustcov is among them only if `every` is true."""
    if np.iscomplexobj(X):
        return {"pyRiemann": pyriemann}
    every &= X.shape[-1] < 1000  # There robustcov takes minutes.
    extra = {"robustcov": robustcov} if every and importlib.util.find_spec("robustcov") else {}
    return {"statsmodels": statsmodels, "pyRiemann": pyriemann, **extra}


def steps_needed(peer: Callable, x: np.ndarray) -> int:
    """Return the number of iterations that a peer needs to reach the residual `TOL`."""
    peer, Q = (statsmodels, x.T @ x / len(x)) if peer is robustcov else (peer, None)
    for steps in range(1, 5000):
        Q = peer(x, 1, Q)
        if residual(x, Q) <= TOL:
            return steps
    raise RuntimeError(f"{peer.__name__} does not reach a residual of {TOL}")


def stein_loss(Q: np.ndarray, truth: np.ndarray) -> float:
    """Return tr A − log det A − p for A = truth⁻¹Q, at the scale of Q that makes it least."""
    if np.isnan(Q).any():
        return np.nan
    W = np.linalg.inv(np.linalg.cholesky(truth))
    values = np.linalg.eigvalsh(W @ Q @ W.T)
    singular = values[0] <= 1e-13 * values[-1]
    return np.inf if singular else float(-np.log(values / values.mean()).sum())
