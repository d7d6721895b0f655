"""Train a classifier through a whitening layer, on simulated heavy-tailed data.

The layer whitens each batch by Tyler's estimator or by the sample covariance. Gradients pass
through the estimate in both.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tyler_jax as tj

FEATURES, HIDDEN, BATCH = 12, 6, 128


def tyler_layer(H):
    """Whiten a batch of features by Tyler's estimator, scaled as a covariance.

    With shrinkage it exists for any features, even those after a ReLU, which are often 0.
    """
    return tj.solve(H, variant="gafw", shrinkage=0.05, normalize="gaussian").whiten(H)


def sample_layer(H):
    """Whiten a batch of features by its sample covariance about zero."""
    factor = jnp.linalg.cholesky(H.T @ H / len(H))
    return jax.scipy.linalg.solve_triangular(factor, H.T, lower=True).T


LAYERS = {"Tyler": tyler_layer, "sample covariance": sample_layer}


def batches(seed, count, df):
    """Draw Student-t rows. The label tells whether two fixed contrasts have the same sign."""
    X = tj.datasets.student_t(seed, count * BATCH, FEATURES, df=df).reshape(count, BATCH, -1)
    y = (X[..., 0] - X[..., 3]) * (X[..., 6] - X[..., 9]) > 0
    return X.astype(np.float32), y.astype(np.float32)


def train(layer, df=2.0, steps=400, seed=0):
    """Return the loss at each step, and the accuracy on new batches."""
    rng = np.random.default_rng(seed)
    shapes = [(FEATURES, HIDDEN), (HIDDEN, 32), (1, 32), (32,)]
    params = [(rng.standard_normal(s) / s[0] ** 0.5).astype(np.float32) for s in shapes]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def logits(params, X):
        encoder, hidden, bias, head = params
        return jnp.tanh(layer(X @ encoder) @ hidden + bias) @ head

    def loss(params, X, y):
        return optax.sigmoid_binary_cross_entropy(logits(params, X), y).mean()

    def step(carry, batch):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params, *batch)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(params, updates), state), value

    start = (params, optimiser.init(params))
    (params, _), losses = jax.lax.scan(step, start, batches(2 * seed, steps, df))
    X, y = batches(2 * seed + 1, 50, df)
    predicted = np.asarray(jax.jit(jax.vmap(logits, (None, 0)))(params, X)) > 0
    return np.asarray(losses), float(np.mean(predicted == y))


if __name__ == "__main__":
    for name, layer in LAYERS.items():
        losses, accuracy = train(layer)
        print(f"{name:18} last loss {losses[-20:].mean():.3f}, test accuracy {accuracy:.1%}")
