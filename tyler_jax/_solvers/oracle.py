"""The eigenvalue oracles."""

import jax
import jax.numpy as jnp
from jax import Array


def random_start(key: Array, p: int, block: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Return the next key and a start for Lanczos. JAX's samplers would use 64-bit integers."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(p * block + 1, dtype="uint32"))
    words = jax.random.key_data(keys)[1:, 0].reshape(p, block)
    return keys[0], words.astype(dtype) / 2.0**31 - 1
