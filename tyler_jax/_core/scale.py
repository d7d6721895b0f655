"""The last stage of a solve: give the estimate the scale that `normalize` asks for."""

import jax.numpy as jnp
from jax import Array

from .._backends import jax_backend
from .._inputs.checks import Inputs
from .._linalg import imputation
from .._linalg.dense import adjoint, mm, scale
from .._linalg.elementary import divide
from .._linalg.factor import log_det
from .._linalg.rows import normalize_rows, normalize_weights, normalize_whitened_rows
from .._normalization import det_scale, median_distance_ratio, trace_scale
from .._problem import centred, dimension, mask_inactive, reals_per_entry, row_weights
from .._types import Normalize


def normalizing_scale(W: Array, L: Array, normalize: Normalize | None, inputs: Inputs) -> Array:
    """Return the s for which Q / s² has the scale asked for, where Q = LLᴴ and W = L⁻¹.

    `"variance"` never comes here. `_transforms/` sets it after the solve.
    """
    p = dimension(W, inputs.active)
    if normalize is None:
        return jnp.ones_like(p)
    if normalize == "trace":
        return trace_scale(jax_backend, mask_inactive(L, inputs.active), p)[0, 0]
    if normalize == "det":
        return det_scale(log_det(W, inputs.active), p)
    rows, w, counts = centred(inputs), row_weights(inputs), p.astype(jnp.int32)[None]
    if inputs.observed is None:
        distances = normalize_whitened_rows(rows, W)[1]
    else:
        unit, lengths = normalize_rows(rows)
        filled = imputation.fill(W, unit, inputs.observed | (w == 0)[:, None], w).rows
        distances = jnp.where(lengths > 0, lengths, 0) * normalize_whitened_rows(filled, W)[1]
        counts = inputs.observed.sum(1, dtype=jnp.int32)
    columns = distances[:, None], normalize_weights(w)[:, None], counts[:, None]
    return divide(1, median_distance_ratio(jax_backend, *columns, len(W), reals_per_entry(W))[0, 0])


def rescaled_factors(W: Array, L: Array, size: Array, basis: Array | None) -> tuple[Array, Array]:
    """Return the whitener and a root of Q / size², taken from `basis` to the data's coordinates."""
    W, L = scale(W, size), scale(L, divide(1, size))
    return (W, L) if basis is None else (mm(W, basis), mm(adjoint(basis), L))
