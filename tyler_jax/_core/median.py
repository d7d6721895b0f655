"""The spatial median, by Newton's method. Safeguards handle the data points, where it fails."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._inputs.checks import Inputs
from .._linalg import passes
from .._linalg.dense import abs2, epsilon, identity_like, mm, scale
from .._linalg.elementary import divide, exp
from .._linalg.factor import inverse_cholesky, solve_lower
from .._linalg.rows import (
    first_row,
    normalize_rows,
    normalize_weights,
    normalize_whitened_rows,
    safe_log,
    safe_reciprocal,
)
from .._linalg.triangular import mm_transposed
from .._problem import centred, reals_per_entry
from .._runtime import loops
from .._status import RUNNING, Status, first_matching_status
from . import collinear_median

# The starting mean downweights a row that is more than e¹² times the typical size. Heavy tails do
# not give such a row, but a code for a missing value, such as 1e30, does.
_MAX_LOG_SIZE_RATIO = 12


class _Score(NamedTuple):
    """The mean of the unit rows about a point, and the terms of a step from there."""

    z: Array
    """The unit rows, in real coordinates."""
    r: Array
    """The rows' distances."""
    nearest: Array
    """The least positive distance of a row that has a weight."""
    k: Array
    """Each row's weight, times `nearest` over its distance. That cannot overflow."""
    subgradient: Array
    """A short subgradient of the sum of distances, with its sign turned."""
    residual: Array
    """Its norm."""
    weiszfeld: Array
    """Weiszfeld's step with the damping of Vardi and Zhang, in multiples of `nearest`."""
    at_kink: Array
    """Which coordinates are observed by a row that coincides with the point."""
    is_optimal_at_kink: Array
    """Whether the coincident rows cancel the whole score in those coordinates."""


def spatial_median(
    X: Array, weights: Array, tol: Array, observed: Array | None = None
) -> tuple[Array, Array]:
    """Return the point with the least weighted sum of distances to the rows, and a status."""
    w = finite_row_weights(X, weights)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mu, _, count = carry
        residual, moved = median_step(X, w, mu, observed=observed)
        status = first_matching_status(
            (residual <= tol, Status.CONVERGED),
            (has_stopped(mu, moved), Status.STALLED),
            (count >= shared.MEDIAN_MAX_STEPS, Status.MAX_STEPS),
        )
        return jnp.where(status == RUNNING, moved, mu), status, count + 1

    start = (_initial_mean(X, w, observed), jnp.int32(RUNNING), jnp.int32(1))
    mu, status, _ = loops.while_loop(lambda carry: carry[1] == RUNNING, step, start)
    w, mask = drop_single_entry_rows(w, observed), real_mask(observed, X)
    mu, status = _refine(as_real(X), w, as_real(mu), status, tol, mask)
    return from_real(mu, X), status


def _refine(
    X: Array, w: Array, mu: Array, status: Array, tol: Array, observed: Array | None
) -> tuple[Array, Array]:
    """Make a median of real rows accurate in the directions that its residual hardly depends on.

    One of Weiszfeld's steps makes each column a weighted mean of its entries, however small they
    are. Nearly collinear rows need more, which `collinear_median.py` explains. The new point is
    returned only if it meets `tol`.
    """
    score = _score(X, w, mu, None, observed)
    refined = jnp.where(score.at_kink, mu, mu + score.nearest * score.weiszfeld)
    line = collinear_median.find_line(X, w, refined, observed, tol)
    in_interval = collinear_median.median_in_interval(line, X, w, refined, observed, tol)
    refined = jnp.where(line.is_flat, in_interval, refined)
    holds = jnp.isfinite(refined).all() & (_score(X, w, refined, None, observed).residual <= tol)
    return jnp.where(holds, refined, mu), jnp.where(holds, jnp.int32(Status.CONVERGED), status)


