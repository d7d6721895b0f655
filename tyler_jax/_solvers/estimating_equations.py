"""The estimating equations of any family, with shrinkage, missing entries and a joint location.

For centred rows xᵢ with weights wᵢ that sum to 1, whitened rows zᵢ = Wxᵢ and dᵢ = ‖zᵢ‖², they are

    S = Σ wᵢ u(dᵢ) zᵢzᵢᴴ = I,    Σ wᵢ v(dᵢ) zᵢ = 0,

where u and v are the family's weight functions. The second sum is the location's score. Shrinkage
changes S, missing entries are imputed as in EM, and an estimated df adds its likelihood equation.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg import dense, imputation, passes
from .._linalg.dense import abs2, hermitian, mm, outer, scale
from .._linalg.elementary import divide, log
from .._linalg.factor import invert_lower, log_det
from .._linalg.rows import normalize_rows, safe_log, safe_reciprocal
from .._linalg.special import digamma_error
from .._linalg.triangular import lower_mm_transposed, mm_transposed
from .._problem import (
    AuxiliaryParams,
    GeneralProblem,
    Problem,
    dimension,
    is_complete,
    is_scale_free,
    offsets_from,
    reals_per_entry,
)
from .shrinkage_rules import shrink_shape, shrink_to_identity, shrink_to_scaled_target

# A row with a larger whitened entry than this is scaled down, so that its square cannot overflow.
_MAX_WHITENED_ENTRY = 1e3
# It is divided by at most this power of the largest float, so that its factor s stays normal.
_MAX_SCALING_EXPONENT = 0.8


class AuxiliaryStep(NamedTuple):
    """The fixed-point step of the location and of df, and by-products of the pass that found it."""

    moves: AuxiliaryParams
    """The change of the whitened location, in multiples of `unit`, and that of log df. For
    derivatives only, `coincident_fraction` holds the residual of that fraction's equation."""
    unit: Array
    """The whitened length that makes the location's move comparable to a change in Q. It is 1,
    except for Tyler's estimator, whose Q has no scale."""
    imputation_kappa: Array
    """The factor by which imputing the missing entries magnifies rounding errors, or 0."""
    min_df: Array
    """The lower bound of df."""


class EquationValues(NamedTuple):
    """The equations evaluated at an iterate. At the solution T = I, and nothing moves."""

    T: Array
    """The whitened right side of Q's equation, after shrinkage."""
    auxiliary_step: AuxiliaryStep
    f: Array
    auxiliary_residual: Array
    """The larger residual of the equations for the location and for df."""
    mean_u: Array
    """Σ wᵢ u(dᵢ)."""
    target_term: Array | None
    """The part of T that is a multiple of the shrinkage target, or None without shrinkage."""


class WhitenedRows(NamedTuple):
    """The rows at an iterate. Each is multiplied by a factor s, so that no square overflows."""

    x: Array
    """The centred, imputed and scaled rows, (n, p)."""
    Z: Array
    """Those rows whitened, as the columns of a (p, n) array."""
    d: Array
    """The squared lengths of those columns."""
    s: Array
    w: Array
    """The weights. For Tyler's estimator, a row at the location has weight 0."""
    k: Array
    """The number of observed entries, for each row or for all."""
    imputed: imputation.Filled | None


class _ScalarSums(NamedTuple):
    """The scalar-valued weighted sums over the rows."""

    loss: Array
    mean_u: Array
    location_curvature: Array
    """Σ wᵢ v(dᵢ). The location's score divided by this is the location's fixed-point step."""
    df_scores: tuple[Array, ...]
    """The means of the family's `score`, if df is estimated."""


class _Sums(NamedTuple):
    """All weighted sums over the rows."""

    S: Array
    location_score: Array
    scalars: _ScalarSums


