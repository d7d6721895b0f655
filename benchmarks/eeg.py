"""Compare covariance estimators by how well pyRiemann's `MDM` classifies simulated EEG epochs."""

import warnings
from typing import Any

import numpy as np
from pyriemann import estimation
from pyriemann.classification import MDM

from tyler_jax.sklearn import Covariances, HuberCovariance, TylerCovariance

_EPOCHS, _TRAINING_EPOCHS, _CHANNELS = 120, 40, 16
# Each recording has its number of times, the gain of one source in the second class, and a fault.
_RECORDINGS = (
    (17, 2.0, "clean"),
    (17, 2.0, "bursts"),
    (32, 1.6, "clean"),
    (32, 1.6, "bursts"),
    (250, 1.2, "clean"),
    (250, 1.2, "bursts"),
    (250, 1.2, "many bursts"),
    (250, 1.2, "t(3) sources"),
    (250, 1.2, "average reference"),
    (250, 1.2, "a flat channel"),
)
_BURST_FRACTIONS = {"bursts": 0.02, "many bursts": 0.15}
_METHODS = {
    "scm": estimation.Covariances("scm"),
    "oas": estimation.Covariances("oas"),
    "default": Covariances(),
    "Tyler, cv": Covariances(TylerCovariance(shrinkage="cv")),
    "Tyler, nonlinear": Covariances(TylerCovariance(shrinkage="nonlinear")),
    "Huber, cv": Covariances(HuberCovariance(shrinkage="cv")),
}


def recording(seed: int, times: int, gain: float, fault: str) -> tuple[np.ndarray, np.ndarray]:
    """Return epochs and their classes. The seed also sets how strongly the sources are mixed."""
    rng, labels = np.random.default_rng([seed, times]), np.arange(_EPOCHS) % 2
    sources = rng.standard_normal((_EPOCHS, _CHANNELS, times))
    sources[labels == 1, 0] *= gain
    if fault in _BURST_FRACTIONS:
        sources *= np.where(rng.random((_EPOCHS, 1, times)) < _BURST_FRACTIONS[fault], 30, 1)
    if fault == "t(3) sources":
        sources /= np.sqrt(rng.chisquare(3, (_EPOCHS, 1, times)))
    mixing = rng.standard_normal((_CHANNELS, _CHANNELS)) / np.sqrt(_CHANNELS)
    epochs = (np.eye(_CHANNELS), np.eye(_CHANNELS) + mixing / 2, mixing)[seed % 3] @ sources
    if fault == "average reference":
        epochs -= epochs.mean(1, keepdims=True)
    if fault == "a flat channel":
        epochs[4, 3] = 0
    return epochs, labels


def _accuracy(method: Any, epochs: np.ndarray, labels: np.ndarray) -> float:
    """Return the accuracy on held-out epochs, or NaN if there are no definite matrices."""
    train, test = np.s_[:_TRAINING_EPOCHS], np.s_[_TRAINING_EPOCHS:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            matrices = method.transform(epochs)
            return MDM().fit(matrices[train], labels[train]).score(matrices[test], labels[test])
        except ValueError:
            return np.nan


def accuracies(recordings: slice, draws: int) -> list[dict[str, Any]]:
    """Return each method's mean accuracy on each kind of recording."""
    table = []
    for times, gain, fault in _RECORDINGS[recordings]:
        data = [recording(seed, times, gain, fault) for seed in range(draws)]
        found = {k: np.mean([_accuracy(m, *each) for each in data]) for k, m in _METHODS.items()}
        table.append({"case": f"{times} times, {fault}"} | found)
    return table
