"""This smoke test takes each of the kernel's code paths once, and is light enough for qemu."""

import platform

import jax
import numpy as np
from equations import assert_solves
from formulas import assert_certified, assert_close, distances, sample, with_gaps
from scipy.special import chdtri

import tyler_jax as tj


def main():
    assert tj.has_cpu_kernel()
    for complex_ in (False, True):
        X = sample(0, 150, 7, complex_)
        assert_certified(tj.solve(X, "gafw"), X)
        assert_solves(X[:12])
        assert_solves(X[:5], shrinkage="auto")
        assert_solves(X[:90], shrinkage=0.1, target="diagonal", location="median")
        assert_solves(X, weights=np.linspace(1, 2, 150), location="joint")
        assert_solves(X, family=tj.Huber(), location="joint")
        assert_solves(with_gaps(X), family=tj.StudentT("auto"), nan_policy="marginalize")
        assert assert_solves(X[:, :4] @ X[:4], rank="auto").rank == 4
        assert_solves(sample(0, 40, 20, complex_), location="joint")
        windows = sample(1, 11 * 30, 3, complex_).reshape(11, 30, 3)
        for x, Q in zip(windows, np.asarray(tj.solve(windows, location="joint").Q), strict=True):
            np.testing.assert_array_equal(assert_solves(x, location="joint").Q, Q)

    X = sample(2, 30_001, 6)  # These rows are split among threads.
    result = assert_solves(X, location="median", normalize="gaussian")
    d = distances(X - np.asarray(result.location), np.asarray(result.Q))
    assert_close(np.median(d), chdtri(6, 0.5), 1e-10)
    assert_solves(sample(3, 400, 260))  # This many columns need BLAS.
    assert_close(tj.solve(np.float32(X)).Q, tj.solve(X).Q, 1e-3)
    assert_close(jax.jit(lambda X: tj.solve(X).Q)(X), tj.solve(X).Q, 0)
    assert tj.solve(X[:50, [0, 1, 1]], throw=False).status == tj.Status.NO_SOLUTION
    assert np.float64(5e-324) * 2 > 0, "The kernel has left subnormal numbers flushed."


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
    print("The smoke test passes on", platform.machine())
