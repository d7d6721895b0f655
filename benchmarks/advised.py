"""Time 32 bits against 64, and the options that the docs advise against a solve without them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import tyler_jax as tj

from . import measure, reference
from .workloads import Workload

Row = dict[str, Any]


def _certified(X: np.ndarray, *variant: str, **options: Any) -> Callable[[], tj.Result]:
    """Return a call of `solve`, after making it once to check that it converges."""
    call = functools.partial(tj.solve, X, *variant, **options)
    if not np.all(call().converged):
        raise RuntimeError(f"The fit with {options} did not converge on {X.shape}")
    return call


def precisions(workload: Workload, rounds: int) -> Row:
    """Return each variant's seconds in both precisions, at their default tolerances."""
    X = workload.data()
    single = X.astype(np.complex64 if np.iscomplexobj(X) else np.float32)
    calls = {}
    for variant in ("auto", "gafw"):
        calls |= {
            f"{variant} 64": _certified(X, variant),
            f"{variant} 32": _certified(single, variant),
        }
        Q = np.asarray(calls[f"{variant} 32"]().Q, X.dtype)
        if not reference.residual(single.astype(X.dtype), Q).max() <= reference.TOL_IN_32_BITS:
            raise RuntimeError(f"{variant} in 32 bits is not exact on {workload.shape}")
    return {"name": workload.name, "seconds": measure.time_interleaved(calls, rounds)}


def options(workload: Workload, rounds: int) -> Row:
    """Return the seconds of a solve with a median, alone and with each further option."""
    X = workload.data()
    fit = functools.partial(_certified, X, location="median")
    calls = {
        "median": fit(),
        "weights": fit(weights=np.random.default_rng(0).uniform(0.5, 1.5, X.shape[:-1])),
        "factor": fit(shrinkage=0.1),
        "auto": fit(shrinkage="auto"),
        "diagonal": fit(shrinkage=0.1, target="diagonal"),
        "cv": fit(shrinkage="cv"),
    }
    return {"shape": workload.shape, "seconds": measure.time_interleaved(calls, rounds)}
