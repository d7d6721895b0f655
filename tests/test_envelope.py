"""These tests cover `RobustEnvelope`, the outlier detector."""

import pickle

import hypothesis
import numpy as np
import pandas as pd
import pytest
from formulas import N, P, assert_close, distances, sample, with_gaps
from hypothesis import strategies as st
from scipy import linalg, stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.covariance import EllipticEnvelope
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import tyler_jax as tj
from tyler_jax.sklearn import HuberCovariance, RobustEnvelope, StudentTCovariance, TylerCovariance

pytestmark = pytest.mark.front_end

UNIT_FREE = {"shrinkage": "cv"}
AUTOMATIC = {"shrinkage": "auto", "target": "diagonal"}


def rows(rng, n, p, correlation=0.6, df=1e9):
    """Return n equicorrelated Student t rows, which by default are Gaussian."""
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(p))
    return rng.standard_normal((n, p)) @ root.T / np.sqrt(rng.chisquare(df, (n, 1)) / df)


def clustered(p, fraction, spread, hidden=False, n=1000):
    """Return Gaussian data with a cluster of outliers, and the outliers' mask.

    A hidden cluster lies along the axis of least variance, so that no single column shows it.
    """
    rng, truth = np.random.default_rng(p), tj.datasets.toeplitz(p, 0.9)
    root, y = np.linalg.cholesky(truth), np.arange(n) < fraction * n
    v = np.linalg.solve(root, np.linalg.eigh(truth)[1][:, 0]) if hidden else rng.standard_normal(p)
    Z = rng.standard_normal((n, p))
    Z[y] = spread * Z[y] + 2.5 * np.sqrt(p / (v @ v)) * v
    return Z @ root.T, y


@pytest.mark.all_backends
def test_every_option_at_once():
    X, new = sample(), sample(1)
    X[:9] = 40 + X[:9] / 100
    fitted = RobustEnvelope(false_alarm_rate=0.15, support_fraction=0.7).fit(X)
    assert not fitted.support_[:9].any() and (fitted.predict(X[:9]) == -1).all()
    inner = TylerCovariance(**UNIT_FREE).fit(X, sample_weight=fitted.support_)
    assert_close(fitted.covariance_, inner.covariance_)
    d = distances(new - inner.location_, inner.covariance_)
    assert_close(fitted.decision_function(new), -d - fitted.offset_)
    assert_close(fitted.contributions(new).sum(1), d)


