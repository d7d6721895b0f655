"""These tests cover batches, and `solve` inside JAX's transformations."""

import formulas
import jax
import numpy as np
import pytest
from formulas import N, P, assert_close, sample

import tyler_jax as tj


def batch(*shape, n=N):
    return np.reshape([sample(seed, n) for seed in range(np.prod(shape))], (*shape, n, P))


def member(result, index):
    return jax.tree.map(lambda a: np.asarray(a)[index], result)


@pytest.mark.smoke
@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_each_member_gets_what_it_would_alone(variant):
    X = batch(2, 3)
    X[1, 0, 5] = np.nan
    X[0, 1, :12] = X[0, 1, 0]
    nested = jax.vmap(jax.vmap(lambda x: tj.solve(x, variant)))(X)
    for result in (nested, tj.solve(X, variant, throw=False)):
        for index in np.ndindex(2, 3):
            alone, one = tj.solve(X[index], variant, throw=False), member(result, index)
            assert (one.status, one.num_steps) == (alone.status, alone.num_steps)
            np.testing.assert_allclose(one.Q, alone.Q, atol=1e-10)


@pytest.mark.parametrize("shared", [False, True])
def test_options_are_shared_or_per_member(shared):
    X, rng = batch(3), np.random.default_rng(0)
    options = {
        "location": rng.standard_normal((3, P)) / 10,
        "weights": rng.integers(0, 3, (3, N)),
        "shrinkage": np.array([0.2, 0.0, 0.7]),
        "init": np.eye(P) + rng.uniform(size=(3, 1, 1)),
    }
    result = tj.solve(X, **{k: v[0] if shared else v for k, v in options.items()})
    for k in range(3):
        location, weights, rho, _ = (v[0 if shared else k] for v in options.values())
        expected = formulas.tyler(np.repeat(X[k] - location, weights, axis=0), rho)
        assert_close(member(result, k).Q, expected)


def test_vmap_over_an_option_alone():
    values = np.array([0.1, 0.5])
    result = jax.vmap(lambda rho: tj.solve(sample(), shrinkage=rho))(values)
    assert_close(result.Q, [formulas.tyler(sample(), rho) for rho in values])


def test_chunks_that_do_not_divide_the_batch():
    X = batch(2, 11, n=14_000)
    result = tj.solve(X)
    for index in np.ndindex(2, 11):
        formulas.assert_certified(member(result, index), X[index])
    assert_close(member(result.mahalanobis(X), (1, 4)), formulas.distances(X[1, 4], result.Q[1, 4]))


def test_an_empty_batch():
    assert tj.solve(np.zeros((0, N, P))).Q.shape == (0, P, P)


def test_a_rolling_window_in_scan():
    X = sample(0, 70)

    def advance(Q, start):
        result = tj.solve(jax.lax.dynamic_slice_in_dim(X, start, N), "gafw", init=Q)
        return result.Q, result

    _, results = jax.lax.scan(advance, np.eye(P), np.arange(10))
    assert_close(results.Q, [formulas.tyler(X[k : k + N]) for k in range(10)])
