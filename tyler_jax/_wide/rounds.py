"""A round of a matrix-free Frank-Wolfe solver's own steps, in the rows' span. It needs JAX.

The round starts at Q = I, on the whitened rows, so a step costs O(n²). Outside the span Q is a
multiple of the target, and enters only through two traces. The location and df stay fixed.
"""

import jax.numpy as jnp
from jax import Array

from .._backends import jax_backend
from .._backends.generic import safe_divide
from .._linalg.dense import abs2, adjoint, inner, mm
from .._linalg.elementary import divide, log, log1p
from .._linalg.factor import invert_lower
from .._problem import Problem
from .._runtime import loops
from .._solvers import AFW, FW, GAFW
from .._solvers.frank_wolfe_state import FrankWolfeState
from .._solvers.matrix_free_map import FixedPointEquation
from .equations import Unknowns
from .iteration import Point
from .oracle import OracleSteps
from .problem import WideProblem

# The solver's state, the number of its steps, and the least decrease of the objective under them.
_Carry = tuple[FrankWolfeState, Array, Array]


def take_round(
    solver: FW | AFW | GAFW,
    problem: WideProblem[Array],
    unknowns: Unknowns[Array],
    point: Point[Array],
    count: Array,
    key: Array,
) -> OracleSteps[Array]:
    """Take this many steps from the point. A round that rounding breaks down moves nothing."""
    data = Problem(point.Z, problem.p * point.iterate.w)
    equation = _equation(problem, unknowns, point)
    start = solver.begin(data, None, key)._replace(equation=equation)

    def step(carry: _Carry) -> _Carry:
        state = solver.step(data, carry[0])
        excess = -state.L if solver.away_steps else jnp.maximum(-state.L, 0)  # λ − 1.
        return state, carry[1] + 1, carry[2] + excess - log1p(excess)

    first = start, jnp.zeros_like(count), jnp.zeros_like(start.f)
    end, num_steps, decrease = loops.while_loop(lambda carry: carry[1] < count, step, first)
    assert end.equation is not None and end.equation.trace_outside is not None
    assert equation.target_inverse is not None
    # Tyler's shrinkage takes its weights from the multiple of Q that has trace p.
    trace = inner(equation.target_inverse, end.Q) + end.equation.trace_outside
    factor = divide(problem.p, trace)
    change = log(jnp.where(start.d > 0, safe_divide(jax_backend, end.d, start.d), 1))
    is_sound = jnp.isfinite(change.sum() + log(factor) + decrease)
    return OracleSteps(
        d=jnp.where(is_sound, end.d, point.d),
        log_distance_change=jnp.where(is_sound, change, 0),
        weight_factor=jnp.where(is_sound, factor, 1),
        decrease=jnp.where(is_sound, decrease, 0),
        num_steps=num_steps,
    )


def _equation(
    problem: WideProblem[Array], unknowns: Unknowns[Array], point: Point[Array]
) -> FixedPointEquation:
    """Return the equation in the coordinates of the point's whitened rows."""
    spec, iterate, W, L = problem.spec, point.iterate, point.W, invert_lower(point.W)
    p, outside = jnp.asarray(problem.p, point.d.dtype), problem.p - len(W)
    has_scaled_target = spec.target_given and not spec.family.scale_free
    return FixedPointEquation(
        family=spec.family,
        constants=problem.constants if unknowns.df is None else unknowns.df,
        w=iterate.w,
        s=problem.s,
        k=p,
        p=p,
        shrinkage=iterate.shrinkage,
        target=mm(W, adjoint(W)),
        target_inverse=mm(adjoint(L), L),
        target_distances=abs2(iterate.rows).sum(1) if has_scaled_target else None,
        trace_outside=outside * iterate.alpha,
        inverse_trace_outside=divide(outside, iterate.alpha),
    )
