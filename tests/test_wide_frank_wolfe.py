"""These tests cover the Frank-Wolfe solvers in the rows' span, on wide, shrunk data."""

import itertools

import jax
import jax.extend
import numpy as np
import pytest
import reference_transforms
from equations import assert_solves, true_residual
from formulas import assert_close, sample, unit_rows

import tyler_jax as tj
from tyler_jax._backends import numpy_backend
from tyler_jax._dispatch import inner_solve
from tyler_jax._solvers.restarts import Restarted

N, P = 16, 40  # There are more rows than directions in the line search.
RHO = 0.2
FAMILIES = [None, tj.StudentT(4.0), tj.StudentT("auto"), tj.Huber()]


@pytest.fixture(autouse=True)
def wide_from_any_width(monkeypatch):
    monkeypatch.setattr(inner_solve, "_MIN_WIDE_COLUMNS", 2)


def with_repeats(seed=0, complex_=False):
    """Return rows of which some are equal, which the line search finds hardest."""
    return sample(seed, N, P, complex_)[np.random.default_rng(seed).integers(0, N, N)]


def distances(X, Q):
    return (X.conj() * np.linalg.solve(Q, X.T).T).sum(1).real


def objective_and_map(X, family, start):
    """Return the objective and its fixed-point map. For Tyler's they are Wiesel's, at `start`."""
    identity, reals = np.eye(P), 1 + np.iscomplexobj(X)

    def inverse_trace(Q):
        return np.trace(np.linalg.inv(Q)).real

    r = RHO * inverse_trace(start) / ((1 - RHO) * P + RHO * inverse_trace(start))

    def objective(Q):
        d, log_det = distances(X, Q), np.linalg.slogdet(Q)[1]
        if family is None:
            return P * ((1 - r) * np.log(d).mean() + r * np.log(inverse_trace(Q))) + log_det
        loss = (family.df / reals + P) * np.log1p(reals * d / family.df).mean()
        return (1 - RHO) * loss + RHO * inverse_trace(Q) + log_det

    def update(Q):
        df = None if family is None else family.df
        u = reference_transforms.row_weights(family, df, distances(X, Q), P, reals)[0]
        S = (X.T * u) @ X.conj() / N
        if family is None:
            return (1 - r) * S + r * P / inverse_trace(Q) * identity
        return (1 - RHO) * S + RHO * identity

    return objective, update


def exact_rank_one_step(X, Q, update):
    """Return Q after the paper's step along the best direction in the rows' span, and its λ."""
    L = np.linalg.cholesky(Q)
    U, singular_values, _ = np.linalg.svd(np.linalg.solve(L, X.T), full_matrices=False)
    U = U[:, singular_values > 1e-10 * singular_values[0]]
    dual = np.linalg.solve(L.conj().T, U)
    values, vectors = np.linalg.eigh(dual.conj().T @ update(Q) @ dual)
    best = abs(values - 1).argmax()
    v, lam = L @ U @ vectors[:, best], values[best]
    return Q + (lam - 1) * np.outer(v, v.conj()), lam


def iterates(X, solver, family, counts):
    options = {"family": family, "shrinkage": RHO, "throw": False, "tol": 0}
    results = [tj.solve(X, solver, max_steps=k, **options) for k in counts]
    assert [result.num_steps for result in results] == list(counts)
    return [np.asarray(result.Q) for result in results]


@pytest.mark.kernel
def test_every_combination_gives_the_answer_of_auto():
    targets = [None, "diagonal", np.cov(sample(1, 3 * P, P).T)]
    every = itertools.product(FAMILIES, [None, "median", "joint"], targets)
    for k, (family, location, target) in enumerate(every):
        if target is None and family == FAMILIES[2]:
            continue  # It has no solution on so few rows.
        X = sample(k, N, P, complex_=k % 4 == 0)
        X = X / np.linalg.norm(X, axis=1, keepdims=True) ** 0.7 + 1  # Heavier tails can collapse.
        options = {"family": family, "location": location, "target": target}
        options |= {"shrinkage": "auto" if k % 5 == 1 else RHO, "weights": None}
        if k % 2:
            options["weights"] = np.append(0, 2 + np.arange(N - 1) % 3)
        result, expected = assert_solves(X, variant="gafw", **options), tj.solve(X, **options)
        assert result.num_steps < 30
        assert_close(result.Q, expected.Q, 1e-6)
        assert_close(result.location, expected.location, 1e-6)


@pytest.mark.kernel
@pytest.mark.parametrize("solver", [tj.GAFW(), tj.GAFW(line_search=False)])
@pytest.mark.parametrize("copies", [3, 9])
def test_a_location_on_a_repeated_row(copies, solver):
    X = unit_rows(sample(0, 12, 14)) + 1
    X[:copies] = X[0]
    options = {"location": "joint", "shrinkage": 0.5}
    result = tj.solve(X, solver, **options)
    assert (np.asarray(result.location) == X[0]).all()
    assert true_residual(result, X, **options) <= float(result.residual) <= 1e-8


