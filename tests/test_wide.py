"""These tests cover the solve in the rows' span, which `"auto"` takes for wide, shrunk data."""

import itertools

import jax
import numpy as np
import pytest
from equations import assert_solves, true_residual
from formulas import assert_close, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import tyler_jax as tj
from tyler_jax._backends import numpy_backend
from tyler_jax._dispatch import inner_solve
from tyler_jax._inputs import memory
from tyler_jax._wide import matrices
from tyler_jax.sklearn import RobustEnvelope, StudentTCovariance, TylerCovariance

N, P = 8, 14
FAMILIES = [None, tj.StudentT(4.0), tj.StudentT("auto"), tj.Huber()]
WEIGHTS = np.array([1, 1, 0, 1, 0.5, 1, 1.5, 1])
FIELDS = ("Q", "Q_inv", "whitener", "location", "shrinkage", "f")


@pytest.fixture(autouse=True)
def wide_from_any_width(monkeypatch):
    """Take small tables to the wide solve too, as their dense solve is a quick reference."""
    monkeypatch.setattr(inner_solve, "_MIN_WIDE_COLUMNS", 2)


def light_tailed(seed=0, n=N, p=P, complex_=False):
    """Return rows of similar lengths, off the origin."""
    X = sample(seed, n, p, complex_)
    return X / np.linalg.norm(X, axis=1, keepdims=True) ** 0.7 + 1


def assert_same_fit(found, expected, tolerance=1e-6):
    for name in FIELDS + ("df",) * (expected.df is not None):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), tolerance, tolerance, err_msg=name
        )
    assert not np.triu(found.whitener, 1).any()
    assert (np.asarray(found.Q) == np.asarray(found.Q).conj().T).all()
    assert (np.asarray(found.Q_inv) == np.asarray(found.Q_inv).conj().T).all()


def dense(X, **options):
    return tj.solve(X, "anderson", **options | {"tol": 1e-11})


@pytest.mark.kernel
def test_every_combination_gives_the_dense_solve():
    targets = [None, "diagonal", "identity", np.cov(sample(1, 3 * P, P).T)]
    scales = itertools.cycle([None, "gaussian", "det", "variance", "trace"])
    every = itertools.product(FAMILIES, [None, "median", "joint"], [0.3, "auto"], targets)
    for k, (family, location, shrinkage, target) in enumerate(every):
        if target is None and (family == FAMILIES[2] or (family and shrinkage == "auto")):
            continue  # The first has no solution on so few rows, and the second is refused.
        X = light_tailed(complex_=k % 3 == 0)
        options = {"family": family, "location": location, "shrinkage": shrinkage, "target": target}
        options["weights"] = 2 * WEIGHTS if k % 5 < 2 else None
        assert assert_solves(X, **options).num_steps < 30
        if (family, location, shrinkage) == (FAMILIES[2], "joint", "auto"):
            continue  # On so few rows, these equations have several solutions.
        options["normalize"] = next(scales)
        assert_same_fit(tj.solve(X, **options), dense(X, **options))


@pytest.mark.kernel
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("location", ["median", "joint"])
@pytest.mark.parametrize("copies", [2, 5])
def test_a_location_on_a_repeated_row(copies, location, complex_):
    X = light_tailed(complex_=complex_)
    X[:copies], X[-1] = X[0], np.nan
    options = {"location": location, "shrinkage": 0.2, "nan_policy": "omit"}
    result = tj.solve(X, normalize="gaussian", **options)
    assert_same_fit(result, dense(X, normalize="gaussian", **options))
    assert (np.asarray(result.location) == X[0]).all() == (location == "joint" or copies == 5)
    assert true_residual(result, X, **options) <= float(result.residual) <= 1e-8


@pytest.mark.kernel
@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.integers(2, 9),
    st.sampled_from([1, 40]),
    st.sampled_from([None, tj.StudentT(4.0), tj.Huber()]),
    st.sampled_from([None, "median", "joint"]),
    st.sampled_from([1e-3, 0.3, 1.0]),
    st.sampled_from("fd"),
)
def test_the_certificate_is_true(seed, n, extra, family, location, shrinkage, dtype):
    rng = np.random.default_rng(seed)
    X = sample(seed, n, n + extra) * 10 ** rng.uniform(-2, 1, n + extra) + rng.choice([0, 5])
    X, options = X.astype(dtype), {"family": family, "location": location}
    result = tj.solve(X, shrinkage=shrinkage, throw=False, **options)
    assert result.converged or dtype == "f"
    assert true_residual(result, X, **options) <= 1.001 * float(result.residual)


