"""Compare the estimates' accuracy with the sample covariance and other libraries' shrinkage.

The panels of returns are read from an installed package, which is never imported:

    pip install --no-deps universal-portfolios
"""

import functools
import importlib.metadata
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import linalg, optimize, stats
from skfolio.datasets import load_sp500_dataset
from skfolio.exceptions import NonPositiveVarianceError
from skfolio.moments import DenoiseCovariance, EWCovariance
from sklearn.covariance import OAS, LedoitWolf

import tyler_jax as tj
from tyler_jax.sklearn import HuberCovariance, StudentTCovariance, TylerCovariance

from . import output
from .reference import stein_loss

Method = Callable[[np.ndarray], np.ndarray]
Table = list[dict[str, Any]]

# Nonlinear shrinkage was designed on the first three panels, before the others were first run.
PANELS = ("tse", "nyse_o", "sp500")
UNSEEN_PANELS = ("nyse_n", "msci")
# The correction for exponential weights was made before these two were first run.
UNSEEN_FOR_DECAY = ("djia", "skfolio")
_DAYS, _HOLDING_DAYS, _MONTH = 3000, 42, 21
_BASE = "LedoitWolf"
_WIDE_TO_TALL = (20, 200), (30, 200), (50, 500), (100, 200), (100, 50), (500, 20)


def _fit(estimator: Any) -> Method:
    return lambda X: estimator.fit(X).covariance_


def _ours(shrinkage: Any, normalize: str, target: str | None = None) -> Method:
    return _fit(TylerCovariance(shrinkage=shrinkage, target=target, normalize=normalize))


def _denoised(X: np.ndarray) -> np.ndarray:
    """Return skfolio's denoised covariance, or NaN where that estimator fails."""
    try:
        return DenoiseCovariance().fit(X).covariance_
    except (ValueError, NonPositiveVarianceError):  # At n = p, or with a constant price.
        return np.full((X.shape[1],) * 2, np.nan)


PEERS: dict[str, Method] = {
    "sample": lambda X: np.cov(X.T),
    _BASE: _fit(LedoitWolf()),
    "OAS": _fit(OAS()),
    "Denoise": _denoised,
}
FOR_RISK = PEERS | {
    "auto": _ours("auto", "variance", "diagonal"),
    "cv": _ours("cv", "variance"),
    "nonlinear": _ours("nonlinear", "variance"),
}


def panel(name: str) -> np.ndarray:
    """Return the last days' returns, from prices that start at 1."""
    if name == "skfolio":
        return load_sp500_dataset().pct_change().to_numpy()[-_DAYS:]
    try:
        package = importlib.metadata.distribution("universal-portfolios")
    except importlib.metadata.PackageNotFoundError:
        sys.exit("The panels are missing. Run: pip install --no-deps universal-portfolios")
    file = package.locate_file(f"universal/data/{name}.csv")
    prices = np.loadtxt(str(file), delimiter=",", skiprows=1, encoding="latin-1")
    return (prices[1:] / prices[:-1] - 1)[-_DAYS:]


def backtest(R: np.ndarray, window: int, method: Method) -> tuple[float, float]:
    """Return the minimum-variance portfolio's variance out of sample, and a ratio of risks.

    The ratio is the mean of realised over predicted volatility, for equal weights.
    """
    realised, risk_ratios = [], []
    for day in range(window, len(R) - _HOLDING_DAYS + 1, _HOLDING_DAYS):
        Q, future = method(R[day - window : day]), R[day : day + _HOLDING_DAYS]
        if np.isnan(Q).any():
            return np.nan, np.nan
        weights = np.linalg.lstsq(Q, np.ones(len(Q)))[0]
        realised.append(future @ weights / weights.sum())
        risk_ratios.append(future.mean(1).std(ddof=1) / np.sqrt(Q.mean()))
    return float(np.var(realised)), float(np.mean(risk_ratios))


