"""The tests share these data sets, and these NumPy formulas that use none of the library's code."""

import pathlib
import subprocess
import sys

import jax
import numpy as np

TESTS = pathlib.Path(__file__).parent

HANG_SECONDS = 1800
"""A child process is taken to hang after this long, which is 30 times what the slowest needs."""

N, P = 60, 4
"""Most tests use this shape, so that they share compiled programs."""


def sample(seed=0, n=N, p=P, complex_=False):
    """Return n correlated rows from a Student t distribution with 3 degrees of freedom."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if complex_ else real

    mixing = np.eye(p) + 0.5 * normal(p, p) / np.sqrt(p)
    return normal(n, p) @ mixing / np.sqrt(rng.chisquare(3, (n, 1)))


def correlated():
    """Return 500 x 10 Gaussian data whose columns all have correlation 0.5."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(500, 10)) + rng.normal(size=(500, 1))


def collinear(seed, condition, n=1000, p=20, rotate_last=False):
    """Return Gaussian rows, randomly rotated, with about the given condition number."""
    rng = np.random.default_rng(seed)
    draws = [rng.standard_normal(shape) for shape in [(p, p), (n, p)][:: -1 if rotate_last else 1]]
    rotation, rows = draws[:: -1 if rotate_last else 1]
    return rows * np.geomspace(1, 1 / condition, p) @ np.linalg.qr(rotation)[0]


def with_gaps(X, seed=0):
    """Return a copy in which 15% of the entries are missing at random."""
    return np.where(np.random.default_rng(seed).random(X.shape) < 0.15, np.nan, X)


def run_python(*arguments):
    """Run Python in a new process, require exit status 0, and return its standard output."""
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=HANG_SECONDS)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def memory_analysis(function, argument):
    """Return XLA's memory analysis of a function, with the passes that `conftest.py` disables."""
    lowered = jax.jit(function).lower(argument)
    return lowered.compile({"xla_disable_hlo_passes": ""}).memory_analysis()


def unit_rows(X):
    """Return the nonzero rows, scaled to unit length."""
    X = X[abs(X).max(1) > 0]
    X = X / abs(X).max(1, keepdims=True)
    return X / np.linalg.norm(X, axis=1, keepdims=True)


def distances(X, Q):
    """Return the rows' squared Mahalanobis distances under Q."""
    return np.einsum("ij,ji->i", X.conj(), np.linalg.solve(Q, X.T)).real


def tyler_map(X, Q):
    """Return T(Q) = (p / n) Σ x xᴴ / (xᴴ Q⁻¹ x), one step of Tyler's iteration."""
    X = unit_rows(X)
    return (X.T / distances(X, Q)) @ X.conj() * X.shape[1] / len(X)


def at_trace_p(Q):
    Q = np.asarray(Q)
    return Q * len(Q) / np.trace(Q).real


def tyler(X, shrinkage=0.0, steps=2000):
    """Return Tyler's estimator at trace p, by the fixed-point iteration."""
    Q = identity = np.eye(X.shape[1])
    for _ in range(steps):
        Q, last = at_trace_p((1 - shrinkage) * tyler_map(X, Q) + shrinkage * identity), Q
        if abs(Q - last).max() < 1e-14:
            return Q
    raise AssertionError("the reference did not converge")


def objective(X, Q):
    """Return f(Q) = p mean(log xᴴ Q⁻¹ x) + log det Q, on rows of unit length."""
    X = unit_rows(X)
    return X.shape[1] * np.log(distances(X, Q)).mean() + np.linalg.slogdet(Q)[1]


def gradient(X, Q):
    """Return the Euclidean gradient of Tyler's objective at Q."""
    inverse = np.linalg.inv(Q)
    return inverse - inverse @ tyler_map(X, Q) @ inverse


def residual(X, W):
    """Return ‖I − W T(Q) Wᴴ‖₂ from the whitener W, with the product in extended precision."""
    extended = np.clongdouble if np.iscomplexobj(X) else np.longdouble
    Z = np.dot(unit_rows(np.asarray(X).astype(extended)), np.asarray(W).astype(extended).T)
    Z = unit_rows(Z).astype(complex)
    return abs(np.linalg.eigvalsh(Z.T @ Z.conj() * Z.shape[1] / len(Z)) - 1).max()


def assert_close(actual, expected, tol=1e-6):
    """Assert that two arrays agree to `tol`, relative to the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert abs(actual - expected).max() <= tol * abs(expected).max()


def assert_certified(result, X, tol=1e-8):
    """Assert convergence, with a reported residual between the true one and `tol`."""
    assert result.converged
    assert residual(X, result.whitener) <= float(result.residual) <= tol


def jaxpr_equations(jaxpr):
    """Yield the equations of a jaxpr and of all that it calls."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else [value]:
                if hasattr(inner, "eqns"):
                    yield from jaxpr_equations(inner)
