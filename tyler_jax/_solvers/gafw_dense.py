"""GAFW's step along all p directions, from the formed gradient.

In the coordinates that Q whitens the gradient is I − M, with M = Σ cᵢ zᵢzᵢᴴ/dᵢ. The paper's step
along an eigenvector v of M multiplies Q there by the eigenvalue λ. So along all of them at once
it moves to M, which is Tyler's iteration.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg import dense, passes
from .._linalg.dense import abs2, epsilon, identity_like, inner, mm, scale, spectral_norm_bound
from .._linalg.dominant_eigenvector import leading_vector
from .._linalg.factor import log_det, shifted_whiten
from .._linalg.rows import safe_reciprocal
from .._problem import Problem, reals_per_entry
from .._runtime import loops
from .._runtime.branching import batched_cond


@functools.lru_cache(maxsize=32)
def lanczos_start(p: int) -> np.ndarray:
    """Return the first step's start where there is no key. Each step rolls it by one place."""
    return np.random.default_rng(0).uniform(-1, 1, p)


class Gradient(NamedTuple):
    W: Array
    M: Array
    d: Array
    f: Array
    residual: Array


def gradient_at(problem: Problem, W: Array) -> Gradient:
    M, logs, d = passes.tyler_map(problem.X, problem.c, W)
    return Gradient(W, M, d, logs + log_det(W), spectral_norm_bound(M - identity_like(M)))


class _Direction(NamedTuple):
    v: Array
    lam: Array
    """vᴴMv."""
    fourth_moment: Array
    """Σ cᵢsᵢ², for sᵢ = |vᴴzᵢ|²/dᵢ. The curvature of f along v is λ less this."""


def _outer(v: Array) -> Array:
    return v[:, None] * v.conj()[None]


def _cosines(problem: Problem, at: Gradient, v: Array) -> Array:
    return scale(mm(problem.X, mm(v.conj(), at.W)), jnp.sqrt(safe_reciprocal(at.d)))


def _along(problem: Problem, at: Gradient, v: Array) -> tuple[_Direction, Array]:
    lam = jnp.maximum(inner(_outer(v), at.M), dense.sqrt_epsilon(v))
    s = abs2(_cosines(problem, at, v))
    return _Direction(v, lam, mm(problem.c, s * s)), s


class Plan(NamedTuple):
    """The images of Q to try in turn. Each must match the decrease of the last, the paper's."""

    images: list[Array]
    paper: _Direction
    change: Array
    """Of f, under the paper's step."""


def plan(problem: Problem, old: Gradient, start: Array, solver: Any) -> Plan:
    M, identity = old.M, identity_like(old.M)
    v = leading_vector(M - identity, start, solver.lanczos_steps)
    paper, s = _along(problem, old, v)
    change = jnp.log(paper.lam) + mm(problem.c, jnp.log1p((1 / paper.lam - 1) * s))
    longer = [_lengthened(problem, old, paper)] if solver.line_search else []
    return Plan([*longer, M, identity + scale(_outer(v), paper.lam - 1)], paper, change)


def attempt(problem: Problem, old: Gradient, plan: Plan, trial: Array) -> tuple[Gradient, Array]:
    """Return the gradient at one of the plan's images, and whether that is the step."""
    R, identity, last = old.M - identity_like(old.M), identity_like(old.M), len(plan.images) - 1
    new = gradient_at(problem, shifted_whiten(lax.select_n(trial, *plan.images), old.W))
    allowed = old.f + plan.change + shared.ROUNDING_SLACK * epsilon(R) * (abs(old.f) + len(R))
    # At the end the changes of f drown in its rounding, and the residual decides.
    ends_well = (plan.change > -dense.rank_tolerance(R)) & (new.residual < old.residual)
    # Wolfe's condition. An error outside the span of the xᵢxᵢᴴ needs Tyler's own step, and
    # one that is half as long again makes it swing.
    swings = inner(new.M - identity + R / 2, R) < 0
    swings &= (trial < last - 1) & (_share_of_a_row(problem) > shared.MAX_CONTRACTION_RATE)
    return new, (trial == last) | (((new.f <= allowed) | ends_well) & ~swings)


