"""Keep a shrunk fit right where columns mostly, or always, take one value.

A robust fit takes the other entries of such a *tied* column for outliers, and leaves it little more
than the variance that shrinkage adds. So its entry in the target `"diagonal"` is enlarged, until
the fit gives it about its own variance. The estimating equation and its certificate do not change.

Variances here are in the coordinates of `column_scales`, where each column's own is about 1. The
fraction of a column's weight that differs from its usual value is f.
"""

from typing import Generic, NamedTuple

from .._backends import A, Backend
from .._backends.generic import row_lengths, safe_divide, safe_sqrt
from .._core.options import Options
from .._linalg.dense import abs2, adjoint
from .._normalization import gaussian_median_distances
from .._problem import reals_per_entry
from .._shrinkage import effective_rows, factor_from_excess
from .column_scales import Ties
from .samples import Samples, sum_rows

# The outlier detector takes f to be at least the first value in a 0/1 column, whose ones then lie
# 4.5 standard deviations out. That floor rises with the dispersion at this slope, up to the last.
_MIN_FRACTION, _SLOPE, _MAX_MIN_FRACTION = 0.05, 0.6, 0.3
# The least variance of a constant column. With less, one flat channel in one epoch distorts a
# Riemannian mean, and a dead unit that wakes is whitened to a huge value.
_MIN_CONSTANT_VARIANCE = 0.1
# The variance that shrinkage adds is taken to be at least this, which bounds the enlargement.
_MIN_RIDGE = 1e-6
# The enlargement lowers the trace, and with it what shrinkage adds. These steps allow for that.
_ITERATIONS = 4
# Before the factor of `"auto"` is known, tied columns are taken to be shortened by this factor.
_TYPICAL_SHORTENING = 0.1


class _Goal(NamedTuple, Generic[A]):
    """The variances that the solve should give the columns."""

    variances: A
    """The variance of each column. A constant one counts as 0 here."""
    ridges: A
    """The variance that shrinkage must supply, which is 0 for a column that varies freely."""
    data_fraction: A
    """The mean over all columns of the fraction of the variance that the rows supply."""


def variances_for_outliers(backend: Backend[A], ties: Ties[A]) -> A:
    """Return the variances that the outlier detector gives the columns, over their own.

    At its own variance, a column would put a rare entry at the squared distance 1/f, and a few such
    columns would decide every score. Entries that vary in size get more room than a flag's ones.
    """
    xp = backend.xp
    floor = xp.minimum(_MIN_FRACTION + _SLOPE * ties.dispersion, _MAX_MIN_FRACTION)
    return safe_divide(backend, xp.maximum(ties.differing, floor), ties.differing)


def final_variances(backend: Backend[A], ties: Ties[A], options: Options) -> A:
    """Return the variances that the columns should have in the result, with 0 if constant."""
    if options.for_outliers:
        return variances_for_outliers(backend, ties)
    return (~ties.constant).astype(ties.differing.dtype)


def _goal(backend: Backend[A], ties: Ties[A], options: Options) -> _Goal[A]:
    """Return the variances that the solve should give.

    A rare entry has the square 1/f. If its column gets the variance v, its row has a distance of
    about p + 1/(fv), and at Tyler's weight the rows supply the fraction pf/(pfv + 1) of v.

    Nonlinear shrinkage takes only the rows' weights from the solve. With v = 1/f a rare entry
    hardly lowers its row's weight, and so the weighted rows have the column's own variance.
    """
    xp, f = backend.xp, ties.differing
    v = safe_divide(backend, 1, f) if options.nonlinear else final_variances(backend, ties, options)
    p = (f > 0).sum(-1, keepdims=True, dtype=f.dtype)
    for _ in range(2):  # A tied column adds only the rows' fraction to a typical distance.
        from_rows = xp.where(f < 1, p * f / (p * f * v + 1), 1)
        p = from_rows.sum(-1, keepdims=True)
    ridges = xp.where(ties.constant, _MIN_CONSTANT_VARIANCE, v * (1 - from_rows))
    return _Goal(v, ridges, p / f.shape[-1])


def _enlargements(backend: Backend[A], goal: _Goal[A], ridge: A) -> A:
    """Return the factors for the target's diagonal, if shrinkage adds `ridge` without them."""
    return backend.xp.maximum(goal.ridges / backend.xp.maximum(ridge, _MIN_RIDGE), 1)


def _ridge(backend: Backend[A], rho: A, mean_variance: A, data_fraction: A, options: Options) -> A:
    """Return about the variance that the factor ρ adds to each column.

    The target is scaled to the mean variance in its own coordinates. Tyler's weights also grow by
    1/`data_fraction`, as they take p for the typical distance.
    """
    target = rho * mean_variance * (data_fraction if options.family.scale_free else 1)
    return safe_divide(backend, target, 1 - rho + target)


