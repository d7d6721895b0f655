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
_MIN_ROWS_FOR_CONSTANT = 8
# A dead column's correlations decay below this size in about 15 half-lives. Those of independent
# live columns would need 1e12 rows to be as small.
_DEAD_CORRELATION = 1e-6
# An entry is far from the location beyond this many standard deviations.
_FAR_DISTANCE = 10.0
# A column is sparse only if its repeated value is within this many standard deviations of the
# location. That of a 0/1 column with over about 10% ones is not.
_SPARSE_DISTANCE = 0.3
# A sparse column's far entries may be outliers. So one batch raises its variance by at most this
# many times what a step can lower it, and at most doubles it.
_MAX_WIDENING_STEPS = 50


def columns_to_restart(Q: Array, location: Array, batch: Batch, shrinkage: Array) -> Array:
    """Return a mask of the dead columns that must start again from this batch.

    A column that has never varied restarts when a row differs from its location, unless that row is
    an outlier in every column of known variance. A column that has long been constant restarts if
    most rows are far from its location, or spread far less than its variance says.
    """
    deviations, is_unknown = jnp.sqrt(diagonal(Q)), diagonal(Q) == UNKNOWN_VARIANCE
    offsets = abs(batch.X - location[None])
    is_far = offsets > _FAR_DISTANCE * deviations[None]
    is_outlier = (is_far | is_unknown[None]).all(1, keepdims=True) & ~is_unknown.all()
    varies = batch.count_where((offsets > 0) & ~is_outlier) > 0

    is_correlated = abs(Q) > _DEAD_CORRELATION * outer(deviations, deviations)
    # Shrinkage can remove a live column's correlations too.
    was_dead = (is_correlated.sum(1) == 1) & (shrinkage == 0)
    num_rows = batch.num_rows()
    has_moved = (2 * batch.count_where(is_far) > num_rows) & (num_rows >= MIN_ROBUST_ROWS)
    gaps = abs(batch.X - batch.first_where(True)[None])
    num_close = batch.count_where((gaps > 0) & (_FAR_DISTANCE * gaps < deviations[None]))
    is_narrow = (2 * num_close > num_rows) & (num_rows >= _MIN_ROWS_FOR_CONSTANT)
    # If no column fits its estimate, the batch is outlying, or the whole stream has changed.
    has_changed = has_moved | is_narrow
    return jnp.where(is_unknown, varies | has_moved, was_dead & has_changed & ~has_changed.all())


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
    # A live column can be constant in a few rows by chance, so limit how far its location may jump.
    # Jumps of up to τ standard deviations add τ³/(8η) to the location's variance, for the step size
    # η. At τ = η^(2/3)/2 that is 3% of its usual η/2. With enough rows allow η/(1 − η), as a step
    # moves it that far anyway.
    has_enough_rows = (batch.num_rows() >= _MIN_ROWS_FOR_CONSTANT) & ~is_constant.all()
    max_jump_few_rows = jnp.minimum(jnp.cbrt(step_size) ** 2 / 2, _DEAD_DISTANCE)
    max_jump_many_rows = jnp.maximum(step_size / (1 - step_size), _DEAD_DISTANCE)
    max_jump = jnp.where(has_enough_rows, max_jump_many_rows, max_jump_few_rows)
    is_near = abs(first - location) <= max_jump * jnp.sqrt(variances)
    is_dead = is_constant & jnp.where(has_enough_rows, is_near, first == location)
    all_rows_equal = is_dead.all() | (is_constant.all() & (batch.num_rows() > 1))
    is_live = ~all_rows_equal & (~is_dead | (shrinkage > 0))
    return batch, jnp.where(is_constant & is_near, first, location), is_live


def widen_sparse_columns(
    Q: Array, location: Array, batch: Batch, Q_old: Array, step_size: Array
) -> Array:
    """Put a floor under the variance of each column that is constant but for a few far entries.

    If under 1/p of a column is nonzero, Tyler's estimate does not exist, and the steps shrink its
    variance without bound. The floor keeps the nonzero entries at about `_FAR_DISTANCE`.
    """
    deviations = jnp.sqrt(diagonal(Q))
    is_far = abs(batch.X - location[None]) > _FAR_DISTANCE * deviations[None]
    repeated = batch.first_where(~is_far)
    varies = batch.count_where(~is_far & (repeated[None] != batch.X)) > 0
    stands_out = is_far & ~is_far.all(1, keepdims=True)
    is_sparse = (batch.count_where(stands_out) > 0) & (batch.count_where(~is_far) > 1) & ~varies
    is_sparse &= abs(repeated - location) <= _SPARSE_DISTANCE * deviations
    growth = jnp.minimum(1 + _MAX_WIDENING_STEPS * step_size, 2)
    floor = jnp.minimum(
        abs(batch.first_where(stands_out) - location) / _FAR_DISTANCE,
        clip_deviations(jnp.sqrt(growth * diagonal(Q_old))),
    )
    factors = jnp.where(is_sparse & (floor > deviations), divide(floor, deviations), 1)
    return scale(scale(Q, factors[:, None]), factors)
