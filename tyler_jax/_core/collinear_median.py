"""The spatial median of rows that lie near one line, as they do if one column dwarfs the others.

If the weight splits evenly along the line, the sum of distances is almost flat between the two
middle rows. Every point there has a score below `tol`, yet the small columns' centre depends on
which is taken. So the slope along the line is computed without cancellation, and bisection finds
its zero. For a unit row z with the cosine α and the sine σ to the line,

    α = sign(α) (1 − σ²/(1 + |α|)),

and over all rows the signs cancel exactly. If the rows lie on the line, as one column and any two
rows do, each of those points is a median, and the midpoint is taken.

All arrays here are real. Complex data has its real and imaginary parts side by side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._inputs.checks import Inputs
from .._linalg.dense import epsilon, mm
from .._linalg.rows import first_row, normalize_whitened_rows, safe_reciprocal, subtract
from .._problem import centred
from .._runtime import loops


class Line(NamedTuple):
    """A line through an approximate median, and the interval between its two middle rows."""

    direction: Array
    """The unit vector along the line."""
    sides: Array
    """−1 for each row below the interval, and 1 above it. It is 0 for a row that has no weight, or
    that lacks the column along which the line runs."""
    imbalance: Array
    """The weight above the interval less the weight below it. It is 0 if that is only rounding."""
    is_lower_end: Array
    """Which rows are nearest to the interval from below."""
    is_upper_end: Array
    is_flat: Array
    """Whether all rows are near the line, and the weight splits so evenly that the median may lie
    inside the interval. If not, the other fields mean nothing."""
    is_collinear: Array
    """Whether the rows lie on the line, up to their rounding."""


def find_line(X: Array, w: Array, mu: Array, observed: Array | None, tol: Array | float) -> Line:
    """Return the line from μ through the farthest row.

    Incomplete rows can only be near a coordinate axis, so for them it is the axis nearest to that.
    """
    z, r = _unit_rows(X, mu, observed)
    counted, total = w > 0, w.sum()
    v = first_row(z, counted & (r == jnp.where(counted, r, 0).max()))
    if observed is not None:
        is_axis = jnp.arange(len(v), dtype=jnp.int32) == abs(v).argmax().astype(jnp.int32)
        v = jnp.where((observed | ~counted[:, None]).all(), v, is_axis.astype(v.dtype))
        counted &= (observed | ~is_axis[None]).all(1)
    w, y, positions = jnp.where(counted, w, 0), perpendicular(z, v), mm(z, v) * r

    # A row at μ goes to the side on which it makes the split more even.
    sides = jnp.where(counted, jnp.sign(positions), 0)
    sides = jnp.where(counted & (sides == 0), jnp.where(mm(w, sides) > 0, -1, 1), sides)
    imbalance = (w * sides).sum()
    slack = shared.MEDIAN_TIE_SLACK * epsilon(w) * total
    imbalance = jnp.where(abs(imbalance) > slack, imbalance, 0)
    lower = (sides < 0) & (positions == jnp.where(sides < 0, positions, -jnp.inf).max())
    upper = (sides > 0) & (positions == jnp.where(sides > 0, positions, jnp.inf).min())

    squared_sines = jnp.where(counted, (y * y).sum(1), 0)
    is_flat = (squared_sines.max() < shared.COLLINEAR_SQUARED_SINE) & lower.any() & upper.any()
    is_flat &= abs(imbalance) <= tol * total + mm(w, squared_sines)
    rounding = shared.ROUNDING_SLACK * epsilon(w) * jnp.maximum(abs(X), abs(mu)[None])
    is_off_line = (abs(y) * r[:, None] > rounding).any(1) & (squared_sines > 0)
    return Line(v, sides, imbalance, lower, upper, is_flat, ~is_off_line.any())


def perpendicular(a: Array, v: Array) -> Array:
    """Remove from a vector, or from each row, its part along the unit vector v.

    A second pass removes the rounding error of the first, which may exceed all that is left.
    """
    v = jnp.broadcast_to(v, a.shape)
    for _ in range(2):
        a = a - (a * v).sum(-1, keepdims=True) * v
    return a


def score_along(line: Line, w: Array, z: Array) -> Array:
    """Return the weighted sum of the unit rows z along the line, less `line.imbalance`."""
    y = perpendicular(z, line.direction)
    return -mm(w * line.sides, (y * y).sum(1) / (1 + abs(mm(z, line.direction))))


def median_in_interval(
    line: Line, X: Array, w: Array, mu: Array, observed: Array | None, tol: Array
) -> Array:
    """Return the median, to `tol` times the length of the interval. It needs `line.is_flat`.

    The point runs along the chord between the two middle rows. Weiszfeld's steps move it sideways.
    """
    seen = jnp.ones_like(X, bool) if observed is None else observed
    # A row that lacks the line's column is much nearer than the rest, so it dominates the score in
    # its own columns. Those columns keep μ's values.
    is_free = ~(seen & ((line.sides == 0) & (w > 0))[:, None]).any(0)
    w = w * abs(line.sides)
    lower, upper = (
        first_row(jnp.where(seen & is_free[None], X, mu[None]), is_end)
        for is_end in (line.is_lower_end, line.is_upper_end)
    )

    def nearer_end_and_move(fraction: Array, sideways: Array) -> tuple[Array, Array]:
        """Return the point as an offset from the nearer end, which keeps its digits there."""
        is_low = fraction < 1 / 2
        move = jnp.where(is_low, fraction, fraction - 1) * (upper - lower) + sideways
        return jnp.where(is_low, lower, upper), move

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, sideways, count = carry
        fraction = (low + high) / 2
        end, move = nearer_end_and_move(fraction, sideways)
        z, r = _unit_rows(subtract(X, end[None]), move, observed)
        nearest = jnp.where((w > 0) & (r > 0), r, jnp.inf).min()
        curvatures = mm(w * nearest * safe_reciprocal(r), seen.astype(w.dtype))
        weiszfeld = jnp.where(is_free, nearest * mm(w, z) * safe_reciprocal(curvatures), 0)
        score = line.imbalance + score_along(line, w, z)
        is_bisection_step = count % shared.COLLINEAR_STEPS_PER_BISECTION == 0
        low = jnp.where(is_bisection_step & ~(score < 0), fraction, low)
        high = jnp.where(is_bisection_step & ~(score > 0), fraction, high)
        return low, high, sideways + perpendicular(weiszfeld, line.direction), count + 1

    width, zero = jnp.maximum(tol, epsilon(w)), jnp.zeros((), w.dtype)
    low, high, sideways, _ = loops.while_loop(
        lambda carry: line.is_flat & ~line.is_collinear & (carry[1] - carry[0] > width),
        step,
        (zero, zero + 1, jnp.zeros_like(mu), jnp.int32(1)),
    )
    inside = jnp.add(*nearer_end_and_move((low + high) / 2, sideways))
    median = jnp.where(low == 0, lower, jnp.where(high == 1, upper, inside))
    heavier_end = jnp.where(line.imbalance < 0, lower, upper)
    on_line = jnp.where(line.imbalance == 0, lower / 2 + upper / 2, heavier_end)
    return jnp.where(line.is_collinear, on_line, median)


def _unit_rows(X: Array, mu: Array, observed: Array | None) -> tuple[Array, Array]:
    """Return the rows less μ at length 1, with 0 for missing entries, and their lengths."""
    return normalize_whitened_rows(centred(Inputs(X, mu, observed=observed)), None)
