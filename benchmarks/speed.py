"""Time `solve` against other libraries on one workload, at equal verified accuracy."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import tyler_jax as tj

from . import measure, reference
from .workloads import Workload

# The peers loop over a batch, so their time on this many members is scaled up to all.
_PEER_MEMBERS = 300


def _solve(X: np.ndarray, variant: str, kernel: bool) -> tj.Result:
    with measure.kernel(kernel):
        return tj.solve(X, variant)


def _looped(peer: Callable, members: np.ndarray, steps: list[int], out: list[Any]) -> None:
    """Run a peer on each member for its number of steps, and store the estimates in `out`."""
    out[:] = map(peer, members, steps)


def compare(workload: Workload, rounds: int, in_full: bool = True) -> dict[str, Any]:
    """Return the seconds, steps and independent residual of each method.

    `in_full` adds robustcov, and the solves without the kernel.
    """
    print(f"  {workload.name}, {workload.shape}", file=sys.stderr, flush=True)
    X = workload.data()
    members = X.reshape(-1, *X.shape[-2:])[:_PEER_MEMBERS]
    factor = X.size / members.size
    calls, methods = {}, {}
    for kernel in (True, False) if in_full else (True,):
        for variant in ("auto", "gafw"):
            name = variant if kernel else f"{variant} without the kernel"
            calls[name] = functools.partial(_solve, X, variant, kernel)
            result = calls[name]()
            methods[name] = _checked(name, X, result.Q, result.num_steps)
    peers = {}
    for name, peer in reference.peers(X, in_full).items():
        steps, out = [reference.steps_needed(peer, x) for x in members], []
        peers[name] = functools.partial(_looped, peer, members, steps, out)
        for _ in range(3):  # robustcov's steps are estimated from statsmodels, and may be too few.
            seconds = measure.time_interleaved({name: peers[name]}, 1)[name]
            unconverged = reference.residual(members, np.array(out)) > reference.TOL
            if not unconverged.any():
                break
            steps[:] = (steps + unconverged).tolist()
        methods[name] = _checked(name, members, np.array(out), steps) | {
            "seconds": factor * seconds
        }
    # A peer that is far behind the other has been timed once, and sets no ratio.
    baselines = {name: methods[name]["seconds"] for name in peers if name != "robustcov"}
    calls |= {
        name: peers[name] for name in baselines if baselines[name] < 1.4 * min(baselines.values())
    }
    # A shared machine's slowdowns last for seconds, so short calls get more repetitions.
    repetitions = rounds * (3 if rounds > 1 and min(baselines.values()) < 2 * factor else 1)
    for name, seconds in measure.time_interleaved(calls, repetitions).items():
        methods[name]["seconds"] = seconds * (factor if name in peers else 1)
    return {"name": workload.name, "shape": workload.shape, "methods": methods}


def _checked(name: str, X: np.ndarray, Q: Any, steps: Any) -> dict[str, float]:
    """Return a method's mean steps and worst residual, or raise if that is above the tolerance."""
    residual = float(reference.residual(X, Q).max())
    if not residual <= reference.TOL:
        raise RuntimeError(f"{name} has residual {residual} on data of shape {X.shape}")
    return {"steps": float(np.mean(np.asarray(steps))), "residual": residual}


def ratio(row: dict[str, Any], method: str = "auto") -> float:
    """Return how many times as fast a method is as the faster of statsmodels and pyRiemann."""
    methods = row["methods"]
    baselines = [
        methods[name]["seconds"] for name in ("statsmodels", "pyRiemann") if name in methods
    ]
    return min(baselines) / methods[method]["seconds"]
