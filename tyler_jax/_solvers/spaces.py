"""The two sets of coordinates in which Anderson mixing runs. Both have the same methods.

A point has the whitener `W`, the objective `f`, a bound `residual`, the plain move `r` in its
coordinates, and `can_extrapolate`: whether r belongs to a sequence that may be extrapolated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import dense, passes
from .._linalg.dense import (
    identity_like,
    scale,
    spectral_norm_bound,
    square_mm,
    squared_norm,
    trace,
)
from .._linalg.factor import far_from_identity, first_order_whiten, log_det, shift_diagonal, whiten
from .._linalg.rows import safe_log, safe_reciprocal
from .._linalg.triangular import lower_mm_transposed
from .._problem import AuxiliaryParams, Problem, initial_auxiliary, is_scale_free
from .._runtime.branching import batched_cond
from .._thresholds import (
    FAR_FROM_IDENTITY,
    FIRST_ORDER_STEP_NORM,
    MAX_CONTRACTION_RATE,
    SAFE_LEVERAGE_DEFICIT,
    SAFE_LOG_WEIGHT_RANGE,
)
from .estimating_equations import AuxiliaryStep
from .evaluation import evaluate_iterate, update_auxiliary
from .starts import sample_whitener


class MatrixPoint(NamedTuple):
    W: Array
    f: Array
    residual: Array
    T: Array
    auxiliary: AuxiliaryParams | None
    auxiliary_step: AuxiliaryStep | None

    @property
    def can_extrapolate(self) -> Array:
        return jnp.bool_(True)

    @property
    def r(self) -> Array:
        rows, auxiliary_step = [self.T - identity_like(self.T)], self.auxiliary_step
        if auxiliary_step is not None and auxiliary_step.moves.location is not None:
            rows.append(auxiliary_step.moves.location[None])
        if auxiliary_step is not None and auxiliary_step.moves.df is not None:
            rows.append(scale(identity_like(self.T)[:1], auxiliary_step.moves.df))
        return jnp.concatenate(rows)


class MatrixSpace:
    """Moves are Hermitian matrices in the coordinates that the iterate whitens.

    These change little from one step to the next, so old moves are reused as they are. A free
    centre and a free log df each add a row below the matrix.
    """

    def start(self, problem: Problem, W: Array | None) -> MatrixPoint:
        W = sample_whitener(problem) if W is None else W
        return self._point(problem, W, initial_auxiliary(problem))

    def move(
        self, problem: Problem, point: MatrixPoint, extra: Array, plain: Array
    ) -> tuple[MatrixPoint, Array]:
        """Move by r + extra, or take Tyler's step if `plain`. Return the point and the move."""
        p, auxiliary = len(point.W), point.auxiliary
        extra = jnp.where(plain, 0, extra)
        move = point.r + extra

        def long_move() -> Array:
            # E ≈ exp(extra/2), so a move of any length keeps the matrix positive definite.
            E = identity_like(extra) + extra[:p] / 8
            E = square_mm(E, E)
            E = square_mm(E, E)
            M = square_mm(square_mm(E, point.T), dense.adjoint(E))
            # E is well conditioned, so only T can make M nearly singular.
            return whiten(shift_diagonal(M, point.residual**2 > FAR_FROM_IDENTITY), point.W)

        is_long = ~(squared_norm(move[:p]) < FIRST_ORDER_STEP_NORM**2)
        W = batched_cond(is_long, long_move, lambda: first_order_whiten(move[:p], point.W))
        if auxiliary is not None and point.auxiliary_step is not None and len(move) > p:
            auxiliary = update_auxiliary(
                point.W, auxiliary, AuxiliaryParams(move[p], move[-1, 0].real), point.auxiliary_step
            )
            if auxiliary.df is not None:
                move = move.at[-1, 0].set(
                    jnp.log(auxiliary.df / point.auxiliary.df).astype(move.dtype)
                )  # type: ignore[union-attr]
        return self._point(problem, W, auxiliary), move

    def certify(self, problem: Problem, point: MatrixPoint) -> MatrixPoint:
        return point

    def size(self, extra: Array) -> Array:
        """Return about the logarithm of the largest factor by which a move changes Q."""
        p = extra.shape[1]
        return jnp.sqrt(spectral_norm_bound(extra[:p]) ** 2 + squared_norm(extra[p:]))

    def _point(self, problem: Problem, W: Array, auxiliary: AuxiliaryParams | None) -> MatrixPoint:
        T, f, residual, auxiliary_step = evaluate_iterate(problem, W, auxiliary)
        return MatrixPoint(W, f, residual, _unscaled(problem, T), auxiliary, auxiliary_step)

    def relaxation(self, problem: Problem) -> float:
        """Cancel the mean eigenvalue of T's derivative, as it is for elliptical data."""
        n, p = problem.X.shape
        from_sphere = 1 / (p + 1) if jnp.iscomplexobj(problem.X) else 2 / (p + 2)
        if problem.shrinkage is not None or not is_scale_free(problem):
            return 1.0
        return 1 / (1 - min(max(p / n, from_sphere), MAX_CONTRACTION_RATE))


