"""Tuned GAFW, which forms the gradient as a dense matrix and steps along all p directions at once.

GAFW is the geodesic Frank-Wolfe method with away steps of Danon and Garber (2022), "the paper".

All matrices here are in whitened coordinates, where Q is I and the rows are zᵢ = Wxᵢ. There the
gradient is I − M, with M = Σ cᵢ zᵢzᵢᴴ/dᵢ and dᵢ = ‖zᵢ‖². The paper's step along an eigenvector v of
M multiplies Q in that direction by the eigenvalue λ. So along all of them at once it moves to M,
which is Tyler's iteration. docs/algorithms.md describes the whole method under "Tuned GAFW".
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg import dense, passes
from .._linalg.dense import abs2, epsilon, identity_like, inner, mm, outer, scale
from .._linalg.dominant_eigenvector import leading_vector
from .._linalg.elementary import expm1, log, log1p
from .._linalg.factor import at_trace_p, log_det, scatter_and_inverse, shifted_whiten
from .._linalg.rows import safe_reciprocal
from .._problem import Problem
from .._runtime import loops
from .._runtime.branching import batched_cond, tree_where
from .evaluation import distance_from_identity, spherical_contraction_rate
from .oracle import random_start
from .protocol import Iteration
from .starts import sample_whitener


class Point(NamedTuple):
    """An iterate, given by its whitener W, and what one pass over the data finds there."""

    W: Array
    M: Array
    d: Array
    f: Array
    residual: Array


class Direction(NamedTuple):
    """A unit vector v, and the moments of the rows' squared cosines sᵢ = |vᴴzᵢ|²/dᵢ with it."""

    v: Array
    lam: Array
    """λ = vᴴMv = Σ cᵢsᵢ."""
    fourth_moment: Array
    """Σ cᵢsᵢ². The curvature of f along v is λ less this."""


class Candidates(NamedTuple):
    """The next iterates to try in turn. Each must lower f at least as far as the paper's step."""

    matrices: list[Array]
    direction: Direction
    """The direction of the paper's step."""
    f_change: Array
    """The change of f under the paper's step."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseState:
    """The state of tuned GAFW inside `solve`.

    It has Q and Q⁻¹ as every Frank-Wolfe state does, though a dense step reads only `point`. It has
    no Y, which would be one more copy of the data.
    """

    Q: Array
    Q_inv: Array
    point: Point
    lanczos_start: Array
    rejected: Array
    """How many candidates for the present step have been rejected."""

    W = property(lambda self: self.point.W)
    f = property(lambda self: self.point.f)
    residual = property(lambda self: self.point.residual)


@dataclasses.dataclass(frozen=True)
class DenseIteration(Iteration[DenseState]):
    """Tuned GAFW inside `solve`, where the pass that tests a step also gives the next gradient.

    Each call of `step` tries one candidate. So under vmap a problem that needs a second one does
    not cost the rest of its batch a pass.
    """

    lanczos_steps: int
    line_search: bool

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> DenseState:
        W = sample_whitener(problem) if W is None else W
        if key is None:
            start = jnp.asarray(lanczos_start(len(W)).astype(W.dtype))
        else:
            start = random_start(key, len(W), 1, W.dtype)[1][:, 0]
        return _dense_state(point_at(problem, W), start, jnp.int32(0))

    def step(self, problem: Problem, state: DenseState) -> DenseState:
        old, start, rejected = state.point, state.lanczos_start, state.rejected
        candidates = candidates_at(problem, old, start, self.lanczos_steps, self.line_search)
        new, accepted = _try_candidate(problem, old, candidates, rejected)
        moved = new, jnp.roll(start, 1), jnp.zeros_like(rejected)
        return _dense_state(*tree_where(accepted, moved, (old, start, rejected + 1)))

    def has_moved(self, state: DenseState) -> Array:
        return state.rejected == 0

    def certify(self, problem: Problem, state: DenseState) -> DenseState:
        """Recompute Q and Q⁻¹ from W, so that XLA can remove those of each step as dead code."""
        return _dense_state(state.point, state.lanczos_start, state.rejected)


def _dense_state(point: Point, start: Array, rejected: Array) -> DenseState:
    return DenseState(*scatter_and_inverse(*at_trace_p(point.W)), point, start, rejected)


@functools.lru_cache(maxsize=32)
def lanczos_start(p: int) -> np.ndarray:
    """Return the vector that starts Lanczos if there is no key. Each step rolls it by one place."""
    return np.random.default_rng(0).uniform(-1, 1, p)


def point_at(problem: Problem, W: Array) -> Point:
    """Evaluate the iterate whose whitener is W, by one pass over the data."""
    M, log_distances, d = passes.tyler_map(problem.X, problem.c, W)
    return Point(W, M, d, log_distances + log_det(W), distance_from_identity(M))


def candidates_at(
    problem: Problem, point: Point, start: Array, lanczos_steps: int, line_search: bool
) -> Candidates:
    """Return the line search's step if it is wanted, then Tyler's step, and last the paper's."""
    M, identity = point.M, identity_like(point.M)
    v = leading_vector(M - identity, start, lanczos_steps)
    direction, s = _moments_along(problem, point, v)
    lam = direction.lam
    f_change = log(lam) + mm(problem.c, log1p((1 - lam) / lam * s))
    longer = [_over_relaxed_step(problem, point, direction)] if line_search else []
    return Candidates([*longer, M, identity + scale(outer(v, v), lam - 1)], direction, f_change)


def first_accepted(problem: Problem, old: Point, candidates: Candidates) -> Point:
    """Try the candidates in turn, at one pass over the data each, and return the first accepted."""

    def try_next(carry: tuple[Point, Array], index: Array) -> tuple[tuple[Point, Array], None]:
        attempt = functools.partial(_try_candidate, problem, old, candidates, index)
        return batched_cond(~carry[1], attempt, lambda: carry), None

    indices = jnp.arange(len(candidates.matrices), dtype=jnp.int32)
    return loops.scan(try_next, (old, jnp.bool_(False)), indices)[0][0]


