"""Find the subspace in which to fit, for the argument `rank`, and take the data into it.

JAX needs static shapes, so a basis of r dimensions is a p x p matrix. A mask `active` marks its r
orthonormal rows, and the other rows are 0.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._inputs.arrays import rounding_level
from .._inputs.checks import Inputs
from .._linalg import lapack, passes
from .._linalg.dense import abs2, adjoint, diagonal, identity_like, indicator_diagonal, mm, scale
from .._linalg.elementary import exp
from .._linalg.factor import inverse_cholesky, shifted_whiten
from .._linalg.rows import normalize_rows, normalize_weights, safe_log, safe_reciprocal
from .._problem import Problem, build_problem, centred, row_weights
from .._runtime import loops
from .._thresholds import MIN_PIVOT


def range_projector(inputs: Inputs, rank: int | Literal["auto"], stored_dtype: np.dtype) -> Array:
    """Return the orthogonal projector onto the subspace of the fit.

    For `"auto"` that is the span of the centred rows, up to the rounding of `stored_dtype`. For an
    integer it is spanned by so many leading eigenvectors of the unit-length rows' covariance.
    """
    problem, _ = build_problem(inputs._replace(shrinkage=None, parameter=None))
    p = problem.X.shape[1]
    if isinstance(rank, str):
        return identity_like(problem.X) - _null_projector(inputs, problem, stored_dtype)
    if rank == p:
        return identity_like(problem.X)
    leading = lapack.eigh(passes.gram(problem.X, problem.c))[1][:, p - rank :]
    return mm(leading, adjoint(leading))


def _null_projector(inputs: Inputs, problem: Problem, stored_dtype: np.dtype) -> Array:
    """Return the projector onto the directions in which the rows vary by no more than rounding."""
    level, p, c = rounding_level(stored_dtype), problem.X.shape[1], problem.c
    column_factors = _varies(inputs, float(jnp.finfo(stored_dtype).eps)).astype(c.dtype)
    Y, lengths = problem.X, normalize_rows(centred(inputs))[1]
    offsets = jnp.zeros_like(column_factors) if inputs.location is None else abs(inputs.location)
    # Equilibrate the columns by their sizes before centring, which set their rounding errors.
    for _ in range(2):
        mean_log_length = mm(normalize_weights(c), safe_log(jnp.where(c > 0, lengths, 0)))
        sizes = jnp.hypot(jnp.sqrt(mm(c, abs2(Y))), offsets * (p**0.5 * exp(-mean_log_length)))
        factors = jnp.where(column_factors > 0, safe_reciprocal(sizes), 0)
        factors *= safe_reciprocal(factors.max())
        Y, row_norms = normalize_rows(scale(Y, factors))
        column_factors *= factors
        offsets, lengths = offsets * factors, lengths * row_norms
    # A Gram matrix loses the singular values σ below √eps, unless it is nearly diagonal.
    V = lapack.eigh(passes.gram(Y, c))[1]
    G = passes.gram(mm(Y, V.conj()), c) + level**2 * identity_like(V)
    root = mm(level * shifted_whiten(G, identity_like(G)), adjoint(V))
    values, V = lapack.eigh(mm(adjoint(root), root))  # The values are level² / (σ² + level²).
    V = jnp.where(values[None] > 0.5, V, 0)
    equilibrated = mm(V, adjoint(V))
    pivots = pivot_coordinates(equilibrated)
    null_basis = orthonormal_basis(equilibrated, pivots)
    # Drop the entries that are only rounding. Back in the data's units they could become large.
    null_basis = jnp.where(abs(null_basis) < level, 0, null_basis)
    null_basis = scale(null_basis, jnp.where(column_factors > 0, column_factors, 1))
    null_basis = normalize_rows(null_basis)[0]
    for _ in range(2):
        gram = mm(null_basis, adjoint(null_basis)) + indicator_diagonal(~pivots, null_basis)
        null_basis = mm(shifted_whiten(gram, identity_like(null_basis)), null_basis)
    return mm(adjoint(null_basis), null_basis)


def _varies(inputs: Inputs, eps: float) -> Array:
    """Tell which columns vary by more than their rounding."""
    usable = (row_weights(inputs) > 0)[:, None]
    varies = jnp.zeros(inputs.X.shape[1], bool)
    for X in (inputs.X.real, inputs.X.imag):
        low, high = jnp.where(usable, X, jnp.inf).min(0), jnp.where(usable, X, -jnp.inf).max(0)
        varies |= high - low > 2 * eps * abs(high)
    return varies


def pivot_coordinates(projector: Array) -> Array:
    """Mark the rows of a projector that are independent of those before, by elimination."""
    p = len(projector)

    def eliminate(remainder: Array, j: Array) -> tuple[Array, Array]:
        row = lax.dynamic_slice_in_dim(remainder, j, 1)
        pivot = lax.dynamic_index_in_dim(diagonal(remainder), j, keepdims=False)
        keep = pivot > MIN_PIVOT / p
        return remainder - scale(
            adjoint(row) * row, jnp.where(keep, safe_reciprocal(pivot), 0)
        ), keep

    active: Array = loops.scan(eliminate, projector, jnp.arange(p))[1]
    return active


def orthonormal_basis(projector: Array, active: Array) -> Array:
    """Return the orthonormal basis of the projector's active rows, by Cholesky QR twice."""
    basis = jnp.where(active[:, None], projector, 0)
    for _ in range(2):
        gram = mm(basis, adjoint(basis)) + indicator_diagonal(~active, basis)
        basis = mm(inverse_cholesky(gram), basis)
    return basis


def in_basis(inputs: Inputs, basis: Array, active: Array, joint: bool) -> Inputs:
    """Return the centred inputs in the basis. A joint location starts at the origin there."""
    rows = jnp.where(row_weights(inputs)[:, None] > 0, centred(inputs), 0)
    init = inputs.init
    if init is not None:
        init = mm(mm(basis, init), adjoint(basis))
        init += scale(indicator_diagonal(~active, init), diagonal(init).max())
    location = jnp.zeros_like(basis[0]) if joint else None
    start = inputs.init_location
    if start is not None and inputs.location is not None:
        start = mm(basis, start - inputs.location)
    return inputs._replace(
        X=mm(rows, basis.T), location=location, init=init, active=active, init_location=start
    )


def pad_inactive(problem: Problem, active: Array) -> Problem:
    """Add a row of weight 1 along each inactive coordinate, to give Tyler's problem full rank.

    Any solver can then run. Q is block diagonal, and its active block is the fit in the subspace.
    """
    X = jnp.concatenate([problem.X, indicator_diagonal(~active, problem.X)])
    return problem._replace(X=X, c=jnp.concatenate([problem.c, (~active).astype(problem.c.dtype)]))


def active_block(W: Array, active: Array) -> Array:
    """Replace all of a triangular factor outside the active block by I."""
    return jnp.where(active[:, None] & active[None], W, identity_like(W))
