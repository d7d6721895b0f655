"""The estimating equations, as equations for the rows' weights.

Given a weight uᵢ for each row, the shrinkage rule gives Q = αI + Σ bᵢ xᵢxᵢᴴ, and a joint location
is a weighted mean of the rows. At the solution uᵢ = u(dᵢ), for the distances dᵢ under that Q.

At most one more number is unknown: Student-t's df, or the fraction of their weight with which the
rows at Tyler's joint location count. `_core/location_on_sample.py` explains that fraction.
"""

from typing import Generic, NamedTuple

from .. import _thresholds as shared
from .._backends import A, Backend
from .._backends.generic import row_lengths, safe_divide
from .._families import Terms
from .._linalg.dense import abs2
from .._linalg.elementary import divide, log
from .._linalg.special import digamma_error
from .problem import WideProblem, automatic_factor, normalized


class Unknowns(NamedTuple, Generic[A]):
    """The unknowns of the equations. None stands for one that the problem does not have."""

    u: A
    """The weights, for the rows as scaled by their factors s."""
    df: A | None = None
    coincident: A | None = None
    """Which rows Tyler's joint location is on. Their u stays at p."""
    coincident_fraction: A | None = None
    """The fraction of their weight with which those rows count."""


class Iterate(NamedTuple, Generic[A]):
    """The matrix Q = αI + γ Σ wᵢuᵢ xᵢxᵢᴴ that some weights u give."""

    rows: A
    """The scaled rows xᵢ about the location. One that coincides with the location is replaced by
    Tyler's location score, divided by the total weight of such rows."""
    w: A
    """The rows' weights, scaled to sum to 1."""
    u: A
    shrinkage: A
    alpha: A
    gamma: A

    @property
    def b(self) -> A:
        """The coefficient of each xᵢxᵢᴴ."""
        return self.gamma * self.w * self.u


def trace(problem: WideProblem[A], iterate: Iterate[A]) -> A:
    """Return tr Q."""
    return problem.p * iterate.alpha + (iterate.b * abs2(iterate.rows).sum(1)).sum()


def inverse_trace(problem: WideProblem[A], iterate: Iterate[A], d: A) -> A:
    """Return tr Q⁻¹ from the rows' squared distances d, as tr Q⁻¹Q = p."""
    return divide(problem.p - (iterate.b * d).sum(), iterate.alpha)


def location_weights(backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A]) -> A:
    """Return the q for which the joint location is the initial one plus Σ qᵢ `problem.rows[i]`."""
    xp, s, u, w = backend.xp, problem.s, unknowns.u, normalized(backend, problem.weights)
    v = u * s if problem.spec.family.is_likelihood else xp.sqrt(u)
    if unknowns.coincident is not None:
        v = xp.where(unknowns.coincident.any(), unknowns.coincident, v)
    q = normalized(backend, w * v)
    return safe_divide(backend, q, (q * s).sum())


def score_weights(backend: Backend[A], problem: WideProblem[A], u: A, coincident: A) -> A:
    """Return the rows' coefficients in Tyler's score, divided by the coincident rows' weight."""
    w = normalized(backend, problem.weights)
    others = backend.xp.where(coincident, 0, w * backend.xp.sqrt(divide(u, problem.p)))
    return safe_divide(backend, others, (w * coincident).sum())


def build_iterate(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A]
) -> Iterate[A]:
    """Return the iterate, about the joint location if the problem has one."""
    rows = problem.rows
    if problem.spec.joint:
        shift = backend.mm(location_weights(backend, problem, unknowns), rows)
        rows = rows - problem.s[:, None] * shift
    return iterate_from_centred_rows(backend, problem, unknowns, rows)


def iterate_from_centred_rows(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], rows: A
) -> Iterate[A]:
    """Return the iterate for scaled rows that are already centred."""
    xp, (u, _, coincident, fraction), weights = backend.xp, unknowns, problem.weights
    if coincident is not None:
        score = backend.mm(score_weights(backend, problem, u, coincident), rows)
        rows = xp.where(coincident[:, None], score, rows)
        weights = weights * xp.where(coincident, fraction, 1)
    rho, w = problem.shrinkage, normalized(backend, weights)
    rho = automatic_factor(backend, problem, rows, weights) if rho is None else rho
    return Iterate(rows, w, u, rho, *_coefficients(backend, problem, rho, rows, w * u))


