"""Classify average-referenced EEG epochs with pyRiemann. The data is simulated."""

import numpy as np
from pyriemann import estimation
from pyriemann.classification import MDM
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from tyler_jax.sklearn import Covariances, TylerCovariance

EPOCHS, CHANNELS, TIMES = 200, 16, 250

rng = np.random.default_rng(0)
labels = np.arange(EPOCHS) % 2
sources = rng.standard_normal((EPOCHS, CHANNELS, TIMES))
sources[labels == 1, 0] *= 1.25  # One source is stronger in the second class.
sources *= np.where(rng.random((EPOCHS, 1, TIMES)) < 0.02, 30, 1)  # Bursts of artefacts.
epochs = (rng.standard_normal((CHANNELS, CHANNELS)) @ sources).astype(np.float32)  # In µV.
epochs -= epochs.mean(axis=1, keepdims=True)  # The average reference takes one dimension away.

for name, covariances in {
    "pyRiemann's OAS": estimation.Covariances("oas"),
    "Tyler": Covariances(TylerCovariance(shrinkage="cv")),
}.items():
    scores = cross_val_score(make_pipeline(covariances, MDM()), epochs, labels)
    print(f"{name}: accuracy {scores.mean():.0%}")
