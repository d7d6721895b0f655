"""The equations of a model: whiten the rows, weigh them, add them up, and close."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg import dense, imputation, passes
from .._linalg.dense import abs2, adjoint, hermitian, mm, scale, trace
from .._linalg.factor import invert_lower, log_det
from .._linalg.rows import normalize_rows, safe_log, safe_reciprocal
from .._linalg.triangular import lower_mm_transposed, mm_transposed
from .._problem import (
    AuxiliaryParams,
    GeneralProblem,
    Problem,
    dimension,
    is_complete,
    is_scale_free,
    mask_inactive,
    offsets_from,
    reals_per_entry,
)
from .shrinkage_rules import shrink_shape, shrink_to_scaled_target

# Longer whitened rows are scaled down, by at most this power of the largest number, so that s stays
# normal. The kernel scales its rows before it knows W, and has its own limits in `rows.h`.
_REACH, _SCALE_POWER = 1e3, 0.8


class AuxiliaryStep(NamedTuple):
    """The plain step of the unknowns beside Q."""

    moves: AuxiliaryParams
    """Of the whitened centre, in multiples of `unit`, and of log df."""
    unit: Array
    gap_kappa: Array
    """How much filling the gaps magnifies rounding errors."""
    least_df: Array


class EquationValues(NamedTuple):
    """The equations of a model: T = I, and no move of the centre or of df."""

    T: Array
    auxiliary_step: AuxiliaryStep
    f: Array
    residual: Array
    """That of the centre and of df."""
    mean_u: Array


class _Rows(NamedTuple):
    x: Array
    """Centred, completed and multiplied by s."""
    Z: Array
    """Their whitened images, as columns."""
    d: Array
    s: Array
    w: Array
    k: Array
    """How many entries each row has."""
    filled: imputation.Filled | None


class _Totals(NamedTuple):
    loss: Array
    mean_u: Array
    location_curvature: Array
    """How fast the pull falls as the centre follows it."""
    scores: tuple[Array, ...]
    """The means of `StudentT.score`, for a free df."""


class _Sums(NamedTuple):
    S: Array
    pull: Array
    totals: _Totals


def evaluate_equations(problem: Problem, W: Array, auxiliary: AuxiliaryParams) -> EquationValues:
    """Evaluate the equations of a problem with a model. JAX can differentiate this."""
    rows = _whitened(problem, W, auxiliary.location)
    return _close(
        problem, rows, _sums(rows, *_weigh(problem, rows, rows.d, auxiliary.df)), W, auxiliary
    )


def linearize_equations(
    problem: Problem, W: Array, auxiliary: AuxiliaryParams
) -> Callable[[Array, AuxiliaryParams], EquationValues]:
    """Return the change of `evaluate_equations` at a solution for complete rows, as Q moves by LVLᴴ.

    JAX's own would move every whitened row. But the sums feel V and the centre's whitened move m
    only through the dᵢ and through terms of size p x p, which halves the products.
    """
    rows = _whitened(problem, W, auxiliary.location)
    x, Z, d, s, w, k, _ = rows
    (a, b, totals), weigh = jax.linearize(functools.partial(_weigh, problem, rows), d, auxiliary.df)
    sums = _sums(rows, a, b, totals)
    _, close = jax.linearize(functools.partial(_close, problem, rows), sums, W, auxiliary)
    lever, mass = _weighted(Z, a * s), mm(b, s)

    def along(V: Array, d_free: AuxiliaryParams) -> EquationValues:
        half, m = (
            dense.cholesky_tangent(V),
            None if auxiliary.location is None else mm(W, d_free.location),
        )
        moved = mm(V, Z) if m is None else mm(V, Z) + 2 * m[:, None] * s.astype(m.dtype)[None]
        da, db, d_totals = weigh(jnp.where(w > 0, -(Z.conj() * moved).real.sum(0), 0), d_free.df)
        # Where S is I, any root of Q will do, and the Hermitian one keeps the operator symmetric.
        root = (
            V / 2 if problem.shrinkage is None and auxiliary.coincident_fraction is None else half
        )
        dS = mm_transposed(scale(Z, da), Z.conj()) - 2 * hermitian(mm(root, sums.S))
        d_pull = _weighted(Z, db) - mm(half, sums.pull)
        if m is not None:
            dS -= 2 * hermitian(m[:, None] * lever.conj()[None])
            d_pull -= scale(m, mass)
            if is_scale_free(problem):  # Its loss is that of rows at length 1.
                stretch = dense.inner(_weighted(x.T, w * k * s), d_free.location)
                d_totals = d_totals._replace(loss=d_totals.loss + 2 * stretch)
        change: EquationValues = close(_Sums(dS, d_pull, d_totals), -mm(half, W), d_free)
        return change

    return along


def _model(problem: Problem) -> GeneralProblem:
    assert problem.model is not None
    return problem.model


def _whitened(problem: Problem, W: Array, location: Array | None) -> _Rows:
    model = _model(problem)
    x, s, w = _scaled_rows(model, W, location)
    k, filled = dimension(W, model.active), None
    if model.observed is not None:
        k = model.observed.sum(1, dtype=k.dtype)
        filled = imputation.fill(W, x, model.observed | (w == 0)[:, None], w)
        x = filled.rows
    Z = lower_mm_transposed(W, x)
    return _Rows(x, Z, jnp.where(w > 0, abs2(Z).sum(0), 1), s, w, k, filled)


def _weigh(
    problem: Problem, rows: _Rows, d: Array, df: Array | None
) -> tuple[Array, Array, _Totals]:
    """Return each row's weight in the shape and in the centre, and the sums of numbers."""
    model, m, s, w, k = _model(problem), reals_per_entry(rows.Z), rows.s, rows.w, rows.k
    u, v, loss = model.family.terms(model.constants if df is None else df, m * d, s, m * k)
    if model.family.scale_free:  # One observed entry has a sign and no direction.
        v = jnp.where((k > 1) | is_complete(model.observed, model.w), v * m**0.5, 0)
    mean_u = mm(w, u * s * s)
    scores: tuple[Array, ...] = ()
    if df is not None:
        if problem.shrinkage is not None and model.target_given:
            # Shrinkage shortens the distances, which says nothing of the tails.
            d = d * (mean_u * (w * k).sum() / mm(w, u * d))
        scores = tuple((w * side).sum() for side in model.family.score(df, m * d, s, m * k))
    return w * u, w * v, _Totals(mm(w, loss) / m, mean_u, mm(w, v * s), scores)


