"""Student t and Huber fits must solve their equations, and match R, pyRiemann and SciPy."""

import formulas
import jax
import numpy as np
import pytest
import r_results
from equations import assert_solves, true_residual
from formulas import N, P, assert_close, sample
from pyriemann.geometry.covariance import covariance_mest
from scipy import stats
from sklearn import datasets

import tyler_jax as tj

FAMILIES = [tj.StudentT(3.0), tj.StudentT("auto"), tj.Huber(0.8)]
COUNTS = np.random.default_rng(0).integers(0, 4, N)


@pytest.fixture(params=FAMILIES, ids=repr)
def family(request):
    return request.param


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("location", [None, "joint"])
def test_equations_hold(family, complex_, location):
    for size in (1.0, 1e-9, 1e9):
        X = size * sample(complex_=complex_) * [1, 10, 100, 1000]
        X[0], X[1] = 0, 1e12 * X[1]
        assert assert_solves(X, family=family, location=location, weights=COUNTS).num_steps < 60


@pytest.mark.smoke
def test_32_bits_with_a_no_data_value(family, in_32_bits):
    X = sample(0, 300).astype(np.float32) + 3
    X[0] = np.finfo(np.float32).min
    assert assert_solves(X, 1e-4, family=family, location="joint").Q.dtype == np.float32


def test_plain_iteration_agrees(family):
    fast, slow = (
        assert_solves(sample(), variant=v, family=family, location="joint") for v in ("auto", "fpi")
    )
    assert_close(slow.Q, fast.Q)


def test_integer_weights_equal_repeated_rows_and_a_start_at_the_solution_stays(family):
    options = {"family": family, "location": "joint"}
    weighted = tj.solve(sample(), weights=COUNTS, **options)
    assert_close(tj.solve(np.repeat(sample(), COUNTS, axis=0), **options).Q, weighted.Q)
    if family.parameter != "auto":
        start = tj.solve(sample(), family=family, tol=1e-11).Q
        assert tj.solve(sample(), family=family, init=start).num_steps == 0


@pytest.mark.parametrize("family", FAMILIES[::2], ids=repr)
def test_shrinkage_gives_an_estimator_for_fewer_rows_than_columns(family):
    assert_solves(sample(0, 10, 20), family=family, shrinkage=0.3)
    assert_solves(1e4 * sample(0, 10, 20, True), family=family, shrinkage=0.3, location="joint")


def test_a_shrunk_fit_of_df_and_a_likelihood_with_no_maximum():
    options = {"family": tj.StudentT("auto"), "shrinkage": 0.1, "location": "joint"}
    assert_solves(sample(), **options)
    with pytest.raises(tj.NoSolutionError, match=r"df falls to 0.*StudentT\(4\)"):
        tj.solve(sample(0, 10, 20), **options)


def test_scales():
    X, family = sample(), tj.StudentT(3.0)
    own = np.asarray(tj.solve(X, family=family, location="median").Q)
    for normalize, measure, expected in [
        ("trace", lambda r: np.trace(r.Q), P),
        ("det", lambda r: np.linalg.det(r.Q), 1),
        ("gaussian", lambda r: np.median(r.mahalanobis(X)), stats.chi2.median(P)),
    ]:
        result = tj.solve(X, family=family, location="median", normalize=normalize)
        assert measure(result) == pytest.approx(expected)
        assert_close(formulas.at_trace_p(result.Q), formulas.at_trace_p(own))


def test_objectives():
    X = 1e5 * sample()
    for family in FAMILIES[:2]:
        fit = tj.solve(X, family=family, location="joint")
        density = stats.multivariate_t(np.asarray(fit.location), np.asarray(fit.Q), float(fit.df))
        assert float(fit.f) == pytest.approx(-2 * density.logpdf(X).mean() - P * np.log(2 * np.pi))
    fit, c = tj.solve(X, family=tj.Huber(0.8)), stats.chi2.ppf(0.8, P)
    d, b = formulas.distances(X, fit.Q), stats.chi2.cdf(c, P + 2) + c * 0.2 / P
    loss = np.where(d < c, d, c + c * np.log(d / c)) / b
    assert float(fit.f) == pytest.approx(loss.mean() + np.linalg.slogdet(fit.Q)[1])


