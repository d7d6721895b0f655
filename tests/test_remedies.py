"""Each test follows the advice of an error or a warning, and checks that it works."""

import dataclasses
import re
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulas import N, P, sample, with_gaps
from pyriemann.classification import MDM
from scipy import sparse
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.preprocessing import scale

import tyler_jax as tj
from tyler_jax._dispatch.request import checked_request
from tyler_jax._inputs.checks import Inputs
from tyler_jax._report.messages import report
from tyler_jax.skfolio import RobustCovariance
from tyler_jax.sklearn import (
    Covariances,
    HuberCovariance,
    RobustEnvelope,
    StudentTCovariance,
    TylerCovariance,
)

pytestmark = pytest.mark.front_end


def repeated():
    """Return data with so many equal rows that Tyler's estimator does not exist."""
    X = sample()
    X[:20] = X[0]
    return X


def overwritten(*places, value=np.nan):
    """Return the usual sample with `value` at each of these indices."""
    X = sample()
    for place in places:
        X[place] = value
    return X


def with_infinity():
    X = pd.DataFrame(sample()).convert_dtypes()
    X.iloc[3, 1] = np.inf
    return X


@pytest.mark.parametrize(
    ("X", "options", "count"),
    [
        (pd.DataFrame(with_gaps(sample())), {}, 2),
        (np.ma.masked_invalid(with_gaps(sample())), {}, 2),
        (with_gaps(sample()), {"variant": tj.Anderson(mixing="weights")}, 1),
        (with_gaps(sample()), {"family": tj.Huber()}, 1),
        (with_gaps(sample() * [1, 1, 0, 1]), {"nan_policy": "marginalize"}, 1),
        (with_infinity(), {}, 1),
        (sample() * [1, 1, 0, 1], {}, 2),
        (sample(0, 3, 4), {}, 1),
        (sample(0, 3, 4), {"family": tj.Huber()}, 1),
        (repeated(), {}, 1),
        (repeated(), {"family": tj.StudentT(0.1)}, 1),
        (overwritten(np.s_[3:, 2]), {"nan_policy": "marginalize"}, 1),
        (sample(), {"location": np.full(P, np.nan)}, 1),
        (sample(), {"shrinkage": "auto", "family": tj.Huber()}, 1),
        (with_gaps(sample()), {"nan_policy": "marginalize", "rank": 2}, 1),
    ],
)
def test_every_keyword_that_a_message_offers_is_a_remedy(X, options, count):
    with pytest.raises(ValueError) as caught:
        tj.solve(X, **options)
    advice = re.split(r"[.:] (?=[A-Z])", str(caught.value), maxsplit=1)[1]
    remedies = re.findall(r'\b\w+=(?:"\w+"|0\.\d+|np\.isfinite\S+ \S+\(axis=-1\))', advice)
    assert len(remedies) == count
    for remedy in remedies:
        assert tj.solve(X, **options | eval(f"dict({remedy})")).converged


X = sample()
FRAME = pd.DataFrame(X, columns=list("abcd"))
CENTRE = FRAME.median().rename({"a": "z"})
NEVER_TOGETHER = overwritten(np.s_[:30, 1], np.s_[30:, 3])
AT_THE_CENTRE = overwritten(np.s_[:20], value=0)
CYCLING = np.r_[sample(8, 12, 2), [[np.nan, 0.1]]]
MARGINALIZE = {"nan_policy": "marginalize"}
SKIP = np.arange(N) != 7

