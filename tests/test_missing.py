"""These tests cover `nan_policy`, and the distances and imputation of incomplete rows."""

import formulas
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import r_results
from equations import assert_solves
from formulas import N, P, assert_close, sample, with_gaps
from scipy import stats
from sklearn import datasets

import tyler_jax as tj
from tyler_jax._core import joint
from tyler_jax.sklearn import TylerCovariance

MARGINALIZE = {"nan_policy": "marginalize"}


@pytest.mark.parametrize(
    "options", [{"variant": "gafw"}, {"family": tj.Huber(), "location": "joint"}], ids=str
)
def test_omit_equals_dropping_the_rows(options):
    X = with_gaps(sample())
    result = jax.jit(lambda X: tj.solve(X, nan_policy="omit", **options))(X)
    assert_close(result.Q, tj.solve(X[~np.isnan(X).any(1)], **options).Q)


@pytest.mark.parametrize(
    ("complex_", "options"),
    [
        (False, {}),
        (True, {"location": "joint", "shrinkage": 0.2}),
        (False, {"location": "joint", "variant": "fpi"}),
        (True, {"family": tj.StudentT(3.0), "location": np.ones(P) / 9, "shrinkage": 0.2}),
        (False, {"family": tj.StudentT("auto"), "location": "joint"}),
    ],
    ids=str,
)
def test_equations_hold_and_complete_data_changes_nothing(complex_, options):
    X, weights = sample(complex_=complex_) * [1, 3, 10, 30], np.arange(N) % 3
    gappy = with_gaps(X)
    gappy[4] = np.nan
    assert_solves(gappy, weights=weights, **MARGINALIZE, **options)
    assert_close(
        tj.solve(X, weights=weights, **MARGINALIZE, **options).Q,
        tj.solve(X, weights=weights, **options).Q,
    )


def test_complete_data_can_have_its_joint_centre_on_a_row():
    X = sample()
    X[:25] = 0.1
    result = assert_solves(X, location="joint", **MARGINALIZE)
    np.testing.assert_array_equal(result.location, X[0])


@pytest.mark.kernel
def test_only_data_that_may_be_complete_compiles_the_alternation(use_backend, monkeypatch):
    use_backend("jax")
    traced, alternate = [], joint._alternate
    monkeypatch.setattr(joint, "_alternate", lambda *a: traced.append(1) or alternate(*a))
    X = sample(0, 70, 2)
    X[:30], X[-1, 0] = 0.1, np.nan
    tj.solve(X, location="joint", throw=False, **MARGINALIZE)
    assert not traced
    result = assert_solves(X, location="joint", weights=np.arange(70) < 69, **MARGINALIZE)
    np.testing.assert_array_equal(result.location, X[0])
    assert traced


def test_a_joint_location_with_missing_values_does_not_diverge():
    X = np.stack([sample(seed, 100, 5) for seed in range(24)])
    X[:12, :33] = X[:12, :33] / 100 + 5
    X[12:, :, 4] = X[12:, :, 0] + X[12:, :, 4] / 100
    result = tj.solve(with_gaps(X), location="joint", **MARGINALIZE)
    assert result.converged.all() and result.num_steps.max() < 100


def test_columns_that_start_late_converge_quickly():
    X = sample(0, 600, 12)
    for j in range(6):
        X[: 100 + 80 * j, j] = np.nan
    assert assert_solves(X, family=tj.StudentT(4.0), location="joint", **MARGINALIZE).num_steps < 70


@pytest.mark.smoke
def test_median_and_gaussian_scale_use_the_observed_entries():
    X = with_gaps(sample() + 5)
    result = assert_solves(X, location="median", normalize="gaussian", **MARGINALIZE)
    counts = (~np.isnan(X)).sum(1)
    rows = np.nan_to_num(X - np.asarray(result.location))[counts > 1]
    assert np.linalg.norm(formulas.unit_rows(rows).mean(0)) < 2e-8
    ratios = result.mahalanobis(X, **MARGINALIZE) / stats.chi2.median(counts)
    assert np.median(ratios) == pytest.approx(1)


@pytest.mark.parametrize(
    ("data", "name"), [("iris", "t4_missing"), ("wine", "t4_missing"), ("iris", "tyler_missing")]
)
def test_it_matches_r(data, name):
    X, (location, scatter, df) = (
        getattr(datasets, f"load_{data}")().data,
        r_results.family(data, name),
    )
    i, j = np.indices(X.shape)
    X[(7 * i + 3 * j) % 11 == 0] = np.nan
    options = (
        {"family": tj.StudentT(df), "location": "joint"}
        if df
        else {"location": location, "normalize": "det"}
    )
    result = tj.solve(X, **MARGINALIZE, **options)
    np.testing.assert_allclose(result.location, location, rtol=1e-6)
    r_results.assert_close_in_units(result.Q, scatter)


