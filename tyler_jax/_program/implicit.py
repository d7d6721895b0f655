"""Derivatives by the implicit function theorem, the same for every solver and back end.

A solution passes through an identity whose JVP solves the linearised equations. Each rule calls
its own identity again, which gives higher derivatives. The unknown is V in dQ = LVLᴴ.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._families import Tyler
from .._inputs.checks import Inputs
from .._linalg import dense, passes
from .._linalg.dense import adjoint, hermitian, identity_like, mm, scale, trace
from .._linalg.factor import inverse_factor
from .._linalg.krylov import linear_solve
from .._linalg.rows import polar, reciprocal, shares, whitened_polar
from .._problem import Equations, Free, centred, dimension, pose, row_weights
from .._solvers.measure import objective_at
from .._solvers.sides import active_identity, evaluate
from .._thresholds import LARGEST_DF, LEAST_SHRUNK_DF
from . import hold
from .median import directed_shares, is_one_real_column, pinned_by, usable_shares
from .span import basis_of


class Solution(NamedTuple):
    W: Array
    L: Array
    f: Array
    free: Free


def _pull(inputs: Inputs, W: Array | None) -> tuple[Array, Array]:
    """Return a median's equation, and the whitened length that makes its slope about 1."""
    w = directed_shares(usable_shares(inputs.X, row_weights(inputs)), inputs.observed)
    z, r = whitened_polar(centred(inputs), W)
    radius = lax.stop_gradient(reciprocal((w * reciprocal(r)).sum()))
    radius = jnp.where(radius > 0, radius, 1)
    return _unless_on_a_row(scale(z, w[:, None]).sum(0), inputs, W, radius), radius


def _between_rows(inputs: Inputs, mu: Array) -> Array:
    """In one column the median is the mean of the nearest rows on either side, or is a row."""
    w = lax.stop_gradient(usable_shares(inputs.X, row_weights(inputs)))
    x = jnp.where(w > 0, inputs.X[:, 0], 0)
    offsets = lax.stop_gradient(x - mu)

    def nearest(offsets: Array) -> Array:
        least = jnp.where((w > 0) & (offsets >= 0), offsets, jnp.inf).min()
        return mm(shares(jnp.where(offsets == least, w, 0)), x)

    return (nearest(offsets) + nearest(-offsets)) / 2 - mu


def _unless_on_a_row(move: Array, inputs: Inputs, W: Array | None, unit: Array) -> Array:
    """A centre on a data point stays on it under small changes, so that is its equation there."""
    offsets = centred(inputs)
    w = directed_shares(row_weights(inputs), inputs.observed)
    w = lax.stop_gradient(jnp.where((offsets == 0).all(1), w, 0))
    gap = scale(jnp.where(w[:, None] > 0, offsets, 0), shares(w)[:, None]).sum(0)
    pinned = w.any() & pinned_by(w, inputs.observed, len(gap))
    return jnp.where(pinned, scale(gap if W is None else mm(W, gap), reciprocal(unit)), move)


@jax.custom_jvp
def differentiable_median(mu: Array, inputs: Inputs, trusted: Array) -> Array:
    return mu


@differentiable_median.defjvp
def _median_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, inputs, trusted = primals
    mu = differentiable_median(*primals)

    def equation(inputs: Inputs, mu: Array) -> tuple[Array, Array]:
        if is_one_real_column(inputs.X):
            return _between_rows(inputs, mu), jnp.ones((), mu.dtype)
        return _pull(inputs._replace(location=mu), None)

    _, rhs, radius = jax.jvp(lambda i: equation(i, mu), (inputs,), (tangents[1],), has_aux=True)
    _, slope = jax.linearize(lambda mu: equation(inputs, mu)[0], mu)
    m = linear_solve(
        lambda m: -slope(scale(m, radius)), rhs, definite=inputs.observed is None, trusted=trusted
    )
    return mu, scale(m, radius)


@jax.custom_jvp
def differentiable_projector(P: Array, inputs: Inputs, active: Array, trusted: Array) -> Array:
    """P projects onto leading eigenvectors of S, the unit rows' covariance."""
    return P


@differentiable_projector.defjvp
def _projector_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, inputs, active, trusted = primals
    P = differentiable_projector(*primals)
    basis, rest = basis_of(P, active), identity_like(P) - P

    def blocks(inputs: Inputs) -> tuple[Array, tuple[Array, Array]]:
        """Return the blocks of S from the rows' own parts, which keeps the small ones exact."""
        X, c, *_ = pose(inputs)[0]
        inside, outside = mm(X, basis.T), mm(X, rest.T)
        across = mm(scale(outside, c[:, None]).T, inside.conj())
        return across, (passes.gram(inside, c), passes.gram(outside, c))

    _, d_across, (inside, outside) = jax.jvp(blocks, (inputs,), (tangents[1],), has_aux=True)
    inside = jnp.where(trusted, inside + dense.unit_diagonal(~active, P), identity_like(P))
    root = inverse_factor(inside)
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
    equations: Equations, solution: Solution, inputs: Inputs, trusted: Array
) -> Solution:
    return solution


