"""Tyler's joint location, of Hettmansperger and Randles: the whitened unit rows have mean zero."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._inputs.checks import Inputs
from .._linalg import imputation
from .._linalg.dense import mm
from .._linalg.elementary import log
from .._linalg.rows import normalize_weights, normalize_whitened_rows, safe_log, safe_reciprocal
from .._problem import AuxiliaryParams, centred, dimension, is_complete, row_weights
from .._runtime import loops
from .._runtime.branching import batched_cond, tree_where
from .._solvers.starts import robust_whitener, sample_whitener
from .._status import RUNNING, Status, first_matching_status
from . import location_on_sample
from .driver import Driver, Outcome, prepare_problem
from .median import finite_row_weights, has_stopped, median_step
from .options import Limits, Options


class _Alternation(NamedTuple):
    """The state of the loop that updates the shape and the location in turn."""

    mu: Array
    W: Array
    outcome: Outcome
    shape_tol: Array
    """The tolerance of the next solve for the shape."""
    idle_rounds: Array
    """The number of consecutive rounds in which the shape took no step."""
    secant: location_on_sample.SecantState


def start_at_fit(options: Options, inputs: Inputs, W: Array) -> tuple[Inputs, Array]:
    """Return the inputs and the whitener with which a joint solve starts from an earlier fit.

    W is that fit's whitener. If the fit is far from the rows, return the default location, df and
    whitener.
    """

    def mean_log_distance(location: Array | None) -> Array:
        x, w = centred(inputs._replace(location=location)), row_weights(inputs)
        if inputs.observed is not None:
            x = imputation.fill(W, x, inputs.observed | (w == 0)[:, None], w).rows
        r = normalize_whitened_rows(x, W)[1]
        w = normalize_weights(jnp.where(r > 0, w, 0))
        return jnp.where(w.any(), mm(w, safe_log(r)), jnp.inf)

    start, median = jnp.asarray(inputs.init_location), jnp.asarray(inputs.location)
    reference, df = mean_log_distance(median), inputs.init_df
    if not options.family.scale_free and not options.rescales_start:
        # Under the fitted family the mean log distance is about ½ log p, plus up to 1/df for the t.
        nu = inputs.parameter if df is None else df
        tail_correction = safe_reciprocal(nu) if options.family.has_df and nu is not None else 0
        reference = jnp.minimum(reference, log(dimension(W, inputs.active)) / 2 + tail_correction)
    is_near = mean_log_distance(start) < reference + math.log(shared.MAX_START_DISTANCE_RATIO)
    is_near &= jnp.isfinite(start).all()
    inputs = inputs._replace(
        location=jnp.where(is_near, start, median),
        init_df=None if df is None else jnp.where(is_near, df, shared.INITIAL_DF),
    )
    return inputs, batched_cond(
        ~is_near, lambda: sample_whitener(prepare_problem(inputs, options)[0]), lambda: W
    )


def solve_jointly(
    driver: Driver, inputs: Inputs, valid: Array, W: Array | None, previous: Outcome
) -> Outcome:
    """Solve for the shape and the location, from `inputs.location` and the whitener W.

    The other arguments are those of `Driver.run`. If the solver's steps can move the location too,
    they run first. But they cannot end on a data point, where the equation is not smooth. If they
    do not converge, and for other solvers, the slower alternation runs. It needs complete rows.
    """
    solver, (n, p), max_steps = driver.iteration, inputs.X.shape, driver.limits.max_steps
    # On complete rows an automatic factor changes with the location, which needs the alternation.
    automatic = driver.spec.automatic_shrinkage
    if inputs.observed is None and (
        automatic or not solver.moves_joint_location(n, p, inputs.shrinkage is not None)
    ):
        return _alternate(driver, inputs, valid, W, previous)
    complete = is_complete(inputs.observed, row_weights(inputs))
    steps = jnp.minimum(max_steps, 0 if automatic else shared.JOINT_MIXING_STEPS)
    limits = driver.limits._replace(max_steps=jnp.where(complete, steps, max_steps))
    first = dataclasses.replace(driver, limits=limits).run(inputs, valid, W, previous)
    zero = jnp.zeros_like(first.estimate.f)
    first = first.with_auxiliary(first.estimate.auxiliary._replace(coincident_fraction=zero))
    ended = (first.status == Status.CONVERGED.value) | (first.status == Status.INVALID_INPUT.value)
    ended |= (first.num_steps >= max_steps) | ~complete
    so_far = first._replace(
        estimate=previous.estimate, status=jnp.where(ended, first.status, RUNNING)
    )
    inputs = inputs._replace(observed=None)
    return batched_cond(~ended, lambda: _alternate(driver, inputs, valid, W, so_far), lambda: first)


def _alternate(
    driver: Driver, inputs: Inputs, valid: Array, W: Array | None, previous: Outcome
) -> Outcome:
    """Alternate a solve for the shape with one step of the spatial median of the whitened rows.

    If the location returns to the row that it last left, it stays there, and the secant steps of
    `location_on_sample.py` take the place of the median's.
    """
    tol, max_steps = driver.limits
    w = finite_row_weights(inputs.X, row_weights(inputs))
    shape_spec = driver.spec.with_fixed_location()

    def alternate(carry: _Alternation) -> _Alternation:
        mu, W, previous, shape_tol, idle_rounds, secant = carry
        about_mu, has_returned = inputs._replace(location=mu), (mu == secant.row).all()
        fraction = jnp.where(has_returned, secant.coincident_fraction, 0)
        rows = location_on_sample.replace_coincident_rows(about_mu, secant.direction, fraction)
        for_shape = dataclasses.replace(
            driver, spec=shape_spec, limits=Limits(shape_tol, max_steps)
        )
        outcome = for_shape.run(rows, valid & (previous.status == RUNNING), W, previous)
        W, shape_residual = outcome.estimate.W, outcome.estimate.residual
        stalled = outcome.status == Status.STALLED.value

        residual, moved = median_step(inputs.X, w, mu, W)
        score = location_on_sample.score_at(about_mu, W)
        direction_error = location_on_sample.direction_change(secant, score, W)
        on_row = fraction > 0
        error = jnp.where(on_row, (abs(score.excess) + direction_error) * score.weight, residual)
        # The coincident rows count along the score, so its error adds up to p times as much to the
        # shape's residual.
        residual = jnp.where(on_row, (1 + dimension(W, inputs.active)) * error, residual)
        total = shape_residual + residual  # Thus the shape's allowance for rounding covers both.
        estimate = outcome.estimate._replace(residual=total, auxiliary=AuxiliaryParams())
        next_secant, stays = location_on_sample.secant_step(secant, score, direction_error)
        stays &= has_returned

        location_done = residual <= tol * shared.LOCATION_TOL_FRACTION
        location_done |= on_row & stalled & (error <= shape_residual)
        location_done |= ~stays & has_stopped(mu, moved)
        shape_done = (shape_tol <= tol / 2) | stalled
        idle_rounds = jnp.where(outcome.num_steps == previous.num_steps, idle_rounds + 1, 0)
        exhausted = (outcome.num_steps >= max_steps) | (idle_rounds >= shared.JOINT_MAX_IDLE_ROUNDS)
        status = first_matching_status(
            (total <= tol, Status.CONVERGED),
            (exhausted, Status.MAX_STEPS),
            (location_done & shape_done, Status.STALLED),
        )
        status = jnp.where(outcome.status >= Status.NO_SOLUTION.value, outcome.status, status)

        shape_tol = jnp.minimum(shape_tol, error / shared.SHAPE_TOL_RATIO)
        shape_tol = jnp.maximum(tol / 2, jnp.where(location_done, 0, shape_tol))
        continues = (status == RUNNING) & ~location_done
        next_secant = tree_where(has_returned, next_secant, location_on_sample.initial_state(mu))
        secant = tree_where(continues & (score.weight > 0), next_secant, secant)
        mu = jnp.where(continues & ~stays, moved, mu)
        outcome = outcome._replace(estimate=estimate, status=status)
        return _Alternation(mu, W, outcome, shape_tol, idle_rounds, secant)

    if W is None:
        W = robust_whitener(prepare_problem(inputs, shape_spec)[0])
    mu = jnp.asarray(inputs.location)
    start = _Alternation(
        mu=mu,
        W=W,
        outcome=previous,
        shape_tol=jnp.maximum(tol, shared.INITIAL_SHAPE_TOL),
        idle_rounds=jnp.int32(0),
        secant=location_on_sample.initial_state(mu + jnp.inf),  # No row has been left yet.
    )
    end = loops.while_loop(lambda carry: carry.outcome.status == RUNNING, alternate, start)
    fraction = jnp.where((end.mu == end.secant.row).all(), end.secant.coincident_fraction, 0)
    return end.outcome.with_auxiliary(AuxiliaryParams(end.mu, coincident_fraction=fraction))
