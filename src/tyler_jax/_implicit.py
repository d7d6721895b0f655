"""Derivatives by the implicit function theorem, the same for every solver.

A solution found under `stop_gradient` passes through an identity whose JVP solves the
linearised equations. Each rule calls its own identity again, which gives higher derivatives.

The unknown is V in dQ = LVLᴴ. With the unit whitened rows zᵢ, the derivative of T is
V ↦ Σ cᵢ (zᵢᴴVzᵢ) zᵢzᵢᴴ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._inputs import Inputs
from ._linalg import passes
from ._linalg.dense import adjoint, hermitian, identity_like, mm, scale, squared_norm, trace
from ._linalg.krylov import linear_solve
from ._linalg.rows import polar, reciprocal, whitened_polar
from ._median import usable_shares
from ._problem import centred, objective_at, pose, row_weights, shares


class Solution(NamedTuple):
    W: Array
    L: Array
    f: Array
    joint_location: Array | None


def _pull(inputs: Inputs, W: Array | None) -> tuple[Array, Array]:
    """Return the location's equation, and the whitened length that makes its slope about 1.

    A centre on a data point stays on it under small changes, so that is its equation there.
    """
    w = usable_shares(inputs.X, row_weights(inputs))
    offsets = centred(inputs)
    z, r = whitened_polar(offsets, W)
    on_point = lax.stop_gradient(jnp.where(r == 0, w, 0))
    radius = lax.stop_gradient(reciprocal((w * reciprocal(r)).sum()))
    radius = jnp.where(radius > 0, radius, 1)
    gap = scale(jnp.where(on_point[:, None] > 0, offsets, 0), shares(on_point)[:, None]).sum(0)
    gap = scale(gap if W is None else mm(W, gap), 1 / radius)
    return jnp.where(on_point.sum() > 0, gap, scale(z, w[:, None]).sum(0)), radius


@jax.custom_jvp
def differentiable_median(mu: Array, inputs: Inputs, trusted: Array) -> Array:
    return mu


@differentiable_median.defjvp
def _median_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, inputs, trusted = primals
    mu = differentiable_median(*primals)

    def equation(inputs: Inputs, mu: Array) -> tuple[Array, Array]:
        return _pull(inputs._replace(location=mu), None)

    _, rhs, radius = jax.jvp(lambda i: equation(i, mu), (inputs,), (tangents[1],), has_aux=True)
    _, slope = jax.linearize(lambda mu: equation(inputs, mu)[0], mu)
    m = linear_solve(lambda m: -slope(scale(m, radius)), rhs, definite=True, trusted=trusted)
    return mu, scale(m, radius)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solution(
    automatic: bool, solution: Solution, inputs: Inputs, trusted: Array
) -> Solution:
    return solution


@differentiable_solution.defjvp
def _solution_jvp(
    automatic: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    (_, inputs, trusted), (_, d_inputs, _) = primals, tangents
    solution = W, L, _, mu = differentiable_solution(automatic, *primals)
    if mu is not None:
        inputs, d_inputs = (
            inputs._replace(location=mu),
            d_inputs._replace(location=jnp.zeros_like(mu)),
        )
    along_inputs, along_V, is_definite = _linearise_map(inputs, automatic, W, L)

    d_mu = None
    if mu is None:
        V = linear_solve(
            lambda V: V - along_V(V), along_inputs(d_inputs), definite=is_definite, trusted=trusted
        )
    else:
        _, along_pull, radius = jax.linearize(_pull, inputs, W, has_aux=True)
        still = jax.tree.map(jnp.zeros_like, inputs)

        def shift(m: Array) -> Array:
            return scale(mm(L, m), radius)

        def operator(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
            V, m = unknowns
            moved = still._replace(location=shift(m))
            dW = -mm(_lower_half(V), W)
            return V - along_V(V) - along_inputs(moved), -along_pull(moved, dW)

        rhs = (along_inputs(d_inputs), along_pull(d_inputs, jnp.zeros_like(W)))
        V, m = linear_solve(operator, rhs, definite=False, trusted=trusted)
        d_mu = shift(m)
        d_inputs = d_inputs._replace(location=d_mu)

    dW, dL = -mm(_lower_half(V), W), mm(L, _lower_half(V))
    _, df = jax.jvp(lambda i, W: objective_at(pose(i)[0], W), (inputs, W), (d_inputs, dW))
    return solution, Solution(dW, dL, df, d_mu)


def _linearise_map(
    inputs: Inputs, automatic: bool, W: Array, L: Array
) -> tuple[Callable[[Inputs], Array], Callable[[Array], Array], bool]:
    """Linearise the whitened map at trace p, in the inputs and in V, at its fixed point."""

    def whitened(inputs: Inputs) -> tuple[Array, Array, Array | None]:
        problem, _ = pose(inputs, automatic)
        return polar(mm(problem.X, W.T))[0], problem.c, problem.shrinkage

    (z, c, rho), linear = jax.linearize(whitened, inputs)
    p, identity = len(W), identity_like(W)

    def traceless(A: Array) -> Array:
        return A - scale(identity, trace(A) / p)

    if rho is not None:
        # The shrunk map is (1 − ρ) T + ρqK, with q = tr Q / p, divided by its mean eigenvalue.
        K, q = mm(W, adjoint(W)), squared_norm(L) / p
        level = 1 - rho + rho * q * trace(K) / p
        pull_to_target = scale(K, q) - mm(scale(z, c[:, None]).T, z.conj())
        LhL = mm(adjoint(L), L)

    def along_inputs(d_inputs: Inputs) -> Array:
        dz, dc, d_rho = linear(d_inputs)
        dT = hermitian(mm((scale(dz, 2 * c[:, None]) + scale(z, dc[:, None])).T, z.conj()))
        if rho is not None:
            dT = scale(dT, (1 - rho) / level) + scale(pull_to_target, d_rho / level)
        return traceless(dT)

    def along_V(V: Array) -> Array:
        V = hermitian(V)
        dT = passes.fourth_moment(z, c, V)
        if rho is not None:
            dq = (LhL.conj() * V).real.sum() / p
            dT = scale(dT, (1 - rho) / level) + scale(K, rho * dq / level)
        return traceless(dT)

    return along_inputs, along_V, rho is None


def _lower_half(V: Array) -> Array:
    """Return the derivative of the Cholesky factor at the identity."""
    V = hermitian(V)
    return jnp.tril(V) - V * identity_like(V) / 2
