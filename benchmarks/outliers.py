"""Compare `RobustEnvelope` and `Covariances` with scikit-learn, statsmodels and pyRiemann."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pyriemann import estimation
from scipy import stats
from sklearn import datasets
from sklearn.covariance import EllipticEnvelope, EmpiricalCovariance, LedoitWolf, MinCovDet
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from statsmodels.robust.covariance import CovDetMCD

import tyler_jax as tj
from tyler_jax.sklearn import Covariances, RobustEnvelope, TylerCovariance

from . import eeg, measure, output, real_columns

Scorer = Callable[[np.ndarray], np.ndarray]
Table = list[dict[str, Any]]

_SUPPORT = 0.75


def _deterministic_mcd(X: np.ndarray) -> np.ndarray:
    fit = CovDetMCD(X).fit(int(_SUPPORT * len(X)))
    Z = X - fit.mean
    return (Z * np.linalg.solve(fit.cov, Z.T).T).sum(1)


SCORERS: dict[str, Scorer] = {
    "default": lambda X: RobustEnvelope().fit(X).dist_,
    "trimmed": lambda X: RobustEnvelope(support_fraction=_SUPPORT).fit(X).dist_,
    "EllipticEnvelope": lambda X: EllipticEnvelope(random_state=0).fit(X).dist_,
    "MinCovDet": lambda X: MinCovDet(support_fraction=_SUPPORT, random_state=0).fit(X).dist_,
    "CovDetMCD": _deterministic_mcd,
    "sample": lambda X: EmpiricalCovariance().fit(X).mahalanobis(X),
    "IsolationForest": lambda X: -IsolationForest(random_state=0).fit(X).score_samples(X),
}


def compare(
    cases: dict[str, list[tuple[np.ndarray, np.ndarray]]], without: tuple[str, ...]
) -> dict[str, Table]:
    """Return each case's mean AUC and median milliseconds, to fit and score the rows."""
    tables: dict[str, Table] = {"AUC": [], "ms": []}
    for case, draws in cases.items():
        aucs, times = {"case": case}, {"case": case}
        for name in (name for name in SCORERS if name not in without):
            time.sleep(measure.IDLE_SECONDS)
            found = []
            for X, y in draws:
                start = time.perf_counter()
                d = SCORERS[name](X)
                found.append((time.perf_counter() - start, roc_auc_score(y, d)))
            seconds, auc = np.array(found).T
            aucs[name], times[name] = auc.mean(), 1e3 * np.median(seconds)
        tables["AUC"].append(aucs)
        tables["ms"].append(times)
    return tables


