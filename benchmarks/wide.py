"""Time shrunk fits to more columns than rows, beside scikit-learn's `LedoitWolf`."""

import functools
from typing import Any

import jax
import numpy as np
from sklearn.covariance import LedoitWolf

import tyler_jax as tj
from tyler_jax.sklearn import HuberCovariance, RobustEnvelope, StudentTCovariance, TylerCovariance

from . import measure, reference

ESTIMATORS = {
    "LedoitWolf": LedoitWolf(),
    "LedoitWolf, no precision": LedoitWolf(store_precision=False),
    "Tyler": TylerCovariance(shrinkage="cv"),
    "t": StudentTCovariance(shrinkage="cv"),
    "Huber": HuberCovariance(shrinkage="cv"),
    "nonlinear": TylerCovariance(shrinkage="nonlinear"),
    "detector": RobustEnvelope(false_alarm_rate=0.1),
    "trimmed detector": RobustEnvelope(false_alarm_rate=0.1, support_fraction=0.75),
}
_FOR_MEMORY = ("t", "nonlinear", "detector")  # Each holds what Tyler's and Huber's do, and more.
_SHRINKAGE = 0.5


def estimators(n: int, p: int, rounds: int) -> dict[str, Any]:
    """Time each estimator's fit, and find the most memory that an untrimmed fit adds."""
    X = tj.datasets.student_t(0, n, p, df=4)
    calls = {name: functools.partial(e.fit, X) for name, e in ESTIMATORS.items()}
    peak = max(measure.in_new_process("memory", name, n, p) for name in _FOR_MEMORY)
    seconds = measure.time_interleaved(calls, rounds)
    return {"shape": f"{n:,} × {p:,}", "seconds": seconds, "memory": peak / (3 * 8 * p * p)}


def _residual(X: np.ndarray, W: np.ndarray) -> float:
    """Return the residual of the shrunk equation at the whitener W, for a Q of trace p."""
    (n, p), W = X.shape, np.asarray(W, float)
    Z = X @ W.T
    d = (Z * Z).sum(1)
    trace = (1 - _SHRINKAGE) * p / n * ((X * X).sum(1) / d).sum() + _SHRINKAGE * p
    T = (1 - _SHRINKAGE) * p / n * (Z.T / d) @ Z + _SHRINKAGE * W @ W.T
    return float(abs(np.linalg.eigvalsh(T * p / trace) - 1).max())


def solves(n: int, p: int, with_dense: bool, rounds: int) -> dict[str, Any]:
    """Time `solve` with a given factor in both precisions, plainly and under `jit`.

    Each result's residual is checked in NumPy. The first call under `jit` is timed apart.
    """
    X, calls, first_call = tj.datasets.student_t(0, n, p, df=4), {}, 0.0
    plain = functools.partial(tj.solve, shrinkage=_SHRINKAGE)
    for dtype, tol in ("float64", reference.TOL), ("float32", 1e-4):
        rows = X.astype(dtype)
        calls[dtype] = functools.partial(plain, rows)
        calls[f"{dtype}, jit"] = functools.partial(jax.jit(plain), rows)
        first_call = max(first_call, measure.time_once(calls[f"{dtype}, jit"]))
        for name in (dtype, f"{dtype}, jit"):
            if _residual(rows.astype(float), calls[name]().whitener) > tol:
                raise RuntimeError(f"The fit in {name} is not exact")
    if with_dense:
        calls["dense"] = functools.partial(plain, X, "anderson")
    seconds = measure.time_interleaved(calls, rounds)
    return {"shape": f"{n:,} × {p:,}", "seconds": seconds, "first_call": first_call}
