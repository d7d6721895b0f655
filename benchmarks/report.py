"""The tables and the figure of the speed benchmarks."""

from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .colours import COLOURS
from .output import markdown, rounded
from .speed import ratio, share_of_limit


def ms(seconds: float) -> str:
    return rounded(1e3 * seconds)


def times(value: float) -> str:
    return f"{value:.1f}×" if value < 20 else f"{value:.0f}×"


def tables(results: dict[str, Any]) -> str:
    limits, table = results["limits"], results["table"]
    machine = f"{limits['flops'] / 1e9:.0f} GFLOP/s, {limits['bytes'] / 1e9:.0f} GB/s"
    sections = {
        "Machine": f"{results['environment']}\n{machine}\n",
        "Against the peers": _against_peers(table),
        "Neighbouring shapes": _against_peers(results["neighbours"]),
        "GAFW": _gafw(table + results["neighbours"]),
        "Apart": _apart(table),
        "Limits": _limits(table, limits),
        "First call": markdown(
            "variant | shape | first call, s | of which compilation, s",
            (
                (r["variant"], r["shape"], rounded(r["first"]), rounded(r["compile"]))
                for r in results["first_calls"]
            ),
        ),
        "Scaling": _scaling(results["scaling"]),
        "A Frank-Wolfe step, ns for each entry of X": markdown(
            "shape | FW | AFW | GAFW",
            (
                [f"{r['n']:,} × {r['p']}"]
                + [rounded(1e9 * s / (r["n"] * r["p"])) for s in r["seconds"].values()]
                for r in results["steps"]
            ),
        ),
        "Gradients": _gradients(results["gradients"]),
        "Bytes summed across a mesh, a step": markdown(
            "shape | auto | gafw",
            (
                [f"{r['n']:,} × {r['p']}", *(f"{b:,}" for b in r["bytes"].values())]
                for r in results["mesh"]
            ),
        ),
    }
    return "\n".join(f"## {title}\n\n{body}" for title, body in sections.items())


def _timed(method: dict[str, float]) -> str:
    return f"{ms(method['seconds'])} ({method['steps']:.0f})"


def _target(row: dict[str, Any]) -> str:
    return f"{row['target']}×" if row["target"] else "none"


def _peak(row: dict[str, Any], variant: str) -> str:
    return f"{row['peak_bytes'][variant] / row['data_bytes']:.1f}"


def _against_peers(rows: list[dict[str, Any]]) -> str:
    table = markdown(
        "workload | shape | statsmodels | pyRiemann | auto | ratio | target",
        (
            [r["name"], r["shape"]]
            + [_timed(r["methods"][name]) for name in ("statsmodels", "pyRiemann", "auto")]
            + [times(ratio(r)), _target(r)]
            for r in rows
        ),
    )
    return f"{table}\nGeometric mean: {times(geometric_mean(map(ratio, rows)))}\n"


def _gafw(rows: list[dict[str, Any]]) -> str:
    return markdown(
        "workload | shape | gafw | ratio | products alone | peak / data",
        (
            (
                r["name"],
                r["shape"],
                _timed(r["methods"]["gafw"]),
                times(ratio(r, "gafw")),
                times(ratio(r, "gafw's products")) if "gafw's products" in r["methods"] else "",
                _peak(r, "gafw"),
            )
            for r in rows
            if r["gafw"]
        ),
    )


def _apart(rows: list[dict[str, Any]]) -> str:
    return markdown(
        "workload | from NumPy | 32 bits | peak / data | optax L-BFGS | its residual",
        (
            (
                r["name"],
                ms(r["methods"]["auto from NumPy"]["seconds"]),
                _timed(r["methods"]["auto in 32 bits"]),
                _peak(r, "auto"),
                _timed(r["methods"]["L-BFGS"]),
                f"{r['methods']['L-BFGS']['residual']:.0e}",
            )
            for r in rows
        ),
    )


def _limits(rows: list[dict[str, Any]], limits: dict[str, float]) -> str:
    return markdown(
        "workload | target | auto | share of the machine's limit | products alone | bare steps",
        (
            (
                r["name"],
                _target(r),
                times(ratio(r)),
                f"{share_of_limit(r, limits):.0%}",
                times(ratio(r, "products")),
                times(ratio(r, "bare steps")),
            )
            for r in rows
        ),
    )


def _scaling(rows: list[dict[str, Any]]) -> str:
    return markdown(
        "shape | auto | ns for each entry | peak, MB | peak / data",
        (
            (
                r["shape"],
                _timed(r),
                rounded(8e9 * r["seconds"] / r["data_bytes"]),
                rounded(r["peak_bytes"] / 1e6),
                f"{r['peak_bytes'] / r['data_bytes']:.2f}",
            )
            for r in rows
        ),
    )


def _gradients(rows: list[dict[str, Any]]) -> str:
    return markdown(
        "workload | solve | with gradient | ratio | unrolled | peak, MB | unrolled peak, MB",
        (
            (
                f"{r['name']}, {r['shape']}",
                ms(r["seconds"]["solve"]),
                ms(r["seconds"]["implicit"]),
                times(r["seconds"]["implicit"] / r["seconds"]["solve"]),
                f"{ms(r['seconds']['unrolled'])} ({r['unrolled_steps']})",
                *(rounded(size / 1e6) for size in r["peak_bytes"].values()),
            )
            for r in rows
        ),
    )


def figure(results: dict[str, Any]) -> Figure:
    rows = results["table"]
    drawing = Figure(figsize=(8.5, 5), layout="constrained")
    axes, y = drawing.subplots(), np.arange(len(rows))
    ours = list(map(ratio, rows))
    gafw = [ratio(r, "gafw") if r["gafw"] else np.nan for r in rows]
    lbfgs = [ratio(r, "L-BFGS") for r in rows]
    axes.axvline(1, color="black", linewidth=1)
    axes.plot(ours, y, "o", ms=9, color=COLOURS["Anderson"], label='"auto"')
    axes.plot(gafw, y, "D", color=COLOURS["GAFW, tuned"], label='"gafw"')
    axes.plot(lbfgs, y, "s", color=COLOURS["optax L-BFGS"], label="optax L-BFGS")
    for value, level in zip(ours, y, strict=True):
        axes.annotate(times(value), (value, level), (8, -3), textcoords="offset points")
    axes.set_yticks(y, [f"{r['name']}, {r['shape']}" for r in rows])
    axes.set(xscale="log", xlabel="times as fast as the faster of statsmodels and pyRiemann")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_title(f"Warm solves in 64 bits, on {results['environment']['cores']} cores")
    axes.margins(x=0.1)
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    drawing.legend(loc="outside lower right", ncols=3)
    return drawing
