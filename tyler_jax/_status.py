"""The statuses with which a solve can end, and the error and the warning that report them."""

import enum
from types import ModuleType
from typing import Any

import jax.numpy as jnp

RUNNING = -1  # The status of a solve that has not ended. No result has it.


class Status(enum.IntEnum):
    """The values of `Result.status`, from best to worst."""

    CONVERGED = 0
    """The true residual is at most `tol`."""
    MAX_STEPS = 1
    """The limit on steps was reached. The last iterate is returned."""
    STALLED = 2
    """Rounding stops progress above `tol`. The best certified iterate is returned."""
    NO_SOLUTION = 3
    """There are too few usable rows, or too many lie in one subspace to working precision. The
    matrices are NaN."""
    INVALID_INPUT = 4
    """An input has NaN, infinity, or a value out of its range. The matrices are NaN."""


class NoSolutionError(ValueError):
    """The estimator does not exist for this data."""


class ConvergenceWarning(UserWarning):
    """The result is not certified to the tolerance asked for."""


def first_matching_status(
    *cases: tuple[Any, Status], otherwise: Any = RUNNING, xp: ModuleType = jnp
) -> Any:
    """Return the status of the first case whose condition holds, as an int32 of the library `xp`.

    The conditions may be traced.
    """
    status = xp.asarray(otherwise, xp.int32)
    for condition, value in reversed(cases):
        status = xp.where(condition, xp.int32(value), status)
    return status
