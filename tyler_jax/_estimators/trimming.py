"""Select the clean rows, where a cluster of outliers would make an M-estimator break down.

Concentration steps, as in the minimum covariance determinant (MCD) estimator, take the mean and
covariance of the nearest rows, and repeat. They run from two starts. MCD would choose the one with
the least determinant, which favours a tight cluster. Here they continue instead from the rows that
both starts count as inliers. A final search along skewed directions finds clusters that both
missed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from .._backends import numpy_backend
from .._backends.generic import has_few_rows, weighted_medians
from .._report.plausibility import MAD_TO_DEVIATION
from .._transforms import samples
from .._transforms.column_scales import column_scales
from .._wide.matrices import dense_matrices

# The fraction of normal data that the reweighting keeps.
REWEIGHTING_LEVEL = 0.975
# The limits on concentration steps from each start, and from their combination. A late step moves
# few rows. The second limit also applies to the reweighting.
_INITIAL_STEPS, _MAX_STEPS = 3, 30
# The number of rows that start the power method, and its steps. They lie at evenly spaced quantiles
# of the distance, so a tight cluster of 5% of the rows contains one.
_POWER_STARTS, _POWER_STEPS = 24, 4
# The search for clusters covers at least this fraction of the rows, as a cluster that makes up half
# of those searched causes no skewness.
_MIN_SEARCHED_FRACTION = 0.8
# The limit on searches, each of which finds one cluster, and the fraction of the weight that a
# cluster must exceed.
_MAX_CLUSTERS, _MIN_CLUSTER_FRACTION = 4, 0.01
# A ridge of this fraction of each column's squared scale lets dependent columns be factored.
_MIN_RIDGE = 1e-9
# The least ridge where a column is tied, which must be well above that.
_MIN_TIED_RIDGE = 1e-6
# Standardised entries are clipped to this, so that their fourth powers are finite.
_MAX_ENTRY = 1e50
# A row belongs to a cluster if it lies this many median absolute deviations to one side of the
# median. Two normal rows in 10,000 do.
_CLUSTER_CUTOFF = 3.5 * MAD_TO_DEVIATION


class SubsetFit(NamedTuple):
    """The sample mean and covariance of a subset of the rows."""

    location: np.ndarray
    covariance: np.ndarray
    whitener: np.ndarray
    rows: np.ndarray
    """The mask of the subset."""
    d: np.ndarray
    """The squared distances of all rows, in the subset or not."""


class StandardizedData(NamedTuple):
    """The standardised rows Z and their weights w, of which subsets can be fitted."""

    Z: np.ndarray
    w: np.ndarray
    ridge: float
    """What is added to the diagonal of each covariance."""
    centred: bool
    """Whether the location is known to be 0, and so is not estimated."""
    degrees_of_freedom: float
    """The mean squared distance of a clean row. An untied column adds 1 to it, a tied one the
    fraction of rows that differ from its mode, and a constant one nothing."""

    def weighted_offsets(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some rows' mean, and offsets whose outer products sum to their covariance."""
        c = (self.w * rows / (self.w @ rows))[:, None]
        mean = np.zeros_like(self.Z[:1]) if self.centred else numpy_backend.column_sums(self.Z, c)
        return mean, (self.Z[rows] - mean) * np.sqrt(c[rows])

    def fit(self, rows: np.ndarray) -> SubsetFit:
        """Fit the rows that the mask selects."""
        mean, offsets = self.weighted_offsets(rows)
        S = numpy_backend.mm(offsets.T, offsets)
        S[np.diag_indices_from(S)] += self.ridge + _MIN_RIDGE * (1 + np.diag(S))
        W = numpy_backend.cholesky_and_inverse(S)[1]
        return SubsetFit(
            mean[0], S, W, rows, numpy_backend.squared_distances(self.Z, mean, W, True)[:, 0]
        )

    def nearest(self, d: np.ndarray, fraction: float) -> np.ndarray:
        """Return a mask of the nearest rows that make up this fraction of the weight."""
        return d <= self.distance_quantile(d, fraction)

    def distance_quantile(self, d: np.ndarray, fraction: float) -> float:
        """Return the least distance within which this fraction of the weight lies."""
        return float(d[_quantile_rows(d, self.w, fraction)[0]])

    def median(self, values: np.ndarray, rows: np.ndarray) -> float:
        """Return the weighted median of the values in the rows that the mask selects."""
        return float(
            weighted_medians(numpy_backend, values[:, None], (self.w * rows)[:, None], None)[0, 0]
        )


