"""Print the bytes that a solve outside `jit`, or a fit, adds to the peak memory of this process.

The arguments are a key of `FORMS` or of `wide.ESTIMATORS`, n and p. It needs Linux.
"""

import json
import pathlib
import re
import sys

import jax
import numpy as np

import tyler_jax as tj

from .wide import ESTIMATORS

FORMS = {
    "plain": {"normalize": "gaussian"},
    "diagonal": {"shrinkage": "auto", "target": "diagonal", "normalize": "gaussian"},
    "cv": {"shrinkage": "cv", "normalize": "gaussian"},
    "nonlinear, variance": {"shrinkage": "nonlinear", "normalize": "variance"},
}


def peak() -> int:
    """Return the peak resident memory of this process, in bytes."""
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", status)[0])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    X = np.random.default_rng(0).standard_normal(tuple(map(int, sys.argv[2:])))
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    if sys.argv[1] in FORMS:
        tj.solve(X, location="median", **FORMS[sys.argv[1]])
    else:
        ESTIMATORS[sys.argv[1]].fit(X)
    print(json.dumps(peak() - before))
