"""Draw the figures and format the tables of the paper's experiments."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .colours import COLOURS
from .output import markdown, rounded

UNITS = {
    "cost": "the paper's cost (an FPI iteration is p steps)",
    "passes": "passes over the data",
    "ms": "wall time, ms",
}
# The labels, and the floors below which rounding hides the errors.
_ERRORS = {"distance": ("‖Q − Q*‖₂", 1e-10), "gap": ("f − f*", 1e-12)}
_TOLERANCE = 1e-6


def figure(results: dict[str, Any], unit: str) -> Figure:
    """Draw the four panels against one measure of cost."""
    drawing = Figure(figsize=(9.5, 6.5), layout="constrained")
    grid = drawing.subplots(2, len(results), sharex=True, sharey="row", squeeze=False)
    for column, (distribution, result) in zip(grid.T, results.items(), strict=True):
        column[0].set_title(distribution)
        column[1].set_xlabel(UNITS[unit])
        for axes, (error, (label, floor)) in zip(column, _ERRORS.items(), strict=True):
            for name, curve in result["curves"].items():
                if curve["step"][unit]:
                    x = np.array(curve["steps"]) * curve["step"][unit]
                    y = np.maximum(curve[error], floor / 10)
                    axes.semilogy(x, y, "--" if name == "FPI" else "-", c=COLOURS[name], label=name)
            axes.set(ylabel=label, ylim=(floor, 200))
            axes.grid(alpha=0.3)
            if unit == "cost":
                axes.set_xlim(0, result["curves"]["FW"]["steps"][-1])
            else:
                axes.set_xscale("log", nonpositive="mask")
    drawing.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return drawing


def steps_to_tolerance(curve: dict[str, Any]) -> float | None:
    """Return the steps to a mean ‖Q − Q*‖₂ of 1e-6, interpolated between two records."""
    distance = np.array(curve["distance"])
    k = int(np.argmax(distance <= _TOLERANCE))
    if k == 0:
        return None
    logs = -np.log(distance[k - 1 : k + 1])
    return float(np.ceil(np.interp(-np.log(_TOLERANCE), logs, curve["steps"][k - 1 : k + 1])))


def tables(results: dict[str, Any]) -> str:
    def row(name: str, curve: dict[str, Any]) -> list[str]:
        steps = steps_to_tolerance(curve)
        if steps is None:
            left = f"‖Q − Q*‖₂ = {curve['distance'][-1]:.1e}, f − f* = {curve['gap'][-1]:.1e}"
            return [name, f"after {curve['steps'][-1]:,}: {left}", "", "", ""]
        costs = [rounded(steps * each) if each else "" for each in curve["step"].values()]
        return [name, f"{steps:,.0f}", *costs]

    return "\n".join(
        f"## {distribution}: to ‖Q − Q*‖₂ = {_TOLERANCE}\n\n"
        + markdown(
            "method | steps | the paper's cost | passes | ms",
            (row(*item) for item in result["curves"].items()),
        )
        + "".join(f"\n{key}: {value}\n" for key, value in result.items() if key != "curves")
        for distribution, result in results.items()
    )
