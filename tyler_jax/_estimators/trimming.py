"""Find the rows that belong to the bulk, where a cluster of others would capture an M-estimator.

Concentration steps take the mean and covariance of the nearest rows, and repeat. They run from
two starts. The least determinant would choose the one that holds a tight cluster, so instead a row
must look usual from both. A last search finds clusters that both have missed.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from .._backends import numpy_backend
from .._backends.generic import weighted_medians
from .._report.plausibility import MAD_TO_DEVIATION
from .._transforms import samples

REWEIGHTING_LEVEL = 0.975  # Of normal rows, by the reweighting.
_INITIAL_STEPS, _MAX_STEPS = (
    3,
    30,
)  # From each start, and from their consensus. A step moves few rows.
_POWER_STARTS, _POWER_STEPS = 24, 4  # A tight cluster of 5% holds one of so many rows.
_MIN_SEARCHED_FRACTION = (
    0.8  # Of the rows, at least. A cluster that is half of those searched skews nothing.
)
_MAX_CLUSTERS, _MIN_CLUSTER_FRACTION = (
    4,
    0.01,
)  # Each finds one cluster, of more than this share of the rows.
_MIN_RIDGE = 1e-9  # Of a column's squared scale. It lets dependent columns be factored.
_MAX_ENTRY = 1e50  # Of a scaled entry, so that its fourth power is finite.
_CLUSTER_CUTOFF = (
    3.5 * MAD_TO_DEVIATION
)  # MADs to one side: two normal rows in 10,000 lie further out.


class SubsetFit(NamedTuple):
    """A plain fit to some of the rows."""

    location: np.ndarray
    covariance: np.ndarray
    whitener: np.ndarray
    rows: np.ndarray
    d: np.ndarray


class StandardizedData(NamedTuple):
    Z: np.ndarray
    w: np.ndarray
    ridge: float
    centred: bool

    def fit(self, rows: np.ndarray) -> SubsetFit:
        c = (self.w * rows / (self.w @ rows))[:, None]
        mean = np.zeros_like(self.Z[:1]) if self.centred else numpy_backend.column_sums(self.Z, c)
        offsets = (self.Z[rows] - mean) * np.sqrt(c[rows])
        S = numpy_backend.mm(offsets.T, offsets)
        S[np.diag_indices_from(S)] += self.ridge + _MIN_RIDGE * (1 + np.diag(S))
        W = numpy_backend.cholesky_and_inverse(S)[1]
        return SubsetFit(
            mean[0], S, W, rows, numpy_backend.squared_distances(self.Z, mean, W, True)[:, 0]
        )

    def nearest(self, d: np.ndarray, share: float) -> np.ndarray:
        return d <= self.edge(d, share)

    def edge(self, d: np.ndarray, share: float) -> float:
        """Return the least distance within which this share of the weight lies."""
        return float(d[_quantile_rows(d, self.w, share)[0]])

    def median(self, values: np.ndarray, rows: np.ndarray) -> float:
        return float(
            weighted_medians(numpy_backend, values[:, None], (self.w * rows)[:, None], None)[0, 0]
        )


def trimmed_fit(
    X: np.ndarray,
    w: np.ndarray,
    pilot: np.ndarray,
    share: float,
    centre: np.ndarray | None,
    ridge: float,
) -> tuple[SubsetFit, np.ndarray]:
    """Return the fit to this share of the rows, and the rows that the reweighting then keeps.

    The rows are complete, and w counts them. `pilot` has their distances under the untrimmed fit,
    and `ridge` is its shrinkage.
    """
    rows = samples.Samples(X, w[:, None] / w.max(), None, bool((w == w[0]).all()))
    origin = samples.column_medians(numpy_backend, rows) if centre is None else centre[None]
    # A cluster in one column would capture the sweeps, as it does Tyler's estimator.
    scales = samples.column_scales(numpy_backend, rows, origin, float, False, sweeps=0)[0]
    Z = np.clip(
        numpy_backend.standardize(X, origin, scales, None, float),
        -_MAX_ENTRY,
        _MAX_ENTRY,
        order="C",
    )
    table = StandardizedData(Z, w, ridge, centre is not None)

    starts = [(Z * Z).sum(1), np.nan_to_num(pilot, nan=np.inf, posinf=np.inf)]
    fits = [_concentration_steps(table, d, share, _INITIAL_STEPS) for d in starts]
    worst = np.max([f.d / max(table.edge(f.d, share), _MIN_RIDGE) for f in fits], axis=0)
    raw = _concentration_steps(table, worst, share, _MAX_STEPS)
    barred = np.zeros(len(Z), bool)
    kept = _reweight(table, raw, barred)
    for _ in range(_MAX_CLUSTERS):
        searched = kept.rows | table.nearest(kept.d, _MIN_SEARCHED_FRACTION) & ~barred
        apart = _find_cluster(table, table.fit(searched), kept.rows)
        chance = max(
            _MIN_CLUSTER_FRACTION * w.sum(), X.shape[1] / 2
        )  # A direction can be fitted to so many rows.
        if w @ (apart & kept.rows & ~barred) <= chance or not (kept.rows & ~apart).any():
            break
        # The steps may take the group again: if it is chance, a bar would force others in.
        barred |= apart
        raw = _concentration_steps(table, table.fit(kept.rows & ~apart).d, share, _MAX_STEPS)
        kept = _reweight(table, raw, barred)
    location, covariance = origin[0] + scales[0] * raw.location, raw.covariance * scales.T * scales
    return SubsetFit(location, covariance, raw.whitener / scales, raw.rows, raw.d), kept.rows


def _concentration_steps(
    table: StandardizedData, d: np.ndarray, share: float, steps: int
) -> SubsetFit:
    raw = table.fit(table.nearest(d, share))
    for _ in range(steps):
        rows = table.nearest(raw.d, share)
        if (rows == raw.rows).all():
            break
        raw = table.fit(rows)
    return raw


def _reweight(table: StandardizedData, raw: SubsetFit, barred: np.ndarray) -> SubsetFit:
    """Take back the rows that are within normal data's reach, until no more are."""
    fit, p = raw, table.Z.shape[1]
    for _ in range(_MAX_STEPS):
        # A row in the fit is compared as if it were not, and such distances spread like an F.
        m = table.w @ fit.rows
        leverage = fit.rows * np.minimum(table.w, 1) * (fit.d + 1) / m
        d = fit.d / np.maximum(1 - leverage, np.finfo(float).eps)
        freedom = max(p * (1 - table.w @ (fit.d * fit.rows) / m**2), 1)
        reach = gammaincinv(freedom / 2, REWEIGHTING_LEVEL) / gammaincinv(freedom / 2, 0.5)
        rows = fit.rows | (d <= reach * table.median(d, fit.rows & (d > 0))) & ~barred
        if (rows == fit.rows).all():
            break
        fit = table.fit(rows)
    return fit


