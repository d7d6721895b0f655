"""Run a Frank-Wolfe solver in rounds, between which its state is rebuilt from Q.

A rank-one-updated inverse drifts and a Lanczos estimate is a lower bound, so neither can
certify. A rebuild costs O(np² + p³), and rounds are long enough to make that O(np + p²) a step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.dense import epsilon, identity_like, mm, trace
from .._linalg.factor import shifted_whiten, whiten
from .._problem import Problem
from .._runtime.branching import batched_cond
from .evaluation import evaluate_iterate
from .protocol import Iteration
from .starts import robust_whitener

_PRODUCTS = 8  # Times p, in a round. A rebuild costs about 2p of them.
_DRIFT_POWER = 0.25  # A round ends before Q⁻¹ has grown enough to lose this share of the digits.


class RoundState(NamedTuple):
    W: Array
    """The whitener at which the round began."""
    X: Array | None
    """With preconditioning, the rows that it whitens."""
    inner: Any
    f: Array
    residual: Array


@dataclasses.dataclass(frozen=True)
class Restarted(Iteration):
    """With `precondition`, each round starts at Q = I on data whitened by the last iterate."""

    solver: Any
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
        Q = state.inner.Q
        frame = state.W if self.precondition else identity_like(Q)
        W = whiten(Q, frame)
        W = batched_cond(~jnp.isfinite(W).all(), lambda: shifted_whiten(Q, frame), lambda: W)
        W = jnp.where(jnp.isfinite(W).all(), W, state.W)
        return self.begin(problem, W, state.inner.key)

    def round_length(self, p: int) -> int:
        return max(super().round_length(p), _PRODUCTS * p // int(self.solver.products_per_step(p)))

    def ends_round(self, state: RoundState, target: Array) -> Array:
        # The estimate is low and the certificate high: a margin saves certificates that fail.
        done = super().ends_round(state, target / 2)
        if not self.precondition:
            return done
        Q_inv = state.inner.Q_inv
        return done | (trace(Q_inv) > len(Q_inv) * epsilon(Q_inv) ** -_DRIFT_POWER)