# Each case has the advice, the data and options that provoke it, and those that follow it.
ERRORS = [
    (r"pass X\.T", X.T, {}, X, {}),
    (r"X\[:, None\]", X[:, 0], {}, X[:, 0][:, None], {}),
    ("reduce the dimension", np.tile(X[:9], 17_000), {}, X[:9], {}),
    (r"X\.toarray", sparse.csr_array(X), {}, sparse.csr_array(X).toarray(), {}),
    ("padding rows", [X, X[1:]], {}, [X, overwritten(7)], {"weights": [[1] * N, SKIP]}),
    ("Drop or encode", FRAME.assign(e="text"), {}, FRAME, {}),
    ("as an array", pl.DataFrame({"a": X.reshape(3, 20, P)}), {}, X.reshape(3, 20, P), {}),
    (r"location\.to_numpy", FRAME, {"location": CENTRE}, FRAME, {"location": CENTRE.to_numpy()}),
    ("the same labels", FRAME, {"location": CENTRE}, FRAME, {"location": FRAME.median()}),
    ("an earlier Q", X, {"init": -np.eye(P)}, X, {"init": np.cov(X.T)}),
    (
        r"weights with shape \(2, 1, 60\)",
        X.reshape(1, N, P).repeat(3, 0),
        {"weights": np.ones((2, N))},
        X.reshape(1, N, P).repeat(3, 0),
        {"weights": np.ones((2, 1, N))},
    ),
    ("Rescale the data", X * 1e200, {"family": tj.Huber()}, X, {"family": tj.Huber()}),
    ("Drop constant", X * [1, 1, 0, 1], {}, X[:, [0, 1, 3]], {}),
    ("repeated rows", repeated(), {}, np.unique(repeated(), axis=0), {}),
    ("Drop one of them", NEVER_TOGETHER, MARGINALIZE, NEVER_TOGETHER[:, :3], MARGINALIZE),
    (
        "Drop it",
        overwritten(np.s_[:, 0]),
        MARGINALIZE,
        overwritten(np.s_[:, 0])[:, 1:],
        MARGINALIZE,
    ),
    (
        "set them to NaN",
        overwritten(np.s_[:20], value=-3e38),
        {},
        overwritten(np.s_[:20]),
        {"nan_policy": "omit"},
    ),
    (
        r"tj\.StudentT\(4\)",
        AT_THE_CENTRE,
        {"family": tj.StudentT("auto")},
        AT_THE_CENTRE,
        {"family": tj.StudentT(4)},
    ),
    (
        'mixing="auto"',
        X,
        {"variant": tj.Anderson(mixing="weights"), "shrinkage": 0.1},
        X,
        {"variant": tj.Anderson(mixing="auto"), "shrinkage": 0.1},
    ),
    (r"tj\.Huber\(0\.9\)", X, {"family": "huber"}, X, {"family": tj.Huber(0.9)}),
    ("such as 0.9", X, {"family": tj.Huber(1)}, X, {"family": tj.Huber(0.9)}),
    ('or "auto"', X, {"family": tj.StudentT(0)}, X, {"family": tj.StudentT("auto")}),
    ('or "auto"', X, {"rank": 5}, X, {"rank": "auto"}),
    ("Leave rank out", X, {"shrinkage": "nonlinear", "rank": 2}, X, {"shrinkage": "nonlinear"}),
    ('or be "cv"', X, {"shrinkage": 2}, X, {"shrinkage": "cv"}),
]


@pytest.mark.parametrize("case", ERRORS, ids=lambda case: case[0])
def test_errors_of_solve(case):
    advice, data, options, better_data, better_options = case
    with pytest.raises((ValueError, TypeError), match=advice):
        tj.solve(data, **options)
    assert tj.solve(better_data, **better_options).converged.all()


def test_a_batch_without_throw():
    batch = np.stack([X, repeated()])
    with pytest.raises(tj.NoSolutionError, match="throw=False"):
        tj.solve(batch)
    assert tj.solve(batch, throw=False).converged.tolist() == [True, False]


@pytest.mark.all_backends
def test_what_32_bits_cannot_hold():
    for data, options in [(X * 1e100, {}), (X + 1e6, {"location": "median"})]:
        with jax.enable_x64(False):
            with pytest.raises(ValueError, match=r"Rescale and centre.*jax_enable_x64"):
                tj.solve(data, **options)
            assert tj.solve((data - data.mean(0)) / data.std(), **options).converged
        assert tj.solve(data, **options).converged


WARNINGS = [
    ("Raise max_steps", X, {"max_steps": 1}, X, {"max_steps": 99}),
    ('variant="auto"', X, {"variant": "fpi", "max_steps": 15}, X, {"max_steps": 15}),
    ("Raise tol", X, {"tol": 0}, X, {"tol": 1e-12}),
    ("remove offsets", X + 1e11, {"location": "joint"}, X + 1e11 - 1e11, {"location": "joint"}),
    (
        "circle a data point",
        CYCLING,
        {"location": "joint", **MARGINALIZE},
        CYCLING,
        {"location": "median", **MARGINALIZE},
    ),
    ("pass float64", X.astype("f4"), {"tol": 1e-8}, X, {"tol": 1e-8}),
    (
        'shrinkage="cv"',
        overwritten(np.s_[:15], value=1),
        {"variant": "fpi"},
        overwritten(np.s_[:15], value=1),
        {"variant": "fpi", "shrinkage": "cv"},
    ),
]


@pytest.mark.parametrize("case", WARNINGS, ids=lambda case: case[0])
def test_warnings_of_solve(case):
    advice, data, options, better_data, better_options = case
    with pytest.warns(tj.ConvergenceWarning, match=advice):
        tj.solve(data, **options)
    assert tj.solve(better_data, **better_options).converged


