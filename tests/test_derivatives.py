"""Implicit derivatives must match finite differences and unrolled iterations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import N, P, assert_close, sample, with_gaps

import tyler_jax as tj


def outputs(arguments, **options):
    """Return every differentiable field of the result as one real vector."""
    result = tj.solve(**arguments, **options, tol=1e-12)
    probe = sample(9, 3, complex_=jnp.iscomplexobj(result.Q))
    parts = [result.Q, result.Q_inv, result.whitener, result.location, result.f, result.shrinkage]
    parts += [] if result.df is None else [result.df]
    parts.append(result.mahalanobis(probe))
    return jnp.concatenate([side(a).ravel() for a in parts for side in (jnp.real, jnp.imag)])


def direction(arguments, seed=0):
    """Return a random tangent with the structure of `arguments`."""
    rng = np.random.default_rng(seed)

    def like(a):
        real = rng.standard_normal(np.shape(a))
        return np.asarray(real + 1j * rng.standard_normal(a.shape) if np.iscomplexobj(a) else real)

    return jax.tree.map(like, arguments)


def difference(function, arguments, tangent, h=1e-5):
    """Return the central finite difference of a function along a tangent."""
    moved = [jax.tree.map(lambda a, t, s=s: a + s * t, arguments, tangent) for s in (h, -h)]
    return jax.tree.map(
        lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * h), *map(function, moved)
    )


def pairing(cotangent, tangent):
    """Return the real inner product of a cotangent and a tangent."""
    products = jax.tree.map(lambda g, t: np.sum(np.asarray(g) * t).real, cotangent, tangent)
    return float(sum(jax.tree.leaves(products)))


@pytest.mark.parametrize(
    ("complex_", "given", "options"),
    [
        (False, ["location"], {"variant": "gafw"}),
        (True, ["location"], {"normalize": "det"}),
        (False, ["shrinkage"], {"location": "joint", "normalize": "det"}),
        (True, [], {"location": "joint", "normalize": "gaussian"}),
        (True, ["shrinkage"], {"location": "median"}),
        (False, [], {"location": "median", "shrinkage": "auto", "normalize": "gaussian"}),
        (True, ["family", "shrinkage"], {"location": "joint"}),
        (False, ["huber"], {"location": "joint", "rank": 3}),
        (False, [], {"family": tj.StudentT(), "location": "joint", "nan_policy": "marginalize"}),
        (True, [], {"location": "median", "nan_policy": "marginalize", "normalize": "gaussian"}),
        (True, ["location"], {"rank": 2, "nan_policy": "omit"}),
    ],
    ids=str,
)
def test_forward_and_reverse_match_finite_differences(complex_, given, options):
    X = sample(complex_=complex_) * [1, 2, 3, 4]
    extras = {"location": X[0] / 9, "shrinkage": np.array(0.2)}
    extras |= {"family": tj.StudentT(np.array(3.0)), "huber": tj.Huber(np.array(0.7))}
    X = with_gaps(X) if "nan_policy" in options else X
    weights = np.random.default_rng(0).uniform(0.5, 2, N)
    arguments = {
        "X": X,
        "weights": weights,
        **{name.replace("huber", "family"): extras[name] for name in given},
    }
    tangent = direction(arguments)

    @jax.jit
    def derivatives(arguments):
        value, linear = jax.linearize(lambda a: outputs(a, **options), arguments)
        cotangent = jnp.cos(jnp.arange(len(value), dtype=float))
        return value, linear(tangent), cotangent, jax.linear_transpose(linear, arguments)(cotangent)

    _, forward, cotangent, (reverse,) = derivatives(arguments)
    expected = difference(lambda a: derivatives(a)[0], arguments, tangent)
    np.testing.assert_allclose(forward, expected, rtol=1e-4, atol=1e-6)
    assert pairing(reverse, tangent) == pytest.approx(pairing(cotangent, expected), rel=1e-5)
    assert not np.asarray(reverse["X"])[np.isnan(X)].any()


def test_the_derivative_at_an_automatic_rank_is_that_at_this_rank():
    X, turn = sample() - sample().mean(1, keepdims=True), direction(np.eye(P))
    tangent = X @ turn

    def fit(X):
        return tj.solve(X, rank="auto", tol=1e-12).Q_inv

    assert_close(
        jax.jit(lambda X: jax.jvp(fit, (X,), (tangent,))[1])(X), difference(fit, X, tangent), 1e-5
    )


@pytest.mark.parametrize(
    ("complex_", "options"),
    [(True, {}), (False, {"location": "joint", "shrinkage": "auto", "normalize": "gaussian"})],
    ids=str,
)
def test_second_derivatives(complex_, options):
    arguments = {"X": sample(complex_=complex_) * [1, 2, 3, 4]}
    tangent = direction(arguments)
    gradient = jax.grad(lambda a: jnp.sin(outputs(a, **options) / 9).sum())
    both = jax.jit(lambda a: jax.jvp(gradient, (a,), (tangent,)))
    expected = difference(lambda a: both(a)[0], arguments, tangent, 1e-6)
    assert_close(both(arguments)[1]["X"], expected["X"], 1e-4)


def test_a_batch_that_shares_arrays_and_a_jacobian_by_rows():
    X, centre = np.stack([sample(0), sample(1)]), np.full(P, 0.1)

    def fit(arguments):
        return tj.solve(X, **arguments, family=tj.StudentT(3.0), tol=1e-12).Q[:, 0]

    arguments = {"location": centre, "weights": np.linspace(1, 2, N)}
    tangent, jacobian = direction(arguments), jax.jit(jax.jacrev(fit))(arguments)
    moved = sum(np.asarray(jacobian[name]) @ tangent[name] for name in arguments)
    assert_close(moved, difference(fit, arguments, tangent), 1e-6)


def test_reverse_over_reverse():
    slope, step = jax.grad(lambda X: (tj.solve(X, tol=1e-12).Q * PROBE).sum()), sample(1)
    both = jax.jit(lambda X: jax.vjp(slope, X)[1](step)[0])
    assert_close(both(sample()), difference(unrolled_gradient, sample(), step), 1e-5)


def unrolled(X):
    """Return Tyler's estimator after 100 fixed-point steps that JAX can differentiate."""

    def step(Q, _):
        T = (X / (X * jnp.linalg.solve(Q, X.T).T).sum(1, keepdims=True)).T @ X
        return T * P / jnp.trace(T), None

    return jax.lax.scan(step, jnp.eye(P), length=100)[0]


