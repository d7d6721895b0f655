"""The kernel's fast paths for tiny, nearly square, tall and 32-bit problems change no answer."""

import jax
import numpy as np
import pytest
from equations import assert_solves, true_residual
from formulas import assert_close, collinear, distances, sample, unit_rows
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tyler_jax as tj
from tyler_jax._backends import numpy_backend
from tyler_jax._inputs.checks import Inputs
from tyler_jax._transforms.column_scales import column_scales
from tyler_jax._transforms.samples import samples_of

pytestmark = pytest.mark.kernel

GENERAL_PATH = tj.Anderson(mixing="matrix")  # An explicit `mixing` turns the SIMD batch path off.


def member(result, k):
    return jax.tree.map(lambda a: np.asarray(a)[k], result)


def location_score(X, mu):
    """Return the norm of the spatial median's score at mu, which is the rows' mean direction."""
    return np.linalg.norm(unit_rows(X - np.asarray(mu)).mean(0))


@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    size=st.integers(1, 19),
    p=st.integers(3, 8),
    extra=st.integers(10, 60),
    complex_=st.booleans(),
    layout=st.sampled_from(["C", "F", "32"]),
    location=st.sampled_from([None, "given", "median", "joint"]),
)
def test_tiny_members_get_what_they_get_alone(seed, size, p, extra, complex_, layout, location):
    X = np.stack([sample(seed + k, 3 * p + extra, p, complex_) for k in range(size)])
    X = X * 10.0 ** (seed % 7 - 3) + (location is not None)
    X = X.astype("F" if complex_ else "f") if layout == "32" else np.asarray(X, order=layout)
    options = {"location": np.ones(p) if location == "given" else location}
    tol = 1e-3 if layout == "32" else 10.0 ** -(5 + seed % 6)
    batch = tj.solve(X, tol=tol, throw=False, **options)
    for k in {0, seed % size, size - 1}:
        one = member(batch, k)
        jax.tree.map(
            np.testing.assert_array_equal, one, tj.solve(X[k], tol=tol, throw=False, **options)
        )
        slow = tj.solve(X[k], GENERAL_PATH, tol=tol, throw=False, **options)
        assert one.converged or not slow.converged
        if slow.converged:
            assert true_residual(one, X[k], **options) <= tol
            assert_close(one.Q, slow.Q, 100 * tol)
            assert_close(one.f, slow.f, 100 * tol * max(1, 1 / abs(slow.f)))


@pytest.mark.parametrize("location", [None, "median", "joint"])
def test_a_hard_member_takes_the_general_path_and_affects_no_other(location):
    X = np.stack([sample(seed, 48, 3) for seed in range(21)])
    options = {"location": location, "normalize": "gaussian", "throw": False}
    ordinary = tj.solve(X, **options)
    X[1, 5, 1], X[3, 0] = np.nan, np.inf
    X[5, :, 2], X[7, :, 2] = X[5, :, 0] + X[5, :, 1], 0.3
    X[9, :20], X[11, :15] = X[9, 0], X[11, 0]
    X[13] *= 1e120
    X[15, ::5] *= 1e30
    X[17, :4] = 0
    X[19] = X[19] * [1, 1e-4, 1e-6] @ np.linalg.qr(sample(0, 3, 3))[0]
    result, slow = tj.solve(X, **options), tj.solve(X, GENERAL_PATH, **options)
    np.testing.assert_array_equal(result.Q[::2], ordinary.Q[::2])
    np.testing.assert_array_equal(result.status, slow.status)
    assert {0, 3, 4} <= set(result.status.tolist())
    for k in np.flatnonzero(result.converged):
        assert_close(result.Q[k], slow.Q[k], 1e-5)


