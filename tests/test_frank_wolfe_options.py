"""The Frank-Wolfe solvers must take every option, by the paper's step and with its descent."""

import itertools

import formulas
import jax
import numpy as np
import pytest
from equations import assert_solves, true_residual
from formulas import assert_close, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_transforms import row_weights
from sklearn.datasets import load_digits

import tyler_jax as tj

N, P, RHO = 40, 4, 0.2
START = np.diag([4.0, 1, 0.5, 2])
STUDENT, HUBER, GAPS = tj.StudentT(3.0), tj.Huber(0.7), {"nan_policy": "marginalize"}
EXACT = tj.GAFW(lanczos_steps=P, directions=1, line_search=False)


def objective_and_map(X, start, family=None, shrinkage=0.0, **_):
    """Return the objective of centred rows and its EM map, as functions of Q.

    With Tyler's shrinkage they are Wiesel's, at the r of the matrix `start`.
    """
    p, m, df = X.shape[1], 1 + np.iscomplexobj(X), getattr(family, "df", None)
    tau = np.trace(np.linalg.inv(formulas.at_trace_p(start))).real
    r = shrinkage if family else shrinkage * tau / ((1 - shrinkage) * p + shrinkage * tau)

    def weight(d, k):
        return row_weights(family, df, np.array([d]), np.array([k]), m)[0][0]

    if isinstance(family, tj.Huber):
        inverse_b = weight(1e-9, p)
        c = 1e9 * weight(1e9, p) / inverse_b

    def loss(d, k):
        if isinstance(family, tj.Huber):
            return inverse_b * (min(d, c) + c * np.log(max(d / c, 1)))
        return k * np.log(d) if family is None else (df / m + k) * np.log1p(m * d / df)

    def rows(Q):
        for x in X:
            seen = ~np.isnan(x)
            yield x[seen], Q[np.ix_(seen, seen)], Q[:, seen]

    def objective(Q):
        terms = [
            loss(np.vdot(x, np.linalg.solve(A, x)).real, len(x)) + np.linalg.slogdet(A)[1]
            for x, A, _ in rows(Q)
        ]
        size = np.trace(np.linalg.inv(Q)).real
        penalty = (size if family else p * np.log(size)) + np.linalg.slogdet(Q)[1]
        return (1 - r) * np.mean(terms) + r * penalty

    def update(Q):
        S = 0
        for x, A, B in rows(Q):
            y = np.linalg.solve(A, x)
            S += weight(np.vdot(x, y).real, len(x)) * np.outer(B @ y, (B @ y).conj())
            S += Q - B @ np.linalg.solve(A, B.conj().T)
        size = 1 if family else p / np.trace(np.linalg.inv(Q)).real
        return (1 - r) * S / len(X) + r * size * np.eye(p)

    return objective, update


def papers_step(Q, T, v=None):
    """Return Q after the step along v, by default GAFW's exact direction, and λ − 1 − log λ."""
    if v is None:
        values, vectors = np.linalg.eig(T @ np.linalg.inv(Q))
        v = vectors[:, abs(values - 1).argmax()]
    y = np.linalg.solve(Q, v)
    form = np.vdot(v, y).real
    lam = np.vdot(y, T @ y).real / form
    return Q + (lam - 1) * np.outer(v, v.conj()) / form, lam - 1 - np.log(lam)


def data(complex_, options, seed=0):
    X = sample(seed, N, P, complex_)
    X[:7] = X[0]  # Equal rows make the line search take long steps.
    return with_gaps(X, seed) if "nan_policy" in options else X


def iterates(X, solver, steps, **options):
    """Return the start and the first iterates of `solve`."""
    fits = [
        tj.solve(X, solver, init=START, max_steps=k, throw=False, **options)
        for k in range(1, steps + 1)
    ]
    assert [fit.num_steps for fit in fits] == list(range(1, steps + 1))
    return [START, *(np.asarray(fit.Q) for fit in fits)]


@pytest.mark.backend_independent
@pytest.mark.parametrize(
    ("complex_", "options"),
    [
        (True, {"family": HUBER, "shrinkage": RHO}),
        (False, {"family": STUDENT, "precondition": False, **GAPS}),
    ],
    ids=str,
)
def test_the_exact_step_is_the_rank_one_step_and_then_one_in_the_scale(complex_, options):
    X = data(complex_, options)
    for Q, next_Q in itertools.pairwise(iterates(X, EXACT, 5, **options)):
        objective, update = objective_and_map(X, Q, **options)
        moved, decrease = papers_step(Q, update(Q))
        assert objective(next_Q) <= objective(moved) <= objective(Q) - decrease
        if "nan_policy" in options:  # The step in the scale keeps the imputed entries.
            assert_close(formulas.at_trace_p(next_Q), formulas.at_trace_p(moved), 1e-9)
        else:
            assert_close(next_Q, moved * np.trace(np.linalg.solve(moved, update(moved))) / P, 1e-9)
    assert_solves(X, variant=EXACT, init=START, **options)


