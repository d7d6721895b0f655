"""The reported `residual` is never below the true one, and ordinary data converges."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from equations import true_residual
from formulas import assert_close, collinear, correlated, sample, with_gaps

import tyler_jax as tj


def assert_residual_is_a_bound(X, **options):
    """Solve, and assert that the reported residual bounds the true one."""
    result = tj.solve(X, throw=False, **options)
    if result.status < tj.Status.NO_SOLUTION:
        assert true_residual(result, X, **options) <= float(result.residual)
    return result


SHAPES = [(3, 2), (24, 2), (2000, 2), (9, 8), (24, 8), (400, 8), (70, 64)]
OPTIONS = [
    {},
    {"weights": True},
    {"shrinkage": 0.01},
    {"location": "given"},
    {"location": "median"},
    {"location": "joint", "weights": True},
    {"family": tj.StudentT("auto"), "location": "joint"},
    {"family": tj.Huber()},
]
# The JAX back ends compile a program for each case, so they take every third.
CASES = [(shape, options) for shape in SHAPES for options in OPTIONS]
OTHERS = [
    ((24, 2), {"variant": "gafw"}),
    ((70, 64), {"variant": "gafw"}),
    ((24, 8), {"variant": "afw"}),
    ((400, 8), {"variant": "fpi"}),
]


@pytest.mark.parametrize("bits", [32, 64])
def test_the_residual_is_a_bound_over_shapes_options_and_conditioning(bits, backend):
    real = np.float32 if bits == 32 else np.float64
    conditions = (1, 30, 300, 3000) if bits == 32 else (1, 1e3, 1e6, 1e7)
    with jax.enable_x64(bits == 64):
        for (n, p), options in (
            CASES + OTHERS[bits // 64 :: 2] if backend == "kernel" else CASES[::3] + OTHERS
        ):
            for seed, condition, offset in itertools.product(range(4), conditions, (0, 100)):
                if offset and "location" not in options:
                    continue
                rng, chosen = np.random.default_rng(seed), dict(options)
                X = (collinear(seed, condition, n, p) + offset).astype(real if seed % 2 else float)
                if "weights" in options:
                    chosen["weights"] = rng.uniform(0.95, 1, n)
                if options.get("location") == "given":
                    chosen["location"] = np.full(p, offset + 1e-3 / condition)
                result = assert_residual_is_a_bound(
                    X, max_steps=2000 if "variant" in options else 200, **chosen
                )
                ordinary = condition == 1 and not offset and n >= 10 * p
                assert result.converged or not ordinary, (n, p, options, seed)


@pytest.mark.parametrize(
    "options",
    [
        {"location": "joint", "normalize": "gaussian"},
        {"family": tj.Huber()},
        {"family": tj.StudentT(3.0), "location": "joint", "nan_policy": "marginalize"},
    ],
    ids=str,
)
def test_an_estimate_with_a_scale_is_right_or_out_of_range(options):
    X = with_gaps(sample()) if "nan_policy" in options else sample()
    powers = np.array([0, -480, -340, 340, 480, -700, 700])[:, None, None]
    uneven = X.copy()
    uneven[[0, 20]] = (
        1e-140 * sample()[:2]
    )  # The kernel estimates the data's scale from these rows.
    batch = np.stack([*np.ldexp(X, powers), uneven, 1e140 * uneven])
    result = tj.solve(batch, throw=False, **options)
    Q, status = np.asarray(result.Q), result.status.tolist()
    assert status[:8] == [0] * 5 + [tj.Status.INVALID_INPUT] * 2 + [0]
    for scaled in np.ldexp(Q[:5], -2 * powers[:5]):
        assert_close(scaled, Q[0])
    if status[8] != tj.Status.INVALID_INPUT:
        assert_close(Q[8] / 1e280, Q[7])


def test_a_normalized_fit_with_missing_values_takes_data_of_any_scale():
    X = np.ldexp(with_gaps(sample()), np.array([0, -700, 700])[:, None, None])
    result = tj.solve(X, family=tj.StudentT(3.0), nan_policy="marginalize", normalize="trace")
    assert_close(result.Q[1:], np.stack([result.Q[0]] * 2))


def test_shrinkage_is_all_that_is_left_of_tiny_rows():
    X = sample() * np.array([1e-200, 0])[:, None, None]
    result = tj.solve(X, family=tj.StudentT(3.0), shrinkage=0.1)
    assert_close(result.Q, np.stack([0.1 * np.eye(X.shape[-1])] * 2))


def test_iterating_on_weights_allows_for_the_rounding_of_the_whitener():
    for seed in range(20, 30):
        assert_residual_is_a_bound(
            collinear(seed, 300, 70, 64, rotate_last=True).astype(np.float32)
        )
    assert_residual_is_a_bound(collinear(48, 1e7, 70, 64, rotate_last=True))


@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_64_bit_data_is_centred_before_it_is_rounded(variant, in_32_bits):
    assert assert_residual_is_a_bound(
        correlated() + 9000, variant=variant, location=np.full(10, 9000.0)
    ).converged


def test_a_64_bit_centre_of_32_bit_data_is_allowed_for():
    X, centre = (correlated() + 9000).astype(np.float32), np.full(10, 9000.0004)
    result = jax.jit(lambda X, centre: tj.solve(X, location=centre))(X, centre)
    assert true_residual(result, X, location=centre) <= float(result.residual)


@pytest.mark.backend_independent
@pytest.mark.parametrize("program", ["accelerator", "jax", "tpu"])
def test_long_sums_of_repeated_rows(use_backend, program):
    use_backend(program)
    rows = np.random.default_rng(0).standard_normal((7, 3)).astype(np.float32)
    for X in (np.repeat(rows, 150_000, axis=0), np.tile(rows, (150_000, 1))):
        result = tj.solve(X, tol=1e-5, throw=False)
        assert result.converged
        # Every row is repeated equally often, so the equation of X is that of the seven rows.
        assert true_residual(result, rows) <= float(result.residual)


def test_a_64_bit_result_keeps_its_digits_in_32():
    X = correlated() + 1e7
    fit = tj.solve(X, location=X.mean(0))
    expected = np.asarray(fit.mahalanobis(X))
    with jax.enable_x64(False):
        for result in (fit, pickle.loads(pickle.dumps(fit))):
            assert_close(result.mahalanobis(X), expected, 1e-6)
            assert_close((np.asarray(result.whiten(X)) ** 2).sum(1), expected, 1e-6)
            assert_close(jax.jit(lambda result=result: result.mahalanobis(X))(), expected, 1e-5)


def test_the_rounding_of_a_matrix_target_counts_with_gaps_too():
    rng = np.random.default_rng(0)
    X, A = rng.laplace(size=(80, 4)).astype("f4"), rng.normal(size=(4, 3))
    X[5, 0], statuses = np.nan, []
    for ridge in (1e-6, 1e-4, 1e-2, 1):
        target = (A @ A.T + ridge * np.eye(4)).astype("f4")
        result = assert_residual_is_a_bound(
            X, shrinkage=0.3, target=target, nan_policy="marginalize"
        )
        statuses.append(result.status)
    assert statuses[0] == tj.Status.STALLED and statuses[-1] == tj.Status.CONVERGED
