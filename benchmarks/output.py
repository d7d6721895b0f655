"""Parse the benchmark commands' options, print their tables and save their results."""

import argparse
import json
import pathlib
import re
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from . import measure


def options(
    command: str, description: str | None, parts: tuple[str, ...]
) -> tuple[bool, pathlib.Path, list[str]]:
    """Return whether the run is quick, its folder, and the parts that it is limited to.

    A quick run leaves the saved results alone.
    """
    parser = argparse.ArgumentParser(prog=f"python -m {command}", description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check correctness")
    parser.add_argument("--out", type=pathlib.Path, help="the folder for results and figures")
    parser.add_argument("--only", nargs="+", choices=parts, default=[], help="measure these again")
    arguments = parser.parse_args()
    default = "build/benchmarks" if arguments.quick else "benchmarks/results"
    folder = arguments.out or pathlib.Path(default)
    folder.mkdir(parents=True, exist_ok=True)
    return arguments.quick, folder, arguments.only


def file_for_device(folder: pathlib.Path, name: str) -> pathlib.Path:
    """Return the path of a command's results, which is named after the default device."""
    device = re.sub(r"\W+", "_", jax.devices()[0].device_kind.lower())
    return folder / f"{name}_{device}.json"


def markdown(header: str, rows: Iterable[Iterable[object]]) -> str:
    """Return a Markdown table. `header` holds the column names, separated by bars."""
    lines = [header, "---|" * header.count("|") + "---", *(" | ".join(map(str, r)) for r in rows)]
    return "".join(f"| {line} |\n" for line in lines)


def record(file: pathlib.Path, parts: dict[str, Callable[[], Any]], only: list[str]) -> None:
    """Run the parts, print their tables with a row of means, and save them as JSON.

    Each part returns tables by title. A table is a list of rows, whose first key is "case".
    """
    results = json.loads(file.read_text()) if only and file.exists() else {}
    results["environment"] = measure.environment()
    for part, run in parts.items():
        if not only or part in only:
            results[part] = run()
            for title, table in results[part].items():
                print(f"{part}: {title}\n\n{_with_means(table)}", flush=True)
            file.write_text(json.dumps(results) + "\n")


def _with_means(table: list[dict[str, Any]]) -> str:
    names = list(table[0])[1:]
    means = {"case": "mean"} | {k: np.nanmean([row[k] for row in table]) for k in names}
    rows = ((row["case"], *(f"{row[k]:.2f}" for k in names)) for row in [*table, means])
    return markdown(" | ".join(["case", *names]), rows)


def rounded(value: float) -> str:
    """Format a number with two significant digits, or as an integer if it is 10 or more."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"
