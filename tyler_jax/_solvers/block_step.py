"""Step sizes for Q + Σⱼ γⱼvⱼvⱼᴴ, with Q⁻¹-orthonormal directions vⱼ.

With sⱼᵢ = |vⱼᴴQ⁻¹xᵢ|²/dᵢ at hand, the objective costs O(n) a direction.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import epsilon, mm, sqrt_epsilon

_LONGEST_STEP = 4.0  # In log(1 + γ). Where f is nearly flat, Newton's step has no bound.


def choose(s: Array, c: Array, L: Array, line_search: bool, away: bool) -> tuple[Array, Array]:
    """Return the best γ of a few, and the change of f. The paper's step is among them."""
    lowest = sqrt_epsilon(L) - 1  # L = 1 only for data of deficient rank.
    each = jnp.maximum(-L, lowest if away else 0)
    candidates = [each]
    if len(L) > 1:
        candidates.insert(0, each.at[1:].set(0))
    if line_search:
        candidates.append(jnp.maximum(_newton(s, c, each), lowest if away else 0))
    gammas = jnp.stack(candidates)
    # The determinant lemma, and Sherman-Morrison for the distances.
    changes = jnp.log1p(gammas).sum(1) + mm(jnp.log1p(-mm(gammas / (1 + gammas), s)), c)
    best = jnp.argmin(jnp.where(jnp.isfinite(changes), changes, jnp.inf))
    return gammas[best], changes[best]


def _newton(s: Array, c: Array, gamma: Array) -> Array:
    """Take a Newton step in each log(1 + γⱼ), in which f is convex."""
    growth = 1 / (1 - mm(gamma / (1 + gamma), s))
    slope = 1 - mm(s, c * growth) / (1 + gamma)
    curvature = 1 - slope - mm(s * s, c * growth**2) / (1 + gamma) ** 2
    move = -slope / jnp.maximum(curvature, epsilon(c))
    return jnp.expm1(jnp.log1p(gamma) + jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP))