def _weighted(Z: Array, weights: Array) -> Array:
    return mm(Z, weights.astype(Z.dtype))


def _sums(rows: _Rows, a: Array, b: Array, totals: _Totals) -> _Sums:
    S = passes.column_gram(rows.Z, jnp.where(rows.w > 0, a, 0))
    if rows.filled is not None:
        S += rows.filled.covariance
        totals = totals._replace(loss=totals.loss + rows.filled.log_dets)
    return _Sums(S, _weighted(rows.Z, b), totals)


def _close(
    problem: Problem, rows: _Rows, sums: _Sums, W: Array, auxiliary: AuxiliaryParams
) -> EquationValues:
    model, (T, pull, (loss, mean_u, location_curvature, scores)) = _model(problem), sums
    m, p, by_direction = reals_per_entry(W), dimension(W, model.active), model.family.scale_free
    log_det_Q, held = log_det(W, model.active), jnp.where(rows.w > 0, 0, model.w).sum()
    f, rho, balance = loss + log_det_Q, problem.shrinkage, None
    of_target = W if model.target_root is None else mm(W, model.target_root)
    if by_direction:
        f -= (rows.w * rows.k).sum() * math.log(m)
        if (
            auxiliary.coincident_fraction is not None
        ):  # The equations of `_core/location_on_sample.py`, for their derivative.
            along, force = normalize_rows(pull)
            part = (
                auxiliary.coincident_fraction
                * held
                * safe_reciprocal(1 - held + auxiliary.coincident_fraction * held)
            )
            T = scale(T, 1 - part) + scale(along[:, None] * along.conj()[None], part * p)
            length = normalize_rows(mm(invert_lower(W), along))[1]
            f += part * (log_det_Q - 2 * p * safe_log(length) - f)
            excess = (1 - held) * force * safe_reciprocal(held) - 1
            balance = jnp.where(
                auxiliary.coincident_fraction > 0, excess, -auxiliary.coincident_fraction
            )
        T = shrink_shape(T, of_target, rho, model.active)
    elif rho is not None and model.target_given:
        T = scale(T, 1 / mean_u) if model.family.is_likelihood else T
        T = shrink_to_scaled_target(T, of_target, rho, model.active)
    elif rho is not None:  # Ollila and Tyler
        K = mask_inactive(mm(W, adjoint(W)), model.active)
        T = scale(T, 1 - rho) + scale(K, rho)
        f = (1 - rho) * f + rho * (log_det_Q + trace(K))

    moves, unit, residual = AuxiliaryParams(), jnp.ones_like(p), jnp.zeros_like(p)
    if auxiliary.location is not None:
        if by_direction:
            unit = lax.stop_gradient(safe_reciprocal(location_curvature) / jnp.sqrt(p))
        moves = AuxiliaryParams(
            scale(pull, safe_reciprocal(location_curvature * unit)), coincident_fraction=balance
        )
        residual = normalize_rows(pull)[1]
        if by_direction:  # Rows at the centre hold it with their whole weight.
            holding = jnp.where(is_complete(model.observed, model.w), held, 0)
            residual = jnp.maximum((1 - held) * residual - holding, 0)
    least_df = jnp.full_like(p, shared.MIN_DF)
    if auxiliary.df is not None:
        if rho is not None and model.target_given:
            least_df = jnp.where(rho > 0, shared.MIN_SHRUNK_DF, least_df)
        move, slope = _move_of_df(
            auxiliary.df, scores, m * p, least_df if model.target_given else None
        )
        moves, residual = moves._replace(df=move), jnp.maximum(residual, slope)
    gap_kappa = jnp.zeros_like(p) if rows.filled is None else rows.filled.kappa
    return EquationValues(T, AuxiliaryStep(moves, unit, gap_kappa, least_df), f, residual, mean_u)


