"""Print the bytes that a solve outside `jit` adds to the peak memory of this process.

The arguments are a key of `FORMS`, n and p. It needs Linux.
"""

import json
import pathlib
import re
import sys

import jax
import numpy as np

import tyler_jax as tj

FORMS = {
    "plain": {"normalize": "gaussian"},
    "diagonal": {"shrinkage": "auto", "target": "diagonal", "normalize": "gaussian"},
    "nonlinear": {"shrinkage": "nonlinear", "normalize": "variance"},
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
    tj.solve(X, location="median", **FORMS[sys.argv[1]])
    print(json.dumps(peak() - before))
