"""These tests cover an earlier `Result` as `init`."""

import dataclasses

import jax
import numpy as np
import pytest
from equations import true_residual
from formulas import N, P, assert_close, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_t

import tyler_jax as tj

X = sample() + 3
T = {"family": tj.StudentT("auto"), "location": "joint"}
FAMILIES = [tj.Tyler(), tj.StudentT("auto"), tj.Huber(0.8)]
CASES = {
    "plain": (X, {}),
    "gafw": (X, {"variant": "gafw"}),
    "few rows": (X[:14], {}),
    "shrunk": (X, {"shrinkage": 0.2}),
    "auto": (X, {"shrinkage": "auto", "target": np.eye(P) + 0.5}),
    "cv": (X, {"shrinkage": "cv"}),
    "rank": (X[:, [0, 1, 2, 2]], {"rank": "auto"}),
    "rank and target": (X[:, [0, 1, 2, 2]], {"rank": "auto", "shrinkage": "cv"}),
    "complex": (sample(complex_=True) + 3j, {}),
    "wide": (sample(0, 12, 130) + 3, {"shrinkage": "cv"}),
    "gaps": (with_gaps(X), {"nan_policy": "marginalize"}),
}


def assert_same_fit(actual, expected):
    assert actual.converged
    assert_close(actual.Q, expected.Q)
    assert_close(actual.location, expected.location)
    assert expected.df is None or np.allclose(actual.df, expected.df, rtol=1e-4)


def fits_near_and_far(rows, **options):
    tables = rows, rows[:, ::-1] + 0.5, rows + 20, 1e3 * rows + 1e7
    return [tj.solve(table, **options) for table in tables]


def check_starts(rows, starts, **options):
    """Assert that every start leads to the first, which is the solution and takes no step."""
    results = [tj.solve(rows, init=start, **options) for start in starts]
    assert results[0].num_steps == 0
    for result in results:
        assert_same_fit(result, starts[0])


@pytest.mark.kernel
@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("case", CASES)
def test_the_start_changes_only_the_steps(case, family):
    rows, options = CASES[case]
    if case != "gaps" or not isinstance(family, tj.Huber):
        options = options | {"family": family, "location": "joint"}
        check_starts(rows, fits_near_and_far(rows, **options), **options)


def test_the_jax_program(use_backend):
    starts = fits_near_and_far(X, tol=1e-10, **T)
    use_backend("jax")
    check_starts(X, starts, **T)


@pytest.mark.kernel
@pytest.mark.parametrize("location", [None, "median", "mean", np.full(P, 2.5)], ids=str)
def test_given_options_keep_their_meaning(location):
    options = {"family": tj.StudentT(7.0), "location": location}
    result = tj.solve(X, init=tj.solve(X + 0.3, **T), **options)
    assert_same_fit(result, tj.solve(X, **options))
    assert result.df == 7


@pytest.mark.kernel
@pytest.mark.parametrize("df", [None, 1e-9, 0.5, 1e9, np.nan])
@pytest.mark.parametrize("options", [{}, {"shrinkage": 0.1, "target": "identity"}], ids=str)
def test_any_df_is_a_start(df, options):
    fit = tj.solve(X, **T, **options)
    result = tj.solve(X, init=dataclasses.replace(fit, df=df), **T, **options)
    assert_same_fit(result, fit)
    assert true_residual(result, X, **T, **options) <= 1e-8


@pytest.mark.kernel
def test_a_df_beyond_its_bound_is_not_certified():
    rows = np.random.default_rng(0).uniform(size=(N, P))
    start = tj.solve(rows, family=tj.StudentT(1e5), location="joint")
    assert tj.solve(rows, init=start, **T).df == 1000


@pytest.mark.kernel
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_a_normalized_fit_is_a_good_start(family, unit):
    options = {"family": family, "location": "joint", "normalize": "det"}
    fit = tj.solve(X * unit, **options)
    again = tj.solve(X * unit, init=fit, **options)
    assert again.num_steps <= fit.num_steps
    assert_same_fit(again, fit)


@pytest.mark.kernel
@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from(["auto", "gafw"]))
def test_a_short_m_step_does_not_lower_the_likelihood(seed, max_steps, variant):
    rows = np.r_[sample(seed), sample(seed + 1) + 4]
    before, after = np.random.default_rng(seed).beta(0.5, 0.5, (2, 2, 2 * N))
    start = tj.solve(rows, weights=before, **T)
    end = tj.solve(rows, variant, weights=after, init=start, max_steps=max_steps, throw=False, **T)

    def likelihood(fit, k):
        parameters = (np.asarray(a)[k] for a in (fit.location, fit.Q, fit.df))
        return after[k] @ multivariate_t(*parameters).logpdf(rows)

    assert all(likelihood(end, k) >= likelihood(start, k) for k in range(2))


def test_a_batch_of_fits_as_the_carry_of_a_scan():
    weights = np.random.default_rng(0).uniform(size=(2, 3, N))[[0, 1, 1]]

    def m_step(fit, w):
        fit = tj.solve(X, weights=w, init=fit, **T)
        return fit, fit.num_steps

    last, steps = jax.lax.scan(m_step, tj.solve(X, weights=weights[0], **T), weights)
    assert np.asarray(steps).any(1).tolist() == [False, True, False]
    assert_close(last.Q, [tj.solve(X, weights=w, **T).Q for w in weights[-1]])


@pytest.mark.kernel
def test_the_start_has_no_derivative():
    def loss(rows):
        return tj.solve(X, init=tj.solve(rows, rank="auto", **T), **T).Q.sum()

    assert not np.asarray(jax.jit(jax.grad(loss))(X + 1)).any()


@pytest.mark.front_end
def test_a_start_that_does_not_fit():
    failed = tj.solve(X * [1, 1, 0, 1], throw=False, **T)
    assert tj.solve(X, init=failed, throw=False, **T).status == tj.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="failed fit"):
        tj.solve(X, init=failed, **T)
    with pytest.raises(ValueError, match=r"init must have shape \(3, 3\)"):
        tj.solve(X[:, :3], init=failed, **T)
    with pytest.raises(ValueError, match="X has NaN"):
        tj.solve(with_gaps(X), init=tj.solve(X, **T), **T)
