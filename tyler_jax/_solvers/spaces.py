"""The two parametrisations of Q in which Anderson mixing runs: the matrix, or the rows' weights."""

from typing import NamedTuple, Protocol, TypeVar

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
from .._linalg.elementary import divide, exp, expm1, log
from .._linalg.factor import (
    far_from_identity,
    first_order_whiten,
    log_det,
    shift_diagonal,
    whiten,
)
from .._linalg.rows import safe_log, safe_reciprocal
from .._linalg.triangular import lower_mm_transposed
from .._problem import AuxiliaryParams, Problem, initial_auxiliary, is_plain_tyler, is_scale_free
from .._runtime.branching import batched_cond
from .._thresholds import (
    FAR_FROM_IDENTITY,
    FIRST_ORDER_STEP_NORM,
    MAX_CONTRACTION_RATE,
    SAFE_LEVERAGE_DEFICIT,
    SAFE_LOG_WEIGHT_RANGE,
)
from .estimating_equations import AuxiliaryStep
from .evaluation import (
    distance_from_identity,
    evaluate_iterate,
    spherical_contraction_rate,
    update_auxiliary,
)
from .starts import sample_whitener

P = TypeVar("P")


class Space(Protocol[P]):
    """A parametrisation of the iterate, whose points have the type P.

    A point has the whitener `W`, the objective `f`, a bound `residual`, and the fixed-point step
    `r` in the space's coordinates. Its `can_extrapolate` tells whether that r may enter the mixing.
    """

    def start(self, problem: Problem, W: Array | None) -> P:
        """Return the point whose whitener is W, or the default start if W is None."""

    def move(
        self, problem: Problem, point: P, correction: Array, factor: Array, plain: Array
    ) -> tuple[P, Array]:
        """Return the point after the move r + factor · correction, and that move.

        If `plain`, the move is Tyler's step.
        """

    def certify(self, problem: Problem, point: P) -> P:
        """Return the point with a `residual` that holds as a certificate."""

    def size(self, correction: Array) -> Array:
        """Return about the logarithm of the largest factor by which a move changes Q."""

    def relaxation(self, problem: Problem) -> float:
        """Return the factor by which to lengthen the fixed-point step."""


class MatrixPoint(NamedTuple):
    """An iterate of `MatrixSpace`, and what a pass over the data finds there."""

    W: Array
    f: Array
    residual: Array
    T: Array
    """The next iterate of the fixed-point iteration, whitened by W."""
    auxiliary: AuxiliaryParams | None
    auxiliary_step: AuxiliaryStep | None

    @property
    def can_extrapolate(self) -> Array:
        return jnp.bool_(True)

    @property
    def r(self) -> Array:
        """The fixed-point step T − I, with a row appended for each of the location and log df."""
        rows, step = [self.T - identity_like(self.T)], self.auxiliary_step
        if step is not None and step.moves.location is not None:
            rows.append(step.moves.location[None])
        if step is not None and step.moves.df is not None:
            rows.append(scale(identity_like(self.T)[:1], step.moves.df))
        return jnp.concatenate(rows)


class MatrixSpace(Space[MatrixPoint]):
    """The space whose moves are Hermitian matrices, in the coordinates that the iterate whitens.

    Those coordinates change little from one step to the next, so old moves are reused as they are.
    """

    def start(self, problem: Problem, W: Array | None) -> MatrixPoint:
        W = sample_whitener(problem) if W is None else W
        return self._point(problem, W, initial_auxiliary(problem))

    def move(
        self, problem: Problem, point: MatrixPoint, correction: Array, factor: Array, plain: Array
    ) -> tuple[MatrixPoint, Array]:
        p, auxiliary, step = len(point.W), point.auxiliary, point.auxiliary_step
        # `size` has the same product, so XLA computes it once.
        square = square_mm(correction[:p], correction[:p])
        factor = jnp.where(plain, 0, factor)

        def scaled(A: Array, by: Array) -> Array:
            return jnp.where(by == 0, 0, scale(A, by))  # A may have overflowed.

        move = dense.reduction_fusion_barrier(point.r + scaled(correction, factor))

        def long_move() -> Array:
            # E = (I + C/8)⁴ is about exp(C/2), for the scaled correction C. So a move of any length
            # keeps the matrix positive definite.
            root = scaled(correction[:p], factor / 4) + scaled(square, factor**2 / 64)
            root += identity_like(root)
            E = square_mm(root, root)
            M = square_mm(square_mm(E, point.T), dense.adjoint(E))
            # E is well conditioned, so only T can make M nearly singular.
            return whiten(shift_diagonal(M, point.residual**2 > FAR_FROM_IDENTITY), point.W)

        is_long = ~(squared_norm(move[:p]) < FIRST_ORDER_STEP_NORM**2)
        W = batched_cond(is_long, long_move, lambda: first_order_whiten(move[:p], point.W))
        if auxiliary is not None and step is not None and len(move) > p:
            old_df, moves = auxiliary.df, AuxiliaryParams(move[p], move[-1, 0].real)
            auxiliary = update_auxiliary(point.W, auxiliary, step._replace(moves=moves))
            if auxiliary.df is not None and old_df is not None:  # A bound may have cut df's move.
                move = move.at[-1, 0].set(log(auxiliary.df / old_df).astype(move.dtype))
        return self._point(problem, W, auxiliary), move

    def certify(self, problem: Problem, point: MatrixPoint) -> MatrixPoint:
        return point

    def size(self, correction: Array) -> Array:
        p = correction.shape[1]
        return jnp.sqrt(spectral_norm_bound(correction[:p]) ** 2 + squared_norm(correction[p:]))

    def relaxation(self, problem: Problem) -> float:
        """Return 1/(1 − rate), for the mean contraction rate of Tyler's step on elliptical data."""
        if problem.shrinkage is not None or not is_scale_free(problem):
            return 1.0
        n, p = problem.X.shape
        spherical_rate = spherical_contraction_rate(problem.X)
        return 1 / (1 - min(max(p / n, spherical_rate), MAX_CONTRACTION_RATE))

    def _point(self, problem: Problem, W: Array, auxiliary: AuxiliaryParams | None) -> MatrixPoint:
        T, f, residual, auxiliary_step = evaluate_iterate(problem, W, auxiliary)
        # Where the equations leave the scale free, T must not move it. Tyler's own T has trace p.
        if is_scale_free(problem) and not is_plain_tyler(problem):
            T = scale(T, divide(len(T), trace(T)))
        return MatrixPoint(W, f, residual, T, auxiliary, auxiliary_step)


