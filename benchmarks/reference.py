"""The independent check, and the methods that `solve` is compared with."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from pyriemann.geometry.covariance import covariance_mest
from statsmodels.robust.covariance import cov_tyler

TOL = 1e-8


def residual(X: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Return ‖I − W T(Q) Wᵀ‖₂ for each member, in NumPy."""
    n, p = X.shape[-2:]
    Z = X @ np.linalg.inv(np.linalg.cholesky(np.asarray(Q, float))).mT
    Z /= np.linalg.norm(Z, axis=-1, keepdims=True)
    return abs(np.linalg.eigvalsh(Z.mT @ Z * (p / n)) - 1).max(-1)


def objective(X: np.ndarray, Q: np.ndarray) -> float:
    """Return the paper's f, up to a constant that depends on the rows' lengths."""
    distances = (X @ np.linalg.inv(Q) * X).sum(1)
    return float(X.shape[1] * np.log(distances).mean() + np.linalg.slogdet(Q)[1])


def statsmodels(X: np.ndarray, steps: int, start: np.ndarray | None = None) -> np.ndarray:
    return cov_tyler(X, start_cov=start, maxiter=steps, eps=0).cov


def pyriemann(X: np.ndarray, steps: int, start: np.ndarray | None = None) -> np.ndarray:
    return covariance_mest(X.T, "tyl", init=start, n_iter_max=steps, tol=0, assume_centered=True)


PEERS = {"statsmodels": statsmodels, "pyRiemann": pyriemann}


def steps_needed(peer: Callable, x: np.ndarray) -> int:
    Q = None
    for steps in range(1, 5000):
        Q = peer(x, 1, Q)
        if residual(x, Q) <= TOL:
            return steps
    raise RuntimeError(f"{peer.__name__} does not reach a residual of {TOL}")


def looped(peer: Callable, X: np.ndarray, steps: list[int]) -> np.ndarray:
    """Call a peer on each member of X, with that member's own number of steps."""
    matrices = list(map(peer, X.reshape(-1, *X.shape[-2:]), steps))
    return np.reshape(matrices, X.shape[:-2] + X.shape[-1:] * 2)


def lbfgs(X: jax.Array, max_steps: int = 500) -> tuple[jax.Array, jax.Array]:
    """Minimise the same objective with optax, over a triangular whitener of whitened data."""
    p = X.shape[1]
    matmul = functools.partial(jnp.matmul, precision="highest")
    unit = X / jnp.linalg.norm(X, axis=1, keepdims=True)
    first = jnp.linalg.inv(jnp.linalg.cholesky(matmul(unit.T, unit)))
    Z = matmul(unit, first.T)

    def whitener(A):
        return jnp.tril(A, -1) + jnp.diag(jnp.exp(jnp.diag(A)))

    def f(A):
        return p * jnp.log((matmul(Z, whitener(A).T) ** 2).sum(1)).mean() - 2 * jnp.trace(A)

    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(f)

    def step(carry):
        A, state = carry
        value, grad = value_and_grad(A, state=state)
        updates, state = optimiser.update(grad, state, A, value=value, grad=grad, value_fn=f)
        return A + updates, state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < max_steps) & (jnp.linalg.norm(grad) > TOL))

    start = jnp.zeros((p, p), X.dtype)
    A, state = jax.lax.while_loop(unfinished, step, (start, optimiser.init(start)))
    L = jnp.linalg.inv(matmul(whitener(A), first))
    return matmul(L, L.T), optax.tree.get(state, "count")
