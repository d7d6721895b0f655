"""GAFW's step along all p directions, from the formed gradient.

In the coordinates that Q whitens the gradient is I − M, with M = Σ cᵢ zᵢzᵢᴴ/dᵢ. The paper's step
along an eigenvector v of M multiplies Q there by the eigenvalue λ. So along all of them at once
it moves to M, which is Tyler's iteration.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, loops, passes
from .._linalg.dense import abs2, epsilon, identity_like, inner, mm, norm_bound, scale, squared_norm
from .._linalg.factor import rewhiten
from .._linalg.lanczos import leading_vector
from .._linalg.members import when
from .._linalg.rows import reciprocal
from .._problem import Problem, multiplicity
from .._thresholds import LARGEST_RATE, SLACK
from .measure import log_det

# How far the line search may go beyond the paper's step, in log(1 + γ).
_LONGEST_EXTRA = 2.0
# Rows crowd along a direction whose Σ cᵢsᵢ² exceeds that of a sphere by this much.
_CROWDING = 0.2
_SPHERE_RATE = 0.4  # At most that of p = 3. At p = 2 it would double the step, which then swings.
_LEAST_REACHED = 1e-3  # A lengthened step can cross 0, where there is no logarithm.


class Gradient(NamedTuple):
    W: Array
    M: Array
    d: Array
    f: Array
    residual: Array


def gradient_at(problem: Problem, W: Array) -> Gradient:
    M, logs, d = passes.tyler_map(problem.X, problem.c, W)
    return Gradient(W, M, d, logs + log_det(W), norm_bound(M - identity_like(M)))


class _Direction(NamedTuple):
    v: Array
    lam: Array
    """vᴴMv."""
    crowding: Array
    """Σ cᵢsᵢ², for sᵢ = |vᴴzᵢ|²/dᵢ. The curvature of f along v is λ less this."""


def _outer(v: Array) -> Array:
    return v[:, None] * v.conj()[None]


def _cosines(problem: Problem, at: Gradient, v: Array) -> Array:
    return scale(mm(problem.X, mm(v.conj(), at.W)), jnp.sqrt(reciprocal(at.d)))


def _along(problem: Problem, at: Gradient, v: Array) -> tuple[_Direction, Array]:
    lam = jnp.maximum(inner(_outer(v), at.M), dense.least_ratio(v))
    s = abs2(_cosines(problem, at, v))
    return _Direction(v, lam, mm(problem.c, s * s)), s


def step(
    problem: Problem, old: Gradient, start: Array, solver: Any
) -> tuple[Gradient, Array, Array]:
    """Return the gradient after the step, the paper's whitened direction v, and its L."""
    M, identity = old.M, identity_like(old.M)
    v = leading_vector(M - identity, start, solver.lanczos_steps)
    paper, s = _along(problem, old, v)
    papers_change = jnp.log(paper.lam) + mm(problem.c, jnp.log1p((1 / paper.lam - 1) * s))
    papers_image = identity + scale(_outer(v), paper.lam - 1)
    allowed = old.f + papers_change + SLACK * epsilon(M) * (abs(old.f) + len(M))
    spread = _share_of_a_row(problem)

    # The paper's theorems need its decrease, so each step that falls short gives way to the next.
    def attempt(
        carry: tuple[Gradient, Array], trial: tuple[Array, Array]
    ) -> tuple[tuple[Gradient, Array], None]:
        image, is_long = trial
        new = when(carry[1], lambda: gradient_at(problem, rewhiten(image, old.W)), carry[0])
        # At the end the changes of f drown in its rounding, and the residual decides.
        ends_well = (papers_change > -dense.resolution(M)) & (new.residual < old.residual)
        # Wolfe's condition. An error outside the span of the xᵢxᵢᴴ needs Tyler's own step, and
        # one that is half as long again makes it swing.
        swings = inner(new.M - identity, M - identity) < -squared_norm(M - identity) / 2
        good = ((new.f <= allowed) | ends_well) & ~(is_long & swings & (spread > LARGEST_RATE))
        return (new, carry[1] & ~good), None

    images = [M, papers_image]
    if solver.line_search:
        images.insert(0, _lengthened(problem, old, paper, spread))
    trials = jnp.stack(images), jnp.arange(len(images)) < len(images) - 2
    (new, _), _ = loops.scan(attempt, (old, jnp.bool_(True)), trials)
    return new, v, 1 - paper.lam


def _share_of_a_row(problem: Problem) -> Array:
    """Return the mean rate at which Tyler's iteration corrects a row's weight: about p/n."""
    p = problem.X.shape[1]
    return (p - 1) / jnp.maximum((problem.c > 0).sum(dtype=problem.c.dtype) - 1, p)


def _lengthened(problem: Problem, at: Gradient, leading: _Direction, spread: Array) -> Array:
    """Return I + Σ γⱼvⱼvⱼᴴ, with Newton's γ along one direction and the others over-relaxed.

    The over-relaxation is linear, so a Q that is a weighted sum of the xᵢxᵢᴴ stays one. Then
    M ⪰ (p/n) I, which keeps the sum definite, and for n near p the step is almost Newton's.
    """
    M, identity = at.M, identity_like(at.M)

    def sharpen(v: Array, _: Array) -> tuple[Array, None]:
        """Take a power step towards the v that maximises Σ cᵢsᵢ²."""
        a = _cosines(problem, at, v)
        weights = scale(a.conj(), problem.c * abs2(a) * jnp.sqrt(reciprocal(at.d)))
        u = mm(at.W, mm(weights, problem.X))
        return scale(u, lax.rsqrt(inner(u, u))), None

    def of_the_crowd() -> _Direction:
        return _along(problem, at, loops.scan(sharpen, leading.v, jnp.arange(2))[0])[0]

    # Equal outliers make a narrow valley. A Ritz vector misses it by enough to spoil a long step.
    crowded = leading.crowding > 3 / (len(M) + 2) + _CROWDING
    v, lam, crowding = when(crowded, of_the_crowd, leading)
    # Only vvᴴ − I/p changes the shape. Tyler's iteration contracts it at this rate.
    p, share = len(M), 1 - 1 / max(len(M), 2)
    rate = (crowding - (2 * lam - 1) / p) / (lam * share)
    rate = jnp.clip(rate, 0, 1 - dense.least_ratio(M))
    on_a_sphere = min(2 / (multiplicity(M) * p + 2), _SPHERE_RATE) / (1 + abs(leading.lam - 1))
    length = 1 / (1 - jnp.maximum(spread, on_a_sphere))
    image = identity + scale(M - identity, length)
    reached = jnp.maximum(1 + length * (lam - 1), _LEAST_REACHED)
    extra = (jnp.log(lam) / (1 - rate) - jnp.log(reached)) / share
    # A step along v leaves that span, which pays only where v is far slower than a single row.
    extra = jnp.where(1 - rate < (1 - spread) ** 2, extra, 0)
    stretch = jnp.expm1(jnp.clip(extra, -_LONGEST_EXTRA, _LONGEST_EXTRA) / 2)
    # This is E image E for E = I + stretch vvᴴ.
    u = scale((image * v[None]).sum(1), stretch)
    u += scale(v, stretch * inner(v, u) / 2)
    return image + u[:, None] * v.conj()[None] + v[:, None] * u.conj()[None]