def test_the_other_public_functions():
    for call in (
        tj.spatial_median,
        lambda X, **options: tj.residual(X, np.eye(P), **options),
        lambda X, **options: tj.Problem.from_samples(X, **options).c,
    ):
        with pytest.raises(ValueError, match="weights of 0"):
            call(overwritten(7))
        assert np.isfinite(call(overwritten(7), weights=SKIP)).all()
    with pytest.warns(tj.ConvergenceWarning, match="Raise tol, remove offsets"):
        tj.spatial_median(X + 1e11)
    assert abs(tj.spatial_median(X + 1e11, tol=1e-3) - 1e11 - tj.spatial_median(X)).max() < 1e-2
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        tj.Problem.from_samples(X[None])
    assert jax.vmap(tj.Problem.from_samples)(X[None]).c.shape == (1, N)


def test_the_methods_of_a_result():
    fit = tj.solve(X)
    with pytest.raises(ValueError, match='nan_policy="marginalize"'):
        fit.mahalanobis(NEVER_TOGETHER, nan_policy="raise")
    assert np.isfinite(fit.mahalanobis(NEVER_TOGETHER, nan_policy="marginalize")).all()
    with pytest.raises(ValueError, match="without `rank`"):
        tj.solve(X, rank=3).impute(NEVER_TOGETHER)
    assert np.isfinite(fit.impute(NEVER_TOGETHER)).all()


def test_the_estimators():
    r = np.random.default_rng(19)
    table = np.c_[r.random((150, 3)) < [0.15, 0.4, 0.25], r.lognormal(6.5, 0.8, 150)]
    uneven, heavy = X * [1, 1, 1, 1e4], tj.datasets.student_t(0, 300, 3, df=1)
    joint, shrunk = TylerCovariance(location="joint"), TylerCovariance(shrinkage=0.5)
    unit_free, wide = TylerCovariance(shrinkage="auto", target="diagonal"), sample(0, 20, 80)
    cv = TylerCovariance(shrinkage="cv")
    for advice, estimator, data, better, better_data in [
        ("Drop such columns", TylerCovariance(), table, TylerCovariance(), table[:, 3:]),
        ('use location="joint"', TylerCovariance(location=X[0] + 99), X, joint, X),
        ("Standardise the columns", shrunk, uneven, shrunk, scale(uneven)),
        ('target="diagonal"', shrunk, uneven, unit_free, uneven),
        ('set shrinkage="cv"', TylerCovariance(), X[:4], cv, X[:4]),
        (
            'normalize="variance"',
            unit_free,
            wide,
            clone(unit_free).set_params(normalize="variance"),
            wide,
        ),
        ('use shrinkage="cv"', unit_free, wide, cv, wide),
        ("fix df above 2", StudentTCovariance(), heavy, StudentTCovariance(3), heavy),
    ]:
        with pytest.warns(UserWarning, match=advice):
            estimator.fit(data)
        assert better.fit(better_data).converged_
    with pytest.raises(ValueError, match='nan_policy="marginalize"'):
        TylerCovariance(nan_policy="omit").fit(X).score(NEVER_TOGETHER)
    assert np.isfinite(TylerCovariance(**MARGINALIZE).fit(X).score(NEVER_TOGETHER))


def test_an_estimator_is_told_its_own_keywords():
    with pytest.raises(tj.NoSolutionError, match="as in df=4") as caught:
        StudentTCovariance().fit(AT_THE_CENTRE)
    assert "family" not in str(caught.value)
    assert StudentTCovariance(df=4).fit(AT_THE_CENTRE).converged_
    with pytest.raises(ValueError, match="pass sample_weight=") as caught:
        TylerCovariance().fit(with_infinity())
    weights = np.isfinite(np.asarray(with_infinity(), complex)).all(axis=-1)
    assert TylerCovariance().fit(with_infinity(), sample_weight=weights).converged_
    with pytest.raises(ValueError, match=r'"marginalize" \(with StudentTCovariance\)'):
        HuberCovariance(nan_policy="omit").fit(X).score(NEVER_TOGETHER)


