"""These tests cover shrinkage to `"diagonal"` or to a matrix, and `normalize="variance"`."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import reference_transforms
from equations import assert_solves, true_residual
from formulas import N, P, assert_close, sample, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st

import tyler_jax as tj
from tyler_jax._dispatch import batching

UNITS = np.array([1e-3, 1.0, 40.0, 7.0])
WEIGHTS = np.arange(N) % 3.0
FAMILIES = [None, tj.StudentT(4.0), tj.StudentT("auto"), tj.Huber()]
DIAGONAL = {"shrinkage": "auto", "target": "diagonal"}


def data(complex_=False, seed=0, n=N):
    return (sample(seed, n, P, complex_) + 1) * UNITS


def matrix(complex_=False):
    return np.cov(data(complex_, 1, 9).T)


def combinations(backend):
    """Yield all combinations of options for the kernel, and every 17th for a JAX back end."""
    every = itertools.product(
        FAMILIES, [None, "median", "joint"], [0.2, "auto"], [False, True], [False, True], range(4)
    )
    for family, location, shrinkage, diagonal, complex_, more in list(every)[
        :: 1 if backend == "kernel" else 17
    ]:
        X, target = data(complex_), "diagonal" if diagonal else matrix(complex_)
        options = {"family": family, "location": location, "shrinkage": shrinkage, "target": target}
        if more == 1:
            options["weights"] = WEIGHTS
        if more == 2 and not isinstance(family, tj.Huber):
            X, options["nan_policy"] = with_gaps(X), "marginalize"
        if more == 3:
            X[:, 3], options["rank"] = X[:, 1] + X[:, 2], "auto"
        yield X, options


def test_every_combination_solves_its_equation(backend):
    for X, options in combinations(backend):
        result = assert_solves(X, **options)
        assert 0 < result.shrinkage <= 1
        assert result.rank in (None, 3)
        assert_close(result.Q @ result.Q_inv @ result.Q, result.Q)


@pytest.mark.parametrize("target", ["diagonal", matrix()], ids=["diagonal", "matrix"])
def test_the_trace_at_a_lower_rank_is_that_rank(target):
    X = data()
    X[:, 3] = X[:, 1] + X[:, 2]
    result = tj.solve(X, rank="auto", normalize="trace", shrinkage=0.2, target=target)
    assert np.trace(result.Q) == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_the_certificate_is_true_in_32_bits_and_far_from_the_origin(family):
    options, verdicts = {"family": family, "location": "joint", **DIAGONAL}, set()
    for dtype, offset, tol in itertools.product("fd", [0, 1e3, 1e9], [1e-4, 1e-6, 1e-12]):
        X = (data() + min(offset, 1e3 if dtype == "f" else np.inf) * UNITS).astype(dtype)
        result = tj.solve(X, tol=tol, throw=False, **options)
        assert true_residual(result, X, **options) <= float(result.residual)
        assert result.residual <= tol or not result.converged
        verdicts.add(bool(result.converged))
    assert verdicts == {True, False}


@pytest.mark.parametrize("complex_", [False, True])
def test_automatic_shrinkage_has_a_real_and_a_complex_form(complex_):
    X, T = data(complex_), matrix(complex_)
    expected = reference_transforms.automatic_shrinkage(
        np.linalg.solve(np.linalg.cholesky(T), X.T).T
    )
    assert 0 < expected < 1
    for family in (None, tj.Huber()):
        rho = tj.solve(X, family=family, shrinkage="auto", target=T).shrinkage
        assert float(rho) == pytest.approx(expected, rel=1e-9)


@settings(max_examples=25)
@given(
    st.lists(st.floats(-6, 6), min_size=P, max_size=P),
    st.sampled_from(FAMILIES[::2]),
    st.sampled_from(["auto", "cv", "nonlinear"]),
    st.integers(0, 99),
)
def test_units_change_nothing_else(powers, family, shrinkage, seed):
    X, s = data(seed=seed), 10.0 ** np.array(powers)
    options = {"family": family, "location": "median", "normalize": "variance", "tol": 1e-11}
    plain, scaled = (
        tj.solve(Y, shrinkage=shrinkage, target="diagonal", **options) for Y in (X / UNITS, X * s)
    )
    s *= UNITS
    assert_close(scaled.Q / np.outer(s, s), plain.Q, 1e-8)
    assert_close(scaled.location / s, plain.location, 1e-8)
    assert_close(scaled.mahalanobis(X * (s / UNITS)), plain.mahalanobis(X / UNITS), 1e-8)


@pytest.mark.parametrize("family", FAMILIES[::3], ids=repr)
def test_only_the_shape_of_a_target_matters(family):
    fits = [tj.solve(data(), family=family, shrinkage=0.3, target=c * matrix()) for c in (1, 1e-30)]
    assert_close(fits[0].whitener @ fits[1].Q @ fits[0].whitener.T, np.eye(P))


def test_the_ends_of_the_range_and_the_identity():
    X, T = data(), matrix()
    assert_close(tj.solve(X, shrinkage=1.0, target=T).Q, T * P / np.trace(T))
    assert_close(tj.solve(X, shrinkage=0.3, target=np.eye(P)).Q, tj.solve(X, shrinkage=0.3).Q)
    for family in FAMILIES[2:]:
        plain = tj.solve(X, family=family, location="joint")
        with_target = tj.solve(X, family=family, location="joint", shrinkage=0.0, target=T)
        assert_close(plain.whitener @ with_target.Q @ plain.whitener.T, np.eye(P))
        assert float(with_target.f) == pytest.approx(float(plain.f))


@pytest.mark.parametrize("shrinkage", ["auto", "cv", "nonlinear"])
def test_integer_weights_are_repeated_rows(shrinkage):
    options = {"location": "median", "shrinkage": shrinkage, "target": "diagonal"}
    X = np.where(WEIGHTS[:, None] > 0, sample(), np.nan)
    repeated = tj.solve(np.repeat(X, WEIGHTS.astype(int), 0), normalize="variance", **options)
    assert_close(tj.solve(X, weights=WEIGHTS, normalize="variance", **options).Q, repeated.Q)


@pytest.mark.front_end
def test_weights_in_32_bits_still_split_evenly():
    X, w = sample().astype("f4"), np.random.default_rng(1).integers(1, 4, N)
    w[0] += w.sum() % 2
    options = {"location": "median", "shrinkage": 0.5, "target": "diagonal", "tol": 1e-5}
    assert_close(tj.solve(X, weights=w, **options).Q, tj.solve(X.repeat(w, 0), **options).Q, 1e-4)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from([6, N]),
    st.sampled_from(FAMILIES[::2]),
    st.sampled_from([DIAGONAL, {"shrinkage": "cv"}]),
)
def test_any_table_has_a_fit(seed, n, family, shrinkage):
    rng = np.random.default_rng(seed)
    x, rare = rng.standard_normal(n), rng.random(n) < 0.05
    kinds = [x, x, 2 * x, rare, rng.random(n) < 0.5, np.zeros(n), np.full(n, 1e5), np.rint(x)]
    X = np.c_[rng.lognormal(size=n), np.transpose(kinds)[:, rng.integers(len(kinds), size=P - 1)]]
    result = tj.solve(X, family=family, location="median", normalize="gaussian", **shrinkage)
    assert result.converged
    assert np.isfinite(result.mahalanobis(X)).all()
    variances, constant = np.diag(result.Q), np.ptp(X, axis=0) == 0
    assert (variances[constant] > variances[~constant].min() / 1000).all()


@pytest.mark.parametrize("normalize", ["trace", "det", "gaussian", "variance"])
def test_each_scale_is_in_the_datas_units(normalize):
    X = data()
    result = tj.solve(X, location="median", normalize=normalize, shrinkage=0.2, target=matrix())
    found = {
        "trace": np.trace(result.Q) / P,
        "det": np.linalg.det(result.Q),
        "gaussian": np.median(result.mahalanobis(X)) / 3.3566939800333,  # That of χ²(4).
        "variance": reference_transforms.variance_ratio(X, result.Q),
    }
    assert found[normalize] == pytest.approx(1)


@pytest.mark.parametrize("complex_", [False, True])
def test_normalizing_by_variance_changes_only_the_scale(complex_):
    X = data(complex_)
    for rows, options in [
        (X, {"variant": "auto", "location": "median"}),
        (with_gaps(X), {"nan_policy": "marginalize", "weights": WEIGHTS}),
    ]:
        result = tj.solve(rows, normalize="variance", **options)
        assert reference_transforms.variance_ratio(
            rows, result.Q, options.get("weights")
        ) == pytest.approx(1)
        assert_close(result.Q * P / np.trace(result.Q), tj.solve(rows, **options).Q)
        assert true_residual(result, rows, **options) <= float(result.residual) <= 1e-8
    with pytest.raises(ValueError, match=r'no variance.*normalize="trace"'):
        tj.solve(np.ones((N, P)), normalize="variance", shrinkage=0.5)
    assert tj.solve(np.ones((N, P)), normalize="trace", shrinkage=0.5).converged


def test_a_batch_has_a_target_for_each_member_and_keeps_failures_apart(monkeypatch):
    monkeypatch.setattr(batching, "_CACHE_BYTES", 1)
    monkeypatch.setattr(batching, "_FEWEST_MEMBERS", 2)
    X = np.stack([data(seed=seed) for seed in range(5)])
    T = np.stack([matrix(), np.eye(P), -matrix(), np.diag(UNITS), matrix()])
    X[4, 7, 1] = np.nan
    options = {"location": "joint", "shrinkage": "auto", "normalize": "variance", "throw": False}
    for batch in (
        tj.solve(X, target=T, **options),
        jax.jit(jax.vmap(lambda X, T: tj.solve(X, target=T, **options)))(X, T),
    ):
        assert batch.status.tolist() == [0, 0, tj.Status.INVALID_INPUT, 0, tj.Status.INVALID_INPUT]
        assert np.isnan(np.asarray(batch.Q)[[2, 4]]).all()
        for k in (0, 1, 3):
            assert_close(batch.Q[k], tj.solve(X[k], target=T[k], **options).Q)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"target": "eye"}, '"diagonal", "identity"'),
        ({"target": np.eye(3)}, "target must have shape"),
        ({"target": np.ones((P, P))}, "target.*positive definite"),
        ({"target": np.triu(matrix())}, "target.*positive definite"),
        ({"target": np.diag([1, 1, 1, np.nan])}, "target.*positive definite"),
        ({"target": "diagonal", "weights": -WEIGHTS}, "weights"),
        ({"target": "diagonal", "location": np.full(P, np.inf)}, "location"),
        ({"target": "diagonal", "init": -np.eye(P)}, "init"),
        ({"target": "diagonal", "X": np.where(np.eye(N, P), np.inf, data())}, "infinity in row 0"),
        ({"target": "diagonal", "X": np.where(np.eye(N, P), np.nan, data())}, "NaN in row 0"),
    ],
)
def test_bad_input_is_named(options, error):
    with pytest.raises(ValueError, match=error):
        tj.solve(**{"X": data(), "shrinkage": 0.2} | options)


def test_a_start_a_history_labels_and_integers():
    X, options = np.rint(data() / UNITS * 100), {"family": tj.Huber(), "shrinkage": 0.2}
    X.setflags(write=False)
    first = tj.solve(X, target=matrix() / np.outer(UNITS, UNITS), history=True, **options)
    assert first.history.f[first.num_steps - 1] == pytest.approx(float(first.f))
    T = pd.DataFrame(matrix() / np.outer(UNITS, UNITS), list("abcd"), list("abcd")).iloc[::-1, ::-1]
    frame = pd.DataFrame(X.astype(int), columns=list("abcd"))
    again = tj.solve(frame, target=T, init=np.asarray(first.Q), tol=1e-6, **options)
    assert again.num_steps == 0
    assert_close(again.Q, first.Q)


@pytest.mark.parametrize(
    ("complex_", "options"),
    [
        (False, {"location": "median", "normalize": "variance", **DIAGONAL}),
        (True, {"family": tj.Huber(), "shrinkage": "auto", "normalize": "det"}),
        (
            False,
            {"family": tj.StudentT("auto"), "location": "joint", "nan_policy": "marginalize"}
            | {"shrinkage": 0.2},
        ),
    ],
    ids=["diagonal", "complex", "gaps"],
)
def test_the_jax_program_and_its_gradient(complex_, options):
    X, rng = sample(0, N, P, complex_), np.random.default_rng(0)
    X = with_gaps(X) if "nan_policy" in options else X
    given = (X, np.cov(sample(1, 9, P, complex_).T), 1 + rng.random(N))
    probe = rng.standard_normal((P, P)).astype(X.dtype)

    def loss(X, T, weights):
        result = tj.solve(X, weights=weights, tol=1e-12, **{"target": T} | options)
        return (result.Q * probe).sum().real + result.location.sum().real, result

    gradients, result = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(*given)
    assert result.converged
    assert_close(result.Q, loss(*given)[1].Q, 1e-10)
    for k, step in enumerate([sample(2, N, P, complex_), np.diag(UNITS / 40), rng.random(N)]):
        ends = [loss(*given[:k], given[k] + h * step, *given[k + 1 :])[0] for h in (1e-6, -1e-6)]
        slope = (np.asarray(gradients[k]) * step).sum().real
        assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-4, abs=1e-7)
