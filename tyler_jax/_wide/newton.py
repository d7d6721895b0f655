"""Newton's method for the logarithms of the rows' weights.

On wide data each row's leverage is near 1, so its distance follows its own weight, and the
fixed-point iteration all but stands still. Newton's method takes about five steps.
"""

import dataclasses
import functools
from typing import Generic

from .._backends import A, Backend
from .iteration import Point, State, damped_solve, linearized_step
from .problem import WideProblem


@dataclasses.dataclass(frozen=True)
class Newton(Generic[A]):
    """The `iteration.Method` that solves the linearised equations in full."""

    backend: Backend[A]
    problem: WideProblem[A]
    min_progress: float = 0.7

    def step(self, run: State[A], point: Point[A]) -> tuple[State[A], A]:
        backend, Z = self.backend, point.Z
        K, solve = backend.mm(Z.conj(), Z.T), functools.partial(damped_solve, backend)
        return linearized_step(backend, self.problem, run, point.iterate, K, solve)
