"""`RunningEstimate`, against the true matrix, `solve` on all the rows and plain NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

import tyler_jax as tj
from benchmarks.streams import stein_loss

pytestmark = pytest.mark.backend_independent

# Every stream is cut into chunks of one shape, and smaller batches are padded, to share a program.
P, ROWS, CHUNK, HALF_LIFE = 4, 32, 64, 128.0
UNITS = np.logspace(-6, 6, P)
ROOT = UNITS[:, None] * np.linalg.cholesky(tj.datasets.toeplitz(P, 0.8))
CENTRE = 100 * UNITS


def draw(n, seed=0, root=ROOT, centre=CENTRE, df=None):
    rng = np.random.default_rng(seed)
    radii = 1 if df is None else np.sqrt(df / rng.chisquare(df, (n, 1)))
    return radii * rng.standard_normal((n, P)) @ root.T + centre


@jax.jit
def scan(state, batches, weights, half_life, shrinkage):
    def step(state, batch):
        return state.update(*batch, half_life, shrinkage), None

    return jax.lax.scan(step, state, (batches, weights))[0]


def stream(X, size=ROWS, state=None, half_life=np.inf, shrinkage=0.0, weights=1.0, dtype=float):
    """Return the state after the rows, in batches of `size` that are padded with rows of NaN."""
    state = tj.RunningEstimate.init(P, dtype) if state is None else state
    steps = -(-len(X) // (size * CHUNK)) * CHUNK
    batches, padded = np.full((steps, ROWS, P), np.nan, state.Q.dtype), np.zeros((steps, ROWS))
    place = np.divmod(np.arange(len(X)), size)
    batches[place], padded[place] = X, weights
    for k in range(0, steps, CHUNK):
        state = scan(state, batches[k : k + CHUNK], padded[k : k + CHUNK], half_life, shrinkage)
    return state


def assert_near(state, factor, root=ROOT, centre=CENTRE):
    """Assert that Q is within a factor of LLᴴ in every direction, and the location as near."""
    W = np.linalg.inv(root)
    eigenvalues = np.linalg.eigvalsh(W @ np.asarray(state.Q) @ W.conj().T)
    assert 1 / factor < eigenvalues[0] <= eigenvalues[-1] < factor
    assert np.linalg.norm(W @ (np.asarray(state.location) - np.asarray(centre))) < factor - 1


def assert_same(state, expected, tol=0.0):
    for actual, leaf in zip(jax.tree.leaves(state), jax.tree.leaves(expected), strict=True):
        assert actual.dtype == leaf.dtype
        np.testing.assert_allclose(actual, leaf, rtol=tol)


@pytest.mark.parametrize(("dtype", "offset"), [("float64", 1e6), ("float32", 1e2)])
@pytest.mark.parametrize("size", [1, 8, 32])
def test_one_pass_is_as_good_as_the_full_fit(size, dtype, offset):
    streamed = full = 0
    for seed in range(4):
        X = draw(2048, seed, centre=offset * UNITS, df=3)
        state, fit = (
            stream(X, size, dtype=dtype),
            tj.solve(X, location="joint", normalize="gaussian"),
        )
        assert_near(state, 1.12, np.linalg.cholesky(fit.Q), fit.location)
        assert state.count == len(X) and state.Q.dtype == dtype
        streamed, full = streamed + stein_loss(state.Q, ROOT), full + stein_loss(fit.Q, ROOT)
    assert streamed < 1.2 * full


@pytest.mark.parametrize("units", [UNITS, np.arange(1.0, P + 1)], ids=["mixed", "similar"])
@pytest.mark.parametrize("size", [2, 32])
def test_shrinkage_approaches_that_of_solve(size, units):
    X = draw(4096, df=4) / UNITS * units
    X[:, 1] = 7
    fit = tj.solve(X, shrinkage=0.2, location="joint", normalize="gaussian")
    assert_near(stream(X, size, shrinkage=0.2), 1.1, np.linalg.cholesky(fit.Q), fit.location)


def test_complex_rows():
    root = ROOT * np.exp(1j * np.arange(P * P).reshape(P, P))
    X = (draw(4096, 0, root, 0) + 1j * draw(4096, 1, root, 0)) / 2**0.5 + 1j * CENTRE
    state = stream(X, dtype=complex)
    assert_near(state, 1.15, root, 1j * CENTRE)
    np.testing.assert_array_equal(state.Q, state.Q.conj().T)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("size", [1, 2, 3, 32])
def test_a_wild_row_does_no_harm_wherever_it_comes(size, dtype):
    for index in (0, 1, 2, 7, 8, 500):
        X = draw(1024)
        X[index] = 1e30
        assert_near(stream(X, size, dtype=dtype), 1.3)


def test_a_wild_batch_hardly_moves_a_settled_state():
    state = tj.RunningEstimate(np.diag(UNITS**2), CENTRE, np.float64(1e4))
    assert_near(stream(1e6 * draw(ROWS), state=state), 1.05, np.diag(UNITS))


@pytest.mark.parametrize("size", [1, 8, 32])
def test_a_poor_start(size):
    constant, dead, binary = draw(2048), draw(2048), draw(2048)
    constant[:32] = constant[0]
    dead[:64, 0], dead[1] = CENTRE[0], 1e20
    assert_near(stream(constant, size), 1.4)
    assert_near(stream(dead, size), 1.6)
    binary[:, 0] = np.arange(2048) % 3 == 2
    fit = tj.solve(binary, location="joint", normalize="gaussian")
    assert_near(stream(binary, size), 1.15, np.linalg.cholesky(fit.Q), fit.location)


@pytest.mark.parametrize("size", [1, 32])
@pytest.mark.parametrize(
    ("root", "centre"),
    [
        (ROOT, CENTRE + 5 * UNITS),
        (100 * ROOT, CENTRE),
        (ROOT / 100, CENTRE),
        (UNITS[:, None] * np.linalg.cholesky(tj.datasets.toeplitz(P, -0.5)), CENTRE),
    ],
    ids=["location", "larger", "smaller", "shape"],
)
def test_a_half_life_follows_a_change(root, centre, size):
    X = np.vstack([draw(1024), draw(6 * int(HALF_LIFE), 1, root, centre)])
    state = stream(X, size, half_life=HALF_LIFE)
    assert_near(state, 1.6, root, centre)
    assert state.count == pytest.approx(np.sum(0.5 ** (np.arange(len(X)) / HALF_LIFE)))


def test_a_half_life_means_the_same_for_any_batch_size():
    before, X = stream(draw(1024), half_life=16.0), draw(32, 1, centre=CENTRE + UNITS)
    moves = [
        np.mean((np.asarray(stream(X, size, before, 16.0).location) - CENTRE) / UNITS)
        for size in (1, 4, 32)
    ]
    assert np.ptp(moves) < 0.15 and min(moves) > 0.6


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("size", "columns", "value", "since"),
    [
        (1, [1], CENTRE, 512),
        (8, [1], CENTRE + UNITS, 512),
        (8, [1], 0 * UNITS, 512),
        (8, [0], 0 * UNITS, 0),
        (8, list(range(P)), CENTRE + UNITS, 512),
    ],
)
def test_columns_that_die_and_wake(size, columns, value, since, dtype):
    X = draw(since + 3000 * size)
    X[since:, columns] = value[columns]
    asleep = stream(X, size, half_life=HALF_LIFE, dtype=dtype)
    live = np.setdiff1d(np.arange(P), columns)
    np.testing.assert_allclose(np.diag(asleep.Q)[live], UNITS[live] ** 2, rtol=0.4)
    assert abs(asleep.whiten(draw(ROWS, 1).astype(dtype))).max() < 300
    assert_near(stream(draw(6 * int(HALF_LIFE), 1), size, asleep, HALF_LIFE), 1.6)


@pytest.mark.parametrize("size", [8, 32])
def test_a_sparse_column_does_not_collapse(size):
    X = draw(8192)
    X[:, 0] = np.random.default_rng(1).random(len(X)) < 0.05
    state = stream(X, size, half_life=HALF_LIFE)
    assert abs(state.whiten(X)).max() < 30


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_first_batch_at_the_wrong_scale_is_forgotten(factor):
    X = draw(4096)
    X -= np.median(X, 0)
    expected = np.diag(stream(X, 32).Q)
    X[:32] *= factor
    np.testing.assert_allclose(np.diag(stream(X, 32).Q), expected, rtol=0.15)


def test_an_offset_that_32_bits_cannot_resolve_is_refused():
    X = np.random.default_rng(0).standard_normal((32, P)) + 1.7e9
    with pytest.raises(ValueError, match="Subtract the offset"):
        tj.RunningEstimate.init(P, np.float32).update(X)


def test_outliers_in_a_discrete_column_do_not_inflate_it():
    X, rng = draw(8192), np.random.default_rng(1)
    X[:, 0] = np.where(rng.random(len(X)) < 0.01, 1e6, rng.random(len(X)) < 0.3)
    full = tj.solve(X, location="joint", normalize="gaussian")
    assert stream(X, 8).Q[0, 0] == pytest.approx(float(full.Q[0, 0]), rel=0.2)


@settings(max_examples=60)
@given(
    st.lists(
        st.lists(
            st.sampled_from([0.0, 1.0])
            | st.floats(width=32, allow_nan=False, allow_infinity=False),
            min_size=P,
            max_size=P,
        ),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from([1, 2, 5, 32]),
    st.sampled_from([0.1, 3.0, 50.0, np.inf]),
    st.sampled_from([0.0, 0.1, 1.0]),
    st.sampled_from([1e-6, 1.0, 1e6]),
)
def test_q_is_positive_definite_for_any_finite_rows(rows, size, half_life, shrinkage, weight):
    state = stream(np.tile(rows, (20, 1)), size, None, half_life, shrinkage, weight, "float32")
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    np.testing.assert_array_equal(state.Q, state.Q.T)
    np.linalg.cholesky(state.Q)


def test_weights_act_as_repeated_rows():
    X, weights = draw(1024), np.arange(1024) % 4
    for half_life in (np.inf, HALF_LIFE):
        weighted = stream(X, 16, half_life=half_life, weights=weights)
        repeated = stream(np.repeat(X, weights, 0), 24, half_life=half_life)
        assert_near(weighted, 1.03, np.linalg.cholesky(repeated.Q), repeated.location)
        assert weighted.count == pytest.approx(repeated.count)


def test_rows_that_count_for_nothing():
    X = draw(ROWS)
    for state in (tj.RunningEstimate.init(P), stream(draw(256, 1))):
        assert_same(state.update(X[:0], half_life=5), state)
        assert_same(stream(X, state=state, half_life=5.0, weights=0), state)
        assert_same(state.update(X[0]), stream(X[:1], state=state), 1e-9)
        spoiled, weights = X.copy(), np.ones(ROWS)
        spoiled[-1, 0], spoiled[-2, 1], weights[-3], weights[-4] = np.nan, np.inf, -1, np.nan
        assert_same(stream(spoiled, state=state, weights=weights), stream(X[:-4], state=state))


def test_32_bits_go_on_past_their_last_exact_count():
    fields = np.float32(ROOT @ ROOT.T), np.zeros(P, np.float32), np.float32(2**25)
    state = stream(draw(2048, centre=UNITS), state=tj.RunningEstimate(*fields))
    assert state.count == 2**25 + 2048 and (state.location > 0).all()
    assert_near(state, 1.001, centre=0)


def test_a_named_axis_pools_the_rows_and_batch_axes_do_not():
    X, weights = draw(ROWS), np.arange(ROWS) // 8 * 1.0
    parts = X.reshape(4, 8, P), weights.reshape(4, 8)

    def update(state, X, weights):
        return state.update(X, weights, 20.0, axis_name="parts")

    pooled = jax.jit(jax.vmap(update, (None, 0, 0), None, axis_name="parts"))
    for state in (tj.RunningEstimate.init(P), stream(draw(256, 1))):
        expected = stream(X, state=state, half_life=20.0, weights=weights)
        assert_same(pooled(state, *parts), expected, 1e-9)
    separate = state.update(*parts, half_life=[5, 10, 20, 40])
    assert separate.whiten(parts[0]).shape == (4, 8, P)
    expected = stream(X[16:24], state=state, half_life=20.0, weights=2)
    assert_same(jax.tree.map(lambda a: a[2], separate), expected, 1e-9)


def test_shard_map_accepts_the_pooled_state_as_replicated():
    update = jax.shard_map(
        lambda X: tj.RunningEstimate.init(P).update(X, half_life=20, axis_name="rows"),
        mesh=jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,)),
        in_specs=jax.P("rows"),
        out_specs=jax.P(),
    )
    assert jax.eval_shape(update, draw(ROWS)).Q.shape == (P, P)


def test_gradients():
    def loss(X, weights):
        state = tj.RunningEstimate.init(P).update(X, weights, 20.0, 0.1)
        return state.Q.sum() + state.location.sum()

    both = jax.jit(jax.value_and_grad(loss))
    X, tangent, weights = draw(9) / UNITS, draw(9, 1, np.eye(P), 0), np.arange(9.0)
    slope = (both(X + 1e-6 * tangent, weights)[0] - both(X - 1e-6 * tangent, weights)[0]) / 2e-6
    assert np.vdot(both(X, weights)[1], tangent) == pytest.approx(float(slope), rel=1e-4)
    X[0], X[1:, 0], X[2] = np.nan, 0, 1e100
    for rows in (X, np.zeros_like(X)):
        assert np.isfinite(both(rows, weights)[1]).all()


def test_whitening_by_a_state_built_by_hand():
    Q, X = tj.datasets.toeplitz(P, 0.5), draw(ROWS, root=np.eye(P), centre=1)
    state = tj.RunningEstimate(Q, np.ones(P), 100)
    values, vectors = np.linalg.eigh(Q)
    Z = (X - 1) @ np.linalg.inv(np.linalg.cholesky(Q)).T
    assert_close(state.whiten(X), Z)
    assert_close(state.whiten(X, "zca"), (X - 1) @ (vectors / values**0.5) @ vectors.T)
    assert_close(state.mahalanobis(X[0]), (Z[0] ** 2).sum())
    assert repr(state.update(X[0])) == "RunningEstimate(Q=float64[4, 4], count=101)"


def test_the_state_keeps_its_types_and_its_program():
    state = tj.RunningEstimate.init(P).update(np.ones(P))
    with jax.no_tracing():
        state = state.update([1, 2, 3, 4], 2, shrinkage=0.5).update(np.ones(P, jnp.bfloat16))
    assert [(a.dtype, a.weak_type) for a in jax.tree.leaves(state)] == [(np.float64, False)] * 3


def test_pickles_and_exports():
    state = stream(draw(256))
    saved = pickle.dumps(state)
    assert_same(pickle.loads(saved), state)
    with jax.enable_x64(False):
        assert_same(pickle.loads(saved), state)
    exported = jax.export.export(jax.jit(lambda state: state))(state)
    assert_same(jax.export.deserialize(exported.serialize()).call(state), state)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": np.ones((2, P + 1))}, "must have 4 columns"),
        ({"X": np.full((2, P), np.nan)}, r"weights=np\.isfinite"),
        ({"X": jnp.full((2, P), np.inf)}, "NaN or infinity"),
        ({"X": np.full((2, P), 1e300)}, "too large for float32"),
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [1, 1, 1]}, "one for each row"),
        ({"half_life": 0}, "positive number of rows"),
        ({"half_life": np.nan}, "positive number of rows"),
        ({"shrinkage": 1.5}, r"\[0, 1\]"),
        ({"shrinkage": "auto"}, r"\[0, 1\]"),
        ({"X": np.ones((3, 2, P)), "half_life": [1, 2]}, "broadcast"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        tj.RunningEstimate.init(P, "float32").update(**{"X": np.ones((2, P))} | options)


def test_bad_types_and_traced_options():
    with pytest.raises(TypeError, match=r"init\(p, complex\)"):
        tj.RunningEstimate.init(P).update(np.ones(P, complex))
    with pytest.raises(TypeError, match="float32"):
        tj.RunningEstimate.init(P, int)
    for options in ({"half_life": -1.0}, {"shrinkage": 2.0}):
        assert np.isnan(stream(draw(ROWS), **options).Q).all()