def lane_options(kind, seed, X):
    """Return options that the SIMD lanes take. Rows of weight 0 are spoilt in X."""
    weights = np.random.default_rng(seed).uniform(0.5, 1.5, X.shape[:-1]) * 10.0 ** (seed % 3 - 1)
    if "weights" in kind:
        weights[:, :3], X[:, 0], X[:, 2] = 0, np.nan, 0
    shrinkage = "auto" if "auto" in kind else np.linspace(0.01, 1, len(X)) * ("shrunk" in kind)
    return {"weights": weights if "weights" in kind else None, "shrinkage": shrinkage}


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    p=st.integers(2, 8),
    dtype=st.sampled_from("fdFD"),
    kind=st.sampled_from(["weights", "shrunk", "auto", "weights shrunk", "weights auto", "gafw"]),
    location=st.sampled_from([None, "median", "joint"]),
)
def test_the_lanes_take_weights_shrinkage_and_gafw(seed, p, dtype, kind, location):
    X = np.stack([sample(seed + k, 70, p, dtype.isupper()) for k in range(5)]).astype(dtype)
    options, tol = lane_options(kind, seed, X), 1e-4 if dtype in "fF" else 1e-8
    variant, general = "auto", GENERAL_PATH
    if kind == "gafw":  # So many Lanczos steps turn the lanes off.
        variant, general, options = "gafw", tj.GAFW(lanczos_steps=9), {}
    batch, slow = (tj.solve(X, v, location=location, **options) for v in (variant, general))
    assert abs(np.mean(batch.num_steps) - np.mean(slow.num_steps)) <= 4
    for name in ("Q", "location", "shrinkage"):
        np.testing.assert_allclose(getattr(batch, name), getattr(slow, name), atol=30 * tol)
    k = 1 + seed % 4  # The first member is solved with new buffers, as one alone is.
    own = {name: a[k] if isinstance(a, np.ndarray) else a for name, a in options.items()}
    alone = tj.solve(X[k], variant, location=location, **own)
    jax.tree.map(np.testing.assert_array_equal, member(batch, k), alone)
    assert true_residual(alone, X[k], location=location, **own) <= alone.residual <= tol


@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_equal_members_get_equal_results(variant):
    batch = tj.solve(np.stack([sample(0, 40, 5).astype("f")] * 40), variant)
    for field in jax.tree.leaves(batch):
        assert (np.asarray(field) == np.asarray(field)[0]).all()


