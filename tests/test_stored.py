"""What users stored with a release opens in every later one. Never rewrite a stored file."""

import pickle

import formulas
import numpy as np
import pytest
from equations import true_residual
from formulas import assert_certified, assert_close
from sklearn.base import clone

import tyler_jax as tj


def load(name):
    return pickle.loads((formulas.TESTS / f"stored/{name}.pickle").read_bytes())


def test_format_1_opens_whole():
    stored = load("format_1")
    X, result, estimator = stored["X"], stored["result"], stored["estimator"]
    Q = formulas.tyler(X)
    assert_certified(result, X)
    assert_close(result.Q, Q)
    assert_close(result.Q_inv, np.linalg.inv(Q))
    assert result.history.f[result.num_steps - 1] == pytest.approx(formulas.objective(X, Q))
    assert_close(estimator.covariance_, Q)
    assert_close(estimator.mahalanobis(X), formulas.distances(X, Q))
    assert result.df is None and result.rank is None
    assert estimator.rank_ == X.shape[1] and estimator.get_params()["nan_policy"] == "raise"
    assert_close(estimator.fit(X).covariance_, Q)
    kinds = [tj.Anderson, tj.FPI, tj.FW, tj.AFW, tj.GAFW]
    assert stored["solvers"] == [kind() for kind in kinds]


def test_a_problem_and_a_status_of_format_1_open():
    X, problem, status = load("format_1_problem")
    assert status is tj.Status.STALLED
    state = tj.FPI().init(problem, formulas.tyler(X, 0.2))
    assert problem.shrinkage == 0.2 and state.residual < 1e-12


def test_format_2_opens_whole():
    X, result, estimators = load("format_2")
    assert (result.df, result.rank) == (3, X.shape[1])
    assert true_residual(result, X, tj.StudentT(3.0)) <= 1e-8
    for estimator in estimators:
        assert_close(estimator.mahalanobis(X), clone(estimator).fit(X).dist_)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        object.__new__(tj.Result).__setstate__({"format": 10**6})


def test_a_problem_still_takes_the_keyword_rough():
    problem = tj.Problem.from_samples(formulas.sample())
    X, c, *_ = problem
    for same in (tj.Problem(X=X, c=c, rough=True), problem._replace(rough=True)):
        assert type(same) is tj.Problem and same.rough is None
        assert same._fields == ("X", "c", "shrinkage", "model") and same[2:] == (None, None)
    assert problem._replace(shrinkage=0.1, rough=None).shrinkage == 0.1
