"""What can be checked of accelerators without one, and runs on several devices."""

import re
import subprocess
import sys
from pathlib import Path

import formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import N, P, assert_close, sample

import tyler_jax as tj

TESTS = Path(__file__).parent


def run_python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Trace the program that a GPU or TPU would get, without the choices made for a CPU."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    yield
    jax.clear_caches()


OPTIONS = [
    *({"variant": variant} for variant in ("auto", "gafw", "afw", "fw", "fpi")),
    {"variant": tj.Anderson(mixing="weights"), "location": "median"},
    {"location": "joint", "shrinkage": "auto", "normalize": "gaussian"},
]


def test_exports_for_cuda_and_tpu(as_on_an_accelerator, in_32_bits):
    for k, options in enumerate(OPTIONS):

        def loss(X, options=options):
            return abs(tj.solve(X, **options).mahalanobis(X)).sum()

        X = jax.ShapeDtypeStruct((2, 300, 20), jnp.complex64 if k % 2 else jnp.float32)
        program = jax.jit(jax.value_and_grad(loss))
        text = jax.export.export(program, platforms=["cuda", "tpu"])(X).mlir_module()
        assert "callback" not in text
        assert not re.search(r"tensor<[^>]*(f64|i64)>+ loc", text), options
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products), options


def test_the_accelerators_program_is_right(as_on_an_accelerator):
    X = sample(0, 200, 9)
    for variant in ("auto", "gafw"):
        formulas.assert_certified(tj.solve(X, variant), X)


@pytest.mark.parametrize(
    "options", [{"variant": "gafw"}, {"location": "median", "shrinkage": 0.1, "tol": 1e-6}], ids=str
)
def test_device_arrays_need_no_transfer(options):
    X, weights = jax.device_put((sample(), np.ones(N)))
    with jax.transfer_guard("disallow"):
        result = tj.solve(X, weights=weights, throw=False, **options)
        converged = result.converged
    assert converged
    assert result.Q.shape == (P, P)


def test_on_four_devices():
    assert "passed" in run_python("-m", "pytest", "-q", "-n0", TESTS / "on_a_mesh.py")


def test_two_processes():
    output = run_python(TESTS.parent / "examples" / "multi_host.py")
    lines = re.findall(r"CONVERGED.*?= ([\d.]+), slope ([\d.]+)", output)
    X = tj.datasets.student_t(0, 1001, 8)
    gradient = jax.jit(jax.grad(lambda X: tj.solve(X).Q[0, 1]))(X)
    assert_close(np.array(lines, float), [[formulas.tyler(X)[0, 1], np.linalg.norm(gradient)]] * 2)