def odds_multiplier(backend: Backend[A], ties: Ties[A], rho: A, options: Options) -> A:
    """Return the factor for ρ/(1 − ρ) that keeps the other columns' shrinkage as it is at ρ.

    Enlarging some of the target's entries would otherwise weaken it.
    """
    goal, varying = _goal(backend, ties, options), varying_fraction(ties)
    ridge = _ridge(backend, rho, varying, goal.data_fraction, options)
    enlarged = (goal.variances / _enlargements(backend, goal, ridge)).mean(-1, keepdims=True)
    multiplier: A = backend.xp.where(
        ties.tied.any(-1, keepdims=True), safe_divide(backend, varying, enlarged), 1
    )
    return multiplier


def varying_fraction(ties: Ties[A]) -> A:
    """Return the fraction of the columns that are not constant."""
    fraction: A = (~ties.constant).mean(-1, keepdims=True, dtype=ties.differing.dtype)
    return fraction


def size_without_constants(backend: Backend[A], ties: Ties[A], rho: A) -> A:
    """Return the factor for the standard deviations of a t or Huber fit, at the family's own scale.

    Its target is scaled to the columns' mean variance, which each constant column lowers.
    """
    remaining = 1 - rho * (1 - varying_fraction(ties))
    return backend.rsqrt(backend.xp.where(remaining > 0, remaining, 1))


def scale_factors(backend: Backend[A], ties: Ties[A], rho: A, options: Options) -> A:
    """Return the factor that enlarges each column's scale, for the shrinkage factor ρ."""
    xp, goal = backend.xp, _goal(backend, ties, options)
    factors = xp.ones_like(goal.variances)
    for _ in range(_ITERATIONS):
        mean_variance = (goal.variances / factors).mean(-1, keepdims=True)
        ridge = _ridge(backend, rho, mean_variance, goal.data_fraction, options)
        factors = xp.where(rho > 0, _enlargements(backend, goal, ridge), 1)
    roots: A = xp.sqrt(factors)
    return roots


def approximate_automatic_factor(
    backend: Backend[A], samples: Samples[A], Z: A, ties: Ties[A], weights: A | None
) -> A:
    """Return about the factor that `"auto"` will find, with the shape (..., 1, 1).

    The solve finds that factor itself, but the target must be enlarged before it. `weights` are
    those of the call, at their own scale.
    """
    Z = backend.xp.where(ties.tied, _TYPICAL_SHORTENING * Z, Z)
    (n, p), lengths = Z.shape[-2:], backend.map_rows(lambda Z: row_lengths(backend, Z), Z)
    w = samples.w * (lengths > 0)
    c = safe_divide(backend, p * w, sum_rows(w))
    U = Z * safe_divide(backend, safe_sqrt(backend, c), lengths)
    R = backend.mm(U, adjoint(U)) if isinstance(n, int) and n < p else backend.mm(adjoint(U), U)
    excess = backend.xp.maximum(abs2(R).sum((-2, -1), keepdims=True) - p, 0)
    given = backend.xp.where(w[..., 0] > 0, 1 if weights is None else weights, 0).astype(w.dtype)
    count = effective_rows(backend, given)[..., None, None]
    return factor_from_excess(backend, excess, count, p, Z.dtype.kind == "c")


def distance_corrections(
    backend: Backend[A], samples: Samples[A], Z: A, ties: Ties[A], variances: A
) -> A:
    """Return a factor for each row's squared distance, before the `"gaussian"` scale is set.

    That scale expects each column to add about 1 to the distance. A constant column adds nothing,
    and a tied one its squared standardised entry, which is nearly 0 in most rows. Without such
    columns the factors are exactly 1.

    Z has the rows less the location, and `variances` are the `final_variances` in its coordinates.
    """
    xp, f, counted = backend.xp, ties.differing, samples.counted
    medians = gaussian_median_distances(Z.shape[-1], reals_per_entry(Z)) ** 2
    medians = xp.asarray(medians.astype(f.dtype))
    untied = (f == 1 if counted is None else (f == 1) & counted).sum(-1, xp.int32, keepdims=True)
    precisions = safe_divide(backend, ties.tied, variances * (1 - f))
    of_tied = backend.map_rows(
        lambda Z: backend.row_sums(abs2(xp.where(ties.tied, Z, 0)), precisions), Z
    )
    expected = xp.where(untied > 0, medians[untied], 0) + of_tied
    ratios = safe_divide(backend, medians[xp.asarray(samples.row_counts(), xp.int32)], expected)
    corrections: A = xp.where((f < 1).any(-1, keepdims=True), ratios, 1)
    return corrections
