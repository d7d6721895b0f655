"""Tyler's M-estimator of shape, in JAX."""

from . import datasets
from ._functions import objective, residual, spatial_median
from ._linalg.lanczos import lanczos
from ._problem import Problem
from ._result import Result
from ._solve import solve
from ._solvers import AFW, FPI, FW, GAFW, Anderson
from ._status import ConvergenceWarning, NoSolutionError, Status

__version__ = "0.1.0"

__all__ = [
    "AFW",
    "FPI",
    "FW",
    "GAFW",
    "Anderson",
    "ConvergenceWarning",
    "NoSolutionError",
    "Problem",
    "Result",
    "Status",
    "datasets",
    "lanczos",
    "objective",
    "residual",
    "solve",
    "spatial_median",
]
