"""Use an installed copy as a new user would."""

import importlib.resources
import importlib.util

import tyler_jax as tj

assert "site-packages" in tj.__file__
assert (importlib.resources.files(tj) / "py.typed").is_file()
assert not any(map(importlib.util.find_spec, ["chex", "optax", "sklearn"]))
result = tj.solve(tj.datasets.student_t(0), variant="gafw")
print(result)
assert result.converged
