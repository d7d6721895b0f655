"""The result of a solve in the rows' span as a differentiable function of its inputs.

As in `_core/implicit.py`, each `_differentiable_*` function returns a known solution unchanged,
and its JVP calls it again, which gives higher derivatives. The linear system has n + 1 unknowns,
and no product costs more than O(np²).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backends import jax_backend as backend
from .._core.derivative import is_trusted
from .._core.median_derivative import differentiable_median
from .._core.options import Options
from .._core.pipeline import SolveOutput
from .._core.zero_weights import restore_zero_weights, unmask_zero_weights
from .._inputs.checks import Inputs
from .._linalg import lapack
from .._linalg.dense import abs2, adjoint, hermitian, identity_like, mm
from .._linalg.elementary import log
from .._linalg.krylov import linear_solve
from .._linalg.rows import subtract
from .._status import Status
from .._thresholds import INITIAL_DF
from . import equations
from .equations import Iterate, Unknowns
from .jacobian import jacobian
from .matrices import cholesky_change
from .pipeline import joint_location, normalizing_scale
from .problem import WideProblem, build_problem, row_factors, usable_rows

_Matrices = tuple[Array, Array, Array]
"""Q, its inverse and its whitener."""


def differentiable_outputs(
    options: Options, inputs: Inputs[Array], output: SolveOutput, tol: Array
) -> tuple[Array | None, ...]:
    """Return the fields of the result that `DIFFERENTIABLE` names, as functions of `inputs`."""
    with backend.ignore_float_errors():
        result = output.result
        failed = result.status >= Status.NO_SOLUTION.value
        has_weights = inputs.weights is not None
        inputs, unmasked = unmask_zero_weights(options, inputs, output)
        unmasked &= ~failed
        X, weights, _ = usable_rows(backend, options, inputs)
        initial_location = output.initial_location if inputs.location is None else inputs.location
        if options.location == "median" or options.fixes_shrinkage_at_median(has_missing=False):
            finished = output.median_status != Status.MAX_STEPS.value
            initial_location = differentiable_median(
                initial_location,
                Inputs(X, weights=restore_zero_weights(weights, unmasked)),
                finished,
            )
        data, known, matrices = _finite_solution(
            options,
            inputs._replace(X=X, location=initial_location, weights=weights).without_start(),
            output,
        )
        s = jnp.where(failed, 1, jnp.asarray(output.row_factors))
        if has_weights:
            s, known = _add_unmasked_rows(options, data, s, known, matrices[2], unmasked)
        trusted = is_trusted(options, result, tol)
        unknowns = _differentiable_unknowns(options, known, data, s, matrices, trusted)

        problem = _problem(options, data, s)
        iterate = equations.build_iterate(backend, problem, unknowns)
        Q, Q_inv, W = _differentiable_matrices(matrices, iterate.alpha, iterate.b, iterate.rows)
        d, log_det = abs2(mm(iterate.rows, W.T)).sum(1), -2 * log(W.diagonal().real).sum()
        f = equations.objective(backend, problem, unknowns.df, iterate, d, log_det)
        masked = problem._replace(weights=restore_zero_weights(problem.weights, unmasked))
        size = normalizing_scale(backend, options, masked, unknowns, iterate, d, log_det)
        location = (
            joint_location(backend, problem, unknowns, initial_location)
            if options.joint
            else initial_location
        )
        df = inputs.parameter if unknowns.df is None else unknowns.df
        df = df if options.family.has_df else None
        return Q / size / size, Q_inv * size * size, W * size, f, location, iterate.shrinkage, df


def _finite_solution(
    options: Options, inputs: Inputs[Array], output: SolveOutput
) -> tuple[Inputs[Array], Unknowns[Array], _Matrices]:
    """Return the inputs, the unknowns, and the matrices at the scale of the equations.

    A failed solve gets finite stand-ins, as its NaN would reach the gradient of a whole batch.
    They keep their dependence on the inputs, so that a loss that uses them gets NaN.
    """
    result, size, (n, p) = output.result, output.scale_factor, inputs.X.shape
    failed = result.status >= Status.NO_SOLUTION.value

    def unless_failed(a: Array | None, stand_in: Array | float) -> Array | None:
        if a is None:
            return None
        finite = jnp.where(jnp.isfinite(a), a, 0)
        return jnp.where(failed, finite - lax.stop_gradient(finite) + stand_in, a)

    inputs = inputs._replace(
        X=jnp.asarray(unless_failed(inputs.X, jnp.eye(n, p, dtype=inputs.X.dtype))),
        location=unless_failed(inputs.location, -1),
        weights=unless_failed(inputs.weights, 1),
        shrinkage=unless_failed(inputs.shrinkage, 0.5),
    )
    unknowns = Unknowns(
        u=jnp.asarray(unless_failed(output.row_weights, 1)),
        df=unless_failed(result.df, INITIAL_DF) if options.automatic_df else None,
        coincident=None if output.coincident is None else output.coincident & ~failed,
        coincident_fraction=unless_failed(output.coincident_fraction, 0),
    )
    matrices = result.Q * size * size, result.Q_inv / size / size, result.whitener / size
    Q, Q_inv, W = (jnp.where(failed, identity_like(a), a) for a in matrices)
    return inputs, unknowns, (Q, Q_inv, W)


def _add_unmasked_rows(
    options: Options,
    data: Inputs[Array],
    s: Array,
    unknowns: Unknowns[Array],
    W: Array,
    rows: Array,
) -> tuple[Array, Unknowns[Array]]:
    """Return the factors s and the unknowns, with values for some rows that the solve left out.

    W is the solution's whitener, and `rows` marks those rows, whose weights must be negligible.
    """
    data, W = lax.stop_gradient((data, W))
    offsets = jnp.where(rows[:, None], data.X - jnp.asarray(data.location), 0)
    s = jnp.where(rows, row_factors(backend, options, offsets), s)
    problem = _problem(options, data, s)
    d = abs2(mm(equations.build_iterate(backend, problem, unknowns).rows, W.T)).sum(1)
    u = lax.stop_gradient(equations.family_terms(backend, problem, unknowns.df, d).u)
    return s, unknowns._replace(u=jnp.where(rows, u, unknowns.u))


def _problem(options: Options, data: Inputs[Array], s: Array) -> WideProblem[Array]:
    """Return the problem in the data's coordinates, as a basis would have no derivative."""
    assert data.weights is not None and data.location is not None
    rows = jnp.where(data.weights[:, None] > 0, subtract(data.X, data.location), 0) * s[:, None]
    return build_problem(backend, options, data, rows, s, data.weights)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable_unknowns(
    options: Options,
    unknowns: Unknowns[Array],
    data: Inputs[Array],
    s: Array,
    matrices: _Matrices,
    trusted: Array,
) -> Unknowns[Array]:
    """Return the unknowns, with the derivative in `data` that their equations imply."""
    return unknowns


