"""These NumPy references follow the docs' definitions of targets, shrinkage rules and scales."""

import numpy as np
from scipy import stats

import tyler_jax as tj


def row_weights(family, df, d, k, m):
    """Return the scatter weight u(d) and location weight v(d) of a family.

    A row has k observed coordinates, and m is 1 for real data and 2 for complex data.
    """
    if isinstance(family, tj.StudentT):
        u = (df + m * k) / (df + m * d)
        return u, u
    if isinstance(family, tj.Huber):
        k, positions = np.unique(k, return_inverse=True)  # Each quantile is slow to compute.
        c = stats.chi2.ppf(family.q, m * k) / m
        b = stats.chi2.cdf(m * c, m * k + 2) + c * (1 - family.q) / k
        c, b = c[positions], b[positions]
        return np.minimum(1, c / d) / b, np.minimum(1, np.sqrt(c / d))
    return k / d, 1 / np.sqrt(d)


def column_scales(X, weights=None, location=None):
    """Return the robust column scales that define the target `"diagonal"`.

    The weights must be integers, and no column may be mostly constant.
    """
    X = X if weights is None else np.repeat(X, np.asarray(weights, int), 0)
    X = X.astype(np.result_type(X, float))
    if isinstance(location, str):
        location = np.nanmedian(X.real, 0)
        if np.iscomplexobj(X):
            location = location + 1j * np.nanmedian(np.where(np.isnan(X), np.nan, X.imag), 0)
    sizes = abs(X if location is None else X - location)
    sizes = sizes[~np.isnan(sizes).all(1)]
    scales = np.nanmedian(sizes, 0)
    for _ in range(3):
        squares = (sizes / scales) ** 2
        means = np.nanmean(squares, 1, keepdims=True)
        scales = scales * np.sqrt(np.nanmean(squares / np.where(means > 0, means, 1), 0))
    return scales


def automatic_shrinkage(Z):
    """Return Chen, Wiesel and Hero's shrinkage intensity, for rows whitened by the target."""
    (n, p), Z = Z.shape, Z / np.linalg.norm(Z, axis=1, keepdims=True)
    t = (abs(Z.T @ Z.conj() * p / n) ** 2).sum()
    if np.iscomplexobj(Z):
        return min(1, (p * p - t / p) / (p * p - n * p + (n + (n - 1) / p) * t - n))
    return min(
        1, (p * p + (1 - 2 / p) * t) / (p * p - n * p - 2 * n + (n + 1 + 2 * (n - 1) / p) * t)
    )


def nonlinear(X, pilot, root, family=None, centred=False):
    """Return the nonlinear shrinkage estimate and the rows' cross-validated distances.

    `pilot` is the fit with linear shrinkage, and the target is root @ rootᴴ.
    """
    from sklearn.isotonic import isotonic_regression  # `kernel_smoke.py` runs without it.

    (n, p), m = X.shape, 1 + np.iscomplexobj(X)
    X = X - np.asarray(pilot.location)
    d = np.einsum("ij,jk,ik->i", X.conj(), np.asarray(pilot.Q_inv), X).real
    if family is None:
        d = np.maximum(d, np.median(d) / 10)
    u = row_weights(family, pilot.df and float(pilot.df), d, p, m)[0]
    Z, sums, folds, nulls = np.linalg.solve(root, X.T).T, 0, [], 0

    def spectrum(rows, u):
        return np.linalg.eigh((rows.T * u) @ rows.conj())

    for fold in range(5):
        test_rows = (np.arange(n) >= np.ceil(fold * n / 5)) & (
            np.arange(n) < np.ceil((fold + 1) * n / 5)
        )
        centre = 0 if centred else np.average(Z[~test_rows], 0, u[~test_rows])
        values, V = spectrum(Z[~test_rows] - centre, u[~test_rows])
        folds.append(abs((Z[test_rows] - centre) @ V.conj()) ** 2)
        sums, nulls = (
            sums + u[test_rows] @ folds[-1],
            max(nulls, (values < 1e-11 * values[-1]).sum()),
        )
    if nulls:
        sums[:nulls] = sums[:nulls].mean()
    values = isotonic_regression(sums) / (u.sum() if isinstance(family, tj.StudentT) else n)
    V = root @ spectrum(Z, u)[1]
    return (V * values) @ V.conj().T, np.concatenate(folds) @ (1 / values)


def variance_ratio(X, Q, weights=None):
    """Return the mean over the columns of Var(xⱼ) / Qⱼⱼ."""
    w = np.ones(len(X)) if weights is None else weights
    ratios = []
    for x, q in zip(X.T, np.diag(np.asarray(Q)).real, strict=True):
        seen = ~np.isnan(x) & (w > 0)
        deviations = x[seen] - np.average(x[seen], weights=w[seen])
        ratios.append(np.average(abs(deviations) ** 2, weights=w[seen]) / q)
    return np.mean(ratios)
