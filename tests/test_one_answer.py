"""A plain call, `jit`, `vmap` and the JAX program give one status and one answer.

XLA's optimisations fuse and reorder arithmetic, so these tests run with its default flags:

    pytest --xla-defaults tests/test_one_answer.py

With `--backend=gpu` the plain call is still the kernel's, and the others run on the GPU.
"""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import tyler_jax as tj

pytestmark = pytest.mark.xla_defaults

UNIT = 1.37
"""Each call first multiplies the data by this, as a model computes its features before a solve."""


def repeated_rows(X, rng):
    X[: len(X) * 9 // 20] = X[0]


def dead_column(X, rng):
    X[:, -1] = rng.choice([0, 3.3])


def flag_column(X, rng):
    X[:, -2] = rng.random(len(X)) < 0.15


def near_copy(X, rng):
    X[:, 0] = X[:, 1] + 1e-2 * X[:, 0]


def exact_relation(X, rng):
    X[:, 2] = X[:, 0] - X[:, 1]


def huge_column(X, rng):
    X[:, 0] *= 1e5


def offset(X, rng):
    X += 20


def outlier(X, rng):
    X[-1] *= 1e6


DAMAGES = [near_copy, exact_relation, flag_column, offset, dead_column, huge_column, outlier]
DAMAGES += [repeated_rows]
STUDENT, HUBER = tj.StudentT(4.0), tj.Huber()
MEDIAN, DIAGONAL = {"location": "median"}, {"target": "diagonal"}
SHRUNK_JOINT = {"location": "joint", "shrinkage": 0.2}
CASES = [
    ((30, 4), "f8", MEDIAN),
    ((30, 4), "f4", MEDIAN | {"shrinkage": 0.2, "normalize": "det"}),
    ((30, 4), "f8", MEDIAN | DIAGONAL | {"shrinkage": "auto"}),
    ((30, 4), "f4", MEDIAN | {"shrinkage": "cv", "normalize": "gaussian"}),
    ((60, 4), "f4", MEDIAN | {"shrinkage": "nonlinear"}),
    ((10, 16), "f8", MEDIAN | {"shrinkage": "nonlinear", "normalize": "variance"}),
    ((30, 4), "f8", {"variant": "gafw", "location": "median", "rank": "auto"}),
    ((30, 4), "f4", MEDIAN | {"variant": "gafw", "shrinkage": 0.2}),
    ((30, 4), "f8", SHRUNK_JOINT),
    ((30, 4), "f8", SHRUNK_JOINT | {"tol": 1e-12}),
    ((30, 4), "f8", DIAGONAL | {"family": STUDENT, "location": "joint", "shrinkage": 0.2}),
    ((30, 4), "f4", DIAGONAL | {"family": HUBER, "location": "mean", "shrinkage": 0.2}),
    ((30, 4), "f8", MEDIAN | DIAGONAL | {"shrinkage": 0.2, "nan_policy": "marginalize"}),
    ((12, 130), "f8", MEDIAN | {"shrinkage": "cv"}),
]


def awkward_table(shape, dtype, seed, damages, gaps=False):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(4, shape)
    for damage in sorted(damages, key=DAMAGES.index):
        damage(X, rng)
    X[rng.integers(len(X), size=3 * gaps), rng.integers(shape[1], size=3 * gaps)] = np.nan
    return X.astype(dtype)


def every_way(use_backend, example, **options):
    """Return a function that gives the results of all ways to call `solve`, for such data."""

    def solve(X):
        return tj.solve(X * example.dtype.type(UNIT), throw=False, **options)

    def plain(X):
        with jax.default_device("cpu"):
            return solve(X)

    use_backend("jax")
    jax_program = jax.jit(lambda X: solve(X)).lower(example).compile()
    use_backend("kernel")
    jitted, batched = jax.jit(solve), jax.jit(jax.vmap(solve))
    return lambda X: {
        "plain": plain(X),
        "jit": jitted(X),
        "vmap": jax.tree.map(lambda a: np.asarray(a)[1], batched(np.stack([example, X]))),
        "JAX program": jax_program(X),
    }


def distance(result, reference, X):
    """Return the largest relative difference of a variance, or the centres' whitened distance."""
    W, W0 = (np.asarray(r.whitener, float) for r in (result, reference))
    W, W0, sizes = W[W.any(1)], W0[W0.any(1)], abs(W0).max(0).clip(1e-300)
    variances = np.linalg.svd(W / sizes @ np.linalg.pinv(W0 / sizes), compute_uv=False) ** 2
    centre = np.asarray(reference.location, float)
    lengths = np.linalg.norm(np.nan_to_num(X - centre) @ W0.T, axis=1)
    moved = np.linalg.norm(W0 @ (np.asarray(result.location) - centre))
    return max(abs(variances - 1).max(), moved / np.quantile(lengths, 0.75))


def assert_agree(results, X, on_a_grid=False):
    """Assert one status and one answer. The kernel has more digits, and certifies a little more."""
    tol, plain = 1e-4 if X.dtype == np.float32 else 1e-8, results.pop("plain")
    for way, result in results.items():
        statuses = {int(plain.status), int(result.status)}
        if X.dtype == np.float32 and statuses == {tj.Status.CONVERGED, tj.Status.STALLED}:
            assert max(plain.residual, result.residual) < 2 * tol, way
        else:
            assert len(statuses) == 1, way
        factors = np.array([plain.shrinkage, result.shrinkage], float)
        if on_a_grid and np.ptp(factors) > 0.1 * factors.min():  # Rounding has broken a tie.
            assert np.ptp(special.logit(factors)) < 0.51, way
        elif plain.converged:
            assert distance(result, plain, X * UNIT) < tol**0.5, way


@pytest.mark.parametrize(("shape", "dtype", "options"), CASES, ids=str)
def test_on_awkward_data(use_backend, shape, dtype, options):
    table = functools.partial(awkward_table, shape, dtype, gaps="nan_policy" in options)
    solve = every_way(use_backend, table(0, []), **options)
    # Beside a huge column, only a small `tol` determines a shrunk joint centre.
    tried = [d for d in DAMAGES if d is not huge_column or options != SHRUNK_JOINT]

    @settings(max_examples=150)
    @given(seed=st.integers(0, 999), damages=st.sets(st.sampled_from(tried), max_size=3))
    def check(seed, damages):
        X = table(seed, damages)
        assert_agree(solve(X), X, on_a_grid=options.get("shrinkage") == "cv" and dtype == "f4")

    check()


def test_beside_a_huge_column_a_shrunk_joint_centre_is_between_the_middle_rows(use_backend):
    solve = every_way(use_backend, awkward_table((30, 4), "f8", 0, []), **SHRUNK_JOINT)
    for seed, damages in [(0, [huge_column]), (139, [huge_column, repeated_rows])]:
        X = awkward_table((30, 4), "f8", seed, damages)
        lower, upper = np.sort(X[:, 0] * UNIT)[14:16]
        results = solve(X)
        for result in results.values():
            assert result.converged and lower <= result.location[0] <= upper
            np.testing.assert_allclose(result.Q, results["plain"].Q, atol=1e-4)


def test_a_row_on_the_centre_has_no_direction(use_backend):
    X = np.random.default_rng(0).laplace(size=(30, 3)) * [1, 7, 0.2] + 5
    X[:13] = X[0]
    for options in ({"shrinkage": "auto", "target": "diagonal"}, {"shrinkage": 0.3}):
        results = every_way(use_backend, X, location="median", **options)(X)
        assert all(r.converged and (r.location == X[0] * UNIT).all() for r in results.values())
        assert_agree(results, X)


def test_nonlinear_shrinkage_keeps_small_variances_in_32_bits(use_backend):
    X = np.random.default_rng(0).standard_t(5, (250, 3))
    X[:, 0] = X[:, 1] + 1e-3 * X[:, 0]
    for data in (X, np.random.default_rng(5).standard_t(3, (40, 4)) + 1e3):
        single = data.astype("f4")
        results = every_way(use_backend, single, shrinkage="nonlinear")(single)
        exact = tj.solve(data, shrinkage="nonlinear")
        assert np.linalg.eigvalsh(exact.Q)[0] < 2e-6
        assert all(r.converged and distance(r, exact, data) < 1e-2 for r in results.values())
