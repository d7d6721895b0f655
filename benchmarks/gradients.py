"""Compare the time and memory of the implicit gradient with those of unrolled iterations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import tyler_jax as tj

from . import measure
from .workloads import Workload

matmul = functools.partial(jnp.matmul, precision="highest")


def unrolled(X: jax.Array, steps: int) -> jax.Array:
    """Run Tyler's iteration as a plain differentiable loop."""
    p = X.shape[1]

    def step(Q: jax.Array, _: None) -> tuple[jax.Array, None]:
        d = (matmul(X, jnp.linalg.inv(Q)) * X).sum(1, keepdims=True)
        T = matmul((X / d).T, X)
        return T * p / jnp.trace(T), None

    return jax.lax.scan(step, jnp.eye(p), length=steps)[0]


def cost(workload: Workload, rounds: int) -> dict[str, Any]:
    """Check that the two gradients agree, and return their seconds and peak bytes."""
    X = jnp.asarray(workload.data())
    probe = jax.random.normal(jax.random.key(0), (workload.p, workload.p))
    steps = int(tj.solve(X, "fpi", precondition=False).num_steps)
    implicit = jax.jit(jax.value_and_grad(lambda X: (tj.solve(X).Q * probe).sum()))
    explicit = jax.jit(jax.value_and_grad(lambda X: (unrolled(X, steps) * probe).sum()))

    expected = explicit(X)[1]
    error = float(jnp.linalg.norm(implicit(X)[1] - expected) / jnp.linalg.norm(expected))
    if not error < 1e-4:
        raise RuntimeError(f"The two gradients differ by {error} on {workload.name}")
    calls = {"solve": lambda: tj.solve(X), "implicit": lambda: implicit(X)}
    measure.time_interleaved(calls, 1)
    return {
        "name": workload.name,
        "shape": workload.shape,
        "seconds": measure.time_interleaved(calls | {"unrolled": lambda: explicit(X)}, rounds),
        "unrolled_steps": steps,
        "difference": error,
        "data_bytes": X.nbytes,
        "peak_bytes": {
            "implicit": measure.peak_bytes(implicit, X),
            "unrolled": measure.peak_bytes(explicit, X),
        },
    }
