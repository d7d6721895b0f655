"""Compile each case for both devices, print and save the figures, and check the budgets.

Without libtpu, only the GPU's figures are printed and checked, and nothing is saved.
"""

import importlib.metadata
import importlib.util
import json
import platform
import sys
from typing import Any

import jax

from .. import output
from . import cases, launches
from .compilers import compile_for

_PARTS = {
    part.__name__: part
    for part in (
        cases.budgeted,
        cases.combined,
        cases.workloads,
        cases.options,
        cases.frank_wolfe,
        cases.models,
        cases.structures,
    )
}
_QUICK = ["budgeted", "combined"]
_PACKAGES = ("jax", "libtpu", "jax-cuda12-pjrt")
_BOTH = ("tpu", "gpu")


def figures_of(case: cases.Case, devices: tuple[str, ...]) -> dict[str, Any]:
    """Compile a case for each device, the GPU last, and return its seconds, memory and launches."""
    print(f"  {case.workload.shape}, {case.name}", file=sys.stderr, flush=True)
    row: dict[str, Any] = {"shape": case.workload.shape, "case": case.name}
    for device in devices:
        with jax.enable_x64(case.dtype in ("float64", "complex128")):
            program = compile_for(device, case.function(), case.shape, case.dtype, case.sharded)
        row |= {f"{device} seconds": program.seconds, f"{device} memory": program.memory}
    return row | {"launches": launches.of_a_step(program.hlo)}


def figure_names(devices: tuple[str, ...]) -> list[str]:
    """Return the names of the figures that these devices' compilers give."""
    return [f"{d} {figure}" for d in devices for figure in ("seconds", "memory")] + ["launches"]


def excesses(row: dict[str, Any], devices: tuple[str, ...] = _BOTH) -> list[str]:
    """Return a message for each of these devices' figures in the row that exceeds its budget."""
    left_out = set(figure_names(_BOTH)) - set(figure_names(devices))
    return [
        f"{row['shape']}, {row['case']}: {name} is {row[name]:.3g}, and may be at most {most}"
        for name, most in cases.BUDGETS.get((row["shape"], row["case"]), {}).items()
        if name not in left_out and not row[name] <= most
    ]


def main() -> int:
    quick, folder, only = output.options("benchmarks.accelerators", __doc__, tuple(_PARTS))
    file = folder / "accelerators.json"
    results = json.loads(file.read_text()) if only and file.exists() else {}
    devices = _BOTH if importlib.util.find_spec("libtpu") else ("gpu",)
    names = figure_names(devices)
    failures = []
    for part in only or (_QUICK if quick else _PARTS):
        rows = results[part] = [figures_of(case, devices) for case in _PARTS[part]()]
        cells = ((r["shape"], r["case"], *(output.rounded(r[k]) for k in names)) for r in rows)
        print(output.markdown(" | ".join(("shape", "case", *names)), cells), flush=True)
        if devices == _BOTH:
            versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
            results["environment"] = {"python": platform.python_version(), "versions": versions}
            file.write_text(json.dumps(results, indent=1) + "\n")
        failures += [line for row in rows for line in excesses(row, devices)]
    if devices != _BOTH:
        print("libtpu is not installed: the TPU's budgets were not checked, and nothing was saved.")
    print(*failures, sep="\n", file=sys.stderr)
    return int(bool(failures))
