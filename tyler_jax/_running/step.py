"""One fixed-point step on a batch's estimating equations, with the old state as a prior.

For a row's offset r from the location, its distance d = (rᴴQ⁻¹r)^½, the median distance m of normal
data and the step size η, the equations are

    Q ∝ (1 − η) Q_old + η p mean(rrᴴ/d²),
    (1 − η) (μ − μ_old)/m = η mean(r/d),
    (1 − η) log(scale of Q over that of Q_old) = η g mean(sign(d − m)),

where g is the gain of the scale. These are Tyler's equations, the joint centre's and the median's,
each with a prior. No row's term is unbounded. The last two take a step of Weiszfeld's iteration,
which cannot overshoot.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.dense import adjoint, epsilon, identity_like, inner, mm, outer, scale, trace
from .._linalg.elementary import divide, exp, log
from .._linalg.factor import inverse_cholesky
from .._linalg.rows import normalize_rows, safe_reciprocal, subtract
from .._normalization import gaussian_median_distances
from .batch import Batch
from .bounds import positive_definite

# The sign of log(d²/m²) is smoothed over this fraction of its spread for normal data. That makes
# the update differentiable, and moves the median of skewed distances by under 1%.
_SIGN_SMOOTHING = 0.2


class StepInputs(NamedTuple):
    """The terms that stay fixed while the steps on one batch are repeated."""

    Q_old: Array
    location_old: Array
    batch: Batch
    """The rows, with weights that sum to 1."""
    step_size: Array
    scale_gain: Array
    shrinkage: Array
    is_live: Array
    """Which columns the batch informs about. The others keep their variances."""


def step(inputs: StepInputs, Q: Array, location: Array, is_repeat: Array) -> tuple[Array, Array]:
    """Return the next Q and location. `is_repeat` is False on a batch's first step.

    In that step the given Q and location are the old state's.
    """
    Q_old, location_old, batch, eta, _, shrinkage, is_live = inputs
    real, reals_per_entry = eta.dtype, 1 + jnp.iscomplexobj(Q)
    num_live = jnp.where(is_live.any(), is_live.sum(), len(Q))
    normal_median = jnp.asarray(gaussian_median_distances(len(Q), reals_per_entry), real)[num_live]
    W = inverse_cholesky(Q)
    Q_inv = mm(adjoint(W), W)
    directions, distances = _directions_and_distances(subtract(batch.X, location[None]), W)
    weights = jnp.where(distances > 0, batch.weights, 0)
    ratios = jnp.clip(divide(distances, normal_median), epsilon(Q), 1 / epsilon(Q))

    weighted = scale(directions, weights[:, None])
    score = scale(batch.psum(weighted.sum(0)), eta * normal_median)
    score += scale(subtract(location_old, location), 1 - eta)
    curvature = 1 - eta + eta * batch.psum(divide(weights, ratios).sum())
    location = location + scale(score, divide(1, curvature))

    # A row on the location has no direction, so Q itself takes its place.
    S = scale(batch.psum(mm(weighted.T, directions.conj())), num_live.astype(real))
    S += scale(Q, batch.psum((batch.weights - weights).sum()))
    S = _shrink(S, Q, Q_inv, shrinkage)

    # The old matrix is brought to the scale of Q, so that only its shape is blended in.
    live_block, dead_block = outer(is_live, is_live), outer(~is_live, ~is_live)
    sizes = [abs(inner(Q_inv, jnp.where(live_block, A, 0))) for A in (Q, Q_old)]
    growth = sizes[0] * safe_reciprocal(sizes[1])
    growth = jnp.where(is_repeat & (growth > 0) & jnp.isfinite(growth), growth, 1)
    prior = scale(Q_old, growth)
    blend = prior + scale(jnp.where(live_block, S, 0) - prior, eta)

    degrees = (reals_per_entry * num_live).astype(real)
    log_step = _log_scale_step(inputs, weights, 2 * log(ratios), log(growth), degrees)
    factors = jnp.where(is_live, exp(log_step / 2), lax.rsqrt(growth))
    Q = jnp.where(dead_block, Q_old, scale(blend, outer(factors, factors)))
    return positive_definite(Q, is_live), location


def _directions_and_distances(centred: Array, W: Array) -> tuple[Array, Array]:
    """Return r/d and d = ‖Wr‖ for each row r. Both are 0 for a row that is 0 or has overflowed."""
    unit, length = normalize_rows(jnp.where(jnp.isfinite(centred), centred, 0))
    whitened_length = normalize_rows(mm(unit, W.T))[1]
    inverse = safe_reciprocal(whitened_length)
    # Beyond this length the distance could overflow, and only its sign matters.
    length = jnp.minimum(length, lax.stop_gradient(inverse) / epsilon(W) ** 2)
    return scale(unit, inverse[:, None]), length * whitened_length


def _shrink(S: Array, Q: Array, Q_inv: Array, rho: Array) -> Array:
    """Return A = (1 − ρ) S + ρ (tr Q / p) I of Chen, Wiesel and Hero, scaled to tr Q⁻¹A = p.

    That scaling does not depend on the rows. The paper's, by tr A, would bias small batches.
    """
    mean_precision = trace(Q_inv) / len(Q)
    # The cap keeps the product finite. Long before it, the target has all the weight.
    limit = float(jnp.finfo(rho.dtype).max) ** 0.5
    mean_variance = jnp.minimum(trace(Q) / len(Q), limit / lax.stop_gradient(mean_precision))
    target_weight = rho * (mean_variance * mean_precision)
    fraction = divide(target_weight, 1 - rho + target_weight)
    return scale(S, 1 - fraction) + scale(identity_like(Q), divide(fraction, mean_precision))


def _log_scale_step(
    inputs: StepInputs, weights: Array, log_ratios: Array, log_growth: Array, degrees: Array
) -> Array:
    """Return the change of log Q's scale that moves the median of `log_ratios` towards 0."""
    eta, batch = inputs.step_size, inputs.batch
    # The logarithm of χ²(k) has a variance of about 2/k.
    reweighted = weights * lax.rsqrt(log_ratios**2 + _SIGN_SMOOTHING**2 * 2 / degrees)
    prior_weight = (1 - eta) / inputs.scale_gain
    score = eta * batch.psum((reweighted * log_ratios).sum()) - prior_weight * log_growth
    limit = -math.log(epsilon(eta))  # A longer step could overflow Q.
    return jnp.clip(divide(score, prior_weight + eta * batch.psum(reweighted.sum())), -limit, limit)
