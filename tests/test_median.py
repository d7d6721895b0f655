"""The spatial median where its residual says little: small columns, collinear rows and gaps."""

import decimal

import jax
import numpy as np
import pytest
from formulas import assert_close

import tyler_jax as tj


def exact_median(X):
    """Return the median of rows whose first column dwarfs the others, in 60 digits.

    A ternary search runs along that column. For the others, Weiszfeld's steps converge at once.
    """
    with decimal.localcontext(prec=60):
        rows = np.vectorize(decimal.Decimal)(np.asarray(X, float))

        def best_at(first):
            mu = np.array([first, *rows[0, 1:]])
            for _ in range(6):
                r = np.sqrt(((rows - mu) ** 2).sum(1))
                mu[1:] = (1 / r) @ rows[:, 1:] / (1 / r).sum()
            return np.sqrt(((rows - mu) ** 2).sum(1)).sum(), mu

        low, high = rows[:, 0].min(), rows[:, 0].max()
        for _ in range(60):
            a, b = (2 * low + high) / 3, (low + 2 * high) / 3
            low, high = (low, b) if best_at(a)[0] < best_at(b)[0] else (a, high)
        return best_at(low)[1].astype(float)


@pytest.mark.smoke
@pytest.mark.parametrize(("dtype", "ratio", "tol"), [("f8", 1e10, 1e-6), ("f4", 1e5, 1e-3)])
def test_a_huge_column_leaves_the_others_their_centre(dtype, ratio, tol):
    sizes = np.array([ratio, 1, 1])
    for seed in (53, 0, 1, 2):
        X = (np.random.default_rng(seed).normal(size=(12, 3)) * sizes).astype(dtype)
        expected, fit = exact_median(X), tj.solve(X, location="median")
        assert fit.converged
        assert abs((np.asarray(fit.location) - expected) / sizes).max() < tol
        assert seed != 53 or expected[1] == pytest.approx(-0.154, abs=1e-3)


def test_nearly_collinear_rows_in_any_direction():
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    X = np.random.default_rng(53).normal(size=(12, 3)) * [1e5, 1, 1]
    found = np.asarray(tj.solve(X @ rotation, location="median").location) @ rotation.T
    assert abs((found - exact_median(X)) / [1e5, 1, 1]).max() < 1e-6


def test_a_small_column_beside_two_large_ones_does_not_depend_on_its_unit():
    X = np.random.default_rng(3).normal(size=(12, 3))
    small, tiny = (
        tj.solve(X * [1, 1, u], location="median").location[2] / u for u in (1e-4, 1e-14)
    )
    assert tiny == pytest.approx(float(small), abs=1e-6)


def test_rows_on_a_line_have_the_midpoint_of_the_middle_two():
    t = np.array([-9.0, -4, -3, -2, -1.5, 0, 1, 2, 3, 5, 8, 400])
    for direction in ([1, 0, 0], [1, 2, -0.3]):
        fit = tj.solve(t[:, None] * direction + 7, location="median", shrinkage=0.5)
        assert_close(fit.location, 0.5 * np.array(direction) + 7, 1e-14)


def test_gaps_beside_a_huge_column_and_in_copies_of_the_median_row():
    def median(X):
        fit = tj.solve(X, location="median", shrinkage=0.5, nan_policy="marginalize")
        assert fit.converged
        return np.asarray(fit.location)

    for seed in range(12):
        X = np.random.default_rng(seed).normal(size=(12, 3))
        huge = X * [1e9, 1, 1]
        huge[abs(X[:, 0]).argmax(), 1] = np.nan
        assert (np.nanmin(huge, 0) <= median(huge)).all()
        assert (median(huge) <= np.nanmax(huge, 0)).all()
        X[:7] = 0
        X[0, seed % 3] = np.nan
        assert not median(X).any()


def test_the_derivative_beside_a_huge_column():
    sizes = np.array([1e10, 1, 1])
    X, step = np.random.default_rng(53).normal(size=(2, 12, 3)) * sizes
    slope = (exact_median(X + 1e-3 * step) - exact_median(X - 1e-3 * step)) / 2e-3
    moved = jax.jit(lambda X: jax.jvp(tj.spatial_median, (X,), (step,))[1])(X)
    assert_close(np.asarray(moved) / sizes, slope / sizes, 1e-3)


@pytest.mark.parametrize("p", [16, 130])
def test_two_rows_have_a_gradient(p):
    X, step = np.random.default_rng(1).normal(size=(2, 2, p))
    options = {"location": "median", "normalize": "gaussian", "target": "diagonal", "tol": 1e-11}

    @jax.jit
    @jax.value_and_grad
    def loss(X):
        fit = tj.solve(X, shrinkage=0.1, **options)
        return (fit.whiten(X) * step).sum() + fit.Q[0, 1] + fit.location[0]

    slope = (loss(X + 1e-7 * step)[0] - loss(X - 1e-7 * step)[0]) / 2e-7
    assert np.vdot(loss(X)[1], step) == pytest.approx(float(slope), rel=1e-4)


def test_the_derivative_at_a_weight_of_0_beside_a_large_column():
    X, weights = np.random.default_rng(53).normal(size=(14, 3)) * [300, 1, 1], np.ones(14)
    weights[12:] = 0

    def median(weights):
        return tj.spatial_median(X, weights=weights, tol=1e-14)

    step = np.eye(14)[12]
    slope = (median(weights + 1e-9 * step) - median(weights)) / 1e-9
    assert_close(jax.jit(lambda w: jax.jvp(median, (w,), (step,))[1])(weights), slope, 1e-3)


def test_the_median_moves_with_a_shift_of_columns_in_any_units():
    sizes = np.array([1, 1e9, 3e8], "f4")
    X = np.random.default_rng(0).normal(size=(90, 3)).astype("f4") * sizes[None]

    @jax.jit
    def both_modes(X):
        linear = jax.linearize(tj.spatial_median, X)[1]
        return linear(np.tile(sizes, (90, 1))), jax.linear_transpose(linear, X)(1 / sizes)[0].sum(0)

    forward, reverse = both_modes(X)
    assert_close([forward / sizes, reverse * sizes], np.ones((2, 3)), 1e-3)
