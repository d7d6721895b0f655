"""Tyler's iteration with Anderson mixing, on the log-weights or on the matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs import check_choice, check_count
from .._linalg.dense import choose, epsilon
from .._problem import Problem, is_shrunk
from . import dual
from .mixing import Memory, correction, empty_memory, remember, restart, within_radius
from .protocol import WhitenerState, WhiteningSolver
from .spaces import LogWeights, Matrix, Space

# A twin that takes longer is hard, and its last iterate is still a start.
_TWIN_STEPS = 24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AndersonState(WhitenerState):
    point: Any
    """The last accepted iterate, in the form that its space gives it."""
    memory: Memory
    plain: Array
    """Whether the next step is Tyler's own, which cannot raise the objective."""
    rough: Array
    """Whether the point was measured in 32 bits."""

    W = property(lambda self: self.point.W)
    f = property(lambda self: self.point.f)
    residual = property(lambda self: self.point.residual)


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
        point = space.start(problem, W)
        plain = ~point.linked
        if W is None and isinstance(space, LogWeights) and dual.pays(problem):
            point = space.aim(problem, point, self._weights_by_twin(problem, point.Z))
        return AndersonState(point, empty_memory(self.depth, point.r), plain, _rough(problem))

    def step(self, problem: Problem, state: AndersonState) -> AndersonState:
        space, old = self._space(problem), state.point
        extra = correction(state.memory, old.r, space.relaxation(problem))
        extra, radius = within_radius(state.memory, extra, space.size(extra))
        new, move = space.move(problem, old, extra, state.plain)

        change = jnp.where(old.linked, new.r - old.r, 0)
        memory, rough = remember(state.memory, move, change, radius), _rough(problem)
        accepted = AndersonState(new, memory, jnp.bool_(False), rough)
        shorter = jnp.minimum(space.size(extra), radius) / 4
        undone = AndersonState(old, restart(state.memory, shorter), jnp.bool_(True), rough)
        keep = state.plain | (state.rough & ~rough) | _is_no_worse(problem, old, new)
        return choose(keep, accepted, undone)

    def default_steps(self, p: int) -> int:
        return 1000

    def starts_rough(self, problem: Problem) -> bool:
        # For a smaller p the products are bound by memory and overhead, not arithmetic.
        return isinstance(self._space(problem), Matrix) and problem.X.shape[1] >= 64

    def _weights_by_twin(self, problem: Problem, Z: Array) -> Array:
        twin, length = dual.twin(problem, Z)
        solver = Anderson(self.depth)

        def unfinished(carry: tuple[AndersonState, Array]) -> Array:
            return (carry[0].residual > epsilon(Z) ** (2 / 3)) & (carry[1] < _TWIN_STEPS)

        start = (solver.begin(twin, None, None), jnp.int32(0))
        end, _ = lax.while_loop(unfinished, lambda c: (solver.step(twin, c[0]), c[1] + 1), start)
        return dual.log_weights(twin, length, end.W)

    def _space(self, problem: Problem) -> Space:
        n, p = problem.X.shape
        if self.mixing == "weights" and problem.shrinkage is not None:
            raise ValueError('mixing="weights" cannot take shrinkage. Use "auto" or "matrix".')
        # In few dimensions the history covers much of the matrix, so that form wins sooner.
        nearly_square = n < (3 if p < 16 else 10) * p and problem.shrinkage is None
        on_weights = self.mixing == "weights" or (self.mixing == "auto" and nearly_square)
        return LogWeights() if on_weights else Matrix()


def _rough(problem: Problem) -> Array:
    return jnp.bool_(False) if problem.rough is None else problem.rough


def _is_no_worse(problem: Problem, old: Any, new: Any) -> Array:
    eps = jnp.where(_rough(problem), 1e-8, epsilon(old.f)).astype(old.f.dtype)
    rounding = 16 * eps * (abs(old.f) + len(old.W))
    descends: Array = new.f <= old.f + rounding
    # Near the solution the objective's changes drown in its rounding, and the residual decides.
    ends_well: Array = (new.residual < old.residual) & (old.residual < 1e-4)
    if problem.shrinkage is None:
        return descends | ends_well
    # The shrunk estimator minimises no fixed objective. A long move along a curved valley
    # raises a small residual a little, and is still progress.
    return jnp.where(
        is_shrunk(problem), new.residual < 2 * old.residual + 0.01, descends | ends_well
    )
