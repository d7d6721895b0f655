"""Tests that measure or limit a whole process. `test_kernel.py` runs them in one of their own."""

import os
import pathlib
import re
import resource
import signal
import threading
import time

import jax
import joblib
import numpy as np
import pytest
from formulas import assert_close, sample
from test_threads import forced

import tyler_jax as tj


def kilobytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", pathlib.Path("/proc/self/status").read_text())[1])


def threads():
    return set(os.listdir("/proc/self/task"))


def turns(thread):
    """Count how often a thread has left its core, as it does when it goes back to sleep."""
    status = pathlib.Path(f"/proc/self/task/{thread}/status").read_text()
    return sum(map(int, re.findall(r"ctxt_switches:\s+(\d+)", status)))


def asleep(workers):
    """Wait until no worker stirs, and return their counts."""
    for _ in range(200):
        counts = [turns(worker) for worker in workers]
        time.sleep(0.05)
        states = [pathlib.Path(f"/proc/self/task/{w}/stat").read_text().split()[2] for w in workers]
        if set(states) == {"S"} and counts == [turns(worker) for worker in workers]:
            return np.array(counts)
    raise AssertionError("The workers never rest.")


def started_by(call, *arguments):
    before = threads()  # Some of JAX's own may still end, so a count would not do.
    jax.block_until_ready(call(*arguments))
    return threads() - before


def test_only_the_workers_with_work_start_and_wake(monkeypatch):
    """It comes first, while the kernel has no workers."""
    X = sample(0, 20_000, 20)
    compiled = jax.jit(lambda X: tj.solve(X).Q)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    tj.solve(sample()), compiled(X).block_until_ready()
    assert not started_by(tj.solve, X)
    monkeypatch.delenv("OMP_NUM_THREADS")
    with forced(1):
        assert not started_by(tj.solve, X)
    with forced(3):  # A compiled program reads the limit when it runs.
        workers = started_by(compiled, X)
    assert len(workers) == 2

    with forced(64):
        workers |= started_by(tj.solve, sample(0, 100 * 2500, 50).reshape(100, 2500, 50))
        assert len(workers) == 63

        def woken_by(X):
            before = asleep(workers)
            tj.solve(X)
            return (asleep(workers) > before).sum()

        assert woken_by(sample()) == 0
        assert 0 < woken_by(sample(0, 2500, 50)) < 8
        assert woken_by(sample(0, 8 * 2500, 50).reshape(8, 2500, 50)) > 48
        assert woken_by(sample(0, 100_000, 30)) == 63


def test_buffers_follow_the_thread_limit():
    X, added = np.random.default_rng(0).standard_normal((110_000, 200)), []
    for count in (1, 64):
        with forced(count):
            pathlib.Path("/proc/self/clear_refs").write_text("5")
            before = kilobytes("VmHWM")
            tj.solve(X, location="median", normalize="gaussian")
            added.append(1024 * (kilobytes("VmHWM") - before))
    assert added[0] < 20e6 < 60e6 < added[1]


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
