"""The compiled program: centre, iterate, differentiate, scale."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._batching import over_batch
from ._chunks import chunked
from ._driver import Driver, Limits, Outcome, blank_outcome
from ._implicit import Solution, differentiable_median, differentiable_solution
from ._inputs import Inputs, uniform
from ._joint import solve_jointly
from ._linalg.dense import adjoint, choose, hermitian, scale
from ._linalg.halves import times_adjoint
from ._median import median
from ._normalize import size_of
from ._precondition import whitener_of
from ._problem import pose, row_weights
from ._progress import show
from ._result import Result
from ._solvers import Solver
from ._status import Status

# Beyond this residual an uncertified iterate is too far from the root for its derivative.
_DIFFERENTIABLE_RESIDUAL = 1e-3


@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that shape the program."""

    solver: Solver
    centre: str | None
    automatic_shrinkage: bool
    normalize: str
    precondition: bool
    history_length: int
    progress: bool


@functools.partial(jax.jit, static_argnums=0)
def run(options: Options, inputs: Inputs, limits: Limits, key: Array | None) -> Result:
    return over_batch(functools.partial(_solve_one, options), uniform(inputs), (limits, key))


def _solve_one(options: Options, inputs: Inputs, limits: Limits, key: Array | None) -> Result:
    limits = lax.stop_gradient(limits)
    location_status = jnp.int32(Status.CONVERGED)
    if options.centre == "median":
        mu, location_status = located_median(inputs, limits.tol)
        inputs = inputs._replace(location=mu)

    iterate: Callable[..., tuple[Array | None, Outcome]] = functools.partial(_iterate, options)
    if not options.progress:
        iterate = chunked(iterate, inputs.X.size * inputs.X.dtype.itemsize)
    joint_location, outcome = iterate(lax.stop_gradient(inputs), limits, key)
    status = jnp.maximum(outcome.status, location_status)
    failed = status >= Status.NO_SOLUTION.value
    W, L, f, residual = outcome.estimate
    if options.progress:
        show(outcome.num_steps, residual, limits.tol, last=True)

    # A failed member goes on with finite stand-ins, so that its NaN stays out of shared gradients.
    W, L = choose(failed, blank_outcome(inputs.X, 0).estimate[:2], (W, L))
    trusted = ~failed & (residual <= jnp.maximum(limits.tol, _DIFFERENTIABLE_RESIDUAL))
    if options.centre == "joint":
        trusted &= status != Status.MAX_STEPS.value
    W, L, f, joint_location = differentiable_solution(
        options.automatic_shrinkage,
        Solution(W, L, f, joint_location),
        inputs._replace(init=None),
        trusted,
    )
    if options.centre == "joint":
        inputs = inputs._replace(location=joint_location)

    size = size_of(W, L, options.normalize, inputs)
    W, L = scale(W, size), scale(L, 1 / size)
    Q, Q_inv = hermitian(times_adjoint(L)), hermitian(times_adjoint(adjoint(W)))
    overflows = ~(jnp.isfinite(Q) & jnp.isfinite(Q_inv)).all()
    status = jnp.where(overflows & ~failed, jnp.int32(Status.INVALID_INPUT), status)
    void = jnp.where(failed | overflows, jnp.nan, jnp.zeros_like(f))
    shrinkage = pose(inputs, options.automatic_shrinkage)[0].shrinkage
    return Result(
        Q=Q + void.astype(Q.dtype),
        Q_inv=Q_inv + void.astype(Q.dtype),
        whitener=W + void.astype(Q.dtype),
        location=jnp.zeros_like(Q[0]) if inputs.location is None else inputs.location,
        shrinkage=jnp.zeros_like(f) if shrinkage is None else shrinkage,
        f=f + void,
        residual=residual + void,
        num_steps=outcome.num_steps,
        status=status,
        history=outcome.history,
    )


def located_median(inputs: Inputs, tol: Array) -> tuple[Array, Array]:
    """Return the spatial median, with its derivative, and its status."""
    data = Inputs(inputs.X, weights=inputs.weights)
    mu, status = median(*lax.stop_gradient((data.X, row_weights(data), tol)))
    return differentiable_median(mu, data, status != Status.MAX_STEPS.value), status


def _iterate(
    options: Options, inputs: Inputs, limits: Limits, key: Array | None
) -> tuple[Array | None, Outcome]:
    driver = Driver(options.solver.iteration(options.precondition), limits, key, options.progress)
    blank = blank_outcome(inputs.X, options.history_length)
    W, valid = None if options.precondition else blank.estimate.W, jnp.bool_(True)
    if inputs.init is not None:
        W = whitener_of(inputs.init)
        valid = jnp.isfinite(W).all()
    if options.centre == "joint":
        mu, _ = median(inputs.X, row_weights(inputs), jnp.maximum(limits.tol, 1e-3))
        inputs = inputs._replace(location=mu)
        return solve_jointly(driver, inputs, options.automatic_shrinkage, valid, W, blank)
    problem, data_valid = pose(inputs, options.automatic_shrinkage)
    return None, driver.run(problem, valid & data_valid, W, blank)