@pytest.mark.front_end
@pytest.mark.parametrize("policy", ["omit", "marginalize"])
def test_every_kind_of_gap_counts_and_infinity_does_not(policy):
    X = with_gaps(sample())
    expected = tj.solve(X, nan_policy=policy).Q
    masked = np.ma.array(np.nan_to_num(X, nan=7), mask=np.isnan(X))
    for given in (masked, pd.DataFrame(X).convert_dtypes(), pl.DataFrame(X, nan_to_null=True)):
        assert_close(tj.solve(given, nan_policy=policy).Q, expected)
    X[3, :2] = np.inf, np.nan
    with pytest.raises(ValueError, match="infinity in row 3"):
        tj.solve(X, nan_policy=policy)


def test_columns_that_cannot_be_fitted_are_named():
    apart, thin, empty = (pd.DataFrame(sample(), columns=list("abcd")) for _ in range(3))
    apart.iloc[:30, 1] = apart.iloc[30:, 3] = thin.iloc[3:, 2] = empty.iloc[:, 0] = np.nan
    cases = (
        (apart, "'b' and column 'd' are never"),
        (thin, "'c' has too few"),
        (empty, "'a' has too few"),
    )
    for X, message in cases:
        with pytest.raises(tj.NoSolutionError, match=message):
            tj.solve(X, **MARGINALIZE)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_distances_and_conditional_means(transform):
    X = np.stack([with_gaps(sample(seed, complex_=True), seed) for seed in range(2)])
    fit = tj.solve(np.nan_to_num(X), location=np.ones(P))
    methods = transform(
        lambda fit, X: (fit.impute(X), fit.mahalanobis(X, **MARGINALIZE), fit.mahalanobis(X))
    )
    filled, distances, plain = map(np.asarray, methods(fit, X))
    np.testing.assert_array_equal(np.isnan(plain), np.isnan(X).any(-1))
    for k, i in np.ndindex(2, N):
        o, Q, x = ~np.isnan(X[k, i]), np.asarray(fit.Q)[k], X[k, i] - 1
        y = np.linalg.solve(Q[np.ix_(o, o)], x[o])
        assert distances[k, i] == pytest.approx((x[o].conj() @ y).real)
        assert_close(filled[k, i], 1 + Q[:, o] @ y)
        np.testing.assert_array_equal(filled[k, i, o], X[k, i, o])


def test_columns_in_very_different_units():
    for seed in range(6):
        X = with_gaps(sample(seed, 200, 3) * [1, 1e3, 1e6], seed)
        assert assert_solves(X, location="joint", **MARGINALIZE).num_steps < 40
        assert_solves(X, location="median", **MARGINALIZE)


def test_a_median_on_an_incomplete_row_is_free_in_its_other_coordinates():
    X = sample()
    X[:25] = [0.1, 0.2, np.nan, np.nan]
    tangent = np.where(np.arange(N)[:, None] < 25, 1, sample(1))

    def centre(X):
        return tj.solve(X, location="median", shrinkage=0.1, tol=1e-12, **MARGINALIZE).location

    mu, slope = map(np.asarray, jax.jit(lambda X: jax.jvp(centre, (X,), (tangent,)))(X))
    assert mu[:2].tolist() == [0.1, 0.2]
    assert abs(formulas.unit_rows(X[25:] - mu).mean(0)[2:]).max() < 1e-11
    assert_close(
        slope, np.subtract(centre(X + 1e-6 * tangent), centre(X - 1e-6 * tangent)) / 2e-6, 1e-4
    )


@pytest.mark.parametrize("location", ["median", "joint"])
def test_the_centre_of_one_column_is_its_median(location):
    for first in (0, 9):  # They leave an even and an odd number.
        x = np.random.default_rng(0).exponential(size=(1001, 1))
        x[first::10] = np.nan
        for policy in ("marginalize", "omit"):
            centre = tj.solve(x, location=location, nan_policy=policy).location
            np.testing.assert_array_equal(centre, np.nanmedian(x, axis=0))


def test_the_median_of_one_column_moves_with_the_middle_rows():
    x = sample(0, 10, 1)
    slope = jax.jit(jax.grad(lambda x: tj.spatial_median(x)[0]))(x)
    np.testing.assert_allclose(slope[np.argsort(x[:, 0]), 0], [0, 0, 0, 0, 0.5, 0.5, 0, 0, 0, 0])


def test_wholly_missing_rows_leave_the_data_complete():
    X = sample()
    X[:25], X[-3:] = 0.1, np.nan
    np.testing.assert_array_equal(assert_solves(X, location="joint", **MARGINALIZE).location, X[0])


