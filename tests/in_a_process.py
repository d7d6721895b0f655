"""Tests that measure or limit a whole process, so `test_kernel.py` runs this file in a new one."""

import concurrent.futures
import multiprocessing
import os
import pathlib
import re
import resource
import signal
import threading

import jax
import joblib
import numpy as np
import pytest
from formulas import assert_close, sample
from test_threads import forced
from threadpoolctl import threadpool_limits

import tyler_jax as tj
from tyler_jax import _cpu


def kilobytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", pathlib.Path("/proc/self/status").read_text())[1])


def peak_bytes_added(call, *arguments, **options):
    """Return by how much a call raises the peak of the process's resident memory."""
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmHWM")
    call(*arguments, **options)
    return 1024 * (kilobytes("VmHWM") - before)


def jobs_per_worker():
    """Return how many jobs the kernel has given each worker, whether or not the worker ran them."""
    return np.array(_cpu.kernel.jobs_per_worker())


def workers_started():
    """Count the kernel's worker threads. Each starts with its first job."""
    return np.count_nonzero(jobs_per_worker())


def workers_woken_by(call, X):
    before = jobs_per_worker()
    jax.block_until_ready(call(X))
    return np.count_nonzero(jobs_per_worker() - before)


@pytest.fixture
def two_threads():
    """Fix the number of threads, which buffers follow and which by default is that of the cores."""
    with threadpool_limits(2):
        yield


def test_only_the_workers_with_work_start_and_wake(monkeypatch):
    """This test must come first in the file, while the kernel has no workers."""
    X = sample(0, 20_000, 20)
    compiled = jax.jit(lambda X: tj.solve(X).Q)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    tj.solve(X), compiled(X).block_until_ready()
    monkeypatch.delenv("OMP_NUM_THREADS")
    with forced(1):
        tj.solve(X)
    assert workers_started() == 0
    with forced(3):  # A compiled program reads the limit when it runs.
        assert workers_woken_by(compiled, X) == workers_started() == 2

    with forced(64):
        assert workers_woken_by(tj.solve, sample()) == 0
        assert workers_woken_by(tj.solve, sample(0, 2500, 50)) == workers_started() == 7
        threads = set(os.listdir("/proc/self/task"))
        assert workers_woken_by(tj.solve, sample(0, 100 * 2500, 50).reshape(100, 2500, 50)) == 63
        assert len(set(os.listdir("/proc/self/task")) - threads) >= 63 - 7  # JAX may add its own.

        assert workers_woken_by(tj.solve, sample()) == 0
        assert workers_woken_by(tj.solve, sample(0, 2500, 50)) == 7
        assert workers_woken_by(tj.solve, sample(0, 8 * 2500, 50).reshape(8, 2500, 50)) == 63
        assert workers_woken_by(tj.solve, sample(0, 100_000, 30)) == 63
    assert workers_started() == 63


def peak_bytes_by_thread_limit(counts):
    X, added = np.random.default_rng(0).standard_normal((110_000, 200)), []
    tj.solve(sample())
    for count in counts:
        with forced(count):
            added.append(peak_bytes_added(tj.solve, X, location="median", normalize="gaussian"))
    return added


def test_buffers_follow_the_thread_limit():
    """Buffers belong to tasks, so their total does not depend on which threads run the tasks.

    How much freed memory `malloc` has kept from earlier solves does, so this uses a new process.
    """
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        one, many = pool.submit(peak_bytes_by_thread_limit, (1, 64)).result()
    assert one < 20e6 < 60e6 < many


@pytest.mark.parametrize(("order", "columns"), [("C", 5), ("F", 50)])
def test_a_solve_holds_no_copy(order, columns, in_32_bits, two_threads):
    X = np.asarray(
        np.random.default_rng(0).standard_normal((20_000_000 // columns, columns)), order=order
    )
    X.setflags(write=False)

    def fit():
        assert tj.solve(X, location="median", normalize="gaussian").converged

    assert peak_bytes_added(fit) < X.nbytes / 8


@pytest.mark.parametrize("shape", [(500_000, 10), (40, 5000, 25)])
@pytest.mark.parametrize("shrinkage", ["auto", "nonlinear"])
def test_a_target_holds_at_most_twice_the_data(shape, shrinkage, two_threads):
    X = np.random.default_rng(0).standard_normal(shape)
    options = {"shrinkage": shrinkage, "target": "diagonal", "normalize": "variance"}
    assert peak_bytes_added(tj.solve, X, location="median", **options) < 2 * X.nbytes


def test_ctrl_c_ends_a_call_that_would_take_hours(two_threads):
    X = np.broadcast_to(sample(0, 200_000, 50), (1_000_000, 200_000, 50))
    before, ended = jobs_per_worker().sum(), threading.Event()

    def interrupt_once_the_kernel_runs():  # This needs the GIL, so the kernel must release it.
        while not ended.wait(0.01):
            if jobs_per_worker().sum() > before:
                return os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_once_the_kernel_runs).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            tj.spatial_median(X)
    finally:
        ended.set()
        signal.signal(signal.SIGINT, previous)
    assert tj.solve(X[0]).converged


def test_a_failed_allocation_is_a_memory_error(two_threads):
    X, limits = sample(0, 5, 3000), resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (1024 * kilobytes("VmSize") + 260 * 10**6, limits[1]))
    try:
        with pytest.raises(MemoryError, match="tyler_jax ran out"):
            tj.solve(X, "anderson", shrinkage=0.5)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_joblib_workers():
    X = sample(0, 5000, 20)
    results = joblib.Parallel(2)(joblib.delayed(tj.solve)(X) for _ in range(2))
    assert_close(results[1].Q, tj.solve(X).Q, 1e-3)