def _move_of_df(
    nu: Array, scores: tuple[Array, ...], k: Array, least_df: Array | None
) -> tuple[Array, Array]:
    """Return the move of log ν and the slope there. Both are 0 where a bound holds ν."""
    A, B, fall = scores
    # The move is Newton's for log(A/B) in log ν, or about Fisher's if that is shorter.
    least = jnp.maximum(B, shared.MIN_SCORE_RATIO * A)
    newton, fisher = 1 + nu / (nu + k) - nu * fall / least, (k + 4) / (nu + k + 4)
    move = jnp.log(A / least) / lax.stop_gradient(jnp.maximum(newton, fisher))
    capped = (nu >= shared.MAX_DF) & (A > B)
    if least_df is not None:
        capped |= (nu <= least_df) & (A < B)
    return jnp.where(capped, 0, jnp.clip(move, -1, 1)), jnp.where(capped, 0, nu * abs(A - B))


def _scaled_rows(
    model: GeneralProblem, W: Array, location: Array | None
) -> tuple[Array, Array, Array]:
    """Return the centred rows times s, each row's s, and the shares of the rows that count."""
    x = offsets_from(model, location)
    if model.family.scale_free:
        unit, length = normalize_rows(x)
        w = jnp.where(length > 0, model.w, 0)
        return unit, safe_reciprocal(length), w * safe_reciprocal(w.sum())
    reach = lax.stop_gradient(scale(abs(x), dense.diagonal(W)).max(1))
    s = 1 / jnp.clip(reach / _REACH, 1, jnp.finfo(reach.dtype).max ** _SCALE_POWER)
    return scale(x, s[:, None]), s, model.w
