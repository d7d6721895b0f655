"""Run a matrix-free Frank-Wolfe solver in rounds, between which its state is rebuilt from Q.

A rank-one-updated inverse drifts and a Lanczos estimate is a lower bound, so neither can
certify. A rebuild costs O(np² + p³), and rounds are long enough to make that O(np + p²) a step.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import epsilon, identity_like, mm, trace
from .._linalg.factor import shifted_whiten, whiten
from .._problem import Problem
from .._runtime.branching import batched_cond
from .evaluation import evaluate_iterate
from .frank_wolfe_state import FrankWolfeState
from .protocol import Iteration
from .starts import robust_whitener

# A round takes this many times p products with the gradient. A rebuild costs about 2p of them.
_PRODUCTS_PER_DIMENSION = 8
# A preconditioned round ends before Q⁻¹ has grown enough to lose this fraction of the digits.
_MAX_DIGITS_LOST = 0.25


class MatrixFreeSolver(Protocol):
    """The methods of `FW`, `AFW` and `GAFW` that a round needs."""

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> FrankWolfeState: ...
    def step(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState: ...
    def products_per_step(self, p: int) -> int: ...


class RoundState(NamedTuple):
    """The solver's own state, and the certified iterate at which its round began."""

    W: Array
    """The whitener at which the round began."""
    X: Array | None
    """The rows whitened by W, or None without preconditioning. The paper's step reads only Y,
    so XLA drops them there."""
    inner: FrankWolfeState
    f: Array
    residual: Array
    """A bound at the start of a round, and the oracle's estimate after a step."""


@dataclasses.dataclass(frozen=True)
class Restarted(Iteration[RoundState]):
    """A matrix-free solver as the driver runs it.

    With `precondition`, each round starts at Q = I, on the data whitened by the last iterate.
    """

    solver: MatrixFreeSolver
    precondition: bool

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> RoundState:
        W = robust_whitener(problem) if W is None else W
        _, f, residual, _ = evaluate_iterate(problem, W)
        if not self.precondition:
            return RoundState(W, None, self.solver.begin(problem, W, key), f, residual)
        X = mm(problem.X, W.T)
        inner = self.solver.begin(problem._replace(X=X), None, key)._replace(f=f)
        return RoundState(W, X, inner, f, residual)

    def step(self, problem: Problem, state: RoundState) -> RoundState:
        data = problem if state.X is None else problem._replace(X=state.X)
        inner = self.solver.step(data, state.inner)
        return state._replace(inner=inner, f=inner.f, residual=abs(inner.L))

    def certify(self, problem: Problem, state: RoundState) -> RoundState:
        """Factorise Q, and begin a new round there. If Q has broken down, repeat the last round."""
        Q = state.inner.Q
        preconditioner = state.W if self.precondition else identity_like(Q)
        W = whiten(Q, preconditioner)
        failed = ~jnp.isfinite(W).all()
        W = batched_cond(failed, lambda: shifted_whiten(Q, preconditioner), lambda: W)
        W = jnp.where(jnp.isfinite(W).all(), W, state.W)
        return self.begin(problem, W, state.inner.key)

    def round_length(self, p: int) -> int:
        steps = _PRODUCTS_PER_DIMENSION * p // int(self.solver.products_per_step(p))
        return max(super().round_length(p), steps)

    def ends_round(self, state: RoundState, tol: Array) -> Array:
        # Lanczos underestimates the residual, so wait for tol / 2 before a costly certificate.
        done = super().ends_round(state, tol / 2)
        if not self.precondition:
            return done
        Q_inv = state.inner.Q_inv
        return done | (trace(Q_inv) > len(Q_inv) * epsilon(Q_inv) ** -_MAX_DIGITS_LOST)
