"""Whiten groups of features by Tyler's estimator of a batch, and keep its running average."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .._linalg import polar
from .._linalg.dense import diagonal, epsilon, identity_like, mm
from .._linalg.elementary import divide
from .._linalg.factor import inverse_cholesky
from .._linalg.rows import first_row, normalize_rows, subtract
from .._runtime.branching import tree_where
from .._runtime.meshes import on_any_mesh
from .._runtime.nan_gradients import with_finite_derivative
from .._solve import solve
from .._solvers import Variant
from .._thresholds import ROUNDING_SLACK
from .._types import WhiteningMethod
from . import groups

# Centred entries are clipped at this power of the largest float, so that whitening cannot overflow.
# It is far beyond the spread of any batch whose Q is finite.
_MAX_ENTRY_EXPONENT = 0.7
# If most rows lie this many times farther from 0 than from one another, one of them is subtracted,
# as 32 bits could not resolve their median much farther out. A smaller offset is kept, because
# `solve` infers the rows' rounding error from their magnitude.
_LARGE_OFFSET = 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `flax.Whitening` that shape its computation. `axis` is not negative."""

    axis: int
    group_size: int
    shrinkage: float
    method: WhiteningMethod
    variant: Variant
    tol: float | None
    max_steps: int | None
    momentum: float
    epsilon: float
    axis_name: Hashable | None


class Statistics(NamedTuple):
    """The running averages and the counts of a layer. Each has the groups along its first axis."""

    location: Array
    Q: Array
    whitener: Array
    """The matrix that whitens for this Q, by the layer's method and with its epsilon."""
    num_batches: Array
    num_failures: Array


class _Fit(NamedTuple):
    """The estimate from one group's rows in a batch."""

    location: Array
    Q: Array
    converged: Array
    is_constant: Array
    """Whether some rows have weight, and all those are equal to within rounding. `location` is then
    one of them."""
    rank_fraction: Array
    """The fraction of the group's dimensions that so many rows can span."""