@pytest.mark.parametrize(
    ("data", "name"),
    [(d, n) for d in ("iris", "wine") for n in ("t1_joint", "t4_joint", "t4_mean", "huber_joint")]
    + [("wine", "t_mle")],
)
def test_it_matches_r(data, name):
    X, (location, scatter, df) = (
        getattr(datasets, f"load_{data}")().data,
        r_results.family(data, name),
    )
    family = tj.Huber(0.9) if df is None else tj.StudentT("auto" if "mle" in name else df)
    result = tj.solve(X, family=family, location=X.mean(0) if "mean" in name else "joint")
    np.testing.assert_allclose(result.location, location, rtol=1e-6)
    r_results.assert_close_in_units(result.Q, scatter)
    assert df is None or float(result.df) == pytest.approx(df, rel=1e-5)


@pytest.mark.filterwarnings("ignore:`xpx:DeprecationWarning")
@pytest.mark.parametrize("complex_", [False, True])
def test_pyriemann(complex_):
    X, options = (
        sample(complex_=complex_),
        {"tol": 1e-12, "n_iter_max": 1000, "assume_centered": True},
    )
    expected = covariance_mest(X.T, "stu", nu=8, **options)
    assert_close(tj.solve(X, family=tj.StudentT(8 if complex_ else 4)).Q, expected)


def test_df_is_recovered_and_ends_at_its_cap_on_light_tails():
    options, rng = {"family": tj.StudentT("auto"), "location": "joint"}, np.random.default_rng(0)
    for df in (1.5, 4, 10):
        result = assert_solves(tj.datasets.student_t(0, 40_000, 5, df=df) + 3, **options)
        assert float(result.df) == pytest.approx(df, rel=0.05)
    assert assert_solves(rng.standard_normal((40_000, 5)), **options).df > 200
    assert assert_solves(rng.uniform(size=(40_000, 5)), **options).df == 1000


@pytest.mark.parametrize(
    ("kind", "values"), [(tj.StudentT, [1.0, 30.0]), (tj.Huber, [0.05, 0.999])]
)
def test_parameters_are_traced_and_per_member(kind, values):
    X, values = np.stack([sample(0), sample(1)]), np.array(values)
    mapped = jax.jit(jax.vmap(lambda x, family: tj.solve(x, family=family)))(X, kind(values))
    assert_close(tj.solve(X, family=kind(values)).Q, mapped.Q)
    for k in range(2):
        member = jax.tree.map(lambda a, k=k: np.asarray(a)[k], mapped)
        assert true_residual(member, X[k], kind(values[k])) <= 1e-8


@pytest.mark.parametrize(
    ("family", "message"),
    [
        *((tj.StudentT(df), "df must be positive") for df in (0, -1.0, np.nan, np.inf, None)),
        *((tj.Huber(q), "q must lie") for q in (0, 1, 1.5)),
        (tj.StudentT("mle"), "Unknown df"),
        ("huber", "Unknown family"),
    ],
    ids=repr,
)
def test_a_bad_family_is_named(family, message):
    with pytest.raises(ValueError, match=message):
        tj.solve(sample(), family=family)


def test_a_bad_parameter_on_a_device_sets_the_status():
    family = tj.StudentT(jax.numpy.array(-1.0))
    assert tj.solve(sample(), family=family, throw=False).status == tj.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="df must be positive"):
        tj.solve(sample(), family=family)


@pytest.mark.parametrize("family", [tj.StudentT(1.0), tj.Huber(0.5)], ids=repr)
def test_too_many_rows_in_a_subspace_have_no_estimator(family):
    in_a_plane, at_a_point = sample(), sample()
    in_a_plane[:56, 0] = in_a_plane[:56, 1]
    at_a_point[:40] = 0.7
    for X, location in ((in_a_plane, None), (at_a_point, "joint")):
        with pytest.raises(tj.NoSolutionError, match=r'one subspace.*shrinkage="cv"'):
            tj.solve(X, family=family, location=location)
        fit = tj.solve(X, family=family, location=location, shrinkage="auto", target="diagonal")
        assert fit.converged
