"""These tests cover arguments whose batch axes broadcast against each other and against X's."""

import tracemalloc

import formulas
import jax
import numpy as np
import pytest
from formulas import N, P, assert_close, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes

import tyler_jax as tj
from tyler_jax._dispatch import batching
from tyler_jax.sklearn import Covariances, StudentTCovariance, TylerCovariance

X = sample()
W = np.random.default_rng(0).uniform(0.5, 2, (3, N)) * (np.arange(N) % 7 != np.c_[:3])
CORE = {"X": 2, "weights": 1, "location": 1, "shrinkage": 0, "target": 2, "init": 2, "df": 0}


def solve(df=None, **arguments):
    return tj.solve(**arguments, **({} if df is None else {"family": tj.StudentT(df)}))


def assert_equals_a_loop(result, batch, **arguments):
    """Assert that every field has the batch's shape, and each member its own solve's values."""
    assert all(a.shape[: len(batch)] == batch for a in jax.tree.leaves(result))
    for index in np.ndindex(batch):
        own = {
            name: np.broadcast_to(a, batch + a.shape[a.ndim - CORE[name] :])[index]
            for name, a in arguments.items()
            if isinstance(a, np.ndarray)
        }
        alone = solve(**arguments | own)
        for name in ("Q", "Q_inv", "location", "shrinkage", "f", "status", "df", "rank"):
            if (expected := getattr(alone, name)) is not None:
                actual = np.asarray(getattr(result, name))[index]
                np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.kernel
@settings(max_examples=25)
@given(mutually_broadcastable_shapes(num_shapes=7, max_dims=2, max_side=3), st.booleans())
def test_all_arguments_broadcast(shapes, has_target):
    rng, batches = np.random.default_rng(0), dict(zip(CORE, shapes.input_shapes, strict=True))
    cores = (N, P), (N,), (P,), (), (1, 1), (1, 1), ()
    drawn = {k: rng.uniform(size=batches[k] + core) for k, core in zip(CORE, cores, strict=True)}
    bases = X, 0.5, 0, 0, np.eye(P), np.eye(P), 2
    arguments = {k: np.asarray(drawn[k] + base) for k, base in zip(CORE, bases, strict=True)}
    if not has_target:
        del arguments["target"], batches["target"]
    assert_equals_a_loop(solve(**arguments), np.broadcast_shapes(*batches.values()), **arguments)


@pytest.mark.kernel
@pytest.mark.parametrize(
    "options",
    [
        {"location": "joint", "df": "auto"},
        {"location": "median", "variant": "gafw"},
        {"location": "mean", "normalize": "variance"},
        {"location": "joint", "shrinkage": "cv", "normalize": "gaussian"},
        {"location": "median", "shrinkage": "nonlinear", "normalize": "variance"},
        {"X": with_gaps(X), "nan_policy": "marginalize", "shrinkage": "cv"},
        {"X": X[:, [0, 1, 2, 2]], "rank": "auto", "location": "joint"},
        {"X": sample(0, N, 130), "shrinkage": 0.3},
        {"X": sample(complex_=True)[None]},
    ],
    ids=lambda options: ",".join(options),
)
def test_sets_of_weights(options):
    arguments = {"X": X, "weights": W} | options
    assert_equals_a_loop(solve(**arguments), (3,), **arguments)


@pytest.mark.kernel
@pytest.mark.parametrize("target", [None, "diagonal"])
@pytest.mark.parametrize("df", [None, "auto", np.array([[2.0], [9.0]])], ids=str)
def test_a_grid_of_factors_with_zero(df, target, monkeypatch):
    monkeypatch.setattr(batching, "_CACHE_BYTES", 1)  # The transforms then run in parts.
    rows = np.stack([X, sample(1)])[:, None]
    arguments = {"X": rows, "shrinkage": np.linspace(0, 1, 5), "df": df, "target": target}
    assert_equals_a_loop(solve(**arguments), (2, 5), **arguments)


@pytest.mark.parametrize(("options", "budget"), [({}, 2), ({"location": "mean"}, 1)], ids=str)
def test_jit_and_the_gradient(options, budget, monkeypatch):
    monkeypatch.setattr(
        batching, "_GPU_BYTES", budget * X.nbytes
    )  # This forces two chunks or more.
    monkeypatch.setattr(batching, "_CACHE_BYTES", 2 * X.nbytes)
    rng = np.random.default_rng(1)
    probe, dX, dW = (rng.normal(size=shape) for shape in [(3, P, P), X.shape, W.shape])

    def loss(X, W):
        Q = tj.solve(X, weights=W, tol=1e-12, **options).Q
        return (Q * probe).sum()

    def by_loop(step):
        rows, weights = X + step * dX, W + 1 + step * dW
        fits = [tj.solve(rows, weights=w, tol=1e-12, **options) for w in weights]
        return np.vdot([fit.Q for fit in fits], probe)

    value, (of_X, of_W) = jax.jit(jax.value_and_grad(loss, (0, 1)))(X, W + 1)
    assert value == pytest.approx(by_loop(0))
    slope = (by_loop(1e-6) - by_loop(-1e-6)) / 2e-6
    assert np.vdot(of_X, dX) + np.vdot(of_W, dW) == pytest.approx(slope, rel=1e-4)


