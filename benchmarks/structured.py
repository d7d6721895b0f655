"""Measure the accuracy, speed and memory of `solve_structured`, beside other estimators.

The portfolios need the panels of `benchmarks.quality`. The other parts run on the default device.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import linalg
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import FactorAnalysis

import tyler_jax as tj
from tyler_jax.sklearn import RobustFactorAnalysis, TylerCovariance

from . import measure, output
from .reference import TOL, TOL_IN_32_BITS, stein_loss

Table = list[dict[str, Any]]


def factor_rows(seed: int, n: int, p: int, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return 32-bit t(3) rows from a factor model, and its loadings and noise variances."""
    rng = np.random.default_rng(seed)
    L, noise = rng.normal(0, 0.5, (p, k)).astype("f"), rng.uniform(0.5, 2, p).astype("f")
    X = rng.standard_normal((n, p), np.float32)
    X *= np.sqrt(noise)
    for block in np.array_split(X, min(n, 20)):
        block += rng.standard_normal((len(block), k), np.float32) @ L.T
    X /= np.sqrt(rng.chisquare(3, (n, 1)) / 3).astype("f")
    return X, L, noise


def factor_residual(X: np.ndarray, fit: tj.StructuredResult) -> float:
    """Return the residual of Tyler's factor model in 64-bit NumPy, if no noise is at its floor."""
    L, noise = (np.asarray(a, float) for a in fit.parameters)
    B, Y = L / np.sqrt(noise)[:, None], (X - np.asarray(fit.location, float)) / np.sqrt(noise)
    N = np.linalg.solve(np.eye(B.shape[1]) + B.T @ B, B.T).T
    E = Y - Y @ N @ B.T
    c = X.shape[1] / len(X) / np.einsum("ij,ij->i", E, Y)
    by_noise = 1 - np.einsum("i,ij,ij->j", c, E, E) / (1 - (N * B).sum(1))
    G = N - E.T @ (c[:, None] * (Y @ N))
    return max(abs(by_noise).max(), np.linalg.norm(np.vstack([G, B.T @ G]), 2))


def fit_factors(X: Any, k: int) -> tj.StructuredResult:
    return tj.solve_structured(X, tj.Factor(k), location="median")


def factor_speed(n: int, p: int, k: int, fitted: int, rounds: int) -> dict[str, Any]:
    """Time a 32-bit fit of `fitted` factors to data with k, which is on the default device."""
    X = factor_rows(0, n, p, k)[0]
    ours = functools.partial(fit_factors, jax.device_put(X), fitted)
    first_call, fit = measure.time_once(ours), ours()
    if not (residual := factor_residual(X, fit)) <= TOL_IN_32_BITS:
        raise RuntimeError(f"The fit of {n} x {p} has the residual {residual}")
    calls = {
        "ours": ours,
        "estimator": lambda: RobustFactorAnalysis(fitted).fit(X).n_iter_,
        "peer": lambda: FactorAnalysis(fitted).fit(X).n_iter_,
    }
    calls["estimator"]()  # It compiles a program of its own, in 64 bits.
    seconds = measure.time_interleaved(calls, rounds)
    peak = measure.peak_bytes(functools.partial(fit_factors, k=fitted), X)
    return {
        "case": f"{n:,} × {p:,}, {fitted} fitted, {k} true",
        "steps": int(fit.num_steps),
        "first call, s": first_call,
        "ms": 1e3 * seconds["ours"],
        "FactorAnalysis, ms": 1e3 * seconds["peer"],
        "over FactorAnalysis": seconds["ours"] / seconds["peer"],
        "the estimator, over FactorAnalysis": seconds["estimator"] / seconds["peer"],
        "memory over the data": peak / X.nbytes,
    }


def factor_accuracy(n: int, p: int, k: int, draws: int) -> dict[str, Any]:
    """Return each method's mean Stein loss on t(3) rows with k factors."""
    methods: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "RobustFactorAnalysis": lambda X: RobustFactorAnalysis(k).fit(X).get_covariance(),
        "2k factors": lambda X: RobustFactorAnalysis(2 * k).fit(X).get_covariance(),
        "nonlinear": lambda X: TylerCovariance(shrinkage="nonlinear").fit(X).covariance_,
        "LedoitWolf": lambda X: LedoitWolf().fit(X).covariance_,
        "FactorAnalysis": lambda X: FactorAnalysis(k).fit(X).get_covariance(),
    }
    losses = []
    for seed in range(draws):
        X, L, noise = (a.astype(float) for a in factor_rows(seed, n, p, k))
        losses.append([stein_loss(f(X), L @ L.T + np.diag(noise)) for f in methods.values()])
    return {"case": f"{n:,} × {p}, k = {k}", **dict(zip(methods, np.mean(losses, 0), strict=True))}