@_differentiable_unknowns.defjvp
@backend.ignore_float_errors()
def _unknowns_jvp(
    options: Options,
    primals: tuple[Unknowns[Array], Inputs[Array], Array, _Matrices, Array],
    tangents: tuple[Unknowns[Array], Inputs[Array], Array, _Matrices, Array],
) -> tuple[Unknowns[Array], Unknowns[Array]]:
    _, data, s, matrices, trusted = primals
    unknowns, problem = _differentiable_unknowns(options, *primals), _problem(options, data, s)
    iterate = equations.build_iterate(backend, problem, unknowns)
    W = _differentiable_matrices(matrices, iterate.alpha, iterate.b, iterate.rows)[2]
    Z = mm(iterate.rows, W.T)
    solved = mm(Z, W.conj())  # The rows Q⁻¹xᵢ.
    at_solution = equations.scalar_equation(backend, problem, unknowns, abs2(Z).sum(1))
    is_free = equations.scalar_is_free(problem, unknowns, at_solution)

    def equation_residuals(data: Inputs[Array], move: Array) -> Array:
        problem, moved = _problem(options, data, s), _moved(unknowns, move)
        d = _first_order_distances(equations.build_iterate(backend, problem, moved), solved)
        ratios = equations.weight_ratios(backend, problem, moved, d)
        of_weights = jnp.where(equations.has_unknown_weight(problem, moved), ratios, -move[:-1])
        scalar = equations.scalar_equation(backend, problem, moved, d)
        return jnp.append(of_weights, jnp.where(is_free, scalar, -move[-1]))

    # Newton's Jacobian is exact but for small terms, and so serves as the preconditioner.
    K = mm(Z.conj(), Z.T)
    matrix, column, row, corner = jacobian(backend, problem, unknowns, iterate, K)
    last = jnp.append(jnp.where(is_free, row, 0), jnp.where(is_free, corner, -1))
    bordered = jnp.concatenate([jnp.column_stack([matrix, column]), last[None]])
    bordered = jnp.where(trusted, lax.stop_gradient(bordered), identity_like(bordered))
    inverse = lapack.solve(bordered, identity_like(bordered))[0]

    zero = jnp.zeros_like(last)
    rhs = jax.jvp(lambda data: equation_residuals(data, zero), (data,), (tangents[1],))[1]
    by_move = jax.linearize(functools.partial(equation_residuals, data), zero)[1]
    move = linear_solve(
        lambda move: mm(inverse, by_move(move)), -mm(inverse, rhs), definite=False, trusted=trusted
    )
    return unknowns, jax.jvp(functools.partial(_moved, unknowns), (zero,), (move,))[1]


