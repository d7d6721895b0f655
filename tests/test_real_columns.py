"""These tests cover columns that are not continuous: flags, constants, dead units and holidays."""

import jax
import numpy as np
import pytest
from formulas import N, P, assert_close, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.covariance import LedoitWolf
from sklearn.metrics import roc_auc_score

import tyler_jax as tj
from tyler_jax.sklearn import HuberCovariance, RobustEnvelope, StudentTCovariance, TylerCovariance

R = np.random.default_rng
FORMS = ["cv", "auto", 0.1, "nonlinear"]
RISK = {"shrinkage": "nonlinear", "normalize": "variance"}

pytestmark = [pytest.mark.front_end, pytest.mark.filterwarnings("ignore:.*X is stale in")]


def with_flags(n=800, flags=3, fraction=0.04):
    g = R(1)
    return np.c_[g.normal(size=(n, 4)), g.random((n, flags)) < fraction]


def deviations(Q):
    return np.sqrt(np.diag(np.asarray(Q)).real)


def assert_within(ratios, factor):
    assert 1 / factor < np.min(ratios) and np.max(ratios) < factor


class TestTiedColumns:
    @pytest.mark.parametrize("shrinkage", FORMS)
    @pytest.mark.parametrize(("flags", "fraction"), [(3, 0.04), (20, 0.04), (20, 0.01), (8, 0.3)])
    def test_every_column_keeps_its_variance(self, shrinkage, flags, fraction):
        X = with_flags(1500, flags, fraction) * np.geomspace(1e-4, 1e4, 4 + flags) + 3
        for location in ("median", "mean"):
            fit = TylerCovariance(shrinkage=shrinkage, target="diagonal", location=location).fit(X)
            assert fit.converged_
            assert_within(deviations(fit.covariance_) / X.std(0), 1.25)

    @pytest.mark.parametrize("shrinkage", FORMS)
    @pytest.mark.parametrize("normalize", ["variance", "trace"])
    def test_the_other_scales_hold_beside_many_stale_columns(self, shrinkage, normalize):
        X = R(0).normal(size=(400, 5))
        X[:240, :3] = 0
        Q = tj.solve(X, shrinkage=shrinkage, target="diagonal", normalize=normalize).Q
        found = np.trace(Q) / 5 if normalize == "trace" else np.mean(X.var(0) / np.diag(Q))
        assert found == pytest.approx(1)
        assert_within(deviations(Q)[3:], 1.5)

    @pytest.mark.parametrize(("flags", "fraction"), [(2, 0.1), (5, 0.05)])
    def test_a_table_of_flags_alone(self, flags, fraction):
        X = with_flags(1000, flags, fraction)[:, 4:]
        assert_within(
            deviations(TylerCovariance(shrinkage="cv").fit(X).covariance_) / X.std(0), 1.3
        )

    @pytest.mark.filterwarnings("error")
    @pytest.mark.parametrize("shrinkage", FORMS)
    def test_the_coding_of_a_flag_does_not_matter_and_causes_no_warning(self, shrinkage):
        X, estimator = with_flags(200), TylerCovariance(shrinkage=shrinkage, target="diagonal")
        assert_close(estimator.fit(X).covariance_, estimator.fit(X + 1).covariance_)

    @pytest.mark.parametrize("estimator", [HuberCovariance(), StudentTCovariance(4)], ids=str)
    def test_a_collapse_onto_the_commonest_row_gets_a_warning(self, estimator):
        X = R(0).normal(size=(400, 5)) * (np.arange(400) >= 240)[:, None]
        with pytest.warns(UserWarning, match=r"far from the spread.*use TylerCovariance"):
            clone(estimator).set_params(shrinkage="cv").fit(X)
        assert_within(deviations(TylerCovariance(**RISK).fit(X).covariance_) / X.std(0), 1.2)

    def test_the_fit_solves_the_equation_for_some_diagonal_target(self):
        X = np.c_[with_flags(300), np.zeros(300)]
        fit = tj.solve(X, shrinkage=0.05, target="diagonal", location="median", tol=1e-12)
        Z, Q = X - np.asarray(fit.location), np.asarray(fit.Q)
        S = Z.T / np.asarray(fit.mahalanobis(X)) @ Z
        rest = (Q - S * Q[0, 1] / S[0, 1]) / np.outer(deviations(Q), deviations(Q))
        assert_close(rest, np.diag(np.diag(rest)))
        assert (np.diag(rest) > 0).all()

    def test_cv_is_the_fit_with_its_factor(self):
        X = with_flags(200)
        chosen = tj.solve(X, shrinkage="cv", location="median")
        given = tj.solve(X, shrinkage=chosen.shrinkage, target="diagonal", location="median")
        assert_close(chosen.Q, given.Q)

    @pytest.mark.all_backends
    def test_jit_and_its_gradient(self):
        X = np.c_[sample(), R(0).exponential(size=N) * (np.arange(N) < 9), np.full(N, 2.0)]
        options = {"shrinkage": "auto", "target": "diagonal", "normalize": "gaussian"}

        def loss(X):
            Q = tj.solve(X, location="mean", tol=1e-12, **options).Q
            return Q.sum(), Q

        gradient, Q = jax.jit(jax.grad(loss, has_aux=True))(X)
        assert_close(Q, loss(X)[1], 1e-10)
        step = R(1).normal(size=X.shape) * (X != 0) * (X != 2)
        slope = (loss(X + 1e-6 * step)[0] - loss(X - 1e-6 * step)[0]) / 2e-6
        assert np.vdot(gradient, step) == pytest.approx(float(slope), rel=1e-5)


