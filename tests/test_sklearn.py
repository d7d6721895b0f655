"""The scikit-learn estimator."""

import pickle

import formulas
import jax
import numpy as np
import pandas as pd
import pytest
from formulas import N, assert_close, sample
from sklearn.covariance import EmpiricalCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import tyler_jax as tj
from tyler_jax.sklearn import TylerCovariance


@pytest.mark.filterwarnings("ignore:X has no more distinct rows")
def test_check_estimator():
    check_estimator(TylerCovariance(), on_skip=None)


def test_computes_in_64_bits_and_returns_numpy(in_32_bits):
    fitted = TylerCovariance().fit(sample() + 1e4)
    assert not jax.config.jax_enable_x64
    assert type(fitted.covariance_) is np.ndarray and fitted.covariance_.dtype == np.float64
    assert formulas.residual(sample() + 1e4 - fitted.location_, fitted.whitener_) <= 1e-8


def test_methods_mean_what_scikit_learns_do():
    X, fitted, peer = (
        sample(1),
        TylerCovariance().fit(sample()),
        EmpiricalCovariance().fit(sample()),
    )
    peer.location_ = fitted.location_
    peer._set_covariance(fitted.covariance_)
    assert_close(fitted.mahalanobis(X), peer.mahalanobis(X))
    assert_close(fitted.get_precision(), peer.precision_)
    assert fitted.score(X) == pytest.approx(peer.score(X))
    assert fitted.error_norm(np.eye(4)) == pytest.approx(peer.error_norm(np.eye(4)))
    assert np.median(fitted.dist_) == pytest.approx(3.356694, rel=1e-6)  # The median of χ²(4).


def test_feature_names_survive_a_pickle():
    frame = pd.DataFrame(sample(), columns=list("abcd"))
    fitted = pickle.loads(pickle.dumps(TylerCovariance().fit(frame)))
    assert_close(fitted.mahalanobis(frame), fitted.dist_)
    with pytest.raises(ValueError, match="feature names"):
        fitted.mahalanobis(frame[list("dcba")])


def test_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), TylerCovariance())
    X = tj.datasets.student_t(0, 2 * N, 4, df=30)
    search = GridSearchCV(pipeline, {"tylercovariance__shrinkage": [0.0, 1.0]}, cv=2).fit(X)
    assert search.best_params_ == {"tylercovariance__shrinkage": 0.0}


def test_discriminant_analysis_resists_outliers():
    y, shift = np.repeat([0, 1], N), np.array([1.5, 0, 0, 0])
    clean = tj.datasets.student_t(0, 2 * N, 4, df=30) + y[:, None] * shift
    X = clean.copy()
    X[[0, 1, N, N + 1]] = np.outer([1, -1, 1, -1], [300, 0, 0, 0])

    def accuracy(estimator):
        model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator)
        return model.fit(X, y).score(clean, y)

    assert accuracy(TylerCovariance()) > 0.85 > 0.7 > accuracy(EmpiricalCovariance())


def test_it_shrinks_unasked_only_for_too_few_rows_and_says_so():
    with pytest.warns(UserWarning, match="shrinkage"):
        assert TylerCovariance().fit(sample(0, 3, 4)).shrinkage_ > 0
    with pytest.raises(tj.NoSolutionError, match="rank 3"):
        TylerCovariance().fit(sample() * [1, 1, 1, 0])
