"""These tests use data near the limits of existence, conditioning and floating-point range."""

import formulas
import numpy as np
import pytest
from formulas import assert_certified, assert_close, collinear, sample

import tyler_jax as tj


def in_subspaces(seed, counts, k=4):
    """Return 1000 x 20 rows of which each count lies in a subspace of dimension k."""
    rng, X, first = np.random.default_rng(seed), sample(seed, 1000, 20), 0
    for count in counts:
        X[first : first + count] = rng.standard_normal((count, k)) @ rng.standard_normal((k, 20))
        first += count
    return X


HARD = {
    "n = p + 1": lambda seed: sample(seed, 51, 50),
    "49 equal outliers": lambda seed: tj.datasets.contaminated_gaussian(seed, outliers=49),
    "99% of the rows that a subspace may hold": lambda seed: in_subspaces(seed, [198]),
    "two nearly full subspaces": lambda seed: in_subspaces(seed, [198, 198]),
    "units differ by 1e15": lambda seed: sample(seed, 1000, 20) * np.geomspace(1, 1e15, 20),
    "condition 1e7": lambda seed: collinear(seed, 1e7),
}


@pytest.mark.parametrize("kind", HARD)
def test_auto_needs_at_most_45_steps(kind):
    for seed in range(3):
        X = HARD[kind](seed)
        result = tj.solve(X)
        assert_certified(result, X)
        assert result.num_steps <= 45


@pytest.mark.parametrize("kind", list(HARD)[2:])
def test_gafw_converges_too(kind):
    X = HARD[kind](0)
    assert_certified(tj.solve(X, "gafw"), X)


@pytest.mark.parametrize("complex_", [False, True])
def test_equal_outliers_do_not_slow_gafw(complex_):
    X = sample(0, 1000, 20, complex_)
    X[:47] = X[0]
    result = tj.solve(X, "gafw")
    assert_certified(result, X)
    assert result.num_steps <= 25


@pytest.mark.parametrize("complex_", [False, True])
def test_nearly_square_data_is_solved_through_the_dual_problem(complex_):
    X, weights = sample(0, 77, 66, complex_), np.ones(77)
    weights[:2] = 0
    result = tj.solve(X, weights=weights)
    assert_certified(result, X[2:])
    assert result.num_steps <= 2


def test_the_dual_problem_changes_no_outcome():
    X, weights = collinear(0, 1e6, 77, 66), np.ones(77)
    assert_certified(tj.solve(X, weights=weights), X)
    X[1] = X[0]
    assert tj.solve(X, weights=weights, throw=False).status == tj.Status.NO_SOLUTION
    weights[0] = 0
    assert_certified(tj.solve(X, weights=weights), X[1:])


def test_first_steps_in_32_bits_change_no_outcome():
    X = sample(0, 3500, 64)
    for data in (X, X * np.geomspace(1, 1e60, 64), collinear(0, 1e6, 3500, 64)):
        result = tj.solve(data)
        assert_certified(result, data)
        assert result.num_steps <= 20
    for options in ({"max_steps": 1}, {"max_steps": 3}, {"tol": 0.5}, {"tol": 1e-3}):
        result = tj.solve(X, throw=False, **options)
        assert formulas.residual(X, result.whitener) <= result.residual
        assert float(result.f) == pytest.approx(formulas.objective(X, result.Q), abs=1e-10)


@pytest.mark.smoke
@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_32_bits_converge_at_any_scale(variant, in_32_bits):
    for X in (tj.datasets.student_t(0), tj.datasets.contaminated_gaussian(0, outliers=40)):
        for size in (1.0, 1e-30, 1e30):
            data = (X * size).astype(np.float32)
            result = tj.solve(data, variant)
            assert result.Q.dtype == np.float32
            assert_certified(result, data, 1e-4)


@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_an_unreachable_tolerance_stalls_early_at_a_good_iterate(variant):
    """Rounding errors can improve the residual by chance, so one solve in 100 exceeds 200 steps."""
    steps = []
    for X in map(sample, range(9)):
        with pytest.warns(tj.ConvergenceWarning, match="Rounding"):
            result = tj.solve(X, variant, tol=0.0)
        assert result.status == tj.Status.STALLED
        assert_close(result.Q, formulas.tyler(X), 1e-12)
        steps.append(int(result.num_steps))
    assert np.median(steps) < 200 and max(steps) < 500


@pytest.mark.parametrize("family", [tj.StudentT(4.0), tj.Huber()], ids=str)
def test_rows_whose_squares_nearly_underflow(family):
    X = np.stack([sample(0, 181, 9)] * 4)
    X[:, :36] *= np.array([1e-19, 1e-20, 1e-154, 0])[:, None, None]
    result = tj.solve(X, family=family)
    assert_close(result.Q, [result.Q[-1]] * 4)


@pytest.mark.parametrize(
    "options",
    [{"family": tj.Huber()}, {"family": tj.StudentT("auto"), "location": "joint"}],
    ids=str,
)
def test_other_families_take_columns_in_very_different_units(options):
    for dtype, ratio in ((np.float32, 1e7), (np.float64, 1e15)):
        X, units = sample().astype(dtype), np.geomspace(1, ratio, 4, dtype=dtype)
        Q = np.asarray(tj.solve(X * units, **options).Q) / np.outer(units, units)
        assert_close(Q, tj.solve(X, **options).Q, 1e-3)


@pytest.mark.parametrize("family", [None, tj.StudentT(4.0)], ids=str)
def test_no_data_values_in_the_rows_from_which_the_kernel_estimates_the_scale(family):
    X = np.stack([sample()] * 3)
    X[:, [0, 20, 40]] = np.array([-1e20, -1e160, -1e305])[:, None, None]
    result = tj.solve(X, family=family, location="joint")
    assert_close(result.Q, [result.Q[0]] * 3)


def test_a_joint_location_that_diverges_is_not_blamed_on_the_input():
    X = np.stack([sample(seed, 16, 5) for seed in range(200, 300)]).astype(np.float32)
    X[:, :5] = X[:, :5] * 0.01 + 5
    assert tj.solve(X, location="joint", throw=False).status.max() < tj.Status.INVALID_INPUT


def test_plain_frank_wolfe_reports_its_budget():
    with pytest.warns(tj.ConvergenceWarning, match="max_steps"):
        assert tj.solve(sample(0, 200, 10), "fw", max_steps=300).status == tj.Status.MAX_STEPS


def test_on_the_boundary_a_small_residual_comes_only_with_a_nearly_singular_q():
    X = sample()
    X[:15] = X[0]
    result = tj.solve(X, throw=False)
    assert result.status == tj.Status.NO_SOLUTION or np.linalg.cond(result.Q) > 1e5


def test_on_the_boundary_data_that_splits_has_many_estimators():
    X = sample()
    X[:30, :2] = X[30:, 2:] = 0
    first, second = (tj.solve(X, init=np.diag([s, s, 1, 1])) for s in (1.0, 9.0))
    assert_certified(first, X)
    assert_certified(second, X)
    assert abs(first.Q - second.Q).max() > 0.1