def trimmed_fit(
    X: np.ndarray,
    w: np.ndarray,
    pilot: np.ndarray,
    fraction: float,
    centre: np.ndarray | None,
    ridge: float,
    stored_dtype: np.dtype,
) -> tuple[SubsetFit, np.ndarray]:
    """Return the fit to a fraction of the rows, and a mask of those that reweighting then keeps.

    Args:
        X: complete rows.
        w: the number of observations that each row stands for.
        pilot: the rows' squared distances under an untrimmed fit.
        fraction: the fraction of the weight to fit.
        centre: the location, or None to estimate it.
        ridge: the shrinkage factor of the untrimmed fit.
        stored_dtype: the type in which X was given.
    """
    rows = samples.Samples(X, w[:, None] / w.max(), None, bool((w == w[0]).all()))
    origin = samples.column_medians(numpy_backend, rows) if centre is None else centre[None]
    # The scales are plain MADs. Refining them towards Tyler's estimator would let a cluster in one
    # column distort them.
    scales, ties = column_scales(numpy_backend, rows, origin, float, stored_dtype, iterations=0)
    # Without a ridge, the concentration steps would drop every row that differs in a tied column.
    # So its scale is enlarged, until the ridge puts a typical one of those rows at a distance of 1.
    tied, fractions = ties.tied, ties.off_mode_fraction
    ridge, degrees = max(ridge, _MIN_TIED_RIDGE * tied.any()), max(float(fractions.sum()), 1)
    Z = _standardize(X, origin, scales / np.sqrt(np.where(tied, fractions * ridge, 1)))
    # The ridge is the same in any orthonormal basis, so wide data is searched in that of its rows.
    in_basis = ridge > 0 and has_few_rows(Z)
    coordinates = numpy_backend.row_coordinates(Z) if in_basis else Z
    data = StandardizedData(coordinates, w, ridge, centre is not None, degrees)

    starts = [(Z * Z).sum(1), np.nan_to_num(pilot, nan=np.inf, posinf=np.inf)]
    fits = [_concentration_steps(data, d, fraction, _INITIAL_STEPS) for d in starts]
    worst = np.max(
        [f.d / max(data.distance_quantile(f.d, fraction), _MIN_RIDGE) for f in fits], axis=0
    )
    raw = _concentration_steps(data, worst, fraction, _MAX_STEPS)
    excluded = np.zeros(len(Z), bool)
    kept = _reweight(data, raw, excluded)
    for _ in range(_MAX_CLUSTERS):
        searched = kept.rows | data.nearest(kept.d, _MIN_SEARCHED_FRACTION) & ~excluded
        cluster = _find_cluster(data, data.fit(searched), kept.rows)
        # Some direction sets any p/2 rows apart, so a group of that size may be chance.
        min_weight = max(_MIN_CLUSTER_FRACTION * w.sum(), X.shape[1] / 2)
        if w @ (cluster & kept.rows & ~excluded) <= min_weight or not (kept.rows & ~cluster).any():
            break
        # The cluster is excluded only from the reweighting. If it is chance, excluding it from the
        # concentration steps would force outliers into the subset in its place.
        excluded |= cluster
        raw = _concentration_steps(data, data.fit(kept.rows & ~cluster).d, fraction, _MAX_STEPS)
        kept = _reweight(data, raw, excluded)
    mean, covariance, W = raw[:3]
    if tied.any():  # In the fit that is returned, the ridge adds only such a column's own variance.
        scales = scales / np.sqrt(np.where(tied, ridge, 1))
        Z = _standardize(X, origin, scales)
    if in_basis:
        mean, covariance, W = _in_all_columns(data._replace(Z=Z), raw.rows)
    elif tied.any():
        mean, covariance, W = data._replace(Z=Z).fit(raw.rows)[:3]
    covariance *= scales.T * scales
    W /= scales
    return SubsetFit(origin[0] + scales[0] * mean, covariance, W, raw.rows, raw.d), kept.rows


