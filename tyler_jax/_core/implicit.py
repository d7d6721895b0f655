"""Derivatives by the implicit function theorem, the same for every solver and back end.

A solution passes through an identity whose JVP solves the linearised equations. Each rule calls
its own identity again, which gives higher derivatives. The unknown is V in dQ = LVLᴴ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inputs.checks import Inputs
from .._linalg import dense, passes
from .._linalg.dense import adjoint, hermitian, identity_like, mm, scale, trace
from .._linalg.factor import inverse_cholesky
from .._linalg.krylov import linear_solve
from .._linalg.rows import normalize_weights, normalize_whitened_rows, safe_reciprocal
from .._problem import (
    AuxiliaryParams,
    ModelSpec,
    Problem,
    active_identity,
    build_problem,
    centred,
    dimension,
    mask_inactive,
    row_weights,
)
from .._solvers.estimating_equations import EquationValues, evaluate_equations, linearize_equations
from .._thresholds import MAX_DF, MIN_SHRUNK_DF
from . import location_on_sample
from .median import (
    as_real,
    drop_undirected_rows,
    finite_row_weights,
    is_one_real_column,
    observed_by_all,
)
from .span import orthonormal_basis


class Solution(NamedTuple):
    W: Array
    L: Array
    f: Array
    auxiliary: AuxiliaryParams


def _median_equation(inputs: Inputs) -> tuple[Array, tuple[Array, Any]]:
    """Return a median's equation, a length that makes its slope about I, and the terms of that."""
    w = drop_undirected_rows(finite_row_weights(inputs.X, row_weights(inputs)), inputs.observed)
    z, r = normalize_whitened_rows(centred(inputs), None)
    radius = lax.stop_gradient(safe_reciprocal((w * safe_reciprocal(r)).sum()))
    radius = jnp.where(radius > 0, radius, 1)
    gap, pinned = _coincident_rows(inputs)
    pull = jnp.where(pinned, scale(gap, safe_reciprocal(radius)), mm(w.astype(z.dtype), z))
    return pull, (radius, (z, w * radius * safe_reciprocal(r), pinned))


def _median_jacobian(inputs: Inputs, z: Array, k: Array, pinned: Array) -> Callable[[Array], Array]:
    """The slope is Σ kᵢ (I − zᵢzᵢᵀ) in real coordinates. Formed, it needs only one pass."""
    seen = k.sum() if inputs.observed is None else mm(k, inputs.observed.astype(k.dtype))
    curvature = passes.gram(as_real(z) if jnp.iscomplexobj(z) else z, k)

    def slope(m: Array) -> Array:
        if jnp.iscomplexobj(m):
            bent = lax.complex(*jnp.split(mm(curvature, as_real(m)), 2))
        else:
            bent = mm(curvature, m)
        return jnp.where(pinned, m, scale(m, seen) - bent)

    return slope


def _univariate_median_equation(inputs: Inputs, mu: Array) -> Array:
    """In one column the median is the mean of the nearest rows on either side, or is a row."""
    w = lax.stop_gradient(finite_row_weights(inputs.X, row_weights(inputs)))
    x = jnp.where(w > 0, inputs.X[:, 0], 0)
    offsets = lax.stop_gradient(x - mu)

    def nearest(offsets: Array) -> Array:
        least = jnp.where((w > 0) & (offsets >= 0), offsets, jnp.inf).min()
        return mm(normalize_weights(jnp.where(offsets == least, w, 0)), x)

    return (nearest(offsets) + nearest(-offsets)) / 2 - mu


def _coincident_rows(inputs: Inputs) -> tuple[Array, Array]:
    """Return the offset of the rows at the centre, and the coordinates that they hold it in.

    A centre on a data point stays on it under small changes, so that is its equation there.
    """
    offsets = centred(inputs)
    w = drop_undirected_rows(row_weights(inputs), inputs.observed)
    w = lax.stop_gradient(jnp.where((offsets == 0).all(1), w, 0))
    gap = scale(jnp.where(w[:, None] > 0, offsets, 0), normalize_weights(w)[:, None]).sum(0)
    return gap, w.any() & observed_by_all(w, inputs.observed, len(gap))


