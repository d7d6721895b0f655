"""These tests cover the scikit-learn covariance estimators."""

import pickle

import formulas
import jax
import numpy as np
import pandas as pd
import pytest
from formulas import N, assert_close, correlated, sample
from scipy import stats
from sklearn import config_context, datasets, exceptions
from sklearn.covariance import EmpiricalCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import tyler_jax as tj
from tyler_jax.sklearn import HuberCovariance, StudentTCovariance, TylerCovariance

pytestmark = [pytest.mark.front_end, pytest.mark.usefixtures("padded_to_512_rows")]


@pytest.fixture(params=[TylerCovariance, StudentTCovariance, HuberCovariance])
def kind(request):
    return request.param


@pytest.mark.filterwarnings("ignore:X has no more distinct rows")
@pytest.mark.filterwarnings("ignore:The fitted standard deviation")
@pytest.mark.filterwarnings("ignore:A t distribution with")
def test_check_estimator(kind):
    check_estimator(kind(), on_skip=None)


@pytest.mark.filterwarnings("ignore:The fitted", "ignore:X is stale")
def test_check_estimator_with_nonlinear_shrinkage():
    in_order = {"check_sample_weight_equivalence_on_dense_data": "It shuffles the folds' rows."}
    estimator = TylerCovariance(shrinkage="nonlinear", normalize="variance")
    check_estimator(estimator, on_skip=None, expected_failed_checks=in_order)


@pytest.mark.all_backends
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


def test_in_a_pipeline_and_a_grid_search(kind):
    pipeline = make_pipeline(StandardScaler(), kind())
    name = f"{kind.__name__.lower()}__shrinkage"
    X = tj.datasets.student_t(0, 2 * N, 4, df=30)
    search = GridSearchCV(pipeline, {name: [0.0, 1.0]}, cv=2).fit(X)
    assert search.best_params_ == {name: 0.0}


@pytest.mark.filterwarnings("ignore:A t distribution with")
def test_discriminant_analysis_resists_outliers(kind):
    y, shift = np.repeat([0, 1], N), np.array([1.5, 0, 0, 0])
    clean = tj.datasets.student_t(0, 2 * N, 4, df=30) + y[:, None] * shift
    X = clean.copy()
    X[[0, 1, N, N + 1]] = np.outer([1, -1, 1, -1], [300, 0, 0, 0])

    def accuracy(estimator):
        model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator)
        return model.fit(X, y).score(clean, y)

    assert accuracy(kind()) > 0.85 > 0.7 > accuracy(EmpiricalCovariance())


def test_it_shrinks_unasked_only_for_too_few_rows_and_says_so():
    with pytest.warns(UserWarning, match="(?i)shrinkage"):
        assert TylerCovariance().fit(sample(0, 3, 4)).shrinkage_ > 0
    with pytest.raises(tj.NoSolutionError, match="rank 3"):
        TylerCovariance().fit(sample() * [1, 1, 1, 0])


@pytest.mark.parametrize("kind", [StudentTCovariance, HuberCovariance])
def test_the_fallback_keeps_the_size_of_daily_returns(kind):
    X = tj.datasets.student_t(0, 60, 100, df=6, correlation=0.5) * np.geomspace(0.005, 0.03, 100)
    with pytest.warns(UserWarning, match='"cv" is used'):
        fitted = kind().fit(X)
    assert np.mean(np.sqrt(np.diag(fitted.covariance_)) / X.std(0)) == pytest.approx(1, abs=0.2)
    assert_close(fitted.covariance_, kind(shrinkage="cv").fit(X).covariance_)


def test_a_target_keeps_the_variances_that_the_identity_inflates():
    X = tj.datasets.student_t(0, 1000, 100, df=6, correlation=0) * np.sqrt(4 / 6)
    fitted = StudentTCovariance(shrinkage=0.1, target="diagonal").fit(X)
    assert np.diag(fitted.covariance_).mean() == pytest.approx(1, abs=0.15)
    assert 5 < fitted.df_ < 7
    with pytest.warns(UserWarning, match='target="diagonal"'):
        assert np.diag(StudentTCovariance(2.02, shrinkage=0.1).fit(X).covariance_).mean() > 50


def test_the_gaussian_scale_is_too_small_on_few_rows_unless_they_are_held_out():
    X = (
        np.random.default_rng(0).standard_normal((30, 60))
        @ np.linalg.cholesky(tj.datasets.toeplitz(60, 0.85)).T
    )
    with pytest.warns(UserWarning, match="far from the spread"):
        TylerCovariance(shrinkage="auto").fit(X)
    fitted = TylerCovariance(shrinkage="nonlinear").fit(X)
    assert np.diag(fitted.covariance_).mean() == pytest.approx(1, abs=0.15)


