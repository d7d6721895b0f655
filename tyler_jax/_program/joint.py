"""Tyler's joint location, of Hettmansperger and Randles: the whitened unit rows have mean zero."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._inputs.checks import Inputs
from .._linalg import loops
from .._linalg.members import when
from .._problem import Free, is_complete, row_weights
from .._solvers import Anderson
from .._solvers.starts import robust_whitener
from .._status import RUNNING, Status, first_that_holds
from .driver import Driver, Outcome, posed
from .median import has_stopped, median_step, usable_shares
from .options import Limits


class _Round(NamedTuple):
    mu: Array
    W: Array
    outcome: Outcome
    shape_tol: Array
    number: Array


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
        not isinstance(solver, Anderson)
        or driver.equations.automatic_shrinkage
        or (solver.on_weights(n, p) and inputs.shrinkage is None)
    ):
        return _alternate(driver, inputs, valid, W, past)
    complete = is_complete(inputs.observed, row_weights(inputs))
    steps = jnp.where(complete, jnp.minimum(max_steps, shared.JOINT_STEPS), max_steps)
    brief = dataclasses.replace(driver, limits=driver.limits._replace(max_steps=steps))
    first = brief.run(inputs, valid, W, past)
    ended = (first.status == Status.CONVERGED.value) | (first.status == Status.INVALID_INPUT.value)
    ended |= (first.num_steps >= max_steps) | ~complete
    past = first._replace(estimate=past.estimate, status=jnp.where(ended, first.status, RUNNING))
    inputs = inputs._replace(observed=None)
    return when(~ended, lambda: _alternate(driver, inputs, valid, W, past), first)


def _alternate(
    driver: Driver, inputs: Inputs, valid: Array, W: Array | None, past: Outcome
) -> Outcome:
    """Alternate a solve for the shape with a median step."""
    tol, max_steps = driver.limits
    w = usable_shares(inputs.X, row_weights(inputs))
    about_mu = driver.equations._replace(joint=False)

    def alternate(carry: _Round) -> _Round:
        mu, W, past, shape_tol, count = carry
        loose = dataclasses.replace(driver, equations=about_mu, limits=Limits(shape_tol, max_steps))
        wanted = valid & (past.status == RUNNING)
        outcome = loose.run(inputs._replace(location=mu), wanted, W, past)
        W = outcome.estimate.W
        residual, moved = median_step(inputs.X, w, mu, W)
        total = outcome.estimate.residual + residual  # So the shape's allowance covers both.
        outcome = outcome._replace(estimate=outcome.estimate._replace(residual=total, free=None))
        settled = (residual <= tol * shared.CENTRE_SHARE) | has_stopped(mu, moved)
        finest = (shape_tol <= tol / 2) | (outcome.status == Status.STALLED.value)
        spent = (outcome.num_steps >= max_steps) | (count >= shared.JOINT_ROUNDS)
        status = first_that_holds(
            (total <= tol, Status.CONVERGED),
            (spent, Status.MAX_STEPS),
            (settled & finest, Status.STALLED),
        )
        status = jnp.where(outcome.status >= Status.NO_SOLUTION.value, outcome.status, status)
        shape_tol = jnp.minimum(shape_tol, residual / shared.SHAPE_LEAD)
        shape_tol = jnp.maximum(tol / 2, jnp.where(settled, 0, shape_tol))
        mu = jnp.where((status == RUNNING) & ~settled, moved, mu)
        return _Round(mu, W, outcome._replace(status=status), shape_tol, count + 1)

    if W is None:
        W = robust_whitener(posed(inputs, about_mu)[0])
    start = _Round(inputs.location, W, past, jnp.maximum(tol, shared.FIRST_SHAPE_TOL), jnp.int32(1))
    end = loops.while_loop(lambda carry: carry.outcome.status == RUNNING, alternate, start)
    return end.outcome._replace(estimate=end.outcome.estimate._replace(free=Free(end.mu)))
