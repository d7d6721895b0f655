"""Enlarge the target `"diagonal"` in columns that mostly, or always, take one value.

A robust fit takes the other entries of such a *tied* column for outliers, and leaves it little more
than the variance that shrinkage adds, the ridge. So its entry in the target is enlarged, until the
fit gives it about its own variance. The estimating equation and its certificate do not change.

Variances here are in the coordinates of `column_scales`, where each column's own is about 1. The
fraction of a column's weight that differs from its mode is f.
"""

from typing import Generic, NamedTuple

from .._backends import A, Backend
from .._backends.generic import row_lengths, safe_divide
from .._core.options import Options
from .._linalg.dense import abs2, adjoint
from .._normalization import gaussian_median_distances
from .._problem import reals_per_entry
from .._shrinkage import effective_rows, factor_from_excess
from .column_scales import Ties
from .coordinates import TargetCoordinates
from .samples import Samples, sum_rows

# The outlier detector raises f to at least min(FLOOR + SLOPE · CV², CAP), for the `squared_cv` of
# `Ties`. So a 1 in a 0/1 column lies at most 4.5 standard deviations out.
_FRACTION_FLOOR, _FRACTION_SLOPE, _FRACTION_CAP = 0.05, 0.6, 0.3
# The least variance of a constant column. With less, one flat channel in one epoch distorts a
# Riemannian mean, and a feature that was always 0 in training is whitened to a huge value.
_MIN_CONSTANT_VARIANCE = 0.1
# The ridge is taken to be at least this, which bounds the enlargement.
_MIN_RIDGE = 1e-6
# The enlargement lowers the trace, and with it the ridge. So it is found by this many iterations.
_ITERATIONS = 4
# Before the factor of `"auto"` is known, tied columns' scales are taken to grow this many times.
_TYPICAL_ENLARGEMENT = 10.0


class _DesiredVariances(NamedTuple, Generic[A]):
    """The variances that the solve should give the columns."""

    total: A
    """The variance of each column. A constant one counts as 0 here."""
    from_shrinkage: A
    """The ridge that each column needs, which is 0 for an untied one."""
    fraction_from_rows: A
    """The mean over all columns of the fraction of the variance that the rows supply."""


def variances_for_outliers(backend: Backend[A], ties: Ties[A]) -> A:
    """Return the variances that the outlier detector gives the columns, as multiples of their own.

    At its own variance, a column would put a rare entry at the squared distance 1/f, and a few such
    columns would decide every score. So f has a floor, which is higher if the entries vary in size.
    """
    xp, f = backend.xp, ties.off_mode_fraction
    floor = xp.minimum(_FRACTION_FLOOR + _FRACTION_SLOPE * ties.squared_cv, _FRACTION_CAP)
    return safe_divide(backend, xp.maximum(f, floor), f)


def _final_variances(backend: Backend[A], ties: Ties[A], options: Options) -> A:
    """Return the variances that the columns should have in the result, with 0 if constant."""
    if options.for_outliers:
        return variances_for_outliers(backend, ties)
    return (~ties.constant).astype(ties.off_mode_fraction.dtype)


def _desired_variances(
    backend: Backend[A], ties: Ties[A], options: Options
) -> _DesiredVariances[A]:
    """Return the variances that the solve should give, and the ridges that they need.

    A rare entry has the square 1/f. If its column gets the variance v, its row has a distance of
    about k + 1/(fv), where k is a typical row's. At Tyler's weight the rows then supply the
    fraction kf/(kfv + 1) of v. And k is the sum of those fractions, so two iterations find both.

    Nonlinear shrinkage takes only the rows' weights from the solve. With v = 1/f a rare entry
    hardly lowers its row's weight, and so the weighted rows have the column's own variance.
    """
    xp, f = backend.xp, ties.off_mode_fraction
    v = (
        safe_divide(backend, 1, f)
        if options.nonlinear
        else _final_variances(backend, ties, options)
    )
    k = (~ties.constant).sum(-1, keepdims=True, dtype=f.dtype)
    for _ in range(2):
        from_rows = xp.where(ties.untied, 1, k * f / (k * f * v + 1))
        k = from_rows.sum(-1, keepdims=True)
    ridges = xp.where(ties.constant, _MIN_CONSTANT_VARIANCE, v * (1 - from_rows))
    return _DesiredVariances(v, ridges, k / f.shape[-1])


def _variance_multipliers(
    backend: Backend[A], desired: _DesiredVariances[A], rho: A, mean_variance: A, options: Options
) -> A:
    """Return the multipliers of the target's diagonal that give each column the ridge it needs.

    The shrinkage factor ρ alone adds a ridge in proportion to `mean_variance`, that of the columns
    in the target's coordinates. For Tyler's estimator it is smaller still, as the weights p/d are
    large where few columns add to d.
    """
    xp, fraction = backend.xp, desired.fraction_from_rows if options.family.scale_free else 1
    term = rho * mean_variance * fraction
    ridge = safe_divide(backend, term, 1 - rho + term)
    return xp.maximum(desired.from_shrinkage / xp.maximum(ridge, _MIN_RIDGE), 1)


