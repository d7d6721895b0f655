"""Tyler's iteration with Anderson mixing, on the log-weights or on the matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _thresholds as shared
from .._inputs import combinations
from .._inputs.checks import check_choice, check_count
from .._linalg.dense import epsilon, optimization_barrier
from .._problem import Problem, estimates_location, has_objective, is_scale_free
from .._runtime import loops
from .._runtime.branching import tree_where
from . import dual
from .mixing import (
    Memory,
    clip_to_radius,
    correction,
    empty_memory,
    flip_if_uphill,
    remember,
    restart,
)
from .protocol import WhitenerState, WhiteningSolver, on_explicit_meshes
from .spaces import MatrixSpace, Space, WeightsSpace

# From far away all rows point one way, so no residual tells that a joint centre runs off. Mixing
# waits for this one. The kernel's is 0.5, as its steps measure the larger Frobenius norm.
_CENTRE_IS_NEAR = 0.4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AndersonState(WhitenerState):
    point: Any
    """The last accepted iterate, in the form that its space gives it."""
    memory: Memory

    @property
    def plain(self) -> Array:
        """Whether the next step is Tyler's own, which cannot raise the objective."""
        return self.memory.next_slot < 0

    W = property(lambda self: self.point.W)
    f = property(lambda self: self.point.f)
    residual = property(lambda self: self.point.residual)
    auxiliary = property(lambda self: getattr(self.point, "auxiliary", None))
    auxiliary_step = property(lambda self: getattr(self.point, "auxiliary_step", None))


@dataclasses.dataclass(frozen=True)
class Anderson(WhiteningSolver):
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
    mixing: str = "auto"

    def __post_init__(self) -> None:
        check_count(self.depth, "depth")
        check_choice(self.mixing, "mixing", ("auto", "weights", "matrix"))

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> AndersonState:
        space = self._space(problem)
        point: Any = space.start(problem, W)
        memory = empty_memory(self.depth, point.r)
        memory = tree_where(point.can_extrapolate, memory, restart(memory, memory.radius))
        if W is None and isinstance(space, WeightsSpace) and dual.is_worthwhile(*problem.X.shape):
            point = space.redirect(problem, point, self._dual_log_weights(problem, point.Z))
        return AndersonState(point, memory)

    @on_explicit_meshes
    def step(self, problem: Problem, state: AndersonState) -> AndersonState:
        space, old = self._space(problem), state.point
        extra = correction(state.memory, old.r, space.relaxation(problem))
        if is_scale_free(problem) and estimates_location(problem):
            extra = jnp.where(old.residual > _CENTRE_IS_NEAR, 0, extra)
        size = space.size(extra)
        extra, radius = clip_to_radius(state.memory, flip_if_uphill(extra, old.r), size)
        new, move = space.move(problem, old, extra, state.plain)

        change = jnp.where(old.can_extrapolate, new.r - old.r, 0)
        memory = remember(state.memory, move, change, radius)
        shorter = jnp.minimum(size, state.memory.radius) * shared.TRUST_RADIUS_SHRINK
        accepted = AndersonState(new, memory)
        undone = AndersonState(old, restart(state.memory, shorter))
        return tree_where(
            optimization_barrier(state.plain | _is_no_worse(problem, old, new)), accepted, undone
        )

    def certify(self, problem: Problem, state: AndersonState) -> AndersonState:
        return dataclasses.replace(state, point=self._space(problem).certify(problem, state.point))

    def default_steps(self, p: int) -> int:
        return 1000  # Ordinary data takes a few dozen at most.

    def kind(self) -> str | None:
        return combinations.WEIGHTS_SPACE if self.mixing == "weights" else None

    def runs_in_kernel(self, key: Array | None) -> bool:
        return type(self) is Anderson

    def kernel_arguments(
        self, p: int, dtype: np.dtype
    ) -> tuple[dict[str, object], dict[str, np.ndarray]]:
        return {"solver": "Anderson", "depth": self.depth, "mixing": self.mixing}, {}

    def tolerates_padding(self, n: int, p: int) -> bool:
        return not dual.is_worthwhile(n, p)

    def moves_joint_location(self, n: int, p: int, shrunk: bool) -> bool:
        return shrunk or not self.on_weights(n, p)

    def on_weights(self, n: int, p: int) -> bool:
        ratio = (
            shared.WEIGHTS_SPACE_RATIO_SMALL_P if p < shared.SMALL_P else shared.WEIGHTS_SPACE_RATIO
        )
        return self.mixing == "weights" or (self.mixing == "auto" and n < ratio * p)

    def _dual_log_weights(self, problem: Problem, Z: Array) -> Array:
        twin, length = dual.dual_problem(problem, Z)
        solver, tol = Anderson(self.depth), epsilon(Z) ** shared.DUAL_TOL_EXPONENT

        def unfinished(carry: tuple[AndersonState, Array]) -> Array:
            return (carry[0].residual > tol) & (carry[1] < shared.DUAL_MAX_STEPS)

        start = (solver.begin(twin, None, None), jnp.int32(0))
        end, _ = loops.while_loop(unfinished, lambda c: (solver.step(twin, c[0]), c[1] + 1), start)
        return dual.log_weights(twin, length, end.W)

    def _space(self, problem: Problem) -> Space:
        plain = problem.shrinkage is None and problem.model is None
        return WeightsSpace() if plain and self.on_weights(*problem.X.shape) else MatrixSpace()


def _is_no_worse(problem: Problem, old: Any, new: Any) -> Array:
    descends = new.f <= old.f + shared.ROUNDING_SLACK * epsilon(old.f) * (abs(old.f) + len(old.W))
    ends_well = (new.residual < old.residual) & (old.residual < shared.FLAT_OBJECTIVE_RESIDUAL)
    holds = (
        new.residual < shared.RESIDUAL_GROWTH_FACTOR * old.residual + shared.RESIDUAL_GROWTH_OFFSET
    )
    return jnp.where(has_objective(problem), descends | ends_well, holds)
