"""The solvers, tuned GAFW among them, must satisfy the claims of Danon and Garber's paper."""

import formulas
import jax
import numpy as np
import pytest
import scipy.linalg
from formulas import assert_close, sample

import tyler_jax as tj

EXACT = {
    "fw": tj.FW(),
    "afw": tj.AFW(),
    "gafw": tj.GAFW(lanczos_steps=8, directions=1, line_search=False),
}
ALL = {**EXACT, "tuned": tj.GAFW(), "tuned afw": tj.AFW(directions=3, line_search=True)}


def trajectory(solver, X, steps, Q0=None):
    """Return the states after 0 to `steps` steps, stacked."""
    problem = tj.Problem.from_samples(X)

    @jax.jit
    def run(problem):
        start = solver.init(problem, Q0)
        return jax.lax.scan(lambda s, _: (solver.step(problem, s), s), start, length=steps + 1)[1]

    return jax.tree.map(np.asarray, run(problem)._replace(key=None))


def exact_direction(name, X, Q):
    """Return the direction v that a variant's exact oracle gives at Q, with ‖v‖² = p."""
    G = formulas.gradient(X, Q)
    root = scipy.linalg.sqrtm(Q) if name == "gafw" else np.eye(len(Q))
    values, vectors = np.linalg.eigh(root @ G @ root)
    v = root @ vectors[:, 0 if name == "fw" else abs(values).argmax()]
    return v * np.sqrt(len(Q)) / np.linalg.norm(v)


def algorithm_1(X, Q, v):
    """Return the paper's next iterate from Q in the direction v, and that step's L."""
    slope = (v.conj() @ formulas.gradient(X, Q) @ v).real
    form = (v.conj() @ np.linalg.solve(Q, v)).real
    mu = -slope / (form**2 - slope)
    return Q + mu * (np.outer(v, v.conj()) - Q), slope / form


@pytest.mark.backend_independent
@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("complex_", [False, True])
def test_steps_equal_algorithm_1(name, complex_):
    X = sample(1, 80, 6, complex_)
    states = trajectory(EXACT[name], X, 12)
    Q = np.eye(6)
    for k in range(1, 13):
        Q, L = algorithm_1(X, Q, exact_direction(name, X, Q))
        assert_close(states.Q[k], Q, 1e-9)
        assert states.L[k] == pytest.approx(L, rel=1e-8)


@pytest.fixture(scope="module", params=ALL)
def long_run(request):
    X = tj.datasets.contaminated_gaussian(0, 400, 20, outliers=16)
    return request.param, X, trajectory(ALL[request.param], X, 3000, X.T @ X)


@pytest.mark.backend_independent
def test_lemma_2_iterates_stay_definite_at_trace_p(long_run):
    *_, states = long_run
    np.testing.assert_allclose(np.trace(states.Q, axis1=1, axis2=2), 20, rtol=1e-12)
    assert np.linalg.eigvalsh(states.Q).min() > 0


@pytest.mark.backend_independent
def test_lemma_3_bounds_each_decrease(long_run):
    _, X, states = long_run
    for k in range(100):
        Q, v = states.Q[k], states.v[k + 1]
        paper_Q, L = algorithm_1(X, Q, v)
        f, next_f = formulas.objective(X, Q), formulas.objective(X, states.Q[k + 1])
        assert next_f - f <= -min(1, L**2) / 4 + 1e-12
        assert next_f <= formulas.objective(X, paper_Q) + 1e-12


@pytest.mark.backend_independent
def test_the_tuned_step_is_no_worse_than_the_papers_with_n_near_p():
    X = sample(0, 23, 20)
    states = trajectory(tj.GAFW(), X, 40)
    for Q, v, next_Q in zip(states.Q, states.v[1:], states.Q[1:], strict=False):
        paper_Q, _ = algorithm_1(X, Q, v)
        assert formulas.objective(X, next_Q) <= formulas.objective(X, paper_Q) + 1e-11
    assert_close(states.Q[-1], formulas.tyler(X), 1e-6)


def test_each_counted_step_of_solve_has_the_decrease_of_lemma_3():
    """The oracle finds at least half of the largest |L|. On this data it rejects some steps."""
    X, Q = sample(0, 23, 20), np.diag(np.arange(1.0, 21))
    start = Q
    for steps in range(1, 9):
        L = abs(np.linalg.eigvals(Q @ formulas.gradient(X, Q))).max() / 2
        f = formulas.objective(X, Q)
        Q = np.asarray(tj.solve(X, "gafw", init=start, max_steps=steps, throw=False).Q)
        assert formulas.objective(X, Q) - f <= -min(1, L**2) / 4


