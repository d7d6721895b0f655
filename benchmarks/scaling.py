"""Measure how time and memory grow with the rows, the batch and the size of a Frank-Wolfe step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tyler_jax as tj

from . import measure
from .workloads import Workload

_STEPS = 20


def solve_cost(workload: Workload, rounds: int) -> dict[str, Any]:
    X = jnp.asarray(workload.data())
    steps = float(np.mean(tj.solve(X).num_steps))
    return {
        "shape": workload.shape,
        "steps": steps,
        **measure.time_interleaved({"seconds": lambda: tj.solve(X)}, rounds),
        "data_bytes": X.nbytes,
    }


def step_cost(n: int, p: int, rounds: int) -> dict[str, Any]:
    """Return the seconds of one of the paper's steps, averaged over a compiled loop."""
    problem = tj.Problem.from_samples(tj.datasets.student_t(0, n, p))

    @functools.partial(jax.jit, static_argnums=0)
    def loop(solver: Any, problem: tj.Problem, state: Any) -> Any:
        return jax.lax.fori_loop(0, _STEPS, lambda _, state: solver.step(problem, state), state)

    solvers = {"FW": tj.FW(), "AFW": tj.AFW(), "GAFW": tj.GAFW(directions=1, line_search=False)}
    calls = {k: functools.partial(loop, s, problem, s.init(problem)) for k, s in solvers.items()}
    measure.time_interleaved(calls, 1)
    seconds = {
        name: total / _STEPS for name, total in measure.time_interleaved(calls, rounds).items()
    }
    return {"n": n, "p": p, "seconds": seconds}


def program_memory(workload: Workload) -> dict[str, Any]:
    """Return the peak memory of the JAX program, as a multiple of the data's size."""
    X = jax.ShapeDtypeStruct(workload.data().shape, float)
    with measure.kernel(False):
        peaks = {
            v: measure.peak_bytes(functools.partial(tj.solve, variant=v), X)
            for v in ("auto", "gafw")
        }
    return {"shape": workload.shape, **{v: peak / (8 * X.size) for v, peak in peaks.items()}}


def first_call(variant: str, workload: Workload, rounds: int) -> dict[str, Any]:
    """Return the seconds of a first call in a new process, and how many of them are compilation."""
    arguments = (variant, workload.n, workload.p, workload.batch or 0)
    runs = [measure.in_new_process("first_call", *arguments) for _ in range(rounds)]
    first, second = np.median(runs, axis=0).tolist()
    return {"variant": variant, "shape": workload.shape, "first": first, "compile": first - second}
