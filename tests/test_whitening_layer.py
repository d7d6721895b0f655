"""The Flax layer, against Tyler's equation in NumPy and against `nnx.BatchNorm`."""

import inspect
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.linalg
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st

import tyler_jax as tj
from examples import train_whitening
from tyler_jax._core import implicit
from tyler_jax._layers import whitening
from tyler_jax.flax import Whitening

pytestmark = pytest.mark.front_end

N, P = 48, 8
PROBE = np.random.default_rng(0).standard_normal((N, P), np.float32)


def batch(seed=0, n=N, p=P):
    return np.float32(tj.datasets.student_t(seed, n, p, df=5, correlation=0.5) * 3 + 2)


def layer_of(p=P, **options):
    return Whitening(p, **{"group_size": 4, "momentum": 0.5} | options)


def trained(**options):
    layer = layer_of(**options)
    for seed in range(12):
        layer(batch(seed), mask=np.ones(N))
    return layer


def averages(layer):
    return [np.asarray(a[...]) for a in (layer.location, layer.Q, layer.whitener)]


def reference_fit(x, weights=None):
    fit = tj.solve(
        np.float64(x), location="median", weights=weights, shrinkage=0.1, normalize="gaussian"
    )
    return np.asarray(fit.location), np.asarray(fit.Q)


def zca(x, location, Q):
    return (x - location) @ np.linalg.inv(scipy.linalg.sqrtm(Q + 1e-5 * np.eye(len(Q))))


def reference(x, group_size=4, weights=None):
    groups = np.split(x, range(group_size, x.shape[1], group_size), 1)
    return np.hstack([zca(group, *reference_fit(group, weights)) for group in groups])


@nnx.jit
def output_and_gradients(layer, x, weights):
    def loss(layer, x):
        y = layer(x, mask=weights)
        return (y * PROBE).sum(), y

    return nnx.grad(loss, argnums=(0, 1), has_aux=True)(layer, x)[::-1]


def test_it_has_the_defaults_of_batch_normalisation():
    ours, theirs = (inspect.signature(c.__init__).parameters for c in (Whitening, nnx.BatchNorm))
    for name in "use_running_average axis momentum epsilon dtype param_dtype axis_name".split():  # noqa: SIM905
        assert ours[name].default == theirs[name].default
    x = batch()
    np.testing.assert_allclose(
        Whitening(P, use_running_average=True)(x), x / np.sqrt(1 + 1e-5), rtol=1e-6
    )
    assert "running averages" in nnx.view_info(Whitening(P))
    bare = Whitening(P, use_scale=False, use_bias=False)
    assert not nnx.state(bare, nnx.Param) and len(nnx.state(bare, nnx.BatchStat)) == 5


def test_training_whitens_each_group_and_evaluation_uses_the_averages():
    x, layer = batch(p=6), layer_of(6, momentum=0.75, bias_init=nnx.initializers.ones)
    layer.scale[...] *= 2
    np.testing.assert_allclose(layer(x), 2 * reference(x) + 1, atol=5e-3)
    fits, new = [reference_fit(x[:, :4]), reference_fit(x[:, 4:])], batch(1, p=6)
    expected = [
        zca(group, location / 4, 0.75 * np.eye(len(Q)) + Q / 4)
        for group, (location, Q) in zip((new[:, :4], new[:, 4:]), fits, strict=True)
    ]
    view, before = nnx.view(layer, use_running_average=True), averages(layer)
    outputs = [layer(new, True), view(new), [view(row) for row in new]]
    layer.eval()
    for y in *outputs, layer(new):
        np.testing.assert_allclose(y, 2 * np.hstack(expected) + 1, atol=5e-3)
    np.testing.assert_equal(averages(layer), before)
    assert not re.search("while|scan|tyler", str(jax.make_jaxpr(view)(new)))
    assert layer.num_batches[...].tolist() == [1, 1] and layer.failure_rate == 0


@pytest.mark.all_backends
@pytest.mark.smoke
@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_the_gradient_is_that_of_the_converged_fit(variant):
    x, weights = batch(), np.float32(np.arange(N) % 4 * np.linspace(1, 2, N))
    y, (of_layer, of_x) = output_and_gradients(layer_of(variant=variant), x, weights)
    np.testing.assert_allclose(y, reference(x, weights=weights), atol=5e-3)
    np.testing.assert_allclose(of_layer["scale"][...], (y * PROBE).sum(0), rtol=1e-4, atol=1e-4)
    step = 1e-4 * np.float64(batch(1))
    ahead, behind = ((reference(x + s, weights=weights) * PROBE).sum() for s in (step, -step))
    assert np.vdot(of_x, step) == pytest.approx((ahead - behind) / 2, rel=1e-2)


def only(rows):
    return np.float32(np.arange(N) < rows)


def with_columns(x, value, columns=np.s_[:]):
    x[:, columns] = value
    return x