def loss_of(options):
    """Return a function of the data, weights and factor that reads each differentiable field."""

    def loss(X, weights, rho):
        result = tj.solve(X, weights=weights, **{"shrinkage": rho, "tol": 1e-11} | options)
        total = 0.0 if result.df is None else result.df
        for k, name in enumerate(FIELDS):
            field = getattr(result, name)
            probe = np.random.default_rng(k).standard_normal(field.shape).astype(field.dtype)
            product = (field * probe).sum()
            total += product.real + product.imag
        return total, result

    return loss


@pytest.mark.parametrize(
    ("shape", "complex_", "options"),
    [
        ((4, 70), True, {"family": tj.Huber(), "normalize": "det"}),
        ((N, P), False, {"location": "joint", "shrinkage": "auto", "normalize": "gaussian"}),
        (
            (N, P),
            False,
            {"family": tj.StudentT("auto"), "location": "median", "target": "identity"},
        ),
    ],
    ids=["blocks", "joint", "df"],
)
def test_the_jax_program_and_its_gradient(shape, complex_, options):
    X, rng = sample(3, *shape, complex_), np.random.default_rng(0)
    given, loss = (X, WEIGHTS[: len(X)] + 0.2, np.asarray(0.6)), loss_of(options)
    gradients, result = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(*given)
    assert result.converged
    assert result.df is None or 1 < result.df < 1000
    assert_same_fit(result, loss(*given)[1], 1e-8)
    for k, step in enumerate([sample(2, *shape, complex_), rng.random(len(X)), 1.0]):
        ends = [loss(*given[:k], given[k] + h * step, *given[k + 1 :])[0] for h in (1e-6, -1e-6)]
        slope = (np.asarray(gradients[k]) * step).sum().real
        assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-4, abs=1e-6)


@pytest.mark.backend_independent
def test_a_location_on_a_row_converges_with_the_optimisations_of_xla():
    """They fuse a product and a difference, which leaves the row just off the centre."""
    X = light_tailed()
    X[:2] = X[0]
    options = {"shrinkage": 0.2, "target": "identity", "location": "joint"}
    program = jax.jit(lambda X: tj.solve(X, **options)).lower(X)
    result = program.compile({"xla_backend_optimization_level": 2})(X)
    assert result.converged and (np.asarray(result.location) == X[0]).all()


@pytest.mark.smoke
def test_a_batch_in_32_bits_keeps_its_failures_apart():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4, 6, 2)) @ rng.normal(size=(2, 130)) + rng.normal(size=(4, 6, 130)) / 10
    X, rho = X.astype("f4"), np.float32([0.3, 0.02, 0.3, 0])
    X[2, 1, 5] = np.nan

    def fit(X, rho):
        return tj.solve(X, shrinkage=rho, throw=False)

    for batch in fit(X, rho), jax.jit(jax.vmap(fit))(X, rho):
        assert batch.status.tolist() == [0, 0, tj.Status.INVALID_INPUT, tj.Status.NO_SOLUTION]
        assert batch.Q.dtype == np.float32 and np.isnan(batch.whitener[2:]).all()
        for k in range(2):
            member = jax.tree.map(lambda a, k=k: np.asarray(a)[k], batch)
            assert true_residual(member, X[k]) <= member.residual
            assert_close(member.Q, tj.solve(X[k].astype(float), shrinkage=rho[k]).Q, 1e-3)


@pytest.mark.backend_independent
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("shape", [(3, 250), (40, 150)])
def test_the_dense_matrices_keep_their_digits_at_a_condition_number_of_1e12(shape, complex_):
    X = sample(0, *shape, complex_) * np.geomspace(1e-3, 1e5, shape[1])
    Q, Q_inv, W = matrices.dense_matrices(numpy_backend, X, np.ones((1, 1)), X.dtype)
    Z = X @ W.T
    assert_close(W @ W.conj().T + Z.T @ Z.conj(), np.eye(shape[1]), 1e-8)
    assert_close(Q, np.eye(shape[1]) + X.T @ X.conj(), 1e-14)
    assert_close(Q_inv, W.conj().T @ W, 1e-13)
    assert (W.diagonal() > 0).all() and not np.triu(W, 1).any()


