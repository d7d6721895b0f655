"""Time `"gafw"` against `"auto"` with shrinkage and the other families, and inside a model."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import tyler_jax as tj

from . import measure, reference

ROUNDS = {(2500, 50): 5, (288, 500, 22): 5, (25_000, 500): 1, (250, 3000): 5}
"""The shapes to time, and how often to time each."""
LAYER_SHAPES = [(64, 256, 32)]
_VARIANTS = ("auto", "gafw")
_TOLERANCES = {"float64": reference.TOL, "float32": 1e-4}
_RHO = 0.1
_FITS: dict[str, dict[str, Any]] = {
    "shrunk": {"shrinkage": _RHO},
    "t": {"family": tj.StudentT(4.0)},
    "t, fitted df, joint": {"family": tj.StudentT("auto"), "location": "joint"},
    "Huber": {"family": tj.Huber()},
    "Huber, joint": {"family": tj.Huber(), "location": "joint"},
    "t, shrunk": {"family": tj.StudentT(4.0), "shrinkage": _RHO, "target": "identity"},
}


def _residual(X: np.ndarray, fit: tj.Result, family: object) -> float:
    """Return the largest residual of the members' equations for Q, computed in NumPy."""
    n, p = X.shape[-2:]
    W, rho = np.asarray(fit.whitener, float), np.asarray(fit.shrinkage, float)[..., None, None]
    X = X.astype(float) - np.asarray(fit.location, float)[..., None, :]
    Z = X @ W.mT
    d = (Z * Z).sum(-1, keepdims=True)
    if isinstance(family, tj.StudentT):
        df = np.asarray(fit.df, float)[..., None, None]
        u = (df + p) / (df + d)
    elif isinstance(family, tj.Huber):
        c = stats.chi2.ppf(family.q, p)
        u = np.minimum(1, c / d) / (stats.chi2.cdf(c, p + 2) + c * (1 - family.q) / p)
    else:
        u = p / d
    if isinstance(family, tj.StudentT) and rho.any():  # With a target, its weights have mean 1.
        u = u / u.mean(-2, keepdims=True)
    mean_variance = (u * X * X).mean((-2, -1), keepdims=True)
    T = (1 - rho) * (u * Z).mT @ Z / n + rho * (1 if family is None else mean_variance) * W @ W.mT
    if family is None:  # Tyler's shrunk map is scaled to trace p.
        T /= (1 - rho) * mean_variance + rho
    return float(abs(np.linalg.eigvalsh(T) - 1).max())


def _name(shape: tuple[int, ...]) -> str:
    *batch, n, p = shape
    return "".join(f"{size:,} of " for size in batch) + f"{n:,} × {p:,}"


def _compare(X: np.ndarray, options: dict[str, Any], rounds: int) -> dict[str, Any]:
    """Return each variant's seconds and mean steps, after checking its result."""
    calls, steps = {v: functools.partial(tj.solve, X, v, **options) for v in _VARIANTS}, {}
    for variant, call in calls.items():
        fit = call()
        steps[variant] = float(np.mean(np.asarray(fit.num_steps)))
        if not _residual(X, fit, options.get("family")) <= _TOLERANCES[X.dtype.name]:
            raise RuntimeError(f"The fit of {variant} with {options} is not exact")
    seconds = measure.time_interleaved(calls, rounds)
    return {v: {"seconds": seconds[v], "steps": steps[v]} for v in _VARIANTS}


def solves(shape: tuple[int, ...], rounds: int) -> list[dict[str, Any]]:
    """Time plain calls in both precisions, for each fit that exists at this shape."""
    X = tj.datasets.student_t(0, math.prod(shape[:-1]), shape[-1], df=4).reshape(shape)
    return [
        {"shape": _name(shape), "fit": name}
        | {dtype: _compare(X.astype(dtype), options, rounds) for dtype in _TOLERANCES}
        for name, options in _FITS.items()
        if "shrinkage" in options or shape[-2] > shape[-1]
    ]


def gradient(shape: tuple[int, ...], in_kernel: bool, rounds: int) -> dict[str, Any]:
    """Time `value_and_grad` in 32 bits, of a shrunk fit about the median of features after a ReLU.

    JAX must be in 64-bit mode, for the finite differences that check the gradient.
    """
    rng, p = np.random.default_rng(0), shape[-1]
    inputs = tj.datasets.student_t(0, math.prod(shape[:-1]), 2 * p, df=4)
    H = np.maximum(inputs @ rng.standard_normal((2 * p, p)) / (2 * p) ** 0.5, 0).reshape(shape)
    H, probe = jnp.asarray(H, jnp.float32), rng.standard_normal((p, p), np.float32)

    def loss(H: Any, variant: Any, tol: float | None = None) -> tuple[jax.Array, jax.Array]:
        fit = tj.solve(H, variant, shrinkage=_RHO, location="median", tol=tol)
        return (fit.Q * probe).sum(), fit.num_steps.mean()

    calls, figures, h = {}, {}, 1e-4
    for variant in _VARIANTS:
        with measure.kernel(in_kernel):
            both = jax.value_and_grad(functools.partial(loss, variant=variant), has_aux=True)
            start = measure.time_once(functools.partial(program := jax.jit(both), H))
            (_, steps), slopes = program(H)
        calls[variant], slopes = functools.partial(program, H), np.asarray(slopes, float)
        figures[variant] = {"steps": float(steps), "first_call": start}
        length = np.linalg.norm(slopes)
        ends = (loss(np.asarray(H, float) + s * slopes / length, "auto", 1e-12) for s in (h, -h))
        ahead, behind = (value for value, _ in ends)
        if not abs((ahead - behind) / (2 * h) / length - 1) < 1e-3:
            raise RuntimeError(f"The gradient through {variant} is wrong on {_name(shape)}")
    for variant, seconds in measure.time_interleaved(calls, rounds).items():
        figures[variant]["seconds"] = seconds
    return {"shape": _name(shape), "program": "kernel" if in_kernel else "JAX", "variants": figures}
