"""The inner solve and the spatial median, as JAX primitives with derivatives.

When one is lowered for a single CPU it becomes a call of the kernel, if that can do the work.
Otherwise it becomes the JAX program of `_core` or `_wide`, tuned for the platform.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import PyTreeDef

from .._backends import jax_backend
from .._core import derivative, progress
from .._core.derivative import DIFFERENTIABLE
from .._core.median import finite_row_weights, spatial_median
from .._core.median_derivative import differentiable_median
from .._core.options import Limits, Options
from .._core.pipeline import SolveOutput, solve_single
from .._cpu import calls
from .._inputs.checks import Inputs
from .._problem import build_problem, row_weights
from .._runtime.hardware import has_kernel, tracing_for
from .._runtime.meshes import accelerators_under, is_on_a_mesh
from .._runtime.precision import in_64_bits, precision_of
from .._status import Status, first_matching_status
from .._types import CpuProgram
from .._wide import derivative as wide_derivative
from .._wide import pipeline as wide
from . import kernel_calls, layout, primitive, tangent
from .batching import over_batch

_Operands = tuple[Inputs[Array], Limits[Array], Array | None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def traced_solve(
    options: Options, inputs: Inputs[Array], limits: Limits[Array], key: Array | None
) -> SolveOutput:
    """Solve each member of a batch. Every array has as many batch axes as X."""
    operands = inputs, limits, key
    if _must_inline(options, operands):
        with tracing_for(accelerators_under(operands)):
            return _jax_program(options, operands)
    arrays, tree = jax.tree.flatten(operands)
    outputs = _solve_p.bind(*arrays, cpu_program=options.cpu_program, options=options, tree=tree)
    structure = jax.tree.structure(_abstract_output(options, arrays))
    output: SolveOutput = jax.tree.unflatten(structure, outputs)
    return output


def _must_inline(options: Options, operands: object) -> bool:
    """Tell whether to trace the solver inline, and not inside the primitive.

    The progress bar's host callback, a device mesh and a user-defined step each require that.
    """
    is_built_in = type(options.solver).__module__.startswith("tyler_jax.")
    return options.progress or not is_built_in or is_on_a_mesh(operands)


@functools.partial(traced_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(
    options: Options, primals: _Operands, tangents: _Operands
) -> tuple[SolveOutput, SolveOutput]:
    """Differentiate the equations at the solution, whichever implementation found it."""
    inputs, limits, _ = primals
    with precision_of([inputs.X]):
        output = traced_solve(options, *primals)
        arrays, tree = jax.tree.flatten((inputs, *lax.stop_gradient((output, limits.tol))))
        fields, structure = jax.tree.flatten([getattr(output.result, n) for n in DIFFERENTIABLE])

        def flat_outputs(*arrays: Array) -> list[Array]:
            outputs = (wide_derivative if options.wide else derivative).differentiable_outputs
            return jax.tree.leaves(outputs(options, *jax.tree.unflatten(tree, arrays)))

        jvp, operands = tangent.jvp_function(flat_outputs, arrays, jax.tree.leaves(tangents[0]))
        if _must_inline(options, (primals, operands)):
            batched = functools.partial(over_batch, jvp, arrays[0].ndim - 2)
            with tracing_for(accelerators_under(operands)):
                flat = (
                    in_64_bits(batched, *operands) if options.in_x64_context else batched(*operands)
                )
        else:
            flat = tangent.bind_tangent(jvp, operands, fields, options.cpu_program)
    zeros = zero_from_primal(output, symbolic_zeros=True)
    changes = dict(zip(DIFFERENTIABLE, jax.tree.unflatten(structure, flat), strict=True))
    return output, zeros._replace(result=dataclasses.replace(zeros.result, **changes))


def _jax_program(options: Options, operands: _Operands) -> SolveOutput:
    # NaN and infinity are ordinary values on the way. JAX still checks the results.
    with jax.debug_nans(False), jax.debug_infs(False):
        solve_member = functools.partial(_solve_member, options)
        return over_batch(solve_member, operands[0].X.ndim - 2, *operands)


def _solve_member(
    options: Options, inputs: Inputs[Array], limits: Limits[Array], key: Array | None
) -> SolveOutput:
    if not options.wide:
        return solve_single(options, _median_of_member, inputs, limits, key)
    show, dtype = progress.show if options.progress else None, inputs.X.dtype
    return wide.solve_single(
        jax_backend, _median_of_member, options, inputs, limits, dtype, show, key
    )


def _abstract_output(options: Options, arrays: Sequence[Array | ShapedArray]) -> SolveOutput:
    X = arrays[0]
    shapes = layout.solve_shapes(options, primitive.batch_shape(arrays), X.shape, X.dtype)
    return layout.as_solve_output({name: ShapedArray(*s) for name, s in shapes.items()})


def _solve_body(*arrays: Array, options: Options, tree: PyTreeDef) -> list[Array]:
    inputs, limits, key = jax.tree.unflatten(tree, arrays)
    if not (has_kernel() and kernel_calls.suits_kernel(options, key)):
        return jax.tree.leaves(_jax_program(options, (inputs, limits, key)))
    batch = primitive.batch_shape(arrays)
    call = kernel_calls.solve_call(options, inputs, limits, batch, inputs.X.dtype)
    return jax.tree.leaves(layout.as_solve_output(calls.call_traced(*call)))


_solve_p = primitive.define(
    "tyler_solve",
    _solve_body,
    lambda *arrays, options, tree: jax.tree.leaves(_abstract_output(options, arrays)),
)


@dataclasses.dataclass(frozen=True)
class SpatialMedian:
    """A function that returns one member's spatial median, with its derivative, and a status.

    It is a frozen class so that equal ones share a compiled program.
    """

    cpu_program: CpuProgram

    def __call__(self, inputs: Inputs[Array], tol: Array) -> tuple[Array, Array]:
        data = lax.stop_gradient((inputs.X, row_weights(inputs), tol))
        if is_on_a_mesh(data):
            mu, status = spatial_median(*data)
        else:
            mu, status = _median_p.bind(*data, cpu_program=self.cpu_program)
        mu = differentiable_median(mu, inputs, status != Status.MAX_STEPS.value)
        valid = build_problem(inputs)[1] & (inputs.weights is None or inputs.weights.any())
        return mu, jnp.maximum(status, first_matching_status((~valid, Status.INVALID_INPUT)))


def _median_of_member(
    X: Array, weights: Array, tol: Array, observed: Array | None = None
) -> tuple[Array, Array]:
    """Return a spatial median and its status, from the kernel if there is one and no gaps.

    So the kernel finds the median even for a solve that it cannot do itself.
    """
    if not has_kernel() or observed is not None:
        return spatial_median(X, weights, tol, observed)
    call = kernel_calls.median_call(X, finite_row_weights(X, weights), tol, (), X.dtype)
    out = calls.call_traced(*call)
    # What to say of data with no usable row is for the caller to decide.
    unusable = out["status"] == Status.INVALID_INPUT.value
    return out["location"], jnp.where(unusable, jnp.int32(Status.CONVERGED), out["status"])


def _median_abstract_eval(*arrays: ShapedArray) -> list[ShapedArray]:
    shapes = layout.median_shapes(
        primitive.batch_shape(arrays), arrays[0].shape[-1], arrays[0].dtype
    )
    return [ShapedArray(*shape) for shape in shapes.values()]


_median_p = primitive.define(
    "tyler_median",
    lambda *a: over_batch(_median_of_member, a[0].ndim - 2, *a),
    _median_abstract_eval,
)
