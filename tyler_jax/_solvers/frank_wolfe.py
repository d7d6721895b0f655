"""The Frank-Wolfe solvers of Danon and Garber: FW, AFW and GAFW.

A step finds directions in `oracle.py`, and moves along them. `rank_one.py` has the move of the
paper's Algorithm 1, `block_step.py` that along several directions or with a line search, and
`matrix_free_step.py` that for any other equation than the paper's. `tuned_gafw.py` has the tuned
form of GAFW.
"""

import dataclasses
from typing import ClassVar

import numpy as np
from jax import Array

from .._inputs.checks import check_count
from .._linalg.dense import identity_like
from .._linalg.lanczos import Operator, RitzPairs
from .._linalg.rows import safe_reciprocal
from .._problem import Problem
from . import block_step, matrix_free_step, oracle, rank_one
from .frank_wolfe_state import FrankWolfeState, state_at
from .matrix_free_map import fixed_point_map, tyler_equation
from .protocol import AnyIteration, KernelArguments, Solver, on_explicit_meshes
from .restarts import Restarted
from .tuned_gafw import TunedIteration, lanczos_start


@dataclasses.dataclass(frozen=True)
class _FrankWolfe(Solver[FrankWolfeState]):
    """The matrix-free solver that FW, AFW and GAFW share."""

    lanczos_steps: int = 8
    directions: int | None = 1
    line_search: bool = False

    away_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count(self.lanczos_steps, "lanczos_steps")
        if self.directions is not None:
            check_count(self.directions, "directions")
            object.__setattr__(self, "directions", int(self.directions))
        # A narrow NumPy integer would overflow in the sizes that follow from these.
        object.__setattr__(self, "lanczos_steps", int(self.lanczos_steps))

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> FrankWolfeState:
        """Return the state at the whitener W. None is the identity."""
        return state_at(problem, W, key)

    @on_explicit_meshes
    def step(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        """Take one step, in O(np + p²) for each direction."""
        p = len(state.Q)
        count, block = self._count_and_block_size(p)
        key, start = oracle.random_start(state.key, p, block, state.Q.dtype)
        state, X, c, away_steps = state._replace(key=key), problem.X, problem.c, self.away_steps

        def directions(times_map: Operator | None) -> Array:
            pairs = self._ritz_pairs(state, times_map, c, start)
            return oracle.best_directions(pairs, count, away_steps)

        if state.equation is not None or problem.shrinkage is not None:
            equation = state.equation or tyler_equation(problem)
            T = fixed_point_map(equation, state.Q, state.Q_inv, state.d)
            V = directions(oracle.map_operator(X, T.coefficients, T.B))
            return matrix_free_step.step(
                state, X, equation, T, V, away_steps=away_steps, line_search=self.line_search
            )
        if count == 1 and not self.line_search:
            return rank_one.step(state, c, directions(None)[:, 0], away_steps)
        V = directions(oracle.map_operator(X, c * safe_reciprocal(state.d)))
        return block_step.step(state, problem, V, away_steps, self.line_search)

    def iteration(self, precondition: bool) -> AnyIteration:
        return Restarted(self, precondition)

    def default_steps(self, p: int) -> int:
        """Allow 200 steps along each of p directions, and at least 10,000 in all."""
        return max(10_000, 200 * p // self._count_and_block_size(p)[0])

    def kind(self) -> None:
        return None

    def products_per_step(self, p: int) -> int:
        """Count the products of the gradient with a vector that one step takes."""
        block = self._count_and_block_size(p)[1]
        return block * min(self.lanczos_steps, p // block)

    def _count_and_block_size(self, p: int) -> tuple[int, int]:
        """Return the number of directions, and the size of the Lanczos block that yields them."""
        # For None the number grows with p, up to a constant that keeps a step O(np + p²).
        wanted = min(self.directions or min(max(p // 2, 8), 64), p)
        block = -(-wanted // self.lanczos_steps)
        return min(wanted, p // block * block), block

    def _ritz_pairs(
        self, state: FrankWolfeState, times_map: Operator | None, c: Array, start: Array
    ) -> RitzPairs:
        return oracle.gradient_pairs(state, times_map, c, start, self.lanczos_steps)


@dataclasses.dataclass(frozen=True)
class FW(_FrankWolfe):
    """Frank-Wolfe: step towards vvᴴ, for the eigenvector v of ∇f's smallest eigenvalue.

    Convergence is sublinear, so at the default tolerance expect `Status.MAX_STEPS`. The arguments
    and their defaults are those of `AFW`.
    """

    away_steps: ClassVar[bool] = False


@dataclasses.dataclass(frozen=True)
class AFW(_FrankWolfe):
    """Frank-Wolfe with away steps: v belongs to the eigenvalue of ∇f largest in magnitude.

    With the defaults, `step` is exactly the paper's. For the paper's iterates in `solve`, also pass
    `precondition=False`. The arguments are those of `GAFW`, except that `directions=None` stays
    matrix-free, with p/2 directions but at least 8 and at most 64.
    """


@dataclasses.dataclass(frozen=True)
class GAFW(_FrankWolfe):
    """Geodesic Frank-Wolfe with away steps: v maximises |vᴴ∇f v| / vᴴQ⁻¹v.

    The defaults are the tuned form, which is `variant="gafw"`.
    `GAFW(directions=1, line_search=False)` is exactly the paper's algorithm.

    Args:
        lanczos_steps: how many products with the gradient find the directions. With more
            directions than steps, each product takes a block of vectors. With `directions=None`
            and n ≥ 16p, the JAX program uses repeated squaring instead.
        directions: how many Ritz vectors to step along, matrix-free. None steps along all p
            from the dense gradient, which costs less for each direction.
        line_search: whether to improve on the paper's step size.

    Example:
        >>> import tyler_jax as tj
        >>> problem = tj.Problem.from_samples(tj.datasets.student_t(0, n=100, p=3))
        >>> solver = tj.GAFW(directions=1, line_search=False)
        >>> start = solver.init(problem)
        >>> bool(solver.step(problem, start).f < start.f)
        True

    Reference:
        Danon and Garber, "Frank-Wolfe-based Algorithms for Approximating Tyler's M-estimator",
        NeurIPS 2022.
    """

    lanczos_steps: int = 4
    directions: int | None = None
    line_search: bool = True

    def _ritz_pairs(
        self, state: FrankWolfeState, times_map: Operator | None, c: Array, start: Array
    ) -> RitzPairs:
        return oracle.geodesic_pairs(state, times_map, c, start, self.lanczos_steps)

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> FrankWolfeState:
        if self.directions is not None:
            return super().begin(problem, W, key)
        return self._tuned().begin(problem, identity_like(problem.X) if W is None else W, key)

    @on_explicit_meshes
    def step(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        """Take one step, in O(np + p²) a direction, or in O(np² + p³) with `directions=None`."""
        # Only the matrix-free rounds of `solve` give a state an `equation`.
        if self.directions is not None or state.equation is not None:
            return super().step(problem, state)
        return self._tuned().step_until_moved(problem, state)

    def iteration(self, precondition: bool) -> AnyIteration:
        # A subclass's own `step` may change any field, so it runs in rounds that rebuild the state.
        if self.directions is None and type(self).step is GAFW.step:
            return self._tuned()
        return super().iteration(precondition)

    def _tuned(self) -> TunedIteration:
        return TunedIteration(self.lanczos_steps, self.line_search)

    def default_steps(self, p: int) -> int:
        return 10_000 if self.directions is None else super().default_steps(p)

    def runs_in_kernel(self, key: Array | None) -> bool:
        return type(self) is GAFW and self.directions is None and key is None

    def kernel_arguments(self, p: int, dtype: np.dtype) -> KernelArguments:
        start = lanczos_start(p).astype(np.finfo(dtype).dtype)
        settings = {"lanczos_steps": self.lanczos_steps, "line_search": self.line_search}
        return {"solver": "GAFW", **settings}, {"lanczos_start": start}
