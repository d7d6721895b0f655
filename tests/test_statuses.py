"""Each `Status` is reached on every back end, and is reported with its cause."""

import contextlib

import numpy as np
import pytest
from formulas import N, sample

import tyler_jax as tj

pytestmark = pytest.mark.smoke

# For each status: the data, the options, and the context that expects its warning or error.
CASES = {
    tj.Status.CONVERGED: (sample(), {}, contextlib.nullcontext()),
    tj.Status.MAX_STEPS: (
        sample(),
        {"max_steps": 1},
        pytest.warns(tj.ConvergenceWarning, match="Raise max_steps"),
    ),
    tj.Status.STALLED: (
        sample(),
        {"tol": 0.0},
        pytest.warns(tj.ConvergenceWarning, match="Raise tol"),
    ),
    tj.Status.NO_SOLUTION: (
        sample() * [1, 1, 0, 1],
        {},
        pytest.raises(tj.NoSolutionError, match=r"rank 3.*Drop"),
    ),
    tj.Status.INVALID_INPUT: (
        np.where(np.arange(N)[:, None] == 7, np.nan, sample()),
        {},
        pytest.raises(ValueError, match="NaN in row 7"),
    ),
}


@pytest.mark.parametrize("status", tj.Status, ids=lambda status: status.name)
def test_a_status_is_set_and_reported(status):
    X, options, expected_report = CASES[status]
    result = tj.solve(X, throw=False, **options)
    assert result.status == status
    assert np.isnan(result.Q).all() == (status >= tj.Status.NO_SOLUTION)
    with expected_report:
        tj.solve(X, **options)
