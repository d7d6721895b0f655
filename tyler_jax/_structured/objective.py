"""The objective of a structured fit and its estimating equations, for any family.

The structure's variables define a matrix S, and Q = scale² S. Each evaluation finds the best scale
and degrees of freedom from the rows' distances alone, which costs O(n). So for every family the
objective ignores the scale of S, as Tyler's does, and the solver has no slow direction along it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._families import Family, Terms
from .._linalg.dense import abs2, epsilon, mm
from .._linalg.elementary import divide, exp, log
from .._linalg.rows import normalize_weights, safe_log, safe_reciprocal, subtract
from .._runtime import loops
from .._solvers.estimating_equations import df_step
from .structure import Gradient, Structure

_MAX_SCALE_STEPS = 20  # In one evaluation. The next goes on from where it ends.
_MAX_GROWTH, _MAX_DECAY = 16, 256  # The most by which such a step multiplies or divides scale².
# Q has collapsed onto a subspace once the least of the rows' squared distances is below the largest
# times eps to this power, or once the residual's rounding error exceeds the second number.
_COLLAPSE_EXPONENT, _MAX_ROUNDING_ERROR = 3, 0.1


class Rows(NamedTuple):
    """The centred rows, each divided by its largest entry so that no square overflows."""

    X: Array
    sizes: Array
    """Those largest entries. A row at the centre has the size 0."""
    w: Array
    """The weights, which sum to 1."""


class AuxiliaryParams(NamedTuple):
    """The unknowns other than the structure's variables. None stands for one that is not fitted."""

    location: Array | None
    scale: Array | None
    """The scale in Q = scale² S. 0 means that it is not yet initialised."""
    df: Array | None


class ObjectiveValue(NamedTuple):
    """The objective and the equations at one point."""

    f: Array
    f_error: Array
    log_det: Array
    """That of S."""
    distances: Array
    """The rows' Mahalanobis distances under S, not squared."""
    gradient: Gradient[Any]
    auxiliary: AuxiliaryParams
    moves: AuxiliaryParams
    """The next steps of the location, of log scale and of log df."""
    location_step_size: Array
    """The factor that turns the location's score into its step."""
    residual: Array
    is_degenerate: Array


