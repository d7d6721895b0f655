"""The scale of the estimate, which Tyler's equation leaves free."""

import jax.numpy as jnp
from jax import Array, lax
from scipy.special import gammaincinv

from ._inputs import Inputs
from ._linalg.dense import squared_norm
from ._linalg.middle import middle_values
from ._linalg.rows import whitened_polar
from ._problem import centred, log_det, row_weights, shares

CHOICES = ("trace", "det", "gaussian")


def size_of(W: Array, L: Array, normalize: str, inputs: Inputs) -> Array:
    """Return the s for which Q / s² has the scale asked for."""
    p = len(W)
    if normalize == "trace":
        return jnp.sqrt(squared_norm(L) / p)
    if normalize == "det":
        return jnp.exp(log_det(W) / (2 * p))
    # Squared distances of normal data are χ²(p), or half of χ²(2p) if it is complex.
    expected = gammaincinv(p, 0.5) if jnp.iscomplexobj(W) else 2 * gammaincinv(p / 2, 0.5)
    _, distances = whitened_polar(centred(inputs), W)
    middle = middle_values(distances, shares(jnp.where(distances > 0, row_weights(inputs), 0)))
    middle = jnp.where(middle > 0, middle, 1)  # Only where no row is usable.
    unit = lax.stop_gradient(1 / middle[1])
    return unit * jnp.sqrt(float(expected) / ((middle * unit) ** 2).mean())
