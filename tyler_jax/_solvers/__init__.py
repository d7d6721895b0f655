"""The solvers: the steps that move an iterate, and the table of their names."""

from typing import Any, TypeAlias

from .._inputs.checks import check_choice
from .._types import VariantName
from .anderson import Anderson
from .fixed_point import FPI
from .frank_wolfe import AFW, FW, GAFW
from .protocol import Iteration, Solver, WhiteningSolver

__all__ = [
    "AFW",
    "FPI",
    "FW",
    "GAFW",
    "Anderson",
    "AnySolver",
    "Iteration",
    "Solver",
    "Variant",
    "WhiteningSolver",
    "solver_for",
]

AnySolver: TypeAlias = Solver[Any]
Variant: TypeAlias = VariantName | AnySolver
"""What the argument `variant` of `solve` takes."""

_VARIANTS: dict[VariantName, AnySolver] = {
    "auto": Anderson(),
    "gafw": GAFW(),
    "afw": AFW(),
    "fw": FW(),
    "fpi": FPI(),
    "anderson": Anderson(),
}


def solver_for(variant: Variant) -> AnySolver:
    """Return the solver that a name stands for, or a solver object as it is."""
    if isinstance(variant, Solver):
        return variant
    check_choice(variant, "variant", tuple(_VARIANTS), ", or a solver object such as tj.GAFW()")
    return _VARIANTS[variant]
