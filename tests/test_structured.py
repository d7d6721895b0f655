"""A structured fit must be stationary by a NumPy gradient, and its methods must match a dense Q."""

import dataclasses
import itertools
import pickle
import re

import formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from structured_reference import dense, normal, sample, true_residual

import tyler_jax as tj

pytestmark = [pytest.mark.backend_independent, pytest.mark.usefixtures("padded_to_512_rows")]

N, P = 60, 12
STRUCTURES = [tj.Factor(2), tj.Kronecker(3, 4), tj.Toeplitz()]
WEIGHTS = np.arange(N) % 3 / 2
each_structure = pytest.mark.parametrize("structure", STRUCTURES, ids=lambda s: type(s).__name__)


def member(fit, index):
    return jax.tree.map(lambda a: np.asarray(a)[index], fit)


def assert_stationary(fit, X, tol=1e-8, **options):
    assert fit.converged
    assert true_residual(fit, X, **options) <= float(fit.residual) <= tol


@each_structure
@settings(max_examples=8)
@given(seed=st.integers(0, 999), n=st.integers(40, 200), exponent=st.integers(-100, 100))
def test_is_stationary_whatever_the_lengths_of_the_rows(structure, seed, n, exponent):
    X = sample(structure, seed, n)
    fit = tj.solve_structured(X, structure, throw=False)
    assert_stationary(fit, X)
    Q = dense(structure, fit.parameters)
    assert np.trace(Q) == pytest.approx(P)
    assert float(fit.f) == pytest.approx(formulas.objective(X, Q))
    scaled = X * np.geomspace(1, 10.0**exponent, n)[:, None]
    assert_close(
        dense(structure, tj.solve_structured(scaled, structure, throw=False).parameters), Q
    )


@each_structure
def test_the_reference_refuses_an_unfinished_fit(structure):
    X = sample(structure)
    with pytest.warns(tj.ConvergenceWarning, match="after 2 steps.*Raise max_steps"):
        fit = tj.solve_structured(X, structure, max_steps=2)
    assert fit.status == tj.Status.MAX_STEPS
    assert 1e-4 < true_residual(fit, X) <= float(fit.residual)


@each_structure
def test_complex_t_with_a_joint_centre_weights_and_shrinkage(structure):
    X = sample(structure, complex_=True) + 3
    X[0] = np.nan  # Its weight is 0.
    options = {"family": tj.StudentT(), "location": "joint", "weights": WEIGHTS, "shrinkage": 0.2}
    fit = tj.solve_structured(X, structure, **options)
    assert_stationary(fit, X, **options)
    Q, rows = dense(structure, fit.parameters), X[1:] - np.asarray(fit.location)
    d = formulas.distances(rows, Q)

    def likelihood(df):  # That of the 2p real coordinates, which depends on them only through 2d.
        return WEIGHTS[1:] @ stats.f.logpdf(d / P, 2 * P, df)

    df = float(fit.df)
    assert likelihood(df) > max(likelihood(1.001 * df), likelihood(df / 1.001))


@pytest.mark.smoke
@pytest.mark.all_backends
@each_structure
def test_a_jitted_batch_in_32_bits_with_a_failed_member(structure, in_32_bits):
    X = np.stack([sample(structure, seed) for seed in range(4)]).astype(np.float32)
    X[1, 5] *= 1e25
    X[3, 0, 0] = np.inf
    options = {"family": tj.Huber(), "location": np.full(P, 0.1, np.float32)}
    fits = jax.jit(jax.vmap(lambda X: tj.solve_structured(X, structure, **options)))(X)
    assert fits.status.tolist() == [0, 0, 0, tj.Status.INVALID_INPUT]
    assert all(np.isnan(a[3]).all() and a.dtype == np.float32 for a in fits.parameters)
    for k in range(3):
        assert_stationary(member(fits, k), X[k], 1e-4, **options)


