"""The derivative of a structured fit, by the implicit function theorem.

The linear system is posed in whitened coordinates, where it is near the identity. The variables are
not unique, as their scale is free and loadings can be rotated. One penalty on log det and one on
the remaining null space pick a derivative among the equivalent ones. No output depends on it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backends import jax_backend
from .._inputs.checks import Inputs
from .._linalg.krylov import linear_solve, ravel_as_real
from .._thresholds import MAX_DF
from .objective import AuxiliaryParams, ObjectiveValue
from .structure import Structure


class Solution(NamedTuple):
    """The unknowns at a stationary point, and the values there that a fit needs."""

    variables: Any
    auxiliary: AuxiliaryParams
    f: Array
    distances: Array


Equations = Callable[[Inputs[Array], Any, AuxiliaryParams, Array | None], ObjectiveValue]
"""A function of the inputs, the variables, the other unknowns, and a log det to pin or None."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    structure: Structure[Any, Any],
    equations: Equations,
    solution: Solution,
    inputs: Inputs[Array],
    trusted: Array,
) -> Solution:
    """Return the solution, with its derivative by the inputs. That is NaN unless `trusted`."""
    return solution


@differentiable.defjvp
@jax_backend.ignore_float_errors()
def _solution_jvp(
    structure: Structure[Any, Any],
    equations: Equations,
    primals: tuple[Solution, Inputs[Array], Array],
    tangents: tuple[Solution, Inputs[Array], Array],
) -> tuple[Solution, Solution]:
    (_, inputs, trusted), solution = primals, differentiable(structure, equations, *primals)
    variables, auxiliary = unknowns = solution[:2]
    value = equations(*lax.stop_gradient((inputs, *unknowns)), None)
    x, unravel = ravel_as_real(lax.stop_gradient(variables))
    root, root_transposed = flat_preconditioner(value, x, unravel)

    # A joint location is measured in the columns' own deviations, and the rest by their logarithms.
    units = lax.stop_gradient(auxiliary)
    if units.location is not None:
        variances = structure.variances(structure.to_parameters(unravel(x), inputs.X))
        size = value.location_step_size * jnp.sqrt(variances / len(variances))
        units = units._replace(location=size)

    def residuals(
        inputs: Inputs[Array], variables: Any, auxiliary: AuxiliaryParams, log_det: Array
    ) -> Any:
        values = equations(inputs, variables, auxiliary, log_det)
        location, scale, df = jax.tree.map(jnp.negative, values.moves)
        if auxiliary.df is not None:  # A df at its cap stays there.
            df += jnp.where(auxiliary.df >= MAX_DF, auxiliary.df / MAX_DF, 0)
        moves = AuxiliaryParams(None if location is None else location / units.location, scale, df)
        gradient = root_transposed(ravel_as_real(values.gradient.value)[0])
        return (gradient, moves), (values.f, values.distances)

    def unwhitened(step: tuple[Array, AuxiliaryParams]) -> tuple[Any, AuxiliaryParams]:
        return unravel(root(step[0])), jax.tree.map(jnp.multiply, step[1], units)

    log_det = equations(inputs, *unknowns, None).log_det
    _, by_unknowns = jax.linearize(lambda v, a: residuals(inputs, v, a, log_det), *unknowns)
    rhs, direct = jax.jvp(lambda i: residuals(i, *unknowns, log_det), (inputs,), tangents[1:2])[1]

    def operator(step: tuple[Array, AuxiliaryParams]) -> tuple[Array, AuxiliaryParams]:
        gradient, moves = by_unknowns(*unwhitened(step))[0]
        return gradient + ravel_as_real(value.gradient.null_space_projection(unravel(step[0])))[
            0
        ], moves

    is_symmetric = not jax.tree.leaves(auxiliary)
    rhs = jax.tree.map(jnp.negative, rhs)
    change = unwhitened(linear_solve(operator, rhs, definite=is_symmetric, trusted=trusted))
    return solution, Solution(*change, *jax.tree.map(jnp.add, direct, by_unknowns(*change)[1]))


def flat_preconditioner(
    values: ObjectiveValue, x: Array, unravel: Callable[[Array], Any]
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Return the preconditioner's root and its transpose, for real vectors such as x."""

    def root(step: Array) -> Array:
        return ravel_as_real(values.gradient.preconditioner_root(unravel(step)))[0]

    transpose = jax.vjp(root, x)[1]
    return root, lambda gradient: transpose(gradient)[0]
