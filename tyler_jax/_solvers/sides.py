"""The equations of a model: whiten the rows, weigh them, add them up, and close."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._families import StudentT, Tyler
from .._linalg import dense, gaps, passes
from .._linalg.dense import abs2, adjoint, identity_like, mm, scale, trace
from .._linalg.factor import invert_lower, solve_lower
from .._linalg.halves import lower_transform
from .._linalg.rows import polar, reciprocal, safe_log
from .._problem import Free, Model, Problem, dimension, is_complete, multiplicity, offsets_from

# Longer whitened rows are scaled down, by at most this power of the largest number, so that s stays
# normal. The kernel scales its rows before it knows W, and has its own limits in `rows.h`.
_REACH, _SCALE_POWER = 1e3, 0.8


class Aim(NamedTuple):
    """The plain step of the unknowns beside Q."""

    moves: Free
    """Of the whitened centre, in multiples of `unit`, and of log df."""
    unit: Array
    gap_kappa: Array
    """How much filling the gaps magnifies rounding errors."""
    least_df: Array


def log_det(W: Array, active: Array | None = None) -> Array:
    """Return log det Q from its whitener."""
    logs = jnp.log(dense.diagonal(W))
    return -2 * (logs if active is None else jnp.where(active, logs, 0)).sum()


class Sides(NamedTuple):
    """The equations of a model: T = I, and no move of the centre or of df."""

    T: Array
    aim: Aim
    f: Array
    residual: Array
    """That of the centre and of df."""
    mean_u: Array


def evaluate(problem: Problem, W: Array, free: Free) -> Sides:
    """Evaluate the equations of a problem with a model. JAX can differentiate this."""
    model = problem.model
    assert model is not None
    m, p, by_direction = multiplicity(W), dimension(W, model.active), model.family is Tyler
    x, s, w = _scaled_rows(model, W, free.location)
    k, log_dets, gap_kappa = p, jnp.zeros_like(p), jnp.zeros_like(p)
    if model.observed is not None:
        k = model.observed.sum(1, dtype=p.dtype)
        x, covariance, log_dets, gap_kappa = gaps.fill(W, x, model.observed | (w == 0)[:, None], w)
    Z = lower_transform(W, x)
    d = jnp.where(w > 0, abs2(Z).sum(0), 1)
    constants = model.constants if free.df is None else free.df
    u, v, loss = model.family.terms(constants, m * d, s, m * k)

    T = passes.outer_sum(scale(Z, jnp.sqrt(jnp.where(w > 0, w * u, 1)) * (w > 0).astype(w.dtype)))
    if model.observed is not None:
        T += covariance
    log_det_Q = log_det(W, model.active)
    f = mm(w, loss) / m + log_dets + log_det_Q
    rho, balance, mean_u = problem.shrinkage, None, mm(w, u * s * s)
    of_target = W if model.target_root is None else mm(W, model.target_root)
    if by_direction:
        f -= (w * k).sum() * math.log(m)
        if free.share is not None:  # The equations of `_program/hold.py`, for their derivative.
            held = jnp.where(w > 0, 0, model.w).sum()
            along, force = polar(mm(Z, (w * lax.rsqrt(d)).astype(Z.dtype)))
            part = free.share * held * reciprocal(1 - held + free.share * held)
            T = scale(T, 1 - part) + scale(along[:, None] * along.conj()[None], part * p)
            length = polar(solve_lower(W, along[:, None])[:, 0])[1]
            f += part * (log_det_Q - 2 * p * safe_log(length) - f)
            excess = (1 - held) * force * reciprocal(held) - 1
            balance = jnp.where(free.share > 0, excess, -free.share)
        T = shrink_shape(T, of_target, rho, model.active)
    elif rho is not None and model.targeted:
        T = scale(T, 1 / mean_u) if model.family is StudentT else T
        T = _shrink_scatter(T, of_target, rho, model.active)
    elif rho is not None:  # Ollila and Tyler
        K = within(mm(W, adjoint(W)), model.active)
        T = scale(T, 1 - rho) + scale(K, rho)
        f = (1 - rho) * f + rho * (log_det_Q + trace(K))

    moves, unit, residual = Free(), jnp.ones_like(p), jnp.zeros_like(p)
    if free.location is not None:
        complete = is_complete(model.observed, model.w)
        if by_direction:  # One observed entry has a sign and no direction.
            v = jnp.where((k > 1) | complete, v * m**0.5, 0)
        pull, firmness = mm(Z, (w * v).astype(Z.dtype)), mm(w, v * s)
        if by_direction:
            unit = lax.stop_gradient(reciprocal(firmness) / jnp.sqrt(p))
        moves = Free(scale(pull, reciprocal(firmness * unit)), share=balance)
        residual = polar(pull)[1]
        if by_direction:  # Rows at the centre hold it with their whole weight.
            held = jnp.where(w > 0, 0, model.w).sum()
            residual = jnp.maximum((1 - held) * residual - jnp.where(complete, held, 0), 0)
    least_df = jnp.full_like(p, shared.SMALLEST_DF)
    if free.df is not None:
        if rho is not None and model.targeted:
            # Shrinkage shortens the distances, which says nothing of the tails.
            d = d * (mean_u * (w * k).sum() / mm(w, u * d))
            least_df = jnp.where(rho > 0, shared.LEAST_SHRUNK_DF, least_df)
        A, B, fall = ((w * side).sum() for side in StudentT.score(free.df, m * d, s, m * k))
        # The move is Newton's for log(A/B) in log ν, or about Fisher's if that is shorter.
        nu, least = free.df, jnp.maximum(B, shared.LEAST_SCORE * A)
        newton, fisher = 1 + nu / (nu + m * p) - nu * fall / least, (m * p + 4) / (nu + m * p + 4)
        move = jnp.log(A / least) / lax.stop_gradient(jnp.maximum(newton, fisher))
        capped = (free.df >= shared.LARGEST_DF) & (A > B)
        if model.targeted:
            capped |= (free.df <= least_df) & (A < B)
        moves = moves._replace(df=jnp.where(capped, 0, jnp.clip(move, -1, 1)))
        residual = jnp.maximum(residual, jnp.where(capped, 0, free.df * abs(A - B)))
    return Sides(T, Aim(moves, unit, gap_kappa, least_df), f, residual, mean_u)


def _scaled_rows(model: Model, W: Array, location: Array | None) -> tuple[Array, Array, Array]:
    """Return the centred rows times s, each row's s, and the shares of the rows that count."""
    x = offsets_from(model, location)
    if model.family is Tyler:
        unit, length = polar(x)
        w = jnp.where(length > 0, model.w, 0)
        return unit, reciprocal(length), w * reciprocal(w.sum())
    reach = lax.stop_gradient(scale(abs(x), dense.diagonal(W)).max(1))
    s = 1 / jnp.clip(reach / _REACH, 1, jnp.finfo(reach.dtype).max ** _SCALE_POWER)
    return scale(x, s[:, None]), s, model.w


