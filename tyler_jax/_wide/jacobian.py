"""The Jacobian of the equations for the rows' weights, in closed form.

With Kᵢⱼ = xᵢᴴQ⁻¹xⱼ, a change in the coefficient bⱼ changes dᵢ by −|Kᵢⱼ|² times as much. All other
terms are of rank one, or come from the move of a joint location.
"""

from .. import _thresholds as shared
from .._backends import A, Backend
from .._backends.generic import safe_divide
from .._linalg.dense import abs2
from . import equations
from .equations import Iterate, Unknowns
from .problem import WideProblem, normalized

_DF_DIFFERENCE = 0.02  # The relative step in df of a central difference.


def jacobian(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], iterate: Iterate[A], K: A
) -> tuple[A, A, A, A]:
    """Return the four blocks of the Jacobian: a matrix, a column, a row and a number.

    The equations are the logarithms of `weight_ratios`, and then `scalar_equation`. The unknowns
    are log u, and then log df or the coincident fraction. The small effect of Tyler's joint
    location on an automatic shrinkage factor is left out.
    """
    xp, reals = backend.xp, problem.reals
    d, (u, df, coincident, fraction) = K.diagonal().real, unknowns
    by_products = _distance_jacobian_in_weights(backend, problem, iterate, K)
    by_log_u = by_products * (iterate.w * u)
    if problem.spec.joint:
        by_log_u += _distance_jacobian_in_location(backend, problem, unknowns, iterate, K)
    inverse_d = safe_divide(backend, 1, d)
    slopes = weight_slopes(backend, problem, unknowns, d)
    # The shift keeps the matrix regular where a row's leverage is 1 to working precision.
    diagonal = 1 + shared.ROUNDING_SLACK * xp.finfo(d.dtype).eps
    matrix = (slopes * inverse_d)[:, None] * by_log_u - diagonal * xp.eye(len(d), dtype=d.dtype)

    if df is not None:
        column = (df / (df + reals * problem.p) - 1 - slopes) * (problem.weights > 0)
        ends = (unknowns._replace(df=df * (1 + k * _DF_DIFFERENCE)) for k in (1, -1))
        above, below = (equations.scalar_equation(backend, problem, end, d) for end in ends)
        row = backend.mm(_df_equation_gradient(backend, problem, df, d) * inverse_d, by_log_u)
        return matrix, column, row, (above - below) / (2 * _DF_DIFFERENCE)
    if coincident is not None:
        given = normalized(backend, problem.weights)
        own = given * coincident / (given * xp.where(coincident, fraction, 1)).sum()
        by_fraction = backend.mm(by_products, u * (own - iterate.w * own.sum()))
        j = coincident.argmax()
        factor = inverse_d[j] ** 2
        return (
            matrix,
            slopes * inverse_d * by_fraction,
            factor * by_log_u[j],
            factor * by_fraction[j],
        )
    return matrix, xp.zeros_like(d), xp.zeros_like(d), -xp.ones((), d.dtype)


def weight_slopes(backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], d: A) -> A:
    """Return ∂ log u(dᵢ)/∂ log dᵢ, or 0 for a row with no equation."""
    constants = problem.constants if unknowns.df is None else unknowns.df
    slopes = problem.spec.family.weight_slope(constants, problem.reals * d, problem.s, backend)
    return backend.xp.where(equations.has_unknown_weight(problem, unknowns), slopes, 0)


def _trace_effect(backend: Backend[A], problem: WideProblem[A], iterate: Iterate[A], K: A) -> A:
    """Return ∂dᵢ/∂τ through α and γ, for the trace τ = Σ wⱼuⱼ‖xⱼ‖² before shrinkage."""
    d = K.diagonal().real
    if problem.spec.family.scale_free:  # Q is divided by a number that is linear in τ.
        return d * iterate.gamma / problem.p
    if not problem.spec.target_given:
        return backend.xp.zeros_like(d)
    trace = (iterate.w * iterate.u * abs2(iterate.rows).sum(1)).sum()
    from_target = d - backend.mm(abs2(K), iterate.b)
    return -from_target * safe_divide(backend, 1, trace) * _target_is_free(iterate)


def _target_is_free(iterate: Iterate[A]) -> A:
    """Tell whether the target's scale follows the data, and is not at its floor."""
    return iterate.alpha > iterate.shrinkage * shared.MIN_TARGET_SCALE


def _distance_jacobian_in_weights(
    backend: Backend[A], problem: WideProblem[A], iterate: Iterate[A], K: A
) -> A:
    """Return the matrix of ∂dᵢ/∂(wⱼuⱼ) at a fixed location."""
    xp, squares, s = backend.xp, abs2(K), problem.s
    squared_norms = abs2(iterate.rows).sum(1)
    out = (
        _trace_effect(backend, problem, iterate, K)[:, None] * squared_norms
        - iterate.gamma * squares
    )
    if problem.spec.family.is_likelihood and problem.spec.target_given:
        # The mean of u divides γ, and also α unless that is at its floor.
        part = xp.where(_target_is_free(iterate), K.diagonal().real, backend.mm(squares, iterate.b))
        out += part[:, None] * (s * s / (iterate.w * iterate.u * s * s).sum())
    return out


def _distance_jacobian_in_location(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], iterate: Iterate[A], K: A
) -> A:
    """Return the matrix of ∂dᵢ/∂ log uⱼ through the move of the rows.

    A change δ in log uⱼ moves row i by δ aᵢqⱼxⱼ. With a free location, q has the rows' weights in
    it and a = −s, so all rows move. With a location on a row, q has their weights in the score,
    and a marks the coincident rows, which stand for that score.
    """
    xp, (u, _, coincident, _), rows = backend.xp, unknowns, iterate.rows
    a, q = -problem.s, equations.location_weights(backend, problem, unknowns)
    if coincident is not None:
        a = xp.where(coincident.any(), coincident, a)
        q = xp.where(coincident.any(), equations.score_weights(backend, problem, u, coincident), q)
    q = q if problem.spec.family.is_likelihood else q / 2  # The location's weight is u, or √u.
    largest = abs(a).max()
    a, q = a / largest, q * largest
    direct = (K * (a - backend.mm(iterate.b * a, K))[:, None]).real
    of_trace = backend.mm(rows, backend.mm(iterate.w * u * a, rows).conj()).real
    return 2 * (direct + _trace_effect(backend, problem, iterate, K)[:, None] * of_trace) * q


def _df_equation_gradient(backend: Backend[A], problem: WideProblem[A], df: A, d: A) -> A:
    """Return the gradient in log d of the equation for df, whose right side is the mean of
    u − 1 − log u."""
    family, s, reals = problem.spec.family, problem.s, problem.reals
    w = normalized(backend, problem.weights)

    def weights_and_slopes(d: A) -> tuple[A, A]:
        u = equations.family_terms(backend, problem, df, d).u
        return u, family.weight_slope(df, reals * backend.xp.where(w > 0, d, 1), s, backend)

    u, slopes = weights_and_slopes(equations.df_distances(backend, problem, df, d))
    gradient = w * (u * s * s - 1) * slopes
    if problem.spec.target_given:  # Add the effect of the common factor in `df_distances`.
        u, slopes = weights_and_slopes(d)
        in_mean, in_product = normalized(backend, w * u * s * s), normalized(backend, w * u * d)
        gradient += gradient.sum() * (in_mean * slopes - in_product * (1 + slopes))
    left, right = equations.df_scores(backend, problem, df, d)
    return backend.xp.where(right > shared.MIN_SCORE_RATIO * left, -gradient / right, 0)
