"""These tests run the compiled JAX program over many shapes, threads and debugging modes."""

import dataclasses

import jax
import numpy as np
import pytest
from formulas import assert_certified, run_python, sample

import tyler_jax as tj
from tyler_jax._dispatch import programs


def test_300_row_counts_compile_at_most_8_programs(caplog):
    X = sample(0, 400, 3)
    with jax.log_compiles():
        for n in range(100, 400):
            result = tj.solve(X[:n], "fpi")
            assert result.converged and result.mahalanobis(X[:n]).shape == (n,)
    assert_certified(result, X[:n])
    assert 0 < sum("Finished XLA compilation" in r.message for r in caplog.records) <= 8


def test_old_programs_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 2)
    monkeypatch.setattr(programs, "_cache", type(programs._cache)())
    client, counts = jax.devices()[0].client, []
    for n in range(20, 26):
        tj.objective(sample(0, n, 2), np.eye(2))
        counts.append(len(client.live_executables()))
    assert counts[-1] <= counts[1]


THREADS = """
import concurrent.futures, jax, tyler_jax as tj
X = tj.datasets.student_t(0, 64 * 200, 40).reshape(64, 200, 40)
def work(variant):
    return all(tj.solve(X, variant).converged.all() for _ in range(3))
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    for variant in ("fpi", tj.GAFW(directions=20)):
        print(all(pool.map(work, [variant] * 4)))
"""


@pytest.mark.kernel
@pytest.mark.also_on_gpu
def test_threads_that_solve_batches_do_not_hang():
    assert run_python("-c", THREADS).split() == ["True", "True"]


@pytest.mark.backend_independent
def test_debug_nans_is_quiet_on_healthy_data():
    """Under `disable_jit` every back end runs the JAX program, one operation at a time."""
    X = sample(0, 12, 2)
    with jax.debug_nans(True), jax.disable_jit():
        assert tj.solve(X, "fpi", tol=0.1).converged
        assert np.isfinite(jax.grad(lambda X: tj.solve(X).Q[0, 1])(X)).all()


def test_debug_nans_fires_on_a_failure():
    X = sample(0, 12, 2)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jax.jit(lambda X: tj.solve(X, throw=False).Q * 2)(X * [1, 0])


def test_throw_false_does_not_wait_for_64_bit_data_in_32_bits(in_32_bits, monkeypatch):
    class Pending:
        def __array__(self, *args, **kwargs):
            raise AssertionError("the status was read")

    run = programs.run
    monkeypatch.setattr(programs, "run", lambda *a: dataclasses.replace(run(*a), status=Pending()))
    assert isinstance(tj.solve(sample(), "fpi", throw=False).status, Pending)
