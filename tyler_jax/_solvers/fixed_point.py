"""Tyler's fixed-point iteration, for every family."""

import dataclasses

import jax
from jax import Array

from .._linalg.factor import shifted_whiten
from .._problem import AuxiliaryParams, Problem, initial_auxiliary
from .estimating_equations import AuxiliaryStep
from .evaluation import evaluate_iterate, update_auxiliary
from .protocol import WhitenerState, WhiteningSolver, on_explicit_meshes
from .starts import sample_whitener


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedPointState(WhitenerState):
    """An iterate, given by its whitener W, and what a pass over the data finds there."""

    W: Array
    T: Array
    """The next iterate, whitened by W."""
    f: Array
    residual: Array
    auxiliary_step: AuxiliaryStep | None = None
    auxiliary: AuxiliaryParams | None = None
    """The location and df, for a problem that has a `model`."""


@dataclasses.dataclass(frozen=True)
class FPI(WhiteningSolver[FixedPointState]):
    """Tyler's fixed-point iteration Q ← T(Q), at O(np² + p³) a step.

    Example:
        >>> import tyler_jax as tj
        >>> problem = tj.Problem.from_samples(tj.datasets.student_t(0, n=100, p=3))
        >>> start = tj.FPI().init(problem)
        >>> bool(tj.FPI().step(problem, start).f < start.f)
        True

    Reference:
        Tyler, "A distribution-free M-estimator of multivariate scatter", 1987.
    """

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> FixedPointState:
        W = sample_whitener(problem) if W is None else W
        return FixedPointState(W, *evaluate_iterate(problem, W), initial_auxiliary(problem))

    @on_explicit_meshes
    def step(self, problem: Problem, state: FixedPointState) -> FixedPointState:
        W, auxiliary = shifted_whiten(state.T, state.W), state.auxiliary
        if auxiliary is None or state.auxiliary_step is None:
            return self.begin(problem, W, None)
        auxiliary = update_auxiliary(state.W, auxiliary, state.auxiliary_step)
        return FixedPointState(W, *evaluate_iterate(problem, W, auxiliary), auxiliary)

    def kind(self) -> None:
        return None

    def default_steps(self, p: int) -> int:
        return 10_000  # Near the boundary of existence its rate comes close to 1.
