"""Choose the inner solve: the code that solves the estimating equations themselves.

`_transforms` wraps it where there is a shrinkage target or `normalize="variance"`. There are two
kinds. The dense solve iterates on a p x p matrix, and the wide one on the weights of the rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._backends import numpy_backend
from .._core.options import Limits, Options
from .._cpu import calls
from .._inputs.arrays import AnyArray, widest, working_dtype
from .._inputs.checks import Inputs, batch_of, input_dtypes, member_at
from .._process import as_numpy, new_array
from .._result import Result
from .._wide import methods
from .._wide import pipeline as wide
from . import kernel_calls, layout
from .solve_primitives import traced_solve

# With fewer columns the kernel's dense solve is quicker than the many small calls of the wide one.
_MIN_WIDE_COLUMNS = 128


class InnerSolve(NamedTuple):
    """One kind of inner solve, in the two forms in which it can be run."""

    traced: Callable[[Options, Inputs[Array], Limits[Array]], Result]
    """The form for a JAX program, on any device."""
    eager: Callable[[Options, Inputs[AnyArray], Limits[AnyArray]], Result] | None
    """The form for concrete arrays on a CPU, if there is one. It compiles nothing, and its result
    holds NumPy arrays."""


def has_wide_shape(n: object, p: int) -> bool:
    """Tell whether a shrunk fit is best solved in the rows' span. An exported n is symbolic."""
    return isinstance(n, int) and p > n and p >= _MIN_WIDE_COLUMNS


def choose(options: Options, key: Array | None) -> InnerSolve:
    """Return the inner solve for these options and this random key."""
    eager = _dense_in_kernel if kernel_calls.suits_kernel(options, key) else None
    if options.wide and options.cpu_program == "kernel" and not options.progress:
        eager = _wide_in_numpy if methods.runs_in_numpy(options.solver, key) else None
    return InnerSolve(traced=functools.partial(_traced, key), eager=eager)


def _traced(
    key: Array | None, options: Options, inputs: Inputs[Array], limits: Limits[Array]
) -> Result:
    return traced_solve(options, inputs, limits, key).result


def _dense_in_kernel(
    options: Options, inputs: Inputs[AnyArray], limits: Limits[AnyArray]
) -> Result:
    batch, dtype = batch_of(inputs), working_dtype(inputs.X)
    call = kernel_calls.solve_call(options, inputs, limits, batch, dtype)
    return layout.as_result(calls.call_eagerly(*call))


def _wide_in_numpy(options: Options, inputs: Inputs[AnyArray], limits: Limits[AnyArray]) -> Result:
    """Solve one member after another in 64 bits, and round the results to the working precision."""
    batch, dtype, given = batch_of(inputs), working_dtype(inputs.X), inputs.map(as_numpy)
    double = input_dtypes(np.dtype(widest(given.X)))
    stopping = Limits(as_numpy(limits.tol).astype(float), np.asarray(limits.max_steps))
    solve = functools.partial(wide.solve_single, numpy_backend, _median_in_kernel, options)

    def solve_member(index: tuple[int, ...]) -> Result:
        member = member_at(given, index).map_with(np.asarray, double)
        return jax.tree.map(np.asarray, solve(member, stopping, dtype).result)

    if not batch:
        return solve_member(())
    shapes = layout.solve_shapes(options, batch, inputs.X.shape, dtype)
    types = layout.as_result({name: jax.ShapeDtypeStruct(*s) for name, s in shapes.items()})
    results: Result = jax.tree.map(lambda a: new_array(a.shape, a.dtype), types)
    for index in np.ndindex(batch):
        for whole, part in zip(*map(jax.tree.leaves, (results, solve_member(index))), strict=True):
            whole[index] = part
    return results


def _median_in_kernel(
    X: np.ndarray, weights: np.ndarray, tol: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    out = calls.call_eagerly(*kernel_calls.median_call(X, weights, tol, (), X.dtype))
    return out["location"], out["status"]