def evaluate_equations(
    problem: Problem, W: Array, auxiliary: AuxiliaryParams, rows: WhitenedRows | None = None
) -> EquationValues:
    """Evaluate the equations of a problem that has a `model`. JAX can differentiate this.

    `rows` is the result of `whiten_rows`, if the caller has it already.
    """
    rows = rows or whiten_rows(problem, W, auxiliary.location)
    sums = _sum_rows(rows, *_weigh_rows(problem, rows, rows.d, auxiliary.df))
    return _values_from_sums(problem, rows, sums, W, auxiliary)


def linearize_equations(
    problem: Problem, W: Array, auxiliary: AuxiliaryParams
) -> Callable[[Array, AuxiliaryParams], EquationValues]:
    """Return the JVP of `evaluate_equations` at a solution for complete rows.

    It takes the V in dQ = LVLᴴ, where L = W⁻¹, and the tangents of the auxiliary parameters. JAX's
    own JVP would change every whitened row. But the sums depend on V and on the location's whitened
    change m only through the dᵢ and through terms of size p x p, which halves the products.
    """
    rows = whiten_rows(problem, W, auxiliary.location)
    x, Z, d, s, w, k, _ = rows
    (wu, wv, scalars), weights_jvp = jax.linearize(
        functools.partial(_weigh_rows, problem, rows), d, auxiliary.df
    )
    sums = _sum_rows(rows, wu, wv, scalars)
    _, values_jvp = jax.linearize(
        functools.partial(_values_from_sums, problem, rows), sums, W, auxiliary
    )
    first_moment, total_v = _weighted_sum(Z, wu * s), mm(wv, s)

    def jvp(V: Array, d_auxiliary: AuxiliaryParams) -> EquationValues:
        d_factor, d_location = dense.cholesky_tangent(V), d_auxiliary.location  # dL = L d_factor
        m = None if d_location is None else mm(W, d_location)
        moved = mm(V, Z) if m is None else mm(V, Z) + 2 * m[:, None] * s.astype(m.dtype)[None]
        d_distances = jnp.where(w > 0, -(Z.conj() * moved).real.sum(0), 0)
        d_wu, d_wv, d_scalars = weights_jvp(d_distances, d_auxiliary.df)
        # Where S is I, any root of Q will do, and the Hermitian one keeps the operator symmetric.
        S_is_identity = problem.shrinkage is None and auxiliary.coincident_fraction is None
        d_root = V / 2 if S_is_identity else d_factor
        dS = mm_transposed(scale(Z, d_wu), Z.conj()) - 2 * hermitian(mm(d_root, sums.S))
        d_score = _weighted_sum(Z, d_wv) - mm(d_factor, sums.location_score)
        if m is not None and d_location is not None:
            dS -= 2 * hermitian(outer(m, first_moment))
            d_score -= scale(m, total_v)
            if is_scale_free(problem):  # Its loss is that of rows at length 1.
                d_lengths = dense.inner(_weighted_sum(x.T, w * k * s), d_location)
                d_scalars = d_scalars._replace(loss=d_scalars.loss + 2 * d_lengths)
        d_sums = _Sums(dS, d_score, d_scalars)
        tangent: EquationValues = values_jvp(d_sums, -mm(d_factor, W), d_auxiliary)
        return tangent

    return jvp


def _model(problem: Problem) -> GeneralProblem:
    assert problem.model is not None
    return problem.model


def family_constants(model: GeneralProblem, df: Array | None) -> Array:
    """Return the `constants` that the family's methods take: the estimate of df, if it has one."""
    return model.constants if df is None else df


def observed_counts(model: GeneralProblem) -> Array:
    """Return each row's number of observed entries, or one number if all rows are complete."""
    p = dimension(model.rows, model.active)
    return p if model.observed is None else model.observed.sum(1, dtype=p.dtype)


def whiten_rows(problem: Problem, W: Array, location: Array | None) -> WhitenedRows:
    """Centre, scale, impute and whiten the rows."""
    model = _model(problem)
    x, s, w = scale_rows(model, W, location)
    k, imputed = observed_counts(model), None
    if model.observed is not None:
        imputed = imputation.fill(W, x, model.observed | (w == 0)[:, None], w)
        x = imputed.rows
    Z = lower_mm_transposed(W, x)
    return WhitenedRows(x, Z, jnp.where(w > 0, abs2(Z).sum(0), 1), s, w, k, imputed)


