"""Reading an array that XLA could not allocate must raise `MemoryError`, and not hang."""

import concurrent.futures
import functools
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import HANG_SECONDS, N, P, sample

import tyler_jax as tj
from tyler_jax._dispatch import programs
from tyler_jax.skfolio import RobustCovariance
from tyler_jax.sklearn import Covariances, RobustEnvelope, TylerCovariance

pytestmark = pytest.mark.kernel

X = sample()


@jax.jit
def beside_a_huge_output(tree, x):
    """Return the tree, and the outer cube of x."""
    return tree, x[:, None, None] * x[None, :, None] * x[None, None, :]


def failed(tree):
    """Return the tree as outputs of a program that fails after its dispatch, as it needs 64 PB."""
    return beside_a_huge_output(tree, np.ones(2**18, np.float32))[0]


def assert_raises_memory_error(call):
    """Make the call in a daemon thread, as no signal ends a wait for a failed array."""
    outcome = concurrent.futures.Future()

    def work():
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    with pytest.raises(MemoryError, match=r"ran out of memory.*reduce the dimension") as caught:
        outcome.result(HANG_SECONDS)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # As joblib does.
    assert isinstance(caught.value, jax.errors.JaxRuntimeError)


PROGRAMS = {
    "solve": lambda: tj.solve(X, "fpi"),
    "target": lambda: tj.solve(X, "fpi", shrinkage=0.1, target="diagonal"),
    "objective": lambda: tj.objective(X, np.eye(P)),
    "spatial_median": lambda: tj.spatial_median(X),
    "estimator": lambda: TylerCovariance(variant="fpi").fit(X),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_that_fails(name, monkeypatch, use_backend):
    def fail(function, static, arguments, low_effort=False):
        types = jax.eval_shape(functools.partial(function, *static), *arguments)
        return failed(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), types))

    monkeypatch.setattr(programs, "_call_cached", fail)
    if name == "spatial_median":
        use_backend("jax")
    assert_raises_memory_error(PROGRAMS[name])


def test_a_program_that_fails_at_its_dispatch():
    """XLA runs a program with next to no arithmetic in the calling thread."""
    assert_raises_memory_error(
        lambda: programs._call_cached(lambda x: jnp.broadcast_to(x, (2**54,)), (), (np.ones(1),))
    )


def converged_once_ready(result):
    with pytest.raises(jax.errors.JaxRuntimeError):
        result.status.block_until_ready()
    return result.converged


@pytest.mark.parametrize(
    "read",
    [
        repr,
        pickle.dumps,
        converged_once_ready,
        lambda result: result.whiten(X),
        lambda result: result.mahalanobis(X),
        lambda result: result.impute(X),
        lambda result: tj.solve(X, init=result.Q),
        lambda result: TylerCovariance(location=result.location).fit(X),
    ],
)
def test_a_result_that_failed(read):
    assert_raises_memory_error(functools.partial(read, failed(tj.solve(X))))


@pytest.mark.parametrize(
    "read",
    [
        tj.solve,
        tj.spatial_median,
        lambda X: tj.solve([X, X]),
        lambda X: tj.solve(X, "fpi"),
        lambda X: tj.solve(X, shrinkage="cv"),
        lambda X: tj.solve(sample()).mahalanobis(X, "raise"),
        TylerCovariance().fit,
        RobustEnvelope().fit,
        RobustCovariance().fit,
        Covariances().transform,
    ],
)
def test_data_that_failed(read):
    assert_raises_memory_error(functools.partial(read, failed(X)))


def test_weights_that_failed():
    weights = failed(np.ones(N))
    assert_raises_memory_error(lambda: TylerCovariance().fit(X, sample_weight=weights))
    assert_raises_memory_error(lambda: tj.solve(sample(0, N, 130), weights=weights, shrinkage=0.5))
