"""The options of the inner solve, and its result in the forms that the transforms work on."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple

from .._backends import A, Backend
from .._core.options import Limits, Options
from .._inputs.checks import Inputs
from .._result import Result
from .._status import Status
from .._types import Normalize
from .coordinates import Scatter, TargetCoordinates

Solve = Callable[[Options, Inputs[A], Limits[A]], Result]
"""The inner solve, in C++ or in JAX. Its result holds arrays of the same library as its inputs."""


class Solution(NamedTuple, Generic[A]):
    """An estimate before its scale is set and it is taken to the data's coordinates."""

    result: Result
    """The inner solve's result, with its location in the data's coordinates."""
    coordinates: TargetCoordinates[A]
    inner: Scatter[A]
    """The estimate in the target's coordinates."""
    scaled: Scatter[A]
    """The estimate in the scaled coordinates. With NumPy, it may be overwritten."""
    allowance: A
    """What rounding in the change of coordinates may add to the residual."""
    scale_multiplier: A | int = 1
    """What the standard deviations have yet to be multiplied by, for all columns or for each."""


def has_held_out_scale(options: Options) -> bool:
    """Tell whether the `"gaussian"` scale comes from held-out rows, after the inner solve."""
    return options.normalize == "gaussian" and (options.nonlinear or options.cross_validated)


def inner_options(options: Options, rounded_before_centring: bool = False) -> Options:
    """Return the options of the inner solve, which knows no target and no nonlinear step.

    That solve sets the in-sample `"gaussian"` scale, which is affine invariant. `fit.py` sets the
    other scales.
    """
    normalize: Normalize | None = "trace" if options.family.scale_free else None
    if options.normalize == "gaussian" and not has_held_out_scale(options):
        normalize = "gaussian"
    return dataclasses.replace(
        options,
        target=None,
        nonlinear=False,
        cross_validated=False,
        mean_location=False,
        for_outliers=False,
        normalize=normalize,
        rounded_before_centring=rounded_before_centring,
    )


def has_failed(backend: Backend[A], result: Result) -> A:
    """Tell which problems have no estimate, with the shape (..., 1, 1)."""
    failed: A = backend.xp.asarray(result.status >= Status.NO_SOLUTION.value)
    return failed[..., None, None]


def finite_scatter(backend: Backend[A], result: Result) -> Scatter[A]:
    """Return the result's matrices, with I for a failed problem's, to keep NaN out of gradients."""
    xp, failed, matrices = (
        backend.xp,
        has_failed(backend, result),
        (result.Q, result.Q_inv, result.whitener),
    )
    if not backend.may_be_true(failed):
        return Scatter(*map(xp.asarray, matrices))
    identity = xp.eye(result.Q.shape[-1], dtype=result.Q.dtype)
    return Scatter(*(xp.where(failed, identity, a) for a in matrices))


def finite_location(backend: Backend[A], result: Result) -> A:
    """Return the result's location as a row, (..., 1, p), with 0 in place of NaN and infinity."""
    location = result.location[..., None, :]
    finite: A = backend.xp.where(backend.xp.isfinite(location), location, 0)
    return finite
