"""Tyler's iteration with Anderson mixing, on the log-weights or on the matrix."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _thresholds as shared
from .._inputs import combinations
from .._inputs.checks import check_choice, check_count
from .._linalg.dense import epsilon, optimization_barrier
from .._problem import Problem, estimates_location, has_objective, is_plain_tyler, is_scale_free
from .._runtime import loops
from .._runtime.branching import tree_where
from . import dual, mixing
from .evaluation import residual_is_tolerable
from .mixing import Memory
from .protocol import (
    IterationState,
    KernelArguments,
    WhitenerState,
    WhiteningSolver,
    on_explicit_meshes,
)
from .spaces import MatrixPoint, MatrixSpace, Space, WeightsPoint, WeightsSpace

# With Tyler's joint location, mixing waits until the residual is below this. Seen from far away
# all rows have one direction, so the residual could not show an extrapolated location diverging.
# The kernel's bound is 0.5, as its steps measure the Frobenius norm, which is larger.
_MAX_RESIDUAL_TO_MIX_LOCATION = 0.4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AndersonState(WhitenerState):
    """The last accepted iterate, and the past steps from which the next is extrapolated."""

    point: MatrixPoint | WeightsPoint
    memory: Memory

    @property
    def plain(self) -> Array:
        """Whether the next step is Tyler's own, which cannot raise the objective."""
        return self.memory.next_slot < 0

    W = property(lambda self: self.point.W)
    f = property(lambda self: self.point.f)
    residual = property(lambda self: self.point.residual)
    # Only a `MatrixPoint` has these, and a problem with a `model` always has such a point.
    auxiliary = property(lambda self: self.point.auxiliary)
    auxiliary_step = property(lambda self: self.point.auxiliary_step)


@dataclasses.dataclass(frozen=True)
class Anderson(WhiteningSolver[AndersonState]):
    """Tyler's iteration, extrapolated from its last steps. This is `variant="auto"`.

    A step costs O(np² + p³). One that raises the objective is undone, and Tyler's own follows.

    Args:
        depth: how many steps to extrapolate from.
        mixing: `"weights"` iterates on the rows' log-weights, which suits n near p. `"matrix"`
            iterates on the p x p matrix, which suits tall data and takes shrinkage. `"auto"`
            picks by shape.

    Example:
        >>> import tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=100, p=3)
        >>> bool(tj.solve(X, tj.Anderson(depth=3)).converged)
        True
    """

    depth: int = 5
    mixing: Literal["auto", "weights", "matrix"] = "auto"

    def __post_init__(self) -> None:
        check_count(self.depth, "depth")
        check_choice(self.mixing, "mixing", ("auto", "weights", "matrix"))

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> AndersonState:
        space = self._space(problem)
        point = space.start(problem, W)
        memory = mixing.empty_memory(self.depth, point.r)
        memory = tree_where(point.can_extrapolate, memory, mixing.restart(memory, memory.radius))
        if W is None and isinstance(space, WeightsSpace) and dual.is_worthwhile(*problem.X.shape):
            point = space.redirect(problem, point, self._dual_log_weights(problem, point.Z))
        return AndersonState(point, memory)

    @on_explicit_meshes
    def step(self, problem: Problem, state: AndersonState) -> AndersonState:
        """Try one extrapolated step. If it is rejected, keep the iterate and forget the past."""
        space, old = self._space(problem), state.point
        correction = mixing.compute_correction(state.memory, old.r, space.relaxation(problem))
        if is_scale_free(problem) and estimates_location(problem):
            correction = jnp.where(old.residual > _MAX_RESIDUAL_TO_MIX_LOCATION, 0, correction)
        size = space.size(correction)
        factor, radius = mixing.safeguard(state.memory, correction, old.r, size)
        new, move = space.move(problem, old, correction, factor, state.plain)

        change = jnp.where(old.can_extrapolate, new.r - old.r, 0)
        accepted = AndersonState(new, mixing.remember(state.memory, move, change, radius))
        shorter = jnp.minimum(size, state.memory.radius) * shared.TRUST_RADIUS_SHRINK
        rejected = AndersonState(old, mixing.restart(state.memory, shorter))
        accept = optimization_barrier(state.plain | _is_acceptable(problem, old, new))
        return tree_where(accept, accepted, rejected)

    def certify(self, problem: Problem, state: AndersonState) -> AndersonState:
        return dataclasses.replace(state, point=self._space(problem).certify(problem, state.point))

    def default_steps(self, p: int) -> int:
        return 1000  # Ordinary data takes a few dozen at most.

    def kind(self) -> str | None:
        return combinations.WEIGHTS_SPACE if self.mixing == "weights" else None

    def runs_in_kernel(self, key: Array | None) -> bool:
        return type(self) is Anderson

    def kernel_arguments(self, p: int, dtype: np.dtype) -> KernelArguments:
        return {"solver": "Anderson", "depth": self.depth, "mixing": self.mixing}, {}

    def tolerates_padding(self, n: int, p: int) -> bool:
        return not dual.is_worthwhile(n, p)  # Added rows would enlarge the dual problem.

    def moves_joint_location(self, n: int, p: int, shrunk: bool) -> bool:
        return shrunk or not self.on_weights(n, p)  # Only the matrix space has a location.

    def on_weights(self, n: int, p: int) -> bool:
        """Tell whether Tyler's unshrunk problem on n x p data is mixed in the log-weights."""
        small = p < shared.SMALL_P
        ratio = shared.WEIGHTS_SPACE_RATIO_SMALL_P if small else shared.WEIGHTS_SPACE_RATIO
        return self.mixing == "weights" or (self.mixing == "auto" and n < ratio * p)

    def _dual_log_weights(self, problem: Problem, Z: Array) -> Array:
        """Estimate the solution's log-weights from the dual problem. Z has the whitened rows."""
        small, lengths = dual.dual_problem(problem, Z)
        solver, tol = Anderson(self.depth), epsilon(Z) ** shared.DUAL_TOL_EXPONENT

        def unfinished(carry: tuple[AndersonState, Array]) -> Array:
            return (carry[0].residual > tol) & (carry[1] < shared.DUAL_MAX_STEPS)

        def step(carry: tuple[AndersonState, Array]) -> tuple[AndersonState, Array]:
            return solver.step(small, carry[0]), carry[1] + 1

        end, _ = loops.while_loop(unfinished, step, (solver.begin(small, None, None), jnp.int32(0)))
        return dual.log_weights(small, lengths, end.W)

    def _space(self, problem: Problem) -> Space[Any]:
        on_weights = is_plain_tyler(problem) and self.on_weights(*problem.X.shape)
        return WeightsSpace() if on_weights else MatrixSpace()


def _is_acceptable(problem: Problem, old: IterationState, new: IterationState) -> Array:
    """Tell whether a step lowers f or, if no f is minimised, raises the residual only a little."""
    descends = new.f <= old.f + shared.ROUNDING_SLACK * epsilon(old.f) * (abs(old.f) + len(old.W))
    near_solution = old.residual < shared.FLAT_OBJECTIVE_RESIDUAL
    descends |= near_solution & (new.residual < old.residual)
    tolerable = residual_is_tolerable(old.residual, new.residual)
    return jnp.where(has_objective(problem), descends, tolerable)