@pytest.mark.backend_independent
def test_oracles_meet_their_conditions_with_beta_one_half(long_run):
    name, X, states = long_run
    for k in range(0, 20):
        Q, v = states.Q[k], states.v[k + 1]
        G = formulas.gradient(X, Q)
        assert v @ v == pytest.approx(20)
        if k > 5 and np.linalg.norm(Q @ G) < 1e-10:  # The gradient is only rounding.
            break
        if name == "fw":
            assert v @ G @ v <= 0.5 * 20 * np.linalg.eigvalsh(G)[0]
        elif name in ("afw", "tuned afw"):
            assert abs(v @ G @ v) >= 0.5 * 20 * np.linalg.norm(G, 2)
        else:
            best = abs(np.linalg.eigvals(Q @ G)).max()
            assert abs(v @ G @ v) / (v @ np.linalg.solve(Q, v)) >= 0.5 * best


@pytest.mark.backend_independent
def test_updates_stay_true_to_q_over_thousands_of_steps(long_run):
    _, X, states = long_run
    Q = states.Q[-1]
    assert_close(states.Q_inv[-1], np.linalg.inv(Q), 1e-9)
    assert_close(states.Y[-1], np.linalg.solve(Q, formulas.unit_rows(X).T).T, 1e-9)
    assert states.f[-1] == pytest.approx(formulas.objective(X, Q), abs=1e-9)


@pytest.mark.backend_independent
@pytest.mark.parametrize("name", ["afw", "gafw"])
def test_convergence_is_linear(name):
    X = sample(2, 200, 10)
    solution = formulas.tyler(X)
    errors = np.linalg.norm(trajectory(EXACT[name], X, 600).Q - solution, 2, axis=(1, 2))
    steps = np.array([np.argmax(errors < level) for level in (1e-2, 1e-4, 1e-6, 1e-8)])
    gaps = np.diff(steps)
    assert gaps.min() > 0
    assert gaps.max() < 2 * gaps.min()


@pytest.mark.backend_independent
@pytest.mark.parametrize(
    "solver", [tj.FW(), tj.AFW(), EXACT["gafw"], tj.GAFW(directions=64)], ids=repr
)
def test_a_step_has_no_cubic_work_and_no_large_array(solver):
    n, p = 1009, 401
    problem = tj.Problem.from_samples(sample(0, n, p))
    jaxpr = jax.make_jaxpr(solver.step)(problem, jax.eval_shape(solver.init, problem))
    for equation in formulas.jaxpr_equations(jaxpr.jaxpr):
        shapes = [v.aval.shape for v in equation.invars]
        assert all(np.prod(shape) <= n * p for shape in shapes)
        if equation.primitive.name in ("cholesky", "eigh", "qr", "lu", "triangular_solve"):
            assert min(shapes[0]) <= 64
        if equation.primitive.name == "dot_general":
            assert min(*shapes[0], *shapes[1], *[1] * (4 - len(shapes[0] + shapes[1]))) <= 64


@pytest.mark.parametrize(("variant", "copies"), [("afw", 3.2), ("gafw", 1.9)])
def test_a_solve_holds_few_copies_of_the_data(variant, copies, backend):
    X = sample(0, 7001, 8)
    formulas.assert_certified(jax.jit(lambda X: tj.solve(X, variant))(X), X)
    large = jax.ShapeDtypeStruct((40_000, 400), float)
    working_space = formulas.memory_analysis(
        lambda X: tj.solve(X, variant), large
    ).temp_size_in_bytes
    assert working_space < (copies + (backend == "accelerator")) * 8 * large.size


@pytest.mark.parametrize(("n", "p"), [(61, 60), (66, 60), (126, 60)])
def test_tuned_gafw_takes_few_steps_with_n_near_p(n, p):
    """Tyler's iteration would need about 18 n / (n − p) steps.

    The warm start is not a weighted sum of the rows' outer products, as the default start is.
    """
    X = sample(0, n, p)
    for init in (None, np.diag(np.arange(1.0, p + 1))):
        result = tj.solve(X, "gafw", init=init)
        formulas.assert_certified(result, X)
        assert result.num_steps < 25


def test_a_user_defined_step_sees_the_whitened_rows():
    class Rebuilt(tj.GAFW):
        def step(self, problem, state):
            d = (problem.X @ state.Q_inv * problem.X).sum(1)
            return super().step(problem._replace(X=problem.X), state._replace(d=d))

    X = sample() * np.geomspace(1, 100, formulas.P)
    formulas.assert_certified(tj.solve(X, Rebuilt()), X)