class TestConstantColumns:
    @pytest.mark.parametrize(
        "estimator",
        [
            *(TylerCovariance(shrinkage=form, target="diagonal") for form in FORMS),
            TylerCovariance(**RISK),
            StudentTCovariance(shrinkage="cv"),
            HuberCovariance(shrinkage="cv"),
            RobustEnvelope(),
        ],
        ids=lambda estimator: str(estimator)[:60],
    )
    def test_they_leave_the_other_variances_alone(self, estimator):
        X = np.c_[R(4).normal(size=(600, 4)), np.ones((600, 20))]
        assert_within(deviations(estimator.fit(X).covariance_)[:4], 1.2)

    @pytest.mark.parametrize("shrinkage", FORMS)
    @pytest.mark.parametrize("value", [0.0, 1.0])
    def test_a_dead_unit_that_wakes_is_whitened_to_a_usual_size(self, shrinkage, value):
        H = R(6).gamma(2, size=(200, 32))
        H[:, 9] = value
        fit = tj.solve(H, shrinkage=shrinkage, target="diagonal", location="median")
        assert 0.02 < fit.whiten(H[0] + 0.05 * np.eye(32)[9])[9] < 0.5

    @settings(max_examples=20)
    @given(st.sampled_from(FORMS), st.floats(-13, 13), st.floats(-100, 100), st.integers(0, 99))
    def test_neither_the_common_unit_nor_the_value_matters(self, shrinkage, power, value, seed):
        X, unit = sample(seed) * [1, 1, 0, 1], 10.0**power
        options = {"shrinkage": shrinkage, "target": "diagonal", "location": "median"}
        first, second = X, X + np.eye(P)[2] * value
        moved = tj.solve(second * unit, normalize="gaussian", **options).Q / unit**2
        assert_close(moved, tj.solve(first, normalize="gaussian", **options).Q, 1e-6)

    @pytest.mark.parametrize("dtype", ["f4", "f8"])
    @pytest.mark.parametrize("fraction", [0.1, 0.5])
    def test_a_column_that_differs_by_rounding_is_constant(self, dtype, fraction):
        exact = np.c_[R(3).normal(size=(500, 2)), np.full(500, 0.3)].astype(dtype)
        exact[0, 0] = 8
        X = exact.copy()
        X[-int(500 * fraction) :, 2] = np.nextafter(exact[0, 2], 1, dtype=dtype)
        detector = RobustEnvelope(false_alarm_rate=0.01).fit(X)
        assert detector.dist_.argmax() == 0 and (detector.predict(X) < 0).mean() < 0.02
        assert detector.predict([[0, 0, 0.301]]) == -1
        fits = (tj.solve(A, shrinkage="cv", location="median").Q for A in (X, exact))
        assert_close(*fits, 1e-4)

    @pytest.mark.parametrize("shrinkage", ["cv", "nonlinear"])
    def test_the_returns_of_cash_are_constant(self, shrinkage):
        prices = 1.0001 ** np.arange(401)
        X = np.c_[R(0).normal(size=(400, 2)) / 100, np.tile(prices[1:] / prices[:-1] - 1, (3, 1)).T]
        fit = TylerCovariance(shrinkage=shrinkage, normalize="variance").fit(X)
        assert fit.converged_ and deviations(fit.covariance_).min() > 1e-3
        assert_within(deviations(fit.covariance_)[:2] / X.std(0)[:2], 1.1)

    def test_large_integers_are_not_rounded(self):
        steps = R(0).integers(-9, 10, (N, P))
        expected = tj.solve(steps, shrinkage=0.2, target="diagonal").Q
        options = {"shrinkage": 0.2, "target": "diagonal", "location": np.full(P, 1e9)}
        assert_close(tj.solve((steps + 10**9).astype("i4"), **options).Q, expected)

    @pytest.mark.all_backends
    @pytest.mark.parametrize("factor", [1e-25, 1e25])
    @pytest.mark.parametrize("shrinkage", [0.0, "cv"])
    def test_a_column_that_32_bits_cannot_square_is_named(self, factor, shrinkage):
        X = (sample() * [1, 1, factor, 1]).astype("f4")
        with pytest.raises(ValueError, match=r"of column 2, .* Rescale each column.*float64 data"):
            tj.solve(X, shrinkage=shrinkage)
        assert tj.solve(X / abs(X).max(0), shrinkage=shrinkage).converged
        assert tj.solve(X.astype(float), shrinkage=shrinkage).converged


