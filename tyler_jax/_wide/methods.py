"""Choose the method that a solver stands for in the rows' span."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backends import A, Backend, jax_backend
from .._core.options import Options
from .._solvers import AFW, FW, GAFW, AnySolver
from .._solvers.tuned_gafw import first_lanczos_vector, lanczos_start
from . import oracle, rounds
from .frank_wolfe import FrankWolfe
from .iteration import Method, Point, State
from .newton import Newton
from .problem import WideProblem


def is_frank_wolfe(solver: AnySolver) -> bool:
    """Tell whether this is a built-in Frank-Wolfe solver. A subclass may have its own `step`."""
    return type(solver) in (FW, AFW, GAFW)


def runs_in_numpy(solver: AnySolver, key: Array | None) -> bool:
    """Tell whether the solver's method can run on the NumPy back end, given this random key."""
    return not is_frank_wolfe(solver) or (_is_tuned_gafw(solver) and key is None)


def choose(
    backend: Backend[Any],
    options: Options,
    problem: WideProblem[Any],
    max_steps: Any,
    key: Array | None,
) -> Method[Any]:
    """Return the method for one problem, whose rows are in a basis of their span.

    The back end must be JAX unless `runs_in_numpy` holds.
    """
    solver = options.solver
    if not isinstance(solver, FW | AFW | GAFW):
        return Newton(backend, problem)
    if _is_tuned_gafw(solver):
        return _tuned_gafw(backend, problem, solver.lanczos_steps, solver.line_search, key)
    # A history needs a certified residual after every step.
    length = solver.iteration(precondition=True).round_length(problem.rows.shape[1])
    return _matrix_free(solver, problem, 1 if options.history_length else length, max_steps, key)


def _is_tuned_gafw(solver: AnySolver) -> bool:
    return isinstance(solver, GAFW) and solver.directions is None


def _tuned_gafw(
    backend: Backend[A],
    problem: WideProblem[A],
    lanczos_steps: int,
    line_search: bool,
    key: Array | None,
) -> Method[A]:
    """Return the method that takes one rank-one step before each step along all directions."""
    xp, size, dtype = backend.xp, problem.rows.shape[1], problem.rows.dtype
    # Without a key the vector is made in NumPy, as a JAX array would need a compilation.
    start = xp.asarray(
        lanczos_start(size) if key is None else first_lanczos_vector(size, dtype, key), dtype
    )

    def take_oracle_steps(run: State[A], point: Point[A]) -> oracle.OracleSteps[A]:
        rolled = xp.roll(start, run.num_steps)
        return oracle.rank_one_step(backend, problem, run.unknowns, point, rolled, lanczos_steps)

    return FrankWolfe(backend, problem, take_oracle_steps, line_search)


def _matrix_free(
    solver: FW | AFW | GAFW,
    problem: WideProblem[Array],
    round_length: int,
    max_steps: Array,
    key: Array | None,
) -> Method[Array]:
    """Return the method that takes a round of the solver's steps, and then one along all rows."""
    first_key = jax.random.key(0) if key is None else key

    def take_oracle_steps(run: State[Array], point: Point[Array]) -> oracle.OracleSteps[Array]:
        count = jnp.minimum(max_steps - run.num_steps, round_length)
        round_key = jax.random.fold_in(first_key, run.num_steps)
        return rounds.take_round(solver, problem, run.unknowns, point, count, round_key)

    return FrankWolfe(jax_backend, problem, take_oracle_steps, solver.line_search)
