"""The one loop: budget, certificate, status, history and progress.

Steps run in an inner loop. What is rare and costly runs in the outer one, once a round,
because vmap would run both branches of a `lax.cond` at every step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._inputs.checks import Inputs
from .._linalg import passes
from .._linalg.dense import (
    diagonal,
    epsilon,
    error_amplification,
    location_resolution,
    rank_tolerance,
)
from .._linalg.factor import invert_lower
from .._problem import (
    ModelSpec,
    Problem,
    build_problem,
    has_too_few_rows,
    initial_auxiliary,
    is_scale_free,
    is_shrunk,
)
from .._result import History
from .._runtime import loops
from .._runtime.branching import batched_cond, tree_where
from .._runtime.nan_gradients import nan_where
from .._solvers.protocol import Iteration
from .._status import RUNNING, Status, first_matching_status
from . import progress, span
from .options import Limits


class Estimate(NamedTuple):
    """A certified iterate: Q = LLᴴ and W = L⁻¹, at any scale."""

    W: Array
    L: Array
    f: Array
    residual: Array
    auxiliary: Any = None


class Outcome(NamedTuple):
    estimate: Estimate
    status: Array
    num_steps: Array
    history: History | None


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
    history = None
    if history_length:
        empty = jnp.full(history_length, nan_where(jnp.bool_(True), unknown))
        history = History(empty, empty)
    estimate = Estimate(identity, identity, unknown, unknown)
    return Outcome(estimate, jnp.int32(RUNNING), jnp.int32(0), history)


def prepare_problem(inputs: Inputs, spec: ModelSpec) -> tuple[Problem, Array, Array]:
    """Return the problem for a solver, whether it is valid, and whether it lacks rows."""
    problem, valid = build_problem(inputs, spec)
    lacks = has_too_few_rows(problem, inputs)
    if inputs.active is not None and problem.model is None:
        problem = span.pad_inactive(problem, inputs.active)
    return problem, valid, lacks


@dataclasses.dataclass(frozen=True)
class Driver:
    iteration: Iteration
    spec: ModelSpec
    limits: Limits
    key: Array | None
    progress: bool
    undetermined: Array | bool = False
    """Whether the gaps leave no estimator without shrinkage."""

    def run(self, inputs: Inputs, valid: Array, W: Array | None, past: Outcome) -> Outcome:
        """Iterate from the whitener W, going on with the step count and history of `past`."""
        problem, data_valid, lacks = prepare_problem(inputs, self.spec)
        lacks |= self.undetermined & ~is_shrunk(problem)
        status = first_matching_status(
            (~(valid & data_valid), Status.INVALID_INPUT), (lacks, Status.NO_SOLUTION)
        )
        auxiliary = initial_auxiliary(problem)
        unknown = blank_outcome(problem.X, 0).estimate._replace(auxiliary=auxiliary)
        outcome = past._replace(estimate=past.estimate._replace(auxiliary=auxiliary), status=status)
        state = self.iteration.begin(problem, W, self.key)
        loop = loops.while_loop(
            lambda loop: loop.outcome.status == RUNNING,
            lambda loop: self._round(problem, loop),
            _Loop(state, outcome, unknown, jnp.int32(0), jnp.zeros_like(unknown.f)),
        )
        outcome = loop.outcome
        stalled = outcome.status == Status.STALLED.value
        return outcome._replace(estimate=tree_where(stalled, loop.best, outcome.estimate))

    def _round(self, problem: Problem, loop: _Loop) -> _Loop:
        state, outcome = self._advance(problem, loop)
        state = self.iteration.certify(problem, state)
        L = invert_lower(state.W)
        kappa = error_amplification(state.W, L)
        rounding, coarseness = (
            _rounding_allowance(problem, state, kappa),
            _location_resolution(problem, state),
        )
        auxiliary = state.auxiliary if problem.model else None
        estimate = Estimate(state.W, L, state.f, state.residual + rounding, auxiliary)

        improved = estimate.residual < loop.best.residual
        noise = rounding + coarseness
        f_noise = shared.ROUNDING_SLACK * (noise + epsilon(L) * abs(state.f))
        idle = ~(improved | (abs(state.f - outcome.estimate.f) > f_noise))
        idle &= state.residual < shared.STALL_NOISE_RATIO * noise
        idle_rounds = jnp.where(idle, loop.idle_rounds + 1, 0)
        finite = jnp.isfinite(estimate.residual) & jnp.isfinite(estimate.f)
        in_gaps = jnp.maximum(state.auxiliary_step.imputation_kappa, 1) if problem.model else 1
        collapsed = ~finite | _has_collapsed(problem, state.W, kappa * in_gaps)
        if not is_scale_free(problem):  # Q has shrunk onto one point.
            collapsed |= coarseness > shared.MAX_LOCATION_RESOLUTION
        best = tree_where(improved, estimate, loop.best)
        unbounded = (
            auxiliary is not None and auxiliary.df is not None and auxiliary.df <= shared.MIN_DF
        )
        status = first_matching_status(
            (unbounded, Status.NO_SOLUTION),
            (collapsed & ~(is_shrunk(problem) & jnp.isfinite(best.residual)), Status.NO_SOLUTION),
            (estimate.residual <= self.limits.tol, Status.CONVERGED),
            (~finite | (idle_rounds >= shared.STALL_ROUNDS), Status.STALLED),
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

        def unfinished(carry: tuple[Any, Outcome]) -> Array:
            state, outcome = carry
            unmoved = must_move & (outcome.num_steps == first)
            wanted = ~self.iteration.ends_round(state, target) | unmoved
            # Under vmap this loop also runs for members that have ended.
            return (outcome.status == RUNNING) & (outcome.num_steps < last) & wanted

        def step(carry: tuple[Any, Outcome]) -> tuple[Any, Outcome]:
            state, outcome = carry
            history, k = outcome.history, outcome.num_steps
            state = self.iteration.step(problem, state)
            if history is not None:
                residual = self.iteration.certify(problem, state).residual
                history = History(
                    history.f.at[k].set(state.f), history.residual.at[k].set(residual)
                )
            k += jnp.asarray(self.iteration.has_moved(state), k.dtype)
            if self.progress:
                progress.show(k, state.residual, tol)
            return state, outcome._replace(num_steps=k, history=history)

        with jax.named_scope("steps"):  # Profiles show the name, and the benchmarks look for it.
            return loops.while_loop(unfinished, step, (loop.state, loop.outcome))


def _rounding_allowance(problem: Problem, state: Any, kappa: Array) -> Array:
    """Return what rounding may add to the residual. docs/algorithms.md derives each term."""
    model, terms = problem.model, shared.TERM_ROUNDING
    whitener = kappa * (
        shared.WHITENER_ROUNDING + shared.WHITENER_ROUNDING_SMALL_P / len(state.W) ** 0.5
    )
    sums = shared.SUM_ROUNDING * passes.longest_run(problem.X)
    gaps = kappa * state.auxiliary_step.imputation_kappa if model else 0
    family = model.family.rounding_allowance if model else 0
    return epsilon(kappa) * (whitener + terms + sums + gaps + family)


def _location_resolution(problem: Problem, state: Any) -> Array:
    """Return the whitened size of the smallest move that a free centre can make."""
    if not problem.model or state.auxiliary.location is None:
        return jnp.zeros_like(state.f)
    return location_resolution(state.W, state.auxiliary.location) / state.auxiliary_step.unit


def _has_collapsed(problem: Problem, W: Array, kappa: Array) -> Array:
    """Tell whether Q is singular to working precision, whatever the columns' units.

    Without an estimator the iterates flatten onto the crowded subspace. For one spanned by
    coordinate axes that looks like a change of units, until it exceeds the data's own range.
    """
    limit = 1 / rank_tolerance(W)
    logs = jnp.log(diagonal(W))
    active = True if not problem.model or problem.model.active is None else problem.model.active
    spread = jnp.where(active, logs, -jnp.inf).max() - jnp.where(active, logs, jnp.inf).min()
    excess = spread - jnp.log(limit)

    def exceeds_range() -> Array:
        small = (problem.X != 0) & (abs(problem.X) <= jnp.exp(-excess))
        return ~(small.any(1) & (problem.c > 0)).any()

    return (kappa > limit) | batched_cond(excess > 0, exceeds_range, lambda: jnp.bool_(False))
