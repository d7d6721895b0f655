"""Start each column's location and variance from medians, in whatever units the column has.

Tyler's steps are bounded in the estimate's own metric, so they cannot find the units by themselves.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.dense import diagonal
from .._linalg.elementary import divide
from .._linalg.rows import safe_reciprocal, subtract
from .._linalg.weighted_quantile import middle_values
from .._normalization import gaussian_median_distances
from .batch import Batch
from .bounds import clip_deviations

# The variance of a column that has never varied. The state has no other place to record that, so
# this is a number near 1 that 32 bits hold exactly, and that no one's own matrix is likely to have.
UNKNOWN_VARIANCE = 1 - 3 * 2.0**-22
# The fewest rows whose median withstands one wild row.
MIN_ROBUST_ROWS = 3
# Smaller batches are compared with the estimate so far. They may move it by this many standard
# deviations, and its standard deviation is cut to this multiple of theirs. So a wild row does
# little harm if it comes late, and is forgotten at once if it came first.
_MAX_MOVE, _MAX_DEVIATION_RATIO = 3.0, 8.0


def start_columns(
    Q: Array, location: Array, batch: Batch, starts: Array, is_first: Array, shrinkage: Array
) -> tuple[Array, Array]:
    """Return Q and the location, with the columns that `starts` marks taken from the batch.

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
    # An entry may be wild if it alone differs from the others, or if no variance could hold it.
    is_measured = jnp.where(is_robust, num_deviating > 1, (deviation > 0) & (deviation <= clipped))

    is_compared = was_known & ~is_robust
    reach = _MAX_MOVE * jnp.sqrt(old_variances)
    averaged = (old_variances + jnp.minimum(clipped, reach) ** 2) / 2
    measured = jnp.where(
        is_compared, jnp.minimum(averaged, (_MAX_DEVIATION_RATIO * clipped) ** 2), clipped**2
    )
    variances = jnp.where(starts & is_measured, measured, old_variances)
    # If a column repeats its value, the variance that it had may have come from one wild row.
    variances = jnp.where(starts & is_compared & (deviation == 0), UNKNOWN_VARIANCE, variances)
    variances = jnp.where(starts, _shrunk(variances, shrinkage), variances)

    is_held_back = is_compared & (abs(offset) > reach)
    direction = jnp.sign(lax.stop_gradient(jnp.nan_to_num(offset)))
    moved = jnp.where(is_held_back, location + direction * reach.astype(X.dtype), median)
    is_kept = ~starts[:, None] & ~starts[None]
    Q = jnp.where(is_kept, Q, jnp.diag(variances).astype(Q.dtype))
    return Q, jnp.where(starts, moved, location)


def _median(X: Array, weights: Array) -> Array:
    """Return each column's weighted median, or those of its real and imaginary parts."""
    if jnp.iscomplexobj(X):
        return lax.complex(_median(X.real, weights), _median(X.imag, weights))
    low, high = middle_values(X, weights)
    return (low / 2 + high / 2)[0]


def _deviation(centred: Array, weights: Array) -> tuple[Array, Array]:
    """Return each column's robust standard deviation, and the number of its nonzero entries.

    The median absolute deviation of a 0/1 column may be 0. So this is the median of the nonzero
    entries alone, times the root of their fraction of the weight.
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
