"""Errors and warnings must name what is wrong with a realistic table."""

import pathlib

import formulas
import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulas import N, assert_close, correlated, sample

import tyler_jax as tj
from tyler_jax._inputs import combinations

pytestmark = pytest.mark.front_end

EXAMPLES = {
    combinations.WEIGHTS_SPACE: {"variant": tj.Anderson(mixing="weights")},
    combinations.SHRINKAGE: {"shrinkage": 0.1},
    combinations.AUTOMATIC_SHRINKAGE: {"shrinkage": "auto"},
    combinations.NONLINEAR: {"shrinkage": "nonlinear"},
    combinations.STUDENT_T: {"family": tj.StudentT()},
    combinations.HUBER: {"family": tj.Huber()},
    combinations.MARGINALIZE: {"nan_policy": "marginalize"},
    combinations.RANK: {"rank": "auto"},
}


def test_the_docs_show_the_table_of_refusals_and_solve_keeps_it():
    page = (pathlib.Path(__file__).parent.parent / "docs/reference.md").read_text()
    table = page.split("| option | cannot take | why |\n|---|---|---|\n")[1].split("\n\n")[0]
    rows = [f"| {c.option} | {', '.join(c.refuses)} | {c.why} |" for c in combinations.CONFLICTS]
    assert table.replace("`", "").splitlines() == rows
    for option, refuses, why, _ in combinations.CONFLICTS:
        for other in refuses if option in EXAMPLES else ():
            with pytest.raises(ValueError, match=why):
                tj.solve(sample(), **EXAMPLES[option], **EXAMPLES[other])


@pytest.mark.all_backends
def test_small_weights_count_by_their_effective_number():
    decay = 0.995 ** np.arange(500)
    effective = decay.sum() ** 2 / (decay**2).sum()
    small, counted = (
        tj.solve(correlated(), weights=s * decay / decay.sum(), shrinkage="auto")
        for s in (1, effective)
    )
    assert float(small.shrinkage) == pytest.approx(float(counted.shrinkage))
    assert 0.01 < small.shrinkage < 0.04


def test_labels_are_aligned():
    names, order = list("abcd"), list("cadb")
    X = pd.DataFrame(sample() * [1, 10, 100, 1000] + [1, 20, 300, 4000], columns=names)
    fit = tj.solve(X, location=X.median(), tol=1e-11)
    init = pd.DataFrame(np.asarray(fit.Q), names, names)
    for start in (
        init.loc[order, order],
        init[order],
        pl.DataFrame(init.loc[order, order].to_dict("list")),
    ):
        again = tj.solve(X, location=X.median()[order], init=start)
        assert again.num_steps == 0
        assert_close(again.location, X.median())
    with pytest.raises(ValueError, match="labels of location"):
        tj.solve(X, location=X.median().rename({"a": "z"}))
    weights = pd.Series(np.arange(N) + 30.0)
    with pytest.warns(UserWarning, match=r"weights\.loc\[X\.index\]"):
        tj.solve(X, location=X.median(), weights=weights[::-1])
    assert tj.solve(X, location=X.median(), weights=weights[::-1].loc[X.index]).converged


@pytest.mark.all_backends
@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_a_no_data_value_and_a_constant_column(variant, in_32_bits):
    X = correlated().astype(np.float32)
    X[:20] = np.finfo(np.float32).min
    result = tj.solve(X, variant, location="median")
    assert abs(result.location).max() < 0.5
    formulas.assert_certified(result, X.astype(float) - np.asarray(result.location), 1e-4)
    X[:80] = X[0]
    with pytest.raises(tj.NoSolutionError, match="row 0 is extreme"):
        tj.solve(X, variant, location="median")
    frame = pd.DataFrame(correlated()).assign(cash=0.1)
    for given in (frame, frame.astype(np.float32)):
        with pytest.raises(tj.NoSolutionError, match=r"rank 10.*column 'cash' is constant"):
            tj.solve(given, variant, location="median")


def test_a_column_of_embeddings_is_a_matrix():
    assert_close(tj.solve(pl.DataFrame({"embedding": sample()})).Q, formulas.tyler(sample()))


def test_integers_of_low_rank_but_for_their_rounding():
    X = 300 * correlated()
    counts = np.rint(X - X.mean(1, keepdims=True)).astype(np.int16)
    with pytest.warns(UserWarning, match="rank 9.*rank=9"):
        tj.solve(counts)
    assert tj.solve(counts, rank=9).converged
    assert tj.solve(np.rint(X).astype(np.int16)).converged
