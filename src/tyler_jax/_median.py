"""The spatial median, by Newton's method with safeguards for its kinks at the data points."""

import jax.numpy as jnp
from jax import Array, lax

from ._linalg import passes
from ._linalg.dense import epsilon, identity_like, mm, scale
from ._linalg.factor import inverse_factor, solve_lower
from ._linalg.halves import transform
from ._linalg.rows import polar, reciprocal, whitened_polar
from ._problem import shares
from ._status import RUNNING, Status, first_that_holds

_MAX_STEPS = 200
_LENGTHS = 6


def median(X: Array, weights: Array, tol: Array) -> tuple[Array, Array]:
    """Return the point with the least weighted sum of distances to the rows, and a status."""
    w = usable_shares(X, weights)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mu, _, count = carry
        residual, moved = median_step(X, w, mu)
        status = first_that_holds(
            (residual <= tol, Status.CONVERGED),
            (has_stopped(mu, moved), Status.STALLED),
            (count >= _MAX_STEPS, Status.MAX_STEPS),
        )
        return jnp.where(status == RUNNING, moved, mu), status, count + 1

    mean = mm(w.astype(X.dtype), jnp.where(w[:, None] > 0, X, 0))
    start = (mean, jnp.int32(RUNNING), jnp.int32(1))
    mu, status, _ = lax.while_loop(lambda carry: carry[1] == RUNNING, step, start)
    return mu, status


def usable_shares(X: Array, weights: Array) -> Array:
    return shares(jnp.where(jnp.isfinite(X).all(1), weights, 0))


def has_stopped(mu: Array, moved: Array) -> Array:
    return ~(abs(moved - mu) > 2 * epsilon(mu) * abs(mu)).any()


def median_step(X: Array, w: Array, mu: Array, W: Array | None = None) -> tuple[Array, Array]:
    """Return the residual at μ and a better μ, with distances measured after whitening by W.

    The residual is the length of the mean unit row, less the share of the rows that equal μ.
    """
    z, r = whitened_polar(X - mu[None], W)
    if jnp.iscomplexobj(z):
        z = jnp.concatenate([z.real, z.imag], axis=1)
    pull = mm(w, z)
    force = polar(pull)[1]
    residual = jnp.maximum(force - jnp.where(r == 0, w, 0).sum(), 0)

    # Lengths are relative to the nearest row, so that their reciprocals cannot overflow.
    distances = jnp.where((w > 0) & (r > 0), r, jnp.inf)
    nearest = distances.min()
    k = w * (nearest / distances)
    weiszfeld = pull * residual * reciprocal(force) / k.sum()  # as Vardi and Zhang damp it
    curvature = passes.gram(z, k / k.sum())
    root = inverse_factor((1 + 16 * len(pull) * epsilon(k)) * identity_like(curvature) - curvature)
    newton = mm(root.T, mm(root, weiszfeld))

    index = jnp.arange(len(X))
    is_nearest = (index == jnp.where(distances == nearest, index, len(X)).min())[:, None]
    units, lengths = polar(jnp.stack([jnp.where(is_nearest, z, 0).sum(0), newton, weiszfeld]))
    factors = [[1.0] * _LENGTHS, *([base**j for j in range(_LENGTHS)] for base in (0.25, 4.0))]
    lengths = nearest * lengths[:, None] * jnp.array(factors, r.dtype)
    gains = _decrease(transform(units, z), r, w, lengths)
    which, multiple = jnp.divmod(jnp.argmax(jnp.nan_to_num(gains, nan=-jnp.inf)), _LENGTHS)

    move = units[which] * lengths[which, multiple]
    if jnp.iscomplexobj(X):
        move = lax.complex(*jnp.split(move, 2))
    if W is not None:
        move = solve_lower(W, move[:, None])[:, 0]
    # A jump to a row copies it, so that the row equals the centre exactly.
    moved = jnp.where(which == 0, jnp.where(is_nearest, X, 0).sum(0), mu + move)
    return residual, jnp.where(gains[which, multiple] > 0, moved, mu)


def _decrease(cosines: Array, r: Array, w: Array, lengths: Array) -> Array:
    """Return how much each move shortens the distances, with no cancellation for far rows."""
    cosines, r, lengths = cosines[:, None, :], r[None, None, :], lengths[:, :, None]
    unit = reciprocal(jnp.maximum(r, lengths))
    old, move = r * unit, lengths * unit
    new = jnp.sqrt((old - move * cosines) ** 2 + move**2 * jnp.maximum(1 - cosines**2, 0))
    return scale(lengths * (2 * old * cosines - move) * reciprocal(old + new), w).sum(-1)
