"""The options of a solve, after they have been checked."""

import dataclasses
from collections.abc import Hashable
from typing import Generic, Literal, NamedTuple

import numpy as np

from .._inputs.checks import T_co
from .._problem import ModelSpec
from .._solvers import AnySolver
from .._types import CpuProgram, NanPolicy, Normalize

TargetKind = Literal["diagonal", "identity", "matrix"]


class Limits(NamedTuple, Generic[T_co]):
    """When to stop. These are arrays, so that a new value compiles nothing."""

    tol: T_co
    max_steps: T_co


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(ModelSpec):
    """The equations to solve, and all else that is static: equal options share a compiled program.

    A field with the name of an argument of `solve` has that argument's meaning.
    """

    solver: AnySolver
    solver_attributes: tuple[Hashable, ...] = ()
    """The solver's attributes that are not dataclass fields, which its own equality ignores."""
    normalize: Normalize | None
    nan_policy: NanPolicy
    rank: Literal["auto"] | int | None
    precondition: bool
    progress: bool
    history_length: int
    """The number of steps that the history has room for, or 0 for no history."""
    stored_dtype: np.dtype
    """The real type whose rounding the data has, which may be coarser than the working one."""
    cpu_program: CpuProgram
    """Which implementation a CPU runs."""
    target: TargetKind | None = None
    """The kind of shrinkage target whose coordinates the data has yet to be taken into."""
    nonlinear: bool = False
    """Whether nonlinear shrinkage follows the solve."""
    cross_validated: bool = False
    """Whether the shrinkage factor is yet to be chosen by leave-one-out likelihood."""
    mean_location: bool = False
    """Whether the location is the rows' mean, which is yet to be found. `location` is then None, as
    the inner solve takes the mean as a given centre."""
    for_outliers: bool = False
    """Whether the fit is the outlier detector's, which raises the variance of rare values."""
    rescales_start: bool = False
    """Whether to scale `init` to the data, as it is a fit whose scale is not the family's own."""
    wide: bool = False
    """Whether to solve in the rows' span, and not for a dense p x p matrix."""
    rounded_before_centring: bool = False
    """Whether the data or the location was rounded to 32 bits before one was subtracted."""
    in_x64_context: bool = False
    """Whether 64 bits are on only inside a `with jax.enable_x64()` block."""
    all_have_missing: bool = False
    """Whether every member of the batch is known to have a missing entry in a row with a weight."""

    @property
    def estimates_location(self) -> bool:
        """Whether the location comes from the rows, as a median, a joint estimate or the mean."""
        return self.location is not None or self.mean_location
