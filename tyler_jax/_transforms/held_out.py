"""Each row's distance under a linearly shrunk fit without it, by a downdate and with no refit.

On few rows, in-sample distances are far smaller than those of new rows. So the `"gaussian"` scale
comes from leave-one-out distances.
"""

from typing import Generic, NamedTuple

from .._backends import A, Backend
from .._backends.generic import safe_divide
from .._core.options import Options
from .._families import Family
from .._linalg.dense import abs2, adjoint, rank_tolerance
from .._normalization import median_distance_ratio
from .._problem import reals_per_entry
from .coordinates import diagonal
from .samples import Samples, sum_rows

# The most by which estimating the columns' scales is taken to lengthen a new row's distance.
_MAX_SCALE_EFFECT = 2.0
# A row's squared distance from the location counts as at most this many times that from the mean.
_MAX_DISTANCE_RATIO = 2.0


class ShrunkFit(NamedTuple, Generic[A]):
    """A fit with linear shrinkage, at the family's own scale if it has one."""

    W: A
    shrinkage: A
    family: Family
    target: A | None
    """The shrinkage target, or None for the identity."""


class Downdate(NamedTuple, Generic[A]):
    """The effect of leaving each row out of Q = αT + Σ bᵢxᵢxᵢᴴ, for the target T."""

    factor: A
    """The row's distance under the fit without it, over its distance under Q."""
    one_minus_leverage: A
    mean: A
    """The mean c of the rows with the weights b."""
    mean_coefficient: A
    """The a with Q⁻¹(x − ac) = C⁻¹(x − c), where C is Q with its rows centred on c."""


def downdate(
    backend: Backend[A], Z: A, W: A, d: A, b: A, left_out: A, estimated: bool
) -> Downdate[A]:
    """Take each row out of the fit, and hold the other rows' coefficients b fixed.

    The rows are first centred on their own mean c, even if the location is given. A location that
    was found from them makes them linearly dependent, and they would seem to predict each other.

    Args:
        Z: the rows less the location.
        W: the whitener of Q.
        d: the rows' squared distances, finite.
        left_out: the part of Σ b that leaves with each row.
        estimated: whether the location was estimated, and so moves away from a row that leaves.
    """
    xp, total = backend.xp, sum_rows(b)
    least = rank_tolerance(d.dtype)
    mean = backend.column_sums(Z, safe_divide(backend, b, total))
    whitened = backend.mm(mean, W.mT)
    of_mean = abs2(whitened).sum(-1, keepdims=True)
    products = xp.where(b > 0, backend.row_sums(Z, backend.mm(whitened.conj(), W)), 0)
    gain = total / xp.maximum(1 - total * of_mean, least)
    centred_d = d - 2 * products.real + of_mean + gain * abs2(products - of_mean)
    centring_factor = 1 / xp.maximum(1 - safe_divide(backend, left_out, total), least)
    one_minus_leverage = xp.maximum(1 - centring_factor * left_out * centred_d, least)
    factor = 1 / one_minus_leverage
    if estimated:
        # A row that dominates the mean is far nearer to it than to the location.
        nearness = xp.clip(_MAX_DISTANCE_RATIO * safe_divide(backend, centred_d, d), 0, 1)
        factor = factor * centring_factor**2 * nearness
    return Downdate(factor, one_minus_leverage, mean, 1 - gain * (products - of_mean))


def gaussian_scale(
    backend: Backend[A],
    samples: Samples[A],
    Z: A,
    d: A,
    fit: ShrunkFit[A],
    Q: A,
    multiplicity: A,
    options: Options,
) -> A:
    """Return the s for which s²Q gives the held-out rows the median distance of normal data.

    Z has the rows less the location with 0 in any gaps, and may be overwritten. d has their squared
    distances. `multiplicity` is as in `best_factor`.
    """
    xp, W, reals, family = backend.xp, fit.W, reals_per_entry(Z), fit.family
    w = safe_divide(backend, samples.w, sum_rows(samples.w))
    rank = W.any(-1, keepdims=True).sum(-2, keepdims=True, dtype=w.dtype)
    counts = xp.minimum(samples.row_counts(), rank)
    if options.nan_policy == "marginalize" and samples.counted is not None:
        Z = backend.impute(Z, samples.counted, w, W)[0]
        d = backend.squared_distances(Z, xp.zeros_like(Z[..., :1, :]), W, triangular=True)
    is_far, d = d == xp.inf, xp.where(d < xp.inf, d, 0)
    has_weight = (w > 0) & ~is_far & ((d > 0) | (not family.scale_free))
    k = reals * (xp.maximum(counts, 1) if options.nan_policy == "marginalize" else rank)
    wu = w * has_weight * family.weight(reals * xp.where(has_weight, d, 1), k, backend)

    rho = target_share = fit.shrinkage
    if family.scale_free:
        divisor = 1 - rho + rho * trace_product(backend, Q, W, fit.target) / rank**2
        b = safe_divide(backend, (1 - rho) * wu, divisor * sum_rows(w * (d > 0) + w * is_far))
        target_share = rho / divisor
    else:
        b = (1 - rho) * (safe_divide(backend, wu, sum_rows(wu)) if family.is_likelihood else wu)
    held_out = (
        d * downdate(backend, Z, W, d, b, b * multiplicity, options.location is not None).factor
    )

    if options.target == "diagonal":
        # The row also helped to set the columns' scales. This is that effect for n normal rows.
        kish = sum_rows(w * w * multiplicity)  # 1/n
        effect = safe_divide(backend, 2 / reals * target_share * kish, 1 - kish)
        held_out = held_out / xp.maximum(1 - effect, 1 / _MAX_SCALE_EFFECT)
    counted = (w > 0) & (held_out > 0)
    distances = xp.where(
        counted, xp.sqrt(xp.where(counted, held_out, 1)), xp.where(is_far, xp.inf, 0)
    )
    weights = None if samples.equal_weights else samples.w
    return median_distance_ratio(backend, distances, weights, counts, Z.shape[-1], reals)


def trace_product(backend: Backend[A], Q: A, W: A, target: A | None) -> A:
    """Return tr(T⁻¹Q) tr(Q⁻¹T), which fixes the divisor in the shrinkage of Tyler's estimator.

    W is the whitener of Q, and T the target, with None for the identity.
    """
    if target is not None:
        root, whitener = backend.cholesky_and_inverse(target)
        Q, W = backend.mm(backend.mm(whitener, Q), adjoint(whitener)), backend.mm(W, root)
    ones = backend.xp.ones_like(diagonal(Q).mT)
    of_inverse = backend.column_sums(W, ones, squared=True).sum(-1, keepdims=True)
    return diagonal(Q).sum(-1, keepdims=True) * of_inverse
