"""What users stored with a release opens in every later one. Never rewrite a stored file."""

import pathlib
import pickle

import formulas
import numpy as np
import pytest
from formulas import assert_certified, assert_close

import tyler_jax as tj


def test_format_1_opens_whole():
    stored = pickle.loads((pathlib.Path(__file__).parent / "stored/format_1.pickle").read_bytes())
    X, result, estimator = stored["X"], stored["result"], stored["estimator"]
    Q = formulas.tyler(X)
    assert_certified(result, X)
    assert_close(result.Q, Q)
    assert_close(result.Q_inv, np.linalg.inv(Q))
    assert result.history.f[result.num_steps - 1] == pytest.approx(formulas.objective(X, Q))
    assert_close(estimator.covariance_, Q)
    assert_close(estimator.mahalanobis(X), formulas.distances(X, Q))
    kinds = [tj.Anderson, tj.FPI, tj.FW, tj.AFW, tj.GAFW]
    assert stored["solvers"] == [kind() for kind in kinds]


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        object.__new__(tj.Result).__setstate__({"format": 10**6})
