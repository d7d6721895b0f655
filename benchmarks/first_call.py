"""Print the seconds of a process's first `solve`, and of its second: VARIANT N P [BATCH]."""

import json
import sys

import jax
import jax.numpy as jnp

import tyler_jax as tj

from .measure import time_once
from .workloads import Workload

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    variant, n, p, batch = sys.argv[1], *map(int, [*sys.argv[2:], 0][:3])
    X = jnp.asarray(Workload("Student-t", batch, n, p).data())
    print(json.dumps([time_once(lambda: tj.solve(X, variant)) for _ in range(2)]))
