"""The matrix-free Frank-Wolfe step for shrinkage, the other families and missing entries.

For a direction v with vᴴQ⁻¹v = 1, let λ = vᴴQ⁻¹T Q⁻¹v, where T is the right side of the equation
Q = T(Q). The paper's step is then

    Q ← Q + (λ − 1) vvᴴ,

and it lowers the objective by at least λ − 1 − log λ. Along directions that are orthonormal in
⟨a, b⟩ = aᴴQ⁻¹b these amounts add up. docs/algorithms.md has the proof, under "Other estimators".

The paper then scales Q back to trace p. A family that fixes the scale multiplies Q by tr Q⁻¹T / p
instead, which lowers the objective too.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._linalg import passes
from .._linalg.dense import abs2, inner, mm, scale, sqrt_epsilon, trace
from .._linalg.elementary import divide, expm1, log, log1p
from .._linalg.lanczos import orthonormalize
from .._linalg.rows import safe_reciprocal
from .._problem import reals_per_entry
from .block_step import MAX_NEWTON_STEP, add_directions
from .frank_wolfe_state import FrankWolfeState, at_squared_norm_p, rescaled
from .matrix_free_map import FixedPointEquation, FixedPointMap, fixed_point_map


def step(
    state: FrankWolfeState,
    X: Array,
    equation: FixedPointEquation,
    T: FixedPointMap,
    V: Array,
    *,
    away_steps: bool,
    line_search: bool,
) -> FrankWolfeState:
    """Return the state after one step along the columns of V, in O(np + p²) for each.

    X has the rows, and T is the equation's map at the state's Q.
    """
    V, Q_inv_V = orthonormalize(V, mm(state.Q_inv, V))
    V_Y = passes.project(Q_inv_V, X)  # Entry (j, i) is vⱼᴴQ⁻¹xᵢ.
    s = scale(abs2(V_Y), safe_reciprocal(state.d))  # These are the squared cosines.
    B_forms = 0 * s[:, 0] if T.B is None else (Q_inv_V.conj() * mm(T.B, Q_inv_V)).real.sum(0)
    lam = mm(abs2(V_Y), T.coefficients) + B_forms
    least = sqrt_epsilon(lam) - 1 if away_steps else 0  # γ = −1 would make Q singular.
    gamma = jnp.maximum(lam - 1, least)
    if line_search:
        longer = jnp.maximum(_newton_step(state, equation, T, s, lam), least)
        bounds = [_objective_bound(state, equation, T, s, B_forms, g) for g in (longer, gamma)]
        gamma = jnp.where(bounds[0] < bounds[1], longer, gamma)

    moved = add_directions(state, V, Q_inv_V, V_Y, s, gamma)
    if equation.family.scale_free:
        factor = divide(len(moved.Q), trace(moved.Q))
    else:
        factor = divide(
            fixed_point_map(equation, moved.Q, moved.Q_inv, moved.d).whitened_trace, equation.p
        )
    moved, new_equation = rescaled(moved, factor), _rescaled_outside(equation, factor)
    f_change = log1p(gamma).sum() + equation.p * log(factor)
    f_change += _loss_and_penalty(new_equation, moved) - _loss_and_penalty(equation, state)
    return moved._replace(
        f=state.f + f_change,
        v=at_squared_norm_p(V[:, 0]),
        L=1 - lam[0],
        equation=None if state.equation is None else new_equation,
    )


def _newton_step(
    state: FrankWolfeState, equation: FixedPointEquation, T: FixedPointMap, s: Array, lam: Array
) -> Array:
    """Return each γ by Newton's method for log λ = 0, in the unknown log(1 + γ)."""
    reals, lam = reals_per_entry(state.Q), jnp.maximum(lam, sqrt_epsilon(lam))
    slopes = equation.family.weight_slope(equation.constants, reals * state.d, equation.s)
    rate = divide(mm(s * s, -slopes * T.coefficients * state.d), lam)
    move = log(lam) / jnp.maximum(1 - rate, sqrt_epsilon(lam))
    return expm1(jnp.clip(move, -MAX_NEWTON_STEP, MAX_NEWTON_STEP))


def _objective_bound(
    state: FrankWolfeState,
    equation: FixedPointEquation,
    T: FixedPointMap,
    s: Array,
    B_forms: Array,
    gamma: Array,
) -> Array:
    """Bound the objective after the step γ from above, up to a constant.

    The rows' loss is exact. The other terms are concave in Q⁻¹, and are replaced by their tangent.
    """
    reals, k = reals_per_entry(state.Q), gamma / (1 + gamma)
    loss = equation.terms(state.d * (1 - mm(k, s)), reals).loss
    loss_change = mm(equation.w, loss - equation.terms(state.d, reals).loss) / reals
    return log1p(gamma).sum() + T.data_coefficient * loss_change - mm(k, B_forms)


def _loss_and_penalty(equation: FixedPointEquation, state: FrankWolfeState) -> Array:
    """Return `Result.f` minus log det Q, up to a constant. With missing entries, EM's bound."""
    reals, rho, C = reals_per_entry(state.Q), equation.shrinkage, equation.imputed_covariance
    loss = mm(equation.w, equation.terms(state.d, reals).loss) / reals
    loss += 0 if C is None else inner(C, state.Q_inv)
    if rho is None or equation.family.scale_free or equation.target_distances is not None:
        return loss
    return (1 - rho) * loss + rho * equation.target_trace(state.Q_inv)


def _rescaled_outside(equation: FixedPointEquation, factor: Array) -> FixedPointEquation:
    """Rescale the two traces that stand for Q outside the rows' span, as Q gets this factor."""
    if equation.trace_outside is None or equation.inverse_trace_outside is None:
        return equation
    return dataclasses.replace(
        equation,
        trace_outside=equation.trace_outside * factor,
        inverse_trace_outside=divide(equation.inverse_trace_outside, factor),
    )
