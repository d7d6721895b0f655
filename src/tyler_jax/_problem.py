"""Tyler's problem: unit rows, their weights, and the map whose fixed point is sought."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import _inputs
from ._linalg import passes
from ._linalg.dense import (
    adjoint,
    diagonal,
    identity_like,
    mm,
    norm_bound,
    scale,
    squared_norm,
    trace,
)
from ._linalg.factor import invert_lower
from ._linalg.rows import polar, reciprocal, safe_log


class Problem(NamedTuple):
    """The data in the form that solvers take. Build it with `Problem.from_samples`.

    Attributes:
        X: the samples as unit-length rows, (n, p). Zero rows stay zero.
        c: p·wᵢ/Σw for each row, so p/n without weights. It is 0 for a row left out.
        shrinkage: the factor ρ, or None.
        rough: set by `solve` for its first steps, whose products may run in 32 bits.
    """

    X: Array
    c: Array
    shrinkage: Array | None = None
    rough: Array | None = None

    @classmethod
    def from_samples(cls, X: Any, weights: Any = None, shrinkage: Any = 0.0) -> "Problem":
        """Build a problem from centred samples (n, p), with no preconditioning.

        `weights` and `shrinkage` are those of `solve`. Invalid values raise `ValueError`;
        under a JAX transformation they make `c`, and so every iterate, NaN.
        """
        automatic = _inputs.is_automatic(shrinkage)
        given = _inputs.Inputs(X, weights=weights, shrinkage=None if automatic else shrinkage)
        inputs = _inputs.uniform(_inputs.rounded(_inputs.checked(given)))
        if inputs.X.ndim > 2:
            raise ValueError(f"X must have shape (n, p); got {inputs.X.shape}. Use jax.vmap.")
        problem, valid = pose(inputs, automatic)
        if not isinstance(valid, jax.core.Tracer) and not valid:
            raise ValueError(
                "The input holds NaN, infinity, a negative weight, or a value that 32 bits cannot "
                "hold. Give weights of 0 to skip rows, or turn on jax_enable_x64."
            )
        return problem._replace(c=jnp.where(valid, problem.c, jnp.nan))


def row_weights(inputs: _inputs.Inputs) -> Array:
    """Return the weights, with 1 as the default and 0 in place of an invalid one."""
    w = inputs.weights
    if w is None:
        return jnp.ones(len(inputs.X), inputs.X.real.dtype)
    return jnp.where((w >= 0) & (w < jnp.inf), w, 0)


def centred(inputs: _inputs.Inputs) -> Array:
    X: Array = inputs.X
    return X if inputs.location is None else X - inputs.location[None]


def shares(weights: Array) -> Array:
    """Scale the weights to sum to 1, with no overflow."""
    weights = weights * reciprocal(lax.stop_gradient(weights.max()))
    return weights * reciprocal(weights.sum())


def pose(inputs: _inputs.Inputs, automatic_shrinkage: bool = False) -> tuple[Problem, Array]:
    """Return the problem of one member, and whether its data is valid."""
    unit, length = polar(centred(inputs))
    w = row_weights(inputs)
    valid = ~(jnp.isnan(length) & (w > 0)).any()
    if inputs.weights is not None:
        valid &= (w == inputs.weights).all()
    if inputs.shrinkage is not None:
        valid &= (inputs.shrinkage >= 0) & (inputs.shrinkage <= 1)
    w = jnp.where(length > 0, w, 0)
    problem = Problem(unit, unit.shape[1] * shares(w), inputs.shrinkage)
    if automatic_shrinkage:
        problem = problem._replace(shrinkage=_chen_wiesel_hero(problem, w.sum()))
    return problem, valid


def _chen_wiesel_hero(problem: Problem, n: Array) -> Array:
    """Return their ρ, written in t − p = ‖R − I‖² so that nothing cancels for large n."""
    p = problem.X.shape[1]
    if p == 1:
        return jnp.zeros_like(n)
    R = passes.gram(problem.X, problem.c)
    excess = squared_norm(R - identity_like(R))
    base = p * p + p - 2
    rho = (base + (1 - 2 / p) * excess) / (base + (n + 1 + 2 * (n - 1) / p) * excess)
    return jnp.clip(rho, 0, 1)


def is_shrunk(problem: Problem) -> Array:
    return jnp.bool_(False) if problem.shrinkage is None else problem.shrinkage > 0


def lacks_rows(problem: Problem) -> Array:
    """Tell whether counting alone shows that there is no estimator."""
    p = problem.X.shape[1]
    count = jnp.count_nonzero(problem.c)
    too_few = (p > 1) & ((count <= p) | (problem.c.max() >= 1))
    return (count == 0) | (too_few & ~is_shrunk(problem))


def log_det(W: Array) -> Array:
    """Return log det Q from its whitener."""
    return -2 * jnp.log(diagonal(W)).sum()


def objective_at(problem: Problem, W: Array) -> Array:
    return (problem.c * safe_log(passes.distances(W, problem.X))).sum() + log_det(W)


class Measurement(NamedTuple):
    """What one pass over the data tells about Q = (WᴴW)⁻¹."""

    T: Array
    """W T(Q) Wᴴ, shrunk if the problem is. It is I at the solution."""
    f: Array
    residual: Array
    """An upper bound on ‖I − T‖₂."""


def measure(problem: Problem, W: Array) -> Measurement:
    T, log_distances = passes.tyler_map(problem.X, problem.c, W, problem.rough)
    rho = problem.shrinkage
    if rho is not None:
        L = invert_lower(W)
        trace_Q = squared_norm(L)
        trace_A = (1 - rho) * trace(mm(mm(L, T), adjoint(L))) + rho * trace_Q
        A = scale(T, 1 - rho) + scale(mm(W, adjoint(W)), rho * trace_Q / len(W))
        T = scale(A, trace_Q / trace_A)
    return Measurement(T, log_distances + log_det(W), norm_bound(T - identity_like(T)))
