"""The scale of the estimate, and its matrices in the data's own coordinates."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaincinv

from .._inputs.checks import Inputs
from .._linalg import imputation
from .._linalg.dense import adjoint, mm, scale
from .._linalg.factor import trace_size
from .._linalg.rows import normalize_rows, normalize_weights, normalize_whitened_rows
from .._linalg.weighted_quantile import middle_values
from .._problem import centred, dimension, reals_per_entry, row_weights
from .._solvers.estimating_equations import log_det, within

CHOICES = ("trace", "det", "gaussian", "variance")


def size_of(W: Array, L: Array, normalize: str | None, inputs: Inputs) -> Array:
    """Return the s for which Q / s² has the scale asked for."""
    p = dimension(W, inputs.active)
    if normalize is None:
        return jnp.ones_like(p)
    if normalize == "trace":
        return trace_size(within(L, inputs.active), p)
    if normalize == "det":
        return jnp.exp(log_det(W, inputs.active) / (2 * p))
    rows, w, counts = centred(inputs), row_weights(inputs), p.astype(jnp.int32)
    if inputs.observed is None:
        distances = normalize_whitened_rows(rows, W)[1]
    else:
        unit, lengths = normalize_rows(rows)
        filled = imputation.fill(W, unit, inputs.observed | (w == 0)[:, None], w).rows
        distances = jnp.where(lengths > 0, lengths, 0) * normalize_whitened_rows(filled, W)[1]
        counts = inputs.observed.sum(1, dtype=jnp.int32)
    # Squared distances of normal data are χ²(k), or half of χ²(2k) if it is complex.
    m = reals_per_entry(W)
    medians = 2 * gammaincinv(m * np.maximum(np.arange(len(W) + 1), 1) / 2, 0.5) / m
    distances = distances / jnp.asarray(np.sqrt(medians).astype(p.dtype))[counts]
    middle = middle_values(distances, normalize_weights(jnp.where(distances > 0, w, 0)))
    middle = jnp.where(middle > 0, middle, 1)  # Only where no row is usable.
    unit = lax.stop_gradient(1 / middle[1])
    return unit * lax.rsqrt(((middle * unit) ** 2).mean())


def factors(W: Array, L: Array, size: Array, basis: Array | None) -> tuple[Array, Array]:
    """Return the whitener and a root of Q, at this size and out of the basis."""
    W, L = scale(W, size), scale(L, 1 / size)
    return (W, L) if basis is None else (mm(W, basis), mm(adjoint(basis), L))
