"""The base classes of solvers: what a user's own loop, and the driver of `solve`, call."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs import checks, combinations
from .._linalg.factor import at_trace_p, scatter_from_root
from .._problem import Problem, is_scale_free
from .._process import prepare_for_xla
from .._runtime.meshes import on_any_mesh
from .._thresholds import ROUND_LENGTH
from .._types import ArrayLike
from .starts import at_scale_of, whitener_of


class IterationState(Protocol):
    """The attributes that the driver reads from the state of an `Iteration`."""

    @property
    def W(self) -> Array:
        """The lower-triangular whitener of the iterate, with W Q Wᴴ = I."""

    @property
    def f(self) -> Array:
        """The objective."""

    @property
    def residual(self) -> Array:
        """An upper bound on the residual after `certify`. Between certificates, an estimate."""


State = TypeVar("State")
CertifiedState = TypeVar("CertifiedState", bound=IterationState)
SolverType = TypeVar("SolverType")

KernelArguments: TypeAlias = tuple[dict[str, object], dict[str, np.ndarray]]
"""The settings and the arrays that select a solver in the C++ kernel."""


class _Stepper(abc.ABC, Generic[State]):
    """The two methods that `Solver` and `Iteration` share. A state is a pytree of arrays."""

    @abc.abstractmethod
    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> State:
        """Return the state at the iterate whose whitener is W. None lets the solver choose one."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: State) -> State:
        """Return the next state."""


class Iteration(_Stepper[CertifiedState]):
    """A solver in the form that `solve` runs: rounds of steps, each closed by a certificate.

    After `begin` and `certify` a state has the whitener `W`, the objective `f` at it, and an
    upper bound `residual`. In between, `residual` may be an estimate. For a problem that has a
    `model`, the state also has the location and df as `auxiliary`, and their `auxiliary_step`.
    """

    def certify(self, problem: Problem, state: CertifiedState) -> CertifiedState:
        """Return the state with a `residual` that is an upper bound. By default it already is."""
        return state

    def has_moved(self, state: CertifiedState) -> Array | bool:
        """Tell whether the last call of `step` counts towards `num_steps`.

        A rejected trial step need not count. Only counted steps use up the step limit, so this
        must not stay false, or the loop never ends.
        """
        return True

    def moves_joint_location(self, n: int, p: int, shrunk: bool) -> bool:
        """Tell whether `step` should move Tyler's joint location too, for complete n x p data.

        If not, the location is updated between solves for Q.
        """
        return False

    def round_length(self, p: int) -> int:
        """Return the most steps between two certificates."""
        return ROUND_LENGTH

    def ends_round(self, state: CertifiedState, tol: Array) -> Array:
        """Tell whether to certify before the round is full, as the residual seems to meet `tol`."""
        return ~jnp.greater(state.residual, tol)


AnyIteration: TypeAlias = Iteration[Any]


class Solver(_Stepper[State]):
    """The base class of solvers: a frozen, hashable object whose `init` and `step` are pure."""

    takes_shrinkage: ClassVar[bool] = True
    """Whether `step` applies `problem.shrinkage`."""

    def init(
        self, problem: Problem, Q0: ArrayLike | None = None, key: Array | None = None
    ) -> State:
        """Return the state at Q0, scaled to trace p. The default is the identity."""
        prepare_for_xla()
        self.check_shrinkage(problem.shrinkage is not None)
        W = jnp.eye(problem.X.shape[1], dtype=problem.X.dtype)
        if Q0 is not None:
            given = checks.check_inputs(checks.Inputs(problem.X, init=Q0), "Q0", broadcasts=False)
            start = checks.conform_inputs(checks.cast_inputs(given)).init
            assert start is not None
            W = whitener_of(start)
            if not isinstance(W, jax.core.Tracer) and not jnp.isfinite(W).all():
                raise ValueError(
                    "Q0 must be Hermitian and positive definite. None is the identity."
                )
            if not is_scale_free(problem):  # Only `solve` makes such a problem, for a subclass.
                W = at_scale_of(start, W)
        return on_any_mesh(self.begin, problem, W, key)

    @abc.abstractmethod
    def iteration(self, precondition: bool) -> AnyIteration:
        """Return the form in which `solve` runs this solver, given its argument `precondition`."""

    @abc.abstractmethod
    def default_steps(self, p: int) -> int:
        """Return the default of `max_steps` for p columns."""

    def kind(self) -> str | None:
        """Return the solver's name in the table of options that conflict, or None if none does."""
        return combinations.OWN_SOLVER

    def check_shrinkage(self, wanted: bool) -> None:
        """Raise a `ValueError` if shrinkage is wanted and this solver does not take it."""
        combinations.check(self.kind(), combinations.SHRINKAGE if wanted else None)
        if wanted and not self.takes_shrinkage:
            raise ValueError(f'{type(self).__name__} takes no shrinkage. Use variant="auto".')

    def runs_in_kernel(self, key: Array | None) -> bool:
        """Tell whether the C++ kernel implements this solver. It knows no subclass's methods."""
        return False

    def kernel_arguments(self, p: int, dtype: np.dtype) -> KernelArguments:
        """Return what the C++ kernel needs to run this solver, if `runs_in_kernel` holds."""
        raise NotImplementedError

    def tolerates_padding(self, n: int, p: int) -> bool:
        """Tell whether n x p data may be padded with many rows of weight 0, to avoid compiling."""
        return True


def on_explicit_meshes(
    step: Callable[[SolverType, Problem, State], State],
) -> Callable[[SolverType, Problem, State], State]:
    """Decorate a solver's `step`, so that it takes rows sharded over a mesh with Explicit axes."""

    @functools.wraps(step)
    def wrapped(self: SolverType, problem: Problem, state: State) -> State:
        return on_any_mesh(functools.partial(step, self), problem, state)

    return wrapped


class WhiteningSolver(Solver[CertifiedState], Iteration[CertifiedState]):
    """A solver whose iterate is a whitener, so that it preconditions itself at every step."""

    def iteration(self, precondition: bool) -> AnyIteration:
        return self


class WhitenerState:
    """A base class for states that store the iterate as its whitener `W`."""

    W: Array

    @property
    def Q(self) -> Array:
        """The iterate as a matrix, at trace p."""
        from_whitener = jnp.vectorize(
            lambda W: scatter_from_root(at_trace_p(W)[1]), signature="(p,p)->(p,p)"
        )
        return jnp.asarray(from_whitener(self.W))
