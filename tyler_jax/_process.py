"""What a library with threads owes its process at a fork and at exit."""

import atexit
import os
import threading
import time
import weakref
from typing import Any

import numpy as np

try:
    from jax._src.xla_bridge import backends_are_initialized
except ImportError:  # It is not public. Without it no child is known to lack JAX's threads.

    def backends_are_initialized() -> bool:
        return False


_ALIGNMENT = 64  # XLA on a CPU takes an array on such a boundary without a copy.
_SMALL_BYTES = 2**16  # It copies up to 100 KB at once, and more in a thread that a fork loses.
_THREADED_SIZE = 192  # OpenBLAS shares a product of matrices of this size among its threads.
_CALL_TIMEOUT, _THREAD_TIMEOUT, _POLL_INTERVAL = (
    60,
    0.1,
    0.002,
)  # Seconds for a compilation, and for a thread to end.


def new_array(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an empty array that XLA can take over without its threads."""
    array = np.empty(shape, dtype)
    if (size := array.nbytes) < _SMALL_BYTES:
        return array
    del array
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def aligned(array: np.ndarray) -> np.ndarray:
    """Return the array, or a copy of it, in the form that `new_array` gives."""
    if array.nbytes < _SMALL_BYTES or (
        array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0
    ):
        return array
    copy = new_array(array.shape, array.dtype)
    copy[...] = array
    return copy


class _ForkState:
    """A child has none of its parent's threads, and OpenBLAS ends its own in the parent too."""

    had_jax = lost_jax = lost_blas = False

    def before(self) -> None:
        self.had_jax, self.lost_blas = backends_are_initialized(), True

    def in_child(self) -> None:
        self.lost_jax = self.had_jax


_forks = _ForkState()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_forks.before, after_in_child=_forks.in_child)


def prepare_for_xla() -> None:
    """Call this before anything that XLA must compile or run."""
    if _forks.lost_jax:
        raise RuntimeError(
            "This call needs JAX, which would hang here: the process was forked after JAX had "
            'started. Start workers with "spawn", as in multiprocessing.get_context("spawn").'
        )
    if _forks.lost_blas:
        from scipy.linalg.blas import dgemm

        # Started from one of XLA's threads, OpenBLAS's would flush subnormal numbers for good.
        _forks.lost_blas = False
        dgemm(1.0, *np.ones((2, _THREADED_SIZE, _THREADED_SIZE)))


class _ShutdownGuard:
    """Ends the daemon threads that are in a call when Python exits.

    Left alone, one that returns from compiled code during the shutdown aborts the process.
    """

    def __init__(self) -> None:
        self._depths: weakref.WeakKeyDictionary[threading.Thread, int] = weakref.WeakKeyDictionary()
        self._closer: threading.Thread | None = None

    def check(self) -> None:
        if self._closer is not None and self._closer is not threading.current_thread():
            raise SystemExit

    def __enter__(self) -> None:
        self.check()
        if (thread := threading.current_thread()).daemon:
            self._depths[thread] = self._depths.get(thread, 0) + 1

    def __exit__(self, *error: Any) -> None:
        if (thread := threading.current_thread()).daemon:
            self._depths[thread] -= 1
        self.check()

    def close(self) -> None:
        self._closer = threading.current_thread()
        threads = [thread for ref in self._depths.keyrefs() if (thread := ref()) is not None]
        for limit, least in (_CALL_TIMEOUT, 1), (_THREAD_TIMEOUT, 0):
            end = time.monotonic() + limit
            while any(t.is_alive() and self._depths[t] >= least for t in threads):
                if time.monotonic() > end:
                    break
                time.sleep(_POLL_INTERVAL)


shutdown_guard = _ShutdownGuard()
atexit.register(shutdown_guard.close)
