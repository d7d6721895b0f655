"""Compile each case for both devices, print and save the figures, and check the budgets."""

import importlib.metadata
import json
import platform
import sys
from typing import Any

import jax

from .. import output
from . import cases, launches
from .compilers import compile_for

_PARTS = {
    part.__name__: part for part in (cases.budgeted, cases.combined, cases.workloads, cases.options)
}
_QUICK = ["budgeted", "combined"]
_PACKAGES = ("jax", "libtpu", "jax-cuda12-pjrt")
_FIGURES = ("tpu seconds", "tpu memory", "gpu seconds", "gpu memory", "launches")


def figures_of(case: cases.Case) -> dict[str, Any]:
    """Compile a case for both devices, and return its seconds, memory and launches."""
    print(f"  {case.workload.shape}, {case.name}", file=sys.stderr, flush=True)
    row: dict[str, Any] = {"shape": case.workload.shape, "case": case.name}
    for device in ("tpu", "gpu"):
        with jax.enable_x64(case.dtype in ("float64", "complex128")):
            program = compile_for(device, case.function(), case.shape, case.dtype, case.sharded)
        row |= {f"{device} seconds": program.seconds, f"{device} memory": program.memory}
    return row | {"launches": launches.of_a_step(program.hlo)}


def excesses(row: dict[str, Any]) -> list[str]:
    """Return a message for each figure of the row that exceeds its budget."""
    return [
        f"{row['shape']}, {row['case']}: {name} is {row[name]:.3g}, and may be at most {most}"
        for name, most in cases.BUDGETS.get((row["shape"], row["case"]), {}).items()
        if not row[name] <= most
    ]


def main() -> int:
    quick, folder, only = output.options("benchmarks.accelerators", __doc__, tuple(_PARTS))
    file = folder / "accelerators.json"
    results = json.loads(file.read_text()) if only and file.exists() else {}
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    results["environment"] = {"python": platform.python_version(), "versions": versions}
    failures = []
    for part in only or (_QUICK if quick else _PARTS):
        rows = results[part] = list(map(figures_of, _PARTS[part]()))
        cells = ((r["shape"], r["case"], *(output.rounded(r[k]) for k in _FIGURES)) for r in rows)
        print(output.markdown(" | ".join(("shape", "case", *_FIGURES)), cells), flush=True)
        file.write_text(json.dumps(results, indent=1) + "\n")
        failures += [line for row in rows for line in excesses(row)]
    print(*failures, sep="\n", file=sys.stderr)
    return int(bool(failures))