def _initial_mean(X: Array, w: Array, observed: Array | None) -> Array:
    """Return the mean, with huge rows downweighted. It is exact in a constant column."""
    if jnp.iscomplexobj(X):
        return from_real(_initial_mean(as_real(X), w, real_mask(observed, X)), X)
    counted = (w[:, None] > 0) & (jnp.ones_like(X, bool) if observed is None else observed)
    X = jnp.where(counted, X, 0)
    logs = safe_log(abs(X).max(1))
    w = normalize_weights(w * exp(jnp.minimum(mm(w, logs) + _MAX_LOG_SIZE_RATIO - logs, 0)))
    mean = mm(w, X) * safe_reciprocal(mm(w, counted.astype(w.dtype)))
    low, high = jnp.where(counted, X, jnp.inf).min(0), jnp.where(counted, X, -jnp.inf).max(0)
    return jnp.where(low == high, low, mean)


def as_real(X: Array) -> Array:
    """Return the real and the imaginary parts side by side. A real array is returned as it is."""
    return jnp.concatenate([X.real, X.imag], axis=-1) if jnp.iscomplexobj(X) else X


def from_real(x: Array, like: Array) -> Array:
    """Undo `as_real` for a vector, which becomes complex if `like` is."""
    return lax.complex(*jnp.split(x, 2)) if jnp.iscomplexobj(like) else x


def real_mask(observed: Array | None, X: Array) -> Array | None:
    """Return the mask of the observed entries of `as_real(X)`, from that of X."""
    return None if observed is None else jnp.tile(observed, reals_per_entry(X))


def drop_single_entry_rows(w: Array, observed: Array | None) -> Array:
    """Return w with 0 for each incomplete row with one entry, which has a sign but no direction."""
    return w if observed is None else jnp.where(observed.sum(1) >= min(2, observed.shape[1]), w, 0)


def column_weights(w: Array, observed: Array | None, p: int) -> Array:
    """Return for each of the p coordinates the total weight of the rows that observe it."""
    return jnp.full(p, w.sum()) if observed is None else mm(w, observed.astype(w.dtype))


def finite_row_weights(X: Array, weights: Array) -> Array:
    """Return the weights scaled to sum to 1, with 0 for a row that has NaN or infinity."""
    return normalize_weights(jnp.where(jnp.isfinite(X).all(1), weights, 0))


def has_stopped(mu: Array, moved: Array) -> Array:
    """Tell whether a step changed the location by no more than rounding."""
    return ~(abs(moved - mu) > 2 * epsilon(mu) * abs(mu)).any()


def _score(X: Array, w: Array, mu: Array, W: Array | None, observed: Array | None) -> _Score:
    """Return the score at μ, for normalised weights w, after whitening by W."""
    z, r = normalize_whitened_rows(centred(Inputs(X, mu, observed=observed)), W)
    z = as_real(z)
    score, reals = mm(w, z), reals_per_entry(X)
    # A row at μ has a subgradient of any length up to its weight, in the coordinates it observes.
    # The rows there share each coordinate of the score in proportion to their weights.
    coincident = jnp.where(r == 0, w, 0)
    totals = jnp.tile(column_weights(coincident, observed, len(mu)), reals)
    at_kink, score_ratio = totals > 0, normalize_rows(score * safe_reciprocal(totals))[1]
    subgradient = score * jnp.where(
        at_kink, jnp.where(score_ratio <= 1, 0, 1 - safe_reciprocal(score_ratio)), 1
    )
    distances = jnp.where((w > 0) & (r > 0), r, jnp.inf)
    nearest, residual = distances.min(), normalize_rows(subgradient)[1]
    k = w * (nearest / distances)
    curvatures = jnp.tile(column_weights(k, observed, len(mu)), reals)
    # A step off a row descends only along the score, so those coordinates share one curvature.
    weiszfeld = subgradient * safe_reciprocal(jnp.where(at_kink, k.sum(), curvatures))
    return _Score(z, r, nearest, k, subgradient, residual, weiszfeld, at_kink, score_ratio <= 1)