def active_identity(like: Array, active: Array | None) -> Array:
    return identity_like(like) if active is None else dense.unit_diagonal(active, like)


def within(A: Array, active: Array | None) -> Array:
    return A if active is None else jnp.where(active[None], A, 0)


def _shrink_scatter(S: Array, W: Array, rho: Array, active: Array | None) -> Array:
    """Return (1 − ρ) S + ρ (tr S / p) I, whitened."""
    L = within(invert_lower(W), active)
    size = jnp.maximum(dense.inner(L, mm(L, S)) / dimension(W, active), shared.LEAST_TARGET)
    return scale(S, 1 - rho) + scale(within(mm(W, adjoint(W)), active), rho * size)


def shrink_shape(T: Array, W: Array, rho: Array | None, active: Array | None) -> Array:
    """Return Chen, Wiesel and Hero's map, whitened: (1 − ρ) T + ρI, at the trace of Q."""
    if rho is None:
        return T
    L = within(invert_lower(W), active)
    trace_Q = dense.squared_norm(L)
    trace_A = (1 - rho) * trace(mm(mm(L, T), adjoint(L))) + rho * trace_Q
    target = scale(within(mm(W, adjoint(W)), active), trace_Q / dimension(W, active))
    return scale(scale(T, 1 - rho) + scale(target, rho), trace_Q / trace_A)