def reweighted(
    backend: Backend[A], problem: WideProblem[A], iterate: Iterate[A], ratios: A
) -> Iterate[A]:
    """Return the iterate with each u multiplied by its ratio, about the same location."""
    rows, w, u, rho = iterate[:4]
    return Iterate(
        rows, w, u * ratios, rho, *_coefficients(backend, problem, rho, rows, w * u * ratios)
    )


def _coefficients(
    backend: Backend[A], problem: WideProblem[A], rho: A, rows: A, wu: A
) -> tuple[A, A]:
    """Return α and γ, by the rules of `_solvers/shrinkage_rules.py`."""
    family = problem.spec.family
    mean_variance = divide((wu * abs2(rows).sum(1)).sum(), problem.p)
    if family.scale_free:
        divisor = (1 - rho) * mean_variance + rho
        return divide(rho, divisor), divide(1 - rho, divisor)
    if not problem.spec.target_given:
        return rho, 1 - rho
    mean_u = (wu * problem.s * problem.s).sum() if family.is_likelihood else 1
    target_scale = backend.xp.maximum(divide(mean_variance, mean_u), shared.MIN_TARGET_SCALE)
    return rho * target_scale, divide(1 - rho, mean_u)


def family_terms(backend: Backend[A], problem: WideProblem[A], df: A | None, d: A) -> Terms[A]:
    """Return the family's weights and loss at the squared distances d of the scaled rows."""
    xp, reals = backend.xp, problem.reals
    d = xp.where(problem.weights > 0, d, 1)
    constants, k = problem.constants if df is None else df, xp.asarray(reals * problem.p, d.dtype)
    return problem.spec.family.terms(constants, reals * d, problem.s, k, backend)


def weight_ratios(backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], d: A) -> A:
    """Return u(dᵢ)/uᵢ, which is 1 at the solution. It is set to 1 for rows with no equation."""
    ratios = divide(family_terms(backend, problem, unknowns.df, d).u, unknowns.u)
    return backend.xp.where(has_unknown_weight(problem, unknowns), ratios, 1)


def has_unknown_weight(problem: WideProblem[A], unknowns: Unknowns[A]) -> A:
    """Tell which rows have an equation uᵢ = u(dᵢ)."""
    counts = problem.weights > 0
    return counts if unknowns.coincident is None else counts & ~unknowns.coincident


def df_distances(backend: Backend[A], problem: WideProblem[A], df: A, d: A) -> A:
    """Return the distances that enter the likelihood equation for df.

    Shrinkage to a target shortens them all, which says nothing of the tails, so that is undone.
    """
    if not problem.spec.target_given:
        return d
    wu = normalized(backend, problem.weights) * family_terms(backend, problem, df, d).u
    return d * divide((wu * problem.s * problem.s).sum() * problem.p, (wu * d).sum())


def df_scores(backend: Backend[A], problem: WideProblem[A], df: A, d: A) -> tuple[A, A]:
    """Return the two sides of the likelihood equation for df. It grows if the first is larger."""
    reals, w = problem.reals, normalized(backend, problem.weights)
    d = backend.xp.where(w > 0, df_distances(backend, problem, df, d), 1)
    k = backend.xp.asarray(reals * problem.p, d.dtype)
    digammas, divergences, _ = problem.spec.family.score(df, reals * d, problem.s, k, backend)
    return digammas, (w * divergences).sum()


def least_df(problem: WideProblem[A]) -> float:
    return shared.MIN_SHRUNK_DF if problem.spec.target_given else shared.MIN_DF


def scalar_equation(backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], d: A) -> A:
    """Return the equation of df or of the coincident fraction, which is positive if that should
    grow. It is 0 at the solution, unless a bound stops the unknown."""
    xp = backend.xp
    if unknowns.df is not None:
        left, right = df_scores(backend, problem, unknowns.df, d)
        return log(divide(left, xp.maximum(right, shared.MIN_SCORE_RATIO * left)))
    if unknowns.coincident is None:
        return xp.zeros((), d.dtype)
    # 1/d is about linear in the fraction, by Sherman and Morrison's formula.
    squared_score = xp.where(unknowns.coincident, d, 0).max()
    return 1 - divide(1, xp.maximum(squared_score, xp.finfo(d.dtype).eps))