class TestTheInterface:
    @pytest.mark.parametrize("options", [{}, {"support_fraction": 0.75}], ids=str)
    def test_check_estimator(self, options):
        check_estimator(RobustEnvelope(**options), on_skip=None)

    def test_it_means_what_elliptic_envelope_does(self):
        X, new, y = sample(), sample(1), np.resize([1, 1, -1], N)
        ours, peer = (
            kind(contamination=0.13).fit(X) for kind in (RobustEnvelope, EllipticEnvelope)
        )
        public = {name for name in dir(peer) if name[0] != "_"} - set(peer.get_params())
        assert public <= set(dir(ours))
        assert ours.offset_ == pytest.approx(np.percentile(-ours.dist_, 13))
        assert (ours.fit_predict(X) < 0).sum() == (peer.predict(X) < 0).sum()
        assert ours.support_.all() and ours.raw_support_.all()
        peer.location_, peer.offset_ = ours.location_, ours.offset_
        peer._set_covariance(ours.covariance_)
        for method in ("mahalanobis", "score_samples", "decision_function", "predict"):
            assert_close(getattr(ours, method)(new), getattr(peer, method)(new))
        assert ours.score(new, y, np.arange(N)) == peer.score(new, y, np.arange(N))
        assert_close(ours.get_precision(), peer.precision_)
        assert_close(ours.precision_, peer.precision_)
        assert ours.error_norm(np.eye(P)) == pytest.approx(peer.error_norm(np.eye(P)))

    def test_the_raw_fit_its_correction_and_its_reweighting(self):
        X, y = clustered(5, 0.1, 1)
        fitted = RobustEnvelope(support_fraction=0.6).fit(X)
        before, raw = fitted.dist_.copy(), X[fitted.raw_support_]
        assert len(raw) == 600 and fitted.support_[fitted.raw_support_].all()
        assert_close(fitted.raw_location_, raw.mean(0))
        assert_close(fitted.raw_covariance_, np.cov(raw.T, bias=True), 0.02)
        d = distances(X - fitted.raw_location_, fitted.correct_covariance(X))
        assert np.median(d) == pytest.approx(stats.chi2.median(5))
        location, covariance, kept = fitted.reweight_covariance(X)
        assert (kept == (d < stats.chi2.ppf(0.975, 5))).all() and kept[y].mean() < 0.1
        inner = TylerCovariance(**UNIT_FREE).fit(X[kept])
        assert_close(location, inner.location_)
        assert_close(covariance, inner.covariance_)
        assert (fitted.dist_ == before).all()

    def test_frames_pipelines_and_pickles(self):
        frame = pd.DataFrame(sample(0, 2000), columns=list("abcd"))
        inner = TylerCovariance(location=frame.median()[::-1])
        fitted = RobustEnvelope(inner, support_fraction=0.8).fit(frame)
        assert_close(fitted.raw_location_, frame.median().to_numpy())
        assert not hasattr(inner, "location_")
        again = pickle.loads(pickle.dumps(fitted))
        assert (again.p_values(frame) == fitted.p_values(frame)).all()
        assert_close(again.estimator_.mahalanobis(frame), fitted.dist_)
        with pytest.raises(ValueError, match="feature names"):
            again.contributions(frame[list("dcba")])
        pipeline = make_pipeline(StandardScaler(), RobustEnvelope(false_alarm_rate=0.05))
        assert (pipeline.fit_predict(frame) == pipeline[-1].fit_predict(frame)).all()

    @pytest.mark.parametrize("fraction", [None, 0.7])
    def test_integer_weights_are_repeats_and_others_have_no_scale(self, fraction):
        X, new, w = sample(), sample(1), np.arange(N) % 4
        for rate in (None, 0.05):
            detector = RobustEnvelope(false_alarm_rate=rate, support_fraction=fraction)
            weighted = clone(detector).fit(X, sample_weight=w)
            repeated = clone(detector).fit(X.repeat(w, axis=0))
            assert_close(weighted.decision_function(new), repeated.decision_function(new))
            assert_close(weighted.p_values(new), repeated.p_values(new))
            assert (weighted.support_.repeat(w) == repeated.support_).all()
            normalized = clone(detector).fit(X, sample_weight=np.full(N, 1 / N))
            assert_close(normalized.decision_function(new), detector.fit(X).decision_function(new))

    @hypothesis.settings(max_examples=100)
    @hypothesis.given(
        st.integers(0, 10**6),
        st.sampled_from([2, 3, 10, 40]),
        st.lists(st.integers(0, 5), min_size=1, max_size=12),
        st.sampled_from([{}, {"support_fraction": 0.5}, {"false_alarm_rate": 0.4}]),
    )
    def test_any_table_fits_without_a_warning(self, seed, n, kinds, options):
        r = np.random.default_rng(seed)
        draws = [r.standard_cauchy, lambda n: r.random(n) < 0.1, np.ones, np.zeros, np.arange]
        X = np.array([[*draws, lambda n: np.arange(n) == 0][k](n) for k in kinds], float).T
        X *= 10.0 ** r.integers(-6, 7, len(kinds))
        X[: r.integers(n)] = X[0]
        before = X.copy()
        fitted = RobustEnvelope(**options).fit(X)
        assert (before == X).all() and np.isfinite(fitted.decision_function(X)).all()
        assert np.allclose(fitted.contributions(X).sum(1), fitted.dist_)
        assert fitted.predict(X[:1] + 1e6 * (1 + abs(X).max(0))) == -1

    def test_a_wide_table_and_units(self):
        X, units = sample(0, 20, 80), np.geomspace(1e-8, 1e8, 80)
        plain, scaled = (RobustEnvelope(support_fraction=0.8).fit(A) for A in (X, X * units))
        assert_close(scaled.contributions(X * units), plain.contributions(X))

    def test_an_estimator_that_is_given_warns_at_the_callers_line(self):
        with pytest.warns(UserWarning, match="far from the spread") as caught:
            RobustEnvelope(TylerCovariance(**AUTOMATIC)).fit(sample(0, 20, 80))
        assert [warning.filename for warning in caught] == [__file__]

    def test_an_overflow_is_an_outlier(self):
        fitted = RobustEnvelope().fit(sample() / 100)
        far = [[1e308, -1e308, 1e308, 1e308]]
        assert fitted.predict(far) == -1 and fitted.p_values(far) == 1 / (N + 1)


