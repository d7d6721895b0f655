"""Run the speed benchmarks, save their results and figure, and print their tables."""

import json
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax

from . import gradients, measure, output, report, scaling, speed
from .workloads import QUICK, TABLE, Workload


def each(label: str, function: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
    results = []
    for item in items:
        print(f"{label}: {item}", file=sys.stderr, flush=True)
        results.append(function(item))
        jax.clear_caches()
    return results


def run(quick: bool) -> dict[str, Any]:
    def sized(full: list[Any], small: Any) -> list[Any]:
        return [small] if quick else full

    table, rounds, tiny = (QUICK, 1, QUICK[0]) if quick else (TABLE, 5, None)
    named = {workload.name: workload for workload in TABLE}
    paper, large, rolling = named["Student-t"], named["large"], named["rolling windows"]
    neighbours = [workload.neighbour() for workload in table[quick:]]
    shapes = {workload.shape: workload for workload in table}.values()
    first_calls = [("auto", w) for w in shapes] + [("gafw", w) for w in shapes if w.gafw]
    first_calls += [(variant, paper._replace(n=250_000)) for variant in ("auto", "gafw")]
    growing: list[Workload] = [large._replace(n=n) for n in (40_000, 120_000, 400_000)]
    growing += [rolling._replace(batch=batch) for batch in (2000, 6000, 20_000)]
    step_sizes = [(2500, 50), (25_000, 50), (25_000, 200), (250_000, 50), (100_000, 200)]
    mesh_sizes = [400, 6] if quick else [40_000, 50, 400_000, 50, 40_000, 200, 10**9, 1000]

    return {
        "environment": measure.environment(),
        "limits": measure.limits(128 if quick else 2048, rounds),
        "table": each("speed", lambda w: speed.compare(w, rounds), table),
        "neighbours": each(
            "neighbour", lambda w: speed.compare(w, min(rounds, 3), baselines=False), neighbours
        ),
        "first_calls": each(
            "first call",
            lambda case: scaling.first_call(*case, min(rounds, 3)),
            sized(first_calls, ("auto", tiny)),
        ),
        "scaling": each("scaling", lambda w: scaling.solve_cost(w, rounds), sized(growing, tiny)),
        "steps": each("step", lambda s: scaling.step_cost(*s, rounds), sized(step_sizes, (99, 5))),
        "gradients": each(
            "gradient",
            lambda w: gradients.cost(w, rounds),
            sized([paper, named["contaminated"], large], tiny),
        ),
        "mesh": measure.in_new_process("mesh", *mesh_sizes),
    }


if __name__ == "__main__":
    quick, folder = output.options("benchmarks", __doc__)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Convergence not reached")  # pyRiemann's own test is off.
    results = run(quick)
    (folder / "speed.json").write_text(json.dumps(results, indent=1) + "\n")
    report.figure(results).savefig(folder / "speed.png", dpi=110)
    print(report.tables(results))
