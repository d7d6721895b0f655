"""Passes over whitened rows that need no whitened copy of the data."""

from jax import Array

from .._linalg import passes
from .._linalg.dense import abs2, adjoint, mm
from .._problem import Problem


class _Whitened(Problem):
    """A problem whose X is Wxᵢ. The passes below apply W to their small operand instead.

    So compiled code forms X only if something else reads it.
    """

    source: tuple[Array, Array] | None = None


def whitened(problem: Problem, W: Array) -> Problem:
    result = _Whitened(*problem._replace(X=mm(problem.X, W.T)))
    result.source = (problem.X, W)
    return result


def _source(problem: Problem) -> tuple[Array, Array | None]:
    return getattr(problem, "source", None) or (problem.X, None)


def squared_lengths(problem: Problem) -> Array:
    X, W = _source(problem)
    return abs2(X).sum(1) if W is None else passes.distances(W, X)


def project(problem: Problem, V: Array) -> Array:
    """Return the matrix whose columns are Vᴴxᵢ."""
    X, W = _source(problem)
    return passes.project(V if W is None else mm(adjoint(W), V), X)


def gram_times(problem: Problem, weights: Array, V: Array) -> Array:
    """Return (Σ wᵢ xᵢxᵢᴴ) V."""
    X, W = _source(problem)
    if W is None:
        return passes.gram_times(X, weights, V)
    return mm(W, passes.gram_times(X, weights, mm(adjoint(W), V)))
