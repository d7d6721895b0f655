"""Measure what a gradient adds to a solve in 32 bits.

As a command it prints the seconds of a first call. The arguments are a key of `FITS`, the batch
size, n and p.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tyler_jax as tj

from . import measure
from .workloads import Workload

WORKLOADS = [
    Workload("Student-t", *shape) for shape in [(None, 2500, 50), (450, 125, 7), (64, 256, 32)]
]
FITS: dict[str, dict[str, Any]] = {
    "plain": {},
    "shrunk, median": {"shrinkage": 0.1, "location": "median"},
    "shrunk, median, diagonal": {"shrinkage": 0.1, "location": "median", "target": "diagonal"},
    "cv, median": {"shrinkage": "cv", "location": "median"},
    "t, joint": {"family": tj.StudentT(4.0), "location": "joint"},
}


def _loss(p: int, **options: Any) -> Callable[[Any], jax.Array]:
    probe = np.random.default_rng(0).standard_normal((p, p), np.float32)
    return lambda X: (tj.solve(X, **options).Q * probe).sum()


def cost(workload: Workload, fit: str, rounds: int) -> dict[str, Any]:
    """Return the seconds of a solve, of its gradient and of the gradient's first call.

    JAX must be in 64-bit mode, for the finite differences that check the gradient.
    """
    X = jnp.asarray(workload.data(), jnp.float32)
    options = FITS[fit]
    if options.get("shrinkage") == "cv":  # 64 bits may choose the next factor on the grid.
        factors = jax.jit(lambda X: tj.solve(X, **FITS[fit]).shrinkage)(X)
        options = options | {"shrinkage": np.asarray(factors, float), "target": "diagonal"}
    loss, exact = _loss(workload.p, **FITS[fit]), _loss(workload.p, **options, tol=1e-12)
    solve, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    gradient = np.asarray(both(X)[1], float)
    length, h = np.linalg.norm(gradient), 1e-4
    ahead, behind = (exact(np.asarray(X, float) + s * gradient / length) for s in (h, -h))
    error = float(abs((ahead - behind) / (2 * h) / length - 1))
    if not error < 1e-3:
        raise RuntimeError(f"The gradient of {fit} is wrong by {error} on {workload.shape}")
    solve(X)
    shape = workload.batch or 0, workload.n, workload.p
    firsts = [measure.in_new_process("training", fit, *shape) for _ in range(rounds)]
    seconds = measure.time_interleaved(
        {"solve": lambda: solve(X), "gradient": lambda: both(X)}, 3 * rounds
    )
    figures = {"seconds": seconds, "first_call": float(np.median(firsts)), "error": error}
    return {"shape": workload.shape, "fit": fit, **figures}


if __name__ == "__main__":
    workload = Workload("Student-t", *map(int, sys.argv[2:]))
    X = jnp.asarray(workload.data(), jnp.float32)
    both = jax.jit(jax.value_and_grad(_loss(workload.p, **FITS[sys.argv[1]])))
    print(json.dumps(measure.time_once(lambda: both(X))))
