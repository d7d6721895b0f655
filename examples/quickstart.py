"""Fit Tyler's estimator to the UCI wine data that ships with scikit-learn."""

import jax
import numpy as np
from sklearn.datasets import load_wine

import tyler_jax as tj

jax.config.update("jax_enable_x64", True)

wine = load_wine()
result = tj.solve(wine.data, variant="gafw", location="median", normalize="gaussian")
print(f"{len(wine.data)} wines, {wine.data.shape[1]} measurements, on {jax.default_backend()}")
print(result)
print(f"Certified: {bool(result.converged)}")

distances = np.sqrt(result.mahalanobis(wine.data))
scores = (wine.data - np.asarray(result.location)) / np.sqrt(np.diag(result.Q))
print("The most unusual wines:")
for row in np.argsort(-distances)[:3]:
    column = wine.feature_names[abs(scores[row]).argmax()]
    print(f"  row {row:3}: distance {distances[row]:.1f}, furthest out in {column}")