@pytest.mark.backend_independent
@pytest.mark.parametrize("solver", [tj.FW(), tj.AFW(), tj.GAFW(), tj.GAFW(directions=3)], ids=repr)
def test_a_users_own_loop_descends_wiesels_objective_on_wide_data(solver):
    X = sample(0, 4, 6, complex_=solver.line_search)
    problem = tj.Problem.from_samples(X, shrinkage=RHO)

    def step(state, _):
        return solver.step(problem, state), (state.Q, state.Q_inv, state.Y, state.f, state.v)

    states = jax.jit(lambda: jax.lax.scan(step, solver.init(problem), length=600)[1])()
    Qs, Q_invs, Ys, fs, vs = map(np.asarray, states)
    for Q, v, next_Q in zip(Qs[:10], vs[1:], Qs[1:], strict=False):
        objective, update = objective_and_map(X, Q, shrinkage=RHO)
        moved, decrease = papers_step(Q, update(Q), v)
        assert objective(next_Q) <= objective(Q) - decrease + 1e-12
        if not solver.line_search:
            assert_close(next_Q, formulas.at_trace_p(moved), 1e-9)
    assert_close(Qs[-1], formulas.tyler(X, RHO), 1e-7 if isinstance(solver, tj.GAFW) else 1e-1)
    assert_close(Q_invs[-1], np.linalg.inv(Qs[-1]), 1e-9)
    assert_close(Ys[-1], np.linalg.solve(Qs[-1], formulas.unit_rows(X).T).T, 1e-9)
    assert fs[-1] == pytest.approx(formulas.objective(X, Qs[-1]), abs=1e-9)


TUNED_CASES = [
    (False, {"shrinkage": RHO}),
    (True, {"family": STUDENT, "shrinkage": RHO}),
    (False, {"family": HUBER}),
    (True, GAPS),
    (False, {"shrinkage": RHO, **GAPS}),
    (False, {"family": STUDENT, **GAPS}),
]


@pytest.mark.parametrize(("complex_", "options"), TUNED_CASES, ids=str)
def test_each_tuned_step_lowers_the_objective_by_the_lemmas_amount(complex_, options):
    X = data(complex_, options)
    for Q, next_Q in itertools.pairwise(iterates(X, "gafw", 6, **options)):
        objective, update = objective_and_map(X, Q, **options)
        assert objective(next_Q) <= objective(Q) - 0.9 * papers_step(Q, update(Q))[1] + 1e-13


@pytest.mark.kernel
@pytest.mark.parametrize(("complex_", "options"), TUNED_CASES, ids=str)
def test_without_a_line_search_the_tuned_step_is_the_map(complex_, options):
    X = data(complex_, options)
    Q = iterates(X, tj.GAFW(line_search=False), 1, **options)[1]
    expected = objective_and_map(X, START, **options)[1](START)
    assert_close(Q, expected if "family" in options else formulas.at_trace_p(expected), 1e-9)


@pytest.mark.kernel
@pytest.mark.parametrize(("complex_", "options"), TUNED_CASES[:2], ids=str)
def test_both_back_ends_take_the_same_tuned_steps(use_backend, complex_, options):
    for seed in range(4):
        paths = []
        for name in ("kernel", "jax"):
            use_backend(name)
            paths.append(iterates(data(complex_, options, seed), "gafw", 5, **options))
        assert_close(*paths, 1e-8)


@pytest.mark.kernel
@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    p=st.integers(2, 12),
    rows_per_column=st.sampled_from([6, 20]),
    complex_=st.booleans(),
    family=st.sampled_from([None, STUDENT, tj.StudentT("auto"), HUBER]),
    location=st.sampled_from([None, "median", "joint"]),
    shrinkage=st.sampled_from([0.0, 0.05, 0.7, "auto", "cv"]),
    target=st.sampled_from(["identity", "diagonal"]),
    gaps=st.booleans(),
)
def test_tuned_gafw_gives_the_answer_of_auto(seed, p, rows_per_column, complex_, gaps, **options):
    X = sample(seed, 10 + rows_per_column * p, p, complex_)
    options["weights"] = 1 + np.arange(len(X)) % 2 if seed % 2 else None
    if gaps and options["family"] != HUBER:
        X, options = with_gaps(X, seed), options | GAPS
    result, expected = tj.solve(X, "gafw", **options), tj.solve(X, **options)
    assert result.converged and result.num_steps <= 10 * expected.num_steps + 20
    assert_close(result.Q, expected.Q, 1e-5)
    if options["target"] == "identity":
        assert true_residual(result, X, **options) <= 1e-8


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("gafw", {"family": tj.StudentT("auto"), "location": "joint"}),
        (tj.GAFW(directions=2), {"family": tj.StudentT("auto"), "location": "joint"}),
        ("fw", {"family": HUBER, "tol": 1e-2}),
    ],
    ids=str,
)
@pytest.mark.backend_independent
def test_no_step_raises_the_objective_with_a_centre_df_or_scale_to_fit(solver, options):
    X = sample(0, N, P) + 1
    result = assert_solves(X, variant=solver, history=True, max_steps=999, **options)
    f = np.asarray(result.history.f)[: result.num_steps]
    assert np.diff(f).max() < 1e-13 and f[-1] == result.f
    assert_close(result.Q, tj.solve(X, **options).Q, 30 * options.get("tol", 1e-8))


