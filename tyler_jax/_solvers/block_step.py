"""A Frank-Wolfe step along several directions at once, or with a line search.

The step is Q + Σⱼ γⱼvⱼvⱼᴴ, scaled back to trace p. The directions are made orthonormal in
⟨a, b⟩ = aᴴQ⁻¹b, which separates their Sherman-Morrison updates. So vⱼᴴQ⁻¹vⱼ = 1 here, where the
paper has ‖v‖² = p, and the paper's step is γⱼ = −Lⱼ for Lⱼ = vⱼᴴ∇f vⱼ.

Below, cᵢ is row i's weight, dᵢ = xᵢᴴQ⁻¹xᵢ, and sⱼᵢ = |vⱼᴴQ⁻¹xᵢ|²/dᵢ is the squared cosine between
direction j and row i. Given those, the objective f costs O(n) for each direction.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg import passes
from .._linalg.dense import abs2, adjoint, epsilon, hermitian, mm, scale, sqrt_epsilon, trace
from .._linalg.elementary import divide, expm1, log1p
from .._linalg.lanczos import orthonormalize
from .._linalg.rows import safe_reciprocal
from .._problem import Problem
from .frank_wolfe_state import FrankWolfeState, at_squared_norm_p, rescaled

MAX_NEWTON_STEP = 4.0  # In log(1 + γ). Where f is nearly flat, Newton's step has no bound.


def step(
    state: FrankWolfeState, problem: Problem, V: Array, away_steps: bool, line_search: bool
) -> FrankWolfeState:
    """Return the state after one step along the columns of V, of which the first is the paper's."""
    V, Q_inv_V = orthonormalize(V, mm(state.Q_inv, V))
    c, V_Y = problem.c, passes.project(Q_inv_V, problem.X)  # Entry (j, i) is vⱼᴴQ⁻¹xᵢ.
    s = scale(abs2(V_Y), safe_reciprocal(state.d))
    L = 1 - mm(s, c)
    gamma, f_change = _best_step_sizes(s, c, L, away_steps, line_search)

    moved = add_directions(state, V, Q_inv_V, V_Y, s, gamma)
    moved = rescaled(moved, divide(len(moved.Q), trace(moved.Q)))
    return moved._replace(f=state.f + f_change, v=at_squared_norm_p(V[:, 0]), L=L[0])


def add_directions(
    state: FrankWolfeState, V: Array, Q_inv_V: Array, V_Y: Array, s: Array, gamma: Array
) -> FrankWolfeState:
    """Add Σⱼ γⱼvⱼvⱼᴴ to Q, and update Q⁻¹, Y and d. Entry (j, i) of `V_Y` is vⱼᴴQ⁻¹xᵢ."""
    k = gamma / (1 + gamma)
    U = scale(Q_inv_V, k)
    return state._replace(
        Q=hermitian(state.Q + mm(scale(V, gamma), adjoint(V))),
        Q_inv=hermitian(state.Q_inv - mm(U, adjoint(Q_inv_V))),
        Y=state.Y - mm(V_Y.T, U.T),
        d=state.d * (1 - mm(k, s)),
    )


def _best_step_sizes(
    s: Array, c: Array, L: Array, away_steps: bool, line_search: bool
) -> tuple[Array, Array]:
    """Return the candidate γ that lowers f the most, and the change of f.

    The candidates are the paper's step along the first direction alone, that along all of them,
    and with `line_search` a Newton step from there. So f falls at least as far as in the paper.
    """
    lowest = sqrt_epsilon(L) - 1 if away_steps else 0  # γ = −1 would make Q singular.
    papers = jnp.maximum(-L, lowest)
    candidates = [papers]
    if len(L) > 1:
        candidates.insert(0, papers.at[1:].set(0))
    if line_search:
        candidates.append(jnp.maximum(_newton_step(s, c, papers), lowest))
    gammas = jnp.stack(candidates)
    # The matrix determinant lemma gives the change of log det Q, and Sherman-Morrison that of dᵢ.
    changes = log1p(gammas).sum(1) + mm(log1p(-mm(gammas / (1 + gammas), s)), c)
    best = jnp.argmin(jnp.where(jnp.isfinite(changes), changes, jnp.inf))
    return gammas[best], changes[best]


def _newton_step(s: Array, c: Array, gamma: Array) -> Array:
    """Return γ after one Newton step in each log(1 + γⱼ), in which f is convex."""
    old_over_new_d = 1 / (1 - mm(gamma / (1 + gamma), s))
    slope = 1 - mm(s, c * old_over_new_d) / (1 + gamma)
    curvature = 1 - slope - mm(s * s, c * old_over_new_d**2) / (1 + gamma) ** 2
    move = -slope / jnp.maximum(curvature, epsilon(c))
    return expm1(log1p(gamma) + jnp.clip(move, -MAX_NEWTON_STEP, MAX_NEWTON_STEP))