def _moved(unknowns: Unknowns[Array], move: Array) -> Unknowns[Array]:
    """Apply a small move of log u, with that of log df or of the coincident fraction appended."""
    u, df, coincident, fraction = unknowns
    df = None if df is None else df * (1 + move[-1])
    fraction = None if fraction is None else fraction + move[-1]
    return Unknowns(u * (1 + move[:-1]), df, coincident, fraction)


def _first_order_distances(iterate: Iterate[Array], solved: Array) -> Array:
    """Return the squared distances at an iterate next to the solution, to first order.

    A distance xᴴQ⁻¹x is the maximum over y of 2 Re yᴴx − yᴴQy, so y may stay at the solution's
    Q⁻¹x, a row of `solved`.
    """
    products = mm(solved.conj(), iterate.rows.T)
    quadratic = iterate.alpha * abs2(solved).sum(1) + mm(abs2(products), iterate.b)
    return 2 * (solved.conj() * iterate.rows).real.sum(1) - quadratic


@jax.custom_jvp
def _differentiable_matrices(matrices: _Matrices, alpha: Array, b: Array, rows: Array) -> _Matrices:
    """Return the matrices, with the derivative that Q = αI + Σ bᵢ xᵢxᵢᴴ gives them."""
    return matrices


@_differentiable_matrices.defjvp
@backend.ignore_float_errors()
def _matrices_jvp(
    primals: tuple[_Matrices, Array, Array, Array], tangents: tuple[_Matrices, Array, Array, Array]
) -> tuple[_Matrices, _Matrices]:
    (_, alpha, b, X), (_, d_alpha, d_b, dX) = primals, tangents
    Q, Q_inv, W = matrices = _differentiable_matrices(*primals)
    # The change is dQ = cQ + Σ (yᵢxᵢᴴ + xᵢyᵢᴴ), a multiple of Q and a term of low rank.
    c = d_alpha / alpha
    Y = b[:, None] * dX + (d_b - c * b)[:, None] / 2 * X
    WX, WY = mm(W, X.T), mm(W, Y.T)
    dQ = c * Q + 2 * hermitian(mm(Y.T, X.conj()))
    dQ_inv = -c * Q_inv - 2 * hermitian(mm(mm(adjoint(W), WY), adjoint(mm(adjoint(W), WX))))
    dW = -c / 2 * W - cholesky_change(backend, WX, WY, W)
    return matrices, (dQ, dQ_inv, dW)
