"""The step of Algorithm 1 of Danon and Garber (2022), in the paper's symbols.

Given the oracle's direction v, with ‖v‖² = p, it is

    μ = −vᴴ∇f v / ((vᴴQ⁻¹v)² − vᴴ∇f v),    γ = μ / (1 − μ),
    Q ← Q + μ (vvᴴ − Q),
    Q⁻¹ ← (Q⁻¹ − γ Q⁻¹vvᴴQ⁻¹ / (1 + γ vᴴQ⁻¹v)) / (1 − μ).

The gradient is ∇f = Q⁻¹ − Σ cᵢ yᵢyᵢᴴ/dᵢ, where yᵢ = Q⁻¹xᵢ is row i of Y and dᵢ = xᵢᴴyᵢ. The paper
has real data, and the weights cᵢ = p/n. A negative μ is an away step.

L = vᴴ∇f v / vᴴQ⁻¹v is the paper's Lₜ. In the code, `slope` is vᴴ∇f v after L has been capped.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg import passes
from .._linalg.dense import abs2, hermitian, inner, mm, outer, scale, sqrt_epsilon
from .._linalg.elementary import divide, log1p
from .._linalg.rows import safe_reciprocal
from .frank_wolfe_state import FrankWolfeState, at_squared_norm_p


def step(state: FrankWolfeState, c: Array, v: Array, away_steps: bool) -> FrankWolfeState:
    """Return the state after one step along v, for rows with the weights c, in O(np + p²)."""
    Q, Q_inv, Y, d = state.Q, state.Q_inv, state.Y, state.d
    v = at_squared_norm_p(v)
    Q_inv_v = mm(Q_inv, v)
    v_Q_inv_v = inner(v, Q_inv_v)
    v_Y = passes.project(v[:, None], Y)[0]  # Entry i is vᴴyᵢ.
    ratios = abs2(v_Y) * safe_reciprocal(d)
    v_gradient_v = v_Q_inv_v - mm(c, ratios)
    L = v_gradient_v / v_Q_inv_v

    # Plain FW takes no away step. L reaches 1 only if all rows are orthogonal to Q⁻¹v, and the
    # step would then make Q singular.
    slope = jnp.minimum(L, 1 - sqrt_epsilon(L) if away_steps else 0) * v_Q_inv_v
    mu = -slope / (v_Q_inv_v**2 - slope)
    gamma = mu / (1 - mu)

    # The Sherman-Morrison formula updates Q⁻¹, Y and d, and the matrix determinant lemma f.
    k, growth = gamma / (1 + gamma * v_Q_inv_v), divide(1, 1 - mu)
    return state._replace(
        Q=hermitian(Q + scale(outer(v, v) - Q, mu)),
        Q_inv=hermitian(scale(Q_inv - scale(outer(Q_inv_v, Q_inv_v), k), growth)),
        Y=scale(Y - outer(v_Y, scale(Q_inv_v, k).conj()), growth),
        d=d * (1 - k * ratios) * growth,
        f=state.f + (log1p(gamma * v_Q_inv_v) + mm(c, log1p(-k * ratios))),
        v=v,
        L=L,
    )
