"""Start each column's location and variance from medians, in whatever units the column has.

Tyler's steps are bounded in the estimate's own metric, so they cannot find the units by themselves.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.dense import diagonal, scale
from .._linalg.elementary import divide, exp
from .._linalg.rows import safe_log, safe_reciprocal, subtract
from .._linalg.weighted_quantile import middle_values
from .._normalization import gaussian_median_distances
from .batch import Batch
from .bounds import clip_deviations

# The variance of a column that has never varied. The state has no other place to record that, so
# this is a number near 1 that 32 bits hold exactly, and that no one's own matrix is likely to have.
UNKNOWN_VARIANCE = 1 - 3 * 2.0**-22
# The fewest rows whose median withstands one outlier.
MIN_ROBUST_ROWS = 3
# A batch of one or two rows may move the location by at most `_MAX_MOVE` standard deviations. The
# old standard deviation is capped at `_MAX_DEVIATION_RATIO` times the batch's. So a late outlier
# does little harm, and an initial one is soon forgotten.
_MAX_MOVE, _MAX_DEVIATION_RATIO = 3.0, 8.0
# An estimate is early while a batch's step size exceeds the first number, as in about the first 20
# batches. Its scale is in doubt if all rows, and at least the second number of them, are the third
# number of times too large or too small.
_EARLY_STEP_SIZE, _MIN_MISMATCHED_ROWS, _MISMATCH = 0.06, 4, 4.0


def start_columns(
    Q: Array, location: Array, batch: Batch, restarts: Array, is_first: Array, shrinkage: Array
) -> tuple[Array, Array]:
    """Return Q and the location, with the columns that `restarts` marks taken from the batch.

    Those columns become uncorrelated with all others. `is_first` says that no row has been seen.
    """
    X, weights = batch.join(batch.X), batch.join(batch.weights)
    weights = jnp.broadcast_to(weights[:, None], X.shape)
    is_robust = batch.num_rows() >= MIN_ROBUST_ROWS
    median = _median(X, weights)
    offset = subtract(median, location)
    deviation, num_deviating = _deviation(subtract(X, median[None]), weights)
    old_variances = jnp.where(is_first, UNKNOWN_VARIANCE, diagonal(Q))
    was_known = old_variances != UNKNOWN_VARIANCE

    # One or two rows that are equal have only their distance from the earlier rows to go by.
    deviation = jnp.where((num_deviating > 0) | is_first | is_robust, deviation, abs(offset))
    clipped = clip_deviations(deviation)
    # An entry may be an outlier if it alone differs from the rest, or no variance could hold it.
    has_scale_estimate = jnp.where(
        is_robust, num_deviating > 1, (deviation > 0) & (deviation <= clipped)
    )

    blends_with_old = was_known & ~is_robust
    max_move = _MAX_MOVE * jnp.sqrt(old_variances)
    averaged = (old_variances + jnp.minimum(clipped, max_move) ** 2) / 2
    measured = jnp.where(
        blends_with_old, jnp.minimum(averaged, (_MAX_DEVIATION_RATIO * clipped) ** 2), clipped**2
    )
    variances = jnp.where(restarts & has_scale_estimate, measured, old_variances)
    # If a column repeats its value, the variance that it had may have come from one outlier.
    variances = jnp.where(
        restarts & blends_with_old & (deviation == 0), UNKNOWN_VARIANCE, variances
    )
    variances = jnp.where(restarts, _shrunk(variances, shrinkage), variances)

    is_clipped = blends_with_old & (abs(offset) > max_move)
    direction = jnp.sign(lax.stop_gradient(jnp.nan_to_num(offset)))
    moved = jnp.where(is_clipped, location + direction * max_move.astype(X.dtype), median)
    is_kept = ~restarts[:, None] & ~restarts[None]
    Q = jnp.where(is_kept, Q, jnp.diag(variances).astype(Q.dtype))
    return Q, jnp.where(restarts, moved, location)


def rescale_early_estimate(Q: Array, location: Array, batch: Batch, step_size: Array) -> Array:
    """Move an early estimate's scale towards a batch whose rows are all far too large or too small.

    A step changes the logarithm of the scale by a bounded amount, so steps alone would take very
    long to forget a first batch from an idle or saturated sensor. This move is proportional to the
    logarithm of the mismatch, beyond `_MISMATCH`.
    """
    is_known = diagonal(Q) != UNKNOWN_VARIANCE
    deviations = jnp.sqrt(diagonal(Q))
    offsets = divide(abs(subtract(batch.X, location[None])), deviations[None])
    sizes = jnp.where(is_known[None], offsets, 0).max(1)
    logs = safe_log(jnp.minimum(sizes, jnp.finfo(sizes.dtype).max))
    excess = logs - jnp.clip(logs, -math.log(_MISMATCH), math.log(_MISMATCH))
    counts, num_rows = batch.count_where(jnp.stack([excess > 0, excess < 0], 1)), batch.num_rows()
    applies = (counts.max() == num_rows) & (num_rows >= _MIN_MISMATCHED_ROWS)
    varies = batch.count_where(batch.first_where(True)[None] != batch.X).any()
    applies &= varies & (step_size > _EARLY_STEP_SIZE)
    move = jnp.minimum(2 * step_size, 1) * batch.psum((batch.weights * excess).sum())
    factors = divide(clip_deviations(deviations * exp(jnp.where(applies, move, 0))), deviations)
    factors = jnp.where(applies & is_known, factors, 1)
    return scale(scale(Q, factors[:, None]), factors)


def _median(X: Array, weights: Array) -> Array:
    """Return each column's weighted median, or those of its real and imaginary parts."""
    if jnp.iscomplexobj(X):
        return lax.complex(_median(X.real, weights), _median(X.imag, weights))
    low, high = middle_values(X, weights)
    return (low / 2 + high / 2)[0]


def _deviation(centred: Array, weights: Array) -> tuple[Array, Array]:
    """Return each column's robust standard deviation, and the number of its nonzero entries.

    The median absolute deviation of a 0/1 column may be 0. So this is that of the nonzero entries
    alone, scaled for normal data, times the square root of their fraction of the weight.
    """
    sizes = jnp.minimum(abs(centred), jnp.finfo(weights.dtype).max)
    nonzero_weights = jnp.where(sizes > 0, weights, 0)
    fraction = nonzero_weights.sum(0) * safe_reciprocal(weights.sum(0))
    normal_median = float(gaussian_median_distances(1, 1 + jnp.iscomplexobj(centred))[1])
    deviation = divide(middle_values(sizes, nonzero_weights)[0][0], normal_median)
    deviation *= jnp.sqrt(jnp.where(fraction > 0, fraction, 1))
    return deviation, (nonzero_weights > 0).sum(0)


def _shrunk(variances: Array, shrinkage: Array) -> Array:
    """Shrink the variances towards their mean, in which the unknown ones count as 0."""
    known = jnp.where(variances == UNKNOWN_VARIANCE, 0, variances)
    shrunk = (1 - shrinkage) * known + shrinkage * known.mean()
    return jnp.where(shrunk > 0, shrunk, variances)
