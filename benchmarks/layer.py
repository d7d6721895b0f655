"""Compare the whitening layer with batch normalisation, in test accuracy and in time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx
from sklearn.decomposition import PCA

from examples.train_whitening import ADAM, LAYERS, Network, digits, train, train_step
from tyler_jax.flax import Whitening

from . import measure, output

_SGD = optax.sgd(0.03, momentum=0.9)
# The fraction of outliers, the number of principal components that are kept, and how to train.
_CASES: dict[str, tuple[float, int | None, dict[str, Any]]] = {
    "Clean": (0.0, None, {}),
    "5% of the rows scaled by 100": (0.05, None, {}),
    "The same, with SGD on batches of 32": (0.05, None, {"rule": _SGD, "batch": 32}),
    "Clean, with SGD on batches of 32": (0.0, None, {"rule": _SGD, "batch": 32}),
    "Clean, in batches of 8": (0.0, None, {"batch": 8}),
    "Clean, with two principal components as the input": (0.0, 2, {}),
}
_TIMED = {
    "BatchNorm": nnx.BatchNorm,
    "auto": Whitening,
    "gafw": functools.partial(Whitening, variant="gafw"),
}


def accuracies(case: str, seeds: int) -> dict[str, Any]:
    """Return each layer's mean test accuracy in percent, and the percentage of failed solves."""
    outliers, components, options = _CASES[case]
    scores, failures = {name: [] for name in LAYERS}, []
    for seed in range(seeds):
        data = digits(seed, outliers)
        if components:
            pca = PCA(components).fit(data[0][0])
            data = [(pca.transform(X), y) for X, y in data]
        for name, layer in LAYERS.items():
            model, curve = train(layer, *data, seed, **options)
            scores[name].append(100 * float(curve[-1]))
            if isinstance(model.norm, Whitening):
                failures.append(100 * float(model.norm.failure_rate))
    means = {name: np.mean(values) for name, values in scores.items()}
    return {"case": case, **means, "failed solves": np.mean(failures)}


def _calls(model: Network, x: jax.Array, y: jax.Array) -> dict[str, Callable[[], Any]]:
    """Return the calls to time. The last trains the model, and the others leave it as it is."""
    both = model, nnx.Optimizer(model, ADAM, wrt=nnx.Param)
    graph, state = nnx.split(nnx.clone(both))
    leaves, tree = jax.tree.flatten(state)  # Flattening at each call would hide the layer's time.

    def rebuilt(leaves: list[jax.Array]) -> Any:
        return nnx.merge(graph, jax.tree.unflatten(tree, leaves))

    @jax.jit
    def step(leaves: list[jax.Array], x: jax.Array) -> Any:
        both = rebuilt(leaves)
        return train_step(*both, x, y), jax.tree.leaves(nnx.state(both))

    @jax.jit
    @functools.partial(jax.grad, argnums=1, has_aux=True)
    def alone(leaves: list[jax.Array], x: jax.Array) -> Any:
        norm = rebuilt(leaves)[0].norm
        return nnx.relu(norm(x)).sum(), jax.tree.leaves(nnx.state(norm))

    evaluate = jax.jit(lambda leaves, x: rebuilt(leaves)[0].norm(x, use_running_average=True))
    nnx_step = nnx.jit(train_step)
    return {
        "A training step, under jax.jit": lambda: step(leaves, x),
        "The layer alone, forward and backward": lambda: alone(leaves, x),
        "The layer in evaluation": lambda: evaluate(leaves, x),
        "A training step, under nnx.jit": lambda: nnx_step(*both, x, y),
    }


def times(n: int, p: int, rounds: int) -> list[dict[str, Any]]:
    """Return the milliseconds of each call for n rows of p features, which are mixed pixels."""
    (X, labels), _ = digits(0)
    rng = np.random.default_rng(0)
    rows = rng.integers(len(X), size=n)
    x = X[rows] @ rng.standard_normal((64, p)) / 8 + 0.02 * rng.standard_normal((n, p))
    data = jax.device_put((np.float32(x), labels[rows]))
    models = {name: Network(layer, p, p, nnx.Rngs(0)) for name, layer in _TIMED.items()}
    calls = {name: _calls(model, *data) for name, model in models.items()}
    table = []
    for case in calls["auto"]:
        each = {name: calls[name][case] for name in calls}
        first = {name: measure.time_once(call) for name, call in each.items()}
        seconds = measure.time_interleaved(each, rounds)
        ratios = {
            f"{k} over BatchNorm": seconds[k] / seconds["BatchNorm"] for k in ("auto", "gafw")
        }
        firsts = {f"{k}, first call in s": first[k] for k in ("BatchNorm", "auto")}
        table.append({"case": case, **{k: 1e3 * s for k, s in seconds.items()}, **ratios, **firsts})
    if any(models[name].norm.failure_rate for name in ("auto", "gafw")):
        raise RuntimeError(f"A solve failed at {n} × {p}, so the times are not of converged fits.")
    return table


if __name__ == "__main__":
    quick, folder, only = output.options("benchmarks.layer", __doc__, ("accuracy", "time"))
    cases, seeds = (list(_CASES)[1:2], 1) if quick else (_CASES, 5)
    shapes, rounds = ([(64, 4)], 1) if quick else ([(256, 64), (2560, 640)], 7)
    parts = {
        "accuracy": lambda: {"percent": [accuracies(case, seeds) for case in cases]},
        "time": lambda: {f"ms at {n} × {p}": times(n, p, rounds) for n, p in shapes},
    }
    output.record(folder / "layer.json", parts, only)