def step(problem: Problem, old: Gradient, plan: Plan) -> Gradient:
    """Return the gradient after the first attempt that succeeds."""

    def until_good(
        carry: tuple[Gradient, Array], trial: Array
    ) -> tuple[tuple[Gradient, Array], None]:
        return batched_cond(
            ~carry[1], lambda: attempt(problem, old, plan, trial), lambda: carry
        ), None

    trials = jnp.arange(len(plan.images), dtype=jnp.int32)
    return loops.scan(until_good, (old, jnp.bool_(False)), trials)[0][0]


def _share_of_a_row(problem: Problem) -> Array:
    """Return the mean rate at which Tyler's iteration corrects a row's weight: about p/n."""
    p = problem.X.shape[1]
    return (p - 1) / jnp.maximum((problem.c > 0).sum(dtype=problem.c.dtype) - 1, p)


def _lengthened(problem: Problem, at: Gradient, leading: _Direction) -> Array:
    """Return I + Σ γⱼvⱼvⱼᴴ, with Newton's γ along one direction and the others over-relaxed.

    The over-relaxation is linear, so a Q that is a weighted sum of the xᵢxᵢᴴ stays one. Then
    M ⪰ (p/n) I, which keeps the sum definite, and for n near p the step is almost Newton's.
    """
    M, identity, spread = at.M, identity_like(at.M), _share_of_a_row(problem)

    def sharpen(v: Array, _: Array) -> tuple[Array, None]:
        """Take a power step towards the v that maximises Σ cᵢsᵢ²."""
        a = _cosines(problem, at, v)
        weights = scale(a.conj(), problem.c * abs2(a) * jnp.sqrt(safe_reciprocal(at.d)))
        u = mm(at.W, mm(weights, problem.X))
        return scale(u, lax.rsqrt(inner(u, u))), None

    def of_the_crowd() -> _Direction:
        v = loops.unrolled_scan(sharpen, leading.v, shared.POWER_STEPS)[0]
        return _along(problem, at, v)[0]

    # Equal outliers make a narrow valley. A Ritz vector misses it by enough to spoil a long step.
    crowded = leading.fourth_moment > 3 / (len(M) + 2) + shared.FOURTH_MOMENT_EXCESS
    v, lam, fourth_moment = batched_cond(crowded, of_the_crowd, lambda: leading)
    # Only vvᴴ − I/p changes the shape. Tyler's iteration contracts it at this rate.
    p, share = len(M), 1 - 1 / max(len(M), 2)
    rate = (fourth_moment - (2 * lam - 1) / p) / (lam * share)
    rate = jnp.clip(rate, 0, 1 - dense.sqrt_epsilon(M))
    on_a_sphere = min(2 / (reals_per_entry(M) * p + 2), shared.MAX_SPHERICAL_RATE)
    length = 1 / (1 - jnp.maximum(spread, on_a_sphere / (1 + abs(leading.lam - 1))))
    image = identity + scale(M - identity, length)
    reached = jnp.maximum(1 + length * (lam - 1), shared.MIN_RELAXED_EIGENVALUE)
    extra = (jnp.log(lam) / (1 - rate) - jnp.log(reached)) / share
    # A step along v leaves that span, which pays only where v is far slower than a single row.
    extra = jnp.where(1 - rate < (1 - spread) ** 2, extra, 0)
    stretch = jnp.expm1(jnp.clip(extra, -shared.MAX_EXTRA_LOG_STEP, shared.MAX_EXTRA_LOG_STEP) / 2)
    # This is E image E for E = I + stretch vvᴴ.
    u = scale((image * v[None]).sum(1), stretch)
    u += scale(v, stretch * inner(v, u) / 2)
    return image + u[:, None] * v.conj()[None] + v[:, None] * u.conj()[None]