@jax.custom_jvp
def differentiable_median(mu: Array, inputs: Inputs, trusted: Array) -> Array:
    return mu


@differentiable_median.defjvp
def _median_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, inputs, trusted = primals
    mu = differentiable_median(*primals)

    if is_one_real_column(inputs.X):
        move = jax.jvp(lambda i: _univariate_median_equation(i, mu), (inputs,), (tangents[1],))[1]
        return mu, linear_solve(lambda m: m, move, definite=True, trusted=trusted)
    _, rhs, (radius, terms) = jax.jvp(
        lambda i: _median_equation(i._replace(location=mu)), (inputs,), (tangents[1],), has_aux=True
    )
    slope = _median_jacobian(inputs, *terms)
    m = linear_solve(slope, rhs, definite=inputs.observed is None, trusted=trusted)
    return mu, scale(m, radius)


@jax.custom_jvp
def differentiable_projector(P: Array, inputs: Inputs, active: Array, trusted: Array) -> Array:
    """P projects onto leading eigenvectors of S, the unit rows' covariance."""
    return P


@differentiable_projector.defjvp
def _projector_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, inputs, active, trusted = primals
    P = differentiable_projector(*primals)
    basis, rest = orthonormal_basis(P, active), identity_like(P) - P

    def blocks(inputs: Inputs) -> tuple[Array, tuple[Array, Array]]:
        """Return the blocks of S from the rows' own parts, which keeps the small ones exact."""
        X, c, *_ = build_problem(inputs)[0]
        inside, outside = mm(X, basis.T), mm(X, rest.T)
        across = mm(scale(outside, c[:, None]).T, inside.conj())
        return across, (passes.gram(inside, c), passes.gram(outside, c))

    _, d_across, (inside, outside) = jax.jvp(blocks, (inputs,), (tangents[1],), has_aux=True)
    inside = jnp.where(trusted, inside + dense.indicator_diagonal(~active, P), identity_like(P))
    root = inverse_cholesky(inside)
    inverse = mm(adjoint(root), root)
    # The basis tilts by K, where K S_inside − S_outside K is the change across.
    K = linear_solve(
        lambda K: K - mm(mm(outside, K), inverse),
        mm(d_across, inverse),
        definite=True,
        trusted=trusted,
    )
    return P, 2 * hermitian(mm(K, basis))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solution(
    spec: ModelSpec, solution: Solution, inputs: Inputs, trusted: Array
) -> Solution:
    return solution