def scalar_is_free(problem: WideProblem[A], unknowns: Unknowns[A], equation: A) -> A | bool:
    """Tell whether `scalar_equation` must hold: its unknown exists, and no bound stops it."""
    if unknowns.df is not None:
        at_top = (unknowns.df >= shared.MAX_DF) & (equation > 0)
        return ~(at_top | ((unknowns.df <= least_df(problem)) & (equation < 0)))
    if unknowns.coincident is None or unknowns.coincident_fraction is None:
        return False
    return unknowns.coincident.any() & ((unknowns.coincident_fraction > 0) | (equation > 0))


def residual(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], iterate: Iterate[A], Z: A
) -> A:
    """Return an upper bound on the residuals of all equations. Z has the whitened rows.

    Q and its fixed-point update are sums of the same positive semidefinite terms. So the largest
    relative difference between their coefficients bounds their whitened difference in norm.
    """
    xp, d, alpha, gamma = backend.xp, abs2(Z).sum(1), iterate.alpha, iterate.gamma
    ratios = weight_ratios(backend, problem, unknowns, d)
    *_, next_alpha, next_gamma = reweighted(backend, problem, iterate, ratios)
    of_rows = abs(ratios * xp.where(gamma > 0, safe_divide(backend, next_gamma, gamma), 1) - 1)
    worst = xp.maximum(abs(divide(next_alpha, alpha) - 1), of_rows.max())
    if problem.spec.joint:
        worst = xp.maximum(worst, _location_residual(backend, problem, unknowns, Z, d))
    if unknowns.df is not None:
        left, right = df_scores(backend, problem, unknowns.df, d)
        slope = unknowns.df * (left - right)
        bound = abs(slope) + digamma_error(unknowns.df)
        worst = xp.maximum(worst, bound * scalar_is_free(problem, unknowns, slope))
    return worst


def _location_residual(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], Z: A, d: A
) -> A:
    """Return the norm of the joint location's score, or the errors of a location on a row."""
    xp, w, coincident = backend.xp, normalized(backend, problem.weights), unknowns.coincident
    v = family_terms(backend, problem, unknowns.df, d).v
    if coincident is None or unknowns.coincident_fraction is None:
        return row_lengths(backend, backend.mm(w * v, Z))[0]
    score = backend.mm(xp.where(coincident, 0, w * v * problem.reals**0.5), Z)
    norm, weight = row_lengths(backend, score)[0], (w * coincident).sum()
    # If coincident rows enter Q, their direction must be the score's, and their distance 1.
    used = Z[coincident.argmax()]
    direction_error = row_lengths(backend, score * safe_divide(backend, 1, weight) - used)[0]
    coincident_error = 2 * direction_error + abs(abs2(used).sum() - 1)
    enters_scatter = coincident.any() & (unknowns.coincident_fraction > 0)
    return xp.where(enters_scatter, coincident_error, xp.maximum(norm - weight, 0))


def objective(
    backend: Backend[A],
    problem: WideProblem[A],
    df: A | None,
    iterate: Iterate[A],
    d: A,
    log_det: A,
) -> A:
    """Return `Result.f`, from the scaled rows' squared distances d and log det Q."""
    xp, p, rho, w = backend.xp, problem.p, iterate.shrinkage, iterate.w
    if problem.spec.family.scale_free:  # Its loss is that of rows at length 1.
        squares = abs2(iterate.rows).sum(1)
        quotients = xp.where(w > 0, safe_divide(backend, d, squares), 1)
        return p * (w * log(quotients)).sum() + log_det
    loss = (w * family_terms(backend, problem, df, d).loss).sum() / problem.reals
    if problem.spec.target_given:
        return loss + log_det
    # The penalty ρ tr Q⁻¹ follows from tr Q⁻¹Q = p, as α = ρ.
    return (1 - rho) * loss + log_det + p - (iterate.b * d).sum()
