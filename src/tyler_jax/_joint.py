"""The joint location of Hettmansperger and Randles: the whitened unit rows have mean zero."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._driver import Driver, Outcome
from ._inputs import Inputs
from ._median import has_stopped, median_step, usable_shares
from ._precondition import robust_whitener
from ._problem import pose, row_weights
from ._status import RUNNING, Status, first_that_holds

_MAX_ROUNDS = 200


class _Round(NamedTuple):
    mu: Array
    W: Array
    outcome: Outcome
    shape_tol: Array
    number: Array


def solve_jointly(
    driver: Driver, inputs: Inputs, automatic: bool, valid: Array, W: Array | None, past: Outcome
) -> tuple[Array, Outcome]:
    """Alternate a solve for the shape with a median step, from `inputs.location` and W."""
    tol, max_steps = driver.limits
    w = usable_shares(inputs.X, row_weights(inputs))

    def alternate(carry: _Round) -> _Round:
        mu, W, past, shape_tol, count = carry
        problem, data_valid = pose(inputs._replace(location=mu), automatic)
        rough = dataclasses.replace(driver, limits=driver.limits._replace(tol=shape_tol))
        outcome = rough.run(problem, valid & data_valid & (past.status == RUNNING), W, past)
        W = outcome.estimate.W
        residual, moved = median_step(inputs.X, w, mu, W)
        settled = (residual <= tol) | has_stopped(mu, moved)
        finest = (shape_tol <= tol) | (outcome.status == Status.STALLED.value)
        status = first_that_holds(
            (jnp.maximum(residual, outcome.estimate.residual) <= tol, Status.CONVERGED),
            ((outcome.num_steps >= max_steps) | (count >= _MAX_ROUNDS), Status.MAX_STEPS),
            (settled & finest, Status.STALLED),
        )
        status = jnp.where(outcome.status >= Status.NO_SOLUTION.value, outcome.status, status)
        # The shape need be no more exact than the centre that it is fitted about.
        shape_tol = jnp.where(settled, tol, jnp.maximum(tol, jnp.minimum(shape_tol, residual / 30)))
        mu = jnp.where((status == RUNNING) & ~settled, moved, mu)
        return _Round(mu, W, outcome._replace(status=status), shape_tol, count + 1)

    if W is None:
        W = robust_whitener(pose(inputs, automatic)[0])
    start = _Round(inputs.location, W, past, jnp.maximum(tol, 1e-2), jnp.int32(1))
    end = lax.while_loop(lambda carry: carry.outcome.status == RUNNING, alternate, start)
    return end.mu, end.outcome