class TestTheDetector:
    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"support_fraction": 0.75},
            {"estimator": TylerCovariance(shrinkage="auto", target="diagonal")},
        ],
        ids=lambda options: str(options)[:40],
    )
    def test_rare_flags_do_not_hide_an_outlier(self, options):
        X = with_flags()
        X[0] = [8, 0, 0, 0, 0, 0, 0]
        detector = RobustEnvelope(**options).fit(X)
        assert detector.dist_.argmax() == 0 and detector.support_.mean() > 0.95
        assert_within(deviations(detector.covariance_) / X.std(0), 1.5)
        assert_within(deviations(detector.raw_covariance_) / X.std(0), 1.7)

    @pytest.mark.parametrize("fraction", [None, 0.75])
    def test_a_survey_with_flags_counts_and_zero_inflated_amounts(self, fraction):
        g, n = R(0), 1200
        amounts = g.lognormal(size=(n, 2)) * (g.random((n, 2)) < [0.03, 0.2])
        X = np.c_[g.normal(size=(n, 2)), amounts, g.poisson(0.2, n), g.random((n, 3)) < 0.1]
        detector = RobustEnvelope(false_alarm_rate=0.01, support_fraction=fraction).fit(X[::2])
        assert (detector.predict(X[1::2]) < 0).mean() < 0.03
        assert (detector.predict(X[1::2] + 20 * np.eye(8)[0]) < 0).all()

    def test_a_given_estimator_is_not_blamed_for_the_floor_of_rare_values(self):
        X = np.c_[with_flags(1000, 1, 0.002), np.full(1000, 5)]
        assert (
            RobustEnvelope(TylerCovariance(shrinkage="cv")).fit(X).predict([[0, 0, 0, 0, 0, 5.5]])
            == -1
        )

    def test_levels_that_were_seen_once_do_not_raise_the_threshold(self):
        X = np.c_[R(0).normal(size=(200, 3)), np.eye(200, 4)]
        assert RobustEnvelope(false_alarm_rate=0.01).fit(X).predict(20 * np.eye(1, 7)) == -1

    def test_a_column_that_only_trimming_makes_constant_is_not_tiny(self):
        X = np.c_[R(0).normal(size=(400, 3)), np.arange(400) < 12]
        X[:12, 0] += 9
        detector = RobustEnvelope(false_alarm_rate=0.01, support_fraction=0.75).fit(X)
        assert not detector.support_[:12].any()
        assert_within(deviations(detector.covariance_)[3] / X[:, 3].std(), 1.5)
        assert detector.predict([[0, 20, 0, 0]]) == -1

    @pytest.mark.parametrize("unit", [1e-13, 1, 1e9])
    @pytest.mark.parametrize("fraction", [None, 0.75])
    def test_a_row_that_differs_in_a_constant_column_is_flagged(self, unit, fraction):
        X = np.c_[sample(), np.zeros(N), np.full(N, 2020)] * unit
        detector = RobustEnvelope(false_alarm_rate=0.05, support_fraction=fraction).fit(X)
        rows = detector.location_ + min(unit, 1) * np.eye(6)[4:] * [[1e-3], [max(unit, 1)]]
        assert (detector.predict(rows) == -1).all() and detector.predict([detector.location_]) == 1
        assert detector.contributions(rows).argmax(1).tolist() == [4, 5]
        scales = np.outer(*[deviations(detector.covariance_)] * 2)
        assert_close((detector.covariance_ / scales) @ (detector.precision_ * scales), np.eye(6))

    def test_sparse_relu_features(self):
        g = R(1)
        bias = g.uniform(-3, 0.5, 64)
        inputs = g.normal(size=(1500, 8)) @ g.normal(size=(8, 64)) / 3 + bias
        train, clean = np.split(np.maximum(inputs + 0.2 * g.normal(size=(1500, 64)), 0), [1000])
        rows, labels = np.r_[clean, g.permuted(clean, axis=0)], np.arange(1000) >= 500
        ours, peer = (
            roc_auc_score(labels, each.fit(train).mahalanobis(rows))
            for each in (RobustEnvelope(), LedoitWolf())
        )
        assert ours > peer - 0.02


