"""`RobustFactorAnalysis` must stand where scikit-learn's `FactorAnalysis` does."""

import numpy as np
import pandas as pd
import pytest
from formulas import assert_close
from scipy import stats
from sklearn.decomposition import FactorAnalysis
from sklearn.utils.estimator_checks import check_estimator
from structured_reference import normal, sample

import tyler_jax as tj
from benchmarks.reference import stein_loss
from tyler_jax.sklearn import RobustFactorAnalysis

pytestmark = [pytest.mark.front_end, pytest.mark.usefixtures("padded_to_512_rows")]


def normal_rows(n=500):
    """Return rows of five columns, from two factors."""
    rng = np.random.default_rng(0)
    loadings = np.array([[2, 1.5, 1, 0.5, 0.5], [0, 0.5, -1, 1, 1.5]])
    return 3 + normal(rng, (n, 2)) @ loadings + normal(rng, (n, 5))


@pytest.mark.filterwarnings("ignore:The noise variance of", "ignore:The fitted variance of")
def test_check_estimator():
    check_estimator(RobustFactorAnalysis(), on_skip=None)


def test_methods_are_those_of_scikit_learn_at_the_same_parameters():
    X = pd.DataFrame(normal_rows()).add_prefix("x")
    ours, theirs = RobustFactorAnalysis().fit(X), FactorAnalysis(2).fit(X)
    assert ours.n_components_ == 2 and ours.converged_ and ours.n_iter_ > 1
    for name in "components_", "noise_variance_", "mean_":
        setattr(theirs, name, getattr(ours, name))
    for method in "transform", "score_samples", "score":
        assert_close(getattr(ours, method)(X), getattr(theirs, method)(X), 1e-12)
    assert_close(ours.get_covariance(), theirs.get_covariance(), 1e-12)
    assert_close(ours.get_precision(), theirs.get_precision(), 1e-12)
    assert list(ours.get_feature_names_out()) == ["robustfactoranalysis0", "robustfactoranalysis1"]


def test_outliers_bend_only_the_gaussian_fit():
    X = normal_rows()
    clean = FactorAnalysis(2).fit(X).get_covariance()
    X[:10] += 100 * normal(np.random.default_rng(1), (10, 5))
    assert_close(RobustFactorAnalysis(2).fit(X).get_covariance(), clean, 0.15)
    assert abs(FactorAnalysis(2).fit(X).get_covariance() - clean).max() > 10 * clean.max()


@pytest.mark.parametrize(("rotation", "centring"), [("varimax", 1), ("quartimax", 0)])
def test_rotations_maximise_their_criteria(rotation, centring):
    def criterion(components):
        squares = components**2
        return ((squares**2).mean(1) - centring * squares.mean(1) ** 2).sum()

    plain, rotated = (
        RobustFactorAnalysis(2, rotation=r).fit(normal_rows()) for r in (None, rotation)
    )
    assert_close(rotated.get_covariance(), plain.get_covariance())
    turns = [[[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]] for t in np.linspace(0, 1.6, 999)]
    best = max(map(criterion, turns @ plain.components_))
    assert criterion(rotated.components_) == pytest.approx(best, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The noise variance of")
def test_any_number_of_components():
    X = normal_rows()[:, :3]
    none, every = (RobustFactorAnalysis(k).fit(X) for k in (0, 3))
    assert none.transform(X).shape == (500, 0) and every.transform(X).shape == (500, 3)
    assert none.score(X) < every.score(X)
    assert_close(every.get_covariance(), tj.solve(X, location="median", normalize="gaussian").Q)
    with pytest.raises(ValueError, match="from 0 to n_features=3"):
        RobustFactorAnalysis(4).fit(X)


def test_a_constant_column_is_left_out():
    X = normal_rows()
    with pytest.warns(UserWarning, match="constant in column 1.*Drop them"):
        fitted = RobustFactorAnalysis(2).fit(np.insert(X, 1, 7, axis=1))
    assert fitted.mean_[1] == 7 and not fitted.components_[:, 1].any()
    assert_close(np.delete(fitted.components_, 1, 1), RobustFactorAnalysis(2).fit(X).components_)


def test_rare_flags_keep_their_variance_and_their_loadings():
    X = normal_rows()
    flags = np.c_[X[:, 0] > np.quantile(X[:, 0], 0.95), np.arange(500) % 50 == 0]
    fitted = RobustFactorAnalysis(2).fit(np.c_[X, flags])
    Q, sample_covariance = fitted.get_covariance(), np.cov(np.c_[X, flags].T)
    assert Q.diagonal()[5:] == pytest.approx(flags.var(0), rel=0.35)
    assert Q[0, 5] == pytest.approx(sample_covariance[0, 5], rel=0.35)
    assert_close(Q[:5, :5], RobustFactorAnalysis(2).fit(X).get_covariance())


def test_a_collapsed_factor_is_replaced():
    X = sample(tj.Factor(2), n=2000, p=120)
    with pytest.warns(UserWarning, match="collapsed onto a single row"):
        fitted = RobustFactorAnalysis(2).fit(X[:16])
    collapsed = tj.solve_structured(
        X[:16], tj.Factor(2), location="median", normalize="gaussian", throw=False
    )
    truth = np.cov((X / np.linalg.norm(X, axis=1, keepdims=True)).T)  # Roughly, up to scale.
    assert (
        stein_loss(fitted.get_covariance(), truth) < stein_loss(np.asarray(collapsed.Q), truth) / 2
    )
    d = ((X[:16] - fitted.mean_) @ fitted.get_precision() * (X[:16] - fitted.mean_)).sum(1)
    assert np.median(d) == pytest.approx(stats.chi2.median(120))


def test_shrinkage_in_mixed_units_warns():
    X = normal_rows() * [1, 1, 1, 1, 1e-3]
    with pytest.warns(UserWarning, match="far from the data's spread. Standardise"):
        RobustFactorAnalysis(1, shrinkage=0.9).fit(X)
    RobustFactorAnalysis(1, shrinkage=0.9).fit(X / X.std(0))
