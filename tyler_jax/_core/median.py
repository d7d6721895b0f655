"""The spatial median, by Newton's method with safeguards for its kinks at the data points."""

import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._linalg import passes
from .._linalg.dense import abs2, epsilon, identity_like, mm, scale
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
from .._runtime import loops
from .._status import RUNNING, Status, first_matching_status

_MAX_LOG_SIZE_RATIO = (
    12  # No tail of use makes a row e¹² times the typical one, but a sentinel does.
)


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
    if is_one_real_column(X):
        mu = jnp.where(status == Status.CONVERGED.value, _midpoint_of_medians(X[:, 0], w, mu), mu)
    return mu, status


def is_one_real_column(X: Array) -> bool:
    return X.shape[1] == 1 and not jnp.iscomplexobj(X)


def _midpoint_of_medians(x: Array, w: Array, mu: Array) -> Array:
    """In one column every point between the two middle rows is a median. This takes their mean."""

    def end(x: Array, mu: Array) -> Array:
        beyond = (w > 0) & (x > mu)
        even = abs(jnp.where(beyond, w, -w).sum()) <= shared.MEDIAN_TIE_SLACK * epsilon(w)
        return jnp.where(even & beyond.any(), jnp.where(beyond, x, jnp.inf).min(), mu)

    return end(x, mu) / 2 - end(-x, -mu) / 2


def _initial_mean(X: Array, w: Array, observed: Array | None) -> Array:
    """Return the mean, with rows of absurd size held back. It is exact in a constant column."""
    if jnp.iscomplexobj(X):
        both = None if observed is None else jnp.tile(observed, 2)
        return lax.complex(*jnp.split(_initial_mean(as_real(X), w, both), 2))
    counts = (w[:, None] > 0) & (jnp.ones_like(X, bool) if observed is None else observed)
    X = jnp.where(counts, X, 0)
    logs = safe_log(abs(X).max(1))
    w = normalize_weights(w * jnp.exp(jnp.minimum(mm(w, logs) + _MAX_LOG_SIZE_RATIO - logs, 0)))
    mean = mm(w, X) * safe_reciprocal(mm(w, counts.astype(w.dtype)))
    low, high = jnp.where(counts, X, jnp.inf).min(0), jnp.where(counts, X, -jnp.inf).max(0)
    return jnp.where(low == high, low, mean)


def as_real(X: Array) -> Array:
    return jnp.concatenate([X.real, X.imag], axis=-1)


def drop_undirected_rows(w: Array, observed: Array | None) -> Array:
    """Leave out the incomplete rows with one entry, which have a sign and no direction."""
    return w if observed is None else jnp.where(observed.sum(1) >= min(2, observed.shape[1]), w, 0)


def observed_by_all(holding: Array, observed: Array | None, p: int) -> Array:
    """Tell which coordinates all rows with a weight in `holding` have."""
    return jnp.ones(p, bool) if observed is None else (observed | (holding == 0)[:, None]).all(0)


def finite_row_weights(X: Array, weights: Array) -> Array:
    return normalize_weights(jnp.where(jnp.isfinite(X).all(1), weights, 0))


def has_stopped(mu: Array, moved: Array) -> Array:
    return ~(abs(moved - mu) > 2 * epsilon(mu) * abs(mu)).any()


def median_step(
    X: Array, w: Array, mu: Array, W: Array | None = None, observed: Array | None = None
) -> tuple[Array, Array]:
    """Return the residual at μ and a better μ, with distances measured after whitening by W.

    The residual is the length of the mean unit row, less the share of the rows that equal μ.
    """
    offsets = X - mu[None]
    z, r = normalize_whitened_rows(
        offsets if observed is None else jnp.where(observed, offsets, 0), W
    )
    z, w = as_real(z) if jnp.iscomplexobj(z) else z, drop_undirected_rows(w, observed)
    pull = mm(w, z)
    # Rows at the centre hold it with their whole weight, in the coordinates that they all have.
    holding = jnp.where(r == 0, w, 0)
    pinned = jnp.tile(observed_by_all(holding, observed, len(mu)), len(pull) // len(mu))
    force = normalize_rows(jnp.where(pinned, pull, 0))[1]
    stays = holding.any() & (force <= holding.sum())
    excess = pull * jnp.where(
        pinned, jnp.where(stays, 0, 1 - holding.sum() * safe_reciprocal(force)), 1
    )
    residual = normalize_rows(excess)[1]

    # Lengths are relative to the nearest row, so that their reciprocals cannot overflow.
    distances = jnp.where((w > 0) & (r > 0), r, jnp.inf)
    nearest = distances.min()
    k = w * (nearest / distances)
    weiszfeld = excess / k.sum()  # as Vardi and Zhang damp it
    curvature = passes.gram(z, k / k.sum())
    if observed is not None:  # A row has no curvature in the coordinates that it lacks.
        lacks = jnp.tile(~observed, len(pull) // len(mu)).astype(k.dtype)
        curvature += jnp.diag(mm(k / k.sum(), lacks))
        curvature = jnp.where(stays & (pinned[:, None] | pinned[None]), 0, curvature)
    ridge = shared.ROUNDING_SLACK * len(pull) * epsilon(k)
    root = inverse_cholesky((1 + ridge) * identity_like(curvature) - curvature)
    newton = mm(root.T, mm(root, weiszfeld))

    is_nearest = distances == nearest
    units, lengths = normalize_rows(jnp.stack([first_row(z, is_nearest), newton, weiszfeld]))
    count, ratio = shared.MEDIAN_STEP_SIZES, shared.MEDIAN_STEP_RATIO
    factors = [[base**j for j in range(count)] for base in (1.0, 1 / ratio, ratio)]
    lengths = nearest * lengths[:, None] * jnp.array(factors, r.dtype)
    seen = jnp.ones((3, 1), r.dtype) if observed is None else 1 - mm_transposed(abs2(units), lacks)
    gains = _decrease(mm_transposed(units, z), seen, r, w, lengths)
    which, multiple = jnp.divmod(jnp.argmax(jnp.nan_to_num(gains, nan=-jnp.inf)), count)

    move = units[which] * lengths[which, multiple]
    if jnp.iscomplexobj(X):
        move = lax.complex(*jnp.split(move, 2))
    if W is not None:
        move = solve_lower(W, move[:, None])[:, 0]
    # A jump to a row copies it, so that the row equals the centre exactly.
    rows = X if observed is None else jnp.where(observed, X, mu[None])
    moved = jnp.where(which == 0, first_row(rows, is_nearest), mu + move)
    return residual, jnp.where(gains[which, multiple] > 0, moved, mu)


def _decrease(cosines: Array, seen: Array, r: Array, w: Array, lengths: Array) -> Array:
    """Return how much each move shortens the distances, with no cancellation for far rows.

    `seen` is the squared length of the part of a unit move that a row observes.
    """
    cosines, seen, r, lengths = cosines[:, None], seen[:, None], r[None, None], lengths[:, :, None]
    unit = safe_reciprocal(jnp.maximum(r, lengths))
    old, move = r * unit, lengths * unit
    new = jnp.sqrt((old - move * cosines) ** 2 + move**2 * jnp.maximum(seen - cosines**2, 0))
    return scale(lengths * (2 * old * cosines - move * seen) * safe_reciprocal(old + new), w).sum(
        -1
    )
