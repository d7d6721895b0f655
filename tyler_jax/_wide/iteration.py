"""The iteration for the logarithms of the rows' weights, which all solvers share.

It owns the loop, the status, the trust region, the scalar unknown and a location on a row. A solver
gives the move of the weights: see `newton.py` and `frank_wolfe.py`.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol

import jax

from .. import _thresholds as shared
from .._backends import A, Backend
from .._backends.generic import safe_divide
from .._core.options import Limits
from .._linalg.dense import abs2
from .._linalg.elementary import divide, exp, log
from .._status import RUNNING, Status, first_matching_status
from . import equations
from .equations import Iterate, Unknowns
from .jacobian import jacobian
from .problem import WideProblem

# The bound on the first move of each log u. A leverage is a logistic function of log u, and so is
# far from its tangent beyond this.
_INITIAL_RADIUS = 2.0
# The limits of that bound as it adapts. The exponential of the second is far from overflow.
_MIN_RADIUS, _MAX_RADIUS = 0.25, 16.0
# The scalar unknown waits until no log u would move by more than this. Its equation can have
# several solutions, and its sign means little before then.
_SETTLED_STEP = 0.5
# The longest move of log df.
_MAX_DF_MOVE = 1.5
# The first damping tried is this multiple of the largest residual, up to `_DAMPING_START`. As
# in Levenberg and Marquardt's method, it keeps the moves short along a line of solutions.
_DAMPING_PER_ERROR = 0.02
# Further dampings run from the first number up to the second, and grow by the third.
_DAMPING_START, _MAX_DAMPING, _DAMPING_GROWTH = 1e-3, 20.0, 4.0
# Tyler's joint location is put on a row once the other rows hold less than this fraction of its
# weights. Each time that proves wrong, the fraction is squared.
_INITIAL_COINCIDENCE_THRESHOLD = 0.1


class State(NamedTuple, Generic[A]):
    """Where the iteration stands, or how it ended."""

    unknowns: Unknowns[A]
    status: A
    num_steps: A
    move: A
    """The last move of log u, with that of the scalar unknown appended."""
    radius: A
    """The trust radius, which bounds each entry of a linearised move."""
    damping: A
    """The least damping of the next move, which grows while the moves oscillate."""
    least_residual: A
    stalled_steps: A
    """The number of consecutive steps without progress."""
    coincidence_threshold: A
    """The location is put on a row once the others hold less than this fraction of its weights."""
    history: A
    """The objective and the residual after each step, (2, steps), with NaN after the last."""


class Point(NamedTuple, Generic[A]):
    """An iterate Q, with what its factorisation gives."""

    iterate: Iterate[A]
    W: A
    """The lower-triangular whitener of Q within the rows' span."""
    Z: A
    """The whitened rows."""
    d: A
    """Their squared lengths."""
    log_det: A
    """log det Q, over all p dimensions."""


class Method(Protocol[A]):
    """A way to move the unknowns of one problem."""

    @property
    def min_progress(self) -> float:
        """Progress has ended if the residual is above this fraction of the least one so far."""

    def step(self, run: State[A], point: Point[A]) -> tuple[State[A], A]:
        """Move on from the point at `run.unknowns`. The results are those of `linearized_step`."""