@differentiable_solution.defjvp
def _solution_jvp(
    spec: ModelSpec, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    (_, inputs, trusted), (_, d_inputs, _) = primals, tangents
    solution = differentiable_solution(spec, *primals)
    V, df, d_free = _solve_linearized(spec, solution, inputs, d_inputs, trusted)
    half = dense.cholesky_tangent(V)
    return solution, Solution(-mm(half, solution.W), mm(solution.L, half), df, d_free)


def _problem_at(spec: ModelSpec, inputs: Inputs, W: Array, auxiliary: AuxiliaryParams) -> Problem:
    if spec.joint:
        inputs = inputs._replace(location=auxiliary.location)
    problem = build_problem(inputs, spec, with_model=True)[0]
    if _shrinkage_varies(spec, auxiliary):
        return problem._replace(
            shrinkage=location_on_sample.shrinkage_at_solution(
                inputs, spec, W, auxiliary.coincident_fraction
            )
        )
    return problem


def _shrinkage_varies(spec: ModelSpec, auxiliary: AuxiliaryParams) -> bool:
    """Tell whether the shrinkage depends on the unknowns, as it does about Tyler's joint centre."""
    return auxiliary.coincident_fraction is not None and spec.automatic_shrinkage


def _equations_jvp(
    spec: ModelSpec, inputs: Inputs, W: Array, auxiliary: AuxiliaryParams
) -> Callable[[Array, AuxiliaryParams], EquationValues]:
    """Return the change of the equations with V and the other unknowns."""
    if inputs.observed is None and not _shrinkage_varies(spec, auxiliary):
        return linearize_equations(_problem_at(spec, inputs, W, auxiliary), W, auxiliary)
    _, along = jax.linearize(
        lambda *at: evaluate_equations(_problem_at(spec, inputs, *at), *at), W, auxiliary
    )
    return lambda V, d_free: along(-mm(dense.cholesky_tangent(V), W), d_free)


def _is_hessian(spec: ModelSpec, inputs: Inputs, auxiliary: AuxiliaryParams) -> bool:
    """Tell whether the operator is that of f at its minimum, and so positive definite."""
    others = inputs.shrinkage, inputs.observed, auxiliary.df
    plain = not spec.automatic_shrinkage and all(other is None for other in others)
    return plain and (not spec.joint or spec.family.is_likelihood)


def _scale_location(
    unknowns: tuple[Array, AuxiliaryParams], factor: Any
) -> tuple[Array, AuxiliaryParams]:
    V, moves = unknowns
    if moves.location is None:
        return unknowns
    return V, moves._replace(location=scale(moves.location, factor))


def _solve_linearized(
    spec: ModelSpec, solution: Solution, inputs: Inputs, d_inputs: Inputs, trusted: Array
) -> tuple[Array, Array, AuxiliaryParams]:
    """Solve the linearised equations of `evaluate_equations` for V and the other unknowns."""
    W, L, _, auxiliary = solution
    active, by_direction = inputs.active, spec.family.scale_free

    def sides(inputs: Inputs) -> tuple[Any, Any]:
        problem, pinned = _problem_at(spec, inputs, W, auxiliary), None
        T, (moves, unit, *_), f, _, mean_u = evaluate_equations(problem, W, auxiliary)
        if spec.joint and by_direction:
            gap, pinned = _coincident_rows(inputs._replace(location=auxiliary.location))
            to_row = scale(mm(W, gap), safe_reciprocal(unit))
            moves = moves._replace(location=jnp.where(pinned, to_row, moves.location))
        return ((T, moves), f), (unit, pinned, mean_u)

    ((_, at_rest), _), (rhs, df), (unit, pinned, mean_u) = jax.jvp(
        sides, (inputs,), (d_inputs,), has_aux=True
    )
    along = _equations_jvp(spec, inputs, W, auxiliary)

    def inside(a: Array) -> Array:
        return (
            mask_inactive(a, active) if a.ndim == 2 or active is None else jnp.where(active, a, 0)
        )

    def changes(V: Array, moves: AuxiliaryParams) -> tuple[Array, AuxiliaryParams]:
        location = (
            None if auxiliary.location is None else mm(L, inside(scale(moves.location, unit)))
        )
        df = None if auxiliary.df is None else auxiliary.df * moves.df
        return hermitian(inside(adjoint(inside(V)))), AuxiliaryParams(
            location, df, moves.coincident_fraction
        )

    def operator(unknowns: tuple[Array, AuxiliaryParams]) -> tuple[Array, AuxiliaryParams]:
        V, moves = unknowns
        A, d_free = changes(V, moves)
        change = along(A, d_free)
        image = V - A - change.T
        if by_direction:  # The scale is free, and this holds it.
            image += scale(active_identity(W, active), trace(A) / dimension(W, active))
        location, log_df, coincident_fraction = jax.tree.map(
            jnp.negative, change.auxiliary_step.moves
        )
        if location is not None:
            location += moves.location - inside(moves.location)
        if pinned is not None:
            location = jnp.where(pinned, moves.location, location)
        if log_df is not None:
            bound = (auxiliary.df >= MAX_DF) | (spec.target_given & (auxiliary.df == MIN_SHRUNK_DF))
            log_df = jnp.where(bound & (at_rest.df == 0), moves.df, log_df)
        return image, AuxiliaryParams(location, log_df, coincident_fraction)

    # The Hessian has 2 pull where the centre's move has pull / mean u.
    balance = jnp.sqrt(2 * jnp.where(trusted, mean_u, 1)) if spec.family.is_likelihood else 1.0
    balanced = linear_solve(
        lambda x: _scale_location(operator(_scale_location(x, 1 / balance)), balance),
        _scale_location(rhs, balance),
        definite=_is_hessian(spec, inputs, auxiliary),
        trusted=trusted,
    )
    V, d_free = changes(*_scale_location(balanced, 1 / balance))
    return V, df + along(V, d_free).f, d_free
