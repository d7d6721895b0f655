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

__version__ = "0.8.0"

__all__ = [
    "AFW",
    "FPI",
    "FW",
    "GAFW",
    "Anderson",
    "ConvergenceWarning",
    "Family",
    "Huber",
    "Iteration",
    "NoSolutionError",
    "Problem",
    "Result",
    "RunningEstimate",
    "Solver",
    "Status",
    "StudentT",
    "Tyler",
    "Variant",
    "WhiteningSolver",
    "datasets",
    "has_cpu_kernel",
    "lanczos",
    "objective",
    "residual",
    "solve",
    "spatial_median",
]
