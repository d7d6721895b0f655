"""A weight of exactly 0 has its one-sided derivative, and its row still has no other effect."""

import jax
import numpy as np
import pytest
from formulas import assert_close

import tyler_jax as tj


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((300, 3), {}),
        ((44, 3), {"family": tj.StudentT(), "location": "joint"}),
        ((44, 3), {"location": "median", "shrinkage": "auto", "normalize": "gaussian"}),
        ((44, 3), {"family": tj.Huber(), "location": "mean", "normalize": "variance", "rank": 2}),
        ((44, 3), {"location": "median", "shrinkage": "cv", "normalize": "gaussian"}),
        ((14, 130), {"family": tj.StudentT(3.0), "location": "joint", "shrinkage": 0.5}),
    ],
    ids=str,
)
def test_it_matches_the_one_sided_difference(shape, options):
    X, weights = np.random.default_rng(0).standard_t(6, shape), np.ones(shape[0])
    X[1], X[2], weights[:3] = np.nan, 1e200, 0

    def loss(X, weights):
        fit = tj.solve(X, weights=weights, tol=1e-11, **options)
        return fit.Q[0, 0] + fit.location[1]

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    value, (of_X, of_weights) = both(X, weights)
    slope = (both(X, weights + 1e-6 * np.eye(len(X))[0])[0] - value) / 1e-6
    assert abs(slope) > 1e-3 and of_weights[0] == pytest.approx(float(slope), rel=2e-3)
    assert of_weights[1] == 0 and np.isfinite(of_weights).all()
    assert not np.asarray(of_X)[:3].any()
    X[:3] = np.nan
    assert_close(both(X, weights)[1][0], of_X, 1e-9)
