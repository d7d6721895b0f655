"""The dual of Tyler's problem: n rows in p dimensions have a dual with n rows in n − p dimensions.

This is the Gale dual, which frame theory calls the Naimark complement.

Let the columns of N span the linear relations among the rows. Under any weights, the leverage
of row i and that of N's row i under the reciprocal weights add up to 1. So weights that give N
the leverages 1 − cᵢ solve the problem, and where n is near p they cost far less to find.
"""

import jax.numpy as jnp
from jax import Array

from .._linalg import passes
from .._linalg.dense import adjoint, mm, scale
from .._linalg.rows import normalize_rows, safe_log
from .._problem import Problem
from .._thresholds import DUAL_MIN_COLUMNS, DUAL_SIZE_RATIO

_GOLDEN_ANGLE = 2.399963229728653


def is_worthwhile(n: int, p: int) -> bool:
    """Tell whether solving the dual problem costs less than the steps that it saves."""
    return p >= DUAL_MIN_COLUMNS and 0 < DUAL_SIZE_RATIO * (n - p) <= p


def dual_problem(problem: Problem, Z: Array) -> tuple[Problem, Array]:
    """Return the dual problem, whose rows are those of N at length 1, and their lengths in N.

    The columns zᵢ of Z are the rows of the problem, whitened such that Σ cᵢ zᵢzᵢᴴ = I.
    """
    (n, p), c = problem.X.shape, problem.c
    U = scale(Z, jnp.sqrt(c))
    # Any matrix in general position will do. This one compiles faster than a random one.
    rows, columns = (jnp.arange(1, k + 1, dtype=c.dtype) for k in (n, n - p))
    N = jnp.cos(_GOLDEN_ANGLE * jnp.outer(rows, columns)).astype(Z.dtype)
    unit, lengths = normalize_rows(N - mm(adjoint(U), mm(U, N)))
    return Problem(unit, jnp.maximum(1 - c, 0)), lengths


def log_weights(dual: Problem, lengths: Array, W: Array) -> Array:
    """Return the t of the solution Q = Σ cᵢ exp(tᵢ) xᵢxᵢᴴ, from the W that solves the dual."""
    d = passes.squared_distances(W, dual.X)
    return safe_log(d) + 2 * safe_log(lengths) - safe_log(dual.c)
