"""Solve for Tyler's joint location where it coincides with a row of the data.

The location's score is the weighted sum of the whitened unit rows. A row is their spatial median if
the norm of the other rows' score is at most its own weight. While the location is on a row, that
row has no direction and is left out of the shape. Just beside it, the row counts in full, along the
score. If the norm exceeds the weight in the first case and falls short in the second, the location
leaves and returns for ever.

The solution lies between the two. The location is on the row, which counts in the shape, along the
score, with the fraction of its weight at which norm and weight are equal. Secant steps find it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import Inputs
from .._linalg.dense import mm, scale
from .._linalg.rows import normalize_rows, safe_reciprocal
from .._problem import ModelSpec, build_problem, centred, row_weights
from .._runtime.branching import tree_where
from .._thresholds import INVERSE_SLOPE_GROWTH, MAX_DIRECTION_CHANGE
from .median import finite_row_weights


class LocationScore(NamedTuple):
    """The weighted sum of the whitened unit rows, about a location that may lie on some rows."""

    direction: Array
    """The score in the data's coordinates, scaled to about the length of a row."""
    excess: Array
    """The score's norm divided by `weight`, less 1. The secant steps seek its zero."""
    weight: Array
    """The total weight of the rows that coincide with the location."""


class SecantState(NamedTuple):
    """The search for the fraction of a coincident row's weight that enters the shape."""

    row: Array
    """The row that the location last left."""
    direction: Array
    """The direction in which that row counts in the shape."""
    coincident_fraction: Array
    inverse_slope: Array
    """The change of the fraction for a unit of excess, or 0 before the first step."""
    last_fraction: Array
    last_excess: Array


def initial_state(row: Array) -> SecantState:
    zero = jnp.zeros_like(row[0].real)
    return SecantState(row, jnp.zeros_like(row), zero, zero, zero, zero)


def score_at(inputs: Inputs, W: Array) -> LocationScore:
    """Return the score about `inputs.location`, under the whitener W."""
    w = finite_row_weights(inputs.X, row_weights(inputs))
    unit, length = normalize_rows(centred(inputs))
    factors = w * safe_reciprocal(normalize_rows(mm(unit, W.T))[1])
    score = scale(unit, factors[:, None]).sum(0)
    weight, norm = jnp.where(length == 0, w, 0).sum(), normalize_rows(mm(W, score))[1]
    radius = safe_reciprocal(mm(factors, safe_reciprocal(length)))
    size = lax.stop_gradient(jnp.where(radius > 0, radius, 1) * safe_reciprocal(norm))
    return LocationScore(scale(score, size), norm * safe_reciprocal(weight) - 1, weight)


def replace_coincident_rows(inputs: Inputs, direction: Array, fraction: Array) -> Inputs:
    """Centre the rows. Those at the location get `direction` and a fraction of their weight."""
    X = centred(inputs)
    w = row_weights(inputs) if inputs.weights is None else inputs.weights
    replaced = (X == 0).all(1) & (w > 0) & (fraction > 0)
    weights = w * jnp.where(replaced, fraction, 1)
    X = jnp.where(replaced[:, None], direction[None], X)
    return inputs._replace(X=X, location=None, weights=weights)


def shrinkage_at_solution(
    inputs: Inputs, spec: ModelSpec, W: Array, fraction: Array | None
) -> Array | None:
    """Return the shrinkage factor of a solution with the whitener W, about `inputs.location`.

    An automatic factor counts the rows at Tyler's joint location with `fraction` of their weight.
    """
    if not spec.automatic_shrinkage:
        return inputs.shrinkage
    if fraction is not None:
        inputs = replace_coincident_rows(inputs, score_at(inputs, W).direction, fraction)
    return build_problem(inputs, spec.with_fixed_location())[0].shrinkage


def direction_change(state: SecantState, score: LocationScore, W: Array) -> Array:
    """Return the distance between the score's whitened direction and the one used for the shape."""
    units = normalize_rows(mm(jnp.stack([state.direction, score.direction]), W.T))[0]
    return jnp.where(state.coincident_fraction > 0, normalize_rows(units[0] - units[1])[1], 0)


def secant_step(
    state: SecantState, score: LocationScore, direction_error: Array
) -> tuple[SecantState, Array]:
    """Return the next state, and whether the location stays on the row.

    The state always takes the score's direction. The fraction changes only once
    `direction_error`, the result of `direction_change`, is small. The location leaves if the row's
    whole weight is too little.
    """
    excess, fraction = score.excess, state.coincident_fraction
    steady = direction_error <= MAX_DIRECTION_CHANGE * abs(excess)
    leaves = steady & (fraction == 1) & (excess > 0)
    secant_inverse_slope = (state.last_fraction - fraction) / (excess - state.last_excess)
    max_inverse_slope = INVERSE_SLOPE_GROWTH * state.inverse_slope
    inverse_slope = jnp.where(
        secant_inverse_slope > 0,
        jnp.minimum(secant_inverse_slope, max_inverse_slope),
        max_inverse_slope,
    )
    inverse_slope = jnp.where(
        leaves, 0, jnp.where(state.inverse_slope == 0, safe_reciprocal(abs(excess)), inverse_slope)
    )
    turned = state._replace(direction=score.direction)
    stepped = turned._replace(
        coincident_fraction=jnp.clip(fraction + inverse_slope * excess, 0, 1),
        inverse_slope=inverse_slope,
        last_fraction=fraction,
        last_excess=excess,
    )
    return tree_where(steady, stepped, turned), ~leaves