def test_the_detector():
    unit_free = {"shrinkage": "cv"}
    rare, plane = np.c_[X, np.arange(N) == 0], X * [1, 1, 0, 1]
    plane[:10] = 1e3 + X[:10]
    low = TylerCovariance(rank=3, nan_policy="omit")
    for advice, options, data, better, better_data in [
        ("at least 1/61", {"false_alarm_rate": 0.01}, X, {"false_alarm_rate": 1 / 61}, X),
        ("at least 99 rows", {"false_alarm_rate": 0.01}, sample(0, 98), {}, sample(0, 99)),
        (r"in \(0, 0.5\]", {"contamination": "auto"}, X, {"contamination": 0.5}, X),
        (r"in \(0, 1\], or None", {"support_fraction": 75}, X, {"support_fraction": 1}, X),
        (r"TylerCovariance\(\)", {"estimator": "mcd"}, X, {"estimator": TylerCovariance()}, X),
        (
            r'RobustEnvelope\(estimator=TylerCovariance\(shrinkage="cv", nan_policy="omit"\)\)',
            {},
            overwritten((0, 0)),
            {"estimator": TylerCovariance(**unit_free, nan_policy="omit")},
            overwritten((0, 0)),
        ),
        ("false_alarm_rate=0.1", {}, rare[:9], {"false_alarm_rate": 0.1}, rare[:9]),
        (
            "in place of rank",
            {"estimator": low},
            overwritten((0, 0)),
            {"estimator": TylerCovariance(**unit_free, nan_policy="omit")},
            overwritten((0, 0)),
        ),
        (
            r'rows that support_fraction keeps: .*shrinkage="cv"',
            {"estimator": TylerCovariance(), "support_fraction": 0.7},
            plane,
            {"estimator": TylerCovariance(**unit_free)},
            plane,
        ),
    ]:
        with pytest.raises((ValueError, TypeError), match=advice):
            RobustEnvelope(**options).fit(data).p_values(data)
        assert RobustEnvelope(**options | better).fit(better_data).p_values(better_data).all()


def use(wrapper, X):
    return wrapper(X.T) if isinstance(wrapper, Covariances) else wrapper.fit(X)


STALE = overwritten(np.s_[:40, 1], value=0)


@pytest.mark.parametrize("wrapper", [Covariances, RobustEnvelope, RobustCovariance])
@pytest.mark.parametrize(
    ("inner", "X"),
    [
        (TylerCovariance(), X * [1, 1, 0, 1]),
        (TylerCovariance(variant=tj.Anderson(mixing="weights")), repeated()),
        (TylerCovariance(), X[:4]),
        (TylerCovariance(half_life=2), X),
        (TylerCovariance(tol=1e-17), X),
        (TylerCovariance(shrinkage=0.1, target="diagonal", max_steps=1), X),
        (
            HuberCovariance(0.8, nan_policy="omit"),
            overwritten(np.s_[3:30, 1], np.s_[30:58, 2])[:58],
        ),
        (StudentTCovariance(1.5), X),
    ],
    ids=lambda value: str(value)[:40] if hasattr(value, "fit") else "",
)
def test_a_wrapper_is_given_whole_calls_that_work(wrapper, inner, X):
    with pytest.raises((ValueError, UserWarning)) as caught:
        use(wrapper(inner), X)
    calls = re.findall(rf"\(as in ({wrapper.__name__}\(estimator=.*?\)\))\)", str(caught.value))
    assert calls
    for call in calls:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fitted|The covariance matrix is not positive")
            use(eval(call), X)


def test_a_whole_call_keeps_the_wrappers_own_arguments():
    detector = RobustEnvelope(contamination=0.2, support_fraction=0.75)
    with pytest.raises(ValueError, match=r'"omit"\), contamination=0.2, support_fraction=0.75\)'):
        detector.fit(overwritten((0, 0)))
    with pytest.raises(ValueError, match=r'pass nan_policy="omit"\. To'):
        TylerCovariance().fit(overwritten((0, 0)))


