"""What users, and the driver, need of a solver."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs import checks, combinations
from .._linalg.factor import at_trace_p, scatter_from_root
from .._problem import Problem
from .._process import prepare_for_xla
from .._runtime.meshes import on_any_mesh
from .._thresholds import ROUND_LENGTH
from .starts import whitener_of

State = TypeVar("State")


class _Steps(abc.ABC, Generic[State]):
    @abc.abstractmethod
    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> Any:
        """Return the state at the whitener W. None leaves the start to the solver."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """Return the next state."""


class Iteration(_Steps):
    """A solver as the driver runs it: in rounds of steps, each closed by a certificate.

    After `begin` and `certify` a state has the whitener `W`, the objective `f` at it, and an
    upper bound `residual`. In between, `residual` may be an estimate. For a problem with a model
    it also has `auxiliary` and `auxiliary_step`.
    """

    def certify(self, problem: Problem, state: Any) -> Any:
        """Close a round. The default suits states that always hold a true bound."""
        return state

    def has_moved(self, state: Any) -> Array | bool:
        """Tell whether the last call of `step` counts. Only a few in a row may not."""
        return True

    def moves_joint_location(self, n: int, p: int, shrunk: bool) -> bool:
        return False

    def round_length(self, p: int) -> int:
        return ROUND_LENGTH

    def ends_round(self, state: Any, target: Array) -> Array:
        return ~jnp.greater(state.residual, target)


class Solver(_Steps[State]):
    """A frozen, hashable object with two pure functions, `init` and `step`."""

    takes_shrinkage: ClassVar[bool] = True

    def init(self, problem: Problem, Q0: Any = None, key: Array | None = None) -> Any:
        """Return the state at Q0, scaled to trace p. The default is the identity."""
        prepare_for_xla()
        self.check_shrinkage(problem.shrinkage is not None)
        W = jnp.eye(problem.X.shape[1], dtype=problem.X.dtype)
        if Q0 is not None:
            given = checks.check_inputs(checks.Inputs(problem.X, init=Q0), "Q0")
            W = whitener_of(checks.conform_inputs(checks.cast_inputs(given)).init)
            if not isinstance(W, jax.core.Tracer) and not jnp.isfinite(W).all():
                raise ValueError(
                    "Q0 must be Hermitian and positive definite. None is the identity."
                )
        return on_any_mesh(self.begin, problem, W, key)

    @abc.abstractmethod
    def iteration(self, precondition: bool) -> Iteration:
        """Return the form in which the driver runs this solver."""

    @abc.abstractmethod
    def default_steps(self, p: int) -> int:
        """Return the default of `max_steps`."""

    def kind(self) -> str | None:
        """Return the solver's name in the table of combinations, or None if it takes them all."""
        return combinations.OWN_SOLVER if self.takes_shrinkage else combinations.FRANK_WOLFE

    def runs_in_kernel(self, key: Array | None) -> bool:
        return False

    def kernel_arguments(
        self, p: int, dtype: np.dtype
    ) -> tuple[dict[str, object], dict[str, np.ndarray]]:
        raise NotImplementedError

    def tolerates_padding(self, n: int, p: int) -> bool:
        return True

    def check_shrinkage(self, wanted: bool) -> None:
        combinations.check(self.kind(), combinations.SHRINKAGE if wanted else None)


def on_explicit_meshes(
    step: Callable[[Any, Problem, State], State],
) -> Callable[[Any, Problem, State], State]:
    """Let a step take rows that are sharded over Explicit axes."""

    @functools.wraps(step)
    def wrapped(self: Any, problem: Problem, state: State) -> State:
        return on_any_mesh(functools.partial(step, self), problem, state)

    return wrapped


class WhiteningSolver(Solver, Iteration):
    """A solver whose iterate is a whitener, so that it preconditions itself at every step."""

    def iteration(self, precondition: bool) -> Iteration:
        return self


class WhitenerState:
    """Gives a state that holds a whitener its matrix, at trace p."""

    W: Array

    @property
    def Q(self) -> Array:
        of_one = jnp.vectorize(
            lambda W: scatter_from_root(at_trace_p(W)[1]), signature="(p,p)->(p,p)"
        )
        return jnp.asarray(of_one(self.W))
