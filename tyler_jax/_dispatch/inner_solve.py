"""Choose the inner solve: the code that solves the estimating equations themselves.

`_transforms` wraps it where there is a shrinkage target or `normalize="variance"`. The only
kind so far is the dense solve, which stores Q as a p x p matrix. `choose` is where to add another.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.options import Limits, Options
from .._cpu import calls
from .._inputs.arrays import AnyArray, working_dtype
from .._inputs.checks import Inputs
from .._result import Result
from . import kernel_calls
from .solve_primitives import dense_solve


class InnerSolve(NamedTuple):
    """One kind of inner solve, in the two forms in which it can be run."""

    traced: Callable[[Options, Inputs[Array], Limits[Array]], Result]
    """The form for a JAX program, on any device."""
    eager: Callable[[Options, Inputs[AnyArray], Limits[AnyArray]], Mapping[str, np.ndarray]] | None
    """The form for concrete arrays on a CPU, if there is one. It compiles nothing, and returns the
    arrays that `layout.solve_shapes` names."""


def choose(options: Options, key: Array | None) -> InnerSolve:
    """Return the inner solve for these options and this random key."""
    eager = _dense_in_kernel if kernel_calls.suits_kernel(options, key) else None
    return InnerSolve(traced=functools.partial(_dense_traced, key), eager=eager)


def _dense_traced(
    key: Array | None, options: Options, inputs: Inputs[Array], limits: Limits[Array]
) -> Result:
    return dense_solve(options, inputs, limits, key).result


def _dense_in_kernel(
    options: Options, inputs: Inputs[AnyArray], limits: Limits[AnyArray]
) -> dict[str, np.ndarray]:
    batch, dtype = inputs.X.shape[:-2], working_dtype(inputs.X)
    return calls.call_eagerly(*kernel_calls.solve_call(options, inputs, limits, batch, dtype))