def solve(
    backend: Backend[A],
    method: Method[A],
    problem: WideProblem[A],
    start: Unknowns[A],
    status: A,
    limits: Limits[A],
    history_length: int,
    rows_equal_to: Callable[[A], A],
    show_progress: Callable[[A, A], None] | None,
) -> State[A]:
    """Iterate from `start`, if the status is `RUNNING`. The rows must be in a basis of their span.

    The status `CONVERGED` only says that the iteration is complete, and certifies nothing.
    `rows_equal_to(j)` tells which rows of the data equal row j.
    """
    xp, real = backend.xp, start.u.dtype

    def step(run: State[A]) -> State[A]:
        unknowns = run.unknowns
        iterate, _, Z, d, log_det = point = evaluate(backend, problem, unknowns)
        residual = equations.residual(backend, problem, unknowns, iterate, Z)
        if show_progress is not None:
            show_progress(run.num_steps, residual)
        if history_length:
            f = equations.objective(backend, problem, unknowns.df, iterate, d, log_det)
            is_due = xp.arange(history_length) == run.num_steps - 1
            run = run._replace(
                history=xp.where(is_due, xp.stack([f, residual])[:, None], run.history)
            )
        run = _with_status(backend, problem, run, iterate, residual, limits, method.min_progress)
        goes_on = run.status == RUNNING
        if not backend.may_be_true(goes_on):
            return run
        moved, leaves = method.step(run, point)
        if problem.has_tyler_location:
            moved = _update_coincident_rows(backend, problem, moved, leaves, rows_equal_to)
        return backend.select(goes_on, moved, run)

    first = State(
        unknowns=start,
        status=xp.asarray(status, xp.int32),
        num_steps=xp.zeros((), xp.int32),
        move=xp.zeros(len(start.u) + 1, real),
        radius=xp.asarray(_INITIAL_RADIUS, real),
        damping=xp.zeros((), real),
        least_residual=xp.asarray(xp.inf, real),
        stalled_steps=xp.zeros((), xp.int32),
        coincidence_threshold=xp.asarray(_INITIAL_COINCIDENCE_THRESHOLD, real),
        history=backend.nan_if(xp.asarray(True), xp.zeros((2, history_length), real)),
    )
    with jax.named_scope("steps"):  # As in the dense driver, for profiles and the benchmarks.
        return backend.while_loop(lambda run: run.status == RUNNING, step, first)


def evaluate(backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A]) -> Point[A]:
    """Build the iterate of these unknowns, and whiten the rows by it, in O(n³)."""
    iterate = equations.build_iterate(backend, problem, unknowns)
    xp, alpha = backend.xp, iterate.alpha
    inverse_root = backend.rsqrt(alpha)
    W = backend.ridge_whitener(iterate.rows * (xp.sqrt(iterate.b) * inverse_root)[:, None])
    log_det = problem.p * log(alpha) - 2 * log(W.diagonal().real).sum()
    Z = backend.mm(iterate.rows, W.T) * inverse_root
    return Point(iterate, W * inverse_root, Z, abs2(Z).sum(1), log_det)


def _with_status(
    backend: Backend[A],
    problem: WideProblem[A],
    run: State[A],
    iterate: Iterate[A],
    residual: A,
    limits: Limits[A],
    min_progress: float,
) -> State[A]:
    """Decide whether the iteration ends at this residual.

    Near a leverage of 1, a small residual still allows a large error in the weights. So the last
    move must be short too, unless rounding has ended all progress. Only a Newton step's length
    measures that error, so for Frank-Wolfe with no line search the residual alone decides.
    """
    xp, df = backend.xp, run.unknowns.df
    progresses = residual < min_progress * run.least_residual
    is_accurate = abs(run.move).max() ** 2 <= limits.tol
    noise = xp.finfo(residual.dtype).eps * xp.sqrt(
        equations.trace(problem, iterate) / iterate.alpha
    )
    stalls = ~progresses & (residual < shared.STALL_NOISE_RATIO * noise)
    stalled_steps = xp.where(stalls, run.stalled_steps + 1, 0)
    unbounded_likelihood = df is not None and df <= shared.MIN_DF
    status = first_matching_status(
        (unbounded_likelihood, Status.NO_SOLUTION),
        ((residual <= limits.tol) & (is_accurate | ~progresses), Status.CONVERGED),
        (~xp.isfinite(residual) | (stalled_steps >= 2 * shared.STALL_ROUNDS), Status.STALLED),
        (run.num_steps >= limits.max_steps, Status.MAX_STEPS),
        xp=xp,
    )
    least = xp.minimum(run.least_residual, residual)
    return run._replace(status=status, least_residual=least, stalled_steps=stalled_steps)


