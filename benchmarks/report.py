"""Format the speed benchmarks' results as tables, and draw their figure."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .colours import COLOURS
from .output import markdown, rounded
from .speed import ratio

Row = dict[str, Any]


def ms(seconds: float) -> str:
    return rounded(1e3 * seconds)


def times(factor: float) -> str:
    return f"{rounded(factor)}×"


def _timed(method: Row | None) -> str:
    """Format a method's milliseconds, with its steps in brackets."""
    return "" if method is None else f"{ms(method['seconds'])} ({method['steps']:.0f})"


def _table(header: str, cells: Callable[[Row], tuple[Any, ...]]) -> Callable[[list[Row]], str]:
    return lambda rows: markdown(header, map(cells, rows))


def _against_peers(rows: list[Row]) -> str:
    """Return a table of the speed ratios to the peers, and then a table of the times."""
    methods = list(rows[0]["methods"])
    ours = [name for name in methods if name.startswith(("auto", "gafw"))]
    timed = ours[:2] + [name for name in methods if name not in ours]
    ratios = _table(
        " | ".join(["workload", "shape", *ours]),
        lambda r: (r["name"], r["shape"], *(times(ratio(r, k)) for k in ours)),
    )
    seconds = _table(
        " | ".join(["workload", *timed]),
        lambda r: (r["name"], *(_timed(r["methods"].get(k)) for k in timed)),
    )
    return f"{ratios(rows)}\n{seconds(rows)}"


def _with_centres(row: Row) -> tuple[str, ...]:
    centred, *others = row["fits"].values()
    costs = (times(fit["cost"]) for fit in others)
    return row["name"], _timed(centred), *map(_timed, others), *costs


def _in_32_bits(row: Row) -> tuple[str, ...]:
    pairs = ([row["seconds"][f"{v} {bits}"] for bits in (32, 64)] for v in ("auto", "gafw"))
    return row["name"], *(cell for a, b in pairs for cell in (ms(a), times(a / b)))


def _with_options(row: Row) -> tuple[str, ...]:
    median, *others, cv = row["seconds"].values()
    return row["shape"], ms(median), *(times(t / median) for t in others), times(cv / others[-1])


def _over_ledoit_wolf(row: Row) -> tuple[str, ...]:
    peer, *others = row["seconds"].values()
    return row["shape"], ms(peer), *(times(t / peer) for t in others), times(row["memory"])


def _gafw_over_auto(variants: Row) -> float:
    return variants["gafw"]["seconds"] / variants["auto"]["seconds"]


def _against_first(rows: list[Row]) -> str:
    """Return a table of the times, each also divided by that of the first row."""
    cells = ((r["name"], _timed(r), times(r["seconds"] / rows[0]["seconds"])) for r in rows)
    return markdown("fit | ms | over the first row", cells)