def scale_rows(
    model: GeneralProblem, W: Array, location: Array | None
) -> tuple[Array, Array, Array]:
    """Return the centred rows, each multiplied by its factor s, those factors, and the weights."""
    x = offsets_from(model, location)
    if model.family.scale_free:
        unit, length = normalize_rows(x)
        w = jnp.where(length > 0, model.w, 0)
        return unit, safe_reciprocal(length), w * safe_reciprocal(w.sum())
    largest = lax.stop_gradient(scale(abs(x), dense.diagonal(W)).max(1))
    max_divisor = jnp.finfo(largest.dtype).max ** _MAX_SCALING_EXPONENT
    s = 1 / jnp.clip(largest / _MAX_WHITENED_ENTRY, 1, max_divisor)
    return scale(x, s[:, None]), s, model.w


def _weigh_rows(
    problem: Problem, rows: WhitenedRows, d: Array, df: Array | None
) -> tuple[Array, Array, _ScalarSums]:
    """Return wᵢu(dᵢ) and wᵢv(dᵢ) for each row, and the scalar sums."""
    model, reals, s, w, k = _model(problem), reals_per_entry(rows.Z), rows.s, rows.w, rows.k
    u, v, loss = model.family.terms(family_constants(model, df), reals * d, s, reals * k)
    if model.family.scale_free:  # One observed entry has a sign and no direction.
        v = jnp.where((k > 1) | is_complete(model.observed, model.w), v * reals**0.5, 0)
    mean_u = mm(w, u * s * s)
    df_scores: tuple[Array, ...] = ()
    if df is not None:
        if problem.shrinkage is not None and model.target_given:
            # Shrinkage shortens the distances, which says nothing of the tails.
            d = d * divide(mean_u * (w * k).sum(), mm(w, u * d))
        terms = model.family.score(df, reals * d, s, reals * k)
        df_scores = tuple((w * term).sum() for term in terms)
    return w * u, w * v, _ScalarSums(mm(w, loss) / reals, mean_u, mm(w, v * s), df_scores)


def _weighted_sum(Z: Array, weights: Array) -> Array:
    return mm(Z, weights.astype(Z.dtype))


def _sum_rows(rows: WhitenedRows, wu: Array, wv: Array, scalars: _ScalarSums) -> _Sums:
    """Form S and the location's score, and add the terms of the missing entries."""
    S = passes.column_gram(rows.Z, jnp.where(rows.w > 0, wu, 0))
    if rows.imputed is not None:
        S += rows.imputed.covariance
        scalars = scalars._replace(loss=scalars.loss + rows.imputed.log_dets)
    return _Sums(S, _weighted_sum(rows.Z, wv), scalars)