@pytest.mark.slow
@each_structure
@pytest.mark.parametrize(
    ("family", "location", "dtype"),
    [
        (tj.Tyler(), "joint", np.complex64),
        (tj.StudentT(), "mean", np.float32),
        (tj.Huber(0.7), "joint", np.complex128),
    ],
    ids=str,
)
def test_other_combinations(structure, family, location, dtype):
    X = (sample(structure, complex_=np.dtype(dtype).kind == "c") + 1).astype(dtype)
    options, factors = {"family": family, "location": location}, np.array([0, 0.3, 1])
    fits = tj.solve_structured(X, structure, shrinkage=factors, **options)
    for k, rho in enumerate(factors):
        tol = 1e-8 if dtype == np.complex128 else 1e-4
        assert_stationary(member(fits, k), X, tol, shrinkage=rho, **options)
    Q = dense(structure, member(fits, 2).parameters)
    assert_close(Q / Q[0, 0], np.eye(P), 1e-3)


def test_a_kronecker_product_with_one_side_is_the_dense_estimator():
    X, options = formulas.sample(), {"family": tj.StudentT(3), "location": "joint"}
    fit = tj.solve_structured(X, tj.Kronecker(formulas.P, 1), **options)
    expected = tj.solve(X, **options)
    for name in "Q", "location", "f", "df":
        assert_close(getattr(fit, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("normalize", "structure"), list(zip(["det", "gaussian", "variance"], STRUCTURES, strict=True))
)
def test_scales(normalize, structure):
    X = 1e3 * sample(structure, n=61) + 5
    fit = tj.solve_structured(X, structure, location="mean", normalize=normalize)
    Q = dense(structure, fit.parameters)
    assert_close(fit.location, X.mean(0))
    ratios = {
        "det": np.linalg.det(Q),
        "gaussian": np.median(formulas.distances(X - X.mean(0), Q)) / stats.chi2.median(P),
        "variance": (X.var(0) / Q.diagonal()).mean(),
    }
    assert ratios[normalize] == pytest.approx(1)


@pytest.mark.parametrize("copies", [0, 40])
def test_the_median_of_many_columns_is_the_spatial_median(copies):
    X = sample(tj.Factor(1), n=100, p=40) * np.geomspace(1, 100, 40) + 7
    X[:copies] = np.median(X, 0)
    fit = tj.solve_structured(X, tj.Factor(1), location="median")
    assert_stationary(fit, X)
    assert_close(fit.location, tj.spatial_median(X))
    assert (np.asarray(fit.location) == X[0]).all() == bool(copies)


@each_structure
def test_methods_match_the_dense_matrix(structure):
    X, options = sample(structure, complex_=True), {"weights": WEIGHTS, "shrinkage": 0.2}
    fit = tj.solve_structured(X, structure, family=tj.StudentT(), location="joint", **options)
    Q, mu = dense(structure, fit.parameters), np.asarray(fit.location)
    assert_close(fit.Q, Q, 1e-14)
    assert_close(fit.Q_inv, np.linalg.inv(Q), 1e-12)
    W = np.asarray(fit.whiten(mu + np.eye(P))).T
    assert_close(W @ Q @ W.conj().T, np.eye(P), 1e-12)
    rows = np.vstack([X, np.full(P, np.nan)])
    d = np.asarray(fit.mahalanobis(rows))
    assert_close(d[:-1], formulas.distances(X - mu, Q), 1e-12)
    assert np.isnan(d[-1])

    as_real = np.block([[Q.real, -Q.imag], [Q.imag, Q.real]]) / 2
    t = stats.multivariate_t(np.r_[mu.real, mu.imag], as_real, float(fit.df))
    assert float(fit.log_prob(X[0])) == pytest.approx(t.logpdf(np.r_[X[0].real, X[0].imag]))
    Z = (np.asarray(fit.sample(jax.random.key(0), 20_000, df=np.inf)) - mu) @ W.T
    assert_close(Z.T @ Z.conj() / len(Z), np.eye(P), 0.04)


def test_methods_broadcast_over_a_batch():
    X = sample(tj.Toeplitz(), p=4)
    fits = tj.solve_structured(X, tj.Toeplitz(), weights=np.stack([WEIGHTS, 1 - WEIGHTS]))
    rows, df = X.reshape(3, 1, 20, 4), np.array([3.0, 9.0])
    densities = np.asarray(fits.log_prob(rows, df))
    for k in range(2):
        expected = stats.multivariate_t(
            shape=dense(tj.Toeplitz(), member(fits, k).parameters), df=df[k]
        )
        assert_close(densities[:, k], expected.logpdf(rows[:, 0]))
    assert fits.Q.shape == (2, 4, 4) and fits.sample(jax.random.key(0), (5, 3), df).shape == (
        5,
        3,
        2,
        4,
    )
    assert "2 of 2" in repr(fits)


def test_conventions_make_the_parameters_unique():
    X = sample(tj.Factor(2), complex_=True)
    options = {"family": tj.StudentT(), "location": "joint", "weights": WEIGHTS, "shrinkage": 0.2}
    L, noise = map(np.asarray, tj.solve_structured(X, tj.Factor(2), **options).parameters)
    B = L / np.sqrt(noise)[:, None]
    K, largest = B.conj().T @ B, B[abs(B).argmax(0), [0, 1]]
    assert abs(K[0, 1]) < 1e-12 < K[1, 1].real < K[0, 0].real
    assert_close(largest, abs(largest), 1e-12)
    right = tj.solve_structured(X, tj.Kronecker(3, 4), **options).parameters.right
    assert np.trace(right) == pytest.approx(4)


def test_a_factor_model_follows_the_units_of_the_columns():
    X, units = sample(tj.Factor(2)), np.geomspace(1e-9, 1e9, P)
    first, second = (tj.solve_structured(x, tj.Factor(2)).parameters for x in (X, X * units))
    ratios = np.sqrt(np.asarray(second.noise) / np.asarray(first.noise))
    assert_close(ratios / ratios[0], units / units[0])
    assert_close(np.asarray(second.loadings) / ratios[:, None], first.loadings)


@each_structure
def test_an_earlier_fit_is_a_start(structure):
    X = 1e4 * sample(structure)
    fit = tj.solve_structured(X, structure)
    again = tj.solve_structured(X, structure, init=fit)
    assert again.num_steps == 1 < fit.num_steps
    assert_stationary(again, X)


def test_a_start_with_no_loadings_is_left():
    X = sample(tj.Factor(2))
    fit = tj.solve_structured(X, tj.Factor(2))
    start = dataclasses.replace(fit, parameters=fit.parameters._replace(loadings=np.zeros((P, 2))))
    assert float(tj.solve_structured(X, tj.Factor(2), init=start).f) == pytest.approx(float(fit.f))


def test_toeplitz_is_certified_at_a_condition_number_of_100_000():
    rng, jammer = np.random.default_rng(0), np.cos(np.add.outer([0, 1], 0.7 * np.arange(P)))
    X = normal(rng, (N, P)) + 100 * normal(rng, (N, 2)) @ jammer
    assert_stationary(tj.solve_structured(X, tj.Toeplitz()), X)
    with pytest.warns(tj.ConvergenceWarning, match="Progress stopped.*float64"):
        fit = tj.solve_structured(X.astype(np.float32), tj.Toeplitz())
    assert true_residual(fit, X.astype(np.float32)) <= float(fit.residual) < 0.2


def test_a_factor_model_forms_no_square_matrix():
    def use(X):
        fit = tj.solve_structured(X, tj.Factor(2), location="median", shrinkage=0.1)
        draws = fit.sample(jax.random.key(0), 3, df=4)
        return (fit.whiten(X).sum() + fit.mahalanobis(draws) + fit.log_prob(draws, 4)).sum()

    n, p = 50, 70_000  # That is beyond the limit of `solve`.
    jaxpr = jax.make_jaxpr(jax.grad(use))(jax.ShapeDtypeStruct((n, p), np.float32))
    variables = itertools.chain.from_iterable(
        e.outvars for e in formulas.jaxpr_equations(jaxpr.jaxpr)
    )
    assert n * p <= max(np.prod(getattr(v.aval, "shape", ())) for v in variables) <= 100 * p


@each_structure
def test_pickles(structure):
    fit = tj.solve_structured(sample(structure), structure)
    stored = pickle.dumps(fit)
    restored = pickle.loads(stored)
    assert restored.structure == structure and restored.converged
    assert jax.tree.all(jax.tree.map(np.array_equal, restored, fit))
    with jax.enable_x64(False):
        assert pickle.loads(stored).parameters[0].dtype == np.float64


def test_a_fit_can_be_exported():
    fit = tj.solve_structured(sample(tj.Factor(2)), tj.Factor(2))
    doubled = jax.jit(lambda fit: dataclasses.replace(fit, f=2 * fit.f))
    out = jax.export.deserialize(jax.export.export(doubled)(fit).serialize()).call(fit)
    assert out.structure == tj.Factor(2) and out.f == 2 * fit.f


@pytest.mark.slow
@each_structure
def test_exports_for_cuda_and_tpu(structure, in_32_bits):
    def loss(X):
        fit = tj.solve_structured(
            X, structure, family=tj.StudentT(), location="median", shrinkage=0.1
        )
        return fit.log_prob(X).sum()

    X = jax.ShapeDtypeStruct((2, N, P), jnp.complex64)
    text = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda", "tpu"])(X).mlir_module()
    assert "callback" not in text and not re.search(r"tensor<[^>]*(f64|(?<!u)i64)>+ loc", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_progress(capsys):
    jax.block_until_ready(tj.solve_structured(formulas.sample(), tj.Factor(0), progress=True))
    jax.effects_barrier()
    assert "#" * 24 in capsys.readouterr().err


def assert_differentiates(function, arguments):
    """Check the gradient by a central difference, in a random direction for each argument."""
    compiled, rng = jax.jit(jax.value_and_grad(function)), np.random.default_rng(1)
    gradients = compiled(arguments)[1]
    for name, a in arguments.items():
        step = 1e-5 * normal(rng, np.shape(a), np.iscomplexobj(a))
        high, low = (compiled(arguments | {name: a + sign * step})[0] for sign in (1, -1))
        slope = (np.asarray(gradients[name]) * step).sum().real
        assert slope == pytest.approx(float(high - low) / 2, rel=2e-4), name


def probe(fit):
    """Return a number that depends on every differentiable output."""
    leaves, rng = (
        jax.tree.leaves((fit.parameters, fit.location, fit.f, fit.df)),
        np.random.default_rng(2),
    )
    return sum((a * normal(rng, a.shape, jnp.iscomplexobj(a))).sum().real for a in leaves)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("structure", "p", "complex_", "options"),
    [
        (tj.Factor(2), 8, True, {"normalize": "gaussian"}),
        (tj.Kronecker(2, 3), 6, False, {"family": tj.StudentT(), "location": "joint"}),
        (tj.Toeplitz(), 5, True, {"location": "mean", "normalize": "det"}),
        slow(tj.Factor(2), 40, False, {"location": "median", "normalize": "variance"}),
        slow(tj.Factor(1), 6, False, {"family": tj.Huber(), "location": "joint"}),
        slow(tj.Kronecker(3, 2), 6, True, {"location": "joint"}),
        slow(tj.Toeplitz(), 5, False, {"family": tj.StudentT(3.0), "location": "median"}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_gradients_match_finite_differences(structure, p, complex_, options):
    def loss(arguments):
        return probe(tj.solve_structured(structure=structure, tol=1e-12, **arguments, **options))

    X = sample(structure, 0, N, p, complex_)
    assert_differentiates(loss, {"X": X, "weights": 1 + WEIGHTS, "shrinkage": np.array(0.1)})


@pytest.mark.slow
def test_gradient_at_the_floor_and_by_the_parameter_and_the_centre():
    def loss(a):
        options = {"family": tj.StudentT(a["df"]), "location": a["location"], "tol": 1e-12}
        return probe(tj.solve_structured(a["X"], tj.Factor(2), **options))

    X = sample(tj.Factor(2))
    X[:, 0] = X[:, 1]
    assert_differentiates(loss, {"X": X, "df": np.array(4.0), "location": np.zeros(P)})


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    X, direction = sample(tj.Factor(1), p=5), sample(tj.Factor(1), 1, p=5)

    def slope(X):
        loss = lambda X: probe(tj.solve_structured(X, tj.Factor(1), tol=1e-12))  # noqa: E731
        return jax.jvp(loss, (X,), (direction,))[1]

    assert_differentiates(lambda a: slope(a["X"]), {"X": X})


def test_a_masked_failure_leaves_the_other_gradients_finite():
    def loss(X):
        fits = tj.solve_structured(X, tj.Toeplitz())
        return jnp.where(fits.converged, fits.mahalanobis(X)[:, 1], 0).sum()

    X = np.stack([sample(tj.Toeplitz(), seed, p=3) for seed in range(2)])
    X[1, 0, 0] = np.nan
    gradient = np.asarray(jax.jit(jax.grad(loss))(X))
    assert np.isfinite(gradient).all() and gradient[0].any() and not gradient[1].any()
