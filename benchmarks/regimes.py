"""Time GAFW's matrix-free step against its dense one, where the error is nearly of low rank."""

import functools
from typing import Any

import jax
import numpy as np

import tyler_jax as tj

from . import measure

SOLVERS = {"formed": tj.GAFW(), "matrix-free": tj.GAFW(directions=16)}


def compare(n: int, p: int, rounds: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(0)
    X = tj.datasets.student_t(0, n, p, correlation=0.0) * np.where(np.arange(p) < 4, 10, 1)
    changed = np.concatenate([rng.standard_normal((4, p)), X[4:]])
    starts = {
        "four spikes, from the identity": (X, np.eye(p)),
        "four rows changed, from the old fit": (changed, np.asarray(tj.solve(X).Q)),
    }
    rows, key = [], jax.random.key(0)  # With a key, both run in the JAX program.
    for name, (data, init) in starts.items():
        for tol in (1e-2, 1e-8):
            calls = {
                k: functools.partial(tj.solve, data, s, init=init, tol=tol, key=key)
                for k, s in SOLVERS.items()
            }
            steps = {k: int(call().num_steps) for k, call in calls.items()}
            rows.append(
                {
                    "name": name,
                    "tol": tol,
                    "steps": steps,
                    "seconds": measure.time_interleaved(calls, rounds),
                }
            )
    return rows