def portfolios(names: tuple[str, ...], days: int, windows: tuple[int, ...]) -> Table:
    """Return the minimum-variance portfolios' variances out of sample, over `LedoitWolf`'s."""
    from . import quality  # It needs skfolio, which the other parts do not.

    def covariance(model: Any) -> quality.Method:
        return lambda X: model.fit(X).get_covariance()

    methods = {
        "nonlinear": quality.FOR_RISK["nonlinear"],
        **{f"{k} factors": covariance(RobustFactorAnalysis(k)) for k in (1, 3, 5)},
        "FactorAnalysis(5)": covariance(FactorAnalysis(5)),
    }
    table = []
    for name in names:
        R = quality.panel(name)[-days:]
        for window in (w for w in windows if 2 * w < len(R)):
            base = quality.backtest(R, window, quality.PEERS["LedoitWolf"])[0]
            row = {k: quality.backtest(R, window, f)[0] / base for k, f in methods.items()}
            table.append({"case": f"{name}, {window} × {R.shape[1]}"} | row)
    return table


def stationary_clutter(p: int, correlation: float = 0.9, doppler: float = 0.1) -> np.ndarray:
    """Return the covariance of first-order autoregressive clutter at a Doppler frequency."""
    return linalg.toeplitz((correlation * np.exp(2j * np.pi * doppler)) ** np.arange(p))


def snapshots(truth: np.ndarray, count: int, n: int) -> np.ndarray:
    """Return `count` sets of n K-distributed rows, whose gamma texture has the parameter 0.5."""
    rng = np.random.default_rng(0)
    speckle = rng.standard_normal((count, n, 2 * len(truth))).view(complex)
    return np.sqrt(rng.gamma(0.5, 1, (count, n, 1))) * speckle @ np.linalg.cholesky(truth).T


def sinr_loss(Q_inv: np.ndarray, truth: np.ndarray, steering: np.ndarray) -> float:
    """Return the mean loss of SINR in dB, over the fits and the columns of `steering`."""
    w, s = Q_inv @ steering, steering.conj()
    gain = abs((s * w).sum(-2)) ** 2 / (w.conj() * (truth @ w)).sum(-2).real
    return float(-10 * np.log10(gain / (s * np.linalg.solve(truth, steering)).sum(0).real).mean())


def radar(structure: Any, n: int, shrinkage: float, count: int) -> dict[str, Any]:
    """Return each method's loss of SINR, for a grid of Doppler frequencies and angles."""
    sizes = (structure.a, structure.b) if isinstance(structure, tj.Kronecker) else (16,)
    truth = functools.reduce(np.kron, map(stationary_clutter, sizes))
    steering = functools.reduce(np.kron, map(linalg.dft, sizes))
    X = snapshots(truth, count, n)
    fits = {
        "structured": tj.solve_structured(X, structure, shrinkage=shrinkage),
        "solve": tj.solve(X) if n > len(truth) else None,
        "cv": tj.solve(X, shrinkage="cv", target="identity"),
        "nonlinear": tj.solve(X, shrinkage="nonlinear", target="identity"),
    }
    return {"case": f"{structure}, {n} × {len(truth)}, ρ = {shrinkage}"} | {
        name: np.nan if fit is None else sinr_loss(np.asarray(fit.Q_inv), truth, steering)
        for name, fit in fits.items()
    }


@functools.cache
def _toeplitz_basis(p: int) -> np.ndarray:
    units = np.vstack([np.eye(p), 1j * np.eye(p)[1:]])
    return np.array([linalg.toeplitz(column) for column in units])