def seen_only_where(kind):
    """Return a table in which column d is observed only where a linear constraint holds.

    It is a = 1 for "one" and "gap", and a + b = 1 for "sum". With "gap", a is also missing in some
    rows.
    """
    X = sample()
    X[:, 0] = np.arange(N) % 2
    if kind == "sum":
        X[:, 1] = np.where(np.arange(N) % 3, 1 - X[:, 0], X[:, 1])
    X[X[:, 0] + (kind == "sum") * X[:, 1] != 1, 3] = np.nan
    if kind == "gap":
        X[1:9, 0] = np.nan
    return pd.DataFrame(X, columns=list("abcd"))


@pytest.mark.parametrize(
    "options",
    [{"family": tj.StudentT("auto"), "location": "joint"}, {"location": "median"}],
    ids=str,
)
def test_a_covariance_that_missing_values_leave_unidentified_is_refused(options):
    for kind, culprits in [
        ("one", "'a' never"),
        ("gap", "'a' never"),
        ("sum", "'a', column 'b' are"),
    ]:
        X = seen_only_where(kind)
        with pytest.raises(
            tj.NoSolutionError, match=f"observe column 'd', column {culprits}.*Drop"
        ):
            tj.solve(X, **MARGINALIZE, **options)
        assert tj.solve(X.assign(d=sample(1)[:, 0]), **MARGINALIZE, **options).converged


def test_about_a_given_location_only_a_column_equal_to_it_is_unidentified():
    X, start = seen_only_where("one"), np.eye(P) + 0.5
    assert_close(tj.solve(X - 0.5, **MARGINALIZE).Q, tj.solve(X - 0.5, init=start, **MARGINALIZE).Q)
    with pytest.raises(tj.NoSolutionError, match="'a' never varies"):
        tj.solve(X - 1, **MARGINALIZE)
    assert tj.solve(X - 1, shrinkage=0.1, **MARGINALIZE).converged


@pytest.mark.parametrize("location", [None, "median"])
@pytest.mark.parametrize("fraction", [0, 0.15, 0.4])
def test_dependent_columns_are_named(fraction, location):
    X = pd.DataFrame(sample(0, 200, 12)).rename(columns={1: "b", 4: "e", 7: "h"})
    X["h"] = X["b"] - 2 * X["e"]
    X = X.mask(np.random.default_rng(0).random(X.shape) < fraction)
    with pytest.raises(
        tj.NoSolutionError, match=r"rank 11.*'b', column 'e', column 'h' are depend"
    ):
        tj.solve(X, location=location, **MARGINALIZE)


def mostly_incomplete(complete):
    """Return 400 x 10 data in which all but the first `complete` rows miss one entry."""
    X = np.random.default_rng(0).standard_normal((400, 10))
    X[np.arange(complete, 400), np.arange(complete, 400) % 10] = np.nan
    return X


@pytest.mark.front_end
def test_omitted_rows_are_counted_where_they_cause_a_failure():
    degenerate = mostly_incomplete(30)
    degenerate[:30, 2] = 0
    for X, count in [(mostly_incomplete(4), 396), (mostly_incomplete(0), 400), (degenerate, 370)]:
        with pytest.raises(tj.NoSolutionError, match=f'{count} of the 400.*"marginalize"') as error:
            tj.solve(X, nan_policy="omit")
        assert "transposed" not in str(error.value) and "is zero" not in str(error.value)
        assert tj.solve(X, **MARGINALIZE).converged
    with pytest.warns(UserWarning, match='396 of the 400.*"marginalize".*set shrinkage'):
        TylerCovariance(nan_policy="omit").fit(mostly_incomplete(4))
    with pytest.raises(tj.NoSolutionError, match=r'400 of the 400.*"marginalize"\.'):
        TylerCovariance(nan_policy="omit").fit(mostly_incomplete(0))


@pytest.mark.front_end
def test_omitted_rows_are_counted_where_they_lower_the_rank():
    options = {"nan_policy": "omit", "rank": "auto", "location": "median"}
    flat = mostly_incomplete(30)
    flat[:30, 2] = 1
    for X, rank, count in [(mostly_incomplete(4), 3, 396), (flat, 9, 370)]:
        with pytest.warns(
            UserWarning, match=rf'rank {rank}.*{count} of the 400.*ize" \(without rank'
        ):
            assert tj.solve(X, **options).rank == rank
    E = sample(0, 400, 10)
    E = E - E.mean(1, keepdims=True) + 0 * mostly_incomplete(30)
    assert tj.solve(E, **options).rank == 9  # The other rows lie in that span too: no warning.
    with pytest.raises(tj.NoSolutionError) as error:
        tj.solve(E, nan_policy="omit")
    assert "marginalize" not in str(error.value)


def test_two_columns_whose_covariance_is_unidentified():
    X = seen_only_where("one")[["a", "d"]]
    for location in ("median", "joint"):
        with pytest.raises(tj.NoSolutionError, match="observe column 'd', column 'a' never varies"):
            TylerCovariance(location=location, **MARGINALIZE).fit(X[:-1])
