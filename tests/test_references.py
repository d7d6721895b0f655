"""Tyler's estimator must match R, statsmodels and pyRiemann."""

import functools

import numpy as np
import pytest
import r_results
from formulas import assert_certified, assert_close, at_trace_p, sample
from pyriemann.geometry.covariance import covariance_mest
from sklearn import datasets
from statsmodels.robust.covariance import cov_tyler, cov_tyler_regularized
from threadpoolctl import threadpool_limits

import tyler_jax as tj

VARIANTS = ["auto", "gafw", "afw", "fpi"]


def load(name):
    return getattr(datasets, f"load_{name}")().data


# statsmodels is slow, so all variants share its fits. Its small matrices gain nothing from threads.
@functools.cache
def papers_problems():
    """Return the paper's two data sets, each with statsmodels' fit at trace p."""
    data = tj.datasets.student_t(0), tj.datasets.contaminated_gaussian(0, outliers=47)
    with threadpool_limits(1):
        return [(X, at_trace_p(cov_tyler(X, maxiter=400, eps=1e-13).cov)) for X in data]


@functools.cache
def wide_problem(rho):
    """Return 40 x 60 data, and statsmodels' fit with shrinkage rho at trace p."""
    X = sample(0, 40, 60)
    with threadpool_limits(1):
        fit = cov_tyler_regularized(X, shrinkage_factor=rho, maxiter=5000, eps=1e-13)
    return X, at_trace_p(fit.cov)


def assert_matches_r(Q, expected):
    at_determinant_1 = np.asarray(Q) / np.exp(np.linalg.slogdet(Q)[1] / len(Q))
    r_results.assert_close_in_units(at_determinant_1, expected)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_papers_problems(variant):
    for X, expected in papers_problems():
        result = tj.solve(X, variant)
        assert_certified(result, X)
        assert_close(result.Q, expected)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", ["iris", "wine"])
def test_real_data_about_its_mean(name, variant):
    X = load(name) - load(name).mean(0)
    result = tj.solve(X, variant)
    assert_certified(result, X)
    assert_matches_r(result.Q, r_results.matrix(name, "tyler_about_mean"))
    assert_close(result.Q, at_trace_p(cov_tyler(X, maxiter=400, eps=1e-13).cov))


@pytest.mark.parametrize("name", ["iris", "wine"])
def test_spatial_median(name):
    expected = r_results.vector(name, "spatial_median")
    np.testing.assert_allclose(tj.spatial_median(load(name)), expected, rtol=1e-6)


@pytest.mark.parametrize(("name", "variant"), [("iris", "gafw"), ("wine", "auto")])
def test_joint_location(name, variant):
    result = tj.solve(load(name), variant, location="joint")
    np.testing.assert_allclose(result.location, r_results.vector(name, "joint_location"), rtol=1e-6)
    assert_matches_r(result.Q, r_results.matrix(name, "joint_shape"))


@pytest.mark.parametrize("variant", ["auto", "fpi"])
def test_fixed_shrinkage_with_fewer_rows_than_columns(variant):
    for rho in (0.05, 0.4, 0.9):
        X, expected = wide_problem(rho)
        assert_close(tj.solve(X, variant, shrinkage=rho).Q, expected)


@pytest.mark.filterwarnings("ignore:`xpx:DeprecationWarning")  # Inside pyRiemann.
@pytest.mark.parametrize("variant", VARIANTS)
def test_complex_data(variant):
    X = sample(complex_=True)
    expected = covariance_mest(X.T, "tyl", tol=1e-12, n_iter_max=1000, assume_centered=True)
    assert_close(tj.solve(X, variant).Q, at_trace_p(expected))
