"""What users, and the driver, need of a solver."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .. import _inputs
from .._linalg.dense import abs2, adjoint, hermitian, mm, scale
from .._linalg.factor import invert_lower
from .._precondition import whitener_of
from .._problem import Problem


class Iteration(abc.ABC):
    """A solver as the driver runs it: in rounds of steps, each closed by a certificate.

    After `begin` and `certify` a state has the whitener `W`, the objective `f` at it, and an
    upper bound `residual`. In between, `residual` may be an estimate.
    """

    @abc.abstractmethod
    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> Any:
        """Return the state at the whitener W. None asks for a start from the data."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """Return the next state."""

    def certify(self, problem: Problem, state: Any) -> Any:
        """Close a round. The default suits states that always hold a true bound."""
        return state

    def round_length(self, p: int) -> int:
        return 16

    def ends_round(self, state: Any, target: Array) -> Array:
        return ~jnp.greater(state.residual, target)

    def starts_rough(self, problem: Problem) -> bool:
        """Tell whether the first steps on this 64-bit problem pay in 32 bits.

        If so, the first step with `problem.rough` false must measure its state anew.
        """
        return False


class Solver(abc.ABC):
    """A frozen, hashable object with two pure functions, `init` and `step`."""

    takes_shrinkage: ClassVar[bool] = True

    def init(self, problem: Problem, Q0: Any = None, key: Array | None = None) -> Any:
        """Return the state at Q0, scaled to trace p. The default is the identity."""
        self.check_shrinkage(problem.shrinkage is not None)
        W = jnp.eye(problem.X.shape[1], dtype=problem.X.dtype)
        if Q0 is not None:
            given = _inputs.checked(_inputs.Inputs(problem.X, init=Q0), "Q0")
            W = whitener_of(_inputs.uniform(_inputs.rounded(given)).init)
            if not isinstance(W, jax.core.Tracer) and not jnp.isfinite(W).all():
                raise ValueError(
                    "Q0 must be Hermitian and positive definite. None is the identity."
                )
        return self.begin(problem, W, key)

    @abc.abstractmethod
    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> Any:
        """Return the state at the whitener W. None leaves the start to the solver."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """Return the next state."""

    @abc.abstractmethod
    def iteration(self, precondition: bool) -> Iteration:
        """Return the form in which the driver runs this solver."""

    @abc.abstractmethod
    def default_steps(self, p: int) -> int:
        """Return the default of `max_steps`."""

    def check_shrinkage(self, wanted: bool) -> None:
        if wanted and not self.takes_shrinkage:
            raise ValueError(
                f"{type(self).__name__} cannot take shrinkage: its steps descend Tyler's "
                "objective, which the shrunk estimator does not minimise. Use "
                'variant="auto", "anderson" or "fpi".'
            )


class WhiteningSolver(Solver, Iteration):
    """A solver whose iterate is a whitener, so that it preconditions itself at every step."""

    def iteration(self, precondition: bool) -> Iteration:
        return self


class WhitenerState:
    """Gives a state that holds a whitener its matrix, at trace p."""

    W: Array

    @property
    def Q(self) -> Array:
        L = jnp.vectorize(invert_lower, signature="(p,p)->(p,p)")(self.W)
        trace_Q = abs2(L).sum((-2, -1), keepdims=True)
        return scale(hermitian(mm(L, adjoint(L))), L.shape[-1] / trace_Q)
