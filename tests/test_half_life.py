"""These tests cover `half_life`, and what unequal weights do to a fit."""

import numpy as np
import pytest
from formulas import N, assert_close, sample, with_gaps
from sklearn.base import clone
from sklearn.covariance import LedoitWolf

import tyler_jax as tj
from tyler_jax.skfolio import RobustCovariance
from tyler_jax.sklearn import (
    Covariances,
    HuberCovariance,
    RobustEnvelope,
    StudentTCovariance,
    TylerCovariance,
)

pytestmark = pytest.mark.front_end


def decay(n, half_life):
    return 0.5 ** (np.arange(n)[::-1] / half_life)


@pytest.mark.parametrize("plain", [TylerCovariance(), StudentTCovariance(5), HuberCovariance()])
def test_it_multiplies_the_sample_weights(plain):
    X, w, decaying = sample(), 1 + np.arange(N) % 3, clone(plain).set_params(half_life=25)
    expected = clone(plain).fit(X, sample_weight=w * decay(N, 25)).covariance_
    assert_close(decaying.fit(X, sample_weight=w).covariance_, expected)
    assert_close(RobustEnvelope(decaying).fit(X, sample_weight=w).covariance_, expected)
    assert_close(RobustCovariance(decaying).fit(X, sample_weight=w).covariance_, expected)
    assert_close(Covariances(decaying)(X.T), decaying.fit(X).covariance_)


def test_skfolios_own_overrides_the_estimators():
    for X in sample(), with_gaps(sample()):
        inner = TylerCovariance(half_life=5, nan_policy="marginalize")
        expected = clone(inner).set_params(half_life=30).fit(X).covariance_
        assert_close(RobustCovariance(inner, half_life=30).fit(X).covariance_, expected)
        assert_close(RobustCovariance(half_life=30).fit(X).covariance_, expected)
        assert inner.half_life == 5
    with pytest.raises(TypeError, match="half_life needs an estimator of tyler_jax"):
        RobustCovariance(LedoitWolf(), half_life=30).fit(sample())


@pytest.mark.parametrize("half_life", [0, -1, np.nan, "63", True])
def test_a_bad_half_life(half_life):
    with pytest.raises(ValueError, match="half_life must be a positive number of rows"):
        TylerCovariance(half_life=half_life).fit(sample())


def test_the_fallback_counts_the_weights():
    X = np.random.default_rng(0).normal(size=(1000, 60))
    expected = TylerCovariance(shrinkage="cv", half_life=40).fit(X).covariance_
    for options, weights in ({"half_life": 40}, None), ({}, decay(1000, 40)):
        with pytest.warns(UserWarning, match=r'sum to only 58.2 .* set shrinkage="cv"'):
            fit = TylerCovariance(**options).fit(X, sample_weight=weights)
        assert_close(fit.covariance_, expected)
    with pytest.warns(UserWarning, match=r"Row 999 holds 1.38% .* existence, 1.67%"):
        assert TylerCovariance(half_life=50).fit(X).shrinkage_ == 0
    with pytest.raises(tj.NoSolutionError, match=r"row 999 holds 3.4% .* less than 1.7%") as caught:
        tj.solve(X, weights=decay(1000, 20))
    assert "repeated" not in str(caught.value)


def test_nonlinear_shrinkage_does_not_count_the_weights_twice():
    rng, p = np.random.default_rng(0), 100
    loadings = rng.normal([0.6, 0, 0], [0.15, 0.25, 0.25], (p, 3))
    truth = loadings @ loadings.T + np.eye(p) / 2
    X = rng.normal(size=(300, p)) @ np.linalg.cholesky(truth).T
    w = TylerCovariance(shrinkage="nonlinear", half_life=30).fit(X).precision_.sum(1)
    assert w @ truth @ w / w.sum() ** 2 * np.linalg.inv(truth).sum() < 1.45


@pytest.mark.all_backends
@pytest.mark.parametrize("family", [None, tj.StudentT(4.0)], ids=repr)
def test_equal_weights_of_any_size_need_no_correction(family):
    options = {"shrinkage": "nonlinear", "location": "median", "family": family}
    fits = [tj.solve(sample(), weights=np.full(N, w), **options).Q for w in (1.0, 0.3)]
    assert_close(*fits)