@pytest.mark.backend_independent
@pytest.mark.parametrize("solver", ["gafw", "afw"])
def test_a_target_a_lower_rank_and_a_joint_centre(solver):
    X = sample(0, N, 3) @ sample(1, 3, 5)
    options = {"family": STUDENT, "location": "joint", "shrinkage": RHO, "target": "identity"}
    expected = tj.solve(X, rank=3, **options)
    result = tj.solve(X, solver, rank=3, key=jax.random.key(1), **options)
    assert result.converged
    assert_close(result.Q, expected.Q)


def test_features_after_a_relu_have_a_fit_and_a_gradient():
    rng = np.random.default_rng(0)
    H = np.maximum(load_digits().data[:128] / 16 @ rng.standard_normal((64, 32)) / 8, 0)
    probe, tangent = rng.standard_normal((32, 32), "f4"), rng.standard_normal(H.shape)

    def loss(H, variant, tol=None):
        fit = tj.solve(H, variant, shrinkage=0.1, tol=tol)
        return (fit.Q * probe.astype(H.dtype)).sum(), fit.converged

    gradient, converged = jax.jit(jax.grad(lambda H: loss(H, "gafw"), has_aux=True))(H.astype("f4"))
    ahead, behind = (loss(H + h * tangent, "auto", 1e-12)[0] for h in (1e-6, -1e-6))
    assert converged
    assert np.vdot(gradient, tangent) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-2)


@pytest.mark.backend_independent
@pytest.mark.parametrize("shrinkage", [0.0, RHO])
def test_a_users_own_loop_takes_the_steps_of_solve(shrinkage):
    """It must also follow a Q that the user replaces, and a change of the problem."""
    X, solver = data(False, {}), tj.GAFW()
    problem, step = tj.Problem.from_samples(X, shrinkage=shrinkage), jax.jit(solver.step)
    init = jax.jit(solver.init)
    state, path = init(problem, START), iterates(X, solver, 5, shrinkage=shrinkage)
    for Q in path[1:]:
        state = step(problem, state)
        assert_close(state.Q, Q, 1e-9)
    early = init(problem, START)
    for rows in (sample(1, N, P), X[::-1]):
        other = tj.Problem.from_samples(rows, shrinkage=shrinkage)
        assert_close(step(other, early).Q, step(other, init(other, early.Q)).Q, 1e-9)
    assert_close(step(problem, init(problem, state.Q)._replace(Q=early.Q)).Q, path[1], 1e-9)


@pytest.mark.backend_independent
def test_a_shrunk_step_has_no_cubic_work():
    n, p = 90, 401
    problem = tj.Problem.from_samples(sample(0, n, p), shrinkage=RHO)
    jaxpr = jax.make_jaxpr(EXACT.step)(problem, jax.eval_shape(EXACT.init, problem))
    for equation in formulas.jaxpr_equations(jaxpr.jaxpr):
        shapes = [v.aval.shape for v in equation.invars]
        if equation.primitive.name in ("cholesky", "eigh", "triangular_solve", "dot_general"):
            assert min(len(shape) < 2 or min(shape) for shape in shapes) <= P


@pytest.mark.backend_independent
def test_a_step_from_a_stored_state_has_the_derivative_of_its_q_and_rows():
    X, solver = sample(0, N, P), tj.GAFW(line_search=False)
    state, tangent = solver.init(tj.Problem.from_samples(X)), sample(1, N, P)

    def entry(X, shift):
        moved = state._replace(Q=state.Q + shift * START)
        return solver.step(tj.Problem.from_samples(X), moved).Q[0, 1]

    def expected(h, shift):
        Q = np.eye(P) + shift * START
        return formulas.at_trace_p(formulas.tyler_map(X + h * tangent, Q))[0, 1]

    of_rows, of_shift = jax.jit(jax.grad(entry, (0, 1)))(X, 0.0)
    assert np.vdot(of_rows, tangent) == pytest.approx(
        (expected(1e-6, 0) - expected(-1e-6, 0)) / 2e-6
    )
    assert of_shift == pytest.approx((expected(0, 1e-6) - expected(0, -1e-6)) / 2e-6)


@pytest.mark.backend_independent
def test_a_subclass_that_rebuilds_its_state_takes_the_other_families():
    class Damped(tj.GAFW):
        def step(self, problem, state):
            moved = super().step(problem, state)
            return self.init(problem, 0.2 * state.Q + 0.8 * moved.Q, moved.key)

    assert_solves(sample(0, N, P), variant=Damped(), family=STUDENT, shrinkage=RHO)
