"""The equation Q = T(Q) in the form that a matrix-free Frank-Wolfe step needs.

For every family and every rule of shrinkage, T(Q) = Σ aᵢ xᵢxᵢᴴ + B. The weights aᵢ follow from the
squared distances dᵢ in O(n), and the p x p matrix B from Q and Q⁻¹ in O(p²). So a product with T
costs O(np + p²), as one with the paper's gradient does, and T is never formed.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._families import Family, Terms, Tyler
from .._linalg.dense import abs2, adjoint, identity_like, inner, mm, scale, trace
from .._linalg.elementary import divide
from .._linalg.factor import invert_lower
from .._problem import (
    AuxiliaryParams,
    Problem,
    dimension,
    has_scaled_target,
    mask_inactive,
    reals_per_entry,
)
from .._thresholds import MIN_TARGET_SCALE
from .estimating_equations import WhitenedRows, family_constants


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class FixedPointEquation:
    """This holds all that T(Q) depends on, except the rows and Q.

    The location, df and imputed entries are fixed. The matrices are in the rows' coordinates.
    """

    family: type[Family] = dataclasses.field(metadata={"static": True})
    constants: Array
    """The result of the family's `constants`, or the present estimate of df."""
    w: Array
    """The rows' weights, which sum to 1."""
    s: Array
    """The factor by which each row has been multiplied, so that no square overflows."""
    k: Array
    """The number of observed entries, for each row or for all."""
    p: Array
    """The dimension of the fit."""
    shrinkage: Array | None = None
    target: Array | None = None
    """The shrinkage target P, or None for the identity."""
    target_inverse: Array | None = None
    """P⁻¹, or None for the identity."""
    target_distances: Array | None = None
    """Each row's xᵢᴴP⁻¹xᵢ, if the family fixes Q's scale and P is scaled to the data. Else None."""
    imputed_covariance: Array | None = None
    """The weighted sum of the missing entries' conditional covariances."""
    active: Array | None = None
    """For a fit of lower rank, the coordinates that span its subspace."""
    trace_outside: Array | None = None
    """For a solve in the rows' span, the part of tr P⁻¹Q that lies outside that span."""
    inverse_trace_outside: Array | None = None
    """For such a solve, the part of tr PQ⁻¹ that lies outside the span."""

    def terms(self, d: Array, reals: int) -> Terms[Array]:
        """Return the family's weights and loss at the squared distances d."""
        d = jnp.where(self.w > 0, d, 1)
        return self.family.terms(self.constants, reals * d, self.s, reals * self.k)

    def target_trace(self, Q_inv: Array) -> Array:
        """Return tr PQ⁻¹, for the target P."""
        return _trace_of_product(self.target, Q_inv, self.inverse_trace_outside)


class FixedPointMap(NamedTuple):
    """The matrix T(Q) = Σ aᵢ xᵢxᵢᴴ + B at one iterate Q."""

    coefficients: Array
    """The aᵢ = α wᵢ u(dᵢ)."""
    data_coefficient: Array
    """The factor α, which the rule of shrinkage gives."""
    B: Array | None
    """The terms of the target and of the missing entries, or None if there are none."""
    whitened_trace: Array
    """tr Q⁻¹T, which is p at the solution."""


def tyler_equation(problem: Problem) -> FixedPointEquation:
    """Return the equation of a problem that has no `model`: Tyler's, shrunk to the identity."""
    p, c = dimension(problem.X, None), problem.c
    return FixedPointEquation(
        family=Tyler,
        constants=jnp.zeros_like(p),
        w=divide(c, p),
        s=jnp.ones_like(p),
        k=p,
        p=p,
        shrinkage=problem.shrinkage,
    )


