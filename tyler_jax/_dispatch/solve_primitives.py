"""A solve and a spatial median, each as one operation.

One CPU gets the kernel, and all else gets the JAX program, tuned for its platform.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from .._core.derivative import DIFFERENTIABLE, retrace
from .._core.implicit import differentiable_median
from .._core.median import finite_row_weights, median
from .._core.options import Options
from .._core.pipeline import SolveOutput, solve_single
from .._cpu import calls
from .._inputs.checks import Inputs
from .._problem import build_problem, row_weights
from .._runtime.hardware import has_kernel, tracing_for
from .._runtime.meshes import accelerators_under, is_on_a_mesh
from .._runtime.precision import in_64_bits, precision_of
from .._status import Status, first_matching_status
from . import layout, primitive, tangent
from .batching import over_batch


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(options: Options, *operands: Any) -> SolveOutput:
    """Solve for (inputs, limits, key)."""
    if must_inline(options, operands):
        with tracing_for(accelerators_under(operands)):
            return _program(options, *operands)
    arrays, tree = jax.tree.flatten(operands)
    outputs = _solve.bind(*arrays, cpu_program=options.cpu_program, options=options, tree=tree)
    out: SolveOutput = jax.tree.unflatten(jax.tree.structure(_types(options, arrays)), outputs)
    return out


def must_inline(options: Options, operands: Any) -> bool:
    """A callback, a mesh or a step of the user's needs the program in the open."""
    is_ours = type(options.solver).__module__.startswith("tyler_jax.")
    return options.progress or not is_ours or is_on_a_mesh(operands)


@functools.partial(solved.defjvp, symbolic_zeros=True)
def _solved_jvp(options: Options, primals: Any, tangents: Any) -> tuple[SolveOutput, SolveOutput]:
    with precision_of([primals[0].X]):
        found = solved(options, *primals)
        arrays, tree = jax.tree.flatten((primals[0], *lax.stop_gradient((found, primals[1].tol))))
        outputs, names = jax.tree.flatten([getattr(found.result, name) for name in DIFFERENTIABLE])

        def retraced(*arrays: Array) -> list[Array]:
            return jax.tree.leaves(retrace(options, *jax.tree.unflatten(tree, arrays)))

        one, operands = tangent.of(retraced, arrays, jax.tree.leaves(tangents[0]))
        if must_inline(options, (primals, operands)):
            each = functools.partial(over_batch, one, arrays[0].ndim - 2)
            with tracing_for(accelerators_under(operands)):
                moved = in_64_bits(each, *operands) if options.in_x64_context else each(*operands)
        else:
            moved = tangent.bind_tangent(one, operands, outputs, options.cpu_program)
    zeros = zero_from_primal(found, symbolic_zeros=True)
    changes = dict(zip(DIFFERENTIABLE, jax.tree.unflatten(names, moved), strict=True))
    return found, zeros._replace(result=dataclasses.replace(zeros.result, **changes))


def _program(options: Options, *operands: Any) -> SolveOutput:
    # NaN and infinity are ordinary values on the way. JAX still checks the results.
    with jax.debug_nans(False), jax.debug_infs(False):
        one = functools.partial(solve_single, options, _any_median)
        return over_batch(one, operands[0].X.ndim - 2, *operands)


def _types(options: Options, arrays: Any) -> SolveOutput:
    X = arrays[0]
    shapes = layout.shapes(options, primitive.batch_shape(arrays), X.shape[-1], X.dtype)
    return layout.found_of({name: jax.core.ShapedArray(*s) for name, s in shapes.items()})


def _run(*arrays: Array, options: Options, tree: Any) -> list[Array]:
    inputs, limits, key = jax.tree.unflatten(tree, arrays)
    if not (has_kernel() and layout.suits_kernel(options, key)):
        return jax.tree.leaves(_program(options, inputs, limits, key))
    batch = primitive.batch_shape(arrays)
    call = layout.kernel_call(options, inputs, limits, batch, inputs.X.dtype)
    return jax.tree.leaves(layout.found_of(calls.call_traced(*call)))


_solve = primitive.define(
    "tyler_solve", _run, lambda *arrays, options, tree: jax.tree.leaves(_types(options, arrays))
)


@dataclasses.dataclass(frozen=True)
class Median:
    """The median of one member, with its derivative, and a status."""

    cpu_program: str

    def __call__(self, inputs: Inputs, tol: Array) -> tuple[Array, Array]:
        data = lax.stop_gradient((inputs.X, row_weights(inputs), tol))
        meshed = is_on_a_mesh(data)
        mu, status = median(*data) if meshed else _median.bind(*data, cpu_program=self.cpu_program)
        mu = differentiable_median(mu, inputs, status != Status.MAX_STEPS.value)
        valid = build_problem(inputs)[1] & (inputs.weights is None or inputs.weights.any())
        return mu, jnp.maximum(status, first_matching_status((~valid, Status.INVALID_INPUT)))


def _any_median(X: Array, weights: Array, tol: Array, observed: Array | None = None) -> Any:
    """The kernel finds the median of complete rows even where it cannot do the solve."""
    if not has_kernel() or observed is not None:
        return median(X, weights, tol, observed)
    out = calls.call_traced(
        *layout.median_call(X, finite_row_weights(X, weights), tol, (), X.dtype)
    )
    # What to say of data with no usable row is for the caller to decide.
    unusable = out["status"] == Status.INVALID_INPUT.value
    return out["location"], jnp.where(unusable, jnp.int32(Status.CONVERGED), out["status"])


def _median_types(*arrays: Any) -> list[Any]:
    (X, weights, tol), batch = arrays, primitive.batch_shape(arrays)
    shapes = layout.median_call(X, weights, tol, batch, X.dtype)[2]
    return [jax.core.ShapedArray(*shape) for shape in shapes.values()]


_median = primitive.define(
    "tyler_median", lambda *a: over_batch(_any_median, a[0].ndim - 2, *a), _median_types
)
