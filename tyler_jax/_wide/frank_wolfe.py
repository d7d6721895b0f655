"""Frank-Wolfe's method in the rows' span.

Steps along the Lanczos oracle's directions take Q out of the form αI + Σ bᵢ xᵢxᵢᴴ. The step along
all directions at once, which sets each weight to u(dᵢ), brings it back and lowers the objective
further. Together they are the fallback step. Where the rows' leverages are near 1 it is very short,
so a line search over a few directions tries a longer one first. Where no objective can test that
one, only the trust region limits it, and it is always taken.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic

from .. import _thresholds as shared
from .._backends import A, Backend
from .._linalg.elementary import divide, log
from . import equations, iteration, jacobian
from .equations import Unknowns
from .iteration import Point, State
from .oracle import OracleSteps
from .problem import WideProblem
from .subspace_newton import SubspaceNewton, row_preconditioner


@dataclasses.dataclass(frozen=True)
class FrankWolfe(Generic[A]):
    """The `iteration.Method` that steps along the oracle's directions, and then along all."""

    backend: Backend[A]
    problem: WideProblem[A]
    take_oracle_steps: Callable[[State[A], Point[A]], OracleSteps[A]]
    """The steps along the oracle's directions."""
    line_search: bool
    min_progress: float = 1.0
    """Convergence is linear and may be slow, so any fall of the residual is progress."""

    def step(self, run: State[A], point: Point[A]) -> tuple[State[A], A]:
        """Take the line search's step, or the fallback step if an objective rejects that."""
        backend, problem, xp = self.backend, self.problem, self.backend.xp
        steps, K = self.take_oracle_steps(run, point), backend.mm(point.Z.conj(), point.Z.T)
        find_moves = self._line_search(run, point, K, steps) if self.line_search else _plain_moves
        moved, leaves = iteration.linearized_step(
            backend, problem, run, point.iterate, K, find_moves
        )
        moved = moved._replace(num_steps=run.num_steps + steps.num_steps)
        if self.line_search and not _can_test_descent(problem):
            return moved, leaves

        u = _fallback_weights(backend, problem, moved.unknowns._replace(u=run.unknowns.u), steps)
        fallback = moved._replace(
            unknowns=moved.unknowns._replace(u=u),
            move=xp.append(log(divide(u, run.unknowns.u)), moved.move[-1]),
        )
        if not self.line_search:
            return fallback, leaves
        trial = iteration.evaluate(backend, problem, moved.unknowns)
        accepted = _descends(backend, problem, point, trial, steps.decrease)
        fallback = iteration.after_rejection(backend, fallback, moved.move)
        return backend.select(accepted, moved, fallback), leaves

    def _line_search(
        self, run: State[A], point: Point[A], K: A, steps: OracleSteps[A]
    ) -> Callable[[A, A, A], A]:
        """Return the search over the oracle's direction, the common scale and the last move."""
        backend, problem, unknowns, xp = self.backend, self.problem, run.unknowns, self.backend.xp
        slopes = jacobian.weight_slopes(backend, problem, unknowns, point.d)
        scale = equations.has_unknown_weight(problem, unknowns).astype(slopes.dtype)
        return SubspaceNewton(
            backend,
            xp.stack([slopes * steps.log_distance_change, scale, scale * run.move[:-1]], 1),
            point.iterate.b * point.d,
            *row_preconditioner(backend, K, point.iterate.b, slopes),
            has_scalar=unknowns.df is not None or problem.has_tyler_location,
        ).find_moves


def _plain_moves(jacobian: A, rhs: A, damping: A) -> A:
    """Return the moves of the fixed-point iteration, which takes the Jacobian to be −I."""
    return rhs


def _fallback_weights(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], steps: OracleSteps[A]
) -> A:
    """Return the weights of the step along all directions, from where the oracle's steps end."""
    ratios = equations.weight_ratios(backend, problem, unknowns, steps.d)
    if problem.spec.family.scale_free:
        has_equation = equations.has_unknown_weight(problem, unknowns)
        ratios = ratios * backend.xp.where(has_equation, steps.weight_factor, 1)
    return unknowns.u * ratios


def _can_test_descent(problem: WideProblem[A]) -> bool:
    """Tell whether the fallback step is known to descend some function.

    With a fitted df it is not, as df moves by Newton's step.
    """
    spec = problem.spec
    if spec.family.scale_free:
        return not spec.joint
    location_has_objective = spec.family.is_likelihood or not spec.joint
    return location_has_objective and not (spec.target_given or spec.automatic_df)


def _descends(
    backend: Backend[A], problem: WideProblem[A], old: Point[A], new: Point[A], amount: A
) -> A:
    """Tell whether the objective falls by this amount between two points, up to rounding."""
    xp, p = backend.xp, problem.p
    if problem.spec.family.scale_free:
        before, after = (_wiesel_objective(backend, problem, old, at) for at in (old, new))
    else:
        before, after = (
            equations.objective(backend, problem, None, at.iterate, at.d, at.log_det)
            for at in (old, new)
        )
    # Each distance has a relative error of eps times the root of Q's condition number.
    condition = equations.trace(problem, old.iterate) / old.iterate.alpha
    size = abs(before) + abs(old.log_det) + p * xp.sqrt(condition)
    return after <= before - amount + shared.ROUNDING_SLACK * xp.finfo(size.dtype).eps * size


def _wiesel_objective(
    backend: Backend[A], problem: WideProblem[A], start: Point[A], point: Point[A]
) -> A:
    """Return (1 − r) p Σ wᵢ log dᵢ + r p log tr Q⁻¹ + log det Q at a point.

    Tyler's shrinkage has no fixed objective. But at `start`, its map is this function's for
    r = ρτ/((1 − ρ)p + ρτ), where τ is tr Q⁻¹ there.
    """
    p, rho, w = problem.p, start.iterate.shrinkage, start.iterate.w
    penalty = rho * equations.inverse_trace(problem, start.iterate, start.d)
    r = divide(penalty, (1 - rho) * p + penalty)
    loss = (w * log(backend.xp.where(w > 0, point.d, 1))).sum()
    inverse_trace = equations.inverse_trace(problem, point.iterate, point.d)
    return p * ((1 - r) * loss + r * log(inverse_trace)) + point.log_det