def _try_candidate(
    problem: Problem, old: Point, candidates: Candidates, index: Array
) -> tuple[Point, Array]:
    """Evaluate one candidate, and tell whether it is accepted. The last one always is."""
    matrices, _, f_change = candidates
    identity, last = identity_like(old.M), len(matrices) - 1
    R = old.M - identity
    new = point_at(problem, shifted_whiten(lax.select_n(index, *matrices), old.W))
    allowed = old.f + f_change + shared.ROUNDING_SLACK * epsilon(R) * (abs(old.f) + len(R))
    # Near the solution the changes of f are below its rounding error, so the residual decides.
    lowers_residual = (f_change > -dense.rank_tolerance(R)) & (new.residual < old.residual)
    # Reject an over-relaxed step that overshoots, by Wolfe's curvature condition. The part of Q's
    # error outside the span of the xᵢxᵢᴴ oscillates under 1.5 times Tyler's step or more.
    overshoots = inner(new.M - identity + R / 2, R) < 0
    overshoots &= (index < last - 1) & (
        _row_contraction_rate(problem) > shared.MAX_CONTRACTION_RATE
    )
    return new, (index == last) | (((new.f <= allowed) | lowers_residual) & ~overshoots)


def _cosines(problem: Problem, point: Point, v: Array) -> Array:
    """Return vᴴzᵢ/‖zᵢ‖ for each row."""
    return scale(mm(problem.X, mm(v.conj(), point.W)), jnp.sqrt(safe_reciprocal(point.d)))


def _moments_along(problem: Problem, point: Point, v: Array) -> tuple[Direction, Array]:
    """Return the unit vector v with its moments, and the rows' squared cosines with it."""
    lam = jnp.maximum(inner(outer(v, v), point.M), dense.sqrt_epsilon(v))
    s = abs2(_cosines(problem, point, v))
    return Direction(v, lam, mm(problem.c, s * s)), s


def _row_contraction_rate(problem: Problem) -> Array:
    """Return the fraction of the error in a row's weight that Tyler's step leaves: about p/n."""
    p = problem.X.shape[1]
    return (p - 1) / jnp.maximum((problem.c > 0).sum(dtype=problem.c.dtype) - 1, p)


def _over_relaxed_step(problem: Problem, point: Point, leading: Direction) -> Array:
    """Return Tyler's step over-relaxed, and lengthened to Newton's along the slowest direction.

    The over-relaxation is linear, so a Q that is a weighted sum of the xᵢxᵢᴴ stays one. Then
    M ⪰ (p/n) I, which keeps the sum definite, and for n near p the step is almost Newton's.
    """
    M, identity, row_rate = point.M, identity_like(point.M), _row_contraction_rate(problem)
    v, lam, fourth_moment = _slowest_direction(problem, point, leading)
    # Only vvᴴ − I/p changes the shape. `traceless_part` is its squared norm, and `rate` is the
    # factor by which Tyler's iteration contracts an error along it.
    p, traceless_part = len(M), 1 - 1 / max(len(M), 2)
    rate = (fourth_moment - (2 * lam - 1) / p) / (lam * traceless_part)
    rate = jnp.clip(rate, 0, 1 - dense.sqrt_epsilon(M))

    spherical_rate = min(spherical_contraction_rate(M), shared.MAX_SPHERICAL_RATE)
    relaxation = 1 / (1 - jnp.maximum(row_rate, spherical_rate / (1 + abs(leading.lam - 1))))
    relaxed = identity + scale(M - identity, relaxation)

    # `extra` is what Newton's step along v adds to the over-relaxed one, in the logarithm of Q.
    relaxed_lam = jnp.maximum(1 + relaxation * (lam - 1), shared.MIN_RELAXED_EIGENVALUE)
    extra = (log(lam) / (1 - rate) - log(relaxed_lam)) / traceless_part
    # It leaves the span of the xᵢxᵢᴴ, which pays only where v converges far slower than a row.
    extra = jnp.where(1 - rate < (1 - row_rate) ** 2, extra, 0)
    stretch = expm1(jnp.clip(extra, -shared.MAX_EXTRA_LOG_STEP, shared.MAX_EXTRA_LOG_STEP) / 2)
    # The result is E · relaxed · E, for E = I + stretch · vvᴴ.
    u = scale((relaxed * v[None]).sum(1), stretch)
    u += scale(v, stretch * inner(v, u) / 2)
    return relaxed + outer(u, v) + outer(v, u)


def _slowest_direction(problem: Problem, point: Point, leading: Direction) -> Direction:
    """Refine the paper's direction if the rows are concentrated near it, as equal outliers are.

    They make f nearly flat along one direction, which a Ritz vector misses by enough to spoil a
    long step. Power iterations then turn v towards the maximiser of the fourth moment.
    """

    def power_step(v: Array, _: Array) -> tuple[Array, None]:
        a = _cosines(problem, point, v)
        weights = scale(a.conj(), problem.c * abs2(a) * jnp.sqrt(safe_reciprocal(point.d)))
        u = mm(point.W, mm(weights, problem.X))
        return scale(u, lax.rsqrt(inner(u, u))), None

    def refined() -> Direction:
        v = loops.unrolled_scan(power_step, leading.v, shared.POWER_STEPS)[0]
        return _moments_along(problem, point, v)[0]

    concentrated = leading.fourth_moment > 3 / (len(point.M) + 2) + shared.FOURTH_MOMENT_EXCESS
    return batched_cond(concentrated, refined, lambda: leading)
