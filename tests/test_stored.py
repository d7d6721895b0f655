"""What users stored with a release opens in every later one. Never rewrite a stored file."""

import pickle

import formulas
import jax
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


@pytest.fixture(scope="module")
def format_3():
    return load("format_3")


def test_format_3_results_solve_their_equations(format_3):
    X = format_3["X"]
    for options, result in format_3["results"]:
        assert result.converged
        assert_close(tj.solve(X, **options).Q, result.Q)
        if "rank" not in options:
            assert true_residual(result, X, **options) <= 1e-8
    families = [options["family"] for options, _ in format_3["results"][:4]]
    assert families == [tj.Tyler(), tj.StudentT(3.0), tj.StudentT("auto"), tj.Huber(0.8)]


def test_format_3_estimators_equal_a_new_fit(format_3):
    X = format_3["X"]
    for estimator in format_3["estimators"]:
        refitted = clone(estimator).fit(X)
        assert_close(estimator.mahalanobis(X), refitted.dist_)
        assert estimator.score(X) == pytest.approx(refitted.score(X))
    for transformer, matrices in format_3["transformers"]:
        assert_close(transformer.transform(X.reshape(2, 30, 4).mT), matrices)
    for adapter, returns in zip(format_3["adapters"], (X, format_3["listed"]), strict=True):
        assert_close(adapter.covariance_, clone(adapter).fit(returns).covariance_)
        assert_close(adapter.estimator_.get_precision(), np.linalg.inv(adapter.covariance_))


def test_format_3_detectors_give_the_scores_that_they_gave(format_3):
    for detector, outputs in format_3["detectors"]:
        X = format_3["X" if detector.estimator is None else "gappy"]
        # The default estimator was a corrected result, so the refit names the one of that time.
        again = clone(detector).set_params(estimator=clone(detector.estimator_))
        for fit in (detector, again.fit(X)):
            for method, expected in outputs.items():
                assert_close(getattr(fit, method)(X), expected)


def test_format_3_solvers_go_on_from_their_states(format_3):
    problem = format_3["problem"]
    for solver, state in format_3["states"]:
        if hasattr(state, "key"):  # A key's pickle names JAX's private modules, so none is stored.
            state = state._replace(key=jax.random.key(0))
        assert state.f == pytest.approx(formulas.objective(_repeated(problem), state.Q))
        assert jax.jit(solver.step)(problem, state).f < state.f


def _repeated(problem):
    counts = np.rint(problem.c / problem.c[1]).astype(int)
    return np.repeat(np.asarray(problem.X), counts, axis=0)


def test_format_3_export_finds_its_types(format_3):
    _, result = format_3["results"][-1]
    exported = jax.export.deserialize(bytearray(format_3["export"]))
    assert exported.out_tree == jax.tree.structure(result)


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