class TestContributions:
    def test_they_are_the_squares_of_the_symmetric_whitening(self):
        X = sample() * [1, 10, 100, 1000]
        fitted = RobustEnvelope(TylerCovariance(nan_policy="omit")).fit(X)
        gappy = with_gaps(X)
        for x, found in zip(gappy, fitted.contributions(gappy), strict=True):
            o = ~np.isnan(x)
            Q = fitted.covariance_[np.ix_(o, o)]
            s = np.sqrt(np.diag(Q))
            root = linalg.sqrtm(Q / np.outer(s, s))
            assert_close(found[o], np.linalg.solve(root, (x - fitted.location_)[o] / s) ** 2)
            assert not found[~o].any()
        assert_close(fitted.contributions(gappy).sum(1), fitted.mahalanobis(gappy))

    def test_they_find_a_column_that_breaks_a_correlation(self):
        X = rows(np.random.default_rng(0), 700, 7, 0.98)
        fitted, wrong = RobustEnvelope().fit(X), np.arange(700) % 7
        assert (fitted.contributions(X + np.eye(7)[wrong]).argmax(1) == wrong).mean() > 0.99

    def test_at_a_lower_rank(self):
        X = sample() - sample().mean(1, keepdims=True)
        fitted = RobustEnvelope(TylerCovariance(rank="auto"), support_fraction=0.8).fit(X)
        assert_close(fitted.contributions(sample()).sum(1), fitted.mahalanobis(sample()))


class TestMissingValues:
    def test_omit_fits_the_complete_rows_and_scores_all(self):
        X = with_gaps(sample(0, 200))
        X[0] = np.nan
        complete = ~np.isnan(X).any(1)
        for fraction in (None, 0.8):
            options = {"false_alarm_rate": 0.05, "support_fraction": fraction}
            fitted = RobustEnvelope(TylerCovariance(nan_policy="omit"), **options).fit(X)
            same = RobustEnvelope(TylerCovariance(), **options).fit(X[complete])
            assert_close(fitted.decision_function(X)[complete], same.decision_function(X[complete]))
            assert not fitted.support_[~complete].any() and fitted.p_values(X[:1]) == 1
            assert fitted.predict([[np.nan, 0, 0, 0], [np.nan, 99, 0, 0]]).tolist() == [1, -1]

    @pytest.mark.parametrize("normalize", ["gaussian", "trace"])
    def test_a_row_is_as_likely_to_be_flagged_with_gaps(self, normalize):
        rng = np.random.default_rng(0)
        inner = TylerCovariance(nan_policy="marginalize", normalize=normalize)
        fitted = RobustEnvelope(inner).fit(with_gaps(30 * rows(rng, 2000, 8)))
        new = 30 * rows(rng, 4000, 8)
        for missing in (0, 5):
            new[:, :missing] = np.nan
            assert (fitted.predict(new) < 0).mean() == pytest.approx(0.1, abs=0.025)

    def test_a_trimmed_fit(self):
        X, y = clustered(15, 0.2, 0.1, n=400)
        inner = TylerCovariance(**UNIT_FREE, nan_policy="marginalize")
        fitted = RobustEnvelope(inner, support_fraction=0.75).fit(with_gaps(X))
        assert roc_auc_score(y, fitted.mahalanobis(X)) > 0.99


