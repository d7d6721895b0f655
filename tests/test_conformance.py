"""Every solver must pass these tests."""

import dataclasses

import chex
import formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import N, P, assert_certified, assert_close, sample

import tyler_jax as tj

SOLVERS = [
    tj.FW(),
    tj.AFW(),
    tj.GAFW(),
    tj.GAFW(directions=1, line_search=False),
    tj.FPI(),
    tj.Anderson(),
    tj.Anderson(mixing="weights"),
]


@pytest.fixture(params=SOLVERS, ids=repr)
def solver(request):
    return request.param


def tol_for(solver):
    return 1e-3 if isinstance(solver, tj.FW) else 1e-8


def fit(X, solver):
    return tj.solve(X, solver, tol=tol_for(solver))


@pytest.mark.smoke
@pytest.mark.parametrize("complex_", [False, True])
def test_result_is_certified_and_consistent(solver, complex_):
    X = sample(complex_=complex_)
    result = fit(X, solver)
    assert_certified(result, X, tol_for(solver))
    Q, Q_inv, W = map(np.asarray, (result.Q, result.Q_inv, result.whitener))
    assert_close(Q, formulas.tyler(X), 30 * tol_for(solver))
    np.testing.assert_array_equal(Q, Q.conj().T)
    np.testing.assert_array_equal(Q_inv, Q_inv.conj().T)
    assert not np.triu(W, 1).any()
    assert_close(W @ Q @ W.conj().T, np.eye(P), 1e-12)
    assert_close(Q @ Q_inv, np.eye(P), 1e-12)
    assert float(result.f) == pytest.approx(formulas.objective(X, Q), abs=1e-11)
    assert_close(result.mahalanobis(X), formulas.distances(X, Q), 1e-11)
    chex.assert_type([result.Q, result.f, result.status], [X.dtype, np.float64, np.int32])


def test_affine_equivariance(solver):
    X, A = sample(), np.random.default_rng(1).standard_normal((P, P)) * [1, 10, 100, 1000]
    expected = formulas.at_trace_p(A.T @ np.asarray(fit(X, solver).Q) @ A)
    assert_close(fit(X @ A, solver).Q, expected, 30 * tol_for(solver))


def test_invariance_to_row_scale_and_order(solver):
    X, rng = sample(), np.random.default_rng(2)
    changed = rng.permutation(X) * rng.choice([-1, 1], (N, 1)) * 10 ** rng.uniform(-9, 9, (N, 1))
    assert_close(fit(changed, solver).Q, fit(X, solver).Q, 30 * tol_for(solver))


def test_the_bound_is_true_after_any_budget(solver):
    for seed in range(3):
        X = sample(seed)
        for steps in (1, 2, 3, 5, 17):
            result = tj.solve(X, solver, max_steps=steps, throw=False)
            assert formulas.residual(X, result.whitener) <= float(result.residual)
            assert result.converged or (result.status, result.num_steps) == (1, steps)


@pytest.mark.backend_independent
def test_step_is_pure_and_keeps_its_state(solver):
    chex.clear_trace_counter()
    X = np.stack([sample(0), sample(1)])
    problems = jax.jit(jax.vmap(tj.Problem.from_samples))(X)
    start = jax.jit(jax.vmap(solver.init))(problems)
    step = jax.jit(jax.vmap(chex.assert_max_traces(solver.step, n=1)))
    state = step(problems, step(problems, start))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, start)
    assert (state.f < start.f).all()
    for x, Q, f in zip(X, np.asarray(jax.jit(lambda s: s.Q)(state)), state.f, strict=True):
        assert float(f) == pytest.approx(formulas.objective(x, Q), abs=1e-11)


@pytest.mark.backend_independent
def test_solver_is_frozen_and_hashable(solver):
    assert hash(solver) == hash(dataclasses.replace(solver))
    with pytest.raises(dataclasses.FrozenInstanceError):
        solver.depth = 3


def test_new_data_tolerance_or_budget_compiles_nothing(solver, caplog):
    tj.solve(sample(), solver, tol=1e-2)
    with jax.log_compiles():
        tj.solve(sample(1), solver, tol=1e-3, max_steps=9999)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.records


@pytest.mark.backend_independent
def test_no_array_outgrows_the_data(solver):
    n, p = 997, 23

    def loss(X):  # With a progress bar the solver is traced inline, so the jaxpr shows it.
        return tj.solve(X, solver, progress=True).Q.sum()

    jaxpr = jax.make_jaxpr(jax.grad(loss))(jnp.zeros((n, p)))
    sizes = [v.aval.size for e in formulas.jaxpr_equations(jaxpr.jaxpr) for v in e.outvars]
    assert max(sizes) == n * p
