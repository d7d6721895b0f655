"""These tests cover `shrinkage="nonlinear"`."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import reference_transforms
from formulas import N, P, assert_close, sample, with_gaps
from scipy import stats

import tyler_jax as tj
from tyler_jax.sklearn import TylerCovariance

NONLINEAR = {"shrinkage": "nonlinear", "location": "median"}


def test_it_matches_the_definition_in_the_docs(backend):
    every = itertools.product(
        [None, tj.StudentT("auto"), tj.Huber()],
        [None, "median", "joint"],
        [(N, P), (23, 22), (35, 50)],
        [False, True],
        [False, True],
    )
    for family, location, (n, p), complex_, diagonal in list(every)[
        :: 1 if backend == "kernel" else 23
    ]:
        X = sample(0, n, p, complex_) * np.geomspace(1, 30, p)
        T = np.cov(sample(1, 3 * p, p, complex_).T * np.geomspace(1, 30, p)[:, None])
        options = {"family": family, "location": location, "target": "diagonal" if diagonal else T}
        pilot = tj.solve(X, shrinkage="auto", **options)
        scales = reference_transforms.column_scales(X, None, location)
        root = np.diag(scales) if diagonal else np.linalg.cholesky(T)
        Q, held_out = reference_transforms.nonlinear(X, pilot, root, family, location is None)
        result = tj.solve(X, shrinkage="nonlinear", **options)
        W, m = np.asarray(result.whitener), 1 + complex_
        size = p / np.trace(Q).real if family is None else 1
        assert_close(W @ Q @ W.conj().T * size, np.eye(p))
        assert_close(result.Q @ result.Q_inv, np.eye(p))
        assert not np.triu(W, 1).any()
        for name in ("status", "f", "shrinkage", "location"):
            np.testing.assert_allclose(getattr(result, name), getattr(pilot, name))
        if n > 2 * p:  # In a null space the eigenvectors are arbitrary.
            gaussian = tj.solve(X, shrinkage="nonlinear", normalize="gaussian", **options)
            assert_close(gaussian.Q, Q * np.median(held_out) * m / stats.chi2.median(m * p))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 10, 16), {"normalize": "gaussian"}),
        (
            (N, P),
            {"family": tj.StudentT(4.0), "nan_policy": "marginalize", "target": np.eye(P) + 1},
        ),
    ],
    ids=["wide", "gaps"],
)
def test_the_jax_program_agrees(shape, options):
    gaps = "nan_policy" in options
    X = sample(0, np.prod(shape[:-1]), shape[-1], not gaps).reshape(shape)
    X, weights = with_gaps(X) if gaps else X, np.arange(shape[-2]) % 4 / 3

    def fit(X, weights):
        return tj.solve(X, weights=weights, tol=1e-11, **NONLINEAR | options)

    jitted, plain = jax.jit(fit)(X, weights), fit(X, weights)
    assert jitted.converged.all()
    assert_close(jitted.Q, plain.Q, 1e-8)
    assert_close(jitted.whitener, plain.whitener, 1e-8)


def test_gaps_cost_little_and_bias_nothing():
    truth = tj.datasets.toeplitz(P, 0.7)
    X = np.random.default_rng(0).multivariate_normal(np.ones(P), truth, 20_000)
    fit = tj.solve(with_gaps(X), nan_policy="marginalize", normalize="gaussian", **NONLINEAR)
    assert_close(fit.Q, truth, 0.05)


def test_its_derivative_is_refused_and_the_remedies_work():
    X = sample()
    for transform in (jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(jax.checkpoint(f)))):
        with pytest.raises(ValueError, match=r"no derivative.*stop_gradient"):
            transform(lambda X: tj.solve(X, **NONLINEAR).Q[0, 1])(X)

    def loss(X):
        return (X @ tj.solve(jax.lax.stop_gradient(X), **NONLINEAR).Q).sum()

    assert_close(jax.grad(loss)(X)[0], tj.solve(X, **NONLINEAR).Q.sum(1))


@pytest.mark.front_end
def test_stale_columns_are_named():
    prices = pd.DataFrame(sample(), columns=list("abcd"))
    prices.loc[:40, "c"] = 0
    with pytest.warns(UserWarning, match=r"stale in column 'c': up to 68%.*marginalize") as caught:
        tj.solve(prices, **NONLINEAR)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="1.*stale in column 2"):
        tj.solve(np.stack([sample(), prices]), **NONLINEAR)
    assert tj.solve(prices.replace(0, np.nan), nan_policy="marginalize", **NONLINEAR).converged
    assert tj.solve(prices.drop(columns="c"), **NONLINEAR).converged


def test_dependent_columns_and_32_bits():
    X = sample()
    assert_close(tj.solve(X.astype("f4"), **NONLINEAR).Q, tj.solve(X, **NONLINEAR).Q, 1e-3)
    X[:, 3] = X[:, 0]
    for dtype in "fd":
        result = tj.solve(X.astype(dtype), **NONLINEAR)
        assert result.converged and result.Q.dtype == dtype
        assert 1 < np.linalg.cond(result.Q) < 1e4


@pytest.mark.front_end
@pytest.mark.parametrize(
    ("shrinkage", "n", "offset", "dtype"),
    [
        ("nonlinear", 250, 300, "f4"),
        ("nonlinear", 6, 300, "f4"),
        ("nonlinear", 250, 3, "f2"),
        ("cv", 250, 30_000, "f4"),
    ],
)
def test_the_rounding_of_stored_data_is_not_variance(shrinkage, n, offset, dtype):
    X = np.random.default_rng(0).laplace(size=(n, 4)) + offset
    X[:, 3] = 4 * offset - X[:, :3].sum(1)
    exact, stored = (TylerCovariance(shrinkage=shrinkage).fit(a) for a in (X, X.astype(dtype)))
    least = [np.linalg.eigvalsh(fit.covariance_)[0] for fit in (exact, stored)]
    assert least[0] > 0.03 and least[1] == pytest.approx(least[0], rel=0.02)


def test_tiny_variances_in_32_bits_with_nearly_as_many_columns_as_rows():
    program = jax.jit(lambda X: tj.solve(X, **NONLINEAR))
    for noise in (0, 1e-3):
        X = sample(0, 25, 20)
        X[:, :2] = X[:, 2:4] + noise * X[:, :2] * [1, 0.1]
        W, exact = program(X.astype("f4")).whitener, tj.solve(X, **NONLINEAR).Q
        assert_close(np.asarray(W, float) @ exact @ np.asarray(W, float).T, np.eye(20), 0.03)
