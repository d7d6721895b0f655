"""Find the columns that have stopped varying, and those that have begun to vary again.

With a half-life, a constant column's variance would decay without bound. A floor under it would
need a unit, which the other columns cannot supply. So the variance is held where it is.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import diagonal, outer, scale
from .._linalg.elementary import divide
from .batch import Batch
from .bounds import clip_deviations
from .start import MIN_ROBUST_ROWS, UNKNOWN_VARIANCE

# A column that is constant while others vary is dead once the location is within this many standard
# deviations of its value. A 0/1 column comes as near only if about 1% of it is ones.
_DEAD_DISTANCE = 0.1
# In fewer rows than this, a discrete column is too often constant by chance.
_MIN_CONVINCING_ROWS = 8
# A dead column's correlations decay below this size in about 15 half-lives. Those of independent
# live columns would need 1e12 rows to be as small.
_DEAD_CORRELATION = 1e-6
# An entry is far from the location beyond this many standard deviations.
_FAR_DISTANCE = 10.0
# One batch raises a sparse column's standard deviation by at most this factor, as its far entries
# may be wild.
_MAX_WIDENING = 2**0.5


def waking_columns(Q: Array, location: Array, batch: Batch, shrinkage: Array) -> Array:
    """Return a mask of the dead columns that must start again from this batch.

    One that has never varied wakes in any row that is not far off in all the other columns. One
    that has long been dead wakes if most rows are far from it, or spread far less than its variance
    says. Ordinary steps serve for the rest.
    """
    deviations, is_unknown = jnp.sqrt(diagonal(Q)), diagonal(Q) == UNKNOWN_VARIANCE
    offsets = abs(batch.X - location[None])
    is_far = offsets > _FAR_DISTANCE * deviations[None]
    is_wild = (is_far | is_unknown[None]).all(1, keepdims=True) & ~is_unknown.all()
    varies = batch.count_where((offsets > 0) & ~is_wild) > 0

    is_correlated = abs(Q) > _DEAD_CORRELATION * outer(deviations, deviations)
    # Shrinkage can remove a live column's correlations too.
    was_dead = (is_correlated.sum(1) == 1) & (shrinkage == 0)
    num_rows = batch.num_rows()
    has_moved = (2 * batch.count_where(is_far) > num_rows) & (num_rows >= MIN_ROBUST_ROWS)
    gaps = abs(batch.X - batch.first_where(True)[None])
    num_close = batch.count_where((gaps > 0) & (_FAR_DISTANCE * gaps < deviations[None]))
    is_narrow = (2 * num_close > num_rows) & (num_rows >= _MIN_CONVINCING_ROWS)
    # If no column fits its estimate, the whole batch is wild, or the whole stream has changed.
    misfits = has_moved | is_narrow
    return jnp.where(is_unknown, varies | has_moved, was_dead & misfits & ~misfits.all())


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
    first = batch.first_where(True)
    is_constant = batch.count_where(first[None] != batch.X) == 0
    # A live column may be constant in a few rows. Moves of up to τ deviations add a variance of
    # τ³/8η to its location, which for the first τ is 3% of the η/2 that it has anyway. The second
    # is longer for a batch that outweighs the old state, whose steps go further.
    is_convincing = (batch.num_rows() >= _MIN_CONVINCING_ROWS) & ~is_constant.all()
    short_reach = jnp.minimum(jnp.cbrt(step_size) ** 2 / 2, _DEAD_DISTANCE)
    long_reach = jnp.maximum(step_size / (1 - step_size), _DEAD_DISTANCE)
    reach = jnp.where(is_convincing, long_reach, short_reach)
    is_near = abs(first - location) <= reach * jnp.sqrt(variances)
    is_dead = is_constant & jnp.where(is_convincing, is_near, first == location)
    is_stuck = is_dead.all() | (is_constant.all() & (batch.num_rows() > 1))
    is_live = ~is_stuck & (~is_dead | (shrinkage > 0))
    return batch, jnp.where(is_constant & is_near, first, location), is_live


def widen_sparse_columns(Q: Array, location: Array, batch: Batch, Q_old: Array) -> Array:
    """Put a floor under the variance of each column that is constant but for a few far entries.

    If under 1/p of a column is nonzero, Tyler's estimate does not exist, and the steps shrink its
    variance without bound. The floor keeps the nonzero entries at about `_FAR_DISTANCE`.
    """
    deviations = jnp.sqrt(diagonal(Q))
    is_far = abs(batch.X - location[None]) > _FAR_DISTANCE * deviations[None]
    varies = batch.count_where(~is_far & (batch.first_where(~is_far)[None] != batch.X)) > 0
    stands_out = is_far & ~is_far.all(1, keepdims=True)
    is_sparse = (batch.count_where(stands_out) > 0) & (batch.count_where(~is_far) > 1) & ~varies
    floor = jnp.minimum(
        abs(batch.first_where(stands_out) - location) / _FAR_DISTANCE,
        clip_deviations(_MAX_WIDENING * jnp.sqrt(diagonal(Q_old))),
    )
    factors = jnp.where(is_sparse & (floor > deviations), divide(floor, deviations), 1)
    return scale(scale(Q, factors[:, None]), factors)
