"""Detect patterns of missing entries that leave a covariance undetermined.

The rows that observe a column must show how it varies with each other column. They cannot if the
other column is constant in those rows, or if the columns that all of those rows observe are
linearly dependent in them. The likelihood is then flat in some direction or has no maximum, and a
solver would report its own start.
"""

import jax.numpy as jnp
from jax import Array

from .._inputs.checks import Inputs
from .._linalg.dense import (
    abs2,
    adjoint,
    identity_like,
    indicator_diagonal,
    mm,
    rank_tolerance,
    scale,
)
from .._linalg.elementary import exp
from .._linalg.factor import inverse_cholesky
from .._linalg.rows import normalize_rows, safe_log, safe_reciprocal
from .._problem import centred, row_weights
from .._runtime import loops
from .._runtime.branching import batched_cond


def is_undetermined(inputs: Inputs, estimates_location: bool) -> Array:
    """Tell whether the missing entries leave Q undetermined.

    An estimated location acts as an intercept: one more column, of ones.
    """
    assert inputs.observed is not None
    usable = row_weights(inputs) > 0
    observed = inputs.observed & usable[:, None]
    X = jnp.where(observed, centred(inputs), 0)
    missing = (usable[:, None] & ~observed).astype(X.real.dtype)
    incomplete = missing.any(0)
    # implies[j, k] tells whether every row that observes column j also observes column k.
    implies = mm(observed.T.astype(missing.dtype), missing) == 0
    # If j implies k, then j has fewer rows and implies more columns. Dependence in the rows of k is
    # then dependence in those of j, so k needs no test. Nor does a column that implies no other.
    index = jnp.arange(len(implies))
    covers = implies & (~implies.T | (index[:, None] < index[None]))
    needs_test = incomplete & ~covers.any(0) & (implies & (index[:, None] != index[None])).any(1)

    def examine_column(found: Array, column: tuple[Array, ...]) -> tuple[Array, None]:
        rows, implied, is_incomplete, is_tested = column
        entries = observed & rows[:, None]
        if estimates_location:
            constant = _are_constant(inputs.X, entries)
        else:
            constant = ~(entries & (X != 0)).any(0)

        def test_dependence() -> Array:
            Y = jnp.where(entries & implied[None], X, 0)
            return _are_dependent(Y, implied, rows & estimates_location)

        dependent = batched_cond(is_tested, test_dependence, lambda: jnp.bool_(False))
        return found | (is_incomplete & constant.any()) | dependent, None

    columns = observed.T, implies, incomplete, needs_test
    found: Array = loops.scan(examine_column, jnp.bool_(False), columns)[0]
    return found & jnp.isfinite(X).all()


def _are_constant(X: Array, where: Array) -> Array:
    """Tell which columns take at most one value in the entries that `where` marks."""

    def constant(part: Array) -> Array:
        return jnp.where(where, part, jnp.inf).min(0) >= jnp.where(where, part, -jnp.inf).max(0)

    return constant(X.real) & constant(X.imag) if jnp.iscomplexobj(X) else constant(X)


def _are_dependent(Y: Array, columns: Array, intercept: Array) -> Array:
    """Tell whether the marked columns of Y, and an intercept, are dependent to working precision.

    The columns are scaled to equal geometric means, and the rows to length 1. The test is for a
    singular value σ below the rank tolerance. In a Gram matrix σ² would be lost to rounding. So the
    columns are first whitened by a Gram matrix whose diagonal is shifted by about that tolerance,
    which turns σ² into σ² / tolerance.
    """
    sizes, tolerance = abs(Y), rank_tolerance(Y)
    mean_logs = safe_log(sizes).sum(0) * safe_reciprocal((sizes > 0).sum(0, dtype=sizes.dtype))
    Y = jnp.concatenate([scale(Y, exp(-mean_logs)), intercept[:, None].astype(Y.dtype)], 1)
    Y = normalize_rows(Y)[0]
    Y, intercept = Y[:, :-1], Y[:, -1:]
    squares = abs2(Y).sum(0)
    Y -= intercept * scale(mm(intercept.T, Y), safe_reciprocal(abs2(intercept).sum()))
    G = mm(adjoint(Y), Y)
    padding, shift = indicator_diagonal(~columns, G), tolerance * columns.sum(dtype=sizes.dtype)
    Z = mm(Y, adjoint(inverse_cholesky(G + scale(identity_like(G), shift * squares) + padding)))
    factor = inverse_cholesky(mm(adjoint(Z), Z) + padding - tolerance * identity_like(G))
    return ~jnp.isfinite(factor).all()  # The factor exists if all eigenvalues exceed the tolerance.
