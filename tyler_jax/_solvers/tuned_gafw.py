"""The step of tuned GAFW, which `solve` and a user's own loop both run on a `FrankWolfeState`.

A step tries candidates for the next iterate until one is accepted. `gafw_dense.py` has those for
the paper's problem, and `gafw_general.py` those for every other equation. The pass over the data
that tests a candidate also gives the next gradient, which the state keeps in its field `tuned`.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.dense import abs2, epsilon, mm
from .._linalg.factor import inverse_cholesky, invert_lower
from .._problem import Problem, initial_auxiliary, is_plain_tyler
from .._runtime import loops
from .._runtime.branching import batched_cond, tree_where
from .._thresholds import ROUNDING_SLACK
from . import gafw_dense, gafw_general, gafw_general_point
from .frank_wolfe_state import FrankWolfeState, TunedState, at_squared_norm_p, state_at
from .gafw_dense import Point
from .gafw_general_point import GeneralPoint
from .oracle import random_start
from .protocol import Iteration
from .starts import sample_whitener

_MAX_CANDIDATES = 3


@dataclasses.dataclass(frozen=True)
class TunedIteration(Iteration[FrankWolfeState]):
    """Tuned GAFW, in which each call of `step` tries one candidate.

    So under vmap a problem that needs a second one does not cost the rest of its batch a pass.
    """

    lanczos_steps: int
    line_search: bool

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> FrankWolfeState:
        W = sample_whitener(problem) if W is None else W
        if key is None:
            start = jnp.asarray(lanczos_start(len(W)).astype(W.dtype))
        else:
            start = random_start(key, len(W), 1, W.dtype)[1][:, 0]
        return _state_with(problem, _point_at(problem, W), start, jnp.int32(0), key)

    def step(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        old, start, rejected, *_ = state.tuned_state()
        settings = start, rejected, self.lanczos_steps, self.line_search
        attempt: gafw_dense.Attempt[Point | GeneralPoint] = (
            gafw_dense.attempt(problem, old, *settings)
            if isinstance(old, Point)
            else gafw_general.attempt(problem, old, *settings)
        )
        new, accepted, v, lam = attempt
        moved = new, jnp.roll(start, 1), jnp.zeros_like(rejected)
        kept = tree_where(accepted, moved, (old, start, rejected + 1))
        v = at_squared_norm_p(mm(invert_lower(old.W), v))
        return _state_with(problem, *kept, state.key)._replace(v=v, L=1 - lam)

    def has_moved(self, state: FrankWolfeState) -> Array:
        return state.tuned_state().rejected == 0

    def certify(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        """Recompute the fields that no step reads, so that XLA can drop them from the loop."""
        point, start, rejected, *_ = state.tuned_state()
        return _state_with(problem, point, start, rejected, state.key)

    def moves_joint_location(self, n: int, p: int, shrunk: bool) -> bool:
        return shrunk

    def step_until_moved(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        """Call `step` until a candidate is accepted, for a state that a user may have changed."""

        def try_next(state: FrankWolfeState, is_first: Array) -> tuple[FrankWolfeState, None]:
            attempt = functools.partial(self.step, problem, state)
            return batched_cond(is_first | ~self.has_moved(state), attempt, lambda: state), None

        key, start = random_start(state.key, len(state.Q), 1, state.Q.dtype)
        current = _brought_up_to_date(problem, state, start[:, 0])
        moved = loops.scan(try_next, current, jnp.arange(_MAX_CANDIDATES) == 0)[0]
        return moved._replace(key=key, tuned=state.tuned and moved.tuned)


@functools.lru_cache(maxsize=32)
def lanczos_start(p: int) -> np.ndarray:
    """Return the vector that starts Lanczos if there is no key. Each step rolls it by one place."""
    return np.random.default_rng(0).uniform(-1, 1, p)


def _point_at(problem: Problem, W: Array) -> Point | GeneralPoint:
    if is_plain_tyler(problem):
        return gafw_dense.point_at(problem, W)
    return gafw_general_point.point_at(problem, W, initial_auxiliary(problem))


def _state_with(
    problem: Problem,
    point: Point | GeneralPoint,
    start: Array,
    rejected: Array,
    key: Array | None,
) -> FrankWolfeState:
    """Return the whole state at an iterate that has been evaluated."""
    state = state_at(problem, point.W, key)
    # No two fields share an array, as `jit` could not then be told to donate the state.
    tuned = TunedState(point, start, rejected, state.Q.copy(), _checksum(problem))
    return state._replace(f=point.f.copy(), tuned=tuned)


def _checksum(problem: Problem) -> Array:
    """Return a positive number that changes with the rows, their weights and the shrinkage."""
    X = problem.X
    total = mm(problem.c, abs2(mm(X, jnp.asarray(lanczos_start(X.shape[1]).astype(X.dtype)))))
    return total if problem.shrinkage is None else total * (1 + problem.shrinkage)


def _brought_up_to_date(problem: Problem, state: FrankWolfeState, start: Array) -> FrankWolfeState:
    """Evaluate the state's Q on this problem, unless `state.tuned` is from that Q and problem."""

    def evaluated() -> FrankWolfeState:
        point = _point_at(problem, inverse_cholesky(state.Q))
        return _state_with(problem, point, start, jnp.int32(0), state.key)

    tuned, checksum = state.tuned, _checksum(problem)
    is_plain = tuned is not None and isinstance(tuned.point, Point)
    if tuned is None or is_plain != is_plain_tyler(problem) or len(state.Y) != len(problem.X):
        return evaluated()
    is_current = abs(tuned.checksum - checksum) <= ROUNDING_SLACK * epsilon(checksum) * checksum
    is_current &= (tuned.Q == state.Q).all()
    return batched_cond(~is_current, evaluated, lambda: state)