HARD_BATCHES = {  # The rows, their weights, and whether a fit exists.
    "a dead feature": (with_columns(batch(), 0, 1), only(N), True),
    "one live feature in each group": (with_columns(batch(), 7, [1, 2, 3, 5, 6, 7]), only(N), True),
    "fewer rows than features": (batch(), only(3), True),
    "0/1 features": (np.float32(batch() > 4), only(N), True),
    "a wild row": (np.vstack([batch()[1:], np.float32([[3e38, -3e38] * 4])]), only(N), True),
    "masked NaN": (np.where(only(30)[:, None], batch(), np.nan), only(30), True),
    "zeros": (0 * batch(), only(N), False),
    "a constant": (with_columns(batch(), 1e6), only(N), False),
    "one row": (batch(), only(1), False),
    "no row": (batch(), only(0), False),
    "a scatter that overflows": (batch() * 1e30, only(N), False),
    "a scatter that underflows": (batch() * 1e-30, only(N), False),
    "a negative weight": (batch(), only(N) - 2 * only(1), False),
}


@pytest.mark.all_backends
@pytest.mark.parametrize("name", HARD_BATCHES)
def test_a_hard_batch_gives_finite_results_and_does_no_harm(name):
    (x, weights, has_fit), layer, new = HARD_BATCHES[name], trained(), batch(99)
    before, old_output = averages(layer), layer(new, True)
    results = output_and_gradients(layer, x, weights)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(results))
    assert layer.num_failures[...].tolist() == [0 if has_fit else 1] * 2
    if has_fit:  # Half of the averages is this batch's.
        assert 0.5 < layer(new, True).std() / old_output.std() < 2
    else:
        np.testing.assert_equal(averages(layer), before)
        assert layer.failure_rate == pytest.approx(1 / 13)


@pytest.mark.all_backends
@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(-38, 38), st.floats(0, 1), st.integers(0, N))
def test_outputs_and_gradients_are_always_finite(seed, exponent, zeros, rows):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** (exponent * rng.random(rng.choice([(N, 1), (1, P), (1, 1)])))
    x = np.float32(np.clip(batch(seed) * sizes * (rng.random((N, P)) >= zeros), -3e38, 3e38))
    layer = layer_of()
    results = output_and_gradients(layer, x, only(rows)), layer(x, True), averages(layer)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(results))


def test_a_failed_solve_or_derivative_leaves_a_finite_gradient(monkeypatch):
    x, layer = with_columns(batch(), 0, 1), layer_of(shrinkage=0)
    y = layer(x)
    np.testing.assert_array_equal(y[:, :4], layer(x, True)[:, :4])
    assert layer.num_failures[...].tolist() == [1, 0]
    monkeypatch.setattr(implicit, "linear_solve", lambda _, b, **__: jax.tree.map(poisoned, b))

    def poisoned(a):
        return a * jnp.nan

    assert np.isfinite(output_and_gradients(layer_of(max_steps=77), x, None)[1][1]).all()
    whitening.fit_batch.clear_cache()


def test_units_that_wake_are_not_magnified():
    layer = layer_of(momentum=0.0)
    layer(with_columns(batch(), 2, [1, 2, 3, 5, 6, 7]), mask=np.ones(N))
    spreads = layer(batch(1), True).std(0)
    assert spreads.max() / spreads[0] < 1.3 * (4 / 0.1) ** 0.5


def test_clip_shortens_only_the_long_rows_of_each_group():
    x = batch(p=6) * np.float32([[1e25], [0]] + [[1]] * (N - 2))
    plain, clipped = (layer_of(6, use_running_average=True, clip=c) for c in (None, 3))
    for columns in np.s_[:4], np.s_[4:]:
        y = np.float64(plain(x))[:, columns]
        sizes = np.sqrt((y * y).mean(1, keepdims=True))
        assert 2 < (sizes > 3).sum() < N - 2
        np.testing.assert_allclose(clipped(x)[:, columns], y / np.maximum(sizes / 3, 1), rtol=1e-5)
    assert np.isfinite(jax.jit(jax.grad(lambda x: (clipped(x) ** 2).sum()))(x)).all()


def test_small_batches_and_offsets_evaluate_as_they_train():
    layer = layer_of(momentum=0.97)
    for seed in range(600):
        layer(batch(seed) + 1e4, mask=only(3))
    assert layer.failure_rate < 0.01 and 0.7 < layer(batch() + 1e4, True).std() < 1.5


def test_a_group_that_is_always_constant_is_centred_until_it_varies():
    x, layer = with_columns(batch(), 1e3, np.s_[4:]), layer_of()
    for _ in range(30):
        assert not layer(x, mask=np.ones(N))[:, 4:].any()
    np.testing.assert_allclose(layer(x, True)[:, 4:], 0, atol=1e-3)
    layer(batch(), mask=np.ones(N))
    assert abs(layer.location[...]).max() < 3


