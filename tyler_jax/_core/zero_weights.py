"""Give a weight of exactly 0 its one-sided derivative, which learned gates and mixtures need.

The equations mask a row of weight 0, as it may hold anything, so they would not respond to that
weight. In the derivative such a row gets a weight too small to change any sum, and is not masked.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import Inputs
from .._linalg.dense import epsilon
from .options import Options
from .pipeline import SolveOutput


def unmask_zero_weights(
    options: Options, inputs: Inputs[Array], output: SolveOutput
) -> tuple[Inputs[Array], Array]:
    """Return the inputs with negligible weights in place of 0, and which rows have them.

    A median must still leave those rows out, as any positive weight can move it. A row that is not
    finite keeps the weight 0, with the derivative 0. A row equal to the location also keeps the
    weight 0, for Tyler's estimator or an estimated location.
    """
    X, weights = inputs.X, inputs.weights
    if weights is None:
        return inputs, jnp.zeros(len(X), bool)
    is_zero, finite = weights == 0, jnp.isfinite(X).all(1)
    weights = jnp.where(is_zero & ~finite, 0, weights)
    unmasked = is_zero & finite
    if options.family.scale_free or options.location is not None:
        for location in (output.initial_location, output.result.location):
            unmasked &= (location[None] != X).any(1)
    negligible = epsilon(weights) ** 2 * lax.stop_gradient(weights.max())
    X = jnp.where(unmasked[:, None], lax.stop_gradient(X), X)
    return inputs._replace(X=X, weights=weights + jnp.where(unmasked, negligible, 0)), unmasked


def restore_zero_weights(weights: Array, unmasked: Array) -> Array:
    """Return the weights with the value 0 for the `unmasked` rows, and with their derivative."""
    return weights - jnp.where(unmasked, lax.stop_gradient(weights), 0)
