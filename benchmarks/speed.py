"""Race `solve` against its peers on one workload, at equal verified accuracy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tyler_jax as tj

from . import floors, measure, reference
from .workloads import Workload


def compare(workload: Workload, rounds: int, baselines: bool = True) -> dict[str, Any]:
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
    results = {name: call() for name, call in calls.items()}
    outputs = {name: (result.Q, result.num_steps) for name, result in results.items()}
    # Rounding Q to 32 bits adds eps·cond(Q) to its residual. The certificate is the whitener's.
    rough = results["auto in 32 bits"]
    W = np.asarray(rough.whitener, float)
    outputs["auto in 32 bits"] = (np.linalg.inv(W.mT @ W), rough.num_steps)
    for name, peer in reference.PEERS.items():
        steps = [reference.steps_needed(peer, x) for x in X.reshape(-1, *X.shape[-2:])]
        calls[name] = functools.partial(reference.looped, peer, X, steps)
        outputs[name] = (calls[name](), steps)

    methods = {name: _checked(X, *output) for name, output in outputs.items()}
    for name, method in methods.items():
        if not method["residual"] <= (1e-4 if "32" in name else reference.TOL):
            raise RuntimeError(f"{name} has residual {method['residual']} on {workload.name}")
    if baselines:
        lbfgs = jax.jit(jax.vmap(reference.lbfgs) if workload.batch else reference.lbfgs)
        calls["L-BFGS"] = lambda: lbfgs(on_device)
        methods["L-BFGS"] = _checked(X, *calls["L-BFGS"]())  # It may end above the tolerance.
        passes = round(methods["auto"]["steps"]) + 1
        parts = {"products": (floors.products, passes), "bare steps": (floors.bare_steps, passes)}
        if workload.gafw:
            parts["gafw's products"] = (floors.gafw_products, round(methods["gafw"]["steps"]))
        for name, (part, count) in parts.items():
            calls[name], methods[name] = functools.partial(part, on_device, count), {"steps": count}
            measure.once(calls[name])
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


def _checked(X: np.ndarray, Q: Any, steps: Any) -> dict[str, float]:
    return {"steps": float(np.mean(steps)), "residual": float(reference.residual(X, Q).max())}


def ratio(row: dict[str, Any], method: str = "auto") -> float:
    """Return how many times as fast a method is as the faster peer."""
    methods = row["methods"]
    return min(methods[name]["seconds"] for name in reference.PEERS) / methods[method]["seconds"]


def share_of_limit(row: dict[str, Any], limits: dict[str, float]) -> float:
    """Return the share of the time that the products, or reading the data, need at least.

    A pass is two products of 2np² flops. There is one a step, and one and a half to start.
    """
    auto = row["methods"]["auto"]
    passes, entries = auto["steps"] + 1.5, row["data_bytes"] / 8
    each = max(4 * entries * row["p"] / limits["flops"], 8 * entries / limits["bytes"])
    return passes * each / auto["seconds"]