def initial_statistics(
    num_features: int, group_size: int, added_variance: float, dtype: DTypeLike
) -> Statistics:
    """Return the statistics before any batch: the location 0 and Q = I."""
    count = -(-num_features // group_size)
    Q = jnp.tile(jnp.eye(group_size, dtype=dtype), (count, 1, 1))
    counts = (jnp.zeros(count, jnp.int32) for _ in range(2))
    location = jnp.zeros((count, group_size), dtype)
    return Statistics(location, Q, Q / (1 + added_variance) ** 0.5, *counts)


@functools.partial(jax.jit, static_argnums=0)
def fit_batch(
    settings: Settings, statistics: Statistics, x: Array, mask: Array | None
) -> tuple[Array, Array, Statistics]:
    """Return each group's location and whitener for a batch, and the updated statistics.

    The mask must have as many axes as x. A group whose solve fails gets its running averages.
    """
    function = functools.partial(_fit_batch, settings)
    return on_any_mesh(function, x, mask, statistics, batch_ndim=0)


@functools.partial(jax.jit, static_argnums=0)
def whiten(axis: int, x: Array, location: Array, whitener: Array, clip: float | None) -> Array:
    """Return x with each group of its features centred and whitened.

    Within each group, a row whose root mean square then exceeds `clip` is shortened to that.
    """

    def transform(x: Array, location: Array, W: Array, clip: Array | None) -> Array:
        rows = groups.to_groups(x, axis, W.shape[-1])
        centred = subtract(rows, location.astype(x.dtype)[:, None])
        limit = float(jnp.finfo(x.dtype).max) ** _MAX_ENTRY_EXPONENT
        centred = jnp.where(jnp.isfinite(rows), jnp.clip(centred, -limit, limit), rows)
        whitened = mm(centred, W.astype(x.dtype).mT)
        if clip is not None:
            sizes = groups.is_feature(x.shape[axis], W.shape[-1]).sum(-1, x.dtype, keepdims=True)
            (unit, length), longest = normalize_rows(whitened), clip * jnp.sqrt(sizes)
            whitened = jnp.where(length[..., None] > longest, unit * longest, whitened)
        return groups.from_groups(whitened, axis, x.shape)

    return on_any_mesh(transform, x, location, whitener, clip, batch_ndim=x.ndim)


def _fit_batch(
    settings: Settings, x: Array, mask: Array | None, statistics: Statistics
) -> tuple[Array, Array, Statistics]:
    size, axis_name = settings.group_size, settings.axis_name
    rows = with_finite_derivative(groups.to_groups(x, settings.axis, size))
    weights = None
    if mask is not None:
        weights = groups.row_weights(mask.astype(x.dtype), settings.axis, x.shape, size)
        weights = with_finite_derivative(weights)
    if axis_name is not None:
        rows, weights = jax.tree.map(lambda a: groups.gather_rows(a, axis_name), (rows, weights))

    def fit_groups(chosen: slice, num_features: int) -> _Fit:
        fit_each = jax.vmap(functools.partial(_fit_group, settings))
        return fit_each(
            rows[chosen, :, :num_features], None if weights is None else weights[chosen]
        )

    num_full, remainder = divmod(x.shape[settings.axis], size)
    fits = [fit_groups(slice(num_full), size)]
    if remainder:
        fits.append(fit_groups(slice(num_full, None), remainder))
    fit = jax.tree.map(lambda *parts: jnp.concatenate(parts), *fits)
    return jax.vmap(functools.partial(_use_fit, settings))(fit, statistics)


def _fit_group(settings: Settings, rows: Array, weights: Array | None) -> _Fit:
    """Fit one group's rows (n, p), and pad the estimate to the size of a full group."""
    p = rows.shape[1]
    counted = jnp.ones(len(rows), bool) if weights is None else weights > 0
    origin, is_constant = _origin(lax.stop_gradient(rows), counted)
    result = solve(
        subtract(rows, origin[None]),
        settings.variant,
        location="median",
        weights=weights,
        shrinkage=jnp.asarray(settings.shrinkage, rows.dtype),
        normalize="gaussian",
        tol=settings.tol,
        max_steps=settings.max_steps,
    )
    converged = result.converged & ~is_constant
    location, Q = tree_where(
        converged, (result.location, result.Q), (jnp.zeros_like(origin), identity_like(result.Q))
    )
    # Where most features are dead, Tyler's shrinkage leaves them far less than this variance, and
    # one that woke would be magnified by hundreds.
    variances = diagonal(Q)
    Q += jnp.diag(jnp.maximum(settings.shrinkage * (variances / p).sum() - variances, 0))
    padding = settings.group_size - p
    return _Fit(
        location=jnp.pad(origin + location, (0, padding)),
        Q=jax.scipy.linalg.block_diag(Q, jnp.eye(padding, dtype=Q.dtype)) if padding else Q,
        converged=converged,
        is_constant=is_constant,
        rank_fraction=divide(jnp.clip(counted.sum(dtype=Q.dtype) - 1, 1, p), p),
    )


def _origin(rows: Array, counted: Array) -> tuple[Array, Array]:
    """Return a point to subtract before the solve, and whether the counted rows are all equal.

    Where the rows have a large offset the point is one of them, and otherwise it is 0.
    """
    # The row of least magnitude cannot be a large outlier. Rows of zeros may be padding.
    sizes = jnp.where(counted & rows.any(1), abs(rows).max(1), jnp.inf)
    row = first_row(rows, counted & (sizes == sizes.min()))
    offsets = abs(rows - row[None])
    is_rounding = (offsets <= ROUNDING_SLACK * epsilon(rows) * abs(row)[None]).all(1)
    is_near = counted & (_LARGE_OFFSET * offsets.max(1) <= abs(row).max())
    is_constant = counted.any() & (is_rounding | ~counted).all()
    return jnp.where(2 * is_near.sum() > counted.sum(), row, 0), is_constant


def _use_fit(settings: Settings, fit: _Fit, old: Statistics) -> tuple[Array, Array, Statistics]:
    """Return one group's location and whitener for this batch, and its updated statistics."""
    location, Q = with_finite_derivative(fit.location), with_finite_derivative(fit.Q)
    whitener = _whitener(settings, Q)
    new = _averaged(settings, lax.stop_gradient(fit), old)
    is_usable = fit.converged & jnp.isfinite(whitener).all() & jnp.isfinite(new.whitener).all()

    # A group that has been constant from the start, as a column of ones is, has only a location.
    follows_constant = fit.is_constant & (old.num_failures == old.num_batches)
    follows_constant &= jnp.isfinite(new.location).all()
    kept = old._replace(
        location=jnp.where(follows_constant, new.location, old.location),
        num_failures=old.num_failures + 1,
    )
    return (
        jnp.where(is_usable | fit.is_constant, location, old.location.astype(Q.dtype)),
        jnp.where(is_usable, whitener, old.whitener.astype(Q.dtype)),
        tree_where(is_usable, new, kept)._replace(num_batches=old.num_batches + 1),
    )


def _averaged(settings: Settings, fit: _Fit, old: Statistics) -> Statistics:
    """Return one group's statistics with a fit blended into its averages."""

    def blend(average: Array, value: Array) -> Array:
        return settings.momentum * average + (1 - settings.momentum) * value.astype(average.dtype)

    # Constant batches before the first fit may have been dummy inputs, so the location's average
    # then restarts from 0.
    is_first_fit = fit.converged & (old.num_failures == old.num_batches) & (old.num_batches > 0)
    location = blend(jnp.where(is_first_fit, 0, old.location), fit.location)
    # A fit to few rows has its variance in their span alone, so the average of such fits would be
    # too small for new rows by `rank_fraction`.
    Q = blend(old.Q, divide(fit.Q, fit.rank_fraction))
    whitener = jnp.where(jnp.isfinite(Q).all(), _whitener(settings, Q), Q)
    return old._replace(location=location, Q=Q, whitener=whitener)


def _whitener(settings: Settings, Q: Array) -> Array:
    W = inverse_cholesky(Q + settings.epsilon * identity_like(Q))
    return polar.hermitian_whitener(W) if settings.method == "zca" else W
