"""These tests check the GPU and TPU programs on a CPU, and run on several devices."""

import re

import formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import TESTS, N, P, assert_close, run_python, sample, with_gaps

import tyler_jax as tj
from tyler_jax._dispatch import batching
from tyler_jax._linalg import passes

OPTIONS = [
    *({"variant": variant} for variant in ("auto", "gafw", "afw", "fw", "fpi")),
    {"variant": tj.Anderson(mixing="weights"), "location": "median"},
    {"location": "joint", "shrinkage": "auto", "normalize": "gaussian", "target": "diagonal"},
    {"family": tj.StudentT(), "location": "joint", "nan_policy": "marginalize"},
    {"variant": "gafw", "family": tj.Huber(), "rank": "auto", "shrinkage": 0.1},
    {"shrinkage": "nonlinear", "normalize": "variance"},
]


@pytest.mark.backend_independent
def test_exports_for_cuda_and_tpu(in_32_bits):
    for k, options in enumerate(OPTIONS):

        def loss(X, options=options):
            return abs(tj.solve(X, **options).mahalanobis(X)).sum()

        X = jax.ShapeDtypeStruct((2, 300, 20), jnp.complex64 if k % 2 else jnp.float32)
        program = jax.jit(loss if "nonlinear" in options.values() else jax.value_and_grad(loss))
        text = jax.export.export(program, platforms=["cuda", "tpu"])(X).mlir_module()
        assert "callback" not in text and "tyler_jax_kernel" not in text
        assert not re.search(r"tensor<[^>]*(f64|i64)>+ loc", text), options
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products), options


@pytest.mark.kernel
def test_an_export_serialises_with_a_symbolic_batch_and_suits_its_platform():
    X = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 4000, 9"), float)
    program = jax.jit(lambda X: tj.solve(X, family=tj.StudentT(3.0)))
    for_cpu, for_cuda = (jax.export.export(program, platforms=[p])(X) for p in ("cpu", "cuda"))
    assert "tyler_jax_kernel" not in for_cpu.mlir_module()
    assert re.search("stablehlo.cholesky|potrf", for_cuda.mlir_module())
    assert not re.search("stablehlo.cholesky|potrf", for_cpu.mlir_module())
    data = np.stack([sample(seed, 4000, 9) for seed in range(3)])
    assert_close(jax.export.deserialize(for_cpu.serialize()).call(data).Q, program(data).Q)


@pytest.mark.backend_independent
def test_the_gpu_program_is_right_and_needs_little_memory(use_backend):
    use_backend("accelerator")
    X = sample(0, 200, 9)
    for variant in ("auto", "gafw"):
        formulas.assert_certified(tj.solve(X, variant), X)
    batch = jax.ShapeDtypeStruct((20_000, 128, 8), float)
    sizes = formulas.memory_analysis(lambda X: tj.solve(X), batch)
    total_bytes = (
        sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    )
    assert total_bytes < 3.5 * 8 * batch.size


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 60, 9), {"shrinkage": 0.1, "location": "median"}),
        ((5, 60, 9), {"family": tj.StudentT(4.0), "nan_policy": "marginalize"}),
        ((3100, 70), {"variant": "gafw"}),
    ],
    ids=str,
)
def test_a_tpus_program_and_its_gradient_are_right(use_backend, monkeypatch, shape, options):
    """The chunks and blocks are made small, so that this data has several."""
    monkeypatch.setattr(batching, "_TPU_BYTES", 2**13)
    monkeypatch.setattr(passes, "_TPU_BLOCK_ENTRIES", 2**13)
    X = sample(0, np.prod(shape[:-1]), shape[-1]).reshape(shape)
    X, step = (
        with_gaps(X) if "nan_policy" in options else X,
        sample(1, X.size // shape[-1], shape[-1]).reshape(shape),
    )

    def loss(X):
        Q = tj.solve(X, **options, tol=1e-11).Q
        return Q[..., 0, 1].sum(), Q

    (ahead, _), (behind, _), (_, expected) = (loss(X + h * step) for h in (1e-5, -1e-5, 0))
    use_backend("tpu")
    gradient, Q = jax.jit(jax.grad(loss, has_aux=True))(X)
    assert_close(Q, expected)
    assert np.vdot(gradient, step) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"variant": "fpi"}, {"location": "median", "shrinkage": 0.1, "tol": 1e-6}], ids=str
)
def test_device_arrays_need_no_transfer(options):
    X, weights = jax.device_put((sample(), np.ones(N)))
    with jax.transfer_guard("disallow"):
        result = tj.solve(X, weights=weights, throw=False, **options)
        converged = result.converged
    assert converged
    assert result.Q.shape == (P, P)


@pytest.mark.kernel
@pytest.mark.also_on_gpu
@pytest.mark.parametrize("name", ["solve", "spatial_median", "residual", "mahalanobis", "impute"])
def test_transformations_of_device_arrays_need_no_transfer(name):
    X, batch, Q = jax.device_put((sample(), sample()[None], np.eye(P)))
    function = {
        "solve": lambda X: tj.solve(X, family=tj.StudentT(4.0), shrinkage=0.1).whiten(X),
        "spatial_median": tj.spatial_median,
        "residual": lambda X: tj.residual(X, Q, shrinkage=0.1),
    }.get(name) or getattr(tj.solve(X), name)
    with jax.transfer_guard("disallow"):
        mapped = jax.vmap(function)(batch)
        value, pullback = jax.vjp(function, X)
        pullback(value)
        if name == "solve":
            jax.jvp(function, (X,), (X,))
    assert_close(mapped[0], value)


@pytest.mark.kernel
def test_on_four_devices():
    assert "passed" in run_python("-m", "pytest", "-q", "-n0", TESTS / "sharding_cases.py")


@pytest.mark.kernel
def test_two_processes():
    output = run_python(TESTS.parent / "examples" / "multi_host.py")
    lines = re.findall(r"CONVERGED.*?= ([\d.]+), slope ([\d.]+)", output)
    X = tj.datasets.student_t(0, 1001, 8)
    gradient = jax.jit(jax.grad(lambda X: tj.solve(X).Q[0, 1]))(X)
    assert_close(np.array(lines, float), [[formulas.tyler(X)[0, 1], np.linalg.norm(gradient)]] * 2)
