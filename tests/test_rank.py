"""These tests cover `rank`, which fits within a subspace."""

import formulas
import jax
import numpy as np
import pytest
from equations import assert_solves
from formulas import assert_close, sample

import tyler_jax as tj

N, P = 200, 6


def low_rank(kind, dtype=np.float64, size=1.0, complex_=False):
    """Return the data, computed in its own precision, and its rank."""
    X = (size * sample(0, N, P, complex_)).astype(dtype)
    if kind == "average reference":
        return X - X.mean(1, keepdims=True), P - 1
    if kind == "components removed":
        basis = np.linalg.qr(sample(1, P, 2, complex_))[0].astype(dtype)
        return X - X @ basis @ basis.conj().T, P - 2
    X[:, 2] = 0.1 * size
    return (X - X.mean(0) if kind == "centred constant" else X), P - 1


KINDS = ["average reference", "components removed", "constant", "centred constant"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("location", [None, "joint"])
def test_the_rank_is_found_and_the_fit_is_that_in_any_basis(dtype, location):
    tol = 1e-8 if dtype == np.float64 else 1e-4
    for kind, size in ((k, s) for k in KINDS for s in (1.0, 1e-6)):
        X, rank = low_rank(kind, dtype, size)
        result = assert_solves(X, tol, rank="auto", location=location)
        Q, Q_inv, W = (np.asarray(A, float) for A in (result.Q, result.Q_inv, result.whitener))
        assert result.rank == rank == W.any(1).sum()
        assert np.trace(Q) == pytest.approx(rank, rel=1e-5)
        assert_close(Q_inv, np.linalg.pinv(Q, rcond=1e-5), 10 * tol)
        rows = X.astype(float) - np.asarray(result.location)
        rows[:, 2] *= "constant" not in kind
        inside = rows @ np.linalg.svd(rows)[2][:rank].T
        assert_close(
            result.mahalanobis(X), formulas.distances(inside, formulas.tyler(inside)), 30 * tol
        )


@pytest.mark.parametrize(
    "options",
    [
        {"variant": "gafw"},
        {"variant": "afw"},
        {"variant": tj.Anderson(mixing="weights"), "normalize": "det"},
        {"family": tj.StudentT("auto"), "location": "joint"},
        {"family": tj.Huber(), "location": "median", "normalize": "gaussian"},
        {"shrinkage": "auto"},
    ],
    ids=str,
)
def test_members_differ_in_rank(options):
    X = np.stack(
        [low_rank(kind, complex, complex_=True)[0] for kind in KINDS[:2]] + [sample(0, N, P, True)]
    )
    result = jax.jit(lambda X: tj.solve(X, rank="auto", **options))(X)
    assert result.rank.tolist() == [P - 1, P - 2, P]
    assert np.all(result.converged)
    inside = X[1] @ np.linalg.svd(X[1])[2][: P - 2].conj().T
    reference = {k: v for k, v in options.items() if k != "variant"}
    for k, rows in ((1, inside), (2, X[2])):
        assert_close(
            np.asarray(result.mahalanobis(X))[k], tj.solve(rows, **reference).mahalanobis(rows)
        )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_different_units_are_not_low_rank(dtype):
    X = (sample(0, N, P) * [1e-8, 1e-8, 1e-8, 1, 1, 1]).astype(dtype)
    assert tj.solve(X, rank="auto").rank == P
    X[:, 3:] -= X[:, 3:].mean(1, keepdims=True)
    result, kept = tj.solve(X, rank="auto"), X[:, :5].astype(float)
    assert result.rank == P - 1
    ratios = np.asarray(result.mahalanobis(X)) / np.asarray(tj.solve(kept).mahalanobis(kept))
    assert_close(ratios, np.full(N, ratios.mean()), 1e-3)


@pytest.mark.smoke
def test_huge_rows_cannot_choose_the_leading_directions():
    X = sample(0, N, P) * [10, 10, 0.1, 0.1, 0.1, 0.1]
    X[:3, 5] = 1e9
    result = assert_solves(X, rank=2)
    assert result.rank == 2
    assert np.diag(result.Q)[2:].max() < 1e-3


def test_data_with_no_span_or_a_lower_one_and_bad_ranks():
    with pytest.raises(tj.NoSolutionError, match="every row"):
        tj.solve(np.zeros((N, P)), rank="auto")
    with pytest.raises(tj.NoSolutionError, match="rank 4"):
        tj.solve(low_rank("components removed")[0], rank=5)
    for rank in (0, P + 1, 2.5, "full"):
        with pytest.raises(ValueError, match="rank"):
            tj.solve(sample(0, N, P), rank=rank)
