"""Draw samples from the two distributions of Danon and Garber's experiments.

The generators return 64-bit NumPy arrays, so a seed gives the same data whatever JAX's
configuration. A seed is an integer, a NumPy generator or a concrete JAX key.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from ._inputs.checks import check_count

__all__ = ["contaminated_gaussian", "student_t", "toeplitz"]

_Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | np.ndarray
    | np.random.SeedSequence
    | np.random.Generator
    | jax.Array
)


def toeplitz(p: int = 50, correlation: float = 0.85) -> np.ndarray:
    """Return the true shape matrix of both distributions, with entries `correlation ** |i − j|`.

    Example:
        >>> import tyler_jax as tj
        >>> tj.datasets.toeplitz(2).tolist()
        [[1.0, 0.85], [0.85, 1.0]]
    """
    check_count(p, "p")
    if not -1 < correlation < 1:
        raise ValueError(f"correlation must lie strictly between -1 and 1; got {correlation}.")
    index = np.arange(p)
    return np.asarray(float(correlation) ** abs(index[:, None] - index))


def student_t(
    seed: _Seed, n: int = 2500, p: int = 50, *, df: float = 2.0, correlation: float = 0.85
) -> np.ndarray:
    """Draw n rows from the multivariate t distribution with the Toeplitz shape.

    Example:
        >>> import tyler_jax as tj
        >>> tj.datasets.student_t(0, n=100, p=5).shape
        (100, 5)
    """
    if not 0 < df < np.inf:
        raise ValueError(f"df must be positive and finite; got {df}.")
    rng = _generator(seed)
    return _gaussian(rng, n, toeplitz(p, correlation)) / np.sqrt(rng.chisquare(df, (n, 1)) / df)


def contaminated_gaussian(
    seed: _Seed,
    n: int = 2500,
    p: int = 50,
    *,
    outliers: int | None = None,
    correlation: float = 0.85,
) -> np.ndarray:
    """Draw n Gaussian rows, and replace some by the eigenvector of the smallest eigenvalue.

    By default each row is replaced with probability 0.9/p. With n/p or more equal rows no
    estimator exists, which at the default size is about one draw in four. `outliers` fixes
    the count.

    Example:
        >>> import numpy as np, tyler_jax as tj
        >>> X = tj.datasets.contaminated_gaussian(0, outliers=47)
        >>> int(np.unique(X, axis=0, return_counts=True)[1].max())
        47
    """
    rng, shape = _generator(seed), toeplitz(p, correlation)
    X = _gaussian(rng, n, shape)
    count = rng.binomial(n, 0.9 / p) if outliers is None else outliers
    if not isinstance(count, int | np.integer) or not 0 <= count <= n:
        raise ValueError(f"outliers must be an integer between 0 and n = {n}; got {outliers!r}.")
    direction = np.linalg.eigh(shape)[1][:, 0]
    X[rng.choice(n, count, replace=False)] = direction * np.copysign(1, direction[0])
    return X


def _generator(seed: _Seed) -> np.random.Generator:
    """Return NumPy's generator for a seed. A JAX key seeds it with the key's data."""
    if isinstance(seed, jax.Array) and (seed.ndim or seed.dtype.name.startswith("key")):
        seed = jax.random.key_data(seed)
    return np.random.default_rng(seed.tolist() if isinstance(seed, jax.Array) else seed)


def _gaussian(rng: np.random.Generator, n: int, shape: np.ndarray) -> np.ndarray:
    """Draw n normal rows with mean 0 and the covariance `shape`."""
    check_count(n, "n")
    return np.asarray(rng.standard_normal((n, len(shape))) @ np.linalg.cholesky(shape).T)
