"""The update of one stream by one batch: its weight, its constant columns and its steps."""

import math
from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import diagonal, epsilon
from .._linalg.elementary import divide, exp, expm1
from .._linalg.rows import safe_reciprocal
from .._runtime import loops
from .._runtime.branching import batched_cond, tree_where
from .batch import Batch, usable_rows
from .start import UNKNOWN_VARIANCE, start_columns
from .step import Balance, step

# Until this many rows have been seen, each batch starts the columns again. That is enough for a
# stream of single rows to get over a wild one.
_START_ROWS = 8
# The old state counts as at least this many rows for each column, so that Q stays well conditioned.
_MIN_ROWS_PER_COLUMN = 0.5
# The first rows were weighted by a poor estimate. About this many for each column are discounted.
_DISCOUNTED_ROWS_PER_COLUMN = 4.0
# Above this step size a batch changes the estimate too much for one step, and takes this many.
_LARGE_STEP_SIZE, _REPEATS = 0.1, 8
# The gain of the scale. The first is near the most efficient for the median of few or heavy-tailed
# columns. The second applies once a half-life limits the memory, and follows a change sooner.
_SCALE_GAIN, _FORGETTING_SCALE_GAIN = 2.0, 4.0
# A column that is constant while others vary is dead once the location is within this many standard
# deviations of its value. A 0/1 column comes as near only if about 1% of it is ones.
_DEAD_DISTANCE = 0.1


def update_stream(
    X: Array,
    weights: Array,
    Q: Array,
    location: Array,
    count: Array,
    half_life: Array | None,
    shrinkage: Array,
    axis_name: Hashable | None,
) -> tuple[Array, Array, Array]:
    """Return Q, the location and the count after the rows X, of shape (n, p) with n ≥ 1."""
    batch = usable_rows(X, weights, axis_name)
    seen, typical_weight = count.astype(weights.dtype), batch.typical_weight()
    rate = jnp.zeros_like(shrinkage) if half_life is None else divide(math.log(2), half_life)
    log_decay = -rate * batch.total_weight()
    if half_life is not None:
        batch = batch.with_decay(rate)
    added, remembered = batch.total_weight(), seen * exp(log_decay)
    batch = batch._replace(weights=batch.weights * safe_reciprocal(added))

    # A short half-life must not keep the count below the threshold for good.
    start_rows = _START_ROWS if half_life is None else jnp.minimum(_START_ROWS, half_life)
    one_row = jnp.minimum(typical_weight, 1)
    is_young = (seen < start_rows * one_row) | (remembered < one_row)
    wakes = (diagonal(Q) == UNKNOWN_VARIANCE) & (batch.count_where(batch.X != location[None]) > 0)
    started = batched_cond(
        is_young | wakes.any(),
        lambda: start_columns(Q, location, batch, is_young | wakes, seen == 0, shrinkage),
        lambda: (Q, location),
    )

    eta = _step_size(Q, added, remembered, typical_weight)
    gain = _SCALE_GAIN + (_FORGETTING_SCALE_GAIN - _SCALE_GAIN) * jnp.minimum(rate * seen, 1)
    batch, centre, is_live = _hold_dead_columns(*started, batch, eta, shrinkage)
    estimate = _take_steps(Balance(started[0], centre, batch, eta, gain, shrinkage, is_live))
    new_count = count + (added + seen * expm1(log_decay)).astype(count.dtype)
    state = tree_where(added > 0, (*estimate, new_count), (Q, location, count))

    is_valid = (shrinkage >= 0) & (shrinkage <= 1) & (rate >= 0) & (rate < math.inf)
    return jnp.where(is_valid, state[0], math.nan), state[1], state[2]


def _step_size(Q: Array, added: Array, remembered: Array, typical_weight: Array) -> Array:
    """Return the batch's fraction of the weight, with its own weight multiplied by κ.

    Tyler's step goes only 1/κ of the way to the solution, where κ = 1 + 2/p for real data.
    """
    p = len(Q)
    kappa = 1 + (1 if jnp.iscomplexobj(Q) else 2) / p
    discount = _DISCOUNTED_ROWS_PER_COLUMN * p * typical_weight
    old = remembered * (remembered * safe_reciprocal(remembered + discount))
    old += _MIN_ROWS_PER_COLUMN * p * typical_weight
    return jnp.minimum(kappa * added * safe_reciprocal(old + kappa * added), 1 - epsilon(Q))


def _hold_dead_columns(
    Q: Array, location: Array, batch: Batch, eta: Array, shrinkage: Array
) -> tuple[Batch, Array, Array]:
    """Return the batch, the location, and a mask of the columns whose variances are to move.

    A dead column equals its location in every row. Its variance would decay without bound, so it is
    held, unless shrinkage bounds it. The location alone would never quite reach a constant, so it
    is put there once it is near: for a single row, within the length of an ordinary step.
    """
    variances = diagonal(Q)
    X = jnp.where((variances == UNKNOWN_VARIANCE)[None], location[None], batch.X)
    batch = batch._replace(X=X)
    first = batch.first_row()
    is_constant = batch.count_where(first[None] != X) == 0
    is_near = abs(first - location) <= jnp.sqrt(variances) * jnp.where(
        is_constant.all(), jnp.minimum(eta, _DEAD_DISTANCE), _DEAD_DISTANCE
    )
    is_dead = is_constant & (first == location)
    is_stuck = is_dead.all() | (is_constant.all() & (batch.num_rows() > 1))
    is_live = ~is_stuck & (~is_dead | (shrinkage > 0))
    return batch, jnp.where(is_constant & is_near, first, location), is_live


def _take_steps(balance: Balance) -> tuple[Array, Array]:
    """Take one step from the old state, or several if the step size is large."""

    def body(estimate: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        is_needed = (k == 0) | (balance.step_size > _LARGE_STEP_SIZE)
        return batched_cond(
            is_needed, lambda: step(balance, *estimate, k > 0), lambda: estimate
        ), None

    return loops.scan(body, (balance.Q_old, balance.location_old), jnp.arange(_REPEATS))[0]
