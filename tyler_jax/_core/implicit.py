"""Derivatives by the implicit function theorem, the same for every solver and back end.

Each `differentiable_*` function takes a solution and the inputs that it solves for, and returns the
solution unchanged. Its custom JVP solves the equations, linearised at that solution. The JVP calls
the function again, which gives higher derivatives. Where the argument `trusted` is false, the value
is too far from a solution, and the derivative is NaN.

A change of Q = LLᴴ is written in whitened form, as the V in dQ = LVLᴴ.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._inputs.checks import Inputs
from .._linalg import dense, passes
from .._linalg.dense import adjoint, hermitian, identity_like, mm, scale, trace
from .._linalg.factor import inverse_cholesky
from .._linalg.krylov import linear_solve
from .._linalg.rows import safe_reciprocal
from .._problem import (
    AuxiliaryParams,
    ModelSpec,
    Problem,
    active_identity,
    build_problem,
    dimension,
    mask_inactive,
)
from .._solvers.estimating_equations import EquationValues, evaluate_equations, linearize_equations
from .._thresholds import MAX_DF, MIN_SHRUNK_DF
from . import location_on_sample
from .median_derivative import coincident_rows
from .span import orthonormal_basis


class Solution(NamedTuple):
    """The solution Q = LLᴴ, its whitener W = L⁻¹, its objective, and its location and df."""

    W: Array
    L: Array
    f: Array
    auxiliary: AuxiliaryParams


@jax.custom_jvp
def differentiable_projector(P: Array, inputs: Inputs, active: Array, trusted: Array) -> Array:
    """Return P, with the derivative of a projector onto leading eigenvectors.

    They are those of S, the covariance of the unit-length rows. `active` marks the coordinates that
    index a basis of P's range, as in `span.py`.
    """
    return P


@differentiable_projector.defjvp
def _projector_jvp(
    primals: tuple[Array, Inputs, Array, Array], tangents: tuple[Array, Inputs, Array, Array]
) -> tuple[Array, Array]:
    _, inputs, active, trusted = primals
    P = differentiable_projector(*primals)
    basis, complement = orthonormal_basis(P, active), identity_like(P) - P

    def blocks(inputs: Inputs) -> tuple[Array, tuple[Array, Array]]:
        """Return S₂₁, S₁₁ and S₂₂, where 1 is the range of P and 2 its complement.

        The rows are projected before they are multiplied, which keeps the small blocks accurate.
        """
        X, c, *_ = build_problem(inputs)[0]
        X1, X2 = mm(X, basis.T), mm(X, complement.T)
        return mm(scale(X2, c[:, None]).T, X1.conj()), (passes.gram(X1, c), passes.gram(X2, c))

    _, dS21, (S11, S22) = jax.jvp(blocks, (inputs,), (tangents[1],), has_aux=True)
    S11 = jnp.where(trusted, S11 + dense.indicator_diagonal(~active, P), identity_like(P))
    root = inverse_cholesky(S11)
    S11_inv = mm(adjoint(root), root)
    # The basis changes by the K that solves the Sylvester equation K S₁₁ − S₂₂ K = dS₂₁.
    K = linear_solve(
        lambda K: K - mm(mm(S22, K), S11_inv), mm(dS21, S11_inv), definite=True, trusted=trusted
    )
    return P, 2 * hermitian(mm(K, basis))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solution(
    spec: ModelSpec, solution: Solution, inputs: Inputs, trusted: Array
) -> Solution:
    """Return the solution, with the derivative that the estimating equations of `spec` imply."""
    return solution


@differentiable_solution.defjvp
def _solution_jvp(
    spec: ModelSpec,
    primals: tuple[Solution, Inputs, Array],
    tangents: tuple[Solution, Inputs, Array],
) -> tuple[Solution, Solution]:
    (_, inputs, trusted), (_, d_inputs, _) = primals, tangents
    solution = differentiable_solution(spec, *primals)
    V, d_f, d_auxiliary = _solve_linearized(spec, solution, inputs, d_inputs, trusted)
    d_factor = dense.cholesky_tangent(V)  # dL = L d_factor
    return solution, Solution(-mm(d_factor, solution.W), mm(solution.L, d_factor), d_f, d_auxiliary)


def _problem_at(spec: ModelSpec, inputs: Inputs, W: Array, auxiliary: AuxiliaryParams) -> Problem:
    """Return the problem in its general form, with the location and shrinkage of an iterate."""
    if spec.joint:
        inputs = inputs._replace(location=auxiliary.location)
    problem = build_problem(inputs, spec, with_model=True)[0]
    if not _shrinkage_varies(spec, auxiliary):
        return problem
    rho = location_on_sample.shrinkage_at_solution(inputs, spec, W, auxiliary.coincident_fraction)
    return problem._replace(shrinkage=rho)


def _shrinkage_varies(spec: ModelSpec, auxiliary: AuxiliaryParams) -> bool:
    """Tell whether the shrinkage depends on the unknowns: `"auto"`, with Tyler's joint location."""
    return auxiliary.coincident_fraction is not None and spec.automatic_shrinkage


