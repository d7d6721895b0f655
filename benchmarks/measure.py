"""Measure time and memory, and describe the machine."""

import contextlib
import importlib.metadata
import json
import os
import pathlib
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# OpenBLAS's threads spin for about a tenth of a second after a call.
IDLE_SECONDS = 0.3
_BURST_SECONDS = 0.15


def time_once(call: Callable[[], Any]) -> float:
    """Return the seconds of one call, including the wait for JAX's asynchronous results."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def time_interleaved(calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Return the median seconds of each call. The calls alternate, so they see the same noise."""

    def burst(call: Callable[[], Any]) -> float:
        if jax.default_backend() == "cpu":  # Spinning threads take nothing from an accelerator.
            time.sleep(IDLE_SECONDS)
        times = [time_once(call)]
        while sum(times) < _BURST_SECONDS:
            times.append(time_once(call))
        return float(np.median(times))

    times = [[burst(call) for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, np.median(times, axis=0).tolist(), strict=True))


def peak_bytes(function: Callable[..., Any], *args: Any) -> int:
    """Return what XLA allocates for a call: its arguments, results and working space."""
    sizes = jax.jit(function).lower(*args).compile().memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def in_new_process(module: str, *arguments: Any) -> Any:
    """Run a module of this package with no compilation cache, and return the JSON it prints."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "0", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


@contextlib.contextmanager
def kernel(on: bool) -> Iterator[None]:
    """Turn the C++ kernel off inside the block, unless `on` is true."""
    name, before = "TYLER_JAX_CPU_KERNEL", os.environ.get("TYLER_JAX_CPU_KERNEL", "")
    os.environ[name] = before if on else "0"
    try:
        yield
    finally:
        os.environ[name] = before


def environment() -> dict[str, Any]:
    """Return the hardware and the package versions, to be saved with the results."""
    cpuinfo = pathlib.Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = ["jax", "numpy", "scipy", "scikit-learn", "statsmodels", "pyriemann", "robustcov"]
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in packages if name in installed},
    }
