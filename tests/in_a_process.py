"""Tests that measure or limit a whole process. `test_kernel.py` runs them in one of their own."""

import os
import pathlib
import re
import resource
import signal
import threading

import joblib
import numpy as np
import pytest
from formulas import assert_close, sample

import tyler_jax as tj


def kilobytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", pathlib.Path("/proc/self/status").read_text())[1])


def threads():
    return set(os.listdir("/proc/self/task"))


def test_a_thread_limit_starts_no_thread(monkeypatch):
    X = sample(0, 20_000, 20)
    tj.solve(sample())
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    before = threads()  # Some of JAX's own may still end, so a count would not do.
    tj.solve(X)
    assert not threads() - before
    monkeypatch.delenv("OMP_NUM_THREADS")
    tj.solve(X)
    assert bool(threads() - before) == (len(os.sched_getaffinity(0)) > 1)


@pytest.mark.parametrize(("order", "columns"), [("C", 5), ("F", 50)])
def test_a_solve_holds_no_copy(order, columns, in_32_bits):
    X = np.asarray(
        np.random.default_rng(0).standard_normal((20_000_000 // columns, columns)), order=order
    )
    X.setflags(write=False)
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmHWM")
    assert tj.solve(X, location="median", normalize="gaussian").converged
    assert 1024 * (kilobytes("VmHWM") - before) < X.nbytes / 8


@pytest.mark.parametrize("shape", [(500_000, 10), (40, 5000, 25)])
@pytest.mark.parametrize("shrinkage", ["auto", "nonlinear"])
def test_a_target_holds_at_most_twice_the_data(shape, shrinkage):
    X = np.random.default_rng(0).standard_normal(shape)
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmHWM")
    tj.solve(X, location="median", shrinkage=shrinkage, target="diagonal", normalize="variance")
    assert 1024 * (kilobytes("VmHWM") - before) < 2 * X.nbytes


def test_ctrl_c_ends_a_call_that_would_take_hours():
    X = np.broadcast_to(sample(0, 200_000, 50), (1_000_000, 200_000, 50))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()  # It needs the GIL.
    with pytest.raises(KeyboardInterrupt):
        tj.spatial_median(X)
    signal.signal(signal.SIGINT, previous)
    assert tj.solve(X[0]).converged


def test_a_failed_allocation_is_a_memory_error():
    X, limits = sample(0, 5, 3000), resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (1024 * kilobytes("VmSize") + 260 * 10**6, limits[1]))
    try:
        with pytest.raises(MemoryError, match="tyler_jax ran out"):
            tj.solve(X, shrinkage=0.5)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_joblib_workers():
    X = sample(0, 5000, 20)
    results = joblib.Parallel(2)(joblib.delayed(tj.solve)(X) for _ in range(2))
    assert_close(results[1].Q, tj.solve(X).Q, 1e-3)