class TestFalseAlarms:
    @pytest.mark.parametrize(
        "inner",
        [
            TylerCovariance(**UNIT_FREE),
            TylerCovariance(**AUTOMATIC),
            TylerCovariance(location=None, shrinkage=0.3, normalize="det"),
            TylerCovariance(location="joint"),
            StudentTCovariance(5, **UNIT_FREE),
            StudentTCovariance(5, shrinkage=0.1),
            HuberCovariance(),
            TylerCovariance(shrinkage=0.2, target=np.diag(np.linspace(1, 2, 15))),
        ],
        ids=lambda inner: str(inner)[:60],
    )
    def test_held_out_distances_are_those_of_fits_without_the_row(self, inner):
        X = rows(np.random.default_rng(0), 60, 15, 0.3, df=8)
        fitted, exact = RobustEnvelope(inner, false_alarm_rate=0.1).fit(X), []
        for i in range(60):
            d = clone(inner).fit(np.delete(X, i, 0)).mahalanobis(X)
            exact.append(d[i] * np.median(fitted.dist_ / d))
        errors = np.log(fitted.held_out_dist_ / exact)
        assert abs(errors.mean()) < 0.05 and errors.std() < 0.05
        assert np.log(exact / fitted.dist_).mean() > 0.12

    @pytest.mark.parametrize(
        ("n", "p", "correlation", "df", "options"),
        [
            (20, 10, 0, 1e9, {}),
            (60, 30, 0.6, 1e9, {}),
            (60, 30, 0.6, 4, {}),
            (60, 30, 0, 1e9, {"support_fraction": 0.75}),
            (40, 50, 0.6, 4, {}),
        ],
    )
    def test_the_rate_on_new_rows(self, n, p, correlation, df, options):
        rng, rates = np.random.default_rng(0), []
        for _ in range(5000 // n):
            X = rows(rng, n + 300, p, correlation, df)
            fitted = RobustEnvelope(false_alarm_rate=0.08, **options).fit(X[:n])
            rates.append(np.mean(fitted.predict(X[n:]) < 0))
        assert 1 / 1.3 < np.mean(rates) / 0.08 < 1.3

    @pytest.mark.parametrize(
        "inner",
        [
            TylerCovariance(shrinkage=0.7, target="diagonal"),
            TylerCovariance(location="joint", shrinkage=0.3, target=np.diag(np.linspace(1, 2, 60))),
            StudentTCovariance(5, location=None, shrinkage=0.5, target="identity"),
            HuberCovariance(shrinkage=0.5),
        ],
        ids=lambda inner: str(inner)[:60],
    )
    def test_a_wide_table_needs_no_refits(self, inner):
        X = rows(np.random.default_rng(0), 230, 60, 0.3)
        fitted, exact = RobustEnvelope(inner).fit(X[:30]), []
        for i in range(30):  # Each refit's scale is matched on new rows.
            d = clone(inner).fit(np.delete(X[:30], i, 0)).mahalanobis(X)
            exact.append(d[i] * np.median(fitted.mahalanobis(X[30:]) / d[30:]))
        errors = np.log(fitted.held_out_dist_ / exact)
        assert abs(errors.mean()) < 0.03 and errors.std() < 0.03
        assert np.log(exact / fitted.dist_).mean() > 0.3

    @pytest.mark.parametrize(("n", "p", "ones"), [(50, 200, 0.03), (100, 50, 0.01)])
    def test_the_rate_on_a_sparse_table(self, n, p, ones):
        rng, rates = np.random.default_rng(0), []
        for _ in range(20):
            X = rng.random((n + 300, p)) < ones
            rates.append(
                np.mean(RobustEnvelope(false_alarm_rate=0.1).fit(X[:n]).predict(X[n:]) < 0)
            )
        assert 0.03 < np.mean(rates) < 0.13  # Equal distances lower the rate.

    def test_p_values_are_ranks_and_agree_with_predict(self):
        X, new = sample(), np.r_[sample(1, 999), sample(2, 99) / 100]
        p_values = RobustEnvelope().fit(X).p_values(new)
        for rate in (1 / (N + 1), 0.03, 0.5):
            fitted = RobustEnvelope(false_alarm_rate=rate).fit(X)
            assert ((p_values <= rate) == (fitted.predict(new) < 0)).all()
        beyond = (fitted.held_out_dist_ >= fitted.mahalanobis(new)[:, None]).sum(1)
        assert (np.ceil(p_values * (N + 1)) == beyond + 1).all()


class TestTrimming:
    def test_a_small_cluster_captures_the_untrimmed_fit(self):
        X, y = clustered(30, 0.1, 0.1)
        assert roc_auc_score(y, RobustEnvelope().fit(X).dist_) < 0.1

    @pytest.mark.parametrize("p", [10, 50])
    @pytest.mark.parametrize("hidden", [False, True])
    def test_distant_clusters(self, p, hidden):
        for fraction, spread, support in [(0.05, 0.1, 0.9), (0.2, 0.1, 0.5), (0.2, 1, 0.75)]:
            X, y = clustered(p, fraction, spread, hidden)
            fitted = RobustEnvelope(support_fraction=support).fit(X)
            assert roc_auc_score(y, fitted.dist_) > 0.99
            assert fitted.support_[y].mean() < 0.05 and fitted.support_[~y].mean() > 0.93

    @pytest.mark.parametrize("fraction", [0.05, 0.2])
    def test_a_cluster_in_one_column(self, fraction):
        X, y = rows(np.random.default_rng(0), 1000, 30, 0), np.arange(1000) < fraction * 1000
        X[y] = X[y] / 10 + 10 * np.eye(30)[0]
        assert roc_auc_score(y, RobustEnvelope(support_fraction=0.75).fit(X).dist_) > 0.99

    def test_two_hidden_clusters_that_leave_just_the_support(self):
        X, y = clustered(10, 0.2, 0.1, hidden=True)
        values, axes = np.linalg.eigh(tj.datasets.toeplitz(10, 0.9))
        X[:100] += 8 * np.sqrt(values[1]) * axes[:, 1] - X[:100].mean(0)
        assert (RobustEnvelope(support_fraction=0.8).fit(X).support_ == ~y).mean() > 0.99

    def test_two_clusters_of_40_percent_and_any_order(self):
        X, y = clustered(10, 0.4, 0.1)
        X[:200] += 10
        X[200:400] -= 10
        order = np.random.default_rng(0).permutation(len(X))
        fitted, shuffled = (RobustEnvelope(support_fraction=0.5).fit(A) for A in (X, X[order]))
        assert not fitted.support_[y].any()
        assert (fitted.support_[order] == shuffled.support_).all()

    def test_it_fits_where_equal_outliers_leave_the_estimator_no_solution(self):
        X = clustered(10, 0.2, 0)[0]
        with pytest.raises(tj.NoSolutionError):
            TylerCovariance().fit(X)
        fitted = RobustEnvelope(TylerCovariance(), support_fraction=0.75).fit(X)
        assert_close(fitted.covariance_, tj.datasets.toeplitz(10, 0.9), 0.2)


def test_metadata_routing_passes_weights_to_fit_and_score():
    X, y, weights = sample(), np.where(np.arange(N) % 7, 1, -1), 1 + np.arange(N) % 3
    folds = [(np.arange(40), np.arange(40, N))]
    with config_context(enable_metadata_routing=True):
        plain = cross_validate(make_pipeline(RobustEnvelope()), X, y, cv=folds)
        detector = RobustEnvelope().set_fit_request(sample_weight=True)
        detector.set_score_request(sample_weight=True)
        weighted = cross_validate(detector, X, y, cv=folds, params={"sample_weight": weights})
    assert plain["test_score"] == RobustEnvelope().fit(X[:40]).score(X[40:], y[40:])
    fitted = RobustEnvelope().fit(X[:40], sample_weight=weights[:40])
    assert weighted["test_score"] == fitted.score(X[40:], y[40:], weights[40:])


@pytest.mark.parametrize("name", ["contamination", "false_alarm_rate"])
@pytest.mark.parametrize("scalar", [np.float16, np.float32])
def test_a_numpy_scalar_is_a_fraction_like_any_other(name, scalar):
    X = sample(0, 99)
    ours, expected = (RobustEnvelope(**{name: value}).fit(X) for value in (scalar(0.01), 0.01))
    assert ours.offset_ == expected.offset_


def test_a_remedy_quotes_a_numpy_bool():
    estimator = TylerCovariance(max_steps=1, store_precision=np.False_)
    with pytest.warns(tj.ConvergenceWarning, match="store_precision=False"):
        RobustEnvelope(estimator).fit(sample())
