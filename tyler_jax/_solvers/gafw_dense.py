"""Tuned GAFW for Tyler's problem: it forms the dense gradient, and steps along all p directions.

GAFW is the geodesic Frank-Wolfe method with away steps of Danon and Garber (2022), "the paper".

All matrices here are in whitened coordinates, where Q is I and the rows are zᵢ = Wxᵢ. There the
gradient is I − M, with M = Σ cᵢ zᵢzᵢᴴ/dᵢ and dᵢ = ‖zᵢ‖². The paper's step along an eigenvector v of
M multiplies Q in that direction by the eigenvalue λ. So along all of them at once it moves to M,
which is Tyler's iteration. docs/algorithms.md describes the whole method under "Tuned GAFW".
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg import dense, passes
from .._linalg.dense import abs2, epsilon, identity_like, inner, mm, outer, scale
from .._linalg.dominant_eigenvector import leading_vector
from .._linalg.elementary import expm1, log, log1p
from .._linalg.factor import log_det, shifted_whiten
from .._linalg.rows import safe_reciprocal
from .._problem import Problem
from .._runtime import loops
from .._runtime.branching import batched_cond
from .evaluation import distance_from_identity, spherical_contraction_rate

AnyPoint = TypeVar("AnyPoint", covariant=True)

# With so many rows, squaring the whole gradient costs little beside a pass over the data. It takes
# half as many operations as Lanczos does.
_MIN_ROWS_PER_COLUMN_TO_SQUARE = 16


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


class Attempt(NamedTuple, Generic[AnyPoint]):
    """A candidate for the next iterate, and the oracle's direction at the present one."""

    point: AnyPoint
    accepted: Array
    v: Array
    """The whitened unit vector of the paper's step."""
    lam: Array
    """λ = vᴴMv."""


def point_at(problem: Problem, W: Array) -> Point:
    """Evaluate the iterate whose whitener is W, by one pass over the data."""
    M, log_distances, d = passes.tyler_map(problem.X, problem.c, W)
    return Point(W, M, d, log_distances + log_det(W), distance_from_identity(M))


def attempt(
    problem: Problem,
    old: Point,
    start: Array,
    index: Array,
    lanczos_steps: int,
    line_search: bool,
) -> Attempt[Point]:
    """Try one candidate for the next iterate, at the cost of one pass over the data.

    The candidates are the line search's step if it is wanted, then Tyler's step, and last the
    paper's. Each must lower f at least as far as the paper's. `start` is the first vector of
    Lanczos.
    """
    identity = identity_like(old.M)
    v = oracle_direction(problem, old.M - identity, start, lanczos_steps)
    direction, s = _moments_along(problem, old, v)
    lam = direction.lam
    f_change = log(lam) + mm(problem.c, log1p((1 - lam) / lam * s))  # Under the paper's step.
    longer = [_over_relaxed_step(problem, old, direction)] if line_search else []
    matrices = [*longer, old.M, identity + scale(outer(v, v), lam - 1)]
    last = len(matrices) - 1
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
    accepted = (index == last) | (((new.f <= allowed) | lowers_residual) & ~overshoots)
    return Attempt(new, accepted, v, lam)


def uses_repeated_squaring(problem: Problem) -> bool:
    """Tell whether there are so many rows that the oracle squares the gradient, without Lanczos."""
    n, p = problem.X.shape
    return isinstance(n, int) and n >= _MIN_ROWS_PER_COLUMN_TO_SQUARE * p


def oracle_direction(problem: Problem, R: Array, start: Array, lanczos_steps: int) -> Array:
    """Return the paper's unit direction for the gradient −R. `start` is Lanczos's first vector."""
    return leading_vector(R, start, len(R) if uses_repeated_squaring(problem) else lanczos_steps)


def _cosines(problem: Problem, point: Point, v: Array) -> Array:
    """Return vᴴzᵢ/‖zᵢ‖ for each row."""
    return scale(dense.matvec(problem.X, mm(v.conj(), point.W)), jnp.sqrt(safe_reciprocal(point.d)))


def _moments_along(problem: Problem, point: Point, v: Array) -> tuple[Direction, Array]:
    """Return the unit vector v with its moments, and the rows' squared cosines with it."""
    lam = jnp.maximum(inner(v, mm(point.M, v)), dense.sqrt_epsilon(v))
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
    return stretch_along(relaxed, v, extra)


def stretch_along(Q: Array, v: Array, log_factor: Array) -> Array:
    """Return EQE for E = I + stretch · vvᴴ, which multiplies vᴴQv by a factor of bounded size."""
    stretch = expm1(jnp.clip(log_factor, -shared.MAX_EXTRA_LOG_STEP, shared.MAX_EXTRA_LOG_STEP) / 2)
    u = scale(mm(Q, v), stretch)
    u += scale(v, stretch * inner(v, u) / 2)
    return Q + outer(u, v) + outer(v, u)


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

    elliptical_fourth_moment = 3 * jnp.maximum(leading.lam, 1) ** 2 / (len(point.M) + 2)
    concentrated = leading.fourth_moment > elliptical_fourth_moment + shared.FOURTH_MOMENT_EXCESS
    return batched_cond(concentrated, refined, lambda: leading)
