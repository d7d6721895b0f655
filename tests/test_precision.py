"""A solve inside `jax.enable_x64` must keep its 64 bits within a 32-bit program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import P, assert_close, sample

import tyler_jax as tj

X = sample().astype(np.float32)


def in_x64_context(fit):
    """Return a float32 loss that computes `fit` in float64."""

    def loss(X):
        with jax.enable_x64(True):
            return jnp.sin(fit(X.astype(jnp.float64))).sum().astype(jnp.float32)

    return loss


FITS = {
    "gafw": lambda X: tj.solve(X, "gafw", precondition=False).mahalanobis(X),
    "Huber": lambda X: tj.solve(X, family=tj.Huber(), location="median").Q,
    "functions": lambda X: tj.residual(X - tj.spatial_median(X)[None], jnp.eye(P)),
}


@pytest.mark.parametrize("name", FITS)
def test_values_and_gradients_keep_their_64_bits(name):
    loss, step = in_x64_context(FITS[name]), sample(1)
    with jax.enable_x64(False):
        value, gradient = jax.value_and_grad(jax.jit(loss))(X)
    plain = [np.sin(FITS[name](X + h * step)).sum() for h in (0, 1e-4, -1e-4)]
    assert value == pytest.approx(plain[0], rel=1e-6)
    assert np.vdot(gradient, step) == pytest.approx((plain[1] - plain[2]) / 2e-4, rel=1e-3)


def test_the_tolerance_is_that_of_64_bits(in_32_bits):
    @jax.jit
    def fit(X):
        with jax.enable_x64(True):
            result = tj.solve(X.astype(jnp.float64), "fpi")
            return result.converged, result.residual.astype(jnp.float32)

    converged, residual = fit(X)
    assert converged and residual < 1e-8


def test_batches_of_second_derivatives_lower_for_cuda(in_32_bits):
    gradient = jax.grad(jax.jit(in_x64_context(lambda X: tj.solve(X).Q)))
    traced = jax.jit(jax.vmap(lambda X: jax.jvp(gradient, (X,), (X,)))).trace(np.stack([X, X]))
    assert "f64" in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_gradient_that_32_bits_would_lose():
    X = sample().astype(np.float32)
    X[:, 3] = X[:, 0] + 1e-5 * X[:, 3]
    gradient = jax.jit(jax.grad(in_x64_context(lambda X: tj.solve(X).mahalanobis(X) / 1e9)))
    expected = jax.jit(jax.grad(lambda X: jnp.sin(tj.solve(X).mahalanobis(X) / 1e9).sum()))
    with jax.enable_x64(False):
        ours = gradient(X)
    assert_close(ours, expected(X.astype(float)), 1e-6)