def _equations_jvp(
    spec: ModelSpec, inputs: Inputs, W: Array, auxiliary: AuxiliaryParams
) -> Callable[[Array, AuxiliaryParams], EquationValues]:
    """Return the map from V and the auxiliary parameters' tangents to the equations' tangents."""
    if inputs.observed is None and not _shrinkage_varies(spec, auxiliary):
        return linearize_equations(_problem_at(spec, inputs, W, auxiliary), W, auxiliary)
    _, jvp = jax.linearize(
        lambda *at: evaluate_equations(_problem_at(spec, inputs, *at), *at), W, auxiliary
    )
    return lambda V, d_auxiliary: jvp(-mm(dense.cholesky_tangent(V), W), d_auxiliary)


def _is_hessian(spec: ModelSpec, inputs: Inputs, auxiliary: AuxiliaryParams) -> bool:
    """Tell whether the equations' Jacobian is the Hessian of f, and so positive definite."""
    others = inputs.shrinkage, inputs.observed, auxiliary.df
    plain = not spec.automatic_shrinkage and all(other is None for other in others)
    return plain and (not spec.joint or spec.family.is_likelihood)


_Unknowns = tuple[Array, AuxiliaryParams]
"""V, and the changes of the auxiliary parameters in the units of `AuxiliaryStep.moves`."""


def _scale_location(unknowns: _Unknowns, factor: Array | float) -> _Unknowns:
    V, moves = unknowns
    if moves.location is None:
        return unknowns
    return V, moves._replace(location=scale(moves.location, factor))


def _solve_linearized(
    spec: ModelSpec, solution: Solution, inputs: Inputs, d_inputs: Inputs, trusted: Array
) -> tuple[Array, Array, AuxiliaryParams]:
    """Return V and the tangents of f and of the auxiliary parameters, for the tangent `d_inputs`.

    The equations are those of `evaluate_equations`: T = I, and all auxiliary moves are 0.
    """
    W, L, _, auxiliary = solution
    active, scale_free = inputs.active, spec.family.scale_free

    def equations(
        inputs: Inputs,
    ) -> tuple[tuple[_Unknowns, Array], tuple[Array, Array | None, Array]]:
        problem, on_row = _problem_at(spec, inputs, W, auxiliary), None
        T, (moves, unit, *_), f, _, mean_u, _ = evaluate_equations(problem, W, auxiliary)
        if scale_free and moves.location is not None:
            offset, on_row = coincident_rows(inputs._replace(location=auxiliary.location))
            to_row = scale(mm(W, offset), safe_reciprocal(unit))
            moves = moves._replace(location=jnp.where(on_row, to_row, moves.location))
        return ((T, moves), f), (unit, on_row, mean_u)

    ((_, moves_at_solution), _), (rhs, partial_f), (unit, on_row, mean_u) = jax.jvp(
        equations, (inputs,), (d_inputs,), has_aux=True
    )
    jvp = _equations_jvp(spec, inputs, W, auxiliary)

    def restrict(a: Array) -> Array:
        """Set to 0 the entries of a vector, or the columns of a matrix, that are not active."""
        if a.ndim == 2 or active is None:
            return mask_inactive(a, active)
        return jnp.where(active, a, 0)

    def to_tangents(V: Array, moves: AuxiliaryParams) -> tuple[Array, AuxiliaryParams]:
        """Return V's active Hermitian part, and the auxiliary tangents in their natural units."""
        location, df = moves.location, moves.df
        if location is not None:
            location = mm(L, restrict(scale(location, unit)))
        if auxiliary.df is not None and df is not None:
            df = auxiliary.df * df
        d_auxiliary = AuxiliaryParams(location, df, moves.coincident_fraction)
        return hermitian(restrict(adjoint(restrict(V)))), d_auxiliary

    def operator(unknowns: _Unknowns) -> _Unknowns:
        """Apply minus the Jacobian. On what the equations leave free, it acts as the identity."""
        V, moves = unknowns
        A, d_auxiliary = to_tangents(V, moves)
        change = jvp(A, d_auxiliary)
        image = V - A - change.T
        if scale_free:  # The equations leave Q's scale free. This term sets tr V to 0.
            image += scale(active_identity(W, active), trace(A) / dimension(W, active))
        location, log_df, fraction = jax.tree.map(jnp.negative, change.auxiliary_step.moves)
        if moves.location is not None:
            location += moves.location - restrict(moves.location)
            if on_row is not None:
                location = jnp.where(on_row, moves.location, location)
        if auxiliary.df is not None and moves.df is not None:  # A df at its bound stays there.
            at_floor = spec.target_given & (auxiliary.df == MIN_SHRUNK_DF)
            at_bound = ((auxiliary.df >= MAX_DF) | at_floor) & (moves_at_solution.df == 0)
            log_df = jnp.where(at_bound, moves.df, log_df)
        return image, AuxiliaryParams(location, log_df, fraction)

    # The gradient of f is twice the location's score, and its move is that score over the mean of
    # u. Scaling the location by the root of their ratio makes the operator symmetric.
    factor = jnp.sqrt(2 * jnp.where(trusted, mean_u, 1)) if spec.family.is_likelihood else 1.0
    scaled = linear_solve(
        lambda x: _scale_location(operator(_scale_location(x, 1 / factor)), factor),
        _scale_location(rhs, factor),
        definite=_is_hessian(spec, inputs, auxiliary),
        trusted=trusted,
    )
    V, d_auxiliary = to_tangents(*_scale_location(scaled, 1 / factor))
    return V, partial_f + jvp(V, d_auxiliary).f, d_auxiliary
