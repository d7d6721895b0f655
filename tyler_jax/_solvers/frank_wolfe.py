"""Algorithm 1 of Danon and Garber, along one direction or several."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.checks import check_count
from .._linalg import passes
from .._linalg.dense import abs2, adjoint, hermitian, mm, scale, squared_norm, trace
from .._linalg.factor import at_trace_p, inverse_cholesky, log_det, scatter_and_inverse
from .._linalg.lanczos import Operator, RitzPairs, lanczos, orthonormalize
from .._linalg.rows import safe_log, safe_reciprocal
from .._problem import Problem
from .._runtime.branching import tree_where
from . import block_step, gafw_dense
from .frank_wolfe_state import FrankWolfeState
from .oracle import random_start
from .protocol import Iteration, Solver, on_explicit_meshes
from .restarts import Restarted
from .starts import sample_whitener


class _Move(NamedTuple):
    """The update Q + Σⱼ γⱼvⱼvⱼᴴ.

    The columns of v have vᴴQ⁻¹v = 1 where the paper has ‖v‖² = p. The product γvvᴴ is the
    same, and Q + μ(vvᴴ − Q) is (1 − μ)(Q + γvvᴴ) with 1 − μ set by the trace.
    """

    v: Array
    u: Array
    """Q⁻¹v."""
    a: Array
    """aⱼᵢ = vⱼᴴQ⁻¹xᵢ."""
    s: Array
    """sⱼᵢ = |aⱼᵢ|²/dᵢ."""
    gamma: Array
    change: Array
    """The change of f."""


def _apply(state: FrankWolfeState, move: _Move) -> FrankWolfeState:
    v, u, a, s, gamma, change = move
    Q = hermitian(state.Q + mm(scale(v, gamma), adjoint(v)))
    one_minus_mu = len(Q) / trace(Q)
    beta = gamma / (1 + gamma)  # Sherman-Morrison
    u_beta = scale(u, beta)
    return state._replace(
        Q=scale(Q, one_minus_mu),
        Q_inv=scale(hermitian(state.Q_inv - mm(u_beta, adjoint(u))), 1 / one_minus_mu),
        Y=scale(state.Y - mm(a.T, u_beta.T), 1 / one_minus_mu),
        f=state.f + change,
        d=state.d * (1 - mm(beta, s)) / one_minus_mu,
    )


@dataclasses.dataclass(frozen=True)
class _FrankWolfe(Solver):
    lanczos_steps: int = 8
    directions: int | None = 1
    line_search: bool = False

    takes_shrinkage: ClassVar[bool] = False
    away_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count(self.lanczos_steps, "lanczos_steps")
        if self.directions is not None:
            check_count(self.directions, "directions")

    @on_explicit_meshes
    def step(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        """Take one step, in O(np + p²)."""
        p = len(state.Q)
        key, start = random_start(state.key, p, self._sizes(p)[1], state.Q.dtype)
        v = self._oracle(problem, state, start)
        v, u = orthonormalize(v, mm(state.Q_inv, v))
        a = passes.project(u, problem.X)
        s = scale(abs2(a), safe_reciprocal(state.d))
        L = 1 - mm(s, problem.c)
        gamma, change = block_step.choose(s, problem.c, L, self.line_search, self.away_steps)
        state = _apply(state, _Move(v, u, a, s, gamma, change))
        return state._replace(v=_at_length_root_p(v[:, 0]), L=L[0], key=key)

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> FrankWolfeState:
        """Return the state at the whitener W. None is the identity."""
        X, p = problem.X, problem.X.shape[1]
        if W is None:
            Q = Q_inv = W = jnp.eye(p, dtype=X.dtype)
            Y, d = X, abs2(X).sum(1)
        else:
            W, L = at_trace_p(W)
            Q, Q_inv = scatter_and_inverse(W, L)
            Z = mm(X, W.T)
            Y, d = mm(Z, W.conj()), abs2(Z).sum(1)
        f = (problem.c * safe_log(d)).sum() + log_det(W)
        key = jax.random.key(0) if key is None else key
        return FrankWolfeState(Q, Q_inv, Y, f, d, jnp.zeros(p, X.dtype), jnp.zeros_like(f), key)

    def iteration(self, precondition: bool) -> Iteration:
        return Restarted(self, precondition)

    def default_steps(self, p: int) -> int:
        return max(10_000, 200 * p // self._sizes(p)[0])  # 200 visits to each direction.

    def products_per_step(self, p: int) -> int:
        """Count the gradient-vector products of a step."""
        block = self._sizes(p)[1]
        return block * min(self.lanczos_steps, p // block)

    def _sizes(self, p: int) -> tuple[int, int]:
        """Return the number of directions and the Lanczos block that yields them."""
        wanted = min(self.directions or _many_directions(p), p)
        block = -(-wanted // self.lanczos_steps)
        return min(wanted, p // block * block), block

    def _oracle(self, problem: Problem, state: FrankWolfeState, start: Array) -> Array:
        """Return the directions as columns, the paper's own first."""
        count, _ = self._sizes(len(state.Q))
        weights = problem.c * safe_reciprocal(state.d)

        def Q_gradient(v: Array) -> Array:
            return v - passes.gram_times(problem.X, weights, mm(state.Q_inv, v))

        values, vectors = self._ritz_pairs(Q_gradient, state, start)
        return vectors[:, jnp.argsort(-abs(values) if self.away_steps else values)[:count]]

    def _ritz_pairs(self, Q_gradient: Operator, state: FrankWolfeState, start: Array) -> RitzPairs:
        return lanczos(lambda v: mm(state.Q_inv, Q_gradient(v)), start, self.lanczos_steps)


