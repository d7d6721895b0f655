"""A solve and a spatial median, each as one operation.

One CPU gets the kernel, and all else gets the JAX program, tuned for its platform.
"""

import functools
from typing import Any

import jax
from jax import Array

from .._cpu import calls
from .._linalg.hardware import has_kernel
from .._linalg.meshes import is_on_a_mesh
from .._program.median import median
from .._program.options import Options
from .._program.pipeline import Found, find
from . import layout, primitive
from .batching import over_batch


def found(options: Options, *operands: Any) -> Found:
    """Solve for (inputs, limits, key), with no derivative."""
    is_ours = type(options.solver).__module__.startswith("tyler_jax.")
    # A callback, a mesh or a step of the user's needs the program in the open.
    if options.progress or not is_ours or is_on_a_mesh(operands):
        return _program(options, *operands)
    arrays, tree = jax.tree.flatten(operands)
    outputs = _solve.bind(*arrays, on_a_cpu=options.on_a_cpu, options=options, tree=tree)
    out: Found = jax.tree.unflatten(jax.tree.structure(_types(options, arrays)), outputs)
    return out


def _program(options: Options, *operands: Any) -> Found:
    # NaN and infinity are ordinary values on the way. JAX still checks the results.
    with jax.debug_nans(False), jax.debug_infs(False):
        return over_batch(functools.partial(find, options), operands[0].X.ndim - 2, *operands)


def _types(options: Options, arrays: Any) -> Found:
    X = arrays[0]
    shapes = layout.shapes(options, primitive.batch_shape(arrays), X.shape[-1], X.dtype)
    return layout.found_of({name: jax.core.ShapedArray(*s) for name, s in shapes.items()})


def _run(*arrays: Array, options: Options, tree: Any) -> list[Array]:
    inputs, limits, key = jax.tree.unflatten(tree, arrays)
    if not (has_kernel() and options.suits_kernel):
        return jax.tree.leaves(_program(options, inputs, limits, key))
    batch = primitive.batch_shape(arrays)
    call = layout.kernel_call(options, inputs, limits, batch, inputs.X.dtype)
    return jax.tree.leaves(layout.found_of(calls.staged(*call)))


_solve = primitive.define(
    "tyler_solve", _run, lambda *arrays, options, tree: jax.tree.leaves(_types(options, arrays))
)


def spatial_median(X: Array, weights: Array, tol: Array, on_a_cpu: str) -> tuple[Array, Array]:
    """Return the median of one member and a status, with no derivative."""
    if is_on_a_mesh((X, weights, tol)):
        return median(X, weights, tol)
    mu, status = _median.bind(X, weights, tol, on_a_cpu=on_a_cpu)
    return mu, status


def _median_types(X: Any, *others: Any) -> list[Any]:
    shapes = calls.median_shapes(primitive.batch_shape((X, *others)), X.shape[-1], X.dtype)
    return [jax.core.ShapedArray(*shape) for shape in shapes.values()]


_median = primitive.define(
    "tyler_median", lambda X, *others: over_batch(median, X.ndim - 2, X, *others), _median_types
)
