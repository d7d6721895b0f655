"""These tests cover the options for location, weights, shrinkage, scale, start and monitoring."""

import pickle

import formulas
import jax
import numpy as np
import pytest
from formulas import N, P, assert_certified, assert_close, sample

import tyler_jax as tj

COUNTS = np.random.default_rng(0).integers(0, 4, N).astype(float)


def test_a_given_location_is_subtracted():
    centre = np.arange(4.0)
    result = tj.solve(sample() + centre, location=centre)
    assert_close(result.Q, formulas.tyler(sample()))
    assert_close(result.whiten(sample() + centre), sample() @ np.asarray(result.whitener).T)
    assert result.mahalanobis(centre) == 0


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("location", ["median", "joint"])
def test_estimated_locations_solve_their_equations(location, complex_):
    X = sample(complex_=complex_) + 5
    X[0] = 1e12
    result = tj.solve(X, location=location)
    centred = X - np.asarray(result.location)
    rows = centred if location == "median" else centred @ np.asarray(result.whitener).T
    assert np.linalg.norm(formulas.unit_rows(rows).mean(0)) <= 1e-8
    assert_certified(result, centred)


@pytest.mark.parametrize("location", ["median", "joint"])
def test_a_centre_on_a_data_point_is_found_exactly(location):
    X = sample()
    X[:20] = [0.1, 0.2, 0.1, 0.0]
    result = tj.solve(X, location=location)
    np.testing.assert_array_equal(result.location, X[0])
    assert_close(result.Q, formulas.tyler(X[20:] - X[0]))
    with jax.enable_x64(False):
        result = tj.solve(X, location=location)
    np.testing.assert_array_equal(result.location, X[0].astype(np.float32))
    assert_close(result.Q, formulas.tyler(X[20:] - X[0]), 1e-3)


@pytest.mark.parametrize("location", ["median", "joint"])
def test_the_status_covers_the_location(location):
    with pytest.warns(tj.ConvergenceWarning, match="location"):
        assert not tj.solve(sample() + 1e12, location=location).converged


@pytest.mark.parametrize(
    "options",
    [
        {"variant": "gafw"},
        {"variant": tj.Anderson(mixing="weights"), "location": "joint"},
        {"location": "median", "shrinkage": "auto", "normalize": "gaussian"},
    ],
    ids=str,
)
def test_integer_weights_equal_repeated_rows(options):
    X = sample()
    repeated = np.repeat(X, COUNTS.astype(int), axis=0)
    X[COUNTS == 0] = np.nan
    size = len(repeated)
    padded, weights = np.resize(X, (size, P)), np.pad(COUNTS, (0, size - N))
    weighted = tj.solve(padded, weights=weights, **options)
    plain = tj.solve(repeated, weights=np.ones(size), **options)
    assert_close(weighted.Q, plain.Q)
    np.testing.assert_allclose(weighted.location, plain.location, atol=1e-7)
    assert float(weighted.shrinkage) == pytest.approx(float(plain.shrinkage))


@pytest.mark.parametrize("variant", ["auto", tj.Anderson(mixing="weights")], ids=str)
def test_a_row_may_take_almost_all_of_its_allowed_weight(variant):
    weights = np.ones(N)
    weights[0] = 19  # The limit is 59/3.
    result = tj.solve(sample(), variant, weights=weights)
    assert_certified(result, np.repeat(sample(), weights.astype(int), axis=0))
    assert result.num_steps <= 45
    weights[0] = 20
    with pytest.raises(tj.NoSolutionError):
        tj.solve(sample(), variant, weights=weights)


def test_automatic_shrinkage_is_chen_wiesel_and_heros():
    X, (n, p) = sample(0, 40, 60) * np.geomspace(1, 30, 60), (40, 60)
    R = formulas.tyler_map(X, np.eye(p))
    t = np.trace(R @ R)
    rho = (p**2 + (1 - 2 / p) * t) / (p**2 - n * p - 2 * n + (n + 1 + 2 * (n - 1) / p) * t)
    result = tj.solve(X, shrinkage="auto")
    assert float(result.shrinkage) == pytest.approx(rho)
    assert_close(result.Q, formulas.tyler(X, rho))


