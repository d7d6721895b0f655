"""Train a small network on scikit-learn's digits, with `Whitening` or with batch normalisation.

Some of the training rows can be scaled up, as a faulty gain or a wrong unit would do.
"""

import functools

import jax
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from tyler_jax.flax import Whitening

HIDDEN, BATCH, STEPS = 64, 256, 600
ADAM = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
LAYERS = {
    "BatchNorm": nnx.BatchNorm,
    "Whitening": Whitening,
    "Whitening, clip=3": functools.partial(Whitening, clip=3),
}


class Network(nnx.Module):
    """One hidden layer, normalised before its ReLU."""

    def __init__(self, layer, inputs, hidden, rngs):
        self.hidden = nnx.Linear(inputs, hidden, rngs=rngs)
        self.norm = layer(hidden, momentum=0.9, rngs=rngs)
        self.head = nnx.Linear(hidden, 10, rngs=rngs)

    def __call__(self, x):
        return self.head(nnx.relu(self.norm(self.hidden(x))))


def digits(seed, outliers=0.0):
    """Return a training and a test set. A fraction of the training rows is multiplied by 100."""
    X, y = load_digits(return_X_y=True)
    X, X_test, y, y_test = train_test_split(np.float32(X / 16), y, stratify=y, random_state=seed)
    X[np.random.default_rng(seed).permutation(len(X))[: round(outliers * len(X))]] *= 100
    return (X, y), (X_test, y_test)


def train_step(model, optimizer, x, y):
    def loss(model):
        return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean()

    value, gradient = nnx.value_and_grad(loss)(model)
    optimizer.update(model, gradient)
    return value


def accuracy(model, x, y):
    return (nnx.view(model, use_running_average=True)(x).argmax(1) == y).mean()


@functools.partial(jax.jit, static_argnames=("layer", "batch", "rule"))
def train(layer, training, test, seed=0, batch=BATCH, rule=ADAM):
    """Return the trained network, and its accuracy on the test set after each step."""
    (X, y), rngs = training, nnx.Rngs(jax.random.key(seed))
    model = Network(layer, X.shape[1], HIDDEN, rngs)
    keys = jax.random.split(rngs.batches(), STEPS)

    @nnx.scan(in_axes=(nnx.Carry, 0))
    def step(carry, key):
        rows = jax.random.choice(key, len(X), (batch,), replace=False)
        train_step(*carry, X[rows], y[rows])
        return carry, accuracy(carry[0], *test)

    (model, _), accuracies = step((model, nnx.Optimizer(model, rule, wrt=nnx.Param)), keys)
    return model, accuracies


if __name__ == "__main__":
    for outliers in (0.0, 0.05):
        for name, layer in LAYERS.items():
            final = float(train(layer, *digits(0, outliers))[1][-1])
            print(f"{name}, {outliers:.0%} of the rows scaled by 100: test accuracy {final:.1%}")