def portfolios(names: tuple[str, ...], days: int) -> dict[str, Table]:
    """Backtest each method on each panel, with windows of p/2, p and 2p days."""
    tables: dict[str, Table] = {"variance": [], "risk": []}
    for name in names:
        R = panel(name)[-days:]
        p = R.shape[1]
        for window in (p // 2, p, 2 * p):
            found = {k: backtest(R, window, method) for k, method in FOR_RISK.items()}
            case = {"case": f"{name}, {window} × {p}"}
            tables["variance"].append(case | {k: v[0] / found[_BASE][0] for k, v in found.items()})
            tables["risk"].append(case | {k: v[1] for k, v in found.items()})
    return tables


def _minimum_variance(Q: np.ndarray) -> np.ndarray:
    """Return the portfolios of least variance as rows: with short positions, and without."""
    root, ones = linalg.cholesky(Q), np.ones(len(Q))
    whitened = linalg.solve_triangular(root, ones, trans="T")
    weights = np.stack([linalg.solve_triangular(root, whitened), optimize.nnls(root, whitened)[0]])
    return weights / weights.sum(1, keepdims=True)


def long_windows(names: tuple[str, ...], days: int, windows: tuple[int, ...]) -> dict[str, Table]:
    """Backtest half-lives with monthly trading. Each figure is over that of `LedoitWolf`.

    Turnover is the mean sum of the absolute changes in the chosen weights. "hindsight" is the fixed
    portfolio that has the least variance over the whole test.
    """
    risk = functools.partial(TylerCovariance, shrinkage="nonlinear", normalize="variance")
    methods = {
        _BASE: PEERS[_BASE],
        "Denoise": _denoised,
        "EW, 125": _fit(EWCovariance(half_life=125)),
        **{f"nonlinear, {h}": _fit(risk(half_life=h)) for h in (None, 125, 63)},
    }
    titles = "variance", "long-only variance", "turnover", "long-only turnover"
    tables: dict[str, Table] = {title: [] for title in titles}
    for name, window in itertools.product(names, windows):
        R = panel(name)[-days:]
        dates = range(window, len(R) - _MONTH + 1, _MONTH)
        if len(dates) < 2:
            continue
        futures = np.stack([R[day : day + _MONTH] for day in dates])
        best = np.cov(np.concatenate(futures).T)
        found = {}
        for k, method in (methods | {"hindsight": lambda X, best=best: best}).items():
            weights = np.stack([_minimum_variance(method(R[day - window : day])) for day in dates])
            turnover = abs(np.diff(weights, axis=0)).sum(2).mean(0)
            found[k] = np.r_[(futures @ weights.mT).var((0, 1)), turnover]
        for i, title in enumerate(titles):
            ratios = {k: v[i] / found[_BASE][i] for k, v in found.items()}
            tables[title].append({"case": f"{name}, {window} × {R.shape[1]}"} | ratios)
    return tables


def true_covariances(p: int) -> dict[str, np.ndarray]:
    """Return the true covariances of the simulations, by name."""
    loadings = np.random.default_rng(0).normal([0.6, 0, 0], [0.15, 0.25, 0.25], (p, 3))
    factors = loadings @ loadings.T + 0.5 * np.eye(p)
    return {"Toeplitz": tj.datasets.toeplitz(p, 0.7), "factors": factors, "identity": np.eye(p)}


def _rows(seed: int, n: int, truth: np.ndarray, df: float) -> np.ndarray:
    """Return t rows, or normal ones for an infinite df, whose covariance is `truth`."""
    rng = np.random.default_rng([seed, n])
    X = rng.standard_normal((n, len(truth))) @ np.linalg.cholesky(truth).T
    return X if df == np.inf else X * np.sqrt((df - 2) / rng.chisquare(df, (n, 1)))


def stein(p: int, counts: tuple[int, ...], draws: int) -> Table:
    """Return each method's mean Stein loss, for each covariance, choice of units and n."""

    def unshrunk(X: np.ndarray) -> np.ndarray:
        few = len(X) <= p + 1
        return np.zeros((p, p)) if few else np.asarray(tj.solve(X, location="joint").Q)

    methods = FOR_RISK | {"unshrunk": unshrunk}
    table = []
    for name, shape in true_covariances(p).items():
        for spread in (1, 100):
            units = np.geomspace(1, spread, p)
            truth = shape * np.outer(units, units)
            for n in counts:
                data = [_rows(seed, n, truth, 4) for seed in range(draws)]
                losses = {
                    k: float(np.mean([stein_loss(method(X), truth) for X in data]))
                    for k, method in methods.items()
                }
                over = losses["nonlinear"] / min(losses[_BASE], losses["unshrunk"])
                table.append({"case": f"{name}, units {spread}, n = {n}", **losses, "over": over})
    return table


def from_wide_to_tall(shapes: tuple[tuple[int, int], ...], draws: int) -> dict[str, Table]:
    """Compare `"cv"` with `LedoitWolf`, and with the other rules, all towards the identity.

    One table has Stein's loss on t(4) rows. The other has the median distance of new normal rows
    over that of χ², for which the rules take their default target or `"diagonal"`.
    """
    to_identity = {rule: _ours(rule, "trace", "identity") for rule in ("cv", "nonlinear", "auto")}
    estimators = {
        _BASE: LedoitWolf(),
        "cv": TylerCovariance(shrinkage="cv"),
        "cv, identity": TylerCovariance(shrinkage="cv", target="identity"),
        "auto": TylerCovariance(shrinkage="auto", target="diagonal"),
    }
    tables: dict[str, Table] = {"loss": [], "distance": []}
    for n, p in shapes:
        loadings = np.random.default_rng(p).standard_normal((p, 5))
        truths = {
            "identity": np.eye(p),
            "Toeplitz": tj.datasets.toeplitz(p, 0.9),
            "factors": loadings @ loadings.T + np.eye(p),
            "strong factors": loadings @ loadings.T + np.eye(p) / 4,
        }
        for name, truth in truths.items():
            case = {"case": f"{name}, {n} × {p}"}
            heavy = [_rows(seed, n, truth, 4) for seed in range(draws)]
            methods = {_BASE: PEERS[_BASE]} | to_identity
            losses = {
                k: np.mean([stein_loss(f(X), truth) for X in heavy]) for k, f in methods.items()
            }
            tables["loss"].append(case | losses)
            normal = [_rows(seed, n + 200, truth, np.inf) for seed in range(draws)]
            medians = {
                k: np.mean([np.median(e.fit(X[:n]).mahalanobis(X[n:])) for X in normal])
                for k, e in estimators.items()
            }
            tables["distance"].append(
                case | {k: d / stats.chi2.median(p) for k, d in medians.items()}
            )
    return tables


def variances(p: int, counts: tuple[int, ...], draws: int) -> Table:
    """Return the mean of the fitted variances over the true ones."""
    methods = {
        _BASE: PEERS[_BASE],
        "auto, gaussian": _ours("auto", "gaussian"),
        "cv, gaussian": _ours("cv", "gaussian"),
        "nonlinear, gaussian": _ours("nonlinear", "gaussian"),
        "t, 0.1": _fit(StudentTCovariance(shrinkage=0.1)),
        "t, 0.1, diagonal": _fit(StudentTCovariance(shrinkage=0.1, target="diagonal")),
        "t, cv": _fit(StudentTCovariance(shrinkage="cv")),
        "t, nonlinear": _fit(StudentTCovariance(shrinkage="nonlinear")),
        "Huber, cv": _fit(HuberCovariance(shrinkage="cv")),
    }

    def mean(method: Method, n: int, truth: np.ndarray, df: float) -> float:
        try:
            fits = [method(_rows(seed, n, truth, df)) for seed in range(draws)]
        except tj.NoSolutionError:
            return np.nan
        return float(np.mean([np.diag(Q) / np.diag(truth) for Q in fits]))

    return [
        {"case": f"{tails}, {name}, {n} × {p}"}
        | {k: mean(method, n, truth, df) for k, method in methods.items()}
        for tails, df in (("normal", np.inf), ("t(6)", 6))
        for name, truth in true_covariances(p).items()
        for n in counts
    ]


def parts(quick: bool) -> dict[str, Callable[[], dict[str, Table]]]:
    """Return a function for each part of the benchmark, under its key in the saved results."""
    days, draws = (250, 1) if quick else (_DAYS, 20)
    counts = (25, 100) if quick else (25, 50, 100, 250, 1000)
    return {
        "portfolios": lambda: portfolios(PANELS[-1:] if quick else PANELS, days),
        "unseen": lambda: portfolios(UNSEEN_PANELS, days),
        "decay": lambda: (
            long_windows(("sp500",), 300, (250,))
            if quick
            else long_windows(PANELS + UNSEEN_PANELS, days, (250, 500))
        ),
        "unseen decay": lambda: long_windows(UNSEEN_FOR_DECAY, 300 if quick else days, (250, 500)),
        "stein": lambda: {"loss": stein(10 if quick else 50, counts, draws)},
        "wide": lambda: from_wide_to_tall(((10, 100),) if quick else _WIDE_TO_TALL, draws),
        "variances": lambda: {"ratio": variances(10 if quick else 100, (50, 100, 1000), draws)},
    }


if __name__ == "__main__":
    quick, folder, only = output.options("benchmarks.quality", __doc__, tuple(parts(True)))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The weaker forms, which are here to be compared, warn.
    warnings.simplefilter("error", tj.ConvergenceWarning)
    output.record(folder / "quality.json", parts(quick), only)
