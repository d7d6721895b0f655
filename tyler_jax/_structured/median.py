"""The spatial median by products with the rows alone, for data with many columns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backends import jax_backend
from .._core.options import Limits
from .._linalg.dense import abs2, epsilon, mm
from .._linalg.elementary import divide, exp
from .._linalg.krylov import linear_solve, ravel_as_real
from .._linalg.rows import first_row, normalize_weights, safe_log, safe_reciprocal
from .._runtime.branching import batched_cond
from .._status import Status
from .._thresholds import MEDIAN_MAX_STEPS, ROUNDING_SLACK
from . import lbfgs


def spatial_median(X: Array, w: Array, tol: Array) -> tuple[Array, Array]:
    """Return the point with the least weighted sum of distances to finite rows, and a status.

    The weights sum to 1. The method is L-BFGS, preconditioned by Weiszfeld's step.
    """
    rows, weights, tol = lax.stop_gradient((X, w, tol))
    sizes = abs(rows).max(1)
    typical = exp(mm(weights, safe_log(sizes)))
    row_scales = divide(1, jnp.clip(sizes, typical, 1 / jnp.finfo(sizes.dtype).tiny))
    # The start is a mean in which huge rows count little.
    start, unravel = ravel_as_real(exact_mean(rows, normalize_weights(weights * row_scales)))

    def evaluate(x: Array, _: Array, __: Array) -> tuple[lbfgs.Point, Callable[[Array], Array]]:
        score, r, harmonic_mean = _score(rows, weights, unravel(x), row_scales)
        f, gradient, eps = mm(weights, r), -ravel_as_real(score)[0], epsilon(x)
        error = eps * (1 + jnp.linalg.norm(x * safe_reciprocal(harmonic_mean)))
        certificate = _residual(score, r, weights), error, jnp.bool_(False)
        point = lbfgs.Point(x, r, f, ROUNDING_SLACK * eps * f, gradient, *certificate)
        return point, lambda gradient: harmonic_mean * gradient

    limits = Limits(tol, jnp.int32(MEDIAN_MAX_STEPS))
    point, _, status = lbfgs.minimize(evaluate, start, weights, limits)

    # The iterates only approach a median that lies on a row, so the nearest row is tried.
    def try_nearest_row() -> tuple[Array, Array]:
        r = jnp.where(weights > 0, point.state, jnp.inf)
        row = first_row(rows, r == r.min())
        holds = _residual(*_score(rows, weights, row, row_scales)[:2], weights) <= tol
        return jnp.where(holds, row, unravel(point.x)), jnp.where(holds, 0, status)

    mu, status = batched_cond(status != 0, try_nearest_row, lambda: (unravel(point.x), status))
    return _differentiable(mu, X, w, row_scales, status != Status.MAX_STEPS.value), status


def exact_mean(X: Array, w: Array) -> Array:
    """Return the mean for weights that sum to 1. In a constant column it is exactly that value."""
    origin = lax.stop_gradient(first_row(X, w == w.max()))
    return origin + (w[:, None] * (X - origin)).sum(0)


def _score(X: Array, w: Array, mu: Array, row_scales: Array) -> tuple[Array, Array, Array]:
    """Return the mean of the unit rows about μ, the rows' distances, and their harmonic mean.

    Each row is multiplied by its scale before it is squared, so that nothing overflows.
    """
    squares = abs2((X - mu) * row_scales[:, None]).sum(1)
    r = jnp.where(squares > 0, divide(jnp.sqrt(jnp.where(squares > 0, squares, 1)), row_scales), 0)
    k = w * safe_reciprocal(r)
    return (k[:, None] * (X - mu)).sum(0), r, safe_reciprocal(k.sum())


def _residual(score: Array, r: Array, w: Array) -> Array:
    """Return the least norm of a subgradient: the score's, less the weight of the rows at μ."""
    return jnp.maximum(jnp.linalg.norm(score) - jnp.where(r == 0, w, 0).sum(), 0)


@jax.custom_jvp
def _differentiable(mu: Array, X: Array, w: Array, row_scales: Array, trusted: Array) -> Array:
    """Return μ, with the derivative of the spatial median of X. That is NaN unless `trusted`."""
    return mu


@_differentiable.defjvp
@jax_backend.ignore_float_errors()
def _median_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (_, X, w, row_scales, trusted), mu = primals, _differentiable(*primals)

    def weiszfeld_step(X: Array, w: Array, mu: Array) -> Array:
        score, r, harmonic_mean = _score(X, w, mu, row_scales)
        on_row = lax.stop_gradient(normalize_weights(jnp.where(r == 0, w, 0)))
        to_row = mm(on_row.astype(X.dtype), X) - mu  # A median that lies on a row stays on it.
        return jnp.where(on_row.any(), to_row, lax.stop_gradient(harmonic_mean) * score)

    rhs = jax.jvp(lambda X, w: weiszfeld_step(X, w, mu), (X, w), tangents[1:3])[1]
    jacobian = jax.linearize(lambda mu: -weiszfeld_step(X, w, mu), mu)[1]
    return mu, linear_solve(jacobian, rhs, definite=True, trusted=trusted)
