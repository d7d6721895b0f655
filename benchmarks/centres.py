"""Time a solve that estimates the location against one on centred data, at equal accuracy."""

import functools
from typing import Any

import numpy as np

import tyler_jax as tj

from . import measure, reference
from .workloads import Workload

_SECONDS_PER_ROUND = 0.4
_FITS: dict[str, dict[str, str]] = {
    "centred": {},
    "median": {"location": "median", "normalize": "gaussian"},
    "joint": {"location": "joint"},
}


def _residual(X: np.ndarray, result: tj.Result, name: str) -> float:
    """Return the largest residual of the scatter and location equations, computed in NumPy.

    Rows that coincide with the location are left out of the scatter equation. The location is
    optimal if the norm of its score is at most their weight.
    """
    R, W = X - np.asarray(result.location)[..., None, :], np.asarray(result.whitener)
    n, p = X.shape[-2:]
    coincident = n - R.any(-1).sum(-1)
    Z = _normalize_rows(R @ W.mT)
    shape = abs(np.linalg.eigvalsh(Z.mT @ Z.conj()) * p / (n - coincident[..., None]) - 1).max(-1)
    score = np.linalg.norm((Z if name == "joint" else _normalize_rows(R)).sum(-2), axis=-1)
    location = (score - coincident) / n
    if name == "joint":  # A coincident row may count in part, which the tests check.
        shape = np.where(coincident > 0, 0, shape)
    return float(shape.max() if name == "centred" else np.maximum(shape, location).max())


def _normalize_rows(Z: np.ndarray) -> np.ndarray:
    return Z / np.maximum(np.linalg.norm(Z, axis=-1, keepdims=True), np.finfo(float).tiny)


def compare(workload: Workload, rounds: int) -> dict[str, Any]:
    """Return the seconds and steps of each fit, and its time over that of the centred fit."""
    centred, calls, steps = workload.data(), {}, {}
    shifted = centred + 1
    for name, options in _FITS.items():
        X = shifted if options else centred
        calls[name] = functools.partial(tj.solve, X, **options)
        result = calls[name]()
        if not _residual(X, result, name) <= reference.TOL:
            raise RuntimeError(f"The {name} fit of {workload.name} is not exact")
        steps[name] = float(np.mean(np.asarray(result.num_steps)))
    # The fits use the same threads, so they can alternate call by call, and see the same noise.
    repetitions: list[list[float]] = []
    while len(repetitions) < rounds or np.sum(repetitions) < rounds * _SECONDS_PER_ROUND:
        repetitions.append([measure.time_once(call) for call in calls.values()])
    times = np.array(repetitions)
    seconds, costs = np.median(times, 0), np.median(times / times[:, :1], 0)
    fits = {
        name: {"seconds": seconds[k], "steps": steps[name], "cost": costs[k]}
        for k, name in enumerate(calls)
    }
    return {"name": workload.name, "shape": workload.shape, "fits": fits}
