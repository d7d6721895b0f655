"""The step of tuned GAFW, which `solve` and a user's own loop both run on a `FrankWolfeState`.

A step tries candidates for the next iterate until one is accepted. `gafw_dense.py` has those for
the paper's problem, and `gafw_general.py` those for every other equation. The pass over the data
that tests a candidate also gives the next gradient, which the state keeps in its field `tuned`.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.dense import abs2, epsilon, mm, trace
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
        start = first_lanczos_vector(len(W), W.dtype, key)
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
        point, rejected = tree_where(accepted, (new, jnp.zeros_like(rejected)), (old, rejected + 1))
        if not gafw_dense.uses_repeated_squaring(problem):
            start = jnp.where(accepted, jnp.roll(start, 1), start)
        v = at_squared_norm_p(mm(invert_lower(old.W), v))
        return _state_with(problem, point, start, rejected, state.key)._replace(v=v, L=1 - lam)

    def has_moved(self, state: FrankWolfeState) -> Array:
        return state.tuned_state().rejected == 0

    def certify(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        """Rebuild Q, Q⁻¹ and Y, so that XLA can drop them from the loop, where nothing reads them.

        The residual needs no work, as the pass that accepted the iterate has certified it.
        """
        point, start, rejected, *_ = state.tuned_state()
        return _state_with(problem, point, start, rejected, state.key)

    def moves_joint_location(self, n: int, p: int, shrunk: bool) -> bool:
        return shrunk  # The line search for Tyler's unshrunk problem has no step of the location.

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


def first_lanczos_vector(p: int, dtype: np.dtype, key: Array | None) -> Array:
    """Return a random vector to start Lanczos from, or a fixed one if there is no key."""
    if key is None:
        return jnp.asarray(lanczos_start(p).astype(dtype))
    return random_start(key, p, 1, dtype)[1][:, 0]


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
    """Return a positive number that changes with the rows, their order, weights and shrinkage."""
    X, c = problem.X, problem.c
    probe = first_lanczos_vector(X.shape[1], X.dtype, None)
    places = jnp.arange(1, len(X) + 1, dtype=c.dtype)
    total = mm(c * places, abs2(mm(X, probe)))
    return total if problem.shrinkage is None else total * (1 + problem.shrinkage)


def _brought_up_to_date(problem: Problem, state: FrankWolfeState, start: Array) -> FrankWolfeState:
    """Evaluate the state's Q on this problem, unless `state.tuned` is from that Q and problem.

    Under differentiation it is always evaluated, as the stored pass may lack their tangents.
    `start` is the first vector of Lanczos, for a state that has none.
    """

    def evaluated() -> Point | GeneralPoint:
        return _point_at(problem, inverse_cholesky(state.Q))

    tuned, checksum, zero = state.tuned, _checksum(problem), jnp.int32(0)
    is_plain = tuned is not None and isinstance(tuned.point, Point)
    if tuned is None or is_plain != is_plain_tyler(problem) or len(state.Y) != len(problem.X):
        return _state_with(problem, evaluated(), start, zero, state.key)
    is_current = abs(tuned.checksum - checksum) <= ROUNDING_SLACK * epsilon(checksum) * checksum
    is_current &= (tuned.Q == state.Q).all()

    def renewed() -> FrankWolfeState:
        point = evaluated()
        if isinstance(point, GeneralPoint) and isinstance(tuned.point, GeneralPoint):
            point = point._replace(relaxation=tuned.point.relaxation)
        return _state_with(problem, point, tuned.lanczos_start, zero, state.key)

    has_tangent = _one_if_differentiated(checksum + trace(state.Q)) > 0
    return batched_cond(~is_current | has_tangent, renewed, lambda: state)


@jax.custom_jvp
def _one_if_differentiated(x: Array) -> Array:
    """Return 1 if JAX carries a tangent for the scalar x, and otherwise 0."""
    return jnp.zeros_like(x)


@_one_if_differentiated.defjvp
def _one_if_differentiated_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), 0 * tangents[0]
