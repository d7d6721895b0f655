"""The C++ kernel must agree with the JAX program, and take every shape and type of data."""

import os

import formulas
import jax
import kernel_smoke
import numpy as np
import pytest
from equations import assert_solves
from formulas import assert_certified, assert_close, run_python, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st

import tyler_jax as tj
from tyler_jax import _cpu
from tyler_jax._cpu import calls

pytestmark = pytest.mark.kernel


def test_the_kernel_is_there_and_can_be_switched_off(monkeypatch):
    assert tj.has_cpu_kernel()
    wanted = os.getenv("TYLER_JAX_CPU_KERNEL")
    assert _cpu.kernel.__name__.endswith(wanted or _cpu.kernel.widths()[0])
    assert _cpu.FFI_NAME in jax.jit(lambda X: tj.solve(X)).lower(sample()).as_text()
    assert _cpu.FFI_NAME in jax.jit(lambda X: tj.spatial_median(X)).lower(sample()).as_text()
    monkeypatch.setenv("TYLER_JAX_CPU_KERNEL", "0")
    assert not tj.has_cpu_kernel()
    assert _cpu.FFI_NAME not in jax.jit(lambda X: tj.spatial_median(X)).lower(sample()).as_text()


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("settings", "name", "unknown"),
    [
        ({"operation": "whiten", "centre": 1}, "X", "centre"),
        ({"operation": "bleach"}, "X", "bleach"),
        ({"operation": "whiten"}, "rows", "rows"),
    ],
)
def test_the_kernel_refuses_a_name_that_it_does_not_know(traced, settings, name, unknown):
    L, outputs = np.tril(sample(0, 3, 3)), {"whitener": ((3, 3), float)}
    call = calls.call_traced if traced else calls.call_eagerly
    assert_close(call({"operation": "whiten"}, {"X": L}, outputs)["whitener"], np.linalg.inv(L))
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=f"not know {unknown}"):
        jax.block_until_ready(call(settings, {"X": L, name: L}, outputs))


@pytest.mark.parametrize(
    ("p", "complex_", "options"),
    [
        (1, False, {}),
        (3, True, {"location": "median", "normalize": "gaussian"}),
        (5, False, {"shrinkage": "auto", "normalize": "det"}),
        (6, False, {"location": "joint"}),
        (17, False, {}),
        (2, True, {"family": tj.Huber(0.7), "location": "joint", "shrinkage": 0.1}),
        (
            7,
            False,
            {"family": tj.StudentT("auto"), "location": "joint", "nan_policy": "marginalize"},
        ),
        (5, True, {"family": tj.StudentT(2.0), "location": "joint", "rank": 3}),
    ],
    ids=str,
)
@settings(max_examples=25)
@given(seed=st.integers(0, 999), extra=st.integers(1, 46))
def test_both_back_ends_agree(use_backend, p, complex_, options, seed, extra):
    n = p + extra if "location" not in options else 65 + extra
    X = sample(seed, n, p, complex_) * 10.0 ** (seed % 9 - 4)
    X = with_gaps(X, seed) if "nan_policy" in options else X
    weights = np.random.default_rng(seed).uniform(0.97, 1, n) if seed % 2 else None
    results = []
    for name in ("kernel", "jax"):
        use_backend(name)
        results.append(tj.solve(X, weights=weights, tol=1e-10, throw=False, **options))
    kernel, program = results
    assert kernel.status == program.status
    for name in ("Q", "whitener", "location", "shrinkage", "f", "df", "rank"):
        ours, theirs = getattr(kernel, name), getattr(program, name)
        assert (ours is None) == (theirs is None)
        if ours is not None:
            assert (type(ours), ours.dtype) == (type(theirs), theirs.dtype)
            assert_close(ours, theirs, 1e-6) if name != "f" else np.testing.assert_allclose(
                ours, theirs, atol=1e-8
            )


@pytest.mark.parametrize(
    ("p", "complex_", "solver"),
    [(3, False, tj.GAFW()), (9, True, tj.GAFW()), (9, False, tj.GAFW(2, line_search=False))],
    ids=str,
)
def test_both_back_ends_agree_on_each_step_of_gafw(use_backend, p, complex_, solver):
    """Compare the iterates, also where the oracle's search is hard.

    Repeated rows make it take power iterations. With few rows some trial steps are rejected, and
    those must not count as steps.
    """
    repeated = sample(0, 60, p, complex_)
    repeated[: 56 // p] = repeated[0]
    weights = np.random.default_rng(0).uniform(0.9, 1, 60)
    for X, w in [
        (repeated, None),
        (sample(1, 60, p, complex_), weights),
        (repeated[-p - 2 :], None),
    ]:
        for steps in (1, 2, 3, 5):
            results = []
            for name in ("kernel", "jax"):
                use_backend(name)
                init = np.diag(np.arange(1.0, p + 1))
                results.append(
                    tj.solve(X, solver, weights=w, init=init, max_steps=steps, throw=False)
                )
            assert results[0].num_steps == results[1].num_steps == steps
            assert_close(results[0].Q, results[1].Q, 1e-9)


@settings(max_examples=150)
@given(
    p=st.integers(1, 40), extra=st.integers(1, 900), complex_=st.booleans(), fortran=st.booleans()
)
def test_any_shape_is_certified(p, extra, complex_, fortran):
    X = sample(extra, p + extra, p, complex_)
    for variant in ("auto", "gafw"):
        assert_certified(tj.solve(np.asfortranarray(X) if fortran else X, variant), X)


@pytest.mark.parametrize(
    ("n", "p", "complex_"), [(300, 261, False), (2700, 259, False), (1400, 131, True)]
)
def test_sizes_that_use_blas(n, p, complex_):
    X = sample(0, n, p, complex_)
    for variant in ("auto", "gafw"):
        result = tj.solve(X, variant)
        assert result.converged
        assert_close(formulas.tyler_map(X, np.asarray(result.Q)), result.Q, 1e-7)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_integers_are_read_in_place(dtype):
    X = np.random.default_rng(0).integers(
        0 if dtype[0] != "i" else -9, 2 if dtype == "?" else 9, (90, 5)
    )
    assert_close(
        assert_solves(X.astype(dtype), location=np.full(5, 0.4)).Q, formulas.tyler(X - 0.4)
    )


def test_plain_calls_compile_nothing(caplog):
    with jax.log_compiles():
        for n in (41, 43):
            X = with_gaps(sample(0, n, 3))
            result = tj.solve(X, family=tj.StudentT(), location="joint", nan_policy="marginalize")
            assert result.converged
            result.mahalanobis(X, "marginalize"), result.whiten(X), result.impute(X)
            tj.spatial_median(jax.device_put(sample(0, n, 3)))
            assert tj.solve(sample(0, n, 3), "gafw").converged
            options = {"family": tj.StudentT(), "shrinkage": 0.1, "nan_policy": "marginalize"}
            assert tj.solve(X, "gafw", **options).converged
            for shrinkage, target in [("auto", "diagonal"), ("nonlinear", np.eye(3)), (0, None)]:
                options = {"shrinkage": shrinkage, "target": target, "normalize": "variance"}
                assert tj.solve(jax.device_put(X), nan_policy="marginalize", **options).converged
    assert not caplog.records


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="It reads Linux's counters.")
def test_memory_threads_interrupts_and_workers(tmp_path):
    assert "passed" in run_python("-m", "pytest", "-q", "-n0", formulas.TESTS / "in_a_process.py")


def test_the_smoke_test_for_other_platforms():
    kernel_smoke.main()