@pytest.mark.parametrize("complex_", [False, True])
def test_shrinkage_keeps_its_target_in_the_datas_units(complex_):
    X = sample(complex_=complex_) * [1, 10, 1e2, 1e3]
    for rho in (1e-4, 0.3, 1.0):
        result = tj.solve(X, shrinkage=rho)
        assert_close(result.Q_inv, np.linalg.inv(formulas.tyler(X, rho)))
        assert result.num_steps <= 30


def test_shrinkage_is_accelerated():
    fast, slow = (tj.solve(sample(0, 40, 60), v, shrinkage=0.05) for v in ("auto", "fpi"))
    assert 2 * fast.num_steps < slow.num_steps


@pytest.mark.parametrize("complex_", [False, True])
def test_gaussian_scale_recovers_the_covariance(complex_):
    rng, A = np.random.default_rng(0), 7 * sample(0, P, P, complex_)
    Z = rng.standard_normal((100_000, P))
    Z = (Z + 1j * rng.standard_normal(Z.shape)) / np.sqrt(2) if complex_ else Z
    assert_close(tj.solve(Z @ A.T, normalize="gaussian").Q, A @ A.conj().T, 0.02)


@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_a_start_at_the_solution_takes_no_step(variant):
    first = tj.solve(sample(), variant, tol=1e-10)
    assert tj.solve(sample(), variant, init=1e30 * np.asarray(first.Q)).num_steps == 0


@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_history_without_preconditioning(variant):
    X = sample()
    result = tj.solve(X, variant, history=True, precondition=False, max_steps=200)
    (f, residual), k = map(np.asarray, result.history), int(result.num_steps)
    assert_certified(result, X)
    assert np.isnan(f[k:]).all() and np.isnan(residual[k:]).all()
    assert (np.diff(f[:k]) <= 1e-12).all()
    assert f[k - 1] == pytest.approx(float(result.f))
    assert residual[k - 1] <= 1e-8 < residual[0]


def test_progress_draws_one_bar_and_only_on_request(capsys):
    result = tj.solve(np.stack([sample(0), sample(1)]), progress=True)
    jax.effects_barrier()
    text = capsys.readouterr().err
    assert f"step {max(result.num_steps)}, residual" in text
    assert text.count("\n") == 1
    assert "callback" not in str(jax.make_jaxpr(tj.solve)(sample()))


def test_objective_and_residual_of_any_matrix():
    X, Q = sample(), np.diag([1.0, 2, 3, 4])
    assert float(tj.objective(X, Q)) == pytest.approx(formulas.objective(X, Q))
    assert float(tj.residual(X, Q)) == pytest.approx(formulas.residual(X, np.linalg.inv(Q**0.5)))
    with pytest.raises(ValueError, match="positive definite"):
        tj.objective(X, -Q)


def test_result_has_a_short_repr_and_pickles_without_loss():
    result = tj.solve(sample())
    assert "CONVERGED" in repr(result) and len(repr(result)) < 100
    saved = pickle.dumps(result)
    with jax.enable_x64(False):
        restored = pickle.loads(saved)
    jax.tree.map(np.testing.assert_array_equal, restored, result)


def test_generators():
    assert_close(formulas.tyler(tj.datasets.student_t(0, 50_000, 4)), tj.datasets.toeplitz(4), 0.03)
    X = tj.datasets.contaminated_gaussian(jax.random.key(1), 20_000, 10)
    rows, counts = np.unique(X, axis=0, return_counts=True)
    assert counts.max() == pytest.approx(0.09 * 20_000, rel=0.1)
    shape, v = tj.datasets.toeplitz(10), rows[counts.argmax()]
    assert_close(shape @ v, np.linalg.eigvalsh(shape)[0] * v)


def test_solve_asks_a_user_defined_solver_about_shrinkage():
    class Strict(tj.FPI):
        def check_shrinkage(self, wanted):
            if wanted:
                raise ValueError("Not here.")

    with pytest.raises(ValueError, match="Not here"):
        tj.solve(sample(), Strict(), shrinkage=0.1)
