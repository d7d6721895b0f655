"""Each input must have the right outcome, for "auto" and "gafw", called directly and under jit."""

import functools

import formulas
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulas import N, P, assert_certified, assert_close, sample
from sklearn.datasets import load_digits

import tyler_jax as tj

jitted = jax.jit(tj.solve, static_argnames=("variant", "normalize"))


class Caller:
    """A caller runs one variant of `solve`, either directly or under jit."""

    def __init__(self, variant, traced):
        self.traced = traced
        self.solve = functools.partial(jitted if traced else tj.solve, variant=variant)

    def fails(self, X, status, message, **options):
        """Expect an error with the message or, under jit, the status and NaN."""
        if self.traced:
            result = self.solve(X, **options)
            assert result.status == status
            assert np.isnan([result.Q, result.Q_inv, result.whitener]).all()
            return
        error = tj.NoSolutionError if status == tj.Status.NO_SOLUTION else ValueError
        with pytest.raises(error, match=message) as caught:
            self.solve(X, **options)
        assert caught.type is error


@pytest.fixture(params=["auto", "gafw"])
def variant(request):
    return request.param


@pytest.fixture(params=["direct", "jit"])
def call(request, variant):
    return Caller(variant, request.param == "jit")


@pytest.mark.front_end
def test_containers_and_layouts(call, variant, tmp_path):
    X = sample()
    X.setflags(write=False)
    np.save(tmp_path / "X.npy", X)
    strided = np.repeat(X, 2, axis=1)[:, ::2]
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for given in (X, np.asfortranarray(X), strided, X[::-1], mapped):
        assert_close(call.solve(given).Q, formulas.tyler(X))
    nullable = pd.DataFrame(X).convert_dtypes()
    for given in (X.tolist(), pd.DataFrame(X), nullable, pl.DataFrame(X), X.astype(">f8")):
        solve = functools.partial(tj.solve, given, variant)
        if not call.traced or isinstance(given, pl.DataFrame):  # jit can only close over these.
            assert_close((jax.jit(solve) if call.traced else solve)().Q, formulas.tyler(X))


@pytest.mark.front_end
@pytest.mark.parametrize("dtype", [np.int16, np.float16, jnp.bfloat16])
def test_narrow_types(call, dtype):
    X = (100 * sample()).astype(dtype)
    assert_close(call.solve(X).Q, formulas.tyler(X.astype(float)))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("column", [["a"] * N, np.arange(N).astype("datetime64[ms]")])
def test_a_text_or_date_column_is_named(variant, frame, column):
    with pytest.raises(TypeError, match="'when'"):
        tj.solve(frame({"x": sample()[:, 0], "when": column}), variant)


def test_a_mask_is_refused(variant):
    masked = np.ma.masked_greater(sample(), 2)
    for given in (masked, list(masked)):
        with pytest.raises(ValueError, match="weights"):
            tj.solve(given, variant)


def test_zero_rows_are_left_out(call):
    X = sample()
    X[::3] = 0
    result = call.solve(X)
    assert_close(result.Q, formulas.tyler(X[X.any(1)]))
    assert float(result.f) == pytest.approx(formulas.objective(X, result.Q))
    X[4:] = 0
    call.fails(X, tj.Status.NO_SOLUTION, "2 usable rows")


def test_a_column_of_mostly_zeros(call):
    X = sample()
    X[:33, 1] = 0
    assert_certified(call.solve(X), X)


def test_rows_of_any_scale(call):
    for scales in (1e-250, 1e250, np.geomspace(1e-250, 1e250, N)[:, None]):
        assert_close(call.solve(sample() * scales).Q, formulas.tyler(sample()))


