"""Lanczos, the factorisations and the linear solvers must match dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from formulas import assert_close, sample, unit_rows

import tyler_jax as tj
from tyler_jax._linalg import (
    dominant_eigenvector,
    elementary,
    factor,
    imputation,
    krylov,
    passes,
    special,
    triangular,
)
from tyler_jax._runtime import hardware
from tyler_jax._solvers import mixing

pytestmark = pytest.mark.backend_independent


def gram(seed, p, complex_=False):
    X = sample(seed, 3 * p, p, complex_)
    return X.T @ X.conj()


@pytest.mark.parametrize(("complex_", "block"), [(False, ()), (True, ()), (True, (3,))])
def test_lanczos_solves_a_generalised_problem(complex_, block):
    A, M = gram(0, 12, complex_) - gram(1, 12, complex_), gram(2, 12, complex_)
    operator = np.linalg.solve(M, A)
    start = np.random.default_rng(0).standard_normal((12, *block)).astype(A.dtype)
    values, V = jax.jit(lambda s: tj.lanczos(lambda v: operator @ v, s, 50, lambda v: M @ v))(start)
    assert_close(values, scipy.linalg.eigh(A, M)[0], 1e-9)
    assert_close(np.asarray(V).conj().T @ M @ np.asarray(V), np.eye(12), 1e-10)


def test_lanczos_survives_breakdown():
    run = jax.jit(lambda d, start: tj.lanczos(lambda v: d * v, start, 6))
    for d in (np.arange(6.0), np.ones(6), np.zeros(6)):
        for start in (np.eye(6)[2], np.zeros(6), np.ones(6)):
            values, V = run(d, start)
            np.testing.assert_allclose(values, d, atol=1e-9)
            assert_close(V.T @ V, np.eye(6), 1e-10)


def test_lanczos_refuses_a_bad_start():
    with pytest.raises(ValueError, match="start of shape"):
        tj.lanczos(lambda v: v, np.ones((2, 3)), 2)


@pytest.mark.parametrize(("p", "complex_"), [(1, False), (9, True), (131, True), (260, False)])
def test_factors_of_every_size_class(p, complex_):
    M = gram(0, p, complex_)
    L = np.linalg.cholesky(M)
    both = jax.jit(lambda M, L: (factor.inverse_cholesky(M), factor.invert_lower(L)))
    for W in both(M, L):
        assert_close(W, np.linalg.inv(L), 1e-10)
        assert not np.triu(W, 1).any()
    assert not np.isfinite(both(-M, L)[0]).all()


def test_blocked_triangular_products():
    X = sample(0, 530, 513, True)
    W = np.tril(X[:513])
    assert_close(jax.jit(triangular.lower_mm_transposed)(W, X), W @ X.T, 1e-13)
    assert_close(jax.jit(triangular.times_adjoint)(X.T), X.T @ X.conj(), 1e-13)


@pytest.mark.parametrize(("p", "complex_"), [(3, True), (9, False)])
def test_first_order_whitening_matches_the_cholesky_step(p, complex_):
    R, W = 1e-7 * gram(0, p, complex_), np.linalg.cholesky(gram(1, p, complex_))
    updated = np.asarray(jax.jit(factor.first_order_whiten)(R, W))
    assert_close(updated - W, np.linalg.solve(np.linalg.cholesky(np.eye(p) + R), W) - W, 1e-4)
    assert not np.triu(updated, 1).any()


@pytest.mark.parametrize("steps", [2, 7])
def test_anderson_mixing_is_least_squares_over_the_last_steps(steps):
    moves, changes, (r, *_) = np.random.default_rng(0).standard_normal((3, steps, 30))

    @jax.jit
    def correction(moves, changes, r):
        memory = mixing.empty_memory(4, r)
        for move, change in zip(moves, changes, strict=True):
            memory = mixing.remember(memory, move, change, memory.radius)
        return mixing.compute_correction(memory, r, 1.0)

    theta = np.linalg.lstsq(changes[-4:].T, r)[0]
    assert_close(correction(moves, changes, r), -theta @ (moves + changes)[-4:], 1e-8)


@pytest.mark.parametrize("steps", [4, 11, 12])
def test_the_dominant_eigenvector_of_a_dense_matrix(steps):
    V = np.linalg.qr(sample(0, 12, 12, True))[0]
    find = jax.jit(lambda A: dominant_eigenvector.leading_vector(A, np.arange(1, 13) + 0j, steps))
    for values in (np.linspace(-1, 1, 12) + np.eye(12)[0] * -9, np.eye(12)[0], np.zeros(12)):
        A = V * values @ V.conj().T
        v = np.asarray(find(A))
        assert np.linalg.norm(v) == pytest.approx(1)
        assert np.vdot(v, A @ v).real == pytest.approx(values[0], rel=1e-2)


def test_imputation_at_each_size_of_cholesky_factor():
    p, rng = 40, np.random.default_rng(0)
    assert imputation.factor_sizes(p) == [3, 10, 40]
    Q, X, w = gram(0, p, True), sample(1, 7, p, True), rng.uniform(size=7)
    W = np.linalg.inv(np.linalg.cholesky(Q))
    fill = jax.jit(jax.vmap(lambda seen: imputation.fill(W, jnp.where(seen, X, 0), seen, w)))
    for most in (0, 3, 4, 10, 11, 39):
        seen = np.stack([rng.permutation(p) >= k for k in (most, most // 2, 0, 0, 0, 0, most)])
        filled = jax.tree.map(lambda a: a[1], fill(np.stack([np.ones_like(seen), seen])))
        rows, C, log_dets = X.copy(), np.zeros_like(Q), 0
        for x, o, weight in zip(rows, seen, w, strict=True):
            slopes = np.linalg.solve(Q[np.ix_(o, o)], Q[np.ix_(o, ~o)]).conj().T
            x[~o], rest = slopes @ x[o], Q[np.ix_(~o, ~o)] - slopes @ Q[np.ix_(o, ~o)]
            C[np.ix_(~o, ~o)] += weight * rest
            log_dets -= weight * np.linalg.slogdet(rest)[1]
        assert_close(filled.rows, rows, 1e-9)
        np.testing.assert_allclose(filled.covariance, W @ C @ W.conj().T, atol=1e-9)
        assert filled.log_dets == pytest.approx(log_dets, abs=1e-9)


def test_conjugate_residuals_restart_and_let_each_member_end_by_itself():
    rng = np.random.default_rng(0)
    A = np.diag(np.geomspace(0.01, 1, 90)) + rng.standard_normal((90, 90)) / 3000
    A, b = np.stack([A, np.eye(90)]), rng.standard_normal(90)

    def solve(A):
        return krylov.linear_solve(lambda x: A @ x, b, definite=False, trusted=jnp.bool_(True))

    assert_close(jax.jit(jax.vmap(solve))(A), np.linalg.solve(A, b), 1e-6)


@pytest.mark.parametrize("definite", [True, False])
def test_a_linear_solve_that_fails_gives_nan(definite):
    @jax.jit
    def solve(d):
        return krylov.linear_solve(
            lambda x: d * x, jnp.ones(3), definite=definite, trusted=jnp.bool_(True)
        )

    assert_close(solve(np.array([1.0, 2, 4])), [1, 0.5, 0.25])
    assert np.isnan(solve(np.array([1.0, 2, 0]))).all()


def test_the_forms_for_a_tpu_are_accurate_to_a_few_roundings():
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-60, 60, 5000)), rng.uniform(0, 3, 5000)].astype("f4")
    arguments = {"log": x, "log1p": np.r_[x, -x[x < 1]], "expm1": np.r_[x[x < 80], -x]}
    for name, a in arguments.items():
        function, exact = getattr(elementary, name), getattr(np, name)
        np.testing.assert_allclose(jax.jit(function)(a), exact(a.astype(float)), rtol=4e-7)
        slope = jax.grad(function)(jnp.float32(0.7))
        assert slope == pytest.approx((exact(0.7 + 1e-6) - exact(0.7 - 1e-6)) / 2e-6, rel=1e-6)
    special_values = jnp.array([0, np.inf, -1, np.nan, 1], "f4")
    np.testing.assert_array_equal(
        elementary.log(special_values), [-np.inf, np.inf, np.nan, np.nan, 0]
    )
    np.testing.assert_array_equal(elementary.divide(1, special_values), [np.inf, 0, -1, np.nan, 1])


@pytest.mark.parametrize(("dtype", "tol"), [("f8", 1e-13), ("f4", 4e-6)])
def test_the_special_functions_match_scipy(dtype, tol):
    k, q = np.array(np.meshgrid([1, 2, 5, 100, 20_000], [1e-6, 0.3, 0.5, 0.9, 1 - 1e-6]), dtype)
    expected = scipy.stats.chi2.ppf(q.astype(float), k.astype(float))
    np.testing.assert_allclose(jax.jit(special.chi_square_quantile)(k, q), expected, rtol=tol)
    x = np.geomspace(5e-4, 30, 99).astype(dtype).astype(float)
    digamma = scipy.special.digamma(x) - np.log(x)
    stirling = scipy.special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    for function, exact in ((special.digamma_rest, digamma), (special.stirling_rest, stirling)):
        np.testing.assert_allclose(jax.jit(function)(x.astype(dtype)), exact, rtol=tol, atol=tol)


@pytest.mark.parametrize(
    ("n", "p", "dtype"), [(30_011, 5, "f"), (9001, 20, "D"), (3301, 129, "d"), (50, 6, "d")]
)
def test_a_cpus_pass_in_blocks_and_chunks(n, p, dtype):
    X = unit_rows(sample(0, n, p, dtype == "D"))
    W = np.tril(sample(1, p, p, dtype == "D")) + 3 * np.eye(p)
    c, tol = np.arange(n) % 3 / n, 1e-5 if dtype == "f" else 1e-12

    @jax.jit
    @hardware.tracing_for(hardware.Hardware(cpu=True, one_device=True))
    def sums(X, c, W):
        return *passes.tyler_map(X, c, W), passes.squared_distances(W, X), passes.unit_gram(X, c)

    Z = X @ W.T
    d = (abs(Z) ** 2).sum(1)
    expected = (Z.T * c / d) @ Z.conj(), c @ np.log(d), d, d, (X.T * c) @ X.conj()
    found = sums(X.astype(dtype), c.astype(dtype.lower()), W.astype(dtype))
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, tol)
