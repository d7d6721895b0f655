"""Time `solve` on data that lies on the default device, in 32 and in 64 bits.

Beside an accelerator it also times the C++ kernel on the host's CPU, and a scikit-learn estimator
on both. The results are saved in a file that is named after the device.
"""

import functools
import importlib.util
import json
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import tyler_jax as tj

from . import measure, output, reference
from .workloads import QUICK, TABLE, Workload

_TOLERANCES = {32: reference.TOL_IN_32_BITS, 64: reference.TOL}

Row = dict[str, Any]
Call = Callable[[], tj.Result]


def _compile(lowered: jax.stages.Lowered, X: jax.Array) -> Call:
    return functools.partial(lowered.compile(), X)


def start_compiling(X: np.ndarray, pool: ThreadPoolExecutor) -> dict[str, Future[Call]]:
    """Return each method's call on X, by name, while the pool compiles them."""
    methods = {"auto": ("auto", jax.devices()[0]), "gafw": ("gafw", jax.devices()[0])}
    if jax.default_backend() != "cpu" and tj.has_cpu_kernel():
        methods["auto, host"] = "auto", jax.devices("cpu")[0]
    calls = {}
    for name, (variant, device) in methods.items():
        placed = jax.device_put(X, device)
        lowered = jax.jit(functools.partial(tj.solve, variant=variant)).lower(placed)
        calls[name] = pool.submit(_compile, lowered, placed)
    return calls


def verify(X: np.ndarray, result: tj.Result) -> dict[str, float]:
    """Return the mean steps, the fraction that converged, and its worst residual in 64-bit NumPy.

    Raise if a result is reported as converged and its residual is above the tolerance.
    """
    converged, double = np.asarray(result.converged), np.result_type(X, float)
    W = np.asarray(result.whitener, double)[converged]
    Z = X.astype(double)[converged] @ W.mT
    residual = float(reference.residual(Z, np.eye(X.shape[-1])).max(initial=0))
    if not residual <= _TOLERANCES[np.finfo(X.dtype).bits]:
        raise RuntimeError(f"A converged fit has residual {residual} on {X.dtype} {X.shape}")
    steps = float(np.asarray(result.num_steps).mean())
    return {"steps": steps, "converged": float(converged.mean()), "residual": residual}


def compare(workloads: list[Workload], bits: int, rounds: int) -> list[Row]:
    """Return each method's warm seconds and accuracy on each workload.

    Threads compile the programs and verify their results. All have ended before anything is timed.
    """

    def rounded(X: np.ndarray) -> np.ndarray:
        return X.astype(f"complex{2 * bits}" if np.iscomplexobj(X) else f"float{bits}")

    with jax.enable_x64(bits == 64), ThreadPoolExecutor() as pool:
        data = [rounded(X) for X in pool.map(Workload.data, workloads)]
        compiling = [start_compiling(X, pool) for X in data]
        calls = [{name: call.result() for name, call in each.items()} for each in compiling]
        verifying = [
            {name: pool.submit(verify, X, call()) for name, call in each.items()}
            for X, each in zip(data, calls, strict=True)
        ]
        pool.shutdown()
        rows = []
        for workload, each, checks in zip(workloads, calls, verifying, strict=True):
            times = measure.time_interleaved(each, rounds)
            methods = {name: checks[name].result() | {"seconds": times[name]} for name in each}
            rows.append({"name": workload.name, "shape": workload.shape, "methods": methods})
    return rows


def table(rows: list[Row], bits: int) -> str:
    """Return a table of the times and steps, which marks any method that did not converge."""

    def cell(figures: Row) -> str:
        failed = f", {1 - figures['converged']:.2%} unconverged" * (figures["converged"] < 1)
        return f"{output.rounded(1e3 * figures['seconds'])} ({figures['steps']:.0f}){failed}"

    header = " | ".join([f"{bits} bits, ms (steps)", "shape", *rows[0]["methods"]])
    return output.markdown(
        header, ((r["name"], r["shape"], *map(cell, r["methods"].values())) for r in rows)
    )


def estimator_fits(workload: Workload, rounds: int) -> Row:
    """Return the seconds of `TylerCovariance`'s first and later fits, on device and host."""
    from tyler_jax.sklearn import TylerCovariance

    X, seconds = workload.data(), {}

    def fit(device: jax.Device) -> None:
        with jax.default_device(device):
            TylerCovariance().fit(X)

    for name, device in {"device": jax.devices()[0], "host": jax.devices("cpu")[0]}.items():
        call = functools.partial(fit, device)
        seconds[f"{name}, first"] = measure.time_once(call)
        seconds |= measure.time_interleaved({f"{name}, later": call}, rounds)
    return {"shape": workload.shape, "seconds": seconds}


def estimator_table(rows: list[Row]) -> str:
    """Return a table of the times that `estimator_fits` measured."""
    cells = ((r["shape"], *(output.rounded(1e3 * s) for s in r["seconds"].values())) for r in rows)
    return output.markdown(" | ".join(["fit, ms", *rows[0]["seconds"]]), cells)


if __name__ == "__main__":
    parts = ("32", "64", "estimator")
    quick, folder, only = output.options("benchmarks.device", __doc__, parts)
    jax.config.update("jax_enable_compilation_cache", False)
    file = output.file_for_device(folder, "device")
    results = json.loads(file.read_text()) if only and file.exists() else {}
    results["environment"] = measure.environment()
    has_stocks = importlib.util.find_spec("skfolio") is not None
    workloads = [w for w in TABLE if has_stocks or w.name != "stock returns"]
    fitted = [w for w in TABLE if w.name in ("Student-t", "large")]
    if quick:
        workloads, fitted = QUICK, [Workload("Student-t", None, 300, 4)]
    rounds = 1 if quick else 3
    for part in only or parts:
        if part == "estimator":
            results[part] = [estimator_fits(w, rounds) for w in fitted]
            print(estimator_table(results[part]), flush=True)
        else:
            results[part] = compare(workloads, int(part), rounds)
            print(table(results[part], int(part)), flush=True)
        file.write_text(json.dumps(results, indent=1) + "\n")
