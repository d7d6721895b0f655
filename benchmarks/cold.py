"""Print the seconds of a workflow in this new process, after the imports and JAX's start-up.

The arguments are `windows` or `lda`, and then `ours` or `peer`.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from sklearn.covariance import MinCovDet
from sklearn.datasets import load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score

import tyler_jax as tj
from tyler_jax.sklearn import TylerCovariance

from . import reference


def windows(ours: bool) -> tuple[Callable[[], Any], Callable[[Any], bool]]:
    """Return a function that fits 40 expanding windows with their distances, and its check."""
    X = tj.datasets.student_t(0, 1020, 20)
    data = [X[:n] for n in range(980, 1020)]
    steps = [0 if ours else reference.steps_needed(reference.statsmodels, x) for x in data]

    def fit(x: np.ndarray, steps: int) -> tuple[Any, Any]:
        if ours:
            result = tj.solve(x)
            return result.Q if result.converged else None, np.asarray(result.mahalanobis(x))
        Q = reference.statsmodels(x, steps)
        return Q, (x @ np.linalg.inv(Q) * x).sum(1)

    def is_right(fits: list[Any]) -> bool:
        return all(
            reference.residual(x, Q) <= reference.TOL for x, (Q, _) in zip(data, fits, strict=True)
        )

    return lambda: list(map(fit, data, steps)), is_right


def lda(ours: bool) -> tuple[Callable[[], Any], Callable[[Any], bool]]:
    """Return a function that cross-validates an LDA of the wine data, and its check."""
    estimator = TylerCovariance(location="joint") if ours else MinCovDet(random_state=0)
    model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator)
    X, y = load_wine(return_X_y=True)
    return lambda: cross_val_score(model, X, y, cv=5), lambda scores: scores.mean() > 0.9


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", tj.ConvergenceWarning)
    jax.devices()
    run, is_right = {"windows": windows, "lda": lda}[sys.argv[1]](sys.argv[2] == "ours")
    time.sleep(0.3)
    start = time.perf_counter()
    answer = run()
    print(json.dumps(time.perf_counter() - start))
    sys.exit(not is_right(answer))