def _at_length_root_p(v: Array) -> Array:
    return scale(v, jnp.sqrt(len(v) / squared_norm(v)))


def _many_directions(p: int) -> int:
    """Use more directions in more dimensions, up to a constant that keeps a step O(np + p²)."""
    return min(max(p // 2, 8), 64)


@dataclasses.dataclass(frozen=True)
class FW(_FrankWolfe):
    """Frank-Wolfe: step towards vvᴴ, for the eigenvector v of ∇f's smallest eigenvalue.

    The defaults are the paper to the letter. Convergence is sublinear, so at the default
    tolerance expect `Status.MAX_STEPS`. The arguments are those of `GAFW`.
    """

    away_steps: ClassVar[bool] = False


@dataclasses.dataclass(frozen=True)
class AFW(_FrankWolfe):
    """Frank-Wolfe with away steps: v belongs to the eigenvalue of ∇f largest in magnitude.

    The defaults are the paper to the letter. The arguments are those of `GAFW`.
    """


@dataclasses.dataclass(frozen=True)
class GAFW(_FrankWolfe):
    """Geodesic Frank-Wolfe with away steps: v maximises |vᴴ∇f v| / vᴴQ⁻¹v.

    The defaults are the tuned form, which is `variant="gafw"`.
    `GAFW(directions=1, line_search=False)` is the paper to the letter.

    Args:
        lanczos_steps: products with the gradient to find the directions. With more directions
            than steps, each product takes a block of vectors.
        directions: how many Ritz vectors to step along, matrix-free. None steps along all p
            from the formed gradient, which costs less for each direction.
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

    def _ritz_pairs(self, Q_gradient: Operator, state: FrankWolfeState, start: Array) -> RitzPairs:
        # Q∇f is self-adjoint in ⟨a, b⟩ = aᴴQ⁻¹b, so the paper's matrix root is not needed.
        return lanczos(Q_gradient, start, self.lanczos_steps, lambda v: mm(state.Q_inv, v))

    @on_explicit_meshes
    def step(self, problem: Problem, state: FrankWolfeState) -> FrankWolfeState:
        """Take one step. With `directions=None` it costs O(np² + p³), and otherwise O(np + p²)."""
        if self.directions is not None:
            return super().step(problem, state)
        key, start = random_start(state.key, len(state.Q), 1, state.Q.dtype)
        W = inverse_cholesky(state.Q)
        gradient = gafw_dense.gradient_at(problem, W)
        plan = gafw_dense.plan(problem, gradient, start[:, 0], self)
        v = _at_length_root_p(mm(state.Q, mm(adjoint(W), plan.paper.v)))
        W = gafw_dense.step(problem, gradient, plan).W
        return self.begin(problem, W, key)._replace(v=v, L=1 - plan.paper.lam)

    def iteration(self, precondition: bool) -> Iteration:
        if self.directions is None and type(self).step is GAFW.step:
            return DenseIteration(self)
        return super().iteration(precondition)

    def default_steps(self, p: int) -> int:
        return 10_000 if self.directions is None else super().default_steps(p)

    def runs_in_kernel(self, key: Array | None) -> bool:
        return type(self) is GAFW and self.directions is None and key is None

    def kernel_arguments(
        self, p: int, dtype: np.dtype
    ) -> tuple[dict[str, object], dict[str, np.ndarray]]:
        start = gafw_dense.lanczos_start(p).astype(np.finfo(dtype).dtype)
        settings = {"lanczos_steps": self.lanczos_steps, "line_search": self.line_search}
        return {"solver": "GAFW", **settings}, {"lanczos_start": start}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseState:
    """The state of `step` less Y, which no formed step reads, and with the gradient at Q."""

    Q: Array
    Q_inv: Array
    gradient: gafw_dense.Gradient
    start: Array
    trial: Array
    """How many attempts at this step have failed."""

    W = property(lambda self: self.gradient.W)
    f = property(lambda self: self.gradient.f)
    residual = property(lambda self: self.gradient.residual)


@dataclasses.dataclass(frozen=True)
class DenseIteration(Iteration):
    """GAFW inside `solve`. The pass that checks a step gives the next gradient and the residual.

    A turn of the driver's loop makes one attempt, so a member that needs another does not cost
    its whole batch a pass.
    """

    solver: GAFW

    def begin(self, problem: Problem, W: Array | None, key: Array | None) -> DenseState:
        W = sample_whitener(problem) if W is None else W
        if key is None:
            start = jnp.asarray(gafw_dense.lanczos_start(len(W)).astype(W.dtype))
        else:
            start = random_start(key, len(W), 1, W.dtype)[1][:, 0]
        return self._state(gafw_dense.gradient_at(problem, W), start, jnp.int32(0))

    def step(self, problem: Problem, state: DenseState) -> DenseState:
        old, start, trial = state.gradient, state.start, state.trial
        plan = gafw_dense.plan(problem, old, start, self.solver)
        new, good = gafw_dense.attempt(problem, old, plan, trial)
        moved = new, jnp.roll(start, 1), jnp.zeros_like(trial)
        return self._state(*tree_where(good, moved, (old, start, trial + 1)))

    def has_moved(self, state: DenseState) -> Array:
        return state.trial == 0

    def certify(self, problem: Problem, state: DenseState) -> DenseState:
        """With Q and its inverse rebuilt here, XLA sees which steps' are never read."""
        return self._state(state.gradient, state.start, state.trial)

    def _state(self, gradient: gafw_dense.Gradient, start: Array, trial: Array) -> DenseState:
        return DenseState(*scatter_and_inverse(*at_trace_p(gradient.W)), gradient, start, trial)
