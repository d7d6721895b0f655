"""The gradient of a structured fit in dense NumPy, and data for each structure."""

import numpy as np
from reference_transforms import row_weights

import tyler_jax as tj


def normal(rng, shape, complex_=False):
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape)) / 2**0.5 if complex_ else x


def dense(structure, parameters):
    """Return Q in 64 bits, by its definition."""
    arrays = [np.asarray(a).astype(np.result_type(a.dtype, float)) for a in parameters]
    if isinstance(structure, tj.Factor):
        return arrays[0] @ arrays[0].conj().T + np.diag(arrays[1])
    if isinstance(structure, tj.Kronecker):
        return np.kron(*arrays)
    lags = np.subtract.outer(*[np.arange(len(arrays[0]))] * 2)
    return np.where(lags >= 0, arrays[0][abs(lags)], arrays[0][abs(lags)].conj())


def sample(structure, seed=0, n=60, p=12, complex_=False):
    """Return t(4) rows whose scatter has the structure."""
    rng = np.random.default_rng(seed)
    if isinstance(structure, tj.Factor):
        parameters = normal(rng, (p, structure.k), complex_), rng.uniform(1, 2, p)
    elif isinstance(structure, tj.Kronecker):
        roots = [normal(rng, (m, 2 * m), complex_) for m in (structure.a, structure.b)]
        parameters = [A @ A.conj().T for A in roots]
    else:
        parameters = [(0.7 * np.exp(0.5j) if complex_ else 0.7) ** np.arange(p)]
    X = normal(rng, (n, p), complex_) @ np.linalg.cholesky(dense(structure, parameters)).T
    return X / np.sqrt(rng.chisquare(4, (n, 1)) / 4)


def _hermitian_basis(m, complex_):
    for i, j in zip(*np.tril_indices(m), strict=True):
        for unit in (1, 1j) if complex_ and i != j else (1,):
            E = np.zeros((m, m), complex)
            E[i, j], E[j, i] = unit, np.conj(unit)
            yield E


def _tangents(structure, parameters, complex_):
    """Yield changes of Q that span all that keep a Kronecker or a Toeplitz structure."""
    if isinstance(structure, tj.Kronecker):
        A, B = map(np.asarray, parameters)
        yield from (np.kron(E, B) for E in _hermitian_basis(len(A), complex_))
        yield from (np.kron(A, E) for E in _hermitian_basis(len(B), complex_))
        return
    for lag, column in enumerate(np.eye(len(parameters[0]))):
        for unit in (1, 1j) if complex_ and lag else (1,):
            yield dense(structure, [unit * column])


def _factor_residual(structure, parameters, W, R):
    """Return the largest violation of the KKT conditions, from the whitened gradient R."""
    L, noise = (np.asarray(a).astype(np.result_type(a.dtype, float)) for a in parameters)
    G, ratio = W.conj().T @ R @ W, structure.min_uniqueness / (1 - structure.min_uniqueness)
    scores = G.diagonal().real / (abs(W) ** 2).sum(0)
    excess = 1 - ratio * (abs(L) ** 2).sum(1) / noise
    multipliers = np.where(excess < scores, G.diagonal().real, 0)
    by_loadings = np.linalg.solve(W.conj().T, (G + ratio * np.diag(multipliers)) @ L)
    return max(
        np.linalg.norm(by_loadings, 2) if L.size else 0, abs(np.minimum(excess, scores)).max()
    )


def true_residual(fit, X, family=None, weights=None, shrinkage=0.0, location=None, **_):
    """Return the norm of the projected whitened gradient, and of a joint location's score."""
    Q, complex_ = dense(fit.structure, fit.parameters), np.iscomplexobj(X)
    w = np.ones(len(X)) if weights is None else np.asarray(weights, float)
    X = np.asarray(X).astype(Q.dtype) - np.asarray(fit.location)
    counted = (w > 0) & (X.any(1) | isinstance(family, tj.StudentT | tj.Huber))
    W, p = np.linalg.inv(np.linalg.cholesky(Q)), len(Q)
    Z, w = X[counted] @ W.T, w[counted] / w[counted].sum()
    df = None if fit.df is None else float(fit.df)
    with np.errstate(divide="ignore"):
        u, v = row_weights(family, df, (abs(Z) ** 2).sum(1), np.full(len(Z), p), 1 + complex_)
    M = (Z.T * w * u) @ Z.conj()
    of_scale = abs(np.trace(M).real / p - 1)
    R = np.eye(p) - (1 - shrinkage) * M - shrinkage * p * W @ W.conj().T / (abs(W) ** 2).sum()
    if isinstance(fit.structure, tj.Factor):
        of_shape = _factor_residual(fit.structure, fit.parameters, W, R)
    else:
        basis = np.array(
            [W @ E @ W.conj().T for E in _tangents(fit.structure, fit.parameters, complex_)]
        )
        basis = basis.reshape(len(basis), -1).astype(complex)
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        weights = np.linalg.lstsq(basis.view(float).T, R.astype(complex).ravel().view(float))[0]
        of_shape = np.linalg.norm((weights @ basis).reshape(p, p), 2)
    is_joint = isinstance(location, str) and location == "joint"
    return max(of_shape, of_scale, np.linalg.norm((w * v) @ Z) * is_joint)
