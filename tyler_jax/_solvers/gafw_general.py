"""Tuned GAFW for shrinkage, the other families, a joint location and missing entries.

It is the method of `gafw_dense.py`, with M the whitened right side of any equation Q = T(Q). The
paper's step along a unit vector v, with λ = vᴴMv, lowers the objective by at least λ − 1 − log λ.
Where there is an objective, a longer step must lower it by that amount too. Otherwise only the
residual and the slopes test it. docs/algorithms.md has the proof, under "Other estimators".
"""

import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg.dense import (
    epsilon,
    identity_like,
    inner,
    optimization_barrier,
    outer,
    rank_tolerance,
    scale,
    sqrt_epsilon,
)
from .._linalg.elementary import log
from .._linalg.factor import shifted_whiten
from .._problem import (
    Problem,
    estimates_location,
    has_objective,
)
from .evaluation import moved_auxiliary, next_df_factor, residual_is_tolerable
from .gafw_dense import Attempt, oracle_direction
from .gafw_general_line_search import Candidate, best_relaxation, line_search_candidate, overshoots
from .gafw_general_point import GeneralPoint, point_at


def attempt(
    problem: Problem,
    old: GeneralPoint,
    start: Array,
    index: Array,
    lanczos_steps: int,
    line_search: bool,
) -> Attempt[GeneralPoint]:
    """Try one candidate for the next iterate, at the cost of one pass over the data.

    The candidates are the line search's step if it is wanted, then the step along all directions,
    and last the paper's. `start` is the first vector of Lanczos.
    """
    identity, one = identity_like(old.M), jnp.ones_like(old.f)
    # Without the barriers XLA fuses Lanczos into all that follows, which is slow to compile.
    v = optimization_barrier(oracle_direction(problem, old.M - identity, start, lanczos_steps))
    lam = jnp.maximum(inner(outer(v, v), old.M), sqrt_epsilon(v))
    # The last candidate is always accepted, so it omits the step of df, which no lemma covers.
    rank_one = Candidate(identity + scale(outer(v, v), lam - 1), one, 0 * one)
    steps = [Candidate(old.M, one, old.df_factor), rank_one]
    steps = [line_search_candidate(problem, old, v, lam), *steps] if line_search else steps
    step = Candidate(*(lax.select_n(index, *choices) for choices in zip(*steps, strict=True)))
    step = optimization_barrier(step)
    auxiliary = moved_auxiliary(
        old.W, old.auxiliary, old.auxiliary_step, step.df_factor, step.relaxation
    )
    new = point_at(problem, shifted_whiten(step.Q, old.W), auxiliary)

    last, accepted = len(steps) - 1, _descends(problem, old, new, lam - 1 - log(lam))
    df_factor = next_df_factor(step.df_factor, old.auxiliary_step, new.auxiliary_step)
    new = new._replace(df_factor=df_factor)
    if line_search:
        tolerable = residual_is_tolerable(old.residual, new.residual)
        accepted &= (index > 0) | (tolerable & ~overshoots(old, new, step))
        best = best_relaxation(problem, old, new, step.relaxation)
        new = new._replace(relaxation=jnp.where((index < last) & (best > 1), best, 1))
    return Attempt(new, accepted | (index == last), v, lam)


def _descends(problem: Problem, old: GeneralPoint, new: GeneralPoint, decrease: Array) -> Array:
    """Tell whether the objective falls by `decrease`, up to rounding.

    If the equation has no objective, return True. Tyler's shrinkage about a fixed location is
    judged by Wiesel's objective, at the old point's r.
    """
    change, size, is_judged = new.f - old.f, abs(old.f), has_objective(problem)
    if old.wiesel is not None and new.wiesel is not None:
        change = old.data_coefficient * change + (1 - old.data_coefficient) * (
            new.wiesel.penalty - old.wiesel.penalty
        )
        size, is_judged = size + abs(old.wiesel.penalty), jnp.bool_(not estimates_location(problem))
    noise = shared.ROUNDING_SLACK * epsilon(size) * (size + len(old.W))
    # Near the solution the changes of f are below its rounding error, so the residual decides.
    lowers_residual = (old.residual**2 < rank_tolerance(size)) & (new.residual < old.residual)
    return ~is_judged | (change <= noise - decrease) | lowers_residual
