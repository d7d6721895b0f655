"""Use an installed copy as a new user would. The argument is `kernel` if it must have one."""

import importlib.resources
import importlib.util
import sys

import tyler_jax as tj

assert "site-packages" in tj.__file__
assert (importlib.resources.files(tj) / "py.typed").is_file()
assert not any(map(importlib.util.find_spec, ["chex", "flax", "optax", "sklearn"]))
assert tj.has_cpu_kernel() == (sys.argv[1] == "kernel")
for variant in ("auto", "gafw"):
    result = tj.solve(tj.datasets.student_t(0), variant=variant)
    print(result)
    assert result.converged
