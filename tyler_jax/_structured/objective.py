"""The objective of a structured fit and its estimating equations, for any family.

The structure's variables give Q only up to scale. Each evaluation finds the best scale and degrees
of freedom from the rows' distances alone, which costs O(n). So every family's objective is free of
scale, as Tyler's is, and the solver has no slow direction along the scale.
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
_MAX_SCALE_CHANGE = 16  # The factor by which one of those steps may change the scale.


class Rows(NamedTuple):
    """The centred rows, each divided by its largest entry so that no square overflows."""

    X: Array
    sizes: Array
    """Those largest entries. A row at the centre has the size 0."""
    w: Array
    """The weights, which sum to 1."""


class Auxiliary(NamedTuple):
    """The unknowns other than the structure's variables. None stands for one that is not fitted."""

    location: Array | None
    scale: Array | None
    """The scatter is the square of this, times the matrix of the variables. 0 asks for a start."""
    df: Array | None


class Values(NamedTuple):
    """The objective and the equations at one point."""

    f: Array
    f_error: Array
    log_det: Array
    """That of the matrix of the variables."""
    distances: Array
    """The rows' Mahalanobis distances under that matrix, not squared."""
    gradient: Gradient[Any]
    auxiliary: Auxiliary
    moves: Auxiliary
    """The fixed-point steps of the location, and of the logarithms of the scale and the df."""
    location_unit: Array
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
        auxiliary: Auxiliary,
        rows: Rows,
        tol: Array | None = None,
        log_det: Array | None = None,
    ) -> Values:
        """Evaluate the objective and the equations. JAX can differentiate this if `tol` is None.

        Args:
            tol: the accuracy to which the scale and df are first fitted, or None to keep them.
            log_det: if given, the gradient is that of f plus a penalty that holds log det here.
        """
        p, w, rho = self.p, rows.w, 0 if self.shrinkage is None else self.shrinkage
        at = self.structure.evaluate(variables, rows.X)
        d = jnp.where(rows.sizes > 0, at.d, 1 if self.family.scale_free else 0)
        if tol is not None and auxiliary.scale is not None:
            auxiliary = self._fit_scale_and_df(d, rows, auxiliary, tol)
        (u, v, loss), unit, moves, residual = self._weigh(d, rows, auxiliary)

        # The weights are normalised so that the gradient has no part along the scale.
        mean = divide(mm(w, u * d), p)
        factor = 1 if log_det is None else exp((log_det - at.log_det) / p)
        ridge = None if self.shrinkage is None else factor * divide(rho * p, at.trace_of_inverse)
        gradient = at.gradient(factor * (1 - rho) * divide(w * u, mean), ridge)
        residual = jnp.maximum(residual, gradient.residual + abs(mean - 1))

        if auxiliary.location is not None:
            score = mm((w * v).astype(rows.X.dtype), rows.X)
            moves = moves._replace(location=score * lax.stop_gradient(unit))
            whitened = self.structure.evaluate(variables, score[None]).d[0]
            residual = jnp.maximum(residual, jnp.sqrt(whitened))

        terms = [(1 - rho) * mm(w, loss), at.log_det]
        if self.shrinkage is not None:
            terms.append(rho * p * log(divide(at.trace_of_inverse, p)))
        if auxiliary.scale is not None:
            terms.append((1 - rho) * 2 * p * log(auxiliary.scale))
        magnitude = abs(jnp.stack(terms)).sum() + p * gradient.amplification
        # As Q collapses onto a subspace, the rows outside it move ever further away than the rest.
        counted = (w > 0) & (rows.sizes > 0)
        spread = jnp.where(counted, d, jnp.inf).min() / jnp.where(counted, d, 0).max()
        is_degenerate = (spread < epsilon(d) ** 3) | (epsilon(d) * gradient.amplification > 0.1)
        if auxiliary.df is not None:
            is_degenerate |= auxiliary.df <= shared.MIN_DF
        return Values(
            f=jnp.stack(terms).sum(),
            f_error=4 * epsilon(d) * magnitude,
            log_det=at.log_det,
            distances=jnp.sqrt(jnp.where(rows.sizes > 0, d, 1)) * rows.sizes,
            gradient=gradient,
            auxiliary=auxiliary,
            moves=moves,
            location_unit=unit,
            residual=residual,
            is_degenerate=is_degenerate,
        )

    def _weigh(
        self, d: Array, rows: Rows, auxiliary: Auxiliary
    ) -> tuple[Terms[Array], Array, Auxiliary, Array]:
        """Apply the family to rows with the squared distances d.

        Return the rows' weights and losses; the factor that turns the location's score into its
        step; the steps of the scale and the df; and the larger of their residuals.
        """
        (_, sizes, w), (_, scale, df) = rows, auxiliary
        family, reals, k = self.family, self.reals, jnp.asarray(self.reals * self.p, d.dtype)
        if scale is None:
            u, v, loss = family.terms(k, d, k, k / reals)
            # Tyler's objective is that of the rows at length 1.
            loss -= self.p * safe_log(abs2(rows.X).sum(1))
            unit = safe_reciprocal(mm(w, v * safe_reciprocal(sizes)))
            return Terms(u, v, loss), unit, Auxiliary(None, None, None), jnp.zeros_like(k)

        # A family takes rows in units of the scale that have been multiplied by some s ≤ 1.
        divisors = lax.stop_gradient(jnp.maximum(sizes, scale))
        s = jnp.maximum(divide(lax.stop_gradient(scale), divisors), jnp.finfo(d.dtype).tiny)
        ratio = divide(sizes, divisors) * divide(lax.stop_gradient(scale), scale)
        d = reals * d * ratio**2
        parameter = jnp.asarray(self.parameter if df is None else df)
        constants = family.constants(parameter, k)
        u, v, loss = family.terms(constants, d, s, k)

        # Σ wud = p is concave in 1/scale², so Newton's method converges in that variable.
        excess = divide(mm(w, u * d), k) - 1
        if family.has_df:  # This equal form keeps its digits where p is far above df.
            excess = (excess + 1 - mm(w, u * s * s)) * divide(parameter, parameter + k)
        slope = mm(w, u * d * (1 + family.weight_slope(constants, d, s))) / k
        change = 1 - excess / lax.stop_gradient(jnp.maximum(slope, epsilon(d) ** 2))
        move = -log(jnp.clip(change, 1 / _MAX_SCALE_CHANGE, _MAX_SCALE_CHANGE**2)) / 2
        df_move, residual = None, 2 * abs(move)
        if df is not None:
            scores = tuple((w * term).sum() for term in family.score(df, d, s, k))
            df_move, df_residual = df_step(df, scores, k, None)
            residual = jnp.maximum(residual, df_residual)
        terms = Terms(u * ratio**2, v * ratio, loss / reals)
        return terms, scale / mm(w, v * s), Auxiliary(None, move, df_move), residual

    def _fit_scale_and_df(self, d: Array, rows: Rows, start: Auxiliary, tol: Array) -> Auxiliary:
        """Solve the equations of the scale and the df, for fixed squared distances d."""
        weights = normalize_weights(jnp.where(rows.sizes > 0, rows.w, 0))
        typical = exp(mm(weights, safe_log(rows.sizes) + safe_log(d / self.p) / 2))
        scale = jnp.asarray(start.scale)
        start = start._replace(scale=jnp.where(scale == 0, typical, scale))

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            at, _, count = carry
            *_, moves, residual = self._weigh(d, rows, at)
            at = at._replace(scale=at.scale * exp(jnp.asarray(moves.scale)))
            if at.df is not None:
                at = at._replace(
                    df=jnp.clip(at.df * exp(jnp.asarray(moves.df)), shared.MIN_DF, shared.MAX_DF)
                )
            return at, residual, count + 1

        def is_unfinished(carry: tuple[Any, ...]) -> Array:
            _, residual, count = carry
            return jnp.asarray((residual > tol / 4) & (count < _MAX_SCALE_STEPS))

        first: tuple[Any, ...] = start, jnp.full_like(tol, math.inf), jnp.int32(0)
        fitted: Auxiliary = loops.while_loop(is_unfinished, step, first)[0]
        return fitted
