"""The three rules of linear shrinkage, each applied to the right side S of Q's equation.

The argument S and the result are both whitened: they are W S Wᴴ, for the whitener W of the iterate
Q. So the target I appears as WWᴴ. To shrink towards RRᴴ instead, pass WR for W. `rho` is the
shrinkage factor, and `active` marks the coordinates of a fit of lower rank, or is None.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import adjoint, inner, mm, scale, squared_norm
from .._linalg.elementary import divide
from .._linalg.factor import invert_lower
from .._problem import dimension, mask_inactive
from .._thresholds import MIN_TARGET_SCALE


class Shrunk(NamedTuple):
    """The right side of Q's equation after shrinkage."""

    T: Array
    target_term: Array | None
    """The part of T that is a multiple of the target, or None without shrinkage."""


def shrink_shape(S: Array, W: Array, rho: Array | None, active: Array | None) -> Shrunk:
    """Apply Chen, Wiesel and Hero's rule for Tyler's estimator: pA / tr A, for A = (1 − ρ) S + ρI.

    That is its form for a Q of trace p. For any other Q the result is scaled as Q is.
    """
    if rho is None:
        return Shrunk(S, None)
    L = mask_inactive(invert_lower(W), active)
    trace_Q = squared_norm(L)
    factor = divide(trace_Q, (1 - rho) * inner(L, mm(L, S)) + rho * trace_Q)
    target = scale(scale(_whitened_target(W, active), divide(trace_Q, dimension(W, active))), rho)
    return Shrunk(scale(scale(S, 1 - rho) + target, factor), scale(target, factor))


def shrink_to_scaled_target(S: Array, W: Array, rho: Array, active: Array | None) -> Shrunk:
    """Apply the rule for the other families with a target: (1 − ρ) S + ρ (tr S / p) I."""
    L = mask_inactive(invert_lower(W), active)
    mean_variance = jnp.maximum(divide(inner(L, mm(L, S)), dimension(W, active)), MIN_TARGET_SCALE)
    target = scale(_whitened_target(W, active), rho * mean_variance)
    return Shrunk(scale(S, 1 - rho) + target, target)


def shrink_to_identity(S: Array, W: Array, rho: Array, active: Array | None) -> Shrunk:
    """Apply Ollila and Tyler's rule for the other families without a target: (1 − ρ) S + ρI.

    The trace of the target's term is ρ tr Q⁻¹, the penalty in the objective that this minimises.
    """
    target = scale(_whitened_target(W, active), rho)
    return Shrunk(scale(S, 1 - rho) + target, target)


def _whitened_target(W: Array, active: Array | None) -> Array:
    return mask_inactive(mm(W, adjoint(W)), active)
