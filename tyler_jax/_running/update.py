"""The update of one stream by one batch: the batch's weight, and the steps that it takes."""

import math
from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import hermitian, optimization_barrier, sqrt_epsilon
from .._linalg.elementary import divide, exp, expm1
from .._linalg.rows import safe_reciprocal
from .._runtime import loops
from .._runtime.branching import batched_cond, tree_where
from .batch import usable_rows
from .dead_columns import columns_to_restart, hold_dead_columns, widen_sparse_columns
from .start import rescale_early_estimate, start_columns
from .step import StepInputs, step

# Until this many rows have been seen, each batch starts the columns again. That is enough for a
# stream of single rows to get over an outlier.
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


def update_stream(
    axis_name: Hashable | None,
    X: Array,
    weights: Array,
    Q: Array,
    location: Array,
    count: Array,
    half_life: Array | None,
    shrinkage: Array,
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
    # Also restart if the half-life leaves the old state less than one row's weight.
    is_initializing = (seen < start_rows * one_row) | (remembered < one_row)
    restarts = columns_to_restart(Q, location, batch, shrinkage)
    Q_old, location_old = batched_cond(
        is_initializing | restarts.any(),
        lambda: start_columns(Q, location, batch, is_initializing | restarts, seen == 0, shrinkage),
        lambda: (Q, location),
    )

    eta = _step_size(Q, added, remembered, typical_weight)
    # Once a half-life limits the memory, a large step size no longer means an early estimate.
    early_eta = jnp.where(rate * seen < 1 / 2, eta, 0)
    Q_old = rescale_early_estimate(Q_old, location_old, batch, early_eta)
    gain = _SCALE_GAIN + (_FORGETTING_SCALE_GAIN - _SCALE_GAIN) * jnp.minimum(rate * seen, 1)
    batch, centre, is_live = hold_dead_columns(Q_old, location_old, batch, eta, shrinkage)
    stepped, centre = _take_steps(StepInputs(Q_old, centre, batch, eta, gain, shrinkage, is_live))
    widened = widen_sparse_columns(stepped, centre, batch, Q_old, eta)
    # Without the barrier, XLA may fuse the two triangles' products in different ways.
    estimate = hermitian(optimization_barrier(jnp.where(shrinkage > 0, stepped, widened))), centre
    # Rows far outside the range of the variances can overflow a step, which is then not taken.
    estimate = tree_where(jnp.isfinite(estimate[0]).all(), estimate, (Q_old, location_old))
    new_count = count + (added + seen * expm1(log_decay)).astype(count.dtype)
    state = tree_where(added > 0, (*estimate, new_count), (Q, location, count))

    is_valid = (shrinkage >= 0) & (shrinkage <= 1) & (rate >= 0) & (rate < math.inf)
    return jnp.where(is_valid, state[0], math.nan), state[1], state[2]


def _step_size(Q: Array, added: Array, remembered: Array, typical_weight: Array) -> Array:
    """Return the batch's fraction of the weight, with its own weight multiplied by κ.

    Tyler's step goes only 1/κ of the way to the solution, where κ = 1 + 2/p for real data. The old
    state always keeps a fraction that rounding cannot cancel.
    """
    p = len(Q)
    kappa = 1 + (1 if jnp.iscomplexobj(Q) else 2) / p
    discount = _DISCOUNTED_ROWS_PER_COLUMN * p * typical_weight
    old = remembered * (remembered * safe_reciprocal(remembered + discount))
    old += _MIN_ROWS_PER_COLUMN * p * typical_weight
    return jnp.minimum(
        kappa * added * safe_reciprocal(old + kappa * added), 1 - sqrt_epsilon(added)
    )


def _take_steps(inputs: StepInputs) -> tuple[Array, Array]:
    """Take one step from the old state, or several if the step size is large."""

    def body(estimate: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        is_needed = (k == 0) | (inputs.step_size > _LARGE_STEP_SIZE)
        return batched_cond(
            is_needed, lambda: step(inputs, *estimate, k > 0), lambda: estimate
        ), None

    return loops.scan(body, (inputs.Q_old, inputs.location_old), jnp.arange(_REPEATS))[0]
