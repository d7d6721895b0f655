"""The factor for `shrinkage="auto"`, by the formula of Chen, Wiesel and Hero (2011).

The formula takes R, the first step of Tyler's iteration from the target, in the coordinates where
the target is I. It is written here in ‖R − I‖², so that nothing cancels for large n.
"""

import jax.numpy as jnp
from jax import Array

from ._backends import A, Backend, jax_backend
from ._backends.generic import safe_divide
from ._inputs.checks import Inputs
from ._linalg import imputation, passes
from ._linalg.dense import identity_like, mm, squared_norm
from ._linalg.factor import inverse_cholesky
from ._linalg.rows import normalize_rows, normalize_weights, safe_reciprocal
from ._thresholds import ROUNDING_SLACK


def automatic_factor(
    X: Array, c: Array, weights: Array, inputs: Inputs[Array], target_given: bool
) -> Array:
    """Return the shrinkage factor ρ.

    Args:
        X: the centred rows at length 1. A row at the location is 0.
        c: the rows' weights scaled to sum to p, with 0 for a row at the location.
        weights: the rows' weights as given.
        inputs: only its `active`, `observed` and `target` are read.
        target_given: whether there is a target. Without one, complex data takes the real formula.
    """
    w = jnp.where(X.any(1), weights, 0)
    active, observed = inputs.active, inputs.observed
    p = jnp.asarray(X.shape[1] if active is None else active.sum(), w.dtype)
    if observed is None:
        R = passes.gram(X, c)
    else:
        R = _em_step(X, normalize_weights(w), observed, inputs.target)
    R -= identity_like(X)
    excess = squared_norm(R if active is None else jnp.where(active[None], R, 0))
    if observed is not None:
        observed_pairs = mm(normalize_weights(weights), (observed.sum(1, dtype=p.dtype) / p) ** 2)
        excess *= safe_reciprocal(observed_pairs)
    n, circular = effective_rows(jax_backend, w), target_given and jnp.iscomplexobj(X)
    rho = factor_from_excess(jax_backend, excess, n, p, circular)
    if observed is not None:
        # Missing entries are imputed from the shrunk fit, which shrinks twice.
        rho *= observed_pairs * safe_reciprocal(1 - rho + observed_pairs * rho)
    return jnp.where(p > 1, rho, 0)


def effective_rows(backend: Backend[A], w: A) -> A:
    """Return the number of rows that the weights on the last axis stand for.

    Integer weights count as repeated rows. Small ones count by Kish's effective sample size.
    """
    relative = safe_divide(backend, w, backend.stop_gradient(w.max(-1, keepdims=True)))
    kish = safe_divide(backend, relative.sum(-1) ** 2, (relative**2).sum(-1))
    # For weights of 0 and 1 the two are equal. Raising a weight from 0 raises Kish's size twice as
    # fast as the sum, so those weights are added again, for the maximum's one-sided derivative.
    xp, total, eps = backend.xp, w.sum(-1), float(backend.xp.finfo(w.dtype).eps)
    agree = abs(total - kish) <= ROUNDING_SLACK * eps * total
    at_zero = xp.where(relative < eps, w, 0).sum(-1)
    n: A = xp.where(agree, total + at_zero, xp.maximum(total, kish))
    return n


def factor_from_excess(backend: Backend[A], excess: A, n: A, p: A | int, circular: bool) -> A:
    """Return the formula's value for `excess` = ‖R − I‖², and n rows.

    `circular` selects the formula for complex data.
    """
    xp = backend.xp
    b = 1 if circular else 2  # The two formulas differ only in this.
    base = p * p + (b - 1) * p - b
    numerator = base + (b - 1 - b / p) * excess
    denominator = base + (n + (b - 1) + b * (n - 1) / p) * excess
    return xp.clip(safe_divide(backend, numerator, denominator), 0, 1)


def _em_step(X: Array, w: Array, observed: Array, target: Array | None) -> Array:
    """Return R for incomplete rows, whose missing entries are imputed under the target."""
    c = w * observed.sum(1, dtype=w.dtype)
    if target is None:
        missing = mm(w, (~observed).astype(w.dtype))
        return passes.gram(X, c) + jnp.diag(missing).astype(X.dtype)
    W = inverse_cholesky(target)
    imputed = imputation.fill(W, X, observed | (w == 0)[:, None], w)
    return passes.gram(normalize_rows(mm(imputed.rows, W.T))[0], c) + imputed.covariance