def scale_multipliers(backend: Backend[A], ties: Ties[A], rho: A, options: Options) -> A:
    """Return what each column's scale is multiplied by, for the shrinkage factor ρ."""
    xp, desired = backend.xp, _desired_variances(backend, ties, options)
    squares = xp.ones_like(desired.total)
    for _ in range(_ITERATIONS):
        mean_variance = (desired.total / squares).mean(-1, keepdims=True)
        squares = _variance_multipliers(backend, desired, rho, mean_variance, options)
    multipliers: A = xp.where(rho > 0, xp.sqrt(squares), 1)
    return multipliers


def odds_multiplier(backend: Backend[A], ties: Ties[A], rho: A, options: Options) -> A:
    """Return the multiplier of ρ/(1 − ρ) that keeps the untied columns' ridge as it is at ρ.

    Enlarging some of the target's entries would otherwise weaken it.
    """
    desired, before = _desired_variances(backend, ties, options), _varying_fraction(ties)
    squares = _variance_multipliers(backend, desired, rho, before, options)
    ratio = safe_divide(backend, before, (desired.total / squares).mean(-1, keepdims=True))
    multiplier: A = backend.xp.where(ties.tied.any(-1, keepdims=True), ratio, 1)
    return multiplier


def scale_without_constants(backend: Backend[A], ties: Ties[A], rho: A) -> A:
    """Return the s for which s²Q has a t or Huber fit's own scale, as if no column were constant.

    The target of those families is scaled to the mean variance, which each constant column lowers.
    """
    remaining = 1 - rho * (1 - _varying_fraction(ties))
    return backend.rsqrt(backend.xp.where(remaining > 0, remaining, 1))


def _varying_fraction(ties: Ties[A]) -> A:
    """Return the fraction of the columns that are not constant."""
    fraction: A = (~ties.constant).mean(-1, keepdims=True, dtype=ties.off_mode_fraction.dtype)
    return fraction


def approximate_automatic_factor(
    backend: Backend[A], samples: Samples[A], Z: A, ties: Ties[A], weights: A | None
) -> A:
    """Return about the factor that `"auto"` will find, with the shape (..., 1, 1).

    The solve finds that factor itself, but the target must be enlarged before it. `weights` are
    those of the call, at their own scale.
    """
    Z = backend.xp.where(ties.tied, Z / _TYPICAL_ENLARGEMENT, Z)
    (n, p), lengths = Z.shape[-2:], backend.map_rows(lambda Z: row_lengths(backend, Z), Z)
    w = samples.w * (lengths > 0)
    c = safe_divide(backend, p * w, sum_rows(w))
    Z *= safe_divide(backend, 1, lengths)
    if isinstance(n, int) and n < p:
        squares = abs2(backend.mm(Z, adjoint(Z))) * c * c.mT
    else:
        squares = abs2(backend.weighted_moments(Z, c)[0])
    excess = backend.xp.maximum(squares.sum((-2, -1), keepdims=True) - p, 0).astype(w.dtype)
    given = backend.xp.where(lengths[..., 0] > 0, 1 if weights is None else weights, 0).astype(
        w.dtype
    )
    count = effective_rows(backend, given)[..., None, None]
    return factor_from_excess(backend, excess, count, p, Z.dtype.kind == "c")


def distance_corrections(
    backend: Backend[A],
    samples: Samples[A],
    Z: A,
    coordinates: TargetCoordinates[A],
    options: Options,
) -> A:
    """Return a multiplier for each row's squared distance, before the `"gaussian"` scale is set.

    That scale expects each column to add about 1 to the distance. A constant column adds nothing,
    and a tied one its squared standardised entry, which is nearly 0 in most rows. Without such
    columns the multipliers are exactly 1. Z has the rows less the location.
    """
    xp, ties, counted = backend.xp, coordinates.ties, samples.counted
    assert coordinates.enlargement is not None
    f, medians = ties.off_mode_fraction, gaussian_median_distances(Z.shape[-1], reals_per_entry(Z))
    medians = xp.asarray((medians**2).astype(f.dtype))
    variances = _final_variances(backend, ties, options) * (1 - f) / coordinates.enlargement**2
    precisions = safe_divide(backend, ties.tied, variances)
    tied_squares = backend.map_rows(
        lambda Z: backend.row_sums(abs2(xp.where(ties.tied, Z, 0)), precisions), Z
    )
    untied = ties.untied if counted is None else ties.untied & counted
    counts = untied.sum(-1, xp.int32, keepdims=True)
    # With no untied entry, a row near the modes says nothing of the scale. It gets 0.
    expected = xp.where(
        counts > 0, medians[counts] + tied_squares, tied_squares * (tied_squares > 1)
    )
    ratios = safe_divide(backend, medians[xp.asarray(samples.row_counts(), xp.int32)], expected)
    corrections: A = xp.where(ties.untied.all(-1, keepdims=True), 1, ratios)
    return corrections
