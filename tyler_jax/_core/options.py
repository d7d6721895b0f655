"""The choices that shape the program."""

import dataclasses
from typing import Any, NamedTuple

from .._problem import ModelSpec
from .._solvers import Solver


class Limits(NamedTuple):
    tol: Any
    max_steps: Any


@dataclasses.dataclass(frozen=True)
class Options:
    solver: Solver
    spec: ModelSpec
    location: str | None
    """How the centre is estimated, if it is."""
    normalize: str | None
    nan_policy: str
    rank: int | str | None
    precondition: bool
    history_length: int
    progress: bool
    stored: Any
    """The floating-point type whose rounding the data has."""
    cpu_program: str
    """What a CPU runs: "kernel", "jax", or for the tests "accelerator" (a GPU's) or "tpu"."""
    rounded_before_centring: bool = False
    """Whether the data or the centre was rounded to 32 bits before centring."""
    in_x64_context: bool = False
    """Whether 64 bits are on only for the length of a `jax.enable_x64` block."""
    incomplete: bool = False
    """Whether every member is known to have a gap, in a row that counts."""
    target: str | None = None
    """Either "diagonal" or "matrix". This and `nonlinear` are handled around the solve."""
    nonlinear: bool = False
