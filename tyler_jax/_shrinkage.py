"""The automatic factor of Chen, Wiesel and Hero, from how far one step moves the target."""

import jax.numpy as jnp
from jax import Array

from ._inputs.checks import Inputs
from ._linalg import imputation, passes
from ._linalg.dense import identity_like, mm, squared_norm
from ._linalg.factor import inverse_cholesky
from ._linalg.rows import normalize_rows, normalize_weights, safe_reciprocal


def automatic_factor(
    X: Array, c: Array, all_rows: Array, inputs: Inputs, target_given: bool
) -> Array:
    """Return ρ for unit rows X, written in ‖R − I‖² so that nothing cancels for large n.

    `all_rows` are the weights, and c is 0 for a row with no direction. Without a target, complex
    data takes the formula for real data.
    """
    w = jnp.where(X.any(1), all_rows, 0)
    active, observed = inputs.active, inputs.observed
    p = jnp.asarray(X.shape[1] if active is None else active.sum(), w.dtype)
    # Small weights count by their effective number. Whole ones never fall short of that.
    effective = safe_reciprocal((normalize_weights(w) ** 2).sum())
    n = jnp.where(w.sum() >= effective, w.sum(), effective)
    R = passes.gram(X, c) if observed is None else _step_with_gaps(X, normalize_weights(w), inputs)
    R -= identity_like(X)
    excess = squared_norm(R if active is None else jnp.where(active[None], R, 0))
    if observed is not None:  # Only this share of the pairs of entries is there.
        present = mm(normalize_weights(all_rows), (observed.sum(1, dtype=p.dtype) / p) ** 2)
        excess *= safe_reciprocal(present)
    b = 1 if target_given and jnp.iscomplexobj(X) else 2
    base = p * p + (b - 1) * p - b
    rho = base + (b - 1 - b / p) * excess
    rho = jnp.clip(rho * safe_reciprocal(base + (n + (b - 1) + b * (n - 1) / p) * excess), 0, 1)
    if observed is not None:  # The gaps are filled from the shrunk fit, which shrinks again.
        rho *= present * safe_reciprocal(1 - rho + present * rho)
    return jnp.where(p > 1, rho, 0)


def _step_with_gaps(X: Array, w: Array, inputs: Inputs) -> Array:
    """Return the whitened image of the target under Tyler's step."""
    c = w * inputs.observed.sum(1, dtype=w.dtype)
    if inputs.target is None:
        missing = mm(w, (~inputs.observed).astype(w.dtype))
        return passes.gram(X, c) + jnp.diag(missing).astype(X.dtype)
    W = inverse_cholesky(inputs.target)
    filled = imputation.fill(W, X, inputs.observed | (w == 0)[:, None], w)
    return passes.gram(normalize_rows(mm(filled.rows, W.T))[0], c) + filled.covariance
