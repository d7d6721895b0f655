"""Find gaps that leave a covariance undetermined.

The rows that observe a column must show how it varies with each other column. They cannot where
that one is flat in them, or where the columns that all of them have are dependent in them. The
likelihood then has a level direction, or no maximum, and the iterate would stay where it starts.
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
from .._linalg.factor import inverse_cholesky
from .._linalg.rows import normalize_rows, safe_log, safe_reciprocal
from .._problem import centred, row_weights
from .._runtime import loops
from .._runtime.branching import batched_cond


def is_undetermined(inputs: Inputs, estimated: bool) -> Array:
    """An estimated centre acts as one more column, of ones."""
    usable = row_weights(inputs) > 0
    seen = inputs.observed & usable[:, None]
    X = jnp.where(seen, centred(inputs), 0)
    lacks = (usable[:, None] & ~seen).astype(X.real.dtype)
    gappy, always = lacks.any(0), mm(seen.T.astype(lacks.dtype), lacks) == 0
    # A column that is only observed beside another has more partners and fewer rows, so its test
    # is the harder one. One without partners needs none.
    order = jnp.arange(len(always))
    inner = always & (~always.T | (order[:, None] < order[None]))
    tested = gappy & ~inner.any(0) & (always & (order[:, None] != order[None])).any(1)

    def examine(found: Array, column: tuple[Array, ...]) -> tuple[Array, None]:
        rows, partners, has_gap, is_tested = column
        both = seen & rows[:, None]
        flat = _are_constant(inputs.X, both) if estimated else ~(both & (X != 0)).any(0)

        def dependent() -> Array:
            Y = jnp.where(both & partners[None], X, 0)
            return _are_dependent(Y, partners, rows & estimated)

        return found | (has_gap & flat.any()) | batched_cond(
            is_tested, dependent, lambda: jnp.bool_(False)
        ), None

    found: Array = loops.scan(examine, jnp.bool_(False), (seen.T, always, gappy, tested))[0]
    return found & jnp.isfinite(X).all()


def _are_constant(X: Array, where: Array) -> Array:
    def flat(part: Array) -> Array:
        return jnp.where(where, part, jnp.inf).min(0) >= jnp.where(where, part, -jnp.inf).max(0)

    return flat(X.real) & flat(X.imag) if jnp.iscomplexobj(X) else flat(X)


def _are_dependent(Y: Array, columns: Array, ones: Array) -> Array:
    """Tell whether the balanced columns have a singular value below the resolution.

    A Gram matrix cannot show its square. After a shifted whitening it shows as its first power.
    """
    sizes, level = abs(Y), rank_tolerance(Y)
    logs = safe_log(sizes).sum(0) * safe_reciprocal((sizes > 0).sum(0, dtype=sizes.dtype))
    Y = normalize_rows(
        jnp.concatenate([scale(Y, jnp.exp(-logs)), ones[:, None].astype(Y.dtype)], 1)
    )[0]
    Y, ones = Y[:, :-1], Y[:, -1:]
    squares = abs2(Y).sum(0)
    Y -= ones * scale(mm(ones.T, Y), safe_reciprocal(abs2(ones).sum()))
    G = mm(adjoint(Y), Y)
    padding, shift = indicator_diagonal(~columns, G), level * columns.sum(dtype=sizes.dtype)
    Z = mm(Y, adjoint(inverse_cholesky(G + scale(identity_like(G), shift * squares) + padding)))
    rest = inverse_cholesky(mm(adjoint(Z), Z) + padding - level * identity_like(G))
    return ~jnp.isfinite(rest).all()