def test_the_other_functions():
    Q = np.stack([np.eye(P), np.cov(X.T)])[:, None]
    counts = np.ceil(W).astype(int)
    expected = [[formulas.objective(X.repeat(c, 0), q) for c in counts] for q in Q[:, 0]]
    assert_close(tj.objective(X, Q, weights=counts), expected)
    assert_close(tj.spatial_median(X, weights=W), [tj.spatial_median(X, weights=w) for w in W])
    fits = tj.solve(X, shrinkage=[0.0, 0.5])
    residuals = np.asarray(tj.residual(X, np.asarray(fits.Q)[:, None], shrinkage=[0.0, 0.5]))
    assert (residuals < 1e-7).tolist() == [[True, False], [False, True]]


@pytest.mark.kernel
@pytest.mark.parametrize("options", [{}, {"location": "mean"}, {"shrinkage": "cv"}], ids=str)
def test_numpy_holds_no_copy_for_each_member(options):
    rows, weights = sample(0, 2000, 32), np.ones((64, 2000))
    tracemalloc.start()
    tj.solve(rows, weights=weights, tol=0.1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(weights) * rows.nbytes / 2


@pytest.mark.kernel
def test_a_program_holds_no_copy_for_each_member():
    rows, weights = (jax.ShapeDtypeStruct(s, float) for s in [(20_000, 30), (200, 20_000)])

    def loss(arrays):
        return tj.solve(arrays[0], weights=arrays[1]).Q.sum()

    for function, copies in (loss, 1), (jax.grad(loss), 40):
        memory = formulas.memory_analysis(function, (rows, weights))
        assert memory.temp_size_in_bytes < copies * 8 * rows.size


@pytest.mark.front_end
def test_shapes_that_do_not_broadcast():
    message = r"weights and shrinkage .* \(3, 60\).* \(2,\).* shrinkage with shape \(2, 1\)"
    with pytest.raises(ValueError, match=message):
        tj.solve(X, weights=W, shrinkage=[0.1, 0.2])
    assert tj.solve(X, weights=W, shrinkage=[[0.1], [0.2]]).converged.shape == (2, 3)


@pytest.mark.front_end
def test_reports_name_the_member():
    with pytest.raises(ValueError, match=r"\(0, 2\).*entry 5 is -1"):
        tj.solve(X, weights=np.where(np.c_[:3] * np.arange(N) == 10, -1, 1)[[0, 0, 2]][None])
    with pytest.raises(tj.NoSolutionError, match="1 of 2"):
        tj.solve(X[:3], shrinkage=[0.5, 0.0])
    with pytest.raises(MemoryError, match="part of the batch"):
        tj.solve(sample(0, 9, 1000), shrinkage=np.full(10**6, 0.5))


@pytest.mark.front_end
@pytest.mark.parametrize(
    "call",
    [
        lambda: tj.Problem.from_samples(X, weights=W),
        lambda: tj.Problem.from_samples(X, shrinkage=[0.1, 0.2]),
        lambda: tj.FPI().init(tj.Problem.from_samples(X), np.eye(P)[None]),
        lambda: TylerCovariance(shrinkage=np.array([0.1, 0.2])).fit(X),
        lambda: TylerCovariance(location=np.zeros((2, P))).fit(X),
        lambda: TylerCovariance().fit(X, sample_weight=W),
        lambda: StudentTCovariance(df=np.array([3.0, 4.0])).fit(X),
        lambda: Covariances(TylerCovariance(shrinkage=np.array([0.1, 0.2]))).transform(X.T),
    ],
)
def test_entry_points_for_one_problem_refuse_a_batch(call):
    with pytest.raises(ValueError, match=r"must have shape|1D"):
        call()


@pytest.mark.parametrize("shape", [(1,), (2,), (3, 1)])
def test_a_shrinkage_of_zeros_keeps_its_batch_axes(shape):
    result = tj.solve(X, shrinkage=np.zeros(shape))
    assert_close(result.Q, np.broadcast_to(formulas.tyler(X), (*shape, P, P)))
