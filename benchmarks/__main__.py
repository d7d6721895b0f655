"""Run the speed benchmarks, save their results and figure, and print their tables."""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import tyler_jax as tj

from . import (
    advised,
    centres,
    frank_wolfe,
    gradients,
    measure,
    memory,
    options,
    output,
    regimes,
    report,
    scaling,
    speed,
    training,
    wide,
)
from .workloads import QUICK, TABLE, Workload

_ADVISED = [(None, 2600, 50), (None, 8312, 20), (None, 30_000, 190), (None, 700_000, 11)]
_ADVISED += [(1900, 125, 7), (9000, 49, 3), (280, 500, 21)]
_WIDE_FITS = [(250, 500, 5), (250, 3000, 9), (2500, 5000, 1)]  # n, p and the number of rounds.
_WIDE_SOLVES = [(25, 500, True), (250, 500, True), (250, 3000, False)]


def _cold(name: str, rounds: int) -> dict[str, Any]:
    """Return the median seconds of a workflow of `cold.py`, with this library and with another."""
    runs = [
        [measure.in_new_process("cold", name, who) for who in ("ours", "peer")]
        for _ in range(rounds)
    ]
    return dict(
        zip(("name", "ours", "peer"), (name, *np.median(runs, axis=0).tolist()), strict=True)
    )


def _memory(n: int, p: int) -> dict[str, Any]:
    """Return the bytes that each form of solve in `memory.py` adds to a new process's peak."""
    extra = {form: measure.in_new_process("memory", form, n, p) for form in memory.FORMS}
    return {"shape": f"{n:,} × {p:,}", "data": 8 * n * p, **extra}


def parts(quick: bool) -> dict[str, Callable[[], Any]]:
    """Return a function for each part of the benchmark, under its key in the saved results."""

    def sized(full: Any, small: Any) -> Any:
        return small if quick else full

    table, rounds = sized((TABLE, 3), (QUICK, 1))
    named = {workload.name: workload for workload in TABLE}
    paper, large, rolling = named["Student-t"], named["large"], named["rolling windows"]
    growing = [large._replace(n=n) for n in (40_000, 400_000)]
    growing += [rolling._replace(batch=batch) for batch in (2000, 20_000)]
    first = sized(paper, QUICK[0])
    in_memory = sized([(5_000_000, 10), (250_000, 200), (50_000, 1000)], [(999, 5)])
    shrunk = [(60, 100), (250, 500), (1000, 50), (8312, 20), (40_000, 200), (1_000_000, 10)]
    shrunk = sized([*shrunk, (60, 4), (2000, 128, 8)], [(30, 4)])
    return {
        "table": lambda: [speed.compare(w, rounds) for w in table],
        "neighbours": lambda: [speed.compare(w.odd_shape(), rounds, False) for w in table],
        "precisions": lambda: [advised.precisions(w, rounds) for w in table],
        "advised": lambda: [
            advised.options(Workload("Student-t", *s), rounds)
            for s in sized(_ADVISED, [(2, 40, 4)])
        ],
        "centres": lambda: [centres.compare(w, 3 * rounds) for w in table],
        "cold": lambda: [_cold(name, rounds) for name in ("windows", "lda")],
        "first_calls": lambda: [
            scaling.first_call(v, first, rounds) for v in ("auto", "gafw", "fpi")
        ],
        "families": lambda: options.families(*sized((9000, 37), (300, 4)), rounds),
        "gaps": lambda: options.missing_entries(*sized((5000, 100), (300, 4)), rounds),
        "shrinkage": lambda: [options.shrinkage(shape, 3 * rounds) for shape in shrunk],
        "wide_fits": lambda: [wide.estimators(*s) for s in sized(_WIDE_FITS, [(10, 130, 1)])],
        "wide_solves": lambda: [
            wide.solves(*s, rounds) for s in sized(_WIDE_SOLVES, [(10, 130, True)])
        ],
        "gafw_options": lambda: [
            row
            for shape, count in sized(frank_wolfe.ROUNDS, {(2, 40, 4): 1, (10, 130): 1}).items()
            for row in frank_wolfe.solves(shape, count)
        ],
        "gafw_gradient": lambda: [
            frank_wolfe.gradient(shape, in_kernel, 3 * rounds)
            for shape in sized(frank_wolfe.LAYER_SHAPES, [(2, 40, 4)])
            for in_kernel in sized([True, False], [True])
        ],
        "regimes": lambda: regimes.compare(*sized((4000, 400), (200, 20)), 1),
        "memory": lambda: [_memory(*shape) for shape in in_memory],
        "program_memory": lambda: [
            scaling.program_memory(w) for w in sized([paper, large, named["tall"]], [first])
        ],
        "scaling": lambda: [scaling.solve_cost(w, rounds) for w in sized(growing, [first])],
        "steps": lambda: [
            scaling.step_cost(*s, rounds) for s in sized([(25_000, 50), (50_000, 200)], [(99, 5)])
        ],
        "gradients": lambda: [gradients.cost(w, rounds) for w in sized([paper, large], [first])],
        "training": lambda: [
            training.cost(w, fit, rounds)
            for w in sized(training.WORKLOADS, [QUICK[0]])
            for fit in sized(training.FITS, ["shrunk, median"])
        ],
        "mesh": lambda: measure.in_new_process("mesh", *sized([40_000, 50, 400_000, 50], [400, 6])),
    }


if __name__ == "__main__":
    quick, folder, only = output.options("benchmarks", __doc__, tuple(parts(True)))
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Convergence not reached")  # pyRiemann's own test is off.
    warnings.filterwarnings("ignore", "TylerShape did not converge")
    warnings.simplefilter("error", tj.ConvergenceWarning)
    file = folder / "speed.json"
    results = json.loads(file.read_text()) if only and file.exists() else {}
    environment = measure.environment()
    results.setdefault("environment", environment)
    for name, run in parts(quick).items():
        if not only or name in only:
            print(name, file=sys.stderr, flush=True)
            results[name] = run()
            results.pop(f"environment of {name}", None)
            if environment != results["environment"]:
                results[f"environment of {name}"] = environment
            print(report.TABLES[name](results[name]), flush=True)
            file.write_text(json.dumps(results, indent=1) + "\n")
    if "table" in results:
        report.figure(results).savefig(folder / "speed.png", dpi=110)
