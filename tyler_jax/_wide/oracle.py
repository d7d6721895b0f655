"""GAFW's eigenvalue problem in the rows' span, and the paper's step along its direction.

Let M be the fixed-point update of Q, whitened by Q, so that I − M is the whitened gradient. Q
and its update both have the form αI + Σ bᵢ xᵢxᵢᴴ, so a product with M needs only the whitened rows.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

from .._backends import A, Backend
from .._backends.generic import safe_divide
from .._linalg.dense import abs2
from .._linalg.elementary import divide, log1p
from . import equations
from .equations import Unknowns
from .iteration import Point
from .problem import WideProblem


class OracleSteps(NamedTuple, Generic[A]):
    """What Frank-Wolfe steps do to Q, which they take out of the form αI + Σ bᵢ xᵢxᵢᴴ."""

    d: A
    """The rows' squared distances after the steps."""
    log_distance_change: A
    """A multiple of the change of log d, for the line search."""
    weight_factor: A
    """For Tyler's estimator, the factor on each u(dᵢ) in the next step. The target's weight in that
    step depends on the scale of Q, which these steps have changed."""
    decrease: A
    """The sum of λ − 1 − log λ over the steps, which the line search's move must match."""
    num_steps: A | int


def _map_coefficients(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], point: Point[A]
) -> tuple[A, A]:
    """Return the a and cᵢ for which M = aI + Σ cᵢ zᵢzᵢᴴ, where zᵢ are the whitened rows.

    For Tyler's estimator M has trace p, which makes it the map of Wiesel's objective.
    """
    old, d = point.iterate, point.d
    new = equations.reweighted(
        backend, problem, old, equations.weight_ratios(backend, problem, unknowns, d)
    )
    a = divide(new.alpha, old.alpha)
    c = new.b - a * old.b
    if not problem.spec.family.scale_free:
        return a, c
    mean_eigenvalue = a + divide((c * d).sum(), problem.p)
    return divide(a, mean_eigenvalue), divide(c, mean_eigenvalue)


def rank_one_step(
    backend: Backend[A],
    problem: WideProblem[A],
    unknowns: Unknowns[A],
    point: Point[A],
    start: A,
    lanczos_steps: int,
) -> OracleSteps[A]:
    """Multiply Q by λ = zᴴMz along the unit Ritz vector z of M whose λ is furthest from 1.

    That lowers the objective by at least λ − 1 − log λ. `start` is the first Lanczos vector.
    """
    xp, Z, d, b = backend.xp, point.Z, point.d, point.iterate.b
    a, c = _map_coefficients(backend, problem, unknowns, point)
    conjugate = Z.conj()

    def minus_gradient_times(v: A) -> A:
        return (a - 1) * v + backend.mm(c * backend.mm(conjugate, v), Z)

    z = _leading_vector(backend, minus_gradient_times, start, min(lanczos_steps, len(start)))
    squares = abs2(backend.mm(conjugate, z))
    excess = xp.maximum(a - 1 + (c * squares).sum(), xp.finfo(d.dtype).eps ** 0.5 - 1)  # λ − 1.
    inverse_decrease = divide(excess, 1 + excess)
    squared_cosines = xp.minimum(safe_divide(backend, squares, d), 1)
    # Wiesel's map divides the target by tr Q⁻¹, the trace of the whitened target (I − Σ bᵢzᵢzᵢᴴ)/α.
    target_trace_fraction = divide(1 - (b * squares).sum(), problem.p - (b * d).sum())
    return OracleSteps(
        d=d * (1 - inverse_decrease * squared_cosines),
        log_distance_change=squared_cosines,
        weight_factor=1 - inverse_decrease * target_trace_fraction,
        decrease=excess - log1p(excess),
        num_steps=1,
    )


def _leading_vector(backend: Backend[A], times: Callable[[A], A], start: A, steps: int) -> A:
    """Return the unit Ritz vector of a Hermitian operator whose value is largest in magnitude.

    Lost orthogonality only repeats a Ritz value, so the three-term recurrence is enough.
    """
    xp = backend.xp

    def normalize(v: A) -> tuple[A, A]:
        norm = xp.sqrt(abs2(v).sum())
        return v * safe_divide(backend, 1, norm), norm

    def lanczos_step(carry: tuple[A, A], _: A) -> tuple[tuple[A, A], A]:
        previous, (v, beta) = carry[0], normalize(carry[1])
        image = times(v)
        alpha = (v.conj() * image).sum().real
        return (v, image - alpha * v - beta * previous), xp.append(v, xp.stack([alpha, beta]))

    outputs = backend.scan(lanczos_step, (xp.zeros_like(start), start), steps)[1]
    alphas, betas = xp.nan_to_num(outputs[:, -2:].real).T
    below = xp.eye(steps, k=-1, dtype=betas.dtype) * betas[:, None]
    values, vectors = backend.eigh(xp.diag(alphas) + below + below.T)
    return normalize(backend.mm(vectors[:, abs(values).argmax()], outputs[:, :-2]))[0]