class WeightsPoint(NamedTuple):
    """An iterate of `WeightsSpace`, and what a pass over the data finds there."""

    W: Array
    f: Array
    residual: Array
    can_extrapolate: Array
    """False at a start that is not a weighted sum of the rows' outer products."""
    r: Array
    t: Array
    """The log-weights, with Q = Σ cᵢ exp(tᵢ) xᵢxᵢᴴ."""
    Z: Array
    """The whitened rows Wxᵢ, as columns."""
    log_d: Array
    """The logarithms of their squared lengths dᵢ."""


class WeightsSpace(Space[WeightsPoint]):
    """The space of the log-weights t in Q = Σ cᵢ exp(tᵢ) xᵢxᵢᴴ, for Tyler's unshrunk estimator.

    At the solution each row's leverage τᵢ = cᵢ exp(tᵢ) dᵢ equals its weight cᵢ.
    """

    def start(self, problem: Problem, W: Array | None) -> WeightsPoint:
        t = jnp.zeros_like(problem.c)
        point = self._point(problem, sample_whitener(problem) if W is None else W, t)
        if W is None:  # A ridge may have been added to the start, so widen the bound by 1.
            return point._replace(residual=point.residual + 1)
        return self.certify(problem, point)._replace(can_extrapolate=jnp.bool_(False))

    def certify(self, problem: Problem, point: WeightsPoint) -> WeightsPoint:
        """Take the residual from Tyler's map. A step's own bound assumes that W whitens exactly."""
        T, _ = passes.whitened_tyler_map(point.Z, problem.c)
        return point._replace(residual=distance_from_identity(T))

    def move(
        self, problem: Problem, point: WeightsPoint, correction: Array, factor: Array, plain: Array
    ) -> tuple[WeightsPoint, Array]:
        t = jnp.where(plain, -point.log_d, point.t + point.r + factor * correction)
        t = jnp.where(problem.c > 0, t, 0)
        M = passes.column_gram(point.Z, problem.c * exp(t))
        mean_eigenvalue = trace(M) / len(M)
        M = scale(M, divide(1, mean_eigenvalue))
        move = _without_common_shift(problem, t - point.t)
        well_conditioned = ~plain & (jnp.ptp(move) < SAFE_LOG_WEIGHT_RANGE)
        well_conditioned &= abs(_leverage_deficit(problem, point)) < SAFE_LEVERAGE_DEFICIT
        W = whiten(jnp.where(well_conditioned, M, shift_diagonal(M)), point.W)
        new = self._point(problem, W, t - log(mean_eigenvalue))
        # If a ridge was added to M, the new W whitens it with an error of up to 1 in norm.
        shifted = far_from_identity(M) & ~well_conditioned
        return new._replace(residual=jnp.where(shifted, new.residual + 1, new.residual)), move

    def redirect(self, problem: Problem, point: WeightsPoint, t: Array) -> WeightsPoint:
        """Make the next move go to the log-weights t, if they are finite."""
        r = _without_common_shift(problem, t - point.t)
        r = jnp.where(jnp.isfinite(r).all(), r, point.r)
        return point._replace(r=r, can_extrapolate=jnp.bool_(False))

    def size(self, correction: Array) -> Array:
        return abs(correction).max()

    def relaxation(self, problem: Problem) -> float:
        return 1.0

    def _point(self, problem: Problem, W: Array, t: Array) -> WeightsPoint:
        c = problem.c
        Z = lower_mm_transposed(W, problem.X)
        log_d = safe_log(dense.abs2(Z).sum(0))
        excess = jnp.where(c > 0, t + log_d, 0)  # log(τ/c)
        # The step logit(c) − logit(τ) is the exact minimiser in one coordinate.
        complement_ratio = 1 - c * expm1(excess) * safe_reciprocal(1 - c)  # (1 − τ)/(1 − c)
        r = log(jnp.maximum(complement_ratio, dense.sqrt_epsilon(c))) - excess
        # I − T = Σ (1 − cᵢ/τᵢ) cᵢ exp(tᵢ) zᵢzᵢᴴ, and without the bracket that sum is I.
        residual = abs(expm1(-excess)).max()
        f = (c * log_d).sum() + log_det(W)
        r = _without_common_shift(problem, r)
        return WeightsPoint(W, f, residual, jnp.bool_(True), r, t, Z, log_d)


def _leverage_deficit(problem: Problem, point: WeightsPoint) -> Array:
    """Return p − Σ τᵢ, which bounds how far a shifted diagonal left W from whitening exactly."""
    return -(problem.c * expm1(point.t + point.log_d)).sum()


def _without_common_shift(problem: Problem, move: Array) -> Array:
    """Subtract the mean from a move of the log-weights, as a common shift only scales Q."""
    mean = (problem.c * move).sum() / problem.X.shape[1]
    return jnp.where(problem.c > 0, move - mean, 0)
