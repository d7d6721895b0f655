"""Run a matrix-free Frank-Wolfe solver in rounds, between which its state is rebuilt from Q.

A rank-one-updated inverse drifts and a Lanczos estimate is a lower bound, so neither can
certify. A rebuild costs O(np² + p³), and rounds are long enough to make that O(np + p²) a step.

A joint location and a fitted df take one step at the start of a round, and then stay fixed.
With missing entries they move at every step instead. The entries are then imputed anew, which takes
a rebuild each time.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.dense import epsilon, identity_like, mm, squared_norm, trace
from .._linalg.factor import invert_lower, shifted_whiten, whiten
from .._problem import (
    AuxiliaryParams,
    Problem,
    has_missing,
    initial_auxiliary,
    is_plain_tyler,
    is_scale_free,
)
from .._runtime.branching import batched_cond
from .estimating_equations import AuxiliaryStep, whiten_rows
from .evaluation import evaluate_iterate, moved_auxiliary, next_df_factor
from .frank_wolfe_state import FrankWolfeState, rescaled
from .matrix_free_map import equation_at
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
    """The rows that the steps see, or None for `problem.X`. With preconditioning they are whitened
    by W. The paper's step reads only Y, so XLA drops them there."""
    inner: FrankWolfeState
    f: Array
    residual: Array
    """A bound at the start of a round, and the oracle's estimate after a step."""
    auxiliary: AuxiliaryParams | None
    """The location and df of that certified iterate, for a problem that has a `model`."""
    auxiliary_step: AuxiliaryStep | None
    """Their step, which the round takes."""
    df_factor: Array
    """The step length for log df, which is at most 1."""


@dataclasses.dataclass(frozen=True)
class Restarted(Iteration[RoundState]):
    """A matrix-free solver as the driver runs it.

    With `precondition`, each round starts at Q = I, on the data whitened by the last iterate.
    """

    solver: MatrixFreeSolver
    precondition: bool

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> RoundState:
        W = robust_whitener(problem) if W is None else W
        return self._begin_round(problem, W, initial_auxiliary(problem), key, None)

    def step(self, problem: Problem, state: RoundState) -> RoundState:
        data = problem if state.X is None else problem._replace(X=state.X)
        # A subclass's `step` may build a new state, which must keep the structure of the round's.
        inner = self.solver.step(data, state.inner)
        inner = inner._replace(equation=state.inner.equation, tuned=None)
        state = state._replace(inner=inner, f=inner.f, residual=abs(inner.L))
        return self._rebuild(problem, state) if has_missing(problem) else state

    def certify(self, problem: Problem, state: RoundState) -> RoundState:
        return state if has_missing(problem) else self._rebuild(problem, state)

    def _begin_round(
        self,
        problem: Problem,
        W: Array,
        auxiliary: AuxiliaryParams | None,
        key: Array | None,
        last: RoundState | None,
    ) -> RoundState:
        """Certify an iterate, and build the solver's state there. `last` is the round before."""
        rows = None if auxiliary is None else whiten_rows(problem, W, auxiliary.location)
        _, f, residual, auxiliary_step = evaluate_iterate(problem, W, auxiliary, rows)
        start, df_factor, inner_f = None if self.precondition else W, jnp.ones_like(f), f
        if last is not None:
            df_factor = next_df_factor(last.df_factor, last.auxiliary_step, auxiliary_step)
        if is_plain_tyler(problem):
            X = mm(problem.X, W.T) if self.precondition else None
            inner = self.solver.begin(problem if X is None else problem._replace(X=X), start, key)
        else:
            fixed, moved = auxiliary, moved_auxiliary(W, auxiliary, auxiliary_step, df_factor)
            # With missing entries, Q and the location move from the same imputation, as in EM.
            if moved is not None and jax.tree.leaves(moved) and not has_missing(problem):
                fixed = moved
                rows = whiten_rows(problem, W, fixed.location)
                inner_f = evaluate_iterate(problem, W, fixed, rows).f
            X, equation = equation_at(problem, W, fixed, rows, self.precondition)
            inner = self.solver.begin(Problem(X, problem.c), start, key)._replace(equation=equation)
            if not self.precondition and (has_missing(problem) or not is_scale_free(problem)):
                # The equation needs the scale of Q, which `begin` has set to trace p.
                inner = rescaled(inner, squared_norm(invert_lower(W)) / len(W))
        return RoundState(
            W,
            X,
            inner._replace(f=inner_f, tuned=None),
            f,
            residual,
            auxiliary,
            auxiliary_step,
            df_factor,
        )

    def _rebuild(self, problem: Problem, state: RoundState) -> RoundState:
        """Factorise Q, and begin a new round there. If Q has broken down, repeat the last round."""
        Q, auxiliary, equation = state.inner.Q, state.auxiliary, state.inner.equation
        if equation is not None and equation.active is not None:
            Q = jnp.where(equation.active[:, None] == equation.active[None], Q, 0)
        preconditioner = state.W if self.precondition else identity_like(Q)
        W = whiten(Q, preconditioner)
        failed = ~jnp.isfinite(W).all()
        W = batched_cond(failed, lambda: shifted_whiten(Q, preconditioner), lambda: W)
        W = jnp.where(jnp.isfinite(W).all(), W, state.W)
        auxiliary = moved_auxiliary(state.W, auxiliary, state.auxiliary_step, state.df_factor)
        return self._begin_round(problem, W, auxiliary, state.inner.key, state)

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