def test_the_score_at_a_lower_rank_with_a_target():
    X = sample() * [1, 5, 20, 0]
    X[:, 3] = X[:, 0] - X[:, 2]
    fitted = TylerCovariance(shrinkage=0.2, target="diagonal", rank="auto").fit(X)
    density = stats.multivariate_normal(fitted.location_, fitted.covariance_, allow_singular=True)
    assert fitted.score(X) == pytest.approx(density.logpdf(X).mean())


def test_a_tiny_fold_shrinks():
    with pytest.warns(UserWarning, match="(?i)shrinkage"):
        assert TylerCovariance().fit([[0, 0], [1, 0.1], [2, 0]]).shrinkage_ > 0


@pytest.mark.parametrize("category", [tj.ConvergenceWarning, exceptions.ConvergenceWarning])
def test_either_filter_catches_the_convergence_warning(category):
    with pytest.warns(category):
        assert not TylerCovariance(max_steps=1).fit(sample()).converged_


def test_a_variance_beyond_a_columns_range_warns():
    r = np.random.default_rng(19)
    X = np.c_[r.random((150, 3)) < [0.15, 0.4, 0.25], r.lognormal(6.5, 0.8, 150)]
    for normalize in ("gaussian", "trace"):
        with pytest.warns(UserWarning, match=r"range of column 'b', column 'c'.*0/1.*Drop"):
            TylerCovariance(normalize=normalize).fit(pd.DataFrame(X, columns=list("abcd")))
    for name in ("iris", "wine", "breast_cancer"):
        assert TylerCovariance().fit(getattr(datasets, f"load_{name}")().data).converged_


@pytest.mark.all_backends
def test_rank_is_judged_at_the_stored_precision(kind):
    for offset in (0, 30):
        E = correlated().astype("f4") + np.arange(10, dtype="f4") * offset
        E -= E.mean(1, keepdims=True)
        with pytest.raises(tj.NoSolutionError, match=r'rank 9.*rank="auto"'):
            kind().fit(E)
        fitted, inside = kind(rank="auto", location="joint").fit(E), E[:, :9]
        assert fitted.rank_ == 9 == np.linalg.matrix_rank(fitted.covariance_)
        reference = kind(location="joint").fit(inside)
        assert_close(fitted.dist_, reference.dist_, 1e-4)
        assert fitted.score(E) == pytest.approx(reference.score(inside) - np.log(10) / 2, rel=1e-4)


def test_nan_in_a_row_of_weight_0_and_a_labelled_centre(kind):
    X = pd.DataFrame(correlated(), columns=list("abcdefghij"))
    X.iloc[0, 0] = np.nan
    fitted = kind(location=X.mean()[::-1]).fit(X, sample_weight=np.isfinite(X).all(axis=1))
    assert_close(fitted.covariance_, kind(location=X.mean().to_numpy()).fit(X[1:]).covariance_)


@pytest.mark.all_backends
def test_student_t_has_a_scatter_a_covariance_and_its_own_score():
    X = tj.datasets.student_t(0, 500, 4, df=5)
    gappy = formulas.with_gaps(X)
    fitted = StudentTCovariance(nan_policy="marginalize").fit(gappy)
    assert_close(fitted.covariance_, fitted.scatter_ * fitted.df_ / (fitted.df_ - 2))
    assert_close(fitted.precision_, np.linalg.inv(fitted.covariance_))
    assert_close(
        fitted.mahalanobis(X), formulas.distances(X - fitted.location_, fitted.covariance_)
    )
    assert_close(fitted.mahalanobis(gappy), fitted.dist_)

    def log_density(x):
        o = ~np.isnan(x)
        return stats.multivariate_t.logpdf(
            x[o], fitted.location_[o], fitted.scatter_[np.ix_(o, o)], fitted.df_
        )

    assert fitted.score(gappy[:50]) == pytest.approx(np.mean([*map(log_density, gappy[:50])]))
    with pytest.warns(UserWarning, match="no covariance"):
        assert np.median(StudentTCovariance(1.5).fit(X).dist_) == pytest.approx(
            stats.chi2.median(4)
        )


@pytest.mark.parametrize(("rank", "n", "p"), [(np.int64(2), 9, 14), (np.int8(127), 400, 128)])
def test_a_numpy_integer_is_a_rank_like_any_other(rank, n, p):
    X = sample(0, n, p)
    fitted = TylerCovariance(rank=rank).fit(X)
    assert fitted.shrinkage_ == 0
    assert_close(fitted.covariance_, TylerCovariance(rank=int(rank)).fit(X).covariance_)


def test_metadata_routing_passes_weights(kind):
    X, weights, fold = sample(), 1 + np.arange(N) % 3, (np.arange(40), np.arange(40, N))
    with config_context(enable_metadata_routing=True):
        estimator = kind().set_fit_request(sample_weight=True)
        scores = cross_validate(estimator, X, cv=[fold], params={"sample_weight": weights})
    expected = kind().fit(X[:40], sample_weight=weights[:40]).score(X[40:])
    assert scores["test_score"] == pytest.approx([expected])