def linearized_step(
    backend: Backend[A],
    problem: WideProblem[A],
    run: State[A],
    iterate: Iterate[A],
    K: A,
    find_moves: Callable[[A, A, A], A],
) -> tuple[State[A], A]:
    """Move all unknowns by the linearised equations, within the trust region, and count a step.

    Args:
        K: the matrix of the whitened rows' inner products.
        find_moves: a function of the Jacobian J in log u, two columns B and a damping σ, which
            returns (σI − J)⁻¹B or the solver's approximation to it.

    Returns:
        The new state, and whether Tyler's location score exceeds the coincident rows' weight.
    """
    xp, unknowns, d = backend.xp, run.unknowns, K.diagonal().real
    matrix, column, row, corner = jacobian(backend, problem, unknowns, iterate, K)
    residuals = log(equations.weight_ratios(backend, problem, unknowns, d))
    # These are the move at a fixed scalar unknown, and its change with that unknown.
    damping = run.damping + xp.minimum(_DAMPING_PER_ERROR * abs(residuals).max(), _DAMPING_START)
    move, coupling = find_moves(matrix, xp.stack([residuals, column], 1), damping).T
    is_settled = abs(move).max() <= _SETTLED_STEP
    equation = equations.scalar_equation(backend, problem, unknowns, d) + (row * move).sum()
    # Whatever its slope, the scalar follows its equation's sign, and so finds a stable solution.
    slope = xp.maximum(-(corner + (row * coupling).sum()), xp.finfo(d.dtype).eps)
    wanted = xp.where(is_settled, equation / slope, 0)
    wanted = xp.clip(wanted, -run.radius, run.radius)
    unknowns, scalar_move = _move_scalar(backend, problem, unknowns, wanted)

    move = xp.append(move + coupling * scalar_move, scalar_move)
    move = xp.where(xp.isfinite(move).all(), move, xp.append(residuals, 0 * scalar_move))
    run = _update_trust_region(backend, run, move)
    move = xp.clip(move, -run.radius, run.radius)
    unknowns = unknowns._replace(u=unknowns.u * exp(move[:-1]))
    run = run._replace(unknowns=unknowns, num_steps=run.num_steps + 1, move=move)
    return run, is_settled & (equation > 0) & (scalar_move == 0)


def damped_solve(backend: Backend[A], jacobian: A, rhs: A, first: A) -> A:
    """Return (σI − J)⁻¹ rhs, for the least σ tried, from `first` up, with a positive determinant.

    With a joint location the equations can have several solutions, and Newton's method is drawn to
    unstable ones too. A negative determinant shows an eigenvalue of J above σ. Once σ exceeds them
    all, the step is an implicit Euler step along the fixed-point iteration's own path.
    """
    xp = backend.xp
    identity = xp.eye(len(jacobian), dtype=jacobian.dtype)

    def attempt(carry: tuple[A, A, A]) -> tuple[A, A, A]:
        damping = carry[2]
        solution, sign = backend.solve(damping * identity - jacobian, rhs)
        return solution, sign, xp.maximum(_DAMPING_GROWTH * damping, _DAMPING_START)

    return backend.while_loop(
        lambda carry: (carry[1] <= 0) & (carry[2] <= _MAX_DAMPING), attempt, (rhs, 0 * first, first)
    )[0]


def _move_scalar(
    backend: Backend[A], problem: WideProblem[A], unknowns: Unknowns[A], wanted: A
) -> tuple[Unknowns[A], A]:
    """Move log df or the coincident fraction within its bounds. Also return the move made."""
    xp, (_, df, coincident, fraction) = backend.xp, unknowns
    if df is not None:
        moved = df * exp(xp.clip(wanted, -_MAX_DF_MOVE, _MAX_DF_MOVE))
        moved = xp.clip(moved, equations.least_df(problem), shared.MAX_DF)
        return unknowns._replace(df=moved), log(divide(moved, df))
    if coincident is None or fraction is None:
        return unknowns, 0 * wanted
    moved = xp.where(coincident.any(), xp.clip(fraction + wanted, 0, 1), fraction)
    return unknowns._replace(coincident_fraction=moved), moved - fraction