def centred_rows(X: Array, w: Array, location: Array | None, drops_zeros: bool) -> Rows:
    """Centre and scale finite rows. With `drops_zeros`, a row at the centre gets no weight."""
    X = X if location is None else subtract(X, location[None])
    sizes, tiny = lax.stop_gradient(abs(X).max(1)), jnp.finfo(w.dtype).tiny
    sizes = jnp.where(sizes >= tiny, jnp.minimum(sizes, 1 / tiny), 0)
    w = normalize_weights(jnp.where(drops_zeros & (sizes == 0), 0, w))
    return Rows(X * divide(1, jnp.where(sizes > 0, sizes, 1))[:, None], sizes, w)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The objective for one data matrix."""

    structure: Structure[Any, Any]
    family: type[Family]
    parameter: Array | None
    """The family's df or q, if it is given."""
    shrinkage: Array | None
    p: int
    reals: int
    """2 for complex data, and otherwise 1."""

    def evaluate(
        self,
        variables: Any,
        auxiliary: AuxiliaryParams,
        rows: Rows,
        tol: Array | None = None,
        log_det: Array | None = None,
    ) -> ObjectiveValue:
        """Evaluate the objective and the equations. JAX can differentiate this if `tol` is None.

        Args:
            tol: the accuracy to which the scale and df are first fitted, or None to keep them.
            log_det: if given, the gradient gains a penalty that pins log det S to this value.
        """
        p, w, rho = self.p, rows.w, 0 if self.shrinkage is None else self.shrinkage
        matrix = self.structure.evaluate(variables, rows.X)
        d = jnp.where(rows.sizes > 0, matrix.d, 1 if self.family.scale_free else 0)
        if tol is not None and auxiliary.scale is not None:
            auxiliary = self._fit_scale_and_df(d, rows, auxiliary, tol)
        (u, v, loss), step_size, moves, residual = self._weights_and_steps(d, rows, auxiliary)

        # The weights are normalised so that the gradient has no part along the scale.
        mean = divide(mm(w, u * d), p)
        det_ratio = 1 if log_det is None else exp((log_det - matrix.log_det) / p)
        ridge = (
            None if self.shrinkage is None else det_ratio * divide(rho * p, matrix.trace_of_inverse)
        )
        gradient = matrix.gradient(det_ratio * (1 - rho) * divide(w * u, mean), ridge)
        residual = jnp.maximum(residual, gradient.residual + abs(mean - 1))

        if auxiliary.location is not None:
            score = mm((w * v).astype(rows.X.dtype), rows.X)
            moves = moves._replace(location=score * lax.stop_gradient(step_size))
            whitened = self.structure.evaluate(variables, score[None]).d[0]
            residual = jnp.maximum(residual, jnp.sqrt(whitened))

        terms = [(1 - rho) * mm(w, loss), matrix.log_det]
        if self.shrinkage is not None:
            terms.append(rho * p * log(divide(matrix.trace_of_inverse, p)))
        if auxiliary.scale is not None:
            terms.append((1 - rho) * 2 * p * log(auxiliary.scale))
        magnitude = abs(jnp.stack(terms)).sum() + p * gradient.error_in_eps
        # As Q collapses onto a subspace, the rows outside it move ever further away than the rest.
        counted = (w > 0) & (rows.sizes > 0)
        spread = jnp.where(counted, d, jnp.inf).min() / jnp.where(counted, d, 0).max()
        is_degenerate = spread < epsilon(d) ** _COLLAPSE_EXPONENT
        is_degenerate |= epsilon(d) * gradient.error_in_eps > _MAX_ROUNDING_ERROR
        if auxiliary.df is not None:
            is_degenerate |= auxiliary.df <= shared.MIN_DF
        return ObjectiveValue(
            f=jnp.stack(terms).sum(),
            f_error=4 * epsilon(d) * magnitude,
            log_det=matrix.log_det,
            distances=jnp.sqrt(jnp.where(rows.sizes > 0, d, 1)) * rows.sizes,
            gradient=gradient,
            auxiliary=auxiliary,
            moves=moves,
            location_step_size=step_size,
            residual=residual,
            is_degenerate=is_degenerate,
        )

    def _weights_and_steps(
        self, d: Array, rows: Rows, auxiliary: AuxiliaryParams
    ) -> tuple[Terms[Array], Array, AuxiliaryParams, Array]:
        """Apply the family to rows with the squared distances d.

        Return the rows' weights and losses; the factor that turns the location's score into its
        step; the steps of the scale and the df; and the larger of their residuals.
        """
        (_, sizes, w), (_, scale, df) = rows, auxiliary
        family, reals, k = self.family, self.reals, jnp.asarray(self.reals * self.p, d.dtype)
        if scale is None:
            unused = jnp.ones_like(k)  # Tyler's terms have no parameter, and ignore row scaling.
            u, v, loss = family.terms(unused, d, unused, k / reals)
            # Tyler's objective is that of the rows at length 1.
            loss -= self.p * safe_log(abs2(rows.X).sum(1))
            step_size = safe_reciprocal(mm(w, v * safe_reciprocal(sizes)))
            return (
                Terms(u, v, loss),
                step_size,
                AuxiliaryParams(None, None, None),
                jnp.zeros_like(k),
            )

        # So that nothing overflows, the family gets each row times s = min(1, scale/size).
        divisors = lax.stop_gradient(jnp.maximum(sizes, scale))
        s = jnp.maximum(divide(lax.stop_gradient(scale), divisors), jnp.finfo(d.dtype).tiny)
        ratio = divide(sizes, divisors) * divide(lax.stop_gradient(scale), scale)
        d = reals * d * ratio**2
        parameter = jnp.asarray(self.parameter if df is None else df)
        constants = family.constants(parameter, k)
        u, v, loss = family.terms(constants, d, s, k)

        # Σ wᵢuᵢdᵢ is concave in 1/scale², so Newton's method for Σ wᵢuᵢdᵢ = k converges in it.
        excess = divide(mm(w, u * d), k) - 1
        if family.has_df:  # This equal form keeps its digits where p is far above df.
            excess = (excess + 1 - mm(w, u * s * s)) * divide(parameter, parameter + k)
        slope = mm(w, u * d * (1 + family.weight_slope(constants, d, s))) / k
        change = 1 - excess / lax.stop_gradient(jnp.maximum(slope, epsilon(d) ** 2))
        move = -log(jnp.clip(change, 1 / _MAX_GROWTH, _MAX_DECAY)) / 2
        df_move, residual = None, 2 * abs(move)
        if df is not None:
            scores = tuple((w * term).sum() for term in family.score(df, d, s, k))
            df_move, df_residual = df_step(df, scores, k, None)
            residual = jnp.maximum(residual, df_residual)
        terms = Terms(u * ratio**2, v * ratio, loss / reals)
        return terms, scale / mm(w, v * s), AuxiliaryParams(None, move, df_move), residual

    def _fit_scale_and_df(
        self, d: Array, rows: Rows, start: AuxiliaryParams, tol: Array
    ) -> AuxiliaryParams:
        """Solve the equations of the scale and the df, for fixed squared distances d."""
        weights = normalize_weights(jnp.where(rows.sizes > 0, rows.w, 0))
        typical = exp(mm(weights, safe_log(rows.sizes) + safe_log(d / self.p) / 2))
        scale = jnp.asarray(start.scale)
        start = start._replace(scale=jnp.where(scale == 0, typical, scale))

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            current, _, count = carry
            *_, moves, residual = self._weights_and_steps(d, rows, current)
            current = current._replace(scale=current.scale * exp(jnp.asarray(moves.scale)))
            if current.df is not None:
                current = current._replace(
                    df=jnp.clip(
                        current.df * exp(jnp.asarray(moves.df)), shared.MIN_DF, shared.MAX_DF
                    )
                )
            return current, residual, count + 1

        def is_unfinished(carry: tuple[Any, ...]) -> Array:
            _, residual, count = carry
            return jnp.asarray((residual > tol / 4) & (count < _MAX_SCALE_STEPS))

        first: tuple[Any, ...] = start, jnp.full_like(tol, math.inf), jnp.int32(0)
        fitted: AuxiliaryParams = loops.while_loop(is_unfinished, step, first)[0]
        return fitted
