"""The one loop: budget, certificate, status, history and progress.

Steps run in an inner loop. What is rare and costly runs in the outer one, once a round,
because vmap would run both branches of a `lax.cond` at every step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import _progress
from ._linalg import passes
from ._linalg.dense import amplification, choose, diagonal, epsilon
from ._linalg.factor import invert_lower
from ._linalg.members import when
from ._problem import Problem, is_shrunk, lacks_rows
from ._result import History
from ._solvers.protocol import Iteration
from ._status import RUNNING, Status, first_that_holds

_IDLE_ROUNDS = 3
# From here the next step would end at the level of 32-bit rounding.
_ROUGH_RESIDUAL = 3e-5


class Estimate(NamedTuple):
    """A certified iterate: Q = LLᴴ and W = L⁻¹, at any scale."""

    W: Array
    L: Array
    f: Array
    residual: Array


class Outcome(NamedTuple):
    estimate: Estimate
    status: Array
    num_steps: Array
    history: History | None


class Limits(NamedTuple):
    tol: Any
    max_steps: Any


class _Loop(NamedTuple):
    state: Any
    outcome: Outcome
    best: Estimate
    idle_rounds: Array
    rounding: Array
    """What rounding may add to the residual."""


def blank_outcome(X: Array, history_length: int) -> Outcome:
    identity = jnp.eye(X.shape[1], dtype=X.dtype)
    unknown = jnp.asarray(jnp.inf, X.real.dtype)
    empty = jnp.full(history_length, jnp.nan, unknown.dtype)
    history = History(empty, empty) if history_length else None
    estimate = Estimate(identity, identity, unknown, unknown)
    return Outcome(estimate, jnp.int32(RUNNING), jnp.int32(0), history)


@dataclasses.dataclass(frozen=True)
class Driver:
    iteration: Iteration
    limits: Limits
    key: Array | None
    progress: bool

    def run(self, problem: Problem, valid: Array, W: Array | None, past: Outcome) -> Outcome:
        """Iterate from the whitener W, going on with the step count and history of `past`."""
        status = first_that_holds(
            (~valid, Status.INVALID_INPUT), (lacks_rows(problem), Status.NO_SOLUTION)
        )
        outcome = past._replace(status=status)
        observed = self.progress or past.history is not None
        wide = problem.c.dtype == jnp.float64
        if W is None and wide and not observed and self.iteration.starts_rough(problem):
            problem = problem._replace(rough=jnp.bool_(True))
        state = self.iteration.begin(problem, W, self.key)
        unknown = blank_outcome(problem.X, 0).estimate
        loop = _Loop(state, outcome, unknown, jnp.int32(0), jnp.zeros_like(unknown.f))
        loop = lax.while_loop(
            lambda loop: loop.outcome.status == RUNNING,
            lambda loop: self._round(problem, loop),
            loop,
        )
        outcome = loop.outcome
        stalled = outcome.status == Status.STALLED.value
        return outcome._replace(estimate=choose(stalled, loop.best, outcome.estimate))

    def _round(self, problem: Problem, loop: _Loop) -> _Loop:
        state, outcome = self._advance(problem, loop)
        state = self.iteration.certify(problem, state)
        L = invert_lower(state.W)
        kappa = amplification(state.W, L)
        # The pass that measured the residual rounds, and so does scaling W afterwards.
        rounding = epsilon(kappa) * (kappa / 2 + 4)
        estimate = Estimate(state.W, L, state.f, state.residual + rounding)

        improved = estimate.residual < loop.best.residual
        f_moves = abs(state.f - outcome.estimate.f) > 16 * (rounding + epsilon(L) * abs(state.f))
        idle = ~improved & ~f_moves & (state.residual < 1000 * rounding)
        idle_rounds = jnp.where(idle, loop.idle_rounds + 1, 0)
        finite = jnp.isfinite(estimate.residual) & jnp.isfinite(estimate.f)
        collapsed = ~finite | _has_collapsed(problem, state.W, kappa)
        best = choose(improved, estimate, loop.best)
        status = first_that_holds(
            (collapsed & ~(is_shrunk(problem) & jnp.isfinite(best.residual)), Status.NO_SOLUTION),
            (estimate.residual <= self.limits.tol, Status.CONVERGED),
            (~finite | (idle_rounds >= _IDLE_ROUNDS), Status.STALLED),
            (outcome.num_steps >= self.limits.max_steps, Status.MAX_STEPS),
        )
        outcome = outcome._replace(estimate=estimate, status=status)
        return _Loop(state, outcome, best, idle_rounds, rounding)

    def _advance(self, problem: Problem, loop: _Loop) -> tuple[Any, Outcome]:
        """Take the steps of one round."""
        tol, max_steps = self.limits
        first = loop.outcome.num_steps
        last = jnp.minimum(first + self.iteration.round_length(problem.X.shape[1]), max_steps)
        target = tol - loop.rounding
        # Only the first round may be empty, as it is after a start at the solution.
        must_move = loop.rounding > 0

        def unfinished(carry: tuple[Any, Outcome, Array]) -> Array:
            state, outcome, rough = carry
            unmoved = must_move & (outcome.num_steps == first)
            wanted = ~self.iteration.ends_round(state, target) | unmoved | rough
            # Under vmap this loop also runs for members that have ended.
            return (outcome.status == RUNNING) & (outcome.num_steps < last) & wanted

        def step(carry: tuple[Any, Outcome, Array]) -> tuple[Any, Outcome, Array]:
            state, outcome, rough = carry
            history, k = outcome.history, outcome.num_steps
            # The step that ends a round is never rough: its residual is the certificate.
            rough &= (state.residual > jnp.maximum(_ROUGH_RESIDUAL, tol)) & (k + 1 < last)
            data = problem if problem.rough is None else problem._replace(rough=rough)
            state = self.iteration.step(data, state)
            if history is not None:
                residual = self.iteration.certify(problem, state).residual
                history = History(
                    history.f.at[k].set(state.f), history.residual.at[k].set(residual)
                )
            if self.progress:
                _progress.show(k + 1, state.residual, tol)
            return state, outcome._replace(num_steps=k + 1, history=history), rough

        rough = ~must_move & (problem.rough is not None)
        return lax.while_loop(unfinished, step, (loop.state, loop.outcome, rough))[:2]


def _has_collapsed(problem: Problem, W: Array, kappa: Array) -> Array:
    """Tell whether Q is singular to working precision, whatever the columns' units.

    Without an estimator the iterates flatten onto the crowded subspace. For one spanned by
    coordinate axes that looks like a change of units, until it exceeds the data's own range.
    """
    limit = epsilon(W) ** -0.75
    logs = jnp.log(diagonal(W))
    excess = logs.max() - logs.min() - jnp.log(limit)

    def exceeds_range() -> Array:
        return passes.weight_of_small_entries(problem.X, problem.c, jnp.exp(-excess)) == 0

    return (kappa > limit) | when(excess > 0, exceeds_range, jnp.bool_(False))
