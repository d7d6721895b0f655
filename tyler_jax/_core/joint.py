"""Tyler's joint location, of Hettmansperger and Randles: the whitened unit rows have mean zero."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._inputs.checks import Inputs
from .._problem import AuxiliaryParams, dimension, is_complete, row_weights
from .._runtime import loops
from .._runtime.branching import batched_cond, tree_where
from .._solvers.starts import robust_whitener
from .._status import RUNNING, Status, first_matching_status
from . import location_on_sample
from .driver import Driver, Outcome, prepare_problem
from .median import finite_row_weights, has_stopped, median_step
from .options import Limits


class _Alternation(NamedTuple):
    mu: Array
    W: Array
    outcome: Outcome
    shape_tol: Array
    idle_rounds: Array
    held: location_on_sample.SecantState


def solve_jointly(
    driver: Driver, inputs: Inputs, valid: Array, W: Array | None, past: Outcome
) -> Outcome:
    """Solve from the centre `inputs.location` and the whitener W.

    Anderson's steps move the centre too. They are blind to its kinks at the data points, so where
    they do not converge, and for every other solver, the slower alternation runs. That needs
    complete rows.
    """
    solver, (n, p), max_steps = driver.iteration, inputs.X.shape, driver.limits.max_steps
    if inputs.observed is None and (
        driver.spec.automatic_shrinkage
        or not solver.moves_joint_location(n, p, inputs.shrinkage is not None)
    ):
        return _alternate(driver, inputs, valid, W, past)
    complete = is_complete(inputs.observed, row_weights(inputs))
    automatic = driver.spec.automatic_shrinkage  # On complete rows it follows the centre.
    steps = jnp.minimum(max_steps, 0 if automatic else shared.JOINT_MIXING_STEPS)
    steps = jnp.where(complete, steps, max_steps)
    brief = dataclasses.replace(driver, limits=driver.limits._replace(max_steps=steps))
    first = brief.run(inputs, valid, W, past)
    auxiliary = first.estimate.auxiliary._replace(
        coincident_fraction=jnp.zeros_like(first.estimate.f)
    )
    first = first._replace(estimate=first.estimate._replace(auxiliary=auxiliary))
    ended = (first.status == Status.CONVERGED.value) | (first.status == Status.INVALID_INPUT.value)
    ended |= (first.num_steps >= max_steps) | ~complete
    past = first._replace(estimate=past.estimate, status=jnp.where(ended, first.status, RUNNING))
    inputs = inputs._replace(observed=None)
    return batched_cond(~ended, lambda: _alternate(driver, inputs, valid, W, past), lambda: first)


def _alternate(
    driver: Driver, inputs: Inputs, valid: Array, W: Array | None, past: Outcome
) -> Outcome:
    """Alternate a solve for the shape with a median step, or with a new share for a held row."""
    tol, max_steps = driver.limits
    w = finite_row_weights(inputs.X, row_weights(inputs))
    about_mu = driver.spec.with_fixed_location()

    def alternate(carry: _Alternation) -> _Alternation:
        mu, W, past, shape_tol, idle, held = carry
        about, is_back = inputs._replace(location=mu), (mu == held.row).all()
        coincident_fraction = jnp.where(is_back, held.coincident_fraction, 0)
        loose = dataclasses.replace(driver, spec=about_mu, limits=Limits(shape_tol, max_steps))
        wanted = valid & (past.status == RUNNING)
        outcome = loose.run(
            location_on_sample.replace_coincident_rows(about, held.direction, coincident_fraction),
            wanted,
            W,
            past,
        )
        W = outcome.estimate.W
        residual, moved = median_step(inputs.X, w, mu, W)
        pull = location_on_sample.score_at(about, W)
        turn, stalled = (
            location_on_sample.direction_change(held, pull, W),
            outcome.status == Status.STALLED.value,
        )
        error = jnp.where(
            coincident_fraction > 0, (abs(pull.excess) + turn) * pull.weight, residual
        )
        # A turn of the stand-in changes the shape's residual by at most p times that error.
        residual = jnp.where(
            coincident_fraction > 0, (1 + dimension(W, inputs.active)) * error, residual
        )
        settled = residual <= tol * shared.LOCATION_TOL_FRACTION
        settled |= (coincident_fraction > 0) & stalled & (error <= outcome.estimate.residual)
        total = outcome.estimate.residual + residual  # So the shape's allowance covers both.
        outcome = outcome._replace(
            estimate=outcome.estimate._replace(residual=total, auxiliary=None)
        )
        adjusted, stays = location_on_sample.secant_step(held, pull, turn)
        stays &= is_back
        settled |= ~stays & has_stopped(mu, moved)
        finest = (shape_tol <= tol / 2) | stalled
        idle = jnp.where(outcome.num_steps == past.num_steps, idle + 1, 0)
        spent = (outcome.num_steps >= max_steps) | (idle >= shared.JOINT_MAX_IDLE_ROUNDS)
        status = first_matching_status(
            (total <= tol, Status.CONVERGED),
            (spent, Status.MAX_STEPS),
            (settled & finest, Status.STALLED),
        )
        status = jnp.where(outcome.status >= Status.NO_SOLUTION.value, outcome.status, status)
        shape_tol = jnp.minimum(shape_tol, error / shared.SHAPE_TOL_RATIO)
        shape_tol = jnp.maximum(tol / 2, jnp.where(settled, 0, shape_tol))
        goes_on = (status == RUNNING) & ~settled
        new = tree_where(is_back, adjusted, location_on_sample.initial_state(mu))
        held = tree_where(goes_on & (pull.weight > 0), new, held)
        mu = jnp.where(goes_on & ~stays, moved, mu)
        return _Alternation(mu, W, outcome._replace(status=status), shape_tol, idle, held)

    if W is None:
        W = robust_whitener(prepare_problem(inputs, about_mu)[0])
    shape_tol, nowhere = jnp.maximum(tol, shared.INITIAL_SHAPE_TOL), inputs.location + jnp.inf
    start = _Alternation(
        inputs.location, W, past, shape_tol, jnp.int32(0), location_on_sample.initial_state(nowhere)
    )
    end = loops.while_loop(lambda carry: carry.outcome.status == RUNNING, alternate, start)
    auxiliary = AuxiliaryParams(
        end.mu,
        coincident_fraction=jnp.where(
            (end.mu == end.held.row).all(), end.held.coincident_fraction, 0
        ),
    )
    return end.outcome._replace(estimate=end.outcome.estimate._replace(auxiliary=auxiliary))