def _unscaled(problem: Problem, M: Array) -> Array:
    """Remove the scale where the equations leave it free. The plain map has trace Σ cᵢ = p."""
    is_plain = problem.shrinkage is None and problem.model is None
    return scale(M, len(M) / trace(M)) if is_scale_free(problem) and not is_plain else M


class WeightsPoint(NamedTuple):
    W: Array
    f: Array
    residual: Array
    can_extrapolate: Array
    r: Array
    t: Array
    """The log-weights: Q = Σ cᵢ exp(tᵢ) xᵢxᵢᴴ, if `can_extrapolate`."""
    Z: Array
    """The whitened rows Wxᵢ, as columns."""
    log_d: Array


class WeightsSpace:
    """Moves change the log-weights t, until each leverage τᵢ = cᵢ exp(tᵢ) dᵢ equals cᵢ."""

    def start(self, problem: Problem, W: Array | None) -> WeightsPoint:
        t = jnp.zeros_like(problem.c)
        point = self._point(problem, sample_whitener(problem) if W is None else W, t)
        if W is None:
            return point._replace(residual=point.residual + 1)
        return self.certify(problem, point)._replace(can_extrapolate=jnp.bool_(False))

    def certify(self, problem: Problem, point: WeightsPoint) -> WeightsPoint:
        """A step's own bound assumes that W whitens the weights exactly, so it cannot certify."""
        T = passes.column_gram(point.Z, problem.c * jnp.exp(-point.log_d))
        return point._replace(residual=spectral_norm_bound(T - identity_like(T)))

    def move(
        self, problem: Problem, point: WeightsPoint, extra: Array, plain: Array
    ) -> tuple[WeightsPoint, Array]:
        t = jnp.where(plain, -point.log_d, point.t + point.r + extra)
        t = jnp.where(problem.c > 0, t, 0)
        M = passes.column_gram(point.Z, problem.c * jnp.exp(t))
        size = trace(M) / len(M)
        M = scale(M, 1 / size)
        move = _centred(problem, t - point.t)
        mild = ~plain & (jnp.ptp(move) < SAFE_LOG_WEIGHT_RANGE)
        mild &= abs(_leverage_deficit(problem, point)) < SAFE_LEVERAGE_DEFICIT
        W = whiten(jnp.where(mild, M, shift_diagonal(M)), point.W)
        new = self._point(problem, W, t - jnp.log(size))
        # A raised diagonal leaves W from whitening M by at most 1.
        residual = jnp.where(far_from_identity(M) & ~mild, new.residual + 1, new.residual)
        return new._replace(residual=residual), move

    def redirect(self, problem: Problem, point: WeightsPoint, t: Array) -> WeightsPoint:
        """Make the next move go to the log-weights t, if they are finite."""
        r = _centred(problem, t - point.t)
        return point._replace(
            r=jnp.where(jnp.isfinite(r).all(), r, point.r), can_extrapolate=jnp.bool_(False)
        )

    def size(self, extra: Array) -> Array:
        return abs(extra).max()

    def relaxation(self, problem: Problem) -> float:
        return 1.0

    def _point(self, problem: Problem, W: Array, t: Array) -> WeightsPoint:
        c = problem.c
        Z = lower_mm_transposed(W, problem.X)
        log_d = safe_log(dense.abs2(Z).sum(0))
        excess = jnp.where(c > 0, t + log_d, 0)  # log(τ/c)
        # logit(c) − logit(τ) is the exact minimiser in one coordinate.
        odds = 1 - c * jnp.expm1(excess) * safe_reciprocal(1 - c)
        r = jnp.log(jnp.maximum(odds, dense.sqrt_epsilon(c))) - excess
        # I − T = Σ (1 − cᵢ/τᵢ) cᵢ exp(tᵢ) zᵢzᵢᴴ, and without the bracket that sum is I.
        residual = abs(jnp.expm1(-excess)).max()
        f = (c * log_d).sum() + log_det(W)
        return WeightsPoint(W, f, residual, jnp.bool_(True), _centred(problem, r), t, Z, log_d)


Space = MatrixSpace | WeightsSpace


def _leverage_deficit(problem: Problem, point: WeightsPoint) -> Array:
    """Return p − Σ τᵢ, which bounds how far a raised diagonal left W from whitening the weights."""
    return -(problem.c * jnp.expm1(point.t + point.log_d)).sum()


def _centred(problem: Problem, move: Array) -> Array:
    """Remove a common shift of the log-weights, which only scales Q."""
    mean = (problem.c * move).sum() / problem.X.shape[1]
    return jnp.where(problem.c > 0, move - mean, 0)
