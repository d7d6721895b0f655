"""These tests cover `Covariances`, which fits one matrix to each epoch of a recording."""

import re

import numpy as np
import pytest
from formulas import N, P, assert_close, residual, sample, with_gaps
from pyriemann import estimation
from pyriemann.classification import MDM
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import tyler_jax as tj
from tyler_jax._dispatch import route
from tyler_jax.sklearn import Covariances, HuberCovariance, StudentTCovariance, TylerCovariance

pytestmark = pytest.mark.front_end


def epochs(count=3, times=N, complex_=False):
    return np.stack([sample(seed, times, P, complex_).T for seed in range(count)])


@pytest.mark.all_backends
def test_complex_epochs_solve_tylers_equation_in_one_call(in_32_bits, monkeypatch):
    calls, solve = [], route.solve
    monkeypatch.setattr(route, "solve", lambda *given: calls.append(1) or solve(*given))
    X = epochs(complex_=True).astype(np.complex64)
    Q = Covariances(TylerCovariance(location=None)).transform(X)
    assert type(Q) is np.ndarray and Q.dtype == complex and len(calls) == 1
    for x, q in zip(X.astype(complex), Q, strict=True):
        assert residual(x.T, np.linalg.inv(np.linalg.cholesky(q))) < 1e-8


@pytest.mark.filterwarnings("ignore:The fitted", "ignore:.*A t distribution with")
@pytest.mark.parametrize(
    "estimator",
    [
        None,
        TylerCovariance(shrinkage="nonlinear", normalize="variance"),
        TylerCovariance(location=np.arange(P) / 9, shrinkage=0.1, target=np.diag([1, 2, 3, 4])),
        StudentTCovariance(),
        StudentTCovariance(1.5, nan_policy="marginalize"),
        StudentTCovariance(1.5, rank=3),
        HuberCovariance(nan_policy="omit"),
    ],
    ids=lambda estimator: str(estimator)[:60],
)
def test_each_matrix_is_the_estimators(estimator):
    alone = clone(estimator or TylerCovariance())
    X = epochs() if alone.nan_policy == "raise" else with_gaps(epochs())
    expected = [alone.fit(x.T).covariance_ for x in X]
    assert_close(Covariances(estimator).fit_transform(X), expected)


@pytest.mark.filterwarnings("ignore:`xpx:DeprecationWarning")  # Inside pyRiemann.
@pytest.mark.parametrize("complex_", [False, True])
def test_it_gives_pyriemanns_matrices(complex_):
    X = epochs(complex_=complex_)
    theirs = estimation.Covariances("tyl", tol=1e-10, n_iter_max=500).fit_transform(X)
    assert_close(Covariances("tyl").fit_transform(X), theirs)


def test_pyriemanns_other_names_and_keywords():
    X = epochs()
    assert_close(Covariances("stu")(X), Covariances(StudentTCovariance())(X))
    assert_close(clone(Covariances("hub"))(X), Covariances(HuberCovariance())(X))
    calls = [
        *(lambda k=k: Covariances(k).fit(X) for k in ("scm", "cov", "lwf", "oas", "sch", "mcd")),
        *(lambda k=k: Covariances("tyl", **{k: 1}) for k in ("tol", "norm", "init")),
        lambda: Covariances("tyl", shrinkage="cv"),
        lambda: estimation.Covariances(Covariances(), tol=1e-3).transform(X),
    ]
    for call in calls:
        with pytest.raises((ValueError, TypeError)) as caught:
            call()
        replacement = re.search(r"Covariances\(.*\)", str(caught.value)).group()
        assert eval(replacement)(X).shape == (3, P, P)


@pytest.mark.parametrize(
    ("name", "keywords", "replacement"),
    [
        ("tyl", {"n_iter_max": 500}, 'location="mean", normalize="trace", max_steps=500'),
        ("tyl", {"assume_centered": True, "norm": "determinant"}, 'location=None, normalize="det"'),
        ("hub", {"tol": 1e-9, "q": 0.8}, "HuberCovariance(tol=1e-09, q=0.8"),
        ("stu", {"nu": 5}, "StudentTCovariance(df=2.5"),
    ],
)
def test_a_replacement_keeps_the_estimator_and_the_values(name, keywords, replacement):
    with pytest.raises(TypeError, match=re.escape(f"{replacement}))")):
        Covariances(name, **keywords)


def test_any_leading_axes():
    X, each = epochs(6), Covariances()(epochs(6))
    assert_close(Covariances().transform(X.reshape(2, 3, P, N)), each.reshape(2, 3, P, P))
    assert_close(Covariances().transform(X[4]), each[4])


