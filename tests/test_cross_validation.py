"""These tests cover `shrinkage="cv"`, its `"gaussian"` scale, and `target="identity"`."""

import itertools

import jax
import numpy as np
import pytest
from equations import true_residual
from formulas import N, P, assert_close, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.covariance import ledoit_wolf

import tyler_jax as tj
from tyler_jax.sklearn import RobustEnvelope, TylerCovariance

CV = {"shrinkage": "cv", "location": "median"}


def factor_rows(seed, n, p, noise=1.0, df=np.inf):
    """Return rows with three factors, and their true covariance."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((3, p))
    X = rng.standard_normal((n, 3)) @ loadings + noise * rng.standard_normal((n, p))
    if df < np.inf:
        X /= np.sqrt(rng.chisquare(df, (n, 1)) / df)
    return X, loadings.T @ loadings + noise**2 * np.eye(p)


def stein_loss(Q, truth):
    values = np.linalg.eigvals(np.linalg.solve(truth, np.asarray(Q))).real
    return -np.log(values / values.mean()).sum()


def logit_by_refits(X):
    """Return the logit of the best β, by fitting again without each row as the docs describe."""
    (n, p), logits = X.shape, np.arange(-14, 7.5, 0.5)
    d = (abs(X - np.median(X.real, 0) - 1j * np.median(X.imag, 0)) ** 2).sum(1)
    for _ in range(2):
        c = 1 / np.maximum(d, np.median(d) / 10)
        c /= c.sum()
        level = c @ (abs(X - c @ X) ** 2).sum(1) / p
        distances, log_dets = np.empty((2, len(logits), n))
        for i in range(n):
            others = np.where(np.arange(n) == i, 0, c)
            Z = X - others @ X / others.sum()
            values, V = np.linalg.eigh((Z.T * others) @ Z.conj())
            shrunk = (
                np.outer(special.expit(-logits), values) + level * special.expit(logits)[:, None]
            )
            distances[:, i] = (abs(V.conj().T @ Z[i]) ** 2 / shrunk).sum(1)
            log_dets[:, i] = np.log(shrunk).sum(1)
        loss = p * np.log(distances @ c) + log_dets.mean(1)
        best = np.flatnonzero(loss <= loss.min() + max(p / n - 1, 0) / 2)[-1]
        d = distances[best]
    return logits[best]


@pytest.mark.kernel
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize(("n", "p"), [(40, 6), (14, 12), (10, 40)])
def test_the_factor_is_the_one_that_refits_choose(n, p, complex_):
    for seed in range(3):
        X = factor_rows(seed, n, p, 0.5, df=4)[0] + 3
        X = X + 1j * factor_rows(seed + 9, n, p)[0] if complex_ else X
        rho = tj.solve(X, family=tj.Huber(), target="identity", **CV).shrinkage
        assert special.logit(float(rho)) == pytest.approx(logit_by_refits(X))


@pytest.mark.kernel
def test_every_combination_is_the_fit_with_its_factor():
    every = itertools.product(
        [None, tj.StudentT("auto"), tj.Huber()],
        [None, "median", "joint"],
        [None, "identity", np.cov(sample(1, 9).T)],
        ["plain", "complex", "weights", "gaps", "rank"],
    )
    for family, location, target, kind in every:
        X = sample(complex_=kind == "complex") * [1, 2, 3, 4]
        options = {"family": family, "location": location, "target": target}
        if kind == "weights":
            options["weights"] = np.arange(N) % 3
        if kind == "gaps" and family != tj.Huber():
            X, options["nan_policy"] = with_gaps(X), "marginalize"
        if kind == "rank":
            X[:, 3], options["rank"] = X[:, 1] + X[:, 2], "auto"
        result = tj.solve(X, shrinkage="cv", **options)
        gaussian = tj.solve(X, shrinkage="cv", normalize="gaussian", **options)
        options["target"] = "diagonal" if target is None else target
        assert 1e-3 < result.shrinkage < 1
        assert true_residual(result, X, **options) <= 1e-8
        assert_close(result.Q, tj.solve(X, shrinkage=float(result.shrinkage), **options).Q)
        # Held-out rows are a little further out than the rows that a fit has seen.
        seen = tj.solve(X, shrinkage=float(result.shrinkage), normalize="gaussian", **options)
        assert_close(gaussian.Q / np.trace(gaussian.Q), seen.Q / np.trace(seen.Q))
        assert 1 < (np.trace(gaussian.Q) / np.trace(seen.Q)).real < 1.35


@pytest.mark.kernel
@pytest.mark.parametrize("family", [None, tj.StudentT(4.0)], ids=repr)
def test_the_identity_is_the_matrix(family):
    options = {"family": family, "location": "joint", "shrinkage": "auto"}
    named, formed = (tj.solve(sample() * 1e9, target=T, **options) for T in ("identity", np.eye(P)))
    assert_close(named.Q, formed.Q)
    assert float(named.f) == pytest.approx(float(formed.f))


@pytest.mark.kernel
@pytest.mark.parametrize(("n", "p"), [(12, 120), (40, 40), (250, 10)])
def test_it_is_as_accurate_as_ledoit_wolf(n, p):
    ours = theirs = 0
    for seed in range(4):
        X, truth = factor_rows(seed, n, p, 2.0, df=4)
        ours += stein_loss(tj.solve(X, target="identity", **CV).Q, truth)
        theirs += stein_loss(ledoit_wolf(X)[0], truth)
    assert ours < 0.9 * theirs


@pytest.mark.kernel
@pytest.mark.parametrize(
    "options",
    [{}, {"target": "identity", "location": "joint"}, {"family": tj.Huber(), "location": None}],
    ids=str,
)
def test_new_rows_have_the_distances_of_normal_data(options):
    for noise, (n, p) in itertools.product([0.1, 1e3], [(30, 200), (60, 30)]):
        X = factor_rows(0, n + 300, p, noise)[0]
        fit = tj.solve(X[:n], normalize="gaussian", **CV | options)
        assert 0.85 < np.median(fit.mahalanobis(X[n:])) / stats.chi2.median(p) < 1.2


@pytest.mark.kernel
def test_dependent_rows_and_columns_do_not_look_well_predicted():
    X = factor_rows(0, 330, 120)[0]
    X, new = X[:30], X[30:]
    options = {"shrinkage": "cv", "normalize": "gaussian", "target": "identity"}
    plain = tj.solve(X, location="median", **options)
    assert_close(tj.solve(np.r_[X, X[::-1]], location="median", **options).Q, plain.Q)
    centred = tj.solve(X - X.mean(0), **options)
    assert 0.85 < np.median(centred.mahalanobis(new - X.mean(0))) / stats.chi2.median(120) < 1.2
    some_twice = tj.solve(np.r_[X, X[:10]], location="median", **options)
    for fit in centred, some_twice:
        assert abs(special.logit(float(fit.shrinkage)) - special.logit(float(plain.shrinkage))) < 1

    tall = factor_rows(0, 20, 12)[0]
    referenced = (tall - tall.mean(1, keepdims=True)).astype("f4").astype(float)
    for dependent in np.c_[tall, np.zeros(20)], np.c_[tall, tall[:, 0]], referenced:
        assert tj.solve(dependent, **CV).shrinkage > tj.solve(tall, **CV).shrinkage / 3


@pytest.mark.kernel
@pytest.mark.parametrize("dtype", "fd")
def test_rows_of_almost_no_weight_hardly_change_the_factor(dtype):
    X, w = factor_rows(0, 60, 150)[0].astype(dtype), 0.4 ** (np.arange(60) / 2)
    rhos = [tj.solve(X[:n], weights=w[:n], **CV).shrinkage for n in (20, 60)]
    assert abs(np.ptp(special.logit(np.array(rhos, float)))) <= 0.5


@pytest.mark.kernel
def test_a_row_with_half_of_the_weight_does_not_inflate_the_scale():
    X = factor_rows(0, 240, 150)[0]
    options = {"weights": 0.5 ** np.arange(40), "target": "identity", "normalize": "gaussian"}
    assert 1 / 3 < np.median(tj.solve(X[:40], **CV | options).mahalanobis(X[40:])) / 150 < 3


@pytest.mark.kernel
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([(N, P), (9, 20)]))
def test_units_order_and_integer_weights_change_nothing_else(seed, shape):
    rng, X = np.random.default_rng(seed), sample(seed, *shape)
    units, w = 10 ** rng.uniform(-6, 6, shape[1]), rng.integers(1, 3, shape[0])
    weighted = tj.solve(X, weights=w, normalize="gaussian", tol=1e-11, **CV)
    repeated = rng.permutation(X.repeat(w, 0)) * units
    other = tj.solve(repeated, normalize="gaussian", tol=1e-11, **CV)
    assert_close(other.Q / np.outer(units, units), weighted.Q)


@pytest.mark.kernel
def test_it_converges_in_32_bits_on_nearly_singular_data_with_a_wild_row():
    for n, p in (30, 300), (200, 10):
        X = factor_rows(0, n, p, 1e-3)[0].astype("f4")
        X[0] *= 1e25
        fit = tj.solve(X, normalize="gaussian", **CV)
        assert fit.converged and fit.Q.dtype == np.float32
        assert 0.5 < np.median(fit.mahalanobis(X[1:])) / p < 1.5


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (sample(0, 2 * N).reshape(2, N, P), {"family": tj.StudentT(4.0), "location": None}),
        (
            with_gaps(sample()),
            {"location": None, "nan_policy": "marginalize", "target": "identity"},
        ),
    ],
    ids=["batch", "gaps"],
)
def test_the_jax_program_and_its_gradient(X, options):
    rng = np.random.default_rng(0)
    given, probe = (X, 1 + rng.random(N)), rng.standard_normal((*X.shape[:-2], P, P))

    def loss(X, weights):
        result = tj.solve(X, weights=weights, normalize="gaussian", tol=1e-12, **CV | options)
        return (result.Q * probe).sum(), result

    gradients, result = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*given)
    assert result.converged.all()
    assert_close(result.Q, loss(*given)[1].Q, 1e-10)
    for k, step in enumerate([rng.standard_normal(X.shape), rng.random(N)]):
        ends = [loss(*given[:k], given[k] + h * step, *given[k + 1 :])[0] for h in (1e-6, -1e-6)]
        slope = (np.asarray(gradients[k]) * step).sum()
        assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-4, abs=1e-7)


@pytest.mark.front_end
def test_it_is_the_fallback_for_too_few_rows():
    X = np.random.default_rng(0).standard_normal((200, 300))
    with pytest.warns(UserWarning, match='shrinkage="cv" is used'):
        fit = TylerCovariance().fit(X[:100])
    assert_close(fit.covariance_, TylerCovariance(shrinkage="cv").fit(X[:100]).covariance_)
    assert np.linalg.cond(fit.covariance_) < 4
    assert np.median(fit.mahalanobis(X[100:])) == pytest.approx(300, rel=0.1)


@pytest.mark.front_end
def test_the_detector_sees_a_row_without_the_factors_and_a_faulty_sensor():
    for seed in range(5):
        X = factor_rows(seed, 24, 300)[0]
        X[0] = 2 * np.random.default_rng(seed + 99).normal(size=300)
        assert RobustEnvelope().fit(X).dist_.argmax() == 0
        X = factor_rows(seed, 300, 10, 0.01)[0]
        X[100:, seed] += 0.15
        assert (
            RobustEnvelope(false_alarm_rate=0.01).fit(X[:100]).predict(X[100:]) < 0
        ).mean() > 0.9


@pytest.mark.front_end
def test_a_small_factor_does_not_collapse_a_column_of_rare_ones():
    rng = np.random.default_rng(1)
    X = np.c_[factor_rows(1, 800, 6, 0.01)[0], rng.random((800, 3)) < 0.04]
    fit = TylerCovariance(shrinkage="cv").fit(X)
    assert fit.shrinkage_ < 0.01
    assert (abs(np.log(np.sqrt(np.diag(fit.covariance_)) / X.std(0))) < np.log(1.5)).all()
