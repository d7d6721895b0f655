"""Tyler's iteration with Anderson mixing, on the log-weights or on the matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._inputs import check_choice, check_count
from .._linalg.dense import choose, epsilon, identity_like, with_bits
from .._problem import Problem
from .mixing import Memory, correction, empty_memory, remember, within_radius
from .protocol import WhitenerState, WhiteningSolver
from .spaces import LogWeights, Matrix, Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AndersonState(WhitenerState):
    point: Any
    """The last accepted iterate, in the form that its space gives it."""
    memory: Memory
    plain: Array
    """Whether the next step is Tyler's own, which cannot raise the objective."""

    W = property(lambda self: self.point.W)  # type: ignore[assignment]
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
        point = self._space(problem).start(problem, W)
        return AndersonState(point, empty_memory(self.depth, point.r), ~point.linked)

    def step(self, problem: Problem, state: AndersonState) -> AndersonState:
        space, old = self._space(problem), state.point
        extra = correction(state.memory, old.r, space.relaxation(problem))
        extra, radius = within_radius(state.memory, extra, space.size(extra))
        new, move = space.move(problem, old, extra, state.plain)

        change = jnp.where(old.linked, new.r - old.r, 0)
        accepted = AndersonState(
            new, remember(state.memory, move, change, radius), jnp.bool_(False)
        )
        undone = AndersonState(old, empty_memory(self.depth, old.r), jnp.bool_(True))
        return choose(state.plain | _is_no_worse(problem, old, new), accepted, undone)

    def default_steps(self, p: int) -> int:
        return 1000

    def starts_in_32_bits(self, problem: Problem) -> bool:
        # On less work than this a step is bound by overhead, which 32 bits do not shrink.
        n, p = problem.X.shape
        return problem.shrinkage is None and n * p * p >= 2_000_000

    def widen(self, problem: Problem, state: AndersonState) -> AndersonState:
        state = with_bits(state, 64)
        # A residual below 1 shows that the 32-bit Gram matrix is definite.
        sound = state.residual < 1
        W = jnp.where(jnp.isfinite(state.W).all(), state.W, identity_like(state.W))
        point = self._space(problem).resume(problem, state.point._replace(W=W), sound)
        memory = choose(sound, state.memory, empty_memory(self.depth, point.r))
        return AndersonState(point, memory, state.plain | ~sound)

    def _space(self, problem: Problem) -> Space:
        n, p = problem.X.shape
        if self.mixing == "weights" and problem.shrinkage is not None:
            raise ValueError('mixing="weights" cannot take shrinkage. Use "auto" or "matrix".')
        nearly_square = n < 10 * p and problem.shrinkage is None
        on_weights = self.mixing == "weights" or (self.mixing == "auto" and nearly_square)
        return LogWeights() if on_weights else Matrix()


def _is_no_worse(problem: Problem, old: Any, new: Any) -> Array:
    rounding = 16 * epsilon(old.f) * (abs(old.f) + len(old.W))
    descends: Array = new.f <= old.f + rounding
    # Near the solution the objective's changes drown in its rounding, and the residual decides.
    ends_well: Array = (new.residual < old.residual) & (old.residual < 1e-4)
    if problem.shrinkage is not None:  # The shrunk estimator minimises no fixed objective.
        return jnp.where(
            problem.shrinkage > 0, new.residual < 2 * old.residual, descends | ends_well
        )
    return descends | ends_well
