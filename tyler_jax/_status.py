"""How a solve can end."""

import enum

import jax.numpy as jnp
from jax import Array

RUNNING = -1


class Status(enum.IntEnum):
    """The values of `Result.status`, from best to worst."""

    CONVERGED = 0
    """The true residual is at most `tol`."""
    MAX_STEPS = 1
    """The budget ran out. The last iterate is returned."""
    STALLED = 2
    """Rounding stops progress above `tol`. The best certified iterate is returned."""
    NO_SOLUTION = 3
    """Too few usable rows, or to working precision too many in a subspace. The matrices are NaN."""
    INVALID_INPUT = 4
    """NaN, infinity, or a value out of its range. The matrices are NaN."""


class NoSolutionError(ValueError):
    """The estimator does not exist for this data."""


class ConvergenceWarning(UserWarning):
    """The result is not certified to the tolerance asked for."""


def first_matching_status(*cases: tuple[Array | bool, Status], otherwise: int = RUNNING) -> Array:
    status = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.int32(value), status)
    return status