def _values_from_sums(
    problem: Problem, rows: WhitenedRows, sums: _Sums, W: Array, auxiliary: AuxiliaryParams
) -> EquationValues:
    """Apply the shrinkage to S, and find the steps of the location and of df."""
    model, (T, score, (loss, mean_u, curvature, df_scores)) = _model(problem), sums
    reals, p, rho = reals_per_entry(W), dimension(W, model.active), problem.shrinkage
    scale_free, log_det_Q = model.family.scale_free, log_det(W, model.active)
    coincident_weight = jnp.where(rows.w > 0, 0, model.w).sum()  # Of the rows at the location.
    f, fraction_move, target_term = loss + log_det_Q, None, None
    W_target = W if model.target_root is None else mm(W, model.target_root)
    if scale_free:
        f -= (rows.w * rows.k).sum() * math.log(reals)
        if auxiliary.coincident_fraction is not None:
            T, f, fraction_move = _add_coincident_rows(
                T, f, score, W, model.active, coincident_weight, auxiliary.coincident_fraction
            )
        T, target_term = shrink_shape(T, W_target, rho, model.active)
    elif rho is not None and model.target_given:
        T = scale(T, divide(1, mean_u)) if model.family.is_likelihood else T
        T, target_term = shrink_to_scaled_target(T, W_target, rho, model.active)
    elif rho is not None:
        T, target_term = shrink_to_identity(T, W, rho, model.active)
        assert target_term is not None
        f = (1 - rho) * f + rho * log_det_Q + dense.trace(target_term)

    moves, unit, residual = AuxiliaryParams(), jnp.ones_like(p), jnp.zeros_like(p)
    if auxiliary.location is not None:
        if scale_free:
            unit = lax.stop_gradient(safe_reciprocal(curvature) / jnp.sqrt(p))
        location_move = scale(score, safe_reciprocal(curvature * unit))
        moves = AuxiliaryParams(location_move, coincident_fraction=fraction_move)
        residual = normalize_rows(score)[1]
        if scale_free:  # Rows at the location have a subgradient of any length up to their weight.
            slack = jnp.where(is_complete(model.observed, model.w), coincident_weight, 0)
            residual = jnp.maximum((1 - coincident_weight) * residual - slack, 0)
    min_df = jnp.full_like(p, shared.MIN_DF)
    if auxiliary.df is not None:
        if rho is not None and model.target_given:
            min_df = jnp.where(rho > 0, shared.MIN_SHRUNK_DF, min_df)
        bound = min_df if model.target_given else None
        df_move, df_residual = df_step(auxiliary.df, df_scores, reals * p, bound)
        moves, residual = moves._replace(df=df_move), jnp.maximum(residual, df_residual)
    kappa = jnp.zeros_like(p) if rows.imputed is None else rows.imputed.kappa
    step = AuxiliaryStep(moves, unit, kappa, min_df)
    return EquationValues(T, step, f, residual, mean_u, target_term)


def _add_coincident_rows(
    S: Array, f: Array, score: Array, W: Array, active: Array | None, weight: Array, fraction: Array
) -> tuple[Array, Array, Array]:
    """Count the rows at Tyler's joint location with a fraction of their weight, along the score.

    Return the new S and f, and the value of the fraction's own equation: the score's norm equals
    the rows' weight, or the fraction is 0. Only derivatives need this form of the equations, which
    `_core/location_on_sample.py` explains and solves.
    """
    p = dimension(W, active)
    direction, score_norm = normalize_rows(score)
    part = fraction * weight * safe_reciprocal(1 - weight + fraction * weight)
    S = scale(S, 1 - part) + scale(outer(direction, direction), part * p)
    length = normalize_rows(mm(invert_lower(W), direction))[1]
    f += part * (log_det(W, active) - 2 * p * safe_log(length) - f)
    excess = (1 - weight) * score_norm * safe_reciprocal(weight) - 1
    return S, f, jnp.where(fraction > 0, excess, -fraction)


def df_step(
    nu: Array, scores: tuple[Array, ...], k: Array, min_df: Array | None
) -> tuple[Array, Array]:
    """Return the step of log ν and a bound on |∂f/∂ log ν|, for k real coordinates.

    The likelihood equation is A = B, for its digamma terms A and the mean B of u − 1 − log u. The
    step is Newton's for log(A/B), or about that of Fisher scoring if that is shorter. Where ν is at
    the end of its range, both results are 0.
    """
    A, B, minus_dB = scores
    safe_B = jnp.maximum(B, shared.MIN_SCORE_RATIO * A)
    newton, fisher = 1 + nu / (nu + k) - nu * minus_dB / safe_B, (k + 4) / (nu + k + 4)
    move = log(divide(A, safe_B)) / lax.stop_gradient(jnp.maximum(newton, fisher))
    at_bound = (nu >= shared.MAX_DF) & (A > B)
    if min_df is not None:
        at_bound |= (nu <= min_df) & (A < B)
    residual = nu * abs(A - B) + digamma_error(nu)
    return jnp.where(at_bound, 0, jnp.clip(move, -1, 1)), jnp.where(at_bound, 0, residual)