def median_step(
    X: Array, w: Array, mu: Array, W: Array | None = None, observed: Array | None = None
) -> tuple[Array, Array]:
    """Return the residual at μ and a better μ, with distances measured after whitening by W.

    The score is the mean of the unit rows about μ, with weights w that sum to 1. The residual is
    its norm, after the rows that equal μ have cancelled as much of it as their weight allows. The
    step is the best of a jump to the nearest row or the nearest complete one, Newton's step and
    Weiszfeld's. The last two are tried at several lengths.
    """
    w, reals = drop_single_entry_rows(w, observed), reals_per_entry(X)
    score = _score(X, w, mu, W, observed)
    z, r, nearest, k, subgradient, residual, weiszfeld, at_kink, is_optimal_at_kink = score
    gram = passes.gram(z, k / k.sum())  # The Hessian is proportional to I − gram.
    if observed is not None:
        missing = jnp.tile(~observed, reals).astype(k.dtype)
        gram += jnp.diag(mm(k / k.sum(), missing))
        gram = jnp.where(is_optimal_at_kink & (at_kink[:, None] | at_kink[None]), 0, gram)
    ridge = shared.ROUNDING_SLACK * len(subgradient) * epsilon(k)
    root = inverse_cholesky((1 + ridge) * identity_like(gram) - gram)
    newton = mm(root.T, mm(root, subgradient / k.sum()))

    jumps = [(w > 0) & (r == nearest)]
    if observed is not None:  # An incomplete copy of a row is always nearer than the row itself.
        of_complete = jnp.where((w > 0) & (r > 0) & observed.all(1), r, jnp.inf)
        jumps.append((of_complete == of_complete.min()) & (of_complete < jnp.inf))
    to_rows = [first_row(scale(z, divide(r, nearest)[:, None]), is_nearest) for is_nearest in jumps]
    units, lengths = normalize_rows(jnp.stack([*to_rows, newton, weiszfeld]))
    count, ratio = shared.MEDIAN_STEP_SIZES, shared.MEDIAN_STEP_RATIO
    bases = [1.0] * len(jumps) + [1 / ratio, ratio]
    factors = [[base**j for j in range(count)] for base in bases]
    lengths = nearest * lengths[:, None] * jnp.array(factors, r.dtype)
    observed_part = jnp.ones((len(units), 1), r.dtype)
    if observed is not None:
        observed_part = 1 - mm_transposed(abs2(units), missing)
    gains = _decrease(mm_transposed(units, z), observed_part, r, w, lengths)
    best = jnp.argmax(jnp.nan_to_num(gains, nan=-jnp.inf))
    if observed is not None:
        is_near = jumps[1].any() & (nearest < shared.MEDIAN_FORCED_JUMP_RATIO * of_complete.min())
        best = jnp.where(is_near & (gains[0, 0] > 0), 0, best)
    direction, size = jnp.divmod(best, count)

    move = from_real(units[direction] * lengths[direction, size], X)
    if W is not None:
        move = solve_lower(W, move[:, None])[:, 0]
    # A jump to a row copies it, so that the row equals the location exactly.
    rows = X if observed is None else jnp.where(observed, X, mu[None])
    is_chosen = jnp.where(direction == 0, jumps[0], jumps[-1])
    moved = jnp.where(direction < len(jumps), first_row(rows, is_chosen), mu + move)
    return residual, jnp.where(gains[direction, size] > 0, moved, mu)


def _decrease(cosines: Array, observed_part: Array, r: Array, w: Array, lengths: Array) -> Array:
    """Return how much each move lowers the weighted sum of distances, with no cancellation.

    Args:
        cosines: those between each direction and each row, (directions, n).
        observed_part: the squared length of the part of each unit direction that a row observes.
        r: the rows' distances before the move.
        w: the rows' weights.
        lengths: the lengths to try along each direction, (directions, sizes).
    """
    cosines, part = cosines[:, None], observed_part[:, None]
    r, lengths = r[None, None], lengths[:, :, None]
    unit = safe_reciprocal(jnp.maximum(r, lengths))
    old, move = r * unit, lengths * unit
    new = jnp.sqrt((old - move * cosines) ** 2 + move**2 * jnp.maximum(part - cosines**2, 0))
    decrease = lengths * (2 * old * cosines - move * part) * safe_reciprocal(old + new)
    return scale(decrease, w).sum(-1)
