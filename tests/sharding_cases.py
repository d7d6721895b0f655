"""These tests need four CPU devices, so `test_devices.py` runs them in a new process."""

import formulas
import jax
import numpy as np
import pytest
import structured_reference
from formulas import assert_close, sample
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import tyler_jax as tj
from benchmarks.collectives import exchanges

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)

N, P = 400, 6
PROBE = np.arange(P * P, dtype=float).reshape(P, P)


def shard(array, kind):
    """Shard an array's first axis over four devices, on a mesh axis of the given type."""
    mesh = jax.make_mesh((4,), ("axis",), axis_types=(kind,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("axis")))


def compiled_with_gradient(X, **options):
    def loss(X):
        Q = tj.solve(X, **options).Q
        return (Q * np.broadcast_to(PROBE, Q.shape)).sum(), Q

    return jax.jit(jax.grad(loss, has_aux=True)).lower(X).compile()


def assert_matches_finite_difference(gradient, X, function):
    """Assert that a gradient matches a central difference in a random direction."""
    tangent = np.random.default_rng(0).standard_normal(X.shape)
    slope = (function(X + 1e-5 * tangent) - function(X - 1e-5 * tangent)) / 2e-5
    assert np.vdot(np.asarray(gradient), tangent) == pytest.approx((slope * PROBE).sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (AxisType.Auto, {}),
        (AxisType.Explicit, {"variant": "gafw", "family": tj.StudentT(4.0), "shrinkage": 0.1}),
        (
            AxisType.Explicit,
            {"family": tj.StudentT(), "location": "joint", "nan_policy": "marginalize"},
        ),
        (AxisType.Auto, {"variant": tj.Anderson(mixing="weights"), "location": "joint"}),
        (
            AxisType.Explicit,
            {"location": "median", "shrinkage": "auto", "normalize": "gaussian"}
            | {"target": "diagonal"},
        ),
    ],
    ids=str,
)
def test_sharded_rows_are_never_gathered(kind, options):
    X = formulas.with_gaps(sample(0, N, P)) if "nan_policy" in options else sample(0, N, P)
    program = compiled_with_gradient(shard(X, kind), **options)
    gradient, Q = program(shard(X, kind))
    assert 0 < max(e.size for e in exchanges(program.as_text())) <= P * P
    assert gradient.sharding.shard_shape(X.shape) == (N // 4, P)

    def on_one_device(X):
        return np.asarray(tj.solve(X, **options, tol=1e-12).Q)

    assert_close(Q, on_one_device(X))
    assert_matches_finite_difference(gradient, X, on_one_device)


def test_nonlinear_shrinkage_gathers_no_rows():
    def fit(X):
        return tj.solve(X, shrinkage="nonlinear", normalize="variance").Q

    X = shard(sample(0, N, P), AxisType.Explicit)
    program = jax.jit(fit).lower(X).compile()
    assert 0 < max(e.size for e in exchanges(program.as_text())) <= P * P
    assert_close(program(X), fit(np.asarray(X)))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_sharded_batch_exchanges_only_flags(kind):
    X = sample(0, 8 * 50, P).reshape(8, 50, P)
    program = compiled_with_gradient(shard(X, kind))
    gradient, Q = program(shard(X, kind))
    assert all(e.size == 1 for e in exchanges(program.as_text()))
    assert_close(Q, [formulas.tyler(x) for x in X])
    assert_matches_finite_difference(np.asarray(gradient)[5], X[5], formulas.tyler)


def test_vmap_over_a_sharded_batch():
    X = sample(0, 8 * 50, P).reshape(8, 50, P)
    sharded = shard(X, AxisType.Explicit)
    with jax.set_mesh(sharded.sharding.mesh):
        Q = jax.vmap(lambda x: tj.solve(x, "gafw").Q)(sharded)
    assert_close(Q, [formulas.tyler(x) for x in X])


def test_errors_and_distances_with_sharded_rows():
    X = sample(0, N, P)
    result = tj.solve(shard(X, AxisType.Explicit))
    assert_close(result.mahalanobis(shard(X, AxisType.Explicit)), formulas.distances(X, result.Q))
    X[333] = np.nan
    with pytest.raises(ValueError, match="row 333"):
        tj.solve(shard(X, AxisType.Explicit))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_methods_keep_rows_sharded_and_compile_once(kind, caplog):
    X, fit = formulas.with_gaps(sample(1, N, P)), tj.solve(sample(0, N, P))
    rows = shard(X, kind)

    def methods(X):
        return fit.whiten(X), fit.mahalanobis(X), fit.mahalanobis(X, "marginalize"), fit.impute(X)

    for ours, expected in zip(methods(rows), methods(X), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-12)
        assert ours.sharding.shard_shape(ours.shape)[0] == N // 4
    with jax.log_compiles():
        methods(rows)
    assert not [r for r in caplog.records if "Finished XLA compilation" in r.message]


def test_vmap_on_another_device_needs_no_transfer():
    X = jax.device_put(sample(0, N, P)[None], jax.devices()[1])
    with jax.transfer_guard("disallow"):
        Q = jax.vmap(lambda x: tj.solve(x).Q)(X)
    assert Q.devices() == X.devices()


@pytest.mark.parametrize("options", [{"location": "median"}, {"variant": "gafw"}], ids=str)
def test_members_inside_shard_map(options):
    X = sample(0, 8 * 50, P).reshape(8, 50, P)
    sharded, spec = shard(X, AxisType.Explicit), PartitionSpec("axis")

    def loss(X):
        Q = tj.solve(X, **options).Q
        return (Q * PROBE[None]).sum(), Q

    local = jax.shard_map(
        jax.grad(loss, has_aux=True), mesh=sharded.sharding.mesh, in_specs=spec, out_specs=spec
    )
    gradient, Q = jax.jit(local)(sharded)
    centre = options.get("location")
    assert_close(Q, tj.solve(X, location=centre).Q)
    assert_matches_finite_difference(
        gradient, X, lambda X: np.asarray(tj.solve(X, location=centre, tol=1e-12).Q)
    )


def test_sharded_weights_with_unsharded_rows():
    X, weights = sample(0, N, P), np.arange(N) % 3.0
    assert_close(
        tj.solve(X, weights=shard(weights, AxisType.Explicit)).Q, tj.solve(X, weights=weights).Q
    )


@pytest.mark.parametrize("solver", [tj.FPI(), tj.GAFW()], ids=repr)
def test_a_user_written_loop_on_sharded_rows(solver):
    X = sample(0, N, P)
    problem = tj.Problem.from_samples(shard(X, AxisType.Explicit))
    start = solver.init(problem)
    state = jax.jit(solver.step)(problem, start)
    assert state.f < start.f
    assert float(state.f) == pytest.approx(formulas.objective(X, np.asarray(state.Q)))


@pytest.fixture
def nnx():
    """Return `flax.nnx`, or skip the test if Flax cannot be imported with the installed JAX."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.mark.usefixtures("nnx")
def test_the_whitening_layer_evaluates_a_sharded_batch():
    from tyler_jax.flax import Whitening

    layer, x = Whitening(P, use_running_average=True, clip=3), sample(0, 8, P)[:, None, None]
    assert_close(layer(shard(x, AxisType.Explicit)), layer(x))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["explicit", "shard_map"])
def test_the_whitening_layer_pools_a_sharded_batch(nnx, mode):
    from tyler_jax.flax import Whitening

    x, kept = np.float32(sample(0, N, P).reshape(40, 10, P)), np.arange(40)[:, None, None] % 5 > 0
    sharded, spec = shard((x, kept), AxisType.Explicit), PartitionSpec("axis")
    graph, state = nnx.split(Whitening(P, group_size=3, momentum=0.5))

    def forward(state, x, mask, axis_name=None):
        layer = nnx.merge(graph, state, copy=True)
        layer.axis_name = axis_name
        return layer(x, mask=mask), layer.whitener[...]

    def with_gradient(forward):
        def loss(x, mask):
            y, whitener = forward(state, x, mask)
            return jax.numpy.sin(y).sum(), (y, whitener)

        return jax.jit(jax.grad(loss, has_aux=True))

    on_mesh = forward
    if mode == "shard_map":
        on_mesh = jax.shard_map(
            lambda *arrays: forward(*arrays, "axis"),
            mesh=sharded[0].sharding.mesh,
            in_specs=(PartitionSpec(), spec, spec),
            out_specs=(spec, PartitionSpec()),
        )
    with jax.set_mesh(sharded[0].sharding.mesh):
        program = with_gradient(on_mesh).lower(*sharded).compile()
    ours, expected = (
        jax.tree.leaves(r) for r in (program(*sharded), with_gradient(forward)(x, kept))
    )
    for a, b in zip(ours, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=3e-3 * float(abs(b).max()))
    assert ours[1].sharding.shard_shape(x.shape) == (10, 10, P)
    if mode == "explicit":
        assert 0 < max(e.size for e in exchanges(program.as_text())) <= P * P


def test_densities_draws_and_zca_of_a_sharded_batch():
    X, key = sample(0, 8 * 50, P).reshape(8, 50, P), jax.random.key(0)
    fits = tj.solve(X, family=tj.StudentT(4.0))

    def methods(fits, X):
        return fits.log_prob(X), fits.whiten(X, "zca"), fits.sample(key, (2, 3))

    for ours, expected in zip(
        methods(*shard((fits, X), AxisType.Explicit)), methods(fits, X), strict=True
    ):
        assert_close(ours, expected)
    one, rows = jax.tree.map(lambda a: a[0], fits), shard(X[:2].reshape(100, P), AxisType.Explicit)
    assert_close(one.log_prob(rows, [3.0, 4.0]), one.log_prob(np.asarray(rows), [3.0, 4.0]))


@pytest.mark.parametrize(
    "kind", [AxisType.Auto, pytest.param(AxisType.Explicit, marks=pytest.mark.slow)]
)
def test_a_factor_model_gathers_no_rows(kind):
    def fit(X):
        options = {"location": "median", "normalize": "gaussian", "tol": 1e-12}
        return tj.solve_structured(X, tj.Factor(1), **options)

    def loss(X):
        found = fit(X)
        return (found.Q[:P, :P] * PROBE).sum(), found.mahalanobis(X)

    X = structured_reference.sample(tj.Factor(1), n=N, p=40)
    if kind == AxisType.Auto:
        program = jax.jit(lambda X: fit(X).mahalanobis(X)).lower(shard(X, kind)).compile()
        d = program(shard(X, kind))
    else:
        program = jax.jit(jax.grad(loss, has_aux=True)).lower(shard(X, kind)).compile()
        gradient, d = program(shard(X, kind))
        assert_matches_finite_difference(gradient, X, lambda X: np.asarray(fit(X).Q)[:P, :P])
    assert 0 < max(e.size for e in exchanges(program.as_text())) < N
    assert d.sharding.shard_shape(d.shape) == (N // 4,)
    assert structured_reference.true_residual(fit(X), X) < 1e-11
    assert_close(d, fit(X).mahalanobis(X))
