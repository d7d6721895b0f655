"""Every public function must read every input format as it reads the same data in float64."""

import datetime
import decimal

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulas import N, P, assert_close, sample, with_gaps

import tyler_jax as tj
from tyler_jax.skfolio import RobustCovariance
from tyler_jax.sklearn import (
    Covariances,
    HuberCovariance,
    RobustEnvelope,
    RobustFactorAnalysis,
    StudentTCovariance,
    TylerCovariance,
)

pytestmark = pytest.mark.front_end

# Every type below holds these integers exactly.
X = np.clip(np.rint(3 * np.random.default_rng(0).standard_normal((N, P))), -7, 7)
GAPS = np.isnan(with_gaps(X))
GAPPY = np.where(GAPS, np.nan, X)
NAMES = list("abcd")


def objects(missing, convert=float):
    def convert_to(X):
        return np.array([[missing if v != v else convert(v) for v in x] for x in X], object)

    return convert_to


def masked(X, dtype=float):
    return np.ma.array(np.nan_to_num(X, nan=-99).astype(dtype), mask=np.isnan(X))


def durations(X):
    return np.where(np.isnan(X), np.timedelta64("NaT", "us"), np.nan_to_num(X).astype("m8[us]"))


FORMATS = {
    "list": lambda X: X.tolist(),
    "list of rows": list,
    "list with None": lambda X: objects(None)(X).tolist(),
    "list of series": lambda X: [pd.Series(x).convert_dtypes() for x in X],
    "big-endian": lambda X: X.astype(">f8"),
    "long double": lambda X: X.astype(np.longdouble),
    "float16": lambda X: X.astype(np.float16),
    "bfloat16": lambda X: X.astype(jnp.bfloat16),
    "float8 e4m3": lambda X: X.astype(jnp.float8_e4m3fn),
    "float8 e5m2": lambda X: X.astype(jnp.float8_e5m2),
    "JAX": jnp.asarray,
    "JAX bfloat16": lambda X: jnp.asarray(X.astype(jnp.bfloat16)),
    "JAX float8": lambda X: jnp.asarray(X.astype(jnp.float8_e4m3fn)),
    "decimals": objects(None, decimal.Decimal),
    "durations": durations,
    "pandas": pd.DataFrame,
    "pandas nullable": lambda X: pd.DataFrame(X).convert_dtypes(),
    "pandas on Arrow": lambda X: pd.DataFrame(X).convert_dtypes(dtype_backend="pyarrow"),
    "pandas objects": lambda X: pd.DataFrame(objects(pd.NA)(X)),
    "pandas durations": lambda X: pd.DataFrame(durations(X)),
    "objects with NaT": objects(pd.NaT, lambda v: datetime.timedelta(microseconds=v)),
    "polars": lambda X: pl.DataFrame(X, nan_to_null=True),
    "polars durations": lambda X: pl.DataFrame(dict(zip(NAMES, durations(X).T, strict=True))),
    "polars vectors": lambda X: pl.DataFrame({"embedding": X}),
    "Arrow": lambda X: pa.Table.from_pandas(pd.DataFrame(X, columns=NAMES)),
    "dask": lambda X: da.from_array(X, chunks=20),
}
MASKED = {
    "masked": masked,
    "masked integers": lambda X: masked(X, int),
    "list of masked rows": lambda X: list(masked(X)),
    "lists with masked entries": lambda X: [list(x) for x in masked(X)],
    "masked dask": lambda X: da.from_array(masked(X), chunks=20),
}
INTEGER = {"int4": lambda X: X.astype(jnp.int4), "big-endian integers": lambda X: X.astype(">i2")}


def entry_points(**policy):
    """Return each public function that takes this `nan_policy`, as a function of the data."""
    fit, fitted = tj.solve(sample()), TylerCovariance(**policy).fit(sample())
    detector = RobustEnvelope(fitted).fit(sample())
    found = {
        "solve": lambda X: tj.solve(X, **policy).Q,
        "mahalanobis": lambda X: fit.mahalanobis(X, **policy),
        "impute": fit.impute,
        "nonlinear": lambda X: tj.solve(X, shrinkage="nonlinear", normalize="variance", **policy).Q,
        "Tyler": lambda X: TylerCovariance(**policy).fit(X).location_,
        "StudentT": lambda X: StudentTCovariance(5, **policy).fit(X).covariance_,
        "skfolio": lambda X: RobustCovariance(TylerCovariance(**policy)).fit(X).covariance_,
        "an estimator's mahalanobis": fitted.mahalanobis,
        "score": fitted.score,
        "envelope": lambda X: RobustEnvelope(TylerCovariance(**policy)).fit(X).offset_,
        "contributions": detector.contributions,
    }
    if not policy:
        running = tj.RunningEstimate(fit.Q, fit.location, N)
        structured = tj.solve_structured(sample(), tj.Toeplitz())
        found |= {
            "solve_structured": lambda X: tj.solve_structured(X, tj.Toeplitz()).Q,
            "a structured fit's mahalanobis": structured.mahalanobis,
            "RobustFactorAnalysis": lambda X: RobustFactorAnalysis(0).fit(X).score_samples(X),
            "whiten": fit.whiten,
            "log_prob": lambda X: fit.log_prob(X, 3),
            "update": lambda X: running.update(X).Q,
            "a stream's whiten": running.whiten,
            "a stream's mahalanobis": running.mahalanobis,
            "Huber": lambda X: HuberCovariance().fit(X).covariance_,
            "objective": lambda X: tj.objective(X, np.eye(P)),
            "residual": lambda X: tj.residual(X, np.eye(P)),
            "spatial_median": tj.spatial_median,
            "Problem": lambda X: tj.Problem.from_samples(X).X,
        }
    return found


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("policy", [None, "omit", "marginalize"])
def test_every_format_through_every_entry_point(policy):
    plain, formats = (
        (X, FORMATS | MASKED | INTEGER) if policy is None else (GAPPY, FORMATS | MASKED)
    )
    for entry, call in entry_points(**{"nan_policy": policy} if policy else {}).items():
        expected = call(plain)
        for name, convert_to in formats.items():
            np.testing.assert_allclose(
                call(convert_to(plain)),
                expected,
                rtol=1e-6,
                atol=1e-7,
                err_msg=f"{name} in {entry}",
            )


