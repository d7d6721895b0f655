"""The estimating equations of every option are evaluated here, in NumPy's extended precision."""

import numpy as np
import reference_transforms

import tyler_jax as tj


def _digamma(x):
    """Return digamma in extended precision, as the score for df multiplies its error by df."""
    x, positions = np.unique(np.asarray(x, np.longdouble), return_inverse=True)
    y = x + 200
    series = np.log(y) - 1 / (2 * y) - 1 / (12 * y**2) + 1 / (120 * y**4) - 1 / (252 * y**6)
    return (series - (1 / (x[:, None] + np.arange(200))).sum(1))[positions]


def true_residual(result, X, family=None, weights=None, location=None, target=None, **_):
    """Return the largest residual of the equations for the scatter, a joint location and df."""
    X, m = np.asarray(X), 1 + np.iscomplexobj(X)
    extended = np.clongdouble if m == 2 else np.longdouble
    W = np.asarray(result.whitener).astype(extended)
    W = W[W.any(1)]
    if isinstance(target, str) and target == "identity":
        target = np.eye(X.shape[1])
    elif isinstance(target, str):
        target = np.diag(reference_transforms.column_scales(X, weights, location) ** 2)
    K = W @ W.conj().T if target is None else W @ np.asarray(target).astype(extended) @ W.conj().T
    p, tyler = len(W), not isinstance(family, tj.StudentT | tj.Huber)
    centre = result.location if location is None or isinstance(location, str) else location
    rows = X.astype(extended) - np.asarray(centre).astype(extended)
    if isinstance(location, str):  # A row that rounds to the location coincides with it.
        rows[(X.astype(centre.dtype) == np.asarray(centre)).all(1)] = 0
    w = np.asarray(np.ones(len(X)) if weights is None else weights, np.longdouble)
    keep = (w > 0) & ~np.isnan(rows).all(1)
    coincident_weight = w[keep & ~np.nan_to_num(rows).any(1)].sum() / w[keep].sum() if tyler else 0
    keep &= np.nan_to_num(rows).any(1) | (not tyler)
    rows, w = rows[keep], w[keep] / w[keep].sum()

    missing, double = np.isnan(rows), complex if m == 2 else float
    Z, T = np.dot(np.where(missing, 0, rows), W.T), np.zeros((p, p), extended)
    for i in np.flatnonzero(missing.any(1)):
        basis = np.linalg.qr(W[:, missing[i]].astype(double))[0]
        Z[i] -= basis @ (basis.conj().T @ Z[i])
        T += w[i] * basis @ basis.conj().T
    d, k = (abs(Z) ** 2).sum(1), p - missing.sum(1)
    df = None if result.df is None else np.longdouble(float(result.df))
    with np.errstate(divide="ignore"):
        u, v = reference_transforms.row_weights(family, df, d, k, m)
    T += np.dot(Z.T * (w * u), Z.conj())  # In extended precision `dot` is quicker than `@`.

    rho, target_given = float(result.shrinkage), target is not None and result.shrinkage > 0
    if isinstance(location, str) and location == "joint" and tyler and coincident_weight:
        return _residual_with_location_on_sample(T, (w * v) @ Z, float(coincident_weight), K, rho)
    if target_given and not tyler:
        T = T / (w @ u) if isinstance(family, tj.StudentT) else T
        K = K * np.trace(_inverse(K) @ T).real / p
    worst = _scatter_residual(T, K, rho, tyler)
    if isinstance(location, str) and location == "joint":
        location_score = (w * v * ((k > 1) | (p == 1) | (not tyler))) @ Z
        worst = max(worst, np.linalg.norm(location_score.astype(double)))
    if isinstance(family, tj.StudentT) and isinstance(family.df, str):
        if target_given:
            d = d * (w @ u) * (w @ k) / (w @ (u * d))
            u = reference_transforms.row_weights(family, df, d, k, m)[0]
        gap = _digamma((df + m * k) / 2) - _digamma(df / 2)
        slope = float(df * (w * (gap - np.log1p(m * d / df) + 1 - u)).sum())
        worst = max(
            worst, -slope if df == 1000 else slope if target_given and df == 1 else abs(slope)
        )
    return float(worst)


def _residual_with_location_on_sample(T, location_score, coincident_weight, K, rho):
    """Return the residual of Tyler's joint fit whose location coincides with a sample.

    Either that sample's weight exceeds the norm of the other samples' location score, or it equals
    it, and a fraction of the weight enters the scatter equation in the score's direction.
    """
    score_norm = float(np.sqrt((abs(location_score) ** 2).sum()))
    excess, left_out = (
        (1 - coincident_weight) * score_norm - coincident_weight,
        _scatter_residual(T, K, rho, True),
    )
    if not score_norm:
        return left_out
    along_score = len(T) * np.outer(location_score, location_score.conj()) / score_norm**2

    def residual_at(fraction):
        return _scatter_residual(
            ((1 - coincident_weight) * T + fraction * along_score)
            / (1 - coincident_weight + fraction),
            K,
            rho,
            True,
        )

    low, high = 0, coincident_weight
    for _ in range(90):
        a, b = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (low, b) if residual_at(a) < residual_at(b) else (a, high)
    return min(max(left_out, excess), max(residual_at(low), abs(excess)))


def _inverse(K):
    """Return the inverse of K in extended precision."""
    K_inv = np.linalg.inv(K.astype(complex if np.iscomplexobj(K) else float))
    return K_inv + K_inv @ (np.eye(len(K)) - K @ K_inv)  # Newton's step gives the other digits.


def _scatter_residual(T, K, rho, tyler):
    """Return ‖T − I‖₂ for the whitened update T, after shrinkage to the whitened target K."""
    p, double = len(K), complex if np.iscomplexobj(K) else float
    if rho and tyler:
        K_inv = _inverse(K)
        size = np.trace(K_inv).real
        T = (1 - rho) * T + rho * size / p * K
        T *= size / np.trace(K_inv @ T).real
    elif rho:
        T = (1 - rho) * T + rho * K
    return float(abs(np.linalg.eigvalsh((T - np.eye(p)).astype(double))).max())


def assert_solves(X, tol=1e-8, **options):
    """Solve, and check the certificate against the equations."""
    result = tj.solve(X, tol=tol, **options)
    assert result.converged
    assert true_residual(result, X, **options) <= tol
    return result