@pytest.mark.filterwarnings("ignore:`xpx:DeprecationWarning")
def test_it_is_an_estimator_for_pyriemanns_classes():
    X, y, ours = epochs(6), np.arange(6) % 2, Covariances(TylerCovariance(shrinkage="cv"))
    blocks = clone(estimation.BlockCovariances(2, estimator=ours)).fit_transform(X)
    assert_close(blocks[:, 2:, 2:], ours(X[:, 2:]))
    for kind in (
        estimation.ERPCovariances(estimator=ours),
        estimation.XdawnCovariances(1, estimator=ours, xdawn_estimator=ours),
    ):
        matrices = kind.fit_transform(X, y)
        first = kind.Xd_.transform(X)[0] if hasattr(kind, "Xd_") else X[0]
        assert_close(matrices[0], ours(np.r_[kind.P_, first]))


@pytest.mark.filterwarnings("ignore:.*X is stale in", "ignore:`xpx:DeprecationWarning")
@pytest.mark.parametrize("shrinkage", ["cv", "auto", 0.1, "nonlinear"])
def test_a_flat_channel(shrinkage):
    covariances = Covariances(TylerCovariance(shrinkage=shrinkage, target="diagonal"))
    X = np.random.default_rng(5).normal(size=(2, 6, 128))
    X[:, 0] = 0
    assert_close(covariances(X * 1e-13) * 1e26, covariances(X))
    y, X = np.arange(120) % 2, 20 * np.random.default_rng(0).normal(size=(120, 8, 100))
    X[y == 1, 0] *= 1.4
    for value in 0, 37:
        X[4, 3] = value
        matrices = covariances(X)
        assert MDM().fit(matrices[:40], y[:40]).score(matrices[40:], y[40:]) >= 0.95


def test_in_a_pipeline_and_a_grid_search():
    y = np.arange(20) % 2
    X = np.random.default_rng(0).standard_t(3, (20, P, 200))
    X[y == 1, 0] += X[y == 1, 1]
    pipeline = make_pipeline(Covariances(TylerCovariance(normalize="trace")), MDM())
    name = "covariances__estimator__shrinkage"
    search = GridSearchCV(pipeline, {name: [1.0, 0.0]}, cv=2).fit(X, y)
    assert search.best_params_ == {name: 0.0} and search.best_score_ == 1


def test_failed_epochs_are_named():
    X = epochs(5)
    X[[1, 4], 2] = 0
    with pytest.raises(tj.NoSolutionError, match=r"^Epoch 1 \(2 of 5.*column 2.*epochs: 1, 4\."):
        Covariances().transform(X)
    X[3, 0, 7] = np.inf
    with pytest.raises(ValueError, match=r'^Epoch 3 .*row 7.*to NaN and pass nan_policy="omit"'):
        Covariances().transform(X)
    X[3, 0, 7] = np.nan
    unit_free = TylerCovariance(shrinkage="auto", target="diagonal", nan_policy="omit")
    assert (np.linalg.eigvalsh(Covariances(unit_free).transform(X)) > 0).all()
    with pytest.warns(tj.ConvergenceWarning, match=r"^Epoch 0 .*max_steps"):
        Covariances(TylerCovariance(max_steps=1)).transform(epochs())


@pytest.mark.parametrize("complex_", [False, True])
def test_an_average_reference_in_32_bits(complex_):
    X = epochs(complex_=complex_).astype("c8" if complex_ else "f4")
    X -= X.mean(1, keepdims=True)
    with pytest.raises(tj.NoSolutionError, match=r'^Epoch 0.*rank="auto"'):
        Covariances().transform(X)
    Q = Covariances(TylerCovariance(rank="auto")).transform(X)
    assert (np.linalg.matrix_rank(Q) == P - 1).all()


def test_short_epochs_heavy_tails_and_wrong_shapes():
    with pytest.warns(UserWarning, match=r"is used\. X is \(epochs, channels, times\)"):
        short = Covariances().transform(epochs(times=3))
    assert_close(short, Covariances(TylerCovariance(shrinkage="cv")).transform(epochs(times=3)))
    with pytest.warns(UserWarning, match=r"^Epoch 0 \(3 of 3.*Fix df above 2"):
        Q = Covariances(StudentTCovariance(1)).transform(epochs(complex_=True))
    scaled = tj.solve(
        epochs(complex_=True).mT, family=tj.StudentT(1), location="joint", normalize="gaussian"
    )
    assert_close(Q, scaled.Q)
    with pytest.raises(ValueError, match=r"\(\.\.\., channels, times\); got \(60,\)"):
        Covariances().transform(epochs()[0, 0])
    assert Covariances().transform(epochs()[:0]).shape == (0, P, P)
    with pytest.raises(TypeError, match=r"TylerCovariance\(\).*got 1"):
        Covariances(1).fit(epochs())


def test_pyriemanns_keywords_are_translated_from_numpy_scalars():
    with pytest.raises(TypeError, match=r"StudentTCovariance\(df=2.5, location=None\)"):
        Covariances(nu=np.int64(5), assume_centered=np.True_)