@pytest.mark.all_backends
def test_every_format_through_solve():
    """The kernel and the JAX program each read the converted array in their own way."""
    expected = tj.solve(X)
    for name, convert_to in (FORMATS | MASKED | INTEGER).items():
        result = tj.solve(convert_to(X))
        np.testing.assert_allclose(result.Q, expected.Q, rtol=1e-6, atol=1e-7, err_msg=name)
        assert_close(expected.mahalanobis(convert_to(X)), expected.mahalanobis(X))


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_no_entry_point_ignores_a_mask_or_a_missing_value():
    takes_gaps = ("impute", "skfolio")
    gives_nan = ("whiten", "log_prob", "mahalanobis", "a stream's whiten", "a stream's mahalanobis")
    gives_nan += ("a structured fit's mahalanobis",)
    for entry, call in entry_points().items():
        for name, convert_to in (FORMATS | MASKED).items():
            if entry in takes_gaps or (entry in gives_nan and name in FORMATS):
                np.testing.assert_allclose(
                    call(convert_to(GAPPY)), call(GAPPY), rtol=1e-6, atol=1e-7
                )
                continue
            with pytest.raises(ValueError, match="masked" if name in MASKED else "NaN"):
                call(convert_to(GAPPY))


def test_every_format_as_a_list_of_epochs():
    transform = Covariances(TylerCovariance(nan_policy="marginalize")).transform
    for name, convert_to in (FORMATS | MASKED).items():
        if name not in ("Arrow", "polars durations"):  # These two are built with four columns.
            assert_close(transform([convert_to(GAPPY.T)] * 2), transform(np.stack([GAPPY.T] * 2)))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("column", [["a"] * N, np.arange(N).astype("datetime64[D]")])
def test_every_entry_point_names_a_text_or_date_column(frame, column):
    given = frame({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "when": column})
    for call in entry_points().values():
        with pytest.raises(TypeError, match=r"Column 'when'.*Drop or encode"):
            call(given)


def test_only_the_estimators_parse_text_as_scikit_learn_does():
    text = pd.DataFrame(X.astype(str))
    assert_close(TylerCovariance().fit(text).covariance_, TylerCovariance().fit(X).covariance_)
    with pytest.raises(TypeError, match="not numbers"):
        tj.solve(text)


def test_weights_take_the_same_formats_as_the_data():
    weights = np.arange(N) % 3.0
    for call, name in [
        (lambda w: tj.solve(X, weights=w).Q, "weights"),
        (lambda w: TylerCovariance().fit(X, sample_weight=w).covariance_, "sample_weight"),
        (lambda w: RobustEnvelope(TylerCovariance()).fit(X, None, w).offset_, "sample_weight"),
        (lambda w: RobustCovariance().fit(GAPPY, sample_weight=w).covariance_, "sample_weight"),
    ]:
        for convert_to in ("list", "big-endian", "long double", "bfloat16", "float8 e5m2", "dask"):
            assert_close(call(FORMATS[convert_to](weights)), call(weights))
        hidden = np.ma.masked_equal(weights, 2)
        for given in (hidden, list(hidden), da.from_array(hidden)):
            with pytest.raises(ValueError, match=rf"{name} is a masked.*np\.ma\.filled"):
                call(given)
        assert_close(call(np.ma.filled(hidden, 0)), call(weights % 2))


def test_durations_are_counted_in_one_unit():
    seconds = pd.DataFrame(X.astype("m8[s]"), columns=NAMES)
    mixed = seconds.astype({"b": "m8[ms]"})
    fitted = TylerCovariance().fit(mixed)
    assert_close(fitted.location_, 1000 * TylerCovariance().fit(X).location_)
    assert_close(fitted.mahalanobis(seconds), fitted.dist_)
    centre = np.full(P, 500, "m8[ms]")
    assert_close(tj.solve(seconds, location=centre).location, np.full(P, 0.5))
    assert_close(TylerCovariance(location=centre).fit(seconds).location_, np.full(P, 0.5))


@pytest.mark.skipif(np.finfo(np.longdouble).bits == 64, reason="Long doubles are doubles here.")
def test_long_doubles_that_64_bits_cannot_hold():
    for power in (400, -400):
        extended = X.astype(np.longdouble)
        extended[:9] *= np.longdouble(10) ** power
        with pytest.raises(ValueError, match="range of float64"):
            tj.solve(extended)


@pytest.mark.all_backends
def test_narrow_types_under_jit():
    fit = jax.jit(lambda X: tj.solve(X).mahalanobis(X))
    assert_close(fit(X.astype(jnp.float8_e4m3fn)), tj.solve(X).mahalanobis(X))
