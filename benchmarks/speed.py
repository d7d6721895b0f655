"""Race `solve` against its peers on one workload, at equal verified accuracy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tyler_jax as tj

from . import measure, reference
from .workloads import Workload


def compare(workload: Workload, rounds: int) -> dict[str, Any]:
    """Return the seconds, steps and independent residual of each method."""
    X = workload.data()
    on_device, narrow = jnp.asarray(X), jnp.asarray(X, jnp.float32)
    calls = {
        "auto": lambda: tj.solve(on_device),
        "auto from NumPy": lambda: tj.solve(X),
        "auto in 32 bits": lambda: tj.solve(narrow),
    }
    if workload.gafw:
        calls["gafw"] = lambda: tj.solve(on_device, "gafw")
    outputs = {name: (r.Q, r.num_steps) for name, call in calls.items() for r in [call()]}
    for name, peer in reference.PEERS.items():
        steps = [reference.steps_needed(peer, x) for x in X.reshape(-1, *X.shape[-2:])]
        calls[name] = functools.partial(reference.looped, peer, X, steps)
        outputs[name] = (calls[name](), steps)

    methods = {name: _checked(X, *output) for name, output in outputs.items()}
    for name, method in methods.items():
        if not method["residual"] <= (2e-4 if "32" in name else reference.TOL):
            raise RuntimeError(f"{name} has residual {method['residual']} on {workload.name}")
    for name, seconds in measure.race(calls, rounds).items():
        methods[name]["seconds"] = seconds
    return {
        **workload._asdict(),
        "shape": workload.shape,
        "methods": methods,
        "data_bytes": X.nbytes,
        "peak_bytes": {
            variant: measure.peak_bytes(functools.partial(tj.solve, variant=variant), on_device)
            for variant in ("auto", "gafw")
            if variant in calls
        },
    }


def lbfgs(workload: Workload) -> dict[str, float]:
    """Time one compiled run of the optax baseline. It may end above the tolerance."""
    X = jnp.asarray(workload.data())
    function = jax.vmap(reference.lbfgs) if workload.batch else reference.lbfgs
    call = functools.partial(jax.jit(function).lower(X).compile(), X)
    checked = _checked(np.asarray(X), *call())
    return checked | measure.race({"seconds": call}, 1)


def _checked(X: np.ndarray, Q: Any, steps: Any) -> dict[str, float]:
    return {"steps": float(np.mean(steps)), "residual": float(reference.residual(X, Q).max())}


def peer_seconds(row: dict[str, Any]) -> float:
    return min(row["methods"][name]["seconds"] for name in reference.PEERS)


def ratio(row: dict[str, Any], method: str = "auto") -> float:
    """Return how many times as fast a method is as the faster peer."""
    return peer_seconds(row) / row["methods"][method]["seconds"]


def share_of_limit(row: dict[str, Any], limits: dict[str, float]) -> float:
    """Return the share of the time that the products, or reading the data, need at least.

    A pass is two products of 2np² flops. There is one a step, and one and a half to start.
    """
    auto = row["methods"]["auto"]
    passes, entries = auto["steps"] + 1.5, row["data_bytes"] / 8
    each = max(4 * entries * row["p"] / limits["flops"], 8 * entries / limits["bytes"])
    return passes * each / auto["seconds"]
