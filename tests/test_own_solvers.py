"""These tests cover solvers that a user writes on the exported base classes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import assert_close, sample

import tyler_jax as tj

pytestmark = pytest.mark.backend_independent


class State(NamedTuple):
    W: jax.Array
    M: jax.Array
    f: jax.Array
    residual: jax.Array


@dataclasses.dataclass(frozen=True)
class Unshrunk(tj.WhiteningSolver):
    """Tyler's iteration, which ignores `problem.shrinkage` and does not say so."""

    def begin(self, problem, W, key):
        identity = jnp.eye(problem.X.shape[1])
        W = identity if W is None else W
        Z = problem.X @ W.T
        d = jnp.where(problem.c > 0, (Z * Z).sum(1), 1)
        M = (Z * (problem.c / d)[:, None]).T @ Z
        f = problem.c @ jnp.log(d) - 2 * jnp.log(jnp.diag(W)).sum()
        return State(W, M, f, jnp.linalg.norm(M - identity))

    def step(self, problem, state):
        W = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(state.M), state.W, lower=True)
        return self.begin(problem, W, None)

    def default_steps(self, p):
        return 200


def test_a_solver_written_from_scratch_finds_the_estimator():
    result = tj.solve(sample(), Unshrunk())
    assert result.converged
    assert_close(result.Q, tj.solve(sample()).Q)


def test_a_solver_that_solves_another_equation_is_not_certified():
    result = tj.solve(sample(), Unshrunk(), shrinkage=0.3, throw=False)
    assert not result.converged
    assert result.residual >= tj.residual(sample(), result.Q, shrinkage=0.3) > 1e-3


def test_a_solver_that_declines_shrinkage_is_named():
    class Declines(Unshrunk):
        takes_shrinkage = False

    with pytest.raises(ValueError, match="Declines takes no shrinkage"):
        tj.solve(sample(), Declines(), shrinkage=0.3)


@pytest.mark.parametrize("form", [int, lambda k: [k]], ids=["hashable", "unhashable"])
def test_an_attribute_that_is_no_field_gets_its_own_program(form):
    class Repeated(Unshrunk):
        def __init__(self, times):
            self.times = times

        def step(self, problem, state):
            for _ in range(int(np.sum(self.times))):
                state = super().step(problem, state)
            return state

    once, twice = (int(tj.solve(sample(), Repeated(form(k))).num_steps) for k in (1, 2))
    assert twice == (once + 1) // 2


def test_a_frank_wolfe_subclass_may_decline_shrinkage():
    class Declines(tj.AFW):
        takes_shrinkage = False

    with pytest.raises(ValueError, match="Declines takes no shrinkage"):
        Declines().init(tj.Problem.from_samples(sample(), shrinkage=0.3))