def _with_outliers(X: np.ndarray, inliers: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the inliers and 5% as many of the other rows, with labels that mark the latter."""
    others = np.random.default_rng(seed).permutation(X[~inliers])[: round(0.05 * inliers.sum())]
    return np.r_[X[inliers], others], np.arange(inliers.sum() + len(others)) >= inliers.sum()


def tables(draws: int, names: slice) -> dict[str, Table]:
    """Compare the detectors on scikit-learn's data sets, with some classes as the inliers."""
    inliers = {
        "iris, two species": (datasets.load_iris, lambda y: y < 2),
        "wine, two cultivars": (datasets.load_wine, lambda y: y > 0),
        "breast cancer, benign": (datasets.load_breast_cancer, lambda y: y == 1),
        "digits, 0 to 4": (datasets.load_digits, lambda y: y < 5),
        "digits, 1 to 9": (datasets.load_digits, lambda y: y > 0),
    }
    cases = {}
    for name, (load, rule) in list(inliers.items())[names]:
        X, y = load(return_X_y=True)
        cases[name] = [_with_outliers(X, rule(y), seed) for seed in range(draws)]
    return compare(cases, ("MinCovDet", "CovDetMCD"))


def with_a_cluster(
    seed: int, n: int, p: int, fraction: float, spread: float, distance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return normal rows of which a fraction form a cluster, and labels that mark those.

    The cluster has the standard deviation `spread`. It lies in a random direction, `distance` times
    as far out as the median clean row.
    """
    rng = np.random.default_rng([seed, p, 20])
    Z, direction, y = (
        rng.standard_normal((n, p)),
        rng.standard_normal(p),
        np.arange(n) < fraction * n,
    )
    Z[y] = (
        spread * Z[y]
        + distance * np.sqrt(stats.chi2.median(p) / (direction @ direction)) * direction
    )
    order = rng.permutation(n)
    return Z[order] @ np.linalg.cholesky(tj.datasets.toeplitz(p, 0.7)).T, y[order]


def clusters(
    n: int, sizes: tuple[int, ...], fractions: tuple[float, ...], distance: float, draws: int
) -> dict[str, Table]:
    """Compare the detectors on tight and loose clusters, for each dimension and fraction."""
    cases = {
        f"p = {p}, {kind}, {fraction:.0%}": [
            with_a_cluster(seed, n, p, fraction, spread, distance) for seed in range(draws)
        ]
        for p in sizes
        for kind, spread in (("tight", 0.1), ("loose", 1.0))
        for fraction in fractions
    }
    return compare(cases, ("EllipticEnvelope",))


def alarms(shapes: tuple[tuple[int, int], ...], rows: int) -> Table:
    """Return the fraction of clean new rows that is flagged, over the rate that was asked for.

    The training sets of each cell have `rows` rows in all. The correlations are 0, 0.7^|i − j| and
    0.6 in turn.
    """
    table = []
    for n, p in shapes:
        covariances = np.eye(p), tj.datasets.toeplitz(p, 0.7), 0.6 + 0.4 * np.eye(p)
        roots, rates = np.linalg.cholesky(covariances), (0.05, 0.01) if n >= 99 else (0.1, 0.05)
        for tails, df in (("normal", 1e9), ("t(4)", 4)):
            rng, found = np.random.default_rng([n, p]), []
            for k in range(max(1, rows // n // (1 if n >= 2 * p else 4))):
                X = rng.standard_normal((n + 1000, p)) @ roots[k % 3].T
                X /= np.sqrt(rng.chisquare(df, (len(X), 1)) / df)
                fits = [
                    RobustEnvelope(false_alarm_rate=rates[0], support_fraction=fraction).fit(X[:n])
                    for fraction in (None, _SUPPORT)
                ]
                plain = RobustEnvelope(contamination=rates[0]).fit(X[:n]).predict(X[n:]) < 0
                flagged = [fit.p_values(X[n:]) <= rate for fit in fits for rate in rates]
                found.append(np.mean([*flagged, plain], axis=1) / [*rates, *rates, rates[0]])
            names = "higher", "lower", "trimmed, higher", "trimmed, lower", "contamination"
            case = f"{n} × {p}, {tails}, {rates[0]:.0%} and {rates[1]:.0%}"
            table.append({"case": case} | dict(zip(names, np.mean(found, 0), strict=True)))
    return table


def broken_correlations(draws: int) -> Table:
    """Return how often detectors find rows that are usual in each column, but not as a whole.

    Both tables have three factors. In the wide one, the outlier lacks them and must rank first.
    In the tall one the noise is 0.01, and one column of new rows is off by 0.15.
    """
    detectors = {
        "default": RobustEnvelope(),
        "auto": RobustEnvelope(TylerCovariance(shrinkage="auto", target="diagonal")),
        "LedoitWolf": LedoitWolf(),
        "EllipticEnvelope": EllipticEnvelope(random_state=0),
    }
    first, caught = dict.fromkeys(detectors, 0.0), dict.fromkeys(detectors, 0.0)
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        wide = rng.normal(size=(24, 3)) @ rng.normal(size=(3, 300)) + rng.normal(size=(24, 300))
        wide[0] = 2 * rng.normal(size=300)
        tall = rng.normal(size=(2100, 3)) @ rng.normal(size=(3, 10))
        train, clean, faulty = np.split(tall + rng.normal(0, 0.01, tall.shape), [100, 1100])
        faulty[:, seed % 10] += 0.15
        for name, detector in detectors.items():
            first[name] += (detector.fit(wide).mahalanobis(wide).argmax() == 0) / draws
            threshold = np.quantile(detector.fit(train).mahalanobis(clean), 0.99)
            caught[name] += (detector.mahalanobis(faulty) > threshold).mean() / draws
    return [{"case": "24 × 300, ranked first"} | first, {"case": "100 × 10, caught"} | caught]


def epochs(shapes: tuple[tuple[int, int, int], ...], rounds: int) -> Table:
    """Time `Covariances` and pyRiemann's class, on the same equation and at their defaults."""
    table = []
    for count, channels, times in shapes:
        X = tj.datasets.student_t(0, count * times, channels).reshape(count, times, channels)
        X = np.ascontiguousarray((X - X.mean(1, keepdims=True)).mT)
        methods = {
            "default": Covariances(),
            "same equation": Covariances("tyl"),
            "cv": Covariances(TylerCovariance(shrinkage="cv")),
            "pyRiemann": estimation.Covariances("tyl", tol=1e-8, n_iter_max=1000),
            "pyRiemann, tol 1e-2": estimation.Covariances("tyl"),
        }
        ours, theirs = (methods[k].fit_transform(X) for k in ("same equation", "pyRiemann"))
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
        calls = {k: lambda m=m, X=X: m.fit_transform(X) for k, m in methods.items()}
        seconds = measure.time_interleaved(calls, rounds)
        case = {"case": f"{count} of {channels} × {times}"}
        table.append(case | {k: 1e3 * t for k, t in seconds.items()})
    return table


def parts(quick: bool) -> dict[str, Callable[[], dict[str, Table]]]:
    """Return a function for each part of the benchmark, under its key in the saved results."""
    design = (100, (4,), (0.1,)) if quick else (1000, (10, 30, 50), (0.05, 0.1, 0.2))
    shapes = (20, 10), (100, 50), (250, 50), (400, 200), (1000, 10), (30, 50), (100, 500)
    sizes = (200, 16, 250), (100, 64, 500)
    return {
        "tables": lambda: tables(1, np.s_[:1]) if quick else tables(5, np.s_[:]),
        "distant": lambda: clusters(*design, 3, 1 if quick else 3),
        "nearer": lambda: clusters(*design, 1.5, 1 if quick else 3),
        "alarms": lambda: {"ratio": alarms(shapes[:1], 40) if quick else alarms(shapes, 24_000)},
        "correlations": lambda: {"share": broken_correlations(1 if quick else 20)},
        "columns": lambda: real_columns.shifted_rows(0, 1 if quick else 70),
        "unseen columns": lambda: real_columns.shifted_rows(70, 71 if quick else 140),
        "ReLU": lambda: {"AUC": real_columns.relu_features(1 if quick else 10)},
        "classification": lambda: {
            "accuracy": eeg.accuracies(np.s_[:1], 1) if quick else eeg.accuracies(np.s_[:], 12)
        },
        "epochs": lambda: {"ms": epochs(((4, 3, 50),), 1) if quick else epochs(sizes, 3)},
    }


if __name__ == "__main__":
    quick, folder, only = output.options("benchmarks.outliers", __doc__, tuple(parts(True)))
    warnings.simplefilter("ignore")  # The peers warn of singular matrices.
    warnings.filterwarnings("error", module="tyler_jax|benchmarks|__main__", category=UserWarning)
    warnings.filterwarnings(
        "ignore", "The fitted variances"
    )  # Of "auto", which is here to compare.
    output.record(folder / "outliers.json", parts(quick), only)
