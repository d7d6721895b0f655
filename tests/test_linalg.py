"""Lanczos and the factorisations, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from formulas import assert_close, sample

import tyler_jax as tj
from tyler_jax._linalg import factor, krylov


def gram(seed, p, complex_=False):
    X = sample(seed, 3 * p, p, complex_)
    return X.T @ X.conj()


@pytest.mark.parametrize(("complex_", "block"), [(False, ()), (True, ()), (True, (3,))])
def test_lanczos_solves_a_generalised_problem(complex_, block):
    A, M = gram(0, 12, complex_) - gram(1, 12, complex_), gram(2, 12, complex_)
    operator = np.linalg.solve(M, A)
    start = np.random.default_rng(0).standard_normal((12, *block)).astype(A.dtype)
    values, V = jax.jit(lambda s: tj.lanczos(lambda v: operator @ v, s, 50, lambda v: M @ v))(start)
    assert_close(values, scipy.linalg.eigh(A, M)[0], 1e-9)
    assert_close(np.asarray(V).conj().T @ M @ np.asarray(V), np.eye(12), 1e-10)


def test_lanczos_survives_breakdown():
    run = jax.jit(lambda d, start: tj.lanczos(lambda v: d * v, start, 6))
    for d in (np.arange(6.0), np.ones(6), np.zeros(6)):
        for start in (np.eye(6)[2], np.zeros(6), np.ones(6)):
            values, V = run(d, start)
            np.testing.assert_allclose(values, d, atol=1e-9)
            assert_close(V.T @ V, np.eye(6), 1e-10)


def test_lanczos_refuses_a_bad_start():
    with pytest.raises(ValueError, match="start of shape"):
        tj.lanczos(lambda v: v, np.ones((2, 3)), 2)


@pytest.mark.parametrize(("p", "complex_"), [(1, False), (9, True), (131, True), (260, False)])
def test_factors_of_every_size_class(p, complex_):
    M = gram(0, p, complex_)
    L = np.linalg.cholesky(M)
    both = jax.jit(lambda M, L: (factor.inverse_factor(M), factor.invert_lower(L)))
    for W in both(M, L):
        assert_close(W, np.linalg.inv(L), 1e-10)
        assert not np.triu(W, 1).any()
    assert not np.isfinite(both(-M, L)[0]).all()


@pytest.mark.parametrize("definite", [True, False])
def test_a_linear_solve_that_fails_gives_nan(definite):
    @jax.jit
    def solve(d):
        return krylov.linear_solve(
            lambda x: d * x, jnp.ones(3), definite=definite, trusted=jnp.bool_(True)
        )

    assert_close(solve(np.array([1.0, 2, 4])), [1, 0.5, 0.25])
    assert np.isnan(solve(np.array([1.0, 2, 0]))).all()
