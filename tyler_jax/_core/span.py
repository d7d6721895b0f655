"""The subspace to fit in, for `rank`.

Shapes are static, so a basis is p x p: orthonormal rows in the `active` places, and zeros.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._inputs.arrays import rounding_level
from .._inputs.checks import Inputs
from .._linalg import lapack, passes
from .._linalg.dense import abs2, adjoint, diagonal, identity_like, indicator_diagonal, mm, scale
from .._linalg.factor import inverse_cholesky, shifted_whiten
from .._linalg.rows import normalize_rows, normalize_weights, safe_log, safe_reciprocal
from .._problem import Problem, build_problem, centred, row_weights
from .._runtime import loops
from .._thresholds import MIN_PIVOT


def range_projector(inputs: Inputs, rank: int | str, stored: Any) -> Array:
    """Return the orthogonal projector onto the span of the centred rows, or its leading part."""
    problem, _ = build_problem(inputs._replace(shrinkage=None, parameter=None))
    p = problem.X.shape[1]
    if isinstance(rank, str):
        return identity_like(problem.X) - _null_projector(inputs, problem, stored)
    if rank == p:
        return identity_like(problem.X)
    leading = lapack.eigh(passes.gram(problem.X, problem.c))[1][:, p - rank :]
    return mm(leading, adjoint(leading))


def _null_projector(inputs: Inputs, problem: Problem, stored: Any) -> Array:
    level, p, c = rounding_level(stored), problem.X.shape[1], problem.c
    units = _varies(inputs, float(jnp.finfo(stored).eps)).astype(c.dtype)
    Y, lengths = problem.X, normalize_rows(centred(inputs))[1]
    offsets = jnp.zeros_like(units) if inputs.location is None else abs(inputs.location)
    # Balance the columns by their sizes before centring, which set their rounding.
    for _ in range(2):
        reach = p**0.5 * jnp.exp(-mm(normalize_weights(c), safe_log(jnp.where(c > 0, lengths, 0))))
        sizes = jnp.hypot(jnp.sqrt(mm(c, abs2(Y))), offsets * reach)
        factors = jnp.where(units > 0, safe_reciprocal(sizes), 0)
        factors *= safe_reciprocal(factors.max())
        Y, stretch = normalize_rows(scale(Y, factors))
        units, offsets, lengths = units * factors, offsets * factors, lengths * stretch
    # A Gram matrix loses the singular values below √eps, unless it is nearly diagonal.
    V = lapack.eigh(passes.gram(Y, c))[1]
    G = passes.gram(mm(Y, V.conj()), c) + level**2 * identity_like(V)
    root = mm(level * shifted_whiten(G, identity_like(G)), adjoint(V))
    values, V = lapack.eigh(mm(adjoint(root), root))  # level² / (σ² + level²)
    V = jnp.where(values[None] > 0.5, V, 0)
    balanced = mm(V, adjoint(V))
    present = pivot_coordinates(balanced)
    nulls = orthonormal_basis(balanced, present)
    # Rounding must not tie columns of very different units.
    nulls = scale(jnp.where(abs(nulls) < level, 0, nulls), jnp.where(units > 0, units, 1))
    nulls = normalize_rows(nulls)[0]
    for _ in range(2):
        overlaps = mm(nulls, adjoint(nulls)) + indicator_diagonal(~present, nulls)
        nulls = mm(shifted_whiten(overlaps, identity_like(nulls)), nulls)
    return mm(adjoint(nulls), nulls)


def _varies(inputs: Inputs, eps: float) -> Array:
    """Tell which columns vary by more than their rounding."""
    usable = (row_weights(inputs) > 0)[:, None]
    varies = jnp.zeros(inputs.X.shape[1], bool)
    for X in (inputs.X.real, inputs.X.imag):
        low, high = jnp.where(usable, X, jnp.inf).min(0), jnp.where(usable, X, -jnp.inf).max(0)
        varies |= high - low > 2 * eps * abs(high)
    return varies


def pivot_coordinates(projector: Array) -> Array:
    """Take the coordinates in order, and keep those that add a direction of the range."""
    p = len(projector)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        row = lax.dynamic_slice_in_dim(rest, j, 1)
        pivot = lax.dynamic_index_in_dim(diagonal(rest), j, keepdims=False)
        keep = pivot > MIN_PIVOT / p
        return rest - scale(adjoint(row) * row, jnp.where(keep, safe_reciprocal(pivot), 0)), keep

    active: Array = loops.scan(eliminate, projector, jnp.arange(p))[1]
    return active


def orthonormal_basis(projector: Array, active: Array) -> Array:
    """Return the orthonormal basis that Gram and Schmidt make of the projector's active rows."""
    basis = jnp.where(active[:, None], projector, 0)
    for _ in range(2):
        overlaps = mm(basis, adjoint(basis)) + indicator_diagonal(~active, basis)
        basis = mm(inverse_cholesky(overlaps), basis)
    return basis


def in_basis(inputs: Inputs, basis: Array, active: Array, joint: bool) -> Inputs:
    """Return the inputs in the basis. A joint centre starts at its origin."""
    rows = jnp.where(row_weights(inputs)[:, None] > 0, centred(inputs), 0)
    init = inputs.init
    if init is not None:
        init = mm(mm(basis, init), adjoint(basis))
        init += scale(indicator_diagonal(~active, init), diagonal(init).max())
    location = jnp.zeros_like(basis[0]) if joint else None
    return inputs._replace(X=mm(rows, basis.T), location=location, init=init, active=active)


def pad_inactive(problem: Problem, active: Array) -> Problem:
    """Add a row of weight 1 along each missing coordinate, which any of Tyler's solvers then fits.

    The problem splits in two, and the part of the active coordinates is unchanged.
    """
    X = jnp.concatenate([problem.X, indicator_diagonal(~active, problem.X)])
    return problem._replace(X=X, c=jnp.concatenate([problem.c, (~active).astype(problem.c.dtype)]))


def active_block(W: Array, active: Array) -> Array:
    """Replace all of a triangular factor outside the active block by I."""
    return jnp.where(active[:, None] & active[None], W, identity_like(W))
