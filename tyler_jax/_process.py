"""Keep the process from hanging after a fork or a failed allocation, and from aborting at exit."""

import atexit
import os
import threading
import time
import weakref

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

try:
    from jax._src.xla_bridge import backends_are_initialized
except ImportError:  # The function is private. Without it, a fork after JAX started goes unseen.

    def backends_are_initialized() -> bool:
        return False


# XLA on a CPU uses an array without a copy if its address is a multiple of this many bytes.
_ALIGNMENT = 64
# Smaller arrays need no alignment. XLA copies up to 100 KB in the calling thread, and more in a
# thread of its own, which a forked child does not have.
_SMALL_BYTES = 2**16
# A product of matrices of this size makes OpenBLAS start its threads.
_THREADED_SIZE = 192
# The seconds to wait at exit for a call, which may be compiling, and then for its thread to end,
# and the seconds between polls.
_CALL_TIMEOUT, _THREAD_TIMEOUT, _POLL_INTERVAL = 60, 0.1, 0.002


def new_array(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that XLA can use without a copy in one of its threads."""
    array = np.empty(shape, dtype)
    if (size := array.nbytes) < _SMALL_BYTES:
        return array
    del array
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def aligned(array: np.ndarray) -> np.ndarray:
    """Return the array if it is small or aligned as by `new_array`, and else an aligned copy."""
    if array.nbytes < _SMALL_BYTES or (
        array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0
    ):
        return array
    copy = new_array(array.shape, array.dtype)
    copy[...] = array
    return copy


class OutOfMemoryError(jax.errors.JaxRuntimeError, MemoryError):
    """XLA could not allocate the memory for a computation."""


def raise_if_out_of_memory(error: jax.errors.JaxRuntimeError) -> None:
    """Raise a `MemoryError` that names a remedy, if XLA's error reports a failed allocation."""
    if "RESOURCE_EXHAUSTED" in (text := str(error)) or "Out of memory" in text:
        raise OutOfMemoryError(
            f"The computation ran out of memory. XLA said: {text.rstrip('.')}. If X is transposed, "
            "pass X.T. Otherwise reduce the dimension, or pass a part of the batch at a time."
        ) from error


def wait_for(array: object) -> None:
    """Wait until a concrete JAX array is computed, and raise if that failed. Ignore all else."""
    if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
        try:
            array.block_until_ready()
        except jax.errors.JaxRuntimeError as error:
            raise_if_out_of_memory(error)
            raise


def as_numpy(array: ArrayLike) -> np.ndarray:
    """Return `np.asarray(array)`. Use this for any array that may come from a JAX program.

    If XLA could not allocate a program's outputs, `np.asarray` and `int` wait for them for ever,
    even once `is_ready` is true. Only `block_until_ready` raises the error.
    """
    if type(array) is np.ndarray:
        return array
    wait_for(array)
    return np.asarray(array)


class _ForkState:
    """A record of the thread pools that a fork has ended.

    A child has none of its parent's threads. OpenBLAS also ends its own threads in the parent.
    """

    had_jax = lost_jax = lost_blas = False

    def before(self) -> None:
        self.had_jax, self.lost_blas = backends_are_initialized(), True

    def in_child(self) -> None:
        self.lost_jax = self.had_jax


_forks = _ForkState()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_forks.before, after_in_child=_forks.in_child)


def prepare_for_xla() -> None:
    """Raise if a fork ended JAX's threads, and restart OpenBLAS's if it ended those.

    Call this before anything that XLA must compile or run.
    """
    if _forks.lost_jax:
        raise RuntimeError(
            "This call needs JAX, which would hang here: the process was forked after JAX had "
            'started. Start workers with "spawn", as in multiprocessing.get_context("spawn").'
        )
    if _forks.lost_blas:
        from scipy.linalg.blas import dgemm

        # Start OpenBLAS's threads from this one. Started from one of XLA's, they would inherit its
        # floating-point mode, and flush subnormal numbers to zero from then on.
        _forks.lost_blas = False
        dgemm(1.0, *np.ones((2, _THREADED_SIZE, _THREADED_SIZE)))


class _ShutdownGuard:
    """A context manager around each call, which ends daemon threads cleanly when Python exits.

    A daemon thread that returns from compiled code during the shutdown would abort the process. So
    the exit waits for calls in progress, and their threads then raise `SystemExit`.
    """

    def __init__(self) -> None:
        self._depths: weakref.WeakKeyDictionary[threading.Thread, int] = weakref.WeakKeyDictionary()
        self._exiting_thread: threading.Thread | None = None

    def check(self) -> None:
        """Raise `SystemExit` if another thread has begun to shut Python down."""
        if (
            self._exiting_thread is not None
            and self._exiting_thread is not threading.current_thread()
        ):
            raise SystemExit

    def __enter__(self) -> None:
        self.check()
        if (thread := threading.current_thread()).daemon:
            self._depths[thread] = self._depths.get(thread, 0) + 1

    def __exit__(self, *error: object) -> None:
        if (thread := threading.current_thread()).daemon:
            self._depths[thread] -= 1
        self.check()

    def close(self) -> None:
        """Wait for daemon threads to leave their calls, and then briefly for them to end."""
        self._exiting_thread = threading.current_thread()
        threads = [thread for ref in self._depths.keyrefs() if (thread := ref()) is not None]
        for timeout, min_depth in (_CALL_TIMEOUT, 1), (_THREAD_TIMEOUT, 0):
            end = time.monotonic() + timeout
            while any(t.is_alive() and self._depths[t] >= min_depth for t in threads):
                if time.monotonic() > end:
                    break
                time.sleep(_POLL_INTERVAL)


shutdown_guard = _ShutdownGuard()
atexit.register(shutdown_guard.close)
