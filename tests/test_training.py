"""A model can be trained with optax through `solve`."""

import jax
import numpy as np

from examples.train_whitening import sample_layer, train, tyler_layer


@jax.numpy_dtype_promotion("standard")  # optax needs both.
@jax.numpy_rank_promotion("allow")
def test_a_robust_whitening_layer_learns_better_under_heavy_tails(in_32_bits):
    losses, accuracy = train(tyler_layer)
    assert np.isfinite(losses).all()
    assert losses[-20:].mean() < losses[:20].mean() / 2
    assert accuracy > max(0.85, train(sample_layer)[1] + 0.05)
