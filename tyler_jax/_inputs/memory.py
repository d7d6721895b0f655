"""Refuse a solve whose dense results cannot fit in memory, before any time is spent on it."""

import contextlib
import math
import os
import pathlib

import jax
import numpy as np

from .advice import ORIENTATION_HINT

_OUTPUTS = 3  # Q, its inverse and the whitener. A solve holds at least one such matrix more.
_ALWAYS_FITS = 2**27  # For fewer bytes than this, the system is not asked.
# The limit of a container, in the second and the first version of Linux's control groups.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class ResultTooLargeError(MemoryError, ValueError):
    """The result's p x p matrices need more memory than there is."""


def check_result_fits(shape: tuple[int, ...], dtype: np.dtype, device: jax.Device) -> None:
    """Raise if the results for data of this shape and working type cannot fit on the device."""
    count, p = math.prod(shape[:-2]), shape[-1]
    matrix = p * p * dtype.itemsize
    outputs = _OUTPUTS * count * matrix
    if outputs < _ALWAYS_FITS or outputs + matrix <= (limit := _memory_limit(device)):
        return
    remedy = f"{ORIENTATION_HINT} Otherwise reduce the dimension first."
    if (_OUTPUTS + 1) * matrix <= limit:
        remedy = "Solve a part of the batch at a time."
    problems = f" for the {count:,} problems" * (count > 1)
    more = f", and the solve {matrix / 1e9:,.1f} GB more" * (outputs <= limit)
    raise ResultTooLargeError(
        f"X has p = {p:,} columns, so Q, its inverse and the whitener need {outputs / 1e9:,.1f} GB"
        f"{problems}{more}. The limit here is {limit / 1e9:,.1f} GB. {remedy}"
    )


def _memory_limit(device: jax.Device) -> float:
    """Return the most bytes that arrays on a device can take, or infinity if that is unknown."""
    if device.platform != "cpu":
        return float((device.memory_stats() or {}).get("bytes_limit", math.inf))
    limits = [math.inf]
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has neither of these.
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # This is negative if unlimited.
    for file in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)
