"""The state that the Frank-Wolfe solvers carry from step to step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.dense import abs2, mm, scale, squared_norm
from .._linalg.elementary import divide
from .._linalg.factor import at_trace_p, invert_lower, scatter_and_inverse
from .._problem import AuxiliaryParams, Problem, is_scale_free
from .estimating_equations import AuxiliaryStep
from .evaluation import tyler_objective
from .gafw_dense import Point
from .gafw_general_point import GeneralPoint
from .matrix_free_map import FixedPointEquation


class TunedState(NamedTuple):
    """What tuned GAFW carries from the pass that tested one step to the next step."""

    point: Point | GeneralPoint
    """The iterate's whitener, and the whitened gradient there."""
    lanczos_start: Array
    rejected: Array
    """How many candidates for the present step have been rejected."""
    Q: Array
    """The Q at which `point` was evaluated. It shows whether a user has since replaced Q."""
    checksum: Array
    """A sum over the problem on which `point` was evaluated. It shows a change of problem."""


class FrankWolfeState(NamedTuple):
    """The iterate Q, and all that is updated with it. Every Frank-Wolfe variant has this state."""

    Q: Array
    """The iterate. It has trace p, unless the family fixes its scale."""
    Q_inv: Array
    Y: Array
    """The (n, p) array whose row i is yᵢ = Q⁻¹xᵢ, for the unit row xᵢ of `problem.X`."""
    f: Array
    """The objective, as in `Result.f`. Tyler's is Σ cᵢ log dᵢ + log det Q, also with shrinkage."""
    d: Array
    """The squared distances dᵢ = xᵢᴴQ⁻¹xᵢ."""
    v: Array
    """The oracle's leading direction in the last step, with ‖v‖² = p."""
    L: Array
    """The paper's vᴴ∇f v / vᴴQ⁻¹v for that step. Its magnitude estimates the residual."""
    key: Array
    """The random key for the start of the next Lanczos iteration."""
    equation: FixedPointEquation | None = None
    """The equation that a matrix-free step solves inside `solve`, unless it is the paper's."""
    tuned: TunedState | None = None
    """The whitener and the dense gradient of tuned GAFW, or None for a matrix-free solver."""

    def tuned_state(self) -> TunedState:
        """Return `tuned`, from which the driver of `solve` reads the four properties below."""
        if self.tuned is None:
            raise AttributeError("Only the state of tuned GAFW has this attribute.")
        return self.tuned

    @property
    def W(self) -> Array:
        """A whitener of the iterate. If Q is scaled to trace p, it whitens a multiple of Q."""
        return self.tuned_state().point.W

    @property
    def residual(self) -> Array:
        return self.tuned_state().point.residual

    @property
    def auxiliary(self) -> AuxiliaryParams | None:
        return getattr(self.tuned_state().point, "auxiliary", None)

    @property
    def auxiliary_step(self) -> AuxiliaryStep | None:
        return getattr(self.tuned_state().point, "auxiliary_step", None)


def state_at(problem: Problem, W: Array | None, key: Array | None) -> FrankWolfeState:
    """Build the state from a whitener W in O(np² + p³), or at the identity in O(np) for None."""
    X, p = problem.X, problem.X.shape[1]
    if W is None:
        Q = Q_inv = W = jnp.eye(p, dtype=X.dtype)
        Y, d = X, abs2(X).sum(1)
    else:
        W, root = at_trace_p(W) if is_scale_free(problem) else (W, invert_lower(W))
        Q, Q_inv = scatter_and_inverse(W, root)
        Z = mm(X, W.T)
        Y, d = mm(Z, W.conj()), abs2(Z).sum(1)
    f = tyler_objective(problem.c, d, W)
    key = jax.random.key(0) if key is None else key
    return FrankWolfeState(Q, Q_inv, Y, f, d, jnp.zeros(p, X.dtype), jnp.zeros_like(f), key)


def rescaled(state: FrankWolfeState, factor: Array) -> FrankWolfeState:
    """Multiply Q by a factor, and update Q⁻¹, Y and d. The objective f is left as it is."""
    inverse = divide(1, factor)
    return state._replace(
        Q=scale(state.Q, factor),
        Q_inv=scale(state.Q_inv, inverse),
        Y=scale(state.Y, inverse),
        d=state.d * inverse,
    )


def at_squared_norm_p(v: Array) -> Array:
    """Scale a direction to the paper's ‖v‖² = p, at which vvᴴ has the trace of Q."""
    return scale(v, jnp.sqrt(len(v) / squared_norm(v)))