@pytest.mark.kernel
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("family", FAMILIES[:2])
def test_the_fallback_step_is_the_papers_step_and_then_the_map(family, complex_):
    X, solver = sample(0, N, P, complex_), tj.GAFW(lanczos_steps=N, line_search=False)
    before, after = iterates(X, solver, family, [1, 2])
    update = objective_and_map(X, family, before)[1]
    expected = update(exact_rank_one_step(X, before, update)[0])
    assert_close(after, expected if family else expected * P / np.trace(expected), 1e-9)


@pytest.mark.kernel
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES[:2])
def test_each_step_lowers_the_objective_by_the_lemmas_amount(family, seed):
    X = with_repeats(seed, complex_=seed == 1)
    path = iterates(X, tj.GAFW(lanczos_steps=N), family, range(1, 7))
    for before, after in itertools.pairwise(path):
        objective, update = objective_and_map(X, family, before)
        lam = exact_rank_one_step(X, before, update)[1]
        assert objective(after) <= objective(before) - (lam - 1 - np.log(lam)) + 1e-10


@pytest.mark.kernel
def test_a_start_a_history_and_a_tolerance_out_of_reach():
    X, options = with_repeats(), {"variant": "gafw", "shrinkage": RHO, "family": tj.Huber()}
    result = tj.solve(X, history=True, max_steps=40, **options)
    f = np.asarray(result.history.f)
    assert np.isfinite(f).sum() == int(result.num_steps)
    assert (np.diff(f[: int(result.num_steps)]) < 1e-10).all()
    assert tj.solve(X, init=np.asarray(result.Q), **options).num_steps == 0
    assert tj.solve(X, tol=0, throw=False, **options).status == tj.Status.STALLED


@pytest.mark.kernel
def test_a_plain_call_compiles_nothing_and_solves_no_system_of_all_rows(monkeypatch, caplog):
    sizes, solve = [], numpy_backend.solve
    monkeypatch.setattr(numpy_backend, "solve", lambda M, B: sizes.append(len(M)) or solve(M, B))
    with jax.log_compiles():
        assert tj.solve(sample(0, 30, 100), "gafw", shrinkage=RHO, location="median").converged
    assert not any("Finished XLA compilation" in record.message for record in caplog.records)
    assert 0 < max(sizes) <= 6


@pytest.mark.backend_independent
@pytest.mark.parametrize("variant", ["gafw", "afw"])
def test_the_loop_holds_no_p_by_p_matrix(variant):
    p = 997
    program = jax.make_jaxpr(lambda X: tj.solve(X, variant, shrinkage=RHO, progress=True).status)

    def loops(jaxpr):
        for equation in jaxpr.eqns:
            if "steps" in str(equation.source_info.name_stack) and "body_jaxpr" in equation.params:
                yield equation.params["body_jaxpr"]
            else:
                for inner in jax.extend.core.jaxprs_in_params(equation.params):
                    yield from loops(inner)

    (body,) = loops(program(np.ones((N, p))).jaxpr)
    assert f"[{N},{N}]" in str(body) and f"{p},{p}]" not in str(body)


@pytest.mark.smoke
def test_a_batch_in_32_bits_with_keys():
    X = np.stack([sample(0, N, P), with_repeats(), np.full((N, P), np.nan)]).astype("f4")

    def fit(X, key):
        return tj.solve(X, "gafw", shrinkage=RHO, key=key, throw=False)

    batch = jax.jit(jax.vmap(fit, (0, None)))(X, jax.random.key(1))
    assert batch.status.tolist() == [0, 0, tj.Status.INVALID_INPUT]
    for k in range(2):
        member = jax.tree.map(lambda a, k=k: np.asarray(a)[k], batch)
        assert true_residual(member, X[k]) <= member.residual


@pytest.mark.backend_independent
def test_a_matrix_free_solver_counts_its_own_steps():
    X, options = sample(0, N, P), {"shrinkage": RHO, "family": tj.StudentT(4.0)}
    result = assert_solves(X, variant="afw", **options)
    assert result.num_steps > 3 * N
    assert tj.solve(X, "afw", max_steps=N + 3, throw=False, **options).num_steps == N + 3


@pytest.mark.backend_independent
def test_one_long_round_solves_the_equation(monkeypatch):
    """More rounds would make up for a mistake in the round's own equation."""
    monkeypatch.setattr(Restarted, "round_length", lambda self, p: 600)
    solver = tj.GAFW(3, directions=2, line_search=False)  # No other test may share this program.
    assert_solves(sample(0, 8, 12), variant=solver, shrinkage=0.3, max_steps=600)
