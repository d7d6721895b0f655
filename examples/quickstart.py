"""Find unusual wines in the UCI data that ships with scikit-learn, and fit Tyler's estimator."""

import time

import jax
import numpy as np
from sklearn.datasets import load_wine

import tyler_jax as tj
from tyler_jax.sklearn import RobustEnvelope

jax.config.update("jax_enable_x64", True)

wine = load_wine()
print(f"{len(wine.data)} wines, {wine.data.shape[1]} measurements, on {jax.default_backend()}")
print(f"CPU kernel: {tj.has_cpu_kernel()}")

detector = RobustEnvelope(contamination=0.02).fit(wine.data)
print("The most unusual wines:")
for row in np.flatnonzero(detector.predict(wine.data) == -1):
    parts = detector.contributions(wine.data[[row]])[0]
    cause = f"{parts.max() / parts.sum():.0%} from {wine.feature_names[parts.argmax()]}"
    print(f"  row {row:3}: squared distance {parts.sum():.0f}, {cause}")

for variant in ("auto", "gafw"):
    times = []
    for _ in range(2):
        start = time.perf_counter()
        # The columns have different units, and the joint centre does not depend on them.
        result = tj.solve(wine.data, variant=variant, location="joint", normalize="gaussian")
        times.append(1e3 * (time.perf_counter() - start))
    print(f"{variant}: first call {times[0]:.1f} ms, second {times[1]:.1f} ms, {result}")
