"""Any finite array gives either a certified result or a status that reports failure."""

import formulas
import numpy as np
import pytest
from equations import true_residual
from formulas import N, P, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import tyler_jax as tj

ENTRIES = [
    st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False),
    st.floats(-10, 10, allow_subnormal=False),
    st.integers(-2, 2).map(float),
]


@st.composite
def damaged(draw):
    """Overwrite some entries of ordinary data, then repeat some rows."""
    X = sample(draw(st.integers(0, 99)))
    rows = draw(st.integers(0, N))
    X[:rows] = draw(arrays(float, (rows, P), elements=draw(st.sampled_from(ENTRIES))))
    X[N - draw(st.integers(0, 20)) :] = X[-1]
    return X


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variant": "gafw"},
        {"variant": tj.Anderson(mixing="weights")},
        {"location": "median"},
        {"location": "joint"},
    ],
    ids=str,
)
@settings(max_examples=100)
@given(X=damaged())
def test_the_status_matches_the_result(options, X):
    result = tj.solve(X, throw=False, max_steps=300, **options)
    matrices = np.array([result.Q, result.Q_inv, result.whitener])
    if result.status >= tj.Status.NO_SOLUTION:
        assert np.isnan(matrices).all()
        return
    assert np.isfinite(matrices).all()
    if result.converged and options.get("location") == "joint":
        assert true_residual(result, X, location="joint") <= result.residual <= 1e-8
    elif result.converged:
        formulas.assert_certified(result, X - np.asarray(result.location))


@pytest.mark.parametrize("variant", ["auto", "gafw"])
@settings(max_examples=100)
@given(X=damaged(), rho=st.floats(1e-3, 1))
def test_with_shrinkage_any_data_has_an_estimator(variant, X, rho):
    result = tj.solve(X, variant, shrinkage=rho, throw=False)
    assert result.converged == X.any()
    if X.any():
        Q = np.asarray(result.Q)
        image = formulas.at_trace_p((1 - rho) * formulas.tyler_map(X, Q) + rho * np.eye(P))
        assert abs(np.linalg.eigvals(np.linalg.solve(Q, image)) - 1).max() <= 1e-8


@settings(max_examples=50)
@given(seed=st.integers(0, 999), equal=st.integers(1, 30).filter(lambda k: k != N // P))
def test_existence_follows_the_count_of_equal_rows(seed, equal):
    X = sample(seed)
    X[:equal] = X[0]
    expected = tj.Status.CONVERGED if equal < N / P else tj.Status.NO_SOLUTION
    assert tj.solve(X, throw=False).status == expected


@pytest.mark.parametrize("variant", ["auto", "gafw"])
@settings(max_examples=100)
@given(X=damaged())
def test_the_certificate_holds_in_32_bits(variant, X):
    X = np.where(abs(X) > 1e-30, X.clip(-1e30, 1e30), 0).astype(np.float32)
    result = tj.solve(X, variant, throw=False, max_steps=300)
    assert result.Q.dtype == np.float32
    assert np.isnan(result.Q).all() == (result.status >= tj.Status.NO_SOLUTION)
    if result.converged:
        formulas.assert_certified(result, X, tol=1e-4)
