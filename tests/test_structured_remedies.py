"""Bad input to `solve_structured` must get its cause, and the remedy that is named must work."""

import numpy as np
import pandas as pd
import pytest
from structured_reference import sample, true_residual

import tyler_jax as tj

pytestmark = [pytest.mark.front_end, pytest.mark.usefixtures("padded_to_512_rows")]

FACTOR, KRONECKER, TOEPLITZ = tj.Factor(2), tj.Kronecker(3, 4), tj.Toeplitz()
X = sample(FACTOR)


def changed(index, value):
    copy = X.copy()
    copy[index] = value
    return copy


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: tj.solve_structured(X, tj.Kronecker(3, 5)),
            ValueError,
            "15 columns, and X has 12",
        ),
        (
            lambda: tj.solve_structured(X, tj.Factor(8)),
            ValueError,
            r"at most 7.* Pass tj.Factor\(7",
        ),
        (lambda: tj.solve_structured(X, tj.Toeplitz), TypeError, r"Pass .* tj.Toeplitz\(\)"),
        (lambda: tj.solve_structured(X, FACTOR, shrinkage="cv"), ValueError, "Pass a number"),
        (lambda: tj.solve_structured(X, FACTOR, shrinkage=2.0), ValueError, r"\[0, 1\]; got 2"),
        (lambda: tj.solve_structured(X, FACTOR, init=np.eye(12)), ValueError, "an earlier fit"),
        (lambda: tj.solve_structured(X, FACTOR, location="mode"), ValueError, "Unknown location"),
        (lambda: tj.solve_structured(X, FACTOR, weights=-X[:, 0]), ValueError, "not negative"),
        (
            lambda: tj.solve_structured(X, FACTOR, weights=0 * X[:, 0]),
            ValueError,
            "usable rows.*has 0",
        ),
        (lambda: tj.solve_structured(np.ones((2, 70_000)), TOEPLITZ), ValueError, "65,536"),
        (lambda: tj.Factor(-1), ValueError, "0 or more"),
        (lambda: tj.Factor(1, min_uniqueness=0), ValueError, "between 0 and 1"),
        (lambda: tj.Kronecker(2.0, 3), ValueError, "a must be an integer"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("rows", "structure", "message"),
    [
        (X[:2], FACTOR, "at least 3 rows.*has 2.*fewer factors"),
        (X[:1], KRONECKER, "at least 2 rows.*has 1"),
        (changed(np.s_[:], X[:, :1]), TOEPLITZ, "Q becomes singular"),
        (changed(np.s_[2:, 0], 0), FACTOR, "mostly zero"),
        (pd.DataFrame(changed(np.s_[:, 3], 0)).add_prefix("x"), FACTOR, "constant in column 'x3'"),
    ],
    ids=["few rows for factors", "one matrix", "rank one", "sparse column", "constant column"],
)
def test_shrinkage_gives_an_estimator_where_there_is_none(rows, structure, message):
    with pytest.raises(tj.NoSolutionError, match=f"{message}.*shrinkage"):
        tj.solve_structured(rows, structure)
    assert tj.solve_structured(rows, structure, shrinkage=0.95).converged


@pytest.mark.parametrize("structure", [FACTOR, KRONECKER], ids=str)
def test_constant_columns_need_more_shrinkage_than_their_fraction(structure):
    rows = changed(np.s_[:, :4], 0)
    with pytest.raises(tj.NoSolutionError, match=r"constant in column 0.*fraction.*0\.33"):
        tj.solve_structured(rows, structure, shrinkage=0.3)
    assert tj.solve_structured(rows, structure, shrinkage=0.5).converged


def test_a_factor_that_collapses_onto_a_row():
    rows = sample(FACTOR, n=8, p=40)
    with pytest.warns(UserWarning, match=r"collapsed onto one row.*shrinkage=0\.9,"):
        tj.solve_structured(rows, FACTOR)
    assert tj.solve_structured(rows, FACTOR, shrinkage=0.9).converged


def test_rows_with_nan_can_be_skipped():
    rows = changed(np.s_[4, 2], np.nan)
    with pytest.raises(ValueError, match=r"row 4 .* pass weights=np.isfinite"):
        tj.solve_structured(rows, FACTOR)
    assert tj.solve_structured(rows, FACTOR, weights=np.isfinite(rows).all(axis=-1)).converged


def test_a_noise_variance_at_its_floor():
    rows = changed(np.s_[:, 0], X[:, 1] + 0.03 * sample(FACTOR, 1)[:, 0])
    with pytest.warns(
        UserWarning, match="column 0, column 1 is at its floor, 0.5%.*min_uniqueness"
    ):
        fit = tj.solve_structured(rows, FACTOR)
    assert fit.converged and true_residual(fit, rows) <= fit.residual
    L, noise = map(np.asarray, fit.parameters)
    assert (noise / ((L * L).sum(1) + noise))[:2] == pytest.approx(0.005)
    assert tj.solve_structured(rows, FACTOR, shrinkage=0.1).converged  # It does not warn.
    lower = tj.solve_structured(rows, tj.Factor(2, min_uniqueness=1e-4), init=fit, throw=False)
    assert lower.converged and lower.f < fit.f


def test_a_failed_fit_is_no_start():
    failed = tj.solve_structured(0 * X, TOEPLITZ, throw=False)
    with pytest.raises(ValueError, match="init is a failed fit"):
        tj.solve_structured(X, TOEPLITZ, init=failed)
