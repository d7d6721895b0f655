"""Each row's distance under a linearly shrunk fit without it, by a downdate and with no refit.

On few rows, in-sample distances are far smaller than those of new rows. So the `"gaussian"` scale
comes from leave-one-out distances.
"""

from typing import Generic, NamedTuple

from .._backends import A, Backend
from .._backends.generic import safe_divide, safe_sqrt
from .._core.options import Options
from .._families import Family
from .._linalg.dense import abs2, adjoint, rank_tolerance
from .._normalization import median_distance_ratio
from .._problem import reals_per_entry
from .column_scales import Ties
from .coordinates import Scatter, diagonal, rank_of
from .samples import Samples, sum_rows

# The most by which estimating the columns' scales is taken to lengthen a new row's distance.
_MAX_SCALE_EFFECT = 2.0
# A row's squared distance from the location counts as at most this many times that from the mean.
_MAX_DISTANCE_RATIO = 2.0
# If all columns are tied and two rows are equal with a higher probability than this, then new rows
# repeat old ones too. Leaving a row out with its duplicates would overstate their distances.
_MAX_PROBABILITY_OF_EQUAL_ROWS = 0.1


class ShrunkFit(NamedTuple, Generic[A]):
    """A fit with linear shrinkage, at the family's own scale if it has one."""

    W: A
    shrinkage: A
    family: Family
    target: A | None
    """The shrinkage target, or None for the identity."""
    divisor: A
    """What Tyler's shrunk matrix is divided by to have the trace p, and 1 for other families."""


def shrunk_fit(
    backend: Backend[A], fit: Scatter[A], rho: A, family: Family, target: A | None
) -> ShrunkFit[A]:
    """Describe the fit that has this factor, family and target."""
    divisor = backend.xp.ones_like(rho)
    if family.scale_free:
        product = trace_product(backend, fit.Q, fit.W, target)
        divisor = 1 - rho + rho * product / rank_of(fit.W, rho.dtype) ** 2
    return ShrunkFit(fit.W, rho, family, target, divisor)


def row_coefficients(
    backend: Backend[A], samples: Samples[A], d: A, fit: ShrunkFit[A], options: Options
) -> A:
    """Return the bᵢ in Q = αT + Σ bᵢxᵢxᵢᴴ, from the rows' squared distances. bᵢdᵢ is a leverage.

    A row whose distance has overflowed gets 0.
    """
    xp, family, reals = backend.xp, fit.family, reals_per_entry(samples.X)
    w, rank = safe_divide(backend, samples.w, sum_rows(samples.w)), rank_of(fit.W, samples.w.dtype)
    has_distance = (d < xp.inf) & ((d > 0) | (not family.scale_free))
    k = xp.clip(samples.row_counts(), 1, rank) if options.nan_policy == "marginalize" else rank
    wu = w * has_distance * family.weight(reals * xp.where(has_distance, d, 1), reals * k, backend)
    if family.scale_free:
        wu = safe_divide(backend, wu, fit.divisor * sum_rows(w * (d > 0)))
    elif family.is_likelihood:
        wu = safe_divide(backend, wu, sum_rows(wu))
    b: A = (1 - fit.shrinkage) * wu
    return b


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


def held_out_scale(
    backend: Backend[A],
    samples: Samples[A],
    Z: A,
    d: A,
    fit: ShrunkFit[A],
    multiplicity: A,
    ties: Ties[A],
    corrections: A | int,
    options: Options,
) -> A:
    """Return the s for which s²Q gives the held-out rows the median distance of normal data.

    Z has the rows less the location with 0 in any gaps, and may be overwritten. d has their squared
    distances. `multiplicity` is as in `best_factor`, and `corrections` the result of
    `tied_columns.distance_corrections`.
    """
    xp, W, reals = backend.xp, fit.W, reals_per_entry(Z)
    w = safe_divide(backend, samples.w, sum_rows(samples.w))
    counts = xp.minimum(samples.row_counts(), rank_of(W, w.dtype))
    Z, d, _ = completed_rows(backend, samples, Z, d, W, options)
    b = row_coefficients(backend, samples, d, fit, options)
    is_far, d = d == xp.inf, xp.where(d < xp.inf, d, 0)
    held_out = (
        d * downdate(backend, Z, W, d, b, b * multiplicity, options.location is not None).factor
    )

    if options.target == "diagonal":
        # The row also helped to set the columns' scales. This is that effect for n normal rows.
        kish = sum_rows(w * w * multiplicity)  # 1/n
        effect = safe_divide(backend, 2 / reals * fit.shrinkage / fit.divisor * kish, 1 - kish)
        held_out = held_out / xp.maximum(1 - effect, 1 / _MAX_SCALE_EFFECT)
        is_discrete = ~ties.untied.any(-1, keepdims=True) & (kish > _MAX_PROBABILITY_OF_EQUAL_ROWS)
        held_out = xp.where(is_discrete, d, held_out)
    return scale_from_distances(
        backend, samples, xp.where(is_far, xp.inf, held_out * corrections), counts
    )


def scale_from_distances(backend: Backend[A], samples: Samples[A], d: A, counts: A | int) -> A:
    """Return the s for which d/s² has the median of normal rows with `counts` coordinates."""
    xp, X = backend.xp, samples.X
    is_far = d == xp.inf
    distances = safe_sqrt(backend, xp.where((samples.w > 0) & ~is_far, d, 0))
    distances = xp.where(is_far, xp.inf, distances)
    weights = None if samples.equal_weights else samples.w
    return median_distance_ratio(
        backend, distances, weights, counts, X.shape[-1], reals_per_entry(X)
    )


def completed_rows(
    backend: Backend[A], samples: Samples[A], Z: A, d: A, W: A, options: Options
) -> tuple[A, A, A | None]:
    """Fill any gaps in the centred rows Z, in place, under the fit with the whitener W.

    Return the rows, their squared distances, and the mean conditional covariance of the missing
    entries. Where gaps are not marginalised, those are Z, d and None.
    """
    if options.nan_policy != "marginalize" or samples.counted is None:
        return Z, d, None
    w = safe_divide(backend, samples.w, sum_rows(samples.w))
    Z, covariance = backend.impute(Z, samples.counted, w, W)
    origin = backend.xp.zeros_like(Z[..., :1, :])
    return Z, backend.squared_distances(Z, origin, W, triangular=True), covariance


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
