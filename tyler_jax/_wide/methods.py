"""Choose the method that a solver stands for in the rows' span."""

from jax import Array

from .._backends import A, Backend
from .._core.options import Options
from .._solvers import AFW, FW, GAFW, AnySolver
from .._solvers.gafw_dense import lanczos_start
from .._solvers.oracle import random_start
from . import oracle
from .frank_wolfe import FrankWolfe
from .iteration import Method, Point, State
from .newton import Newton
from .problem import WideProblem


def is_frank_wolfe(solver: AnySolver) -> bool:
    """Tell whether this is a built-in Frank-Wolfe solver. A subclass may have its own `step`."""
    return type(solver) in (FW, AFW, GAFW)


def runs_in_numpy(solver: AnySolver, key: Array | None) -> bool:
    """Tell whether the solver's method can run on the NumPy back end."""
    return not is_frank_wolfe(solver) or (_is_tuned_gafw(solver) and key is None)


def _is_tuned_gafw(solver: AnySolver) -> bool:
    return isinstance(solver, GAFW) and solver.directions is None


def choose(
    backend: Backend[A], options: Options, problem: WideProblem[A], max_steps: A, key: Array | None
) -> Method[A]:
    """Return the method for one problem, whose rows are in a basis of their span."""
    solver, xp, size, dtype = options.solver, backend.xp, problem.rows.shape[1], problem.rows.dtype
    if not isinstance(solver, FW | AFW | GAFW):
        return Newton(backend, problem)
    start = lanczos_start(size) if key is None else random_start(key, size, 1, dtype)[1][:, 0]

    def advance(run: State[A], point: Point[A]) -> oracle.Advance[A]:
        rolled = xp.roll(xp.asarray(start.astype(dtype)), run.num_steps)
        return oracle.rank_one_step(
            backend, problem, run.unknowns, point, rolled, solver.lanczos_steps
        )

    return FrankWolfe(backend, problem, advance, solver.line_search)