@pytest.mark.kernel
def test_extreme_sizes_a_start_a_history_and_a_limit():
    X = light_tailed()
    first = tj.solve(X, shrinkage=0.2, history=True, max_steps=20)
    steps = int(first.num_steps)
    assert first.history.f[steps - 1] == pytest.approx(float(first.f))
    assert first.history.residual[steps - 1] <= 1e-8 and np.isnan(first.history.f[steps:]).all()
    assert tj.solve(X, shrinkage=0.2, init=np.asarray(first.Q) * 7).num_steps == 0
    assert_close(tj.solve(X * np.geomspace(1e-200, 1e200, N)[:, None], shrinkage=0.2).Q, first.Q)
    with pytest.warns(tj.ConvergenceWarning, match="Raise max_steps"):
        assert tj.solve(X, shrinkage=0.2, max_steps=1).status == tj.Status.MAX_STEPS
    with pytest.warns(tj.ConvergenceWarning, match="Raise tol"):
        assert tj.solve(X, shrinkage=0.2, tol=0).status == tj.Status.STALLED
    nearly_symmetric = np.eye(P) + 1e-3 * np.eye(P, k=1)  # In 32 bits that may be rounding.
    assert tj.solve(X.astype("f4"), shrinkage=0.2, init=nearly_symmetric).converged


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"weights": -WEIGHTS}, "weights"),
        ({"weights": 0 * WEIGHTS}, "every row"),
        ({"location": np.full(P, np.inf)}, "location"),
        ({"init": -np.eye(P)}, "init"),
        ({"X": np.where(np.eye(N, P), np.inf, 1.0), "nan_policy": "omit"}, "infinity in row 0"),
        ({"X": np.where(np.eye(N, P), np.nan, 1.0), "location": "joint"}, "NaN in row 0"),
        ({"X": np.ones((N, P)), "location": "median"}, "every row"),
        ({"X": 1e200 * sample(0, N, P), "normalize": "gaussian"}, "Rescale"),
    ],
)
def test_bad_input_is_named(options, error):
    with pytest.raises(ValueError, match=error):
        tj.solve(**{"X": light_tailed(), "shrinkage": 0.2} | options)


@pytest.mark.kernel
def test_no_plain_call_compiles_or_factorises_a_p_by_p_matrix(monkeypatch, caplog):
    X, shapes = sample(0, 12, 100), []

    def recorded(function):
        return lambda M, *rest: shapes.append(M.shape[-1]) or function(M, *rest)

    for name in ("eigh", "cholesky_and_inverse", "ridge_whitener", "solve"):
        monkeypatch.setattr(numpy_backend, name, recorded(getattr(numpy_backend, name)))
    monkeypatch.setattr(inner_solve, "_dense_in_kernel", None)
    with jax.log_compiles():
        for estimator in (
            TylerCovariance(shrinkage="nonlinear"),
            StudentTCovariance(shrinkage="cv", nan_policy="marginalize"),
            RobustEnvelope(false_alarm_rate=0.1, support_fraction=0.8),
        ):
            assert np.isfinite(estimator.fit(X).mahalanobis(X)).all()
    assert 0 < max(shapes) <= len(X)
    assert not any("Finished XLA compilation" in record.message for record in caplog.records)


@pytest.mark.kernel
def test_the_dense_solve_stays_for_gaps_and_a_lower_rank():
    X = light_tailed()
    assert assert_solves(X, shrinkage=0.2, rank=3).rank == 3
    X[0, 0] = np.nan
    assert_solves(X, shrinkage=0.2, nan_policy="marginalize")


@pytest.mark.front_end
def test_a_result_that_cannot_fit_is_refused(monkeypatch, tmp_path):
    limit = tmp_path / "memory.max"
    limit.write_text("2000000000\n")
    monkeypatch.setattr(memory, "_CGROUP_LIMITS", [limit])
    X = np.ones((2, 20_000))
    for call in (lambda: tj.solve(X, shrinkage=0.5), lambda: RobustEnvelope().fit(X.cumsum(0))):
        with pytest.raises(MemoryError, match=r"need 9\.6 GB.*limit here is 2\.0 GB.*reduce the"):
            call()
    with pytest.raises(ValueError, match=r"2\.4 GB for the 100 problems.*part of the batch"):
        tj.solve(np.broadcast_to(X[:, :1000], (100, 2, 1000)), shrinkage=0.5)
    assert tj.solve(X[:, :1000], shrinkage=0.5).converged
