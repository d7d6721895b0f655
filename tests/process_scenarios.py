"""These scenarios fork, exit or run out of memory. `test_process.py` gives each a process."""

import contextlib
import multiprocessing
import os
import pathlib
import pickle
import re
import resource
import sys
import threading
import time
import traceback

import numpy as np
from formulas import HANG_SECONDS, assert_close, sample, with_gaps
from scipy.linalg.blas import dgemm

import tyler_jax as tj


def large_results(stored):
    """Return results large enough that XLA would copy them in a thread, which a fork loses."""
    from tyler_jax.sklearn import TylerCovariance

    fit, rows = tj.solve(sample()), sample(1, 30_000)
    batch = np.broadcast_to(sample(0, 9, 2), (120_000, 9, 2))
    arrays = [
        tj.solve(sample(0, 400, 170)).Q,
        tj.solve(batch).converged,
        tj.spatial_median(batch[:20_000]),
        fit.mahalanobis(rows),
        fit.mahalanobis(rows[0]),
        fit.whiten(rows),
        fit.impute(with_gaps(rows)),
        pickle.loads(stored).Q,
        TylerCovariance().fit(sample(0, 400, 170)).covariance_,
    ]
    return [np.asarray(a, float) for a in arrays]


def error_message(name):
    """Evaluate an expression, and return the message of its RuntimeError."""
    try:
        eval(name)
    except RuntimeError as error:
        return str(error)


def fpi_converges():
    return bool(tj.solve(sample(), "fpi").converged)


def in_a_worker(function, *arguments, method="fork"):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.apply_async(function, arguments).get(HANG_SECONDS / 2)


def forked_workers():
    """Check that a forked worker can use the kernel, and gets an error where JAX would hang."""
    assert in_a_worker(fpi_converges)  # JAX has not started yet, so the child starts its own.
    stored = pickle.dumps(tj.solve(sample(0, 400, 170)))
    for theirs, ours in zip(in_a_worker(large_results, stored), large_results(stored), strict=True):
        assert_close(theirs, ours, 1e-3)
    for call in (
        "fpi_converges()",
        "tj.residual(sample(), np.eye(4))",
        "tj.Problem.from_samples(sample())",
    ):
        assert '"spawn"' in in_a_worker(error_message, call)
    assert in_a_worker(fpi_converges, method="spawn")


def daemons(variant, n, p, batch):
    """Exit while two daemon threads are solving batches in an endless loop."""
    X = np.broadcast_to(np.float32(sample(0, int(n), int(p))), (int(batch), int(n), int(p)))
    warmed_up = threading.Semaphore(0)

    def work():
        try:
            tj.solve(X[0], variant)
            warmed_up.release()
            while True:
                tj.solve(X, variant)
        except Exception:  # A thread that died would leave nothing to test.
            traceback.print_exc()
            os._exit(1)

    clocks = []
    for _ in range(2):
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        warmed_up.acquire()
        clocks.append(time.pthread_getcpuclockid(thread.ident))
    # Each thread's own CPU time shows that it is in the loop, however busy the machine is.
    for clock in clocks:
        until = time.clock_gettime(clock) + 0.05
        while time.clock_gettime(clock) < until:
            time.sleep(0.01)


def subnormals_after_a_fork(variant):
    """Check that the BLAS threads restarted after a fork do not flush subnormals to zero."""

    def keeps_subnormals():
        return dgemm(1.0, np.full((400, 400), 1e-160), np.full((400, 400), 1e-160)).all()

    assert keeps_subnormals()
    if os.fork() == 0:
        os._exit(0)
    os.wait()
    tj.solve(sample(0, 700, 300), variant)
    assert keeps_subnormals()


def wait_until_other_threads_sleep():
    """Let XLA's threads finish starting. One that starts with no memory left aborts Python."""
    tasks, own = pathlib.Path("/proc/self/task"), str(threading.get_native_id())

    def is_awake(task):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # It may have ended.
            return task.name != own and "State:\tS" not in (task / "status").read_text()

    while any(map(is_awake, tasks.iterdir())):
        time.sleep(0.01)


def little_memory():
    """Check that a solve converges or raises MemoryError under each limit on address space.

    SciPy's BLAS allocates its workspace at its first product, which must happen under the limit.
    """
    X, limits, outcomes = sample(0, 700, 300), resource.getrlimit(resource.RLIMIT_AS), []
    tj.solve(sample(0, 5000, 30))
    wait_until_other_threads_sleep()
    for megabytes in range(2, 130, 6):
        size = int(re.search(r"VmSize:\s+(\d+)", pathlib.Path("/proc/self/status").read_text())[1])
        resource.setrlimit(resource.RLIMIT_AS, (1024 * size + 2**20 * megabytes, limits[1]))
        try:
            outcomes.append(bool(tj.solve(X).converged))
        except MemoryError:
            outcomes.append(None)
        finally:
            resource.setrlimit(resource.RLIMIT_AS, limits)
    assert outcomes[0] is None and outcomes[-1] is True and False not in outcomes


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
