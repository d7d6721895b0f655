"""Compare one pass of `RunningEstimate` with the full fit, by their Stein losses.

The rows have Toeplitz correlations of 0.95, units from 1e-6 to 1e6, and an offset of 1e4 standard
deviations in 64 bits or 100 in 32. Each entry is the stream's mean loss over the full fit's.
"""

import argparse
import itertools

import jax
import numpy as np

import tyler_jax as tj

from .output import markdown

_CORRELATION = 0.95
_OFFSETS = {"float64": 1e4, "float32": 1e2}
_DEGREES_OF_FREEDOM = 3
# The constants in `_running/` were chosen on seeds below this one.
_FIRST_SEED = 1000


def stein_loss(Q: np.ndarray, root: np.ndarray) -> float:
    """Return tr M − log det M − p for M = L⁻¹QL⁻ᵀ at trace p, where LLᵀ is the true matrix."""
    W = np.linalg.inv(root)
    eigenvalues = np.linalg.eigvalsh(W @ np.asarray(Q, float) @ W.T)
    return float(-np.log(eigenvalues / eigenvalues.mean()).sum())


def draw(seed: int, n: int, p: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Return Student-t rows, and the Cholesky factor of their shape matrix."""
    rng = np.random.default_rng(seed)
    units = rng.permutation(np.logspace(-6, 6, p))
    root = units[:, None] * np.linalg.cholesky(tj.datasets.toeplitz(p, _CORRELATION))
    radii = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)))
    X = radii * rng.standard_normal((n, p)) @ root.T + _OFFSETS[dtype] * units
    return X.astype(dtype), root


@jax.jit
def one_pass(batches: jax.Array) -> jax.Array:
    """Return Q after one update for each batch."""
    start = tj.RunningEstimate.init(batches.shape[-1], batches.dtype)
    return jax.lax.scan(lambda state, X: (state.update(X), None), start, batches)[0].Q


def ratios(n: int, p: int, dtype: str, sizes: tuple[int, ...], seeds: range) -> np.ndarray:
    """Return the ratio of the mean losses for each batch size."""
    streamed, full = np.zeros(len(sizes)), 0.0
    for seed in seeds:
        X, root = draw(seed, n, p, dtype)
        full += stein_loss(tj.solve(X.astype(float), location="joint", tol=1e-6).Q, root)
        streamed += [stein_loss(one_pass(X.reshape(-1, size, p)), root) for size in sizes]
    return streamed / full


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.streams", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check correctness")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    lengths, columns = ((2048,), (3,)) if quick else ((20_480, 2048), (3, 8, 16, 64))
    sizes = (32,) if quick else (8, 32, 256)
    rows = []
    for n, p in itertools.product(lengths, columns):
        # The loss is a sum of about p²/2 squares, so fewer columns need more seeds.
        seeds = range(_FIRST_SEED, _FIRST_SEED + max(3, 192 // p))
        found = [ratio for dtype in _OFFSETS for ratio in ratios(n, p, dtype, sizes, seeds)]
        rows.append([f"{n:,}", p, len(seeds), *(f"{ratio:.2f}" for ratio in found)])
    names = [f"{dtype[-2:]} bits, b = {size}" for dtype in _OFFSETS for size in sizes]
    print(markdown(" | ".join(["rows", "p", "seeds", *names]), rows))


if __name__ == "__main__":
    main()
