"""The derivative of the spatial median, by the implicit function theorem, as in `implicit.py`.

The equation is that the mean of the unit rows is 0. Where the rows lie near a line, its Jacobian is
nearly singular along that line. That part of the equation then takes the form that
`collinear_median.py` explains, and is rescaled. For other rows the line's direction is 0 here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import Inputs
from .._linalg import passes
from .._linalg.dense import mm, outer, scale
from .._linalg.krylov import linear_solve
from .._linalg.rows import normalize_weights, normalize_whitened_rows, safe_reciprocal
from .._problem import centred, reals_per_entry, row_weights
from .collinear_median import Line, find_line, perpendicular, score_along
from .median import (
    as_real,
    column_weights,
    drop_single_entry_rows,
    finite_row_weights,
    from_real,
    real_mask,
)


class _Linearization(NamedTuple):
    """The Jacobian of the median's equation in real coordinates, and the units of its unknowns."""

    jacobian: Array
    """Minus the Jacobian, which in these units is about I."""
    diagonal: Array
    """The Jacobian's diagonal in a column whose entries are negligible beside the others."""
    radius: Array
    """The unit of a move across the line: the harmonic mean of the rows' distances."""
    stretch: Array
    """The unit of a move along the line, as a multiple of `radius`."""


@jax.custom_jvp
def differentiable_median(mu: Array, inputs: Inputs, trusted: Array) -> Array:
    """Return μ, with the derivative of the spatial median of `inputs`."""
    return mu


@differentiable_median.defjvp
def _median_jvp(
    primals: tuple[Array, Inputs, Array], tangents: tuple[Array, Inputs, Array]
) -> tuple[Array, Array]:
    (_, inputs, trusted), (_, d_inputs, _) = primals, tangents
    mu = differentiable_median(*primals)
    line = _line_at(lax.stop_gradient(inputs._replace(location=mu)))
    _, rhs, (jacobian, diagonal, radius, stretch) = jax.jvp(
        lambda i: _equation(i._replace(location=mu), line), (inputs,), (d_inputs,), has_aux=True
    )
    definite, v = inputs.observed is None, line.direction
    x = linear_solve(lambda x: mm(jacobian, x), rhs, definite=definite, trusted=trusted)
    # The solve's tolerance cannot see a small column. One of Jacobi's steps gives it its digits.
    x = (rhs + mm(jnp.diag(diagonal) - jacobian, x)) * safe_reciprocal(diagonal)
    move = radius * (perpendicular(x, v) + stretch * mm(x, v) * v)
    return mu, from_real(move, mu)


def coincident_rows(inputs: Inputs) -> tuple[Array, Array]:
    """Return the mean offset of the rows that equal the location, and the coordinates they observe.

    A location that lies on a row stays on it under small changes. So in those coordinates its
    equation is that this offset is 0.
    """
    offsets = centred(inputs)
    w = drop_single_entry_rows(row_weights(inputs), inputs.observed)
    w = lax.stop_gradient(jnp.where((offsets == 0).all(1), w, 0))
    totals = column_weights(normalize_weights(w), inputs.observed, offsets.shape[1])
    return scale(_mean_row(offsets, w), safe_reciprocal(totals)), totals > 0


def _mean_row(rows: Array, w: Array) -> Array:
    """Return the weighted mean of the rows. One of weight 0 need not be finite."""
    return scale(jnp.where(w[:, None] > 0, rows, 0), normalize_weights(w)[:, None]).sum(0)


def _weights_and_mask(inputs: Inputs) -> tuple[Array, Array | None]:
    """Return the rows' weights in the median, and which of their real coordinates are observed."""
    X, observed = inputs.X, inputs.observed
    w = drop_single_entry_rows(finite_row_weights(X, row_weights(inputs)), observed)
    return w, real_mask(observed, X)


def _line_at(inputs: Inputs) -> Line:
    """Return the rows' line. Its direction is 0 unless the median is inside its interval."""
    w, observed = _weights_and_mask(inputs)
    line = find_line(as_real(inputs.X), w, as_real(jnp.asarray(inputs.location)), observed, 0)
    on_row = jnp.tile(coincident_rows(inputs)[1], reals_per_entry(inputs.X))
    in_interval = line.is_flat & ~(on_row & (line.direction != 0)).any()
    return line._replace(
        direction=jnp.where(in_interval, line.direction, 0),
        is_collinear=in_interval & line.is_collinear,
    )


def _equation(inputs: Inputs, line: Line) -> tuple[Array, _Linearization]:
    """Return the rescaled equation at `inputs.location`, up to a constant, and its Jacobian."""
    (w, observed), offsets, v = _weights_and_mask(inputs), as_real(centred(inputs)), line.direction
    z, r = normalize_whitened_rows(offsets, None)
    radius = lax.stop_gradient(safe_reciprocal((w * safe_reciprocal(r)).sum()))
    radius = jnp.where(radius > 0, radius, 1)
    k, y = w * radius * safe_reciprocal(r), perpendicular(z, v)

    # A row of weight 0 needs its side too, for the derivative with respect to that weight.
    line = line._replace(sides=jnp.sign(lax.stop_gradient(mm(z, v))))
    curvature = mm(k * abs(line.sides), (y * y).sum(1))  # Along the line.
    is_curved = (curvature > 0) & ~line.is_collinear
    stretch = lax.rsqrt(lax.stop_gradient(jnp.where(is_curved, curvature, 1)))
    # Between rows that lie on the line, the median is the midpoint of the interval.
    lower, upper = (
        _mean_row(offsets, jnp.where(is_end, lax.stop_gradient(w), 0))
        for is_end in (line.is_lower_end, line.is_upper_end)
    )
    to_midpoint = mm(lower + upper, v) / (2 * radius)
    along = jnp.where(line.is_collinear, to_midpoint, mm(w, line.sides) + score_along(line, w, z))
    score = mm(w, y) + stretch * along * v

    # The Hessian of the sum of distances is Σ kᵢ (I − zᵢzᵢᵀ), in each row's observed coordinates.
    total = column_weights(k, observed, len(v))
    cross = stretch * mm(k * mm(z, v), y)
    across = jnp.diag(total) - outer(total * v, v) - passes.gram(y, k) - outer(cross, v)
    row_along_line = jnp.where(line.is_collinear, v, stretch * (stretch * curvature) * v - cross)
    jacobian = across + outer(v, row_along_line)

    offset, on_row = coincident_rows(inputs)
    on_row = jnp.tile(on_row, reals_per_entry(inputs.X))
    jacobian = jnp.where(on_row[:, None], jnp.eye(len(v), dtype=v.dtype), jacobian)
    score = jnp.where(on_row, as_real(offset) / radius, score)
    return score, _Linearization(jacobian, jnp.where(on_row, 1, total), radius, stretch)