PROBE = np.arange(P * P, dtype=float).reshape(P, P)


@jax.jit
@jax.grad
def gradient(X, weights):
    return (jax.checkpoint(lambda X: tj.solve(X, weights=weights).Q)(X) * PROBE).sum()


@jax.jit
@jax.grad
def unrolled_gradient(X):
    return (unrolled(X) * PROBE).sum()


@pytest.mark.smoke
def test_gradient_under_checkpoint_matches_unrolled_iterations():
    assert_close(gradient(sample(), np.ones(N)), unrolled_gradient(sample()))


def test_gradient_at_the_identity():
    X = np.concatenate([np.linalg.qr(sample(seed, P))[0] for seed in range(N // P)])
    assert_close(tj.solve(X).Q, np.eye(P))
    assert_close(gradient(X, np.ones(N)), unrolled_gradient(X))


@pytest.mark.smoke
def test_zero_and_masked_rows_have_gradient_zero():
    X, weights = sample(), np.ones(N)
    X[0], X[1], weights[1:3] = 0, np.nan, 0
    result = np.asarray(gradient(X, weights))
    assert not result[:3].any()
    assert_close(result[3:], unrolled_gradient(X[3:]))


def test_no_estimator_or_no_unique_one_gives_nan():
    repeated_rows, split = sample(), sample()
    repeated_rows[:20] = repeated_rows[0]
    split[:30, :2] = split[30:, 2:] = 0
    for X in (repeated_rows, split):
        assert np.isnan(gradient(X, np.ones(N))).any()


def test_a_failed_member_that_the_loss_masks_leaves_the_gradient_finite():
    X = np.stack([sample(0), sample(1)])
    X[1, :, 0] = 0

    def loss(X):
        result = tj.solve(X)
        return jnp.where(result.converged[:, None, None], result.Q * PROBE[None], 0).sum()

    assert_close(jax.jit(jax.grad(loss))(X), [unrolled_gradient(X[0]), np.zeros((N, P))])


def test_the_median_on_a_data_point_moves_with_it():
    X = sample()
    X[:20] = 0.1
    tangent = np.asarray(direction(X))
    tangent[:20] = tangent[0]
    moved = jax.jit(lambda X: jax.jvp(tj.spatial_median, (X,), (tangent,))[1])(X)
    assert_close(moved, tangent[0])


USES = {
    "whiten": lambda fit, H: fit.whiten(H)[:, 0, 0],
    "mahalanobis": lambda fit, H: fit.mahalanobis(H)[:, 0],
    "impute": lambda fit, H: fit.impute(H + with_gaps(np.zeros((1, N, P))))[:, :, 0].sum(1),
    "objective": lambda fit, H: tj.objective(H, fit.Q + jnp.eye(P)[None]),
}


@pytest.mark.parametrize("method", USES)
def test_a_masked_failure_stays_out_of_the_gradient_of_a_shared_weight(method):
    X, weight = np.stack([sample(0), sample(1)]), np.eye(P) + sample(2, P) / 9
    X[1, :20] = X[1, 0]

    @jax.jit
    @jax.value_and_grad
    def loss(weight, X, masks):
        H = X @ weight[None]
        fit = tj.solve(H, tol=1e-12)
        return jnp.where(fit.converged | ~masks, USES[method](fit, H), 0).sum()

    step, masks = sample(3, P), np.array(True)
    slope = difference(lambda weight: loss(weight, X, masks)[0], weight, step)
    assert np.vdot(loss(weight, X, masks)[1], step) == pytest.approx(slope, rel=1e-5)
    assert np.isnan(loss(weight, X, ~masks)[1]).any()


def test_a_masked_member_with_no_variance_leaves_the_gradient_finite():
    def loss(X):
        return tj.solve(X, shrinkage=0.1, normalize="variance").Q[0, 0, 0]

    X = np.stack([sample(0), np.zeros((N, P)), np.ones((N, P))])
    gradient = jax.jit(jax.grad(loss))(X)
    assert np.vdot(gradient[0], X[0]) == pytest.approx(2 * loss(X[:1])) and not gradient[1:].any()


def test_a_masked_row_with_nan_stays_out_of_the_gradient():
    rows = with_gaps(sample(1))
    complete = ~np.isnan(rows).any(1)
    total = jax.jit(jax.grad(lambda X, Y: (tj.solve(X).mahalanobis(Y)).sum(where=complete)))
    assert_close(total(sample(), rows), total(sample(), np.nan_to_num(rows)))


def test_a_masked_member_that_is_invalid_or_empty_at_a_lower_rank():
    X = np.stack([sample(0), sample(1), np.zeros((N, P))])
    X[1, :25] = np.inf

    def loss(shift):
        fit = tj.solve(X + shift[None], rank=3, location="joint")
        return jnp.where(fit.converged, fit.Q[:, 0, 1], 0).sum()

    both, step = jax.jit(jax.value_and_grad(loss)), sample(3)
    slope = difference(lambda shift: both(shift)[0], 0 * step, step, 1e-3)
    assert np.vdot(both(0 * step)[1], step) == pytest.approx(slope, rel=1e-3)
