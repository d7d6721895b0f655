"""Time `solve` in 32 bits against Tyler's iteration in a plain JAX loop, on the default device.

It needs only JAX. The results are saved in a file that is named after the device.
"""

import functools
import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

import tyler_jax as tj

from . import measure, output, reference
from .reference import TOL_IN_32_BITS
from .workloads import Workload

_MAX_STEPS = 1000
_USUAL = [
    (None, 2600, 50),
    (None, 30_000, 190),
    (None, 700_000, 11),
    (1900, 125, 7),
    (280, 500, 21),
]
# Ten times those sizes, and much smaller ones.
_OTHER = [
    (None, 26_000, 500),
    (None, 7_000_000, 11),
    (190, 1250, 70),
    (9000, 49, 3),
    (None, 300, 24),
]
_SHAPES = {"usual": _USUAL, "other": _OTHER}
_QUICK = [(3, 60, 4)]

Row = dict[str, Any]


def plain_loop(X: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return Tyler's estimator at trace p and the number of steps, by the fixed-point iteration.

    A step forms one Gram matrix of the whitened rows and one Cholesky factor. The loop stops by the
    bound on the residual that `solve` uses, and keeps the step that follows its last test.
    """
    n, p = X.shape
    identity = jnp.eye(p, dtype=X.dtype)

    def step(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        W, _, steps = carry
        Z = X @ W.T
        U = Z * jax.lax.rsqrt((Z * Z).sum(1, keepdims=True))
        M = (p / n) * (U.T @ U)
        residual = jnp.sqrt(jnp.linalg.norm((M - identity) @ (M - identity)))
        return solve_triangular(jnp.linalg.cholesky(M), W, lower=True), residual, steps + 1

    with jax.default_matmul_precision("highest"):
        start = identity, jnp.asarray(jnp.inf, X.dtype), jnp.int32(0)
        W, _, steps = jax.lax.while_loop(
            lambda c: (c[1] > TOL_IN_32_BITS) & (c[2] < _MAX_STEPS), step, start
        )
        L = solve_triangular(W, identity, lower=True)
        return L @ L.T * (p / (L * L).sum()), steps


def methods(batched: bool) -> dict[str, Callable[[jax.Array], Any]]:
    """Return each jitted method by name. The kernel is among them only if it can run."""

    def solve(variant: str, in_kernel: bool, X: jax.Array) -> tj.Result:
        with measure.kernel(in_kernel):
            return tj.solve(X, variant)

    has_kernel = tj.has_cpu_kernel() and jax.default_backend() == "cpu"
    ours = {
        f"{variant}, {'kernel' if in_kernel else 'JAX'}": functools.partial(
            solve, variant, in_kernel
        )
        for in_kernel in ([False, True] if has_kernel else [False])
        for variant in ("auto", "gafw")
    }
    every = {"loop": jax.vmap(plain_loop) if batched else plain_loop, **ours}
    return {name: jax.jit(function) for name, function in every.items()}


def compare(workload: Workload, rounds: int) -> Row:
    """Return each method's warm seconds, first call, mean steps and residual in 64-bit NumPy."""
    print(f"  {workload.shape}", file=sys.stderr, flush=True)
    X = jnp.asarray(workload.data(), jnp.float32)
    calls = {k: functools.partial(f, X) for k, f in methods(X.ndim > 2).items()}
    figures = {}
    for name, call in calls.items():
        first_call, out = measure.time_once(call), call()
        Q, steps = (out.Q, out.num_steps) if isinstance(out, tj.Result) else out
        residual = float(reference.residual(np.asarray(X, float), np.asarray(Q, float)).max())
        if not residual <= TOL_IN_32_BITS:
            raise RuntimeError(f"{name} has residual {residual} on {workload.shape}")
        figures[name] = {
            "first_call": first_call,
            "steps": float(steps.mean()),
            "residual": residual,
        }
    for name, seconds in measure.time_interleaved(calls, rounds).items():
        figures[name]["seconds"] = seconds
    return {"shape": workload.shape, "methods": figures}


def tables(rows: list[Row]) -> str:
    """Return tables of the speed over the loop's, of the times, and of the first calls."""
    loop, *ours = names = list(rows[0]["methods"])
    ratios = np.array(
        [[r["methods"][loop]["seconds"] / r["methods"][k]["seconds"] for k in ours] for r in rows]
    )
    labels = [*(r["shape"] for r in rows), "geometric mean"]
    ratios = np.vstack([ratios, np.exp(np.log(ratios).mean(0))])
    speeds = (
        (label, *(f"{output.rounded(x)}×" for x in r))
        for label, r in zip(labels, ratios, strict=True)
    )

    def of_each(title: str, cell: Callable[[Row], str]) -> str:
        cells = ((r["shape"], *map(cell, r["methods"].values())) for r in rows)
        return output.markdown(" | ".join([title, *names]), cells)

    return "\n".join(
        [
            output.markdown(" | ".join(["times as fast as the loop", *ours]), speeds),
            of_each(
                "ms (steps)", lambda m: f"{output.rounded(1e3 * m['seconds'])} ({m['steps']:.0f})"
            ),
            of_each("first call, s", lambda m: output.rounded(m["first_call"])),
        ]
    )


if __name__ == "__main__":
    quick, folder, only = output.options("benchmarks.jax_loop", __doc__, tuple(_SHAPES))
    jax.config.update("jax_enable_compilation_cache", False)
    file = output.file_for_device(folder, "jax_loop")
    results = json.loads(file.read_text()) if only and file.exists() else {}
    results["environment"] = measure.environment()
    parts, rounds = ({"usual": _QUICK}, 1) if quick else (_SHAPES, 7)
    for part, shapes in parts.items():
        if not only or part in only:
            results[part] = [compare(Workload("Student-t", *s), rounds) for s in shapes]
            print(tables(results[part]), flush=True)
            file.write_text(json.dumps(results, indent=1) + "\n")