class TestRisk:
    @pytest.mark.parametrize("offset", [0, -1e-4, 1])
    def test_closed_markets(self, offset):
        X = R(8).normal(size=(730, 12)) / 100
        X[np.arange(730) % 7 > 4, 2:] = 0
        assert_within(
            deviations(TylerCovariance(**RISK).fit(X + offset).covariance_) / X.std(0), 1.25
        )

    def test_one_wrong_price_among_two_assets(self):
        X = R(0).normal(size=(400, 2))
        X[7, 0] = 1e4
        with pytest.warns(UserWarning, match="In column 0, row 7"):
            assert_within(deviations(TylerCovariance(**RISK).fit(X).covariance_), 1.15)

    @pytest.mark.parametrize("gaps", [False, True])
    def test_one_wrong_price_moves_no_other_asset(self, gaps):
        X = R(9).standard_t(5, (400, 25)) / 100
        X, options = (with_gaps(X), {"nan_policy": "marginalize"}) if gaps else (X, {})
        before = np.diag(TylerCovariance(**RISK, **options).fit(X).covariance_)
        X[100, 3] = 9
        with pytest.warns(UserWarning, match=r"variance of column 3 is .* row 100 has 9") as caught:
            after = TylerCovariance(**RISK, **options).fit(X).covariance_
        assert len(caught) == 1
        assert_within(np.diag(after) / before, 1.15)
        with pytest.warns(UserWarning, match=r"^Member 1 of the batch: .* of column 3 is"):
            tj.solve([np.clip(X, -0.05, 0.05), X], location="median", **RISK, **options)
