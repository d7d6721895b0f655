"""Every family and variant converges, with a true certificate, despite a TPU's errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import true_residual
from formulas import with_gaps

import tyler_jax as tj

pytestmark = [pytest.mark.smoke, pytest.mark.tpu_errors]

STUDENT, HUBER = tj.StudentT("auto"), tj.Huber()
CASES = [
    ((24, 20), {}),
    ((200, 50), {}),
    ((80, 70), {}),
    ((400, 5), {"location": "joint", "normalize": "det"}),
    ((200, 50), {"variant": "gafw"}),
    ((24, 20), {"variant": "gafw"}),
    ((200, 10), {"variant": "afw"}),
    ((60, 3), {"variant": "fw", "tol": 1e-2}),
    ((200, 10), {"variant": tj.GAFW(directions=1, line_search=False)}),
    ((200, 10), {"variant": tj.GAFW(directions=3)}),
    ((200, 10), {"variant": "gafw", "shrinkage": 0.2, "location": "median"}),
    ((200, 10), {"variant": "gafw", "family": STUDENT, "location": "joint"}),
    ((200, 10), {"variant": tj.GAFW(directions=3), "family": HUBER, "shrinkage": 0.2}),
    ((20, 130), {"variant": "gafw", "shrinkage": 0.5}),
    ((200, 10), {"variant": "fpi", "family": tj.StudentT(3.0), "shrinkage": 0.2}),
    ((200, 50), {"family": STUDENT, "location": "joint"}),
    ((200, 5), {"family": STUDENT, "nan_policy": "marginalize"}),
    ((200, 50), {"family": HUBER, "location": "joint"}),
    ((200, 3), {"family": tj.Huber(0.3), "shrinkage": 0.3, "target": np.eye(3) + 9}),
    ((200, 70), {"shrinkage": 0.7, "location": "median"}),
    ((200, 10), {"shrinkage": "cv", "location": "median", "normalize": "gaussian"}),
    ((20, 130), {"shrinkage": "auto", "location": "joint"}),
    ((20, 130), {"shrinkage": 0.5, "family": STUDENT, "target": "identity"}),
    ((20, 130), {"shrinkage": 0.5, "family": HUBER}),
]


def test_the_errors_are_injected():
    x = np.linspace(0.1, 9, 1000, dtype=np.float32)
    for name, ulps in {
        "log": 4000,
        "log1p": 4000,
        "expm1": 1700,
        "exp": 110,
        "reciprocal": 190,
    }.items():
        exact = getattr(np, name)(x)
        errors = abs(np.asarray(getattr(jnp, name)(x)) - exact) / np.spacing(abs(exact))
        assert errors.max() > ulps


@pytest.mark.parametrize(("shape", "options"), CASES, ids=str)
def test_the_certificate_holds_and_the_steps_reach_it(shape, options, in_32_bits, use_backend):
    tables = [np.random.default_rng(seed).standard_t(3, shape).astype("f4") for seed in range(10)]
    tables = [with_gaps(X) if "nan_policy" in options else X for X in tables]
    target = options.get("target", "diagonal" if options.get("shrinkage") == "cv" else None)
    program = jax.jit(lambda X: tj.solve(X, **options))
    results = [jax.block_until_ready(program(X)) for X in tables]
    for X, result in zip(tables, results, strict=True):
        assert result.converged
        assert true_residual(result, X, **options | {"target": target}) <= float(result.residual)
