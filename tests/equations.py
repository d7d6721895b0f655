"""The defining equations of every option, in plain NumPy, with products in extended precision."""

import numpy as np
import reference_transforms

import tyler_jax as tj


def _digamma(x):
    """SciPy's has 16 digits, and the slope in df multiplies their error by df."""
    x = np.asarray(x, np.longdouble)
    y = x + 200
    series = np.log(y) - 1 / (2 * y) - 1 / (12 * y**2) + 1 / (120 * y**4) - 1 / (252 * y**6)
    return series - (1 / (x[..., None] + np.arange(200))).sum(-1)


def true_residual(result, X, family=None, weights=None, location=None, target=None, **_):
    """Return the largest residual of the scatter, a joint centre and a fitted df."""
    X, m = np.asarray(X), 1 + np.iscomplexobj(X)
    wide = np.clongdouble if m == 2 else np.longdouble
    W = np.asarray(result.whitener).astype(wide)
    W = W[W.any(1)]
    if isinstance(target, str):
        target = np.diag(reference_transforms.column_scales(X, weights, location) ** 2)
    K = W @ W.conj().T if target is None else W @ np.asarray(target).astype(wide) @ W.conj().T
    p, tyler = len(W), not isinstance(family, tj.StudentT | tj.Huber)
    centre = result.location if location is None or isinstance(location, str) else location
    rows = X.astype(wide) - np.asarray(centre).astype(wide)
    if isinstance(location, str):  # A centre on a row is that row, in the result's precision.
        rows[(X.astype(centre.dtype) == np.asarray(centre)).all(1)] = 0
    w = np.asarray(np.ones(len(X)) if weights is None else weights, np.longdouble)
    keep = (w > 0) & ~np.isnan(rows).all(1)
    held = w[keep & ~np.nan_to_num(rows).any(1)].sum() / w[keep].sum() if tyler else 0
    keep &= np.nan_to_num(rows).any(1) | (not tyler)
    rows, w = rows[keep], w[keep] / w[keep].sum()

    missing, narrow = np.isnan(rows), complex if m == 2 else float
    Z, T = np.where(missing, 0, rows) @ W.T, np.zeros((p, p), wide)
    for i in np.flatnonzero(missing.any(1)):
        basis = np.linalg.qr(W[:, missing[i]].astype(narrow))[0]
        Z[i] -= basis @ (basis.conj().T @ Z[i])
        T += w[i] * basis @ basis.conj().T
    d, k = (abs(Z) ** 2).sum(1), p - missing.sum(1)
    df = None if result.df is None else np.longdouble(float(result.df))
    with np.errstate(divide="ignore"):
        u, v = reference_transforms.row_weights(family, df, d, k, m)
    T += (Z.T * (w * u)) @ Z.conj()

    rho, target_given = float(result.shrinkage), target is not None and result.shrinkage > 0
    if isinstance(location, str) and location == "joint" and tyler and held:
        return _on_a_row(T, (w * v) @ Z, float(held), K, rho)
    if target_given and not tyler:
        T = T / (w @ u) if isinstance(family, tj.StudentT) else T
        K = K * np.trace(_inverse(K) @ T).real / p
    worst = _of_the_scatter(T, K, rho, tyler)
    if isinstance(location, str) and location == "joint":
        pull = (w * v * ((k > 1) | (p == 1) | (not tyler))) @ Z
        worst = max(worst, np.linalg.norm(pull.astype(narrow)))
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


def _on_a_row(T, pull, held, K, rho):
    """Its weight outweighs the pull, or equals it and the row counts along it with some share."""
    force = float(np.sqrt((abs(pull) ** 2).sum()))
    excess, left_out = (1 - held) * force - held, _of_the_scatter(T, K, rho, True)
    if not force:
        return left_out
    along = len(T) * np.outer(pull, pull.conj()) / force**2

    def counted(share):
        return _of_the_scatter(((1 - held) * T + share * along) / (1 - held + share), K, rho, True)

    low, high = 0, held
    for _ in range(90):
        a, b = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (low, b) if counted(a) < counted(b) else (a, high)
    return min(max(left_out, excess), max(counted(low), abs(excess)))


def _inverse(K):
    K_inv = np.linalg.inv(K.astype(complex if np.iscomplexobj(K) else float))
    return K_inv + K_inv @ (np.eye(len(K)) - K @ K_inv)  # Newton's step gives the other digits.


def _of_the_scatter(T, K, rho, tyler):
    """K is the whitened target."""
    p, narrow = len(K), complex if np.iscomplexobj(K) else float
    if rho and tyler:
        K_inv = _inverse(K)
        size = np.trace(K_inv).real
        T = (1 - rho) * T + rho * size / p * K
        T *= size / np.trace(K_inv @ T).real
    elif rho:
        T = (1 - rho) * T + rho * K
    return float(abs(np.linalg.eigvalsh((T - np.eye(p)).astype(narrow))).max())


def assert_solves(X, tol=1e-8, **options):
    """Solve, and check the certificate against the equations."""
    result = tj.solve(X, tol=tol, **options)
    assert result.converged
    assert true_residual(result, X, **options) <= tol
    return result