def _standardize(X: np.ndarray, origin: np.ndarray, scales: np.ndarray) -> np.ndarray:
    Z = numpy_backend.standardize(X, origin, scales, None, np.dtype(float))
    return np.asarray(np.clip(Z, -_MAX_ENTRY, _MAX_ENTRY, order="C"))


def _in_all_columns(
    data: StandardizedData, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, the covariance and the whitener of some rows of wide data, in O(np²)."""
    mean, offsets = data.weighted_offsets(rows)
    root = np.sqrt([[data.ridge + _MIN_RIDGE]])
    Q, _, W = dense_matrices(numpy_backend, offsets / root, root, offsets.dtype)
    return mean[0], Q, W


def _concentration_steps(
    data: StandardizedData, d: np.ndarray, fraction: float, steps: int
) -> SubsetFit:
    """Fit the rows that are nearest by d, and repeat with the new distances until none moves."""
    raw = data.fit(data.nearest(d, fraction))
    for _ in range(steps):
        rows = data.nearest(raw.d, fraction)
        if (rows == raw.rows).all():
            break
        raw = data.fit(rows)
    return raw


def _reweight(data: StandardizedData, raw: SubsetFit, excluded: np.ndarray) -> SubsetFit:
    """Add the rows within normal data's cutoff to the fit, and repeat until there are no more."""
    fit, p = raw, data.degrees_of_freedom
    for _ in range(_MAX_STEPS):
        # Rows in the fit are judged by leave-one-out distances, like the rows outside it. Those
        # follow an F distribution, for which χ² with fewer degrees of freedom stands in.
        m = data.w @ fit.rows
        leverage = fit.rows * np.minimum(data.w, 1) * (fit.d + 1) / m
        d = fit.d / np.maximum(1 - leverage, np.finfo(float).eps)
        degrees = max(p * (1 - data.w @ (fit.d * fit.rows) / m**2), 1)
        cutoff = gammaincinv(degrees / 2, REWEIGHTING_LEVEL) / gammaincinv(degrees / 2, 0.5)
        rows = fit.rows | (d <= cutoff * data.median(d, fit.rows & (d > 0))) & ~excluded
        if (rows == fit.rows).all():
            break
        fit = data.fit(rows)
    return fit


def _find_cluster(data: StandardizedData, fit: SubsetFit, kept: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that lie far to one side along a direction of high skewness.

    A cluster that has distorted the fit is no more distant than other rows, and a tight one is
    nearer. But it skews the whitened rows, whatever the columns' correlations. The tensor power
    method finds local maxima of the skewness, starting from the skewness vector E[(d − E d) y] and
    from rows at every distance. Of these directions, the one that sets most of the `kept` rows
    apart is used.
    """
    Y = numpy_backend.mm(data.Z - fit.location, fit.whitener.T)
    inside, w, d = Y[fit.rows], data.w[fit.rows, None], fit.d[fit.rows, None]
    starts = _quantile_rows(d[:, 0], w[:, 0], (np.arange(_POWER_STARTS) + 0.5) / _POWER_STARTS)
    V = np.r_[inside[starts], numpy_backend.column_sums(inside, w * (d - np.average(d, weights=w)))]
    for _ in range(_POWER_STEPS):
        V = numpy_backend.mm((w * numpy_backend.mm(inside, V.T) ** 2).T, inside)
        V /= np.maximum(abs(V).max(1, keepdims=True), np.finfo(float).tiny)
    projections = numpy_backend.mm(V, Y.T).T
    projections -= weighted_medians(numpy_backend, projections[fit.rows], w, None)
    below = -projections[fit.rows]  # The side without the cluster gives the spread.
    spread = weighted_medians(numpy_backend, below, w, below > 0)
    cluster = (projections > _CLUSTER_CUTOFF * spread) & (spread > 0)
    return np.asarray(
        cluster[:, numpy_backend.column_sums(cluster, (data.w * kept)[:, None]).argmax()]
    )


def _quantile_rows(d: np.ndarray, w: np.ndarray, fractions: np.ndarray | float) -> np.ndarray:
    """Return the indices of the rows at these weighted quantiles of d."""
    order = np.argsort(d)
    return order[numpy_backend.quantile_row(w[order, None], fractions)[0]]