def test_images_masks_and_bfloat16():
    x = batch().astype(jnp.bfloat16)
    images, kept = x.reshape(4, 3, 4, P).transpose(0, 3, 1, 2), np.arange(4) < 3
    layer = layer_of(axis=1, method="cholesky", dtype=jnp.bfloat16)
    rows = np.float64(x)[:, 4:]
    location, Q = reference_fit(rows[:36])
    expected = np.linalg.solve(np.linalg.cholesky(Q), (rows - location).T).T
    for mask in kept[:, None, None, None], np.broadcast_to(kept[:, None, None], (4, 3, 4)):
        y = layer(images, mask=mask)
        assert y.dtype == jnp.bfloat16 and layer.Q[...].dtype == jnp.float32
        ours = np.float64(y).transpose(0, 2, 3, 1).reshape(N, P)[:, 4:]
        np.testing.assert_allclose(ours, expected, rtol=1e-2, atol=1e-2)
    assert layer_of()(x, True).dtype == jnp.float32
    assert np.isfinite(layer_of(dtype=jnp.float16)(batch() * 1e9, True)).all()
    halved = layer_of()
    for average in halved.location, halved.Q, halved.whitener:
        average.set_value(average[...].astype(jnp.bfloat16))
    np.testing.assert_allclose(halved(x, mask=np.ones(N)), reference(np.float64(x)), atol=5e-3)
    assert halved.Q[...].dtype == jnp.bfloat16
    assert layer_of()(np.zeros((0, P))).shape == (0, P)


def test_vmap_scan_and_remat():
    x, stack = batch(), nnx.vmap(lambda _: layer_of())(jnp.arange(2))

    @nnx.jit
    @nnx.value_and_grad(argnums=1)
    def loss(stack, x):
        step = nnx.scan(nnx.remat(lambda x, layer: layer(x)), out_axes=nnx.Carry)
        return (step(x, stack) * PROBE).sum()

    value, gradient = loss(stack, x)
    assert value == pytest.approx((reference(reference(x)) * PROBE).sum(), abs=0.05)
    assert np.isfinite(gradient).all() and stack.num_batches[...].tolist() == [[1, 1]] * 2
    each = nnx.vmap(lambda layer, x: layer(x))(stack, np.stack([x, 0 * x]))
    np.testing.assert_allclose(each[0], reference(x), atol=5e-3)
    assert stack.num_failures[...].tolist() == [[0, 0], [1, 1]]
    pooled = nnx.vmap(lambda layer, row: layer(row), in_axes=(None, 0), axis_name="rows")
    np.testing.assert_allclose(pooled(layer_of(axis_name="rows"), x), reference(x), atol=5e-3)


@pytest.mark.slow
def test_a_training_pass_exports_for_a_tpu(in_32_bits):
    program = jax.jit(lambda x: output_and_gradients(layer_of(), x, only(N)))
    text = jax.export.export(program, platforms=["tpu"])(batch()).mlir_module()
    assert "callback" not in text and "tyler_jax_kernel" not in text
    assert not re.search(r"tensor<[^>]*f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_its_state_survives_a_checkpoint_and_a_pickle(tmp_path):
    layer, x = trained(), batch(99)
    layer(0 * x, mask=np.ones(N))
    graph, abstract = nnx.split(nnx.eval_shape(layer_of))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", nnx.state(layer))
        checkpointer.wait_until_finished()
        restored = nnx.merge(graph, checkpointer.restore(tmp_path / "state", abstract))
    for copy in restored, pickle.loads(pickle.dumps(layer)):
        np.testing.assert_array_equal(copy(x, True), layer(x, True))
        assert copy.failure_rate == layer.failure_rate > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layer_of(shrinkage="cv"), r"shrinkage must be a number in \[0, 1\]"),
        (lambda: layer_of(momentum=2), "momentum must be"),
        (lambda: layer_of(epsilon=-1), "epsilon must be"),
        (lambda: layer_of(axis=(1, 2)), "axis must be one integer"),
        (lambda: layer_of(clip=0), "clip must be positive"),
        (lambda: layer_of(max_steps=-3), "max_steps must be"),
        (lambda: layer_of()(batch(), mask=-only(1)), "mask must be finite and not negative"),
        (lambda: layer_of(group_size=0), "group_size must be"),
        (lambda: layer_of(method="pca"), "Unknown method"),
        (lambda: layer_of(variant="newton"), "Unknown variant"),
        (lambda: layer_of()(batch(p=7)), "must have 8 features along axis -1"),
        (lambda: layer_of()(batch() * 1j), "real activations"),
        (lambda: layer_of()(batch(), mask=np.ones(5)), r"in the shape \(48,\)"),
        (lambda: layer_of(use_running_average=None)(batch()), "use_running_average is not set"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@jax.numpy_dtype_promotion("standard")  # Flax and optax need both.
@jax.numpy_rank_promotion("allow")
def test_a_network_learns_better_than_with_batch_normalisation_among_outliers(in_32_bits):
    data = train_whitening.digits(0, outliers=0.05)
    ours, theirs = (train_whitening.train(layer, *data) for layer in (Whitening, nnx.BatchNorm))
    assert ours[1][-1] > max(0.94, theirs[1][-1] + 0.01) and ours[0].norm.failure_rate == 0