@differentiable_solution.defjvp
def _solution_jvp(
    equations: Equations, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    (_, inputs, trusted), (_, d_inputs, _) = primals, tangents
    solution = differentiable_solution(equations, *primals)
    extras = (inputs.shrinkage, inputs.observed, inputs.active)
    plain = equations._replace(targeted=False) == Equations() and all(
        extra is None for extra in extras
    )
    respond = _plain_response if plain else functools.partial(_response, equations)
    V, df, d_free = respond(solution, inputs, d_inputs, trusted)
    half = dense.lower_half(V)
    return solution, Solution(-mm(half, solution.W), mm(solution.L, half), df, d_free)


def _plain_response(
    solution: Solution, inputs: Inputs, d_inputs: Inputs, trusted: Array
) -> tuple[Array, Array, Free]:
    """With unit whitened rows zᵢ, Tyler's map has the derivative V ↦ Σ cᵢ (zᵢᴴVzᵢ) zᵢzᵢᴴ.

    That is symmetric, and costs two products where the general rule needs more.
    """
    W = solution.W

    def whitened(inputs: Inputs) -> tuple[Array, Array, Array]:
        problem, _ = pose(inputs)
        return polar(mm(problem.X, W.T))[0], problem.c, objective_at(problem, W)

    def traceless(A: Array) -> Array:
        return A - scale(identity_like(A), trace(A) / len(A))

    (z, c, _), (dz, dc, df) = jax.jvp(whitened, (inputs,), (d_inputs,))
    dT = hermitian(mm((scale(dz, 2 * c[:, None]) + scale(z, dc[:, None])).T, z.conj()))
    V = linear_solve(
        lambda V: V - traceless(passes.fourth_moment(z, c, hermitian(V))),
        traceless(dT),
        definite=True,
        trusted=trusted,
    )
    return V, df, Free()  # f is level in Q at its minimum.


def _response(
    equations: Equations, solution: Solution, inputs: Inputs, d_inputs: Inputs, trusted: Array
) -> tuple[Array, Array, Free]:
    """Linearise the equations of `evaluate` in the inputs and in V and the other unknowns."""
    W, L, _, free = solution
    inside = active_identity(W, inputs.active)

    def sides(inputs: Inputs, W: Array, free: Free) -> tuple[tuple[Any, Array], Array]:
        if equations.joint:
            inputs = inputs._replace(location=free.location)
        problem = pose(inputs, equations, with_model=True)[0]
        if free.share is not None and equations.automatic_shrinkage:
            problem = problem._replace(
                shrinkage=hold.shrinkage_of(inputs, equations, W, free.share)
            )
        T, (moves, unit, *_), f, *_ = evaluate(problem, W, free)
        if equations.joint and equations.family is Tyler:
            moves = moves._replace(location=_unless_on_a_row(moves.location, inputs, W, unit))
        return ((T, moves), f), unit

    _, (rhs, df), unit = jax.jvp(
        lambda inputs: sides(inputs, W, free), (inputs,), (d_inputs,), has_aux=True
    )
    ((_, at_rest), _), along = jax.linearize(lambda *a: sides(inputs, *a)[0], W, free)

    def changes(V: Array, moves: Free) -> tuple[Array, Free]:
        location = None if free.location is None else mm(L, mm(inside, scale(moves.location, unit)))
        df = None if free.df is None else free.df * moves.df
        return mm(mm(inside, hermitian(V)), inside), Free(location, df, moves.share)

    def operator(unknowns: tuple[Array, Free]) -> tuple[Array, Free]:
        V, moves = unknowns
        A, d_free = changes(V, moves)
        (dT, d_moves), _ = along(-mm(dense.lower_half(A), W), d_free)
        image = V - A - dT
        if equations.family is Tyler:  # The scale is free, and this holds it.
            image += scale(inside, trace(A) / dimension(W, inputs.active))
        location, log_df, share = jax.tree.map(jnp.negative, d_moves)
        if location is not None:
            location += moves.location - mm(inside, moves.location)
        if log_df is not None:
            bound = (free.df >= LARGEST_DF) | (equations.targeted & (free.df == LEAST_SHRUNK_DF))
            log_df = jnp.where(bound & (at_rest.df == 0), moves.df, log_df)
        return image, Free(location, log_df, share)

    V, d_free = changes(*linear_solve(operator, rhs, definite=False, trusted=trusted))
    return V, df + along(-mm(dense.lower_half(V), W), d_free)[1], d_free
