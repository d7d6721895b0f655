"""The shrinkage rules."""

import jax.numpy as jnp
from jax import Array

from .. import _thresholds as shared
from .._linalg import dense
from .._linalg.dense import adjoint, mm, scale
from .._linalg.factor import invert_lower
from .._problem import dimension, mask_inactive


def shrink_to_scaled_target(S: Array, W: Array, rho: Array, active: Array | None) -> Array:
    """Return (1 − ρ) S + ρ (tr S / p) I, whitened."""
    L = mask_inactive(invert_lower(W), active)
    size = jnp.maximum(dense.inner(L, mm(L, S)) / dimension(W, active), shared.MIN_TARGET_SCALE)
    return scale(S, 1 - rho) + scale(mask_inactive(mm(W, adjoint(W)), active), rho * size)


def shrink_shape(T: Array, W: Array, rho: Array | None, active: Array | None) -> Array:
    """Return Chen, Wiesel and Hero's map, whitened: (1 − ρ) T + ρI, at the trace of Q."""
    if rho is None:
        return T
    L = mask_inactive(invert_lower(W), active)
    trace_Q = dense.squared_norm(L)
    trace_A = (1 - rho) * dense.inner(L, mm(L, T)) + rho * trace_Q
    target = scale(mask_inactive(mm(W, adjoint(W)), active), trace_Q / dimension(W, active))
    return scale(scale(T, 1 - rho) + scale(target, rho), trace_Q / trace_A)
