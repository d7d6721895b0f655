"""Time the families, a joint location, missing entries, `rank` and shrinkage."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyriemann.geometry.covariance import covariance_mest

import tyler_jax as tj

from . import measure, reference

_DF = 4.0


def _t_residual(X: np.ndarray, Q: np.ndarray, mu: np.ndarray | None) -> float:
    """Return the residual of the Student-t estimating equations, computed in NumPy."""
    n, p = X.shape
    Z = (X if mu is None else X - mu) @ np.linalg.inv(np.linalg.cholesky(Q)).T
    u = (_DF + p) / (_DF + (Z * Z).sum(1))
    of_shape = abs(np.linalg.eigvalsh((Z.T * u) @ Z / n) - 1).max()
    return float(max(of_shape, 0 if mu is None else np.linalg.norm(u @ Z / n)))


def _em(X: np.ndarray, steps: int, start: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Fit the t distribution's centre and scatter by plain EM."""
    Q, mu = start or (np.cov(X.T), X.mean(0))
    for _ in range(steps):
        R = X - mu
        u = (_DF + X.shape[1]) / (_DF + (R @ np.linalg.inv(Q) * R).sum(1))
        mu = u @ X / u.sum()
        R = X - mu
        Q = (R.T * u) @ R / len(X)
    return Q, mu


def _pyriemann(X: np.ndarray, steps: int, start: Any = None) -> tuple[np.ndarray, None]:
    """Fit the t distribution's scatter with pyRiemann, whose weight is that for complex data."""
    options = {"nu": 2 * _DF, "tol": 0, "assume_centered": True}
    return covariance_mest(X.T, "stu", init=start and start[0], n_iter_max=steps, **options), None


def _converged_peer(peer: Callable, X: np.ndarray) -> tuple[Callable[[], Any], int]:
    """Return a call of another library with just enough steps to converge, and that count."""
    steps, fit = 1, peer(X, 1)
    while _t_residual(X, *fit) > reference.TOL:
        steps, fit = steps + 1, peer(X, 1, fit)
    return functools.partial(peer, X, steps), steps


def _table(cases: dict[str, tuple[Callable[[], Any], Any]], rounds: int) -> list[dict[str, Any]]:
    """Time each case, given as a call and its number of steps, and return a row for each."""
    seconds = measure.time_interleaved({name: call for name, (call, _) in cases.items()}, rounds)
    return [
        {"name": k, "seconds": seconds[k], "steps": int(steps)} for k, (_, steps) in cases.items()
    ]


def _ours(X: np.ndarray, **options: Any) -> tuple[Callable[[], Any], Any]:
    """Return a call of `solve` and its steps. A t fit with a given df is checked first."""
    result = tj.solve(X, **options)
    if options.get("family") == tj.StudentT(_DF) and "nan_policy" not in options:
        mu = np.asarray(result.location) if "location" in options else None
        if _t_residual(X, np.asarray(result.Q), mu) > reference.TOL:
            raise RuntimeError(f"The fit with {options} is not exact")
    return functools.partial(tj.solve, X, **options), result.num_steps


def families(n: int, p: int, rounds: int) -> list[dict[str, Any]]:
    """Time each family, and two other implementations of the Student-t fit."""
    X, t = tj.datasets.student_t(0, n, p, df=_DF), tj.StudentT(_DF)
    cases = {
        "Tyler": _ours(X),
        "Tyler, joint": _ours(X, location="joint"),
        'Tyler, rank="auto"': _ours(X, rank="auto"),
        "t, given df": _ours(X, family=t),
        "t, given df, joint": _ours(X, family=t, location="joint"),
        "t, fitted df, joint": _ours(X, family=tj.StudentT("auto"), location="joint"),
        "Huber, joint": _ours(X, family=tj.Huber(), location="joint"),
        'pyRiemann\'s "stu", given df': _converged_peer(_pyriemann, X),
        "EM in NumPy, given df, joint": _converged_peer(_em, X),
    }
    return _table(cases, rounds)


def shrinkage(shape: tuple[int, ...], rounds: int) -> dict[str, Any]:
    """Time the forms of shrinkage."""
    X = tj.datasets.student_t(0, math.prod(shape[:-1]), shape[-1], df=_DF).reshape(shape)
    fit = functools.partial(tj.solve, X, location="median", shrinkage="auto")
    calls = {
        "identity": fit,
        "diagonal": functools.partial(fit, target="diagonal"),
        "cv": functools.partial(fit, shrinkage="cv"),
        "nonlinear": functools.partial(fit, shrinkage="nonlinear"),
    }
    return {"shape": " × ".join(f"{k:,}" for k in shape), **measure.time_interleaved(calls, rounds)}


def missing_entries(n: int, p: int, rounds: int) -> list[list[dict[str, Any]]]:
    """Time two fits under each of three patterns of missing entries."""
    X, rng = tj.datasets.student_t(0, n, p, df=_DF), np.random.default_rng(0)
    starts = np.where(np.arange(p) % 2, rng.integers(n // 10, 3 * n // 4, p), 0)
    masks = {
        "complete": np.zeros((n, p), bool),
        "half the columns start late": np.arange(n)[:, None] < starts,
        "5% missing at random": rng.random((n, p)) < 0.05,
    }
    fits = {
        "Tyler": {},
        "t, fitted df, joint": {"family": tj.StudentT("auto"), "location": "joint"},
    }
    return [
        _table(
            {
                f"{fit}: {name}": _ours(
                    np.where(mask, np.nan, X),
                    **options,
                    nan_policy="marginalize" if mask.any() else "raise",
                )
                for name, mask in masks.items()
            },
            rounds,
        )
        for fit, options in fits.items()
    ]