TABLES: dict[str, Callable[[Any], str]] = {
    "table": _against_peers,
    "neighbours": _against_peers,
    "precisions": _table(
        "workload | auto: 32 bits | over 64 | gafw: 32 bits | over 64", _in_32_bits
    ),
    "advised": _table(
        "shape | median | over that: weights | factor | auto | diagonal | cv over diagonal",
        _with_options,
    ),
    "centres": _table(
        "workload | centred | median | joint | over centred: median | joint", _with_centres
    ),
    "cold": _table(
        "workflow | ours | peer | ratio",
        lambda r: (r["name"], ms(r["ours"]), ms(r["peer"]), times(r["peer"] / r["ours"])),
    ),
    "first_calls": _table(
        "variant | shape | first call | of which compilation",
        lambda r: (r["variant"], r["shape"], ms(r["first"]), ms(r["compile"])),
    ),
    "families": _against_first,
    "gaps": lambda groups: "\n".join(map(_against_first, groups)),
    "shrinkage": _table(
        "shape | identity | diagonal | over the identity | cv | nonlinear",
        lambda r: (
            r["shape"],
            *(ms(r["identity"]), ms(r["diagonal"]), times(r["diagonal"] / r["identity"])),
            *(ms(r["cv"]), ms(r["nonlinear"])),
        ),
    ),
    "wide_fits": _table(
        "shape | LedoitWolf | over that: no precision | Tyler | t | Huber | nonlinear | detector | "
        "trimmed | peak over the outputs",
        _over_ledoit_wolf,
    ),
    "wide_solves": _table(
        "shape | first call under jit, s | 64 bits | under jit | 32 bits | under jit | dense",
        lambda r: (r["shape"], rounded(r["first_call"]), *map(ms, r["seconds"].values())),
    ),
    "gafw_options": _table(
        "shape | fit | 64 bits: auto | gafw | ratio | 32 bits: ratio",
        lambda r: (
            r["shape"],
            r["fit"],
            *map(_timed, r["float64"].values()),
            *(times(_gafw_over_auto(r[dtype])) for dtype in ("float64", "float32")),
        ),
    ),
    "gafw_gradient": _table(
        "shape | program | auto | gafw | ratio | first call, s: auto | gafw",
        lambda r: (
            r["shape"],
            r["program"],
            *map(_timed, r["variants"].values()),
            times(_gafw_over_auto(r["variants"])),
            *(rounded(variant["first_call"]) for variant in r["variants"].values()),
        ),
    ),
    "regimes": _table(
        "start | tol | formed | matrix-free",
        lambda r: (
            r["name"],
            r["tol"],
            *(f"{ms(r['seconds'][k])} ({r['steps'][k]})" for k in r["steps"]),
        ),
    ),
    "memory": _table(
        "shape | data | plain | diagonal | cv | nonlinear",
        lambda r: (r["shape"], *(rounded(size / 1e6) for size in list(r.values())[1:])),
    ),
    "program_memory": _table(
        "shape | auto | gafw", lambda r: (r["shape"], times(r["auto"]), times(r["gafw"]))
    ),
    "scaling": _table(
        "shape | auto | ns for each entry",
        lambda r: (r["shape"], _timed(r), rounded(8e9 * r["seconds"] / r["data_bytes"])),
    ),
    "steps": _table(
        "shape | FW | AFW | GAFW",
        lambda r: (
            f"{r['n']:,} × {r['p']}",
            *(rounded(1e9 * s / r["n"] / r["p"]) for s in r["seconds"].values()),
        ),
    ),
    "gradients": _table(
        "shape | solve | with gradient | unrolled | peak, MB | unrolled peak, MB",
        lambda r: (
            r["shape"],
            *map(ms, r["seconds"].values()),
            *(rounded(size / 1e6) for size in r["peak_bytes"].values()),
        ),
    ),
    "training": _table(
        "shape | fit | solve | with gradient | ratio | first call, s",
        lambda r: (
            r["shape"],
            r["fit"],
            *map(ms, r["seconds"].values()),
            times(r["seconds"]["gradient"] / r["seconds"]["solve"]),
            rounded(r["first_call"]),
        ),
    ),
    "mesh": _table(
        "shape | auto | gafw", lambda r: (f"{r['n']:,} × {r['p']}", *r["bytes"].values())
    ),
}


def figure(results: dict[str, Any]) -> Figure:
    """Plot the speed ratios of "auto" and "gafw" on each workload."""
    rows = results["table"]
    drawing = Figure(figsize=(8.5, 5), layout="constrained")
    axes, y = drawing.subplots(), np.arange(len(rows))
    ours = list(map(ratio, rows))
    gafw = [ratio(r, "gafw") for r in rows]
    axes.axvline(1, color="black", linewidth=1)
    axes.plot(ours, y, "o", ms=9, color=COLOURS["Anderson"], label='"auto"')
    axes.plot(gafw, y, "D", color=COLOURS["GAFW, tuned"], label='"gafw"')
    for value, level in zip(ours, y, strict=True):
        axes.annotate(times(value), (value, level), (8, -3), textcoords="offset points")
    axes.set_yticks(y, [f"{r['name']}, {r['shape']}" for r in rows])
    axes.set(xscale="log", xlabel="times as fast as the faster of statsmodels and pyRiemann")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_title(f"Warm solves in 64 bits, on {results['environment']['cores']} cores")
    axes.margins(x=0.1)
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    drawing.legend(loc="outside lower right", ncols=2)
    return drawing
