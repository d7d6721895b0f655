"""These tests cover `location="mean"`, against a centre that NumPy computes."""

import jax
import numpy as np
import pytest
from formulas import N, assert_close, sample, with_gaps

import tyler_jax as tj

WEIGHTS = np.arange(N) % 3.0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variant": "gafw", "normalize": "det", "weights": WEIGHTS},
        {"family": tj.StudentT(4.0), "nan_policy": "marginalize", "weights": WEIGHTS},
        {"shrinkage": 0.2, "target": "identity", "nan_policy": "omit"},
        {"rank": 3},
    ],
    ids=lambda options: ", ".join(options),
)
@pytest.mark.front_end
def test_it_is_the_weighted_mean_of_the_entries_that_count(options):
    for complex_ in False, True:
        X = sample(complex_=complex_) + 100
        X = with_gaps(X) if "nan_policy" in options else X
        counted = ~np.isnan(X)
        if options.get("nan_policy") == "omit":
            counted &= counted.all(1, keepdims=True)
        w = counted * options.get("weights", np.ones(N))[:, None]
        mean = (w * np.nan_to_num(X)).sum(0) / w.sum(0)
        fit = tj.solve(X, location="mean", **options)
        assert fit.converged
        assert_close(fit.location, mean, 1e-13)
        assert_close(fit.Q, tj.solve(X, location=mean, **options).Q)


def test_a_batch_under_jit_in_32_bits(in_32_bits):
    X = np.stack([sample(seed) + 5 for seed in range(3)]).astype("f4")
    X[2, 0, 0] = np.nan
    fits = jax.jit(lambda X: tj.solve(X, location="mean"))(X)
    assert fits.status.tolist() == [0, 0, tj.Status.INVALID_INPUT]
    assert_close(fits.Q[:2], tj.solve(X[:2], location=X[:2].mean(1)).Q, 1e-3)


@pytest.mark.front_end
def test_a_constant_column_is_found():
    X = sample() * [1, 1, 0, 1] + 0.1
    with pytest.raises(tj.NoSolutionError, match="column 2 is constant"):
        tj.solve(X, location="mean", weights=1 / (1 + WEIGHTS))
