"""Find the columns that have stopped varying, and those that have begun to vary again.

With a half-life, a constant column's variance would decay without bound. A floor under it would
need a unit, which the other columns cannot supply. So the variance is held where it is.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import diagonal, outer
from .batch import Batch
from .start import MIN_ROBUST_ROWS, UNKNOWN_VARIANCE

# A column that is constant while others vary is dead once the location is within this many standard
# deviations of its value. A 0/1 column comes as near only if about 1% of it is ones.
_DEAD_DISTANCE = 0.1
# A dead column's correlations decay below this size in about 15 half-lives. Those of independent
# live columns would need 1e12 rows to be as small.
_DEAD_CORRELATION = 1e-6
# An entry is far from the location beyond this many standard deviations.
_FAR_DISTANCE = 10.0


def waking_columns(Q: Array, location: Array, batch: Batch) -> Array:
    """Return a mask of the dead columns that must start again from this batch.

    One that has never varied wakes in any row that is not far off in all the other columns. One
    that has long been dead wakes if most rows are far from it. Ordinary steps serve for the rest.
    """
    deviations, is_unknown = jnp.sqrt(diagonal(Q)), diagonal(Q) == UNKNOWN_VARIANCE
    offsets = abs(batch.X - location[None])
    is_far = offsets > _FAR_DISTANCE * deviations[None]
    is_wild = (is_far | is_unknown[None]).all(1, keepdims=True) & ~is_unknown.all()
    varies = batch.count_where((offsets > 0) & ~is_wild) > 0

    is_correlated = abs(Q) > _DEAD_CORRELATION * outer(deviations, deviations)
    was_dead = (is_correlated.sum(1) == 1) & (len(Q) > 1)
    num_rows = batch.num_rows()
    has_moved = (2 * batch.count_where(is_far) > num_rows) & (num_rows >= MIN_ROBUST_ROWS)
    return (is_unknown & varies) | ((is_unknown | was_dead) & has_moved)


def hold_dead_columns(
    Q: Array, location: Array, batch: Batch, step_size: Array, shrinkage: Array
) -> tuple[Batch, Array, Array]:
    """Return the batch, the location, and a mask of the columns whose variances are to move.

    A dead column equals its location in every row. Steps alone would never quite reach a constant,
    so the location is put there once it is near. With shrinkage a dead column's variance is bounded
    already, and is not held. A batch of several equal rows moves only the location.
    """
    variances = diagonal(Q)
    batch = batch._replace(
        X=jnp.where((variances == UNKNOWN_VARIANCE)[None], location[None], batch.X)
    )
    first = batch.first_row()
    is_constant = batch.count_where(first[None] != batch.X) == 0
    # In a single row every column is constant. Moves of up to τ deviations add a variance of about
    # τ³/8η to a live column's location, which for this τ is 3% of the η/2 that it has anyway.
    single_row_reach = jnp.minimum(jnp.cbrt(step_size) ** 2 / 2, _DEAD_DISTANCE)
    reach = jnp.where(is_constant.all(), single_row_reach, _DEAD_DISTANCE)
    is_near = abs(first - location) <= reach * jnp.sqrt(variances)
    is_dead = is_constant & (first == location)
    is_stuck = is_dead.all() | (is_constant.all() & (batch.num_rows() > 1))
    is_live = ~is_stuck & (~is_dead | (shrinkage > 0))
    return batch, jnp.where(is_constant & is_near, first, location), is_live