def _find_cluster(table: StandardizedData, fit: SubsetFit, kept: np.ndarray) -> np.ndarray:
    """Return the group, with most kept rows, that stands apart along a skewed direction.

    A cluster that has captured the fit is no further out than other rows, and a tight one is
    nearer. But it skews them, whatever the columns' correlations. The power method finds the local
    maxima of the skewness, from the rows' mean skew and from rows at every distance.
    """
    Y = numpy_backend.mm(table.Z - fit.location, fit.whitener.T)
    inside, w, d = Y[fit.rows], table.w[fit.rows, None], fit.d[fit.rows, None]
    starts = _quantile_rows(d[:, 0], w[:, 0], (np.arange(_POWER_STARTS) + 0.5) / _POWER_STARTS)
    V = np.r_[inside[starts], numpy_backend.column_sums(inside, w * (d - np.average(d, weights=w)))]
    for _ in range(_POWER_STEPS):
        V = numpy_backend.mm((w * numpy_backend.mm(inside, V.T) ** 2).T, inside)
        V /= np.maximum(abs(V).max(1, keepdims=True), np.finfo(float).tiny)
    along = numpy_backend.mm(V, Y.T).T
    along -= weighted_medians(numpy_backend, along[fit.rows], w, None)
    below = -along[fit.rows]  # The side without the cluster gives the spread.
    spread = weighted_medians(numpy_backend, below, w, below > 0)
    apart = (along > _CLUSTER_CUTOFF * spread) & (spread > 0)
    return np.asarray(
        apart[:, numpy_backend.column_sums(apart, (table.w * kept)[:, None]).argmax()]
    )


def _quantile_rows(d: np.ndarray, w: np.ndarray, shares: Any) -> Any:
    """Return the rows at which the weight of the nearest rows reaches these shares."""
    order = np.argsort(d)
    return order[numpy_backend.quantile_row(w[order, None], shares)[0]]