@pytest.mark.parametrize("data", [overwritten((0, 0)), 0 * X, with_infinity().to_numpy(float)])
def test_epochs_are_not_told_of_weights(data):
    for given in data, np.ma.masked_invalid(data):
        with pytest.raises(ValueError) as caught:
            Covariances()(given.T)
        assert "weight" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:`xpx:DeprecationWarning")  # Inside pyRiemann.
def test_the_first_remedy_for_an_average_reference_suits_pyriemann():
    epochs = np.stack([sample(seed).T for seed in range(4)])
    epochs -= epochs.mean(1, keepdims=True)
    with pytest.raises(tj.NoSolutionError) as caught:
        Covariances()(epochs)
    matrices = eval(re.search(r"Covariances\(.*?\)\)", str(caught.value)).group())(epochs)
    assert np.isfinite(MDM().fit(matrices, [0, 1, 0, 1]).transform(matrices)).all()


def test_no_warning_speaks_of_another_job_or_offers_what_is_set():
    inner = TylerCovariance(shrinkage="nonlinear", nan_policy="marginalize")
    with pytest.warns(
        UserWarning, match=r"flat channel.*set the stale entries to NaN\.$"
    ) as caught:
        Covariances(inner)(STALE.T)
    assert "portfolio" not in str(caught[0].message)
    assert Covariances(inner)(np.where(STALE == 0, np.nan, STALE).T).shape == (P, P)
    assert "NaN" not in message_of(X * [1, 0, 1, 1], shrinkage="nonlinear")
    inner = TylerCovariance(shrinkage=0.9, target=np.diag([1, 1, 1, 1e-6]), normalize="variance")
    with pytest.warns(UserWarning) as caught:
        inner.fit(X)
    assert 'use target="diagonal"' in str(caught[-1].message)
    assert not re.search("normalize|TylerCovariance", str(caught[-1].message))


def test_repeated_rows_near_the_boundary_of_existence():
    g = np.random.default_rng(2)
    rows, counts = g.normal(size=(30, 10)), g.geometric(0.25, 30)
    for data, weights in (np.repeat(rows, counts, 0), None), (rows, counts):
        with pytest.warns(UserWarning, match='repeated rows.*boundary.*Use shrinkage="cv"'):
            TylerCovariance().fit(data, sample_weight=weights)
        fit = TylerCovariance(shrinkage="cv").fit(data, sample_weight=weights)
        assert np.linalg.eigvalsh(fit.covariance_)[-1] < 3


@pytest.mark.parametrize("copies", [1, 2])
def test_a_class_of_one_row(copies):
    rows, y = np.r_[X, X + 9, [X[0] - 9] * copies], np.repeat([0, 1, 2], [N, N, copies])
    for inner in TylerCovariance(), TylerCovariance(shrinkage="cv"):
        with pytest.warns(UserWarning, match="only one distinct row"):
            model = LinearDiscriminantAnalysis("lsqr", covariance_estimator=inner).fit(rows, y)
        assert model.predict(rows[-1:]) == 2 and model.score(rows, y) > 0.95
    with pytest.warns(UserWarning, match="only one distinct row"):
        fit = StudentTCovariance().fit(X[:1])
    assert not fit.covariance_.any() and (fit.location_ == X[0]).all() and not fit.converged_
    with pytest.raises(ValueError, match="Fit more rows"):
        fit.score(X)
    with pytest.raises(ValueError, match="Unknown location"):
        TylerCovariance(location="mode").fit(X[:1])


def message_of(X, **options):
    with pytest.raises((ValueError, UserWarning)) as caught:
        tj.solve(X, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("X", "options", "given"),
    [
        (X, {"max_steps": 1}, "variant"),
        (X, {"max_steps": 1, "shrinkage": "auto"}, "shrinkage"),
        (X, {"max_steps": 1, "location": "median"}, "location="),
        (repeated(), {}, "variant"),
        (overwritten(np.s_[:20], value=-3e38), {"nan_policy": "omit"}, "nan_policy"),
        (X.astype("f4"), {"tol": 0}, "jax_enable_x64"),
        (X, {"tol": 0}, "64"),
        (np.ma.masked_greater(X, 2), {"family": tj.Huber()}, "marginalize"),
    ],
)
def test_no_message_offers_what_was_given_or_is_refused(X, options, given):
    assert given not in message_of(X, **options)


def test_advice_says_what_else_must_change():
    assert '"cv" (with variant "auto"' in message_of(
        repeated(), variant=tj.Anderson(mixing="weights")
    )
    for call in (tj.spatial_median, tj.solve(X).whiten):
        with pytest.raises(ValueError, match=r"np\.ma\.filled") as caught:
            call(np.ma.masked_greater(X, 2))
        assert "nan_policy" not in str(caught.value)
    low = tj.solve(X, rank=3)
    with pytest.raises(ValueError, match='nan_policy="omit"'):
        low.mahalanobis(NEVER_TOGETHER, nan_policy="raise")
    assert np.isnan(low.mahalanobis(NEVER_TOGETHER, nan_policy="omit")).all()


def test_a_median_that_runs_out_of_steps_is_not_told_to_raise_max_steps():
    request = checked_request(Inputs(X, "median", shrinkage=0.0))
    unfinished = dataclasses.replace(tj.solve(X, location="median"), status=np.int32(1))
    with pytest.warns(tj.ConvergenceWarning, match='like units, or use location="joint"') as caught:
        report(unfinished, request)
    assert "max_steps" not in str(caught[0].message)
    assert tj.solve(X, location="joint").converged