def equation_at(
    problem: Problem,
    W: Array,
    auxiliary: AuxiliaryParams | None,
    rows: WhitenedRows | None,
    whitened: bool,
) -> tuple[Array, FixedPointEquation]:
    """Return the rows and the equation at the iterate with this whitener, location and df.

    `rows` are those of `whiten_rows`, for a problem that has a `model`. With `whitened` the results
    are in the coordinates in which the iterate is I, and otherwise in the data's.
    """
    X, equation, model = problem.X, tyler_equation(problem), problem.model
    root, active = identity_like(W), None  # The target is root rootᴴ.
    if model is not None and rows is not None:
        X, active, C = rows.x, model.active, rows.imputed and rows.imputed.covariance
        root = root if model.target_root is None else model.target_root
        if C is not None and not whitened:
            L = invert_lower(W)
            C = mm(mm(L, C), adjoint(L))
        equation = FixedPointEquation(
            family=model.family,
            constants=family_constants(model, None if auxiliary is None else auxiliary.df),
            w=rows.w,
            s=rows.s,
            k=rows.k,
            p=dimension(W, active),
            shrinkage=problem.shrinkage,
            imputed_covariance=C,
            active=active,
        )
    if whitened:
        X, root = mm(X, W.T) if rows is None else rows.Z.T, mm(W, root)
    if problem.shrinkage is None:
        return X, equation
    root, inverse_root = mask_inactive(root, active), mask_inactive(invert_lower(root), active)
    return X, dataclasses.replace(
        equation,
        target=mm(root, adjoint(root)),
        target_inverse=mm(adjoint(inverse_root), inverse_root),
        target_distances=abs2(mm(X, inverse_root.T)).sum(1) if has_scaled_target(problem) else None,
    )


def fixed_point_map(
    equation: FixedPointEquation, Q: Array, Q_inv: Array, d: Array
) -> FixedPointMap:
    """Return T(Q), by the rules of `shrinkage_rules.py`, for rows with the squared distances d.

    For Tyler's estimator, T is scaled so that tr Q⁻¹T = p. With shrinkage it is then the map of
    Wiesel's objective, whose weight r is 1 − α.
    """
    family, rho, p, C = equation.family, equation.shrinkage, equation.p, equation.imputed_covariance
    wu = equation.w * equation.terms(d, reals_per_entry(Q)).u
    alpha, B = jnp.ones_like(p), C
    whitened_trace = mm(wu, d) + (0 if C is None else inner(C, Q_inv))
    if rho is not None:
        alpha, beta = _shrinkage_coefficients(equation, rho, Q, wu)
        whitened_trace = alpha * whitened_trace + beta * equation.target_trace(Q_inv)
        if family.scale_free:
            to_trace_p = divide(p, whitened_trace)
            alpha, beta, whitened_trace = alpha * to_trace_p, beta * to_trace_p, p
        B = scale(identity_like(Q) if equation.target is None else equation.target, beta)
        B = B if C is None else B + scale(C, alpha)
    if equation.active is not None:  # The gradient is 0 outside a subspace of lower rank.
        outside = jnp.where(~equation.active[:, None] & ~equation.active[None], Q, 0)
        B = outside if B is None else B + outside
    return FixedPointMap(alpha * wu, alpha, B, whitened_trace)


def _shrinkage_coefficients(
    equation: FixedPointEquation, rho: Array, Q: Array, wu: Array
) -> tuple[Array, Array]:
    """Return the α and β with T = αS + βP, for the unshrunk map S and the target P."""
    P_inv, C = equation.target_inverse, equation.imputed_covariance
    if equation.family.scale_free:
        size = _trace_of_product(P_inv, Q, equation.trace_outside)
        return 1 - rho, rho * divide(size, equation.p)
    if equation.target_distances is None:
        return 1 - rho, rho
    mean_u = mm(wu, equation.s * equation.s) if equation.family.is_likelihood else 1
    size = mm(wu, equation.target_distances) + (0 if C is None else _trace_of_product(P_inv, C))
    mean_variance = jnp.maximum(divide(size, mean_u * equation.p), MIN_TARGET_SCALE)
    return divide(1 - rho, mean_u), rho * mean_variance


def _trace_of_product(A: Array | None, B: Array, offset: Array | None = None) -> Array:
    """Return tr AB + offset, for Hermitian matrices. A is the identity if it is None."""
    return (trace(B) if A is None else inner(A, B)) + (0 if offset is None else offset)