def _scoring_step(X: np.ndarray, Q: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Return Tyler's objective at a Toeplitz Q, Fisher scoring's step, and its whitened norm."""
    (n, p), basis = X.shape, _toeplitz_basis(X.shape[1])
    W = np.linalg.inv(np.linalg.cholesky(Q))
    Z, whitened = X @ W.T, (W @ basis @ W.conj().T).reshape(len(basis), -1).view(float)
    d = (abs(Z) ** 2).sum(1)
    score = whitened @ ((Z.T * (p / n / d)) @ Z.conj() - np.eye(p)).ravel().view(float)
    step = np.linalg.solve(whitened @ whitened.T, score)
    f = p * np.log(d).mean() - 2 * np.log(W.diagonal().real).sum()
    return f, np.tensordot(step, basis, 1), np.sqrt(step @ score)


def numpy_toeplitz(X: np.ndarray, tol: float) -> np.ndarray:
    """Return Tyler's Toeplitz estimate by Fisher scoring with backtracking, in plain NumPy."""
    Q = np.eye(X.shape[1], dtype=complex)
    f, step, residual = _scoring_step(X, Q)
    for _ in range(1000):
        if residual <= tol:
            return Q
        try:
            new = _scoring_step(X, Q + step)
        except np.linalg.LinAlgError:
            new = None
        if new is not None and (new[0] < f - 1e-12 or (new[0] < f + 1e-12 and new[2] < residual)):
            Q, (f, step, residual) = Q + step, new
        else:
            step = step / 2
    raise RuntimeError(f"Fisher scoring ended with the residual {residual}")


def toeplitz_speed(count: int, bits: int, rounds: int) -> dict[str, Any]:
    """Time a batch of 32 x 16 problems beside a NumPy loop, which works in 64 bits."""
    X = snapshots(stationary_clutter(16), count, 32).astype(f"complex{2 * bits}")
    tol, rows = TOL if bits == 64 else TOL_IN_32_BITS, X.astype(complex)
    ours = functools.partial(tj.solve_structured, jax.device_put(X), tj.Toeplitz())
    first_call, fits = measure.time_once(ours), ours()
    pairs = zip(rows, np.asarray(fits.Q, complex), strict=True)
    if not (residual := max(_scoring_step(x, Q)[2] for x, Q in pairs)) <= tol:
        raise RuntimeError(f"A Toeplitz fit has the residual {residual}")
    calls = {"ours": ours, "loop": lambda: [numpy_toeplitz(x, tol) for x in rows]}
    seconds = measure.time_interleaved(calls, rounds)
    return {
        "case": f"{count:,} of 32 × 16, {bits} bits",
        "mean steps": float(fits.num_steps.mean()),
        "first call, s": first_call,
        "ms": 1e3 * seconds["ours"],
        "NumPy loop, ms": 1e3 * seconds["loop"],
        "times as fast": seconds["loop"] / seconds["ours"],
    }


def parts(quick: bool) -> dict[str, Callable[[], dict[str, Table]]]:
    """Return a function for each part of the benchmark, under its key in the saved results."""

    def sized(full: Any, small: Any) -> Any:
        return small if quick else full

    rounds, toeplitz, kronecker = sized(3, 1), tj.Toeplitz(), tj.Kronecker(4, 8)
    shapes = [(2000, 20_000, 10, 10), (200, 20_000, 10, 10), (2000, 2000, 10, 10)]
    shapes = sized([*shapes, (2000, 2000, 5, 10), (250, 500, 5, 5)], [(100, 40, 2, 2)])
    accuracy = sized([(250, 500, 5, 10), (5000, 500, 10, 3)], [(100, 18, 1, 1)])
    clutter = [(toeplitz, 32, 0.0), (toeplitz, 8, 0.3), (kronecker, 64, 0.0), (kronecker, 16, 0.0)]
    panels = ("tse", "nyse_o", "sp500", "nyse_n", "msci"), 3000, (63, 250)
    panels = sized(panels, (("msci",), 150, (63,)))
    return {
        "factor_speed": lambda: {"32 bits": [factor_speed(*s, rounds) for s in shapes]},
        "toeplitz_speed": lambda: {
            "a batch": [toeplitz_speed(sized(1000, 3), b, rounds) for b in sized((64, 32), (64,))]
        },
        "stein": lambda: {"loss": [factor_accuracy(*s) for s in accuracy]},
        "radar": lambda: {"dB": [radar(*c, sized(500, 3)) for c in sized(clutter, clutter[:1])]},
        "portfolios": lambda: {"variance": portfolios(*panels)},
    }


if __name__ == "__main__":
    quick, folder, only = output.options("benchmarks.structured", __doc__, tuple(parts(True)))
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    # These warn of Heywood cases, of stale prices and of FactorAnalysis's max_iter.
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", tj.ConvergenceWarning)
    output.record(output.file_for_device(folder, "structured"), parts(quick), only)
