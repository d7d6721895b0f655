"""Check the library on the device that is present: `python -m tyler_jax.check`.

It solves, batches and differentiates, and compares each answer with plain NumPy.
"""

import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

import tyler_jax as tj

Answer = TypeVar("Answer")


class Case(NamedTuple, Generic[Answer]):
    """A computation to time, a function that measures its error, and the error allowed."""

    name: str
    run: Callable[[], Answer]
    error: Callable[[Answer], float]
    allowed: float


def _residual(X: np.ndarray, result: tj.Result, df: float | None = None) -> float:
    """Return the largest ‖I − W T(Q) Wᴴ‖₂ of a batch, or infinity if it is not certified."""
    if not np.all(result.converged):
        return np.inf
    n, p = X.shape[-2:]
    W = np.asarray(result.whitener).astype(np.result_type(X, float))
    Z = (X.astype(W.dtype) - np.asarray(result.location)[..., None, :]) @ W.mT
    d = (abs(Z) ** 2).sum(-1, keepdims=True)
    u = p / d if df is None else (df + p) / (df + d)
    return float(abs(np.linalg.eigvalsh((u * Z).mT @ Z.conj() / n) - 1).max())


def _reference_entry(X: np.ndarray) -> float:
    """Return Q[0, 1] of Tyler's estimator with trace p, by fixed-point iteration in NumPy."""
    Q = np.eye(X.shape[1])
    for _ in range(100):
        Q = (X.T / (X @ np.linalg.inv(Q) * X).sum(1)) @ X
        Q *= len(Q) / np.trace(Q)
    return float(Q[0, 1])


def _gradient_error(X: np.ndarray, gradient: jax.Array) -> float:
    """Return the relative error of Q[0, 1]'s gradient, against a central difference along it."""
    g = np.asarray(gradient, float)
    step = 1e-5 * g / np.linalg.norm(g)
    slope = (_reference_entry(X + step) - _reference_entry(X - step)) / 2e-5
    return float(abs(np.linalg.norm(g) / slope - 1))


def _cases(dtype: type, tol: float) -> Iterator[Case[Any]]:
    """Yield the checks for data of this type, where `tol` is the residual allowed."""

    def fit(name: str, X: np.ndarray, df: float | None = None, **options: Any) -> Case[tj.Result]:
        on_device = jax.device_put(X)
        family = None if df is None else tj.StudentT(df)
        return Case(
            f"{name}, {' x '.join(map(str, X.shape))}",
            lambda: tj.solve(on_device, family=family, throw=False, **options),
            lambda result: _residual(X, result, df),
            tol,
        )

    X: np.ndarray = tj.datasets.student_t(0, 20_000, 32).astype(dtype)
    small: np.ndarray = tj.datasets.student_t(1, 128_000, 8).astype(dtype).reshape(-1, 128, 8)
    yield fit("auto", X)
    yield fit("gafw", X, variant="gafw")
    yield fit("batch", small)
    yield fit("complex batch", small[:100] + 1j * small[100:200])
    yield fit("Student-t, joint", X, 4.0, location="joint")
    gradient = jax.jit(jax.grad(lambda X: tj.solve(X).Q[0, 1]))
    rows = X[:1000, :8]
    yield Case(
        "gradient, 1000 x 8", lambda: gradient(rows), lambda g: _gradient_error(rows, g), 100 * tol
    )


def _timed(run: Callable[[], Answer]) -> tuple[Answer, float]:
    """Return the answer and the seconds that it took."""
    start = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - start


def main() -> int:
    """Run all checks and print a table. Return the exit status, which is 1 if any failed."""
    device = jax.local_devices()[0]
    kernel = "with" if device.platform == "cpu" and tj.has_cpu_kernel() else "without"
    print(f"tyler_jax {tj.__version__} and JAX {jax.__version__}")
    print(f"on {device.device_kind}, {kernel} the CPU kernel")
    print(f"{'case':34} bits  first, s  warm, ms     error   allowed")
    failures = 0
    for bits in (32,) if device.platform == "tpu" else (32, 64):
        with jax.enable_x64(bits == 64):
            for case in _cases(*((np.float32, 1e-4) if bits == 32 else (np.float64, 1e-8))):
                (answer, first), (_, warm) = _timed(case.run), _timed(case.run)
                error = case.error(answer)
                failures += not error <= case.allowed
                verdict = "ok" if error <= case.allowed else "FAILED"
                print(
                    f"{case.name:34} {bits:4} {first:9.2f} {1e3 * warm:9.1f} {error:9.1e} "
                    f"{case.allowed:9.0e}  {verdict}",
                    flush=True,
                )
    print(f"{failures} checks failed." if failures else "All checks passed.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
