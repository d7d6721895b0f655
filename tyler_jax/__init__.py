"""Tyler's M-estimator of shape, in JAX."""

from . import datasets
from ._cpu import has_cpu_kernel
from ._families import Family, Huber, StudentT, Tyler
from ._functions import objective, residual, spatial_median
from ._linalg.lanczos import lanczos
from ._problem import Problem
from ._result import Result
from ._running.estimate import RunningEstimate
from ._solve import solve
from ._solvers import AFW, FPI, FW, GAFW, Anderson, Iteration, Solver, Variant, WhiteningSolver
from ._status import ConvergenceWarning, NoSolutionError, Status
from ._structured.factor import Factor
from ._structured.kronecker import Kronecker
from ._structured.result import StructuredResult
from ._structured.solve import solve_structured
from ._structured.toeplitz import Toeplitz

__version__ = "0.9.0"

__all__ = [
    "AFW",
    "FPI",
    "FW",
    "GAFW",
    "Anderson",
    "ConvergenceWarning",
    "Factor",
    "Family",
    "Huber",
    "Iteration",
    "Kronecker",
    "NoSolutionError",
    "Problem",
    "Result",
    "RunningEstimate",
    "Solver",
    "Status",
    "StructuredResult",
    "StudentT",
    "Toeplitz",
    "Tyler",
    "Variant",
    "WhiteningSolver",
    "datasets",
    "has_cpu_kernel",
    "lanczos",
    "objective",
    "residual",
    "solve",
    "solve_structured",
    "spatial_median",
]
