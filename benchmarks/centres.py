"""What finding a centre adds to a solve, at equal verified accuracy."""

import functools
from typing import Any

import numpy as np

import tyler_jax as tj

from . import measure, reference
from .workloads import Workload

_SECONDS_A_ROUND = 0.4
_FITS: dict[str, dict[str, str]] = {
    "centred": {},
    "median": {"location": "median", "normalize": "gaussian"},
    "joint": {"location": "joint"},
}


def _residual(X: np.ndarray, result: tj.Result, name: str) -> float:
    """Rows at the centre are left out of the shape, and hold the centre with their weight."""
    R, W = X - np.asarray(result.location)[..., None, :], np.asarray(result.whitener)
    n, p = X.shape[-2:]
    held = n - R.any(-1).sum(-1)
    Z = _unit(R @ W.mT)
    shape = abs(np.linalg.eigvalsh(Z.mT @ Z.conj()) * p / (n - held[..., None]) - 1).max(-1)
    pull = (np.linalg.norm((Z if name == "joint" else _unit(R)).sum(-2), axis=-1) - held) / n
    if name == "joint":  # There a row at the centre may count in part, which the tests check.
        shape = np.where(held > 0, 0, shape)
    return float(shape.max() if name == "centred" else np.maximum(shape, pull).max())


def _unit(Z: np.ndarray) -> np.ndarray:
    return Z / np.maximum(np.linalg.norm(Z, axis=-1, keepdims=True), np.finfo(float).tiny)


def compare(workload: Workload, rounds: int) -> dict[str, Any]:
    centred, calls, steps = workload.data(), {}, {}
    shifted = centred + 1
    for name, options in _FITS.items():
        X = shifted if options else centred
        calls[name] = functools.partial(tj.solve, X, **options)
        result = calls[name]()
        if not _residual(X, result, name) <= reference.TOL:
            raise RuntimeError(f"The {name} fit of {workload.name} is not exact")
        steps[name] = float(np.mean(np.asarray(result.num_steps)))
    # They share their threads, so they can alternate call by call, and a slow spell hits all alike.
    turns: list[list[float]] = []
    while len(turns) < rounds or np.sum(turns) < rounds * _SECONDS_A_ROUND:
        turns.append([measure.time_once(call) for call in calls.values()])
    times = np.array(turns)
    seconds, costs = np.median(times, 0), np.median(times / times[:, :1], 0)
    fits = {
        name: {"seconds": seconds[k], "steps": steps[name], "cost": costs[k]}
        for k, name in enumerate(calls)
    }
    return {"name": workload.name, "shape": workload.shape, "fits": fits}
