"""Every form of input goes through every entry, and is read as its plain float64 twin."""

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
    StudentTCovariance,
    TylerCovariance,
)

pytestmark = pytest.mark.front_end

# Every type below holds these whole numbers exactly.
X = np.clip(np.rint(3 * np.random.default_rng(0).standard_normal((N, P))), -7, 7)
GAPS = np.isnan(with_gaps(X))
GAPPY = np.where(GAPS, np.nan, X)
NAMES = list("abcd")


def objects(missing, convert=float):
    def form(X):
        return np.array([[missing if v != v else convert(v) for v in x] for x in X], object)

    return form


def masked(X, dtype=float):
    return np.ma.array(np.nan_to_num(X, nan=-99).astype(dtype), mask=np.isnan(X))


def durations(X):
    return np.where(np.isnan(X), np.timedelta64("NaT", "us"), np.nan_to_num(X).astype("m8[us]"))


FORMS = {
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
WHOLE = {"int4": lambda X: X.astype(jnp.int4), "big-endian integers": lambda X: X.astype(">i2")}


def entries(**policy):
    """Return each entry that takes the policy, as a function of the data."""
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
        found |= {
            "whiten": fit.whiten,
            "Huber": lambda X: HuberCovariance().fit(X).covariance_,
            "objective": lambda X: tj.objective(X, np.eye(P)),
            "residual": lambda X: tj.residual(X, np.eye(P)),
            "spatial_median": tj.spatial_median,
            "Problem": lambda X: tj.Problem.from_samples(X).X,
        }
    return found


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("policy", [None, "omit", "marginalize"])
def test_every_form_through_every_entry(policy):
    plain, forms = (X, FORMS | MASKED | WHOLE) if policy is None else (GAPPY, FORMS | MASKED)
    for entry, call in entries(**{"nan_policy": policy} if policy else {}).items():
        expected = call(plain)
        for name, form in forms.items():
            np.testing.assert_allclose(
                call(form(plain)), expected, rtol=1e-6, atol=1e-7, err_msg=f"{name} in {entry}"
            )


@pytest.mark.all_backends
def test_every_form_through_solve():
    """The kernel and the JAX program each read the converted array in their own way."""
    expected = tj.solve(X)
    for name, form in (FORMS | MASKED | WHOLE).items():
        result = tj.solve(form(X))
        np.testing.assert_allclose(result.Q, expected.Q, rtol=1e-6, atol=1e-7, err_msg=name)
        assert_close(expected.mahalanobis(form(X)), expected.mahalanobis(X))


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_no_entry_fits_what_a_gap_hides():
    takes_gaps = ("impute", "skfolio")
    for entry, call in entries().items():
        for name, form in (FORMS | MASKED).items():
            if entry in takes_gaps or (entry in ("whiten", "mahalanobis") and name in FORMS):
                np.testing.assert_allclose(call(form(GAPPY)), call(GAPPY), rtol=1e-6, atol=1e-7)
                continue
            with pytest.raises(ValueError, match="masked" if name in MASKED else "NaN"):
                call(form(GAPPY))


def test_every_form_as_a_list_of_epochs():
    transform = Covariances(TylerCovariance(nan_policy="marginalize")).transform
    for name, form in (FORMS | MASKED).items():
        if name not in ("Arrow", "polars durations"):  # These two are built with four columns.
            assert_close(transform([form(GAPPY.T)] * 2), transform(np.stack([GAPPY.T] * 2)))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("column", [["a"] * N, np.arange(N).astype("datetime64[D]")])
def test_every_entry_names_a_text_or_date_column(frame, column):
    given = frame({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "when": column})
    for call in entries().values():
        with pytest.raises(TypeError, match=r"Column 'when'.*Drop or encode"):
            call(given)


def test_only_the_estimators_parse_text_as_scikit_learn_does():
    text = pd.DataFrame(X.astype(str))
    assert_close(TylerCovariance().fit(text).covariance_, TylerCovariance().fit(X).covariance_)
    with pytest.raises(TypeError, match="not numbers"):
        tj.solve(text)


def test_weights_come_through_the_same_door():
    weights = np.arange(N) % 3.0
    for call, name in [
        (lambda w: tj.solve(X, weights=w).Q, "weights"),
        (lambda w: TylerCovariance().fit(X, sample_weight=w).covariance_, "sample_weight"),
        (lambda w: RobustEnvelope(TylerCovariance()).fit(X, None, w).offset_, "sample_weight"),
        (lambda w: RobustCovariance().fit(GAPPY, sample_weight=w).covariance_, "sample_weight"),
    ]:
        for form in ("list", "big-endian", "long double", "bfloat16", "float8 e5m2", "dask"):
            assert_close(call(FORMS[form](weights)), call(weights))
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
        wide = X.astype(np.longdouble)
        wide[:9] *= np.longdouble(10) ** power
        with pytest.raises(ValueError, match="range of float64"):
            tj.solve(wide)


@pytest.mark.all_backends
def test_narrow_types_under_jit():
    fit = jax.jit(lambda X: tj.solve(X).mahalanobis(X))
    assert_close(fit(X.astype(jnp.float8_e4m3fn)), tj.solve(X).mahalanobis(X))
