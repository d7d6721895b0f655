"""The loop that runs every solver. It owns the step limit, the certificate, the status and history.

The residual is ‖T − I‖₂, where T is the next fixed-point iterate, whitened by the present one. A
certificate is an upper bound on it that includes an allowance for rounding errors.

A solve is a series of rounds. A round is an inner loop of steps, followed by a certificate and the
tests for failure. Those are too costly for every step, and a `lax.cond` could not skip them,
because under vmap both of its branches run.
"""

import dataclasses
import math
from typing import NamedTuple, Protocol, cast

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
from .._linalg.elementary import exp, log
from .._linalg.factor import invert_lower
from .._problem import (
    AuxiliaryParams,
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
from .._solvers.estimating_equations import AuxiliaryStep
from .._solvers.evaluation import evaluate_iterate
from .._solvers.protocol import AnyIteration, IterationState
from .._status import RUNNING, Status, first_matching_status
from . import progress, span
from .options import Limits


class Estimate(NamedTuple):
    """An iterate Q = LLᴴ at any scale, with its whitener W = L⁻¹ and a bound on its residual."""

    W: Array
    L: Array
    f: Array
    residual: Array
    auxiliary: AuxiliaryParams = AuxiliaryParams()


class Outcome(NamedTuple):
    """Where a run of the driver stands, or how it ended."""

    estimate: Estimate
    status: Array
    num_steps: Array
    history: History | None

    def with_auxiliary(self, auxiliary: AuxiliaryParams) -> "Outcome":
        return self._replace(estimate=self.estimate._replace(auxiliary=auxiliary))


class _GeneralState(IterationState, Protocol):
    """A solver's state for a problem that has a `model`."""

    auxiliary: AuxiliaryParams
    auxiliary_step: AuxiliaryStep


class _Loop(NamedTuple):
    """What one round hands to the next."""

    state: IterationState
    outcome: Outcome
    best: Estimate
    """The estimate with the lowest residual so far."""
    stalled_rounds: Array
    """The number of consecutive rounds without progress."""
    allowance: Array
    """What rounding may add to the residual. It is 0 before the first certificate."""


def blank_outcome(X: Array, history_length: int) -> Outcome:
    """Return the outcome before any step: Q = I, an infinite residual, and a history of NaN."""
    identity = jnp.eye(X.shape[1], dtype=X.dtype)
    unknown = jnp.asarray(jnp.inf, X.real.dtype)
    history = None
    if history_length:
        empty = jnp.full(history_length, nan_where(jnp.bool_(True), unknown))
        history = History(empty, empty)
    estimate = Estimate(identity, identity, unknown, unknown)
    return Outcome(estimate, jnp.int32(RUNNING), jnp.int32(0), history)


def prepare_problem(inputs: Inputs, spec: ModelSpec) -> tuple[Problem, Array, Array]:
    """Return the problem for a solver, whether it is valid, and whether it has too few rows."""
    problem, valid = build_problem(inputs, spec)
    too_few_rows = has_too_few_rows(problem, inputs)
    if inputs.active is not None and problem.model is None:
        problem = span.pad_inactive(problem, inputs.active)
    return problem, valid, too_few_rows


@dataclasses.dataclass(frozen=True)
class Driver:
    """Runs a solver's `iteration` on the equations of `spec`, within `limits`."""

    iteration: AnyIteration
    spec: ModelSpec
    limits: Limits
    key: Array | None
    progress: bool
    undetermined: Array | bool = False
    """Whether so many entries are missing that no estimator exists without shrinkage."""
    verify_residual: bool = False
    """Whether to compute the residual anew after each round, as for a solver of the user's own."""

    def run(self, inputs: Inputs, valid: Array, W: Array | None, previous: Outcome) -> Outcome:
        """Iterate from the whitener W, continuing the step count and the history of `previous`.

        If `valid` is false, no step is taken and the status is `INVALID_INPUT`.
        """
        problem, data_valid, no_solution = prepare_problem(inputs, self.spec)
        no_solution |= self.undetermined & ~is_shrunk(problem)
        status = first_matching_status(
            (~(valid & data_valid), Status.INVALID_INPUT), (no_solution, Status.NO_SOLUTION)
        )
        auxiliary = initial_auxiliary(problem) or AuxiliaryParams()
        blank = blank_outcome(problem.X, 0).with_auxiliary(auxiliary).estimate
        outcome = previous.with_auxiliary(auxiliary)._replace(status=status)
        state = self.iteration.begin(problem, W, self.key)
        loop = loops.while_loop(
            lambda loop: loop.outcome.status == RUNNING,
            lambda loop: self._round(problem, loop),
            _Loop(state, outcome, blank, jnp.int32(0), jnp.zeros_like(blank.f)),
        )
        outcome = loop.outcome
        stalled = outcome.status == Status.STALLED.value
        return outcome._replace(estimate=tree_where(stalled, loop.best, outcome.estimate))

    def _round(self, problem: Problem, loop: _Loop) -> _Loop:
        """Take a round of steps, certify the last iterate, and decide the status."""
        state, outcome = self._take_steps(problem, loop)
        state = self.iteration.certify(problem, state)
        residual = state.residual
        if self.verify_residual:
            residual = jnp.maximum(residual, evaluate_iterate(problem, state.W).residual)
        L = invert_lower(state.W)
        kappa = error_amplification(state.W, L)
        auxiliary, imputation_kappa = AuxiliaryParams(), None
        resolution = jnp.zeros_like(state.f)  # The smallest move that the location can make.
        if problem.model is not None:
            general = cast(_GeneralState, state)
            auxiliary, auxiliary_step = general.auxiliary, general.auxiliary_step
            imputation_kappa = auxiliary_step.imputation_kappa
            if auxiliary.location is not None:
                resolution = location_resolution(state.W, auxiliary.location) / auxiliary_step.unit
        allowance = _rounding_allowance(problem, kappa, imputation_kappa)
        estimate = Estimate(state.W, L, state.f, residual + allowance, auxiliary)

        improved = estimate.residual < loop.best.residual
        best = tree_where(improved, estimate, loop.best)
        noise = allowance + resolution
        f_noise = shared.ROUNDING_SLACK * (noise + epsilon(L) * abs(state.f))
        no_progress = ~(improved | (abs(state.f - outcome.estimate.f) > f_noise))
        no_progress &= residual < shared.STALL_NOISE_RATIO * noise
        stalled_rounds = jnp.where(no_progress, loop.stalled_rounds + 1, 0)

        finite = jnp.isfinite(estimate.residual) & jnp.isfinite(estimate.f)
        if imputation_kappa is not None:
            kappa *= jnp.maximum(imputation_kappa, 1)
        collapsed = ~finite | _has_collapsed(problem, state.W, kappa)
        if not is_scale_free(problem):  # Q may also shrink onto one point.
            collapsed |= resolution > shared.MAX_LOCATION_RESOLUTION
        unbounded_likelihood = auxiliary.df is not None and auxiliary.df <= shared.MIN_DF
        status = first_matching_status(
            (unbounded_likelihood, Status.NO_SOLUTION),
            (collapsed & ~(is_shrunk(problem) & jnp.isfinite(best.residual)), Status.NO_SOLUTION),
            (estimate.residual <= self.limits.tol, Status.CONVERGED),
            (~finite | (stalled_rounds >= shared.STALL_ROUNDS), Status.STALLED),
            (outcome.num_steps >= self.limits.max_steps, Status.MAX_STEPS),
        )
        outcome = outcome._replace(estimate=estimate, status=status)
        return _Loop(state, outcome, best, stalled_rounds, allowance)

    def _take_steps(self, problem: Problem, loop: _Loop) -> tuple[IterationState, Outcome]:
        """Take the steps of one round."""
        tol, max_steps = self.limits
        first = loop.outcome.num_steps
        last = jnp.minimum(first + self.iteration.round_length(problem.X.shape[1]), max_steps)
        net_tol = tol - loop.allowance
        # Only the first round may be empty, as it is after a start at the solution.
        must_move = loop.allowance > 0

        def unfinished(carry: tuple[IterationState, Outcome]) -> Array:
            state, outcome = carry
            owes_a_step = must_move & (outcome.num_steps == first)
            wanted = ~self.iteration.ends_round(state, net_tol) | owes_a_step
            # Under vmap this loop also runs for the problems that have ended.
            return (outcome.status == RUNNING) & (outcome.num_steps < last) & wanted

        def step(carry: tuple[IterationState, Outcome]) -> tuple[IterationState, Outcome]:
            state, outcome = carry
            history, k = outcome.history, outcome.num_steps
            state = self.iteration.step(problem, state)
            if history is not None:
                exact = self.iteration.certify(problem, state)
                history = History(
                    history.f.at[k].set(exact.f), history.residual.at[k].set(exact.residual)
                )
            k += jnp.asarray(self.iteration.has_moved(state), k.dtype)
            if self.progress:
                progress.show(k, state.residual, tol)
            return state, outcome._replace(num_steps=k, history=history)

        with jax.named_scope("steps"):  # Profiles show the name, and the benchmarks look for it.
            return loops.while_loop(unfinished, step, (loop.state, loop.outcome))


def _rounding_allowance(problem: Problem, kappa: Array, imputation_kappa: Array | None) -> Array:
    """Return what rounding may add to the residual. docs/algorithms.md derives each term.

    `kappa` and `imputation_kappa` are the factors by which whitening and imputation magnify errors.
    """
    p = problem.X.shape[1]
    whitener = kappa * (shared.WHITENER_ROUNDING + shared.WHITENER_ROUNDING_SMALL_P / p**0.5)
    sums = shared.SUM_ROUNDING * passes.longest_run(problem.X)
    imputation = 0 if imputation_kappa is None else kappa * imputation_kappa
    family = problem.model.family.rounding_allowance if problem.model else 0
    return epsilon(kappa) * (whitener + shared.TERM_ROUNDING + sums + imputation + family)


def _has_collapsed(problem: Problem, W: Array, kappa: Array) -> Array:
    """Tell whether Q is singular to working precision, whatever the columns' units.

    If too many rows lie in a subspace, no estimator exists and the iterates flatten onto that
    subspace. The error amplification `kappa` then grows without bound, unless coordinate axes span
    the subspace. Then Q only looks badly scaled. It counts as collapsed once the ratio of its
    largest scale to its smallest far exceeds the ratio of the nonzero entries in every row.
    """
    limit = 1 / rank_tolerance(W)
    logs = log(diagonal(W))
    active = True if not problem.model or problem.model.active is None else problem.model.active
    spread = jnp.where(active, logs, -jnp.inf).max() - jnp.where(active, logs, jnp.inf).min()
    excess = spread - math.log(limit)

    def exceeds_range() -> Array:
        small = (problem.X != 0) & (abs(problem.X) <= exp(-excess))
        return ~(small.any(1) & (problem.c > 0)).any()

    return (kappa > limit) | batched_cond(excess > 0, exceeds_range, lambda: jnp.bool_(False))