def _update_trust_region(backend: Backend[A], run: State[A], move: A) -> State[A]:
    """Halve the trust radius and raise the damping if a long move reverses the last one.

    Double the radius if a clipped move keeps its direction.
    """
    xp, last = backend.xp, abs(run.move).max()
    clipped = xp.clip(move, -last, last)
    norms = xp.sqrt((clipped**2).sum() * (run.move**2).sum())
    cosine = safe_divide(backend, (clipped * run.move).sum(), norms)
    turns_back = (cosine < -0.5) & (abs(move).max() > last / 2) & (last >= _MIN_RADIUS)
    goes_on = (cosine > 0.5) & (last >= run.radius)
    radius = xp.where(turns_back, last / 2, xp.where(goes_on, 2 * last, run.radius))
    raised = _raised_damping(backend, run)
    damping = xp.where(turns_back & (last < _INITIAL_RADIUS), raised, run.damping / 2)
    return run._replace(radius=xp.clip(radius, _MIN_RADIUS, _MAX_RADIUS), damping=damping)


def after_rejection(backend: Backend[A], run: State[A], rejected: A) -> State[A]:
    """Shrink the trust region to half of a move that was rejected, and raise the damping."""
    radius = backend.xp.maximum(abs(rejected).max() / 2, _MIN_RADIUS)
    return run._replace(radius=radius, damping=_raised_damping(backend, run))


def _raised_damping(backend: Backend[A], run: State[A]) -> A:
    return backend.xp.clip(_DAMPING_GROWTH * run.damping, _DAMPING_START, 1)


def _update_coincident_rows(
    backend: Backend[A],
    problem: WideProblem[A],
    run: State[A],
    leaves: A,
    rows_equal_to: Callable[[A], A],
) -> State[A]:
    """Put Tyler's joint location on a row that it runs into, or take it off a row.

    `leaves` tells that the location's score exceeds the whole weight of the coincident rows.
    """
    xp, (u, _, coincident, fraction), s = backend.xp, run.unknowns, problem.s
    assert coincident is not None and fraction is not None
    w = problem.weights / problem.weights.max()
    v = xp.where(w > 0, xp.sqrt(u) * s, 0)  # The weights in the location.
    nearest = v.argmax()
    on_row, candidates = coincident.any(), rows_equal_to(nearest) & (w > 0)
    others = (w * v * ~xp.where(on_row, coincident, candidates)).sum()
    arrives = (
        ~on_row & (others < run.coincidence_threshold * (w * v).sum()) & (run.move[nearest] > 0)
    )
    leaves &= on_row & (fraction == 1)

    # Reset the u of a row that is left, so that the location does not return to it at once.
    v_left = safe_divide(backend, others, 2 * run.coincidence_threshold * (w * coincident).sum())
    u = xp.where(leaves & coincident, (v_left / s) ** 2, u)
    u = xp.where(arrives & candidates, problem.p, u)
    coincident = xp.where(arrives, candidates, coincident & ~leaves)
    switches = arrives | leaves
    return run._replace(
        unknowns=Unknowns(u, None, coincident, xp.where(arrives, 1, fraction)),
        move=xp.where(switches, xp.zeros_like(run.move), run.move),
        radius=xp.where(switches, _INITIAL_RADIUS, run.radius),
        least_residual=xp.where(switches, xp.inf, run.least_residual),
        coincidence_threshold=xp.where(
            leaves, run.coincidence_threshold**2, run.coincidence_threshold
        ),
    )