def test_64_bit_input_that_32_bits_cannot_hold(variant, in_32_bits):
    X = sample()
    collinear = np.column_stack([X[:, :3], X[:, 0] + 1e-9 * X[:, 3]])
    some_tiny = X * np.where(np.arange(N) < 9, 1e-60, 1)[:, None]
    for data in (X * 1e100, X * 1e-100, some_tiny, X * [1, 1, 1, 1e-50], collinear):
        with pytest.raises(ValueError, match="jax_enable_x64") as caught:
            tj.solve(data, variant)
        assert caught.type is ValueError
    with pytest.raises(ValueError, match="jax_enable_x64"):
        tj.solve(X + 1e9, variant, location=np.full(P, 1e9))
    assert_close(tj.solve(X, variant).Q, formulas.tyler(X), 1e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_row_that_is_not_finite(call, value):
    X = sample()
    X[[7, 30], 2] = value
    call.fails(X, tj.Status.INVALID_INPUT, "row 7 .*weights")


def test_determinant_does_not_overflow(call):
    result = call.solve(100 * sample(0, 301, 149), normalize="det")
    assert result.converged
    assert np.linalg.slogdet(result.Q)[1] == pytest.approx(0, abs=1e-9)


def test_either_side_of_the_limit_on_rows_in_a_hyperplane(call):
    X = sample(0, 34, 4)
    X[:23, -1] = 0
    assert_certified(call.solve(X), X)
    X[:26, -1] = 0
    call.fails(X, tj.Status.NO_SOLUTION, "one subspace")


def test_too_many_equal_rows_are_found_quickly(call, variant):
    X = tj.datasets.contaminated_gaussian(0, outliers=53)
    call.fails(X, tj.Status.NO_SOLUTION, "one subspace.*shrinkage")
    result = call.solve(X) if call.traced else tj.solve(X, variant, throw=False)
    assert result.num_steps < (100 if variant == "auto" else 500)


def rank_deficient():
    X = sample()
    duplicated = np.column_stack([X[:, :3], X[:, 0]])
    return [X * [1, 1, 0, 1], duplicated, X - X.mean(1, keepdims=True)]


def test_dependent_columns(call):
    for X in rank_deficient():
        call.fails(X, tj.Status.NO_SOLUTION, "rank 3.*Drop.*shrinkage")
    call.fails(load_digits().data, tj.Status.NO_SOLUTION, "rank 61")


def test_a_constant_column_about_an_estimated_centre():
    X = sample()
    X[:, 2] = 0.1
    for location in ("median", "joint"):
        with pytest.raises(tj.NoSolutionError, match="rank 3"):
            tj.solve(X, location=location)


@pytest.mark.parametrize("solve", [tj.solve, jitted])
def test_dependent_columns_fit_with_shrinkage(solve):
    for X in [*rank_deficient(), load_digits().data]:
        assert_close(solve(X, shrinkage=0.1).Q, formulas.tyler(X, 0.1))


def test_fewer_rows_than_columns(call):
    for X in (sample(0, 40, 60), sample().T):
        with pytest.raises(tj.NoSolutionError, match=r"Rows are samples.*shrinkage"):
            call.solve(X)


def test_fewer_rows_than_columns_fit_with_distinct_distances():
    X = sample(0, 40, 60)
    distances = np.sort(tj.solve(X, shrinkage="auto").mahalanobis(X))
    assert np.diff(distances).min() > 1e-6 * distances[0]


def test_all_zeros(call):
    call.fails(np.zeros((N, P)), tj.Status.NO_SOLUTION, "every row is zero")


def test_values_out_of_range(call):
    call.fails(sample(), tj.Status.INVALID_INPUT, "entry 0 is -1", weights=np.arange(N) - 1.0)
    for init in (-np.eye(P), np.ones((P, P)), np.triu(np.ones((P, P))), np.eye(P) * np.nan):
        call.fails(sample(), tj.Status.INVALID_INPUT, "positive definite", init=init)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.zeros((0, P)), {}, "no rows"),
        (np.ones(5), {}, r"X\[:, None\]"),
        (sample(), {"variant": "newton"}, 'Unknown variant.*"gafw"'),
        (sample(), {"normalize": "max"}, 'Unknown normalize.*"det"'),
        (sample(), {"weights": np.ones(N - 1)}, r"weights must have shape \(60,\)"),
        (sample(), {"init": np.eye(3)}, r"init must have shape \(4, 4\)"),
        (sample(), {"location": np.zeros(3)}, r"location must have shape \(4,\)"),
        (np.ones((2, 65_537), np.int8), {}, "65,536"),
    ],
)
def test_mistakes_visible_from_shapes_and_names(call, X, options, message):
    with pytest.raises(ValueError, match=message):
        call.solve(X, **options)


@pytest.mark.parametrize(
    "options",
    [{"location": "mode"}, {"shrinkage": 1.5}, {"tol": -1.0}, {"max_steps": 0}, {"tol": [1, 2]}],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tj.solve(sample(), **options)


def test_one_column(call):
    np.testing.assert_array_equal(call.solve(sample(0, 10, 1)).Q, [[1.0]])


def test_one_bad_member_of_a_batch(call, variant):
    X = np.stack([sample(seed) for seed in range(4)])
    X[2, :20] = X[2, 0]
    if not call.traced:
        with pytest.raises(tj.NoSolutionError, match=r"Member 2 .*throw=False"):
            call.solve(X)
    result = call.solve(X) if call.traced else call.solve(X, throw=False)
    assert result.status.tolist() == [0, 0, tj.Status.NO_SOLUTION, 0]
    assert result.num_steps.max() < 200
    for k in (0, 1, 3):
        assert_close(np.asarray(result.Q)[k], formulas.tyler(X[k]))
