"""SecantState Tyler's joint centre on a row that it would circle.

A row at the centre has no direction and is left out of the shape. Beside the centre it counts in
full, along the other rows' pull. Where the pull exceeds the row's weight in the first case and
falls short in the second, the centre leaves and returns for ever. The solution lies between: the
row counts along the pull with a share of its weight, such that the pull equals that weight.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import Inputs
from .._linalg.dense import mm, scale
from .._linalg.rows import normalize_rows, safe_reciprocal
from .._problem import ModelSpec, build_problem, centred, row_weights
from .._runtime.branching import tree_where
from .._thresholds import MAX_DIRECTION_CHANGE, SECANT_GAIN_GROWTH
from .median import finite_row_weights


class LocationScore(NamedTuple):
    direction: Array
    """In the data's coordinates, at about the length of a row."""
    excess: Array
    """The whitened length over the weight at the centre, less 1."""
    weight: Array
    """That of the rows at the centre."""


class SecantState(NamedTuple):
    row: Array
    """The last row that the centre left."""
    direction: Array
    coincident_fraction: Array
    gain: Array
    """The secant's change of share for a unit of excess, or 0 before the first change."""
    last_share: Array
    last_excess: Array


def initial_state(row: Array) -> SecantState:
    zero = jnp.zeros_like(row[0].real)
    return SecantState(row, jnp.zeros_like(row), zero, zero, zero, zero)


def score_at(inputs: Inputs, W: Array) -> LocationScore:
    """Return the mean of the whitened unit rows about `inputs.location`."""
    w = finite_row_weights(inputs.X, row_weights(inputs))
    unit, length = normalize_rows(centred(inputs))
    factors = w * safe_reciprocal(normalize_rows(mm(unit, W.T))[1])
    mean = scale(unit, factors[:, None]).sum(0)
    weight, force = jnp.where(length == 0, w, 0).sum(), normalize_rows(mm(W, mean))[1]
    radius = safe_reciprocal(mm(factors, safe_reciprocal(length)))
    size = lax.stop_gradient(jnp.where(radius > 0, radius, 1) * safe_reciprocal(force))
    return LocationScore(scale(mean, size), force * safe_reciprocal(weight) - 1, weight)


def replace_coincident_rows(inputs: Inputs, direction: Array, coincident_fraction: Array) -> Inputs:
    """Centre the rows, and put `direction` in the place of those at the centre."""
    X = centred(inputs)
    w = row_weights(inputs) if inputs.weights is None else inputs.weights
    held = (X == 0).all(1) & (w > 0) & (coincident_fraction > 0)
    weights = w * jnp.where(held, coincident_fraction, 1)
    X = jnp.where(held[:, None], direction[None], X)
    return inputs._replace(X=X, location=None, weights=weights)


def shrinkage_at_solution(
    inputs: Inputs, spec: ModelSpec, W: Array, coincident_fraction: Array | None
) -> Any:
    """Return the factor at a solution. An automatic one counts the stand-in too."""
    if not spec.automatic_shrinkage:
        return inputs.shrinkage
    if coincident_fraction is not None:
        inputs = replace_coincident_rows(inputs, score_at(inputs, W).direction, coincident_fraction)
    return build_problem(inputs, spec.with_fixed_location())[0].shrinkage


def direction_change(hold: SecantState, pull: LocationScore, W: Array) -> Array:
    """Return how far the pull's direction is from the one that the shape assumed."""
    units = normalize_rows(mm(jnp.stack([hold.direction, pull.direction]), W.T))[0]
    return jnp.where(hold.coincident_fraction > 0, normalize_rows(units[0] - units[1])[1], 0)


def secant_step(hold: SecantState, pull: LocationScore, turn: Array) -> tuple[SecantState, Array]:
    """Take the pull's direction, and once that is steady a new share. Tell if the row holds."""
    excess, coincident_fraction = pull.excess, hold.coincident_fraction
    steady = turn <= MAX_DIRECTION_CHANGE * abs(excess)
    leaves = steady & (coincident_fraction == 1) & (excess > 0)
    secant, most = (
        (hold.last_share - coincident_fraction) / (excess - hold.last_excess),
        SECANT_GAIN_GROWTH * hold.gain,
    )
    gain = jnp.where(secant > 0, jnp.minimum(secant, most), most)
    gain = jnp.where(leaves, 0, jnp.where(hold.gain == 0, safe_reciprocal(abs(excess)), gain))
    new = SecantState(
        hold.row,
        pull.direction,
        jnp.clip(coincident_fraction + gain * excess, 0, 1),
        gain,
        coincident_fraction,
        excess,
    )
    return tree_where(steady, new, hold._replace(direction=pull.direction)), ~leaves