@pytest.mark.parametrize("dtype", "fd")
def test_the_lanes_report_weights_that_allow_no_estimator(dtype):
    X, weights = np.stack([sample(seed, 30, 3) for seed in range(5)]), np.ones((5, 30))
    weights[1, 3:], weights[2, 0], weights[3, 7], weights[4] = 0, 14.5, -1e-3, 0
    status = tj.solve(X.astype(dtype), weights=weights, throw=False).status
    none, invalid = tj.Status.NO_SOLUTION, tj.Status.INVALID_INPUT
    assert status.tolist() == [tj.Status.CONVERGED, none, none, invalid, none]


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from([(40, 2), (3001, 3), (900, 13), (700, 45)]),
    dtype=st.sampled_from("fF"),
    order=st.sampled_from("CF"),
    variant=st.sampled_from(["auto", "gafw"]),
    family=st.sampled_from([None, tj.StudentT(3.0), tj.Huber()]),
    location=st.sampled_from(["given", "median", "joint"]),
)
def test_a_32_bit_certificate_is_true(seed, shape, dtype, order, variant, family, location):
    (n, p), tol = shape, [2.1e-5, 1e-4, 1e-3][seed % 3]
    X = sample(seed, n, p, dtype == "F") @ collinear(seed, 1 + seed % 40, 2 * p, p)[:p]
    X[: n // (3 * p)] = X[0]  # Equal terms make the rounding errors of a sum add up.
    X = np.asarray((X + 3) * 10.0 ** (seed % 11 - 5), dtype, order)
    centre = np.full(p, 3.0 * 10.0 ** (seed % 11 - 5)) if location == "given" else location
    options = {"family": family, "location": centre}
    options["weights"] = np.where(np.arange(n) == 1, 1, 0.7) if seed % 2 else None
    result = tj.solve(X, variant, tol=tol, throw=False, **options)
    if result.status < tj.Status.NO_SOLUTION:
        assert true_residual(result, X, **options) <= result.residual
    assert result.converged or tol < 1e-3 or location == "joint"


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("shape", [(7, 2), (3, 125, 7), (300, 270), (40_001, 3), (40_000, 2)])
def test_the_kernel_finds_the_column_scales_that_numpy_does(shape, dtype):
    n, p = shape[-2:]
    X = sample(0, np.prod(shape[:-1]), p).reshape(shape) * np.geomspace(1e-3, 1e3, p)
    X[..., 1, :], X[..., 2, 0] = 0, 1e12
    if n == 40_000:  # These rows are the sample that brackets each median.
        X[::50] += 1e4
    X, tol = X.astype(dtype), 1e-5 if dtype == "f" else 1e-12
    for centre in (None, np.zeros((1, p))):
        found, scales, Z = numpy_backend.standardize_untied(X, centre, 1e-6)
        middle = np.median(X, -2, keepdims=True) if centre is None else centre.astype(dtype)
        samples = samples_of(numpy_backend, Inputs(X), "raise", X.dtype)
        expected = column_scales(numpy_backend, samples, middle, dtype, dtype)[0]
        np.testing.assert_allclose(found, middle, rtol=tol)
        np.testing.assert_allclose(scales, expected, rtol=10 * tol)
        np.testing.assert_allclose(Z, (X - middle) / scales, rtol=tol, atol=tol)
    X[..., : n // 2 + 1, -1] = 5
    assert numpy_backend.standardize_untied(X, None, 1e-6) is None


def test_the_simd_batch_path_counts_its_steps_and_keeps_the_budget():
    X = sample(0, 49, 3)
    steps = int(tj.solve(X).num_steps)
    assert abs(steps - tj.solve(X, GENERAL_PATH).num_steps) <= 4
    assert tj.solve(X, max_steps=steps).num_steps == steps
    short = tj.solve(X, max_steps=3, throw=False)
    assert (short.status, short.num_steps) == (tj.Status.MAX_STEPS, 3)


@pytest.mark.parametrize("location", [None, "joint"])
def test_newtons_steps_with_many_columns(location):
    X, weights = sample(0, 601, 259), np.random.default_rng(0).uniform(0.8, 1, 601)
    weights[::50] = 0
    assert assert_solves(X, location=location).num_steps <= 5
    assert assert_solves(X, location=location, weights=weights).num_steps <= 5
    X[:20, 11:] = 0  # Almost too many rows lie in one subspace.
    assert_solves(X, location=location)


@pytest.mark.parametrize(("n", "p", "complex_"), [(30, 20, False), (90, 17, False), (20, 9, True)])
def test_a_joint_location_computed_from_the_row_weights(n, p, complex_):
    for seed in range(10):
        X = sample(seed, n, p, complex_) + 100 * seed
        weights = np.linspace(0.9, 1, n) if seed % 2 else None
        result = assert_solves(X, location="joint", weights=weights)
        alternated = tj.solve(X, "gafw", location="joint", weights=weights)
        for name in ("Q", "location", "f"):
            assert_close(getattr(result, name), getattr(alternated, name))
        again = tj.solve(X, location="joint", weights=weights, init=result.Q)
        assert_close(again.Q, result.Q)


@pytest.mark.parametrize(("n", "p"), [(300, 60), (200_000, 5)])
def test_a_median_from_approximate_steps_stays_in_the_span(n, p):
    X = sample(0, n, p - 1) @ sample(1, p - 1, p) + 3
    assert location_score(X, tj.spatial_median(X)) <= 1e-8
    assert tj.solve(X, location="median", rank="auto").rank == p - 1
    assert tj.solve(X, location="median", throw=False).status == tj.Status.NO_SOLUTION


def assert_has_the_gaussian_scale(X, weights):
    Q = np.asarray(tj.solve(X, weights=weights, normalize="gaussian").Q)
    d = np.repeat(distances(X, Q), weights)
    assert np.median(d[d > 0]) == pytest.approx(stats.chi2.median(X.shape[1]), rel=1e-10)


@given(seed=st.integers(0, 999), n=st.integers(40, 300), kinds=st.integers(12, 300))
def test_the_gaussian_scale_with_ties(seed, n, kinds):
    rng = np.random.default_rng(seed)
    X = sample(seed, kinds, 2)[np.arange(n) % kinds]
    X[: seed % 3] = 0
    assert_has_the_gaussian_scale(X, rng.integers(1, 3, n) ** (seed % 2))


@pytest.mark.parametrize("n", [200, 20_000])
def test_weights_that_split_evenly_but_for_their_rounding(n):
    for seed in range(6):
        X, weights = sample(seed, n, 2), 1 + np.arange(n) % 3
        weights[:40] = 50
        weights[-1] += weights.sum() % 2
        assert_has_the_gaussian_scale(X, weights)
        column = np.sort(X[:, :1], 0)
        weights = np.append(weights[: n // 2], np.roll(weights[: n // 2], 47))
        assert_close(
            tj.spatial_median(column, weights=weights), column[n // 2 - 1 : n // 2 + 1].mean(0)
        )


@pytest.mark.parametrize("kind", ["plain", "ties", "halves", "misleading"])
@pytest.mark.parametrize("n", [50_000, 600_000])
def test_the_gaussian_scale_of_many_rows(kind, n):
    """The kernel brackets the median from a subsample, which "misleading" makes atypical."""
    X, weights = sample(0, n, 2), np.arange(n) % 3
    if kind == "ties":
        X[: int(0.46 * n)] = X[-1] / np.linalg.norm(X[-1])
    if kind == "halves":  # The two middle rows are far apart.
        X[::2] *= 1e12
        weights = np.ones(n, int)
    if kind == "misleading":
        X[:400] *= 1e-3
        weights[:400] = n // 1000
    assert_has_the_gaussian_scale(X, weights)
