"""`log_prob` and `sample` against SciPy, and ZCA against the eigendecomposition."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats

import tyler_jax as tj

pytestmark = pytest.mark.backend_independent

X = tj.datasets.student_t(0, n=200, p=3, df=4) + 5
COMPLEX = X + 1j * tj.datasets.student_t(1, n=200, p=3, df=4)[:, ::-1]
FLAT = np.column_stack([X, X[:, 0] - 2 * X[:, 1]])
KEY = jax.random.key(0)


def t_fit(X, **options):
    return tj.solve(X, family=tj.StudentT("auto"), location="joint", **options)


def as_real(z):
    return np.concatenate([z.real, z.imag], -1)


def scipy_log_prob(fit, X, df):
    mu, Q = np.asarray(fit.location), np.asarray(fit.Q)
    if np.iscomplexobj(Q):
        X, mu, Q = as_real(X), as_real(mu), np.block([[Q.real, -Q.imag], [Q.imag, Q.real]]) / 2
    if fit.rank is not None:
        basis = np.linalg.eigh(Q)[1][:, -int(fit.rank) :]
        X, mu, Q = X @ basis, mu @ basis, basis.T @ Q @ basis
    return stats.multivariate_t(mu, Q, df).logpdf(X)


def with_whitener(fit, W):
    return dataclasses.replace(fit, whitener=W)


@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(1, 9), st.sampled_from([0.1, 1, 4.5, 300, np.inf]))
def test_the_density_is_scipys(seed, p, df):
    rows = tj.datasets.student_t(seed, n=60, p=p) * np.logspace(-1, 1, p)
    fit = tj.solve(rows, location="median", normalize="gaussian")
    np.testing.assert_allclose(fit.log_prob(rows, df), scipy_log_prob(fit, rows, df), rtol=1e-9)


@pytest.mark.parametrize(("rows", "rank"), [(X, None), (COMPLEX, None), (FLAT, "auto")])
def test_the_density_takes_the_fits_df_with_and_without_jit(rows, rank):
    fit = t_fit(rows, rank=rank)
    expected = scipy_log_prob(fit, rows, float(fit.df))
    np.testing.assert_allclose(fit.log_prob(rows), expected, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(tj.Result.log_prob)(fit, rows), expected, rtol=1e-9)
    np.testing.assert_allclose(fit.log_prob(rows[7]), expected[7], rtol=1e-9)
    assert fit.log_prob(rows[7]).shape == ()


def test_the_density_is_batched_over_fits_and_dfs():
    fits, dfs = t_fit(X.reshape(2, 100, 3)), np.array([[3.0], [np.inf], [1e7]])
    members = [jax.tree.map(lambda a, k=k: a[k], fits) for k in range(2)]
    expected = np.array([[scipy_log_prob(fit, X, df) for fit in members] for df in dfs[:, 0]])
    np.testing.assert_allclose(fits.log_prob(X, dfs), expected, atol=1e-6)
    np.testing.assert_allclose(
        jax.jit(tj.Result.log_prob)(fits, X[0], dfs), expected[..., 0], atol=1e-6
    )


@pytest.mark.smoke
@pytest.mark.all_backends
def test_the_density_keeps_its_digits_in_32_bits(in_32_bits):
    fit, dfs = t_fit(X), np.array([0.5, 4, 1e6])
    rows = np.float32([*X[:20], [1e30, 0, -1e25]])
    mu, W = np.float64(fit.location), np.float64(fit.whitener)
    exact = [stats.multivariate_t(mu, np.linalg.inv(W.T @ W), df) for df in dfs]
    expected = [t.logpdf(np.float64(rows)) for t in exact]
    np.testing.assert_allclose(jax.jit(tj.Result.log_prob)(fit, rows, dfs), expected, rtol=1e-5)


def test_the_density_has_the_right_derivatives_and_masks_a_failed_member():
    fits = t_fit(np.stack([X, 0 * X]), throw=False)
    assert fits.converged.tolist() == [True, False] and np.isnan(fits.log_prob(X)[1]).all()

    @jax.jit
    def total(rows, factor, df):
        return with_whitener(fits, factor * fits.whitener[:1]).log_prob(rows, df)[0].sum()

    check_grads(total, (np.vstack([X[:5], fits.location[:1]]), 1.2, 3.0), order=1, modes=["rev"])
    gradient = jax.jit(jax.grad(lambda rows: fits.log_prob(rows)[0].sum()))(X)
    mu, inverse, df = (np.asarray(a[0]) for a in (fits.location, fits.Q_inv, fits.df))
    d = ((X - mu) @ inverse * (X - mu)).sum(1, keepdims=True)
    np.testing.assert_allclose(gradient, -(df + 3) / (df + d) * (X - mu) @ inverse, atol=1e-10)


def test_a_fit_with_no_df_is_refused_with_a_remedy_that_works():
    for call in (lambda fit, **df: fit.log_prob(X, **df), lambda fit, **df: fit.sample(KEY, **df)):
        with pytest.raises(ValueError, match=r'normalize="gaussian" and pass df=inf'):
            call(tj.solve(X))
        for df in (0, -1.0, np.nan, 1j):
            with pytest.raises(ValueError, match="df must be positive"):
                call(tj.solve(X), df=df)
        with pytest.raises(ValueError, match=r"batch shape \(2,\)"):
            call(tj.solve(X.reshape(2, 100, 3)), df=[1, 2, 3])
        assert np.isfinite(call(tj.solve(X, normalize="gaussian"), df=np.inf)).all()
    with pytest.raises(ValueError, match=r"fit's batch \(2,\)"):
        tj.solve(X.reshape(2, 100, 3)).log_prob(np.ones((7, 2, 3)), df=3)
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        t_fit(X).sample(0)
    with pytest.raises(ValueError, match="shape must be"):
        t_fit(X).sample(KEY, 2.5)
    with pytest.raises(ValueError, match='"cholesky", "zca"'):
        t_fit(X).whiten(X, "pca")


@pytest.mark.parametrize(("rows", "rank"), [(COMPLEX, None), (FLAT, "auto")])
def test_draws_have_the_t_distribution(rows, rank):
    fit, dfs = t_fit(rows, rank=rank), np.array([0.7, 5, np.inf])
    draws = np.asarray(fit.sample(KEY, (2, 2000), dfs))
    assert draws.shape == (2, 2000, 3, rows.shape[1]) and draws.dtype == rows.dtype
    k = 6 if rank is None else 3
    laws = [stats.f(k, 0.7), stats.f(k, 5), stats.chi2(k, scale=1 / k)]
    for member, law in zip(draws.reshape(4000, 3, -1).swapaxes(0, 1), laws, strict=True):
        assert stats.kstest(np.asarray(fit.mahalanobis(member)) / 3, law.cdf).pvalue > 0.01
    centred = member - np.asarray(fit.location)
    np.testing.assert_allclose(
        centred.T @ centred.conj() / 4000, fit.Q, atol=0.1 * abs(fit.Q).max()
    )


def test_draws_are_batched_and_differentiable():
    fits = t_fit(np.stack([X, 0 * X]), throw=False)

    def mean_square(factor, df):
        draws = with_whitener(fits, fits.whitener / factor).sample(KEY, 20_000, df)
        return fits.mahalanobis(draws[:, 0])[0].mean(), draws

    gradients, draws = jax.jit(jax.grad(mean_square, (0, 1), has_aux=True))(
        np.ones((2, 1, 1)), 10.0
    )
    assert draws.shape == (20_000, 2, 3) and np.isnan(draws[:, 1]).all()
    # The mean is 3 factor² df/(df − 2).
    np.testing.assert_allclose([gradients[0][0, 0, 0], gradients[1]], [7.5, -6 / 64], rtol=0.05)


@pytest.mark.parametrize(("rows", "rank"), [(X, None), (COMPLEX, None), (FLAT, "auto")])
def test_zca_is_the_hermitian_root(rows, rank):
    fit = t_fit(rows, rank=rank)
    values, V = np.linalg.eigh(fit.Q)
    root = V[:, -3:] / np.sqrt(values[-3:]) @ V[:, -3:].conj().T
    expected = (rows - np.asarray(fit.location)) @ root.T
    np.testing.assert_allclose(fit.whiten(rows, "zca"), expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(lambda f: f.whiten(rows, "zca"))(fit), expected, atol=1e-9)


def test_zca_is_accurate_in_mixed_units_in_32_bits():
    units = np.logspace(-4, 4, 12)[np.random.default_rng(0).permutation(12)]
    rows = np.float32(tj.datasets.student_t(0, n=300, p=12) * units)
    fit = tj.solve(rows, normalize="gaussian")
    W = np.float64(fit.whitener)
    expected = rows @ W.T @ scipy.linalg.polar(W)[0]
    for Z in fit.whiten(rows, "zca"), jax.jit(lambda f: f.whiten(rows, "zca"))(fit):
        assert Z.dtype == np.float32
        np.testing.assert_allclose(Z, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("rows", [X, COMPLEX])
def test_zca_has_derivatives_at_equal_eigenvalues(rows):
    fit = t_fit(rows)
    whiten = jax.jit(lambda W: with_whitener(fit, W).whiten(rows[:4], "zca"))
    rotation = np.linalg.qr(rows[:3])[0]
    check_grads(whiten, (rotation * np.array([2.0, 2.0, 1.0]),), order=2, modes=["rev"])


def test_zca_keeps_a_failed_member_out_of_the_gradient():
    fits = t_fit(np.stack([X, 0 * X]), throw=False)
    assert np.isnan(fits.whiten(X, "zca")[1]).all()

    def total(W, rows):
        return with_whitener(fits, W).whiten(rows, "zca")[0].sum()

    of_whiteners, of_rows = jax.jit(jax.grad(total, (0, 1)))(fits.whitener, jnp.asarray(X))
    assert np.isfinite(of_whiteners).all() and not of_whiteners[1].any()
    np.testing.assert_allclose(of_rows[0], scipy.linalg.sqrtm(fits.Q_inv[0]).sum(0))


@pytest.mark.parametrize("max_steps", [1, None])
def test_em_never_lowers_the_likelihood_of_a_mixture(max_steps):
    centres = np.array([[0, 0], [4, -4], [9, 1]])
    rows = np.vstack([tj.datasets.student_t(k, 200, 2, df=3) + c for k, c in enumerate(centres)])
    weights = (rows[:, 0].argsort().argsort() // 200 == np.arange(3)[:, None]) * 1.0
    fit, likelihoods = t_fit(rows, weights=weights), []
    for _ in range(40):
        laws = map(stats.multivariate_t, *map(np.asarray, (fit.location, fit.Q, fit.df)))
        likelihoods.append(np.log(weights.mean(1) @ [law.pdf(rows) for law in laws]).mean())
        weights = scipy.special.softmax(fit.log_prob(rows) + np.log(weights.mean(1))[:, None], 0)
        fit = t_fit(rows, weights=weights, init=fit, max_steps=max_steps, throw=False)
    assert np.diff(likelihoods).min() > -1e-12 and likelihoods[-1] > likelihoods[0] + 0.03
    np.testing.assert_allclose(fit.location, centres, atol=0.4)
