"""Public functions beside `solve`: the objective, the residual and the spatial median."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._dispatch import programs, route
from ._inputs import checks, labels
from ._inputs.advice import advise_64_bits, or_use_64_bits
from ._inputs.arrays import AnyArray
from ._inputs.caller import warn
from ._inputs.checks import Inputs
from ._linalg import lapack
from ._linalg.dense import hermitian, identity_like
from ._problem import Problem, build_problem
from ._process import as_numpy, shutdown_guard
from ._runtime.nan_gradients import nan_if, nan_where
from ._solvers.evaluation import evaluate_iterate, objective_at
from ._solvers.starts import whitener_of
from ._status import ConvergenceWarning, Status
from ._types import ArrayLike


def objective(X: ArrayLike, Q: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """Return f(Q) = (p/n) Σ log(xᵢᴴQ⁻¹xᵢ) + log det Q, on the rows scaled to unit length.

    The leading axes of the arguments broadcast to one batch, as in `solve`.

    Args:
        X: centred samples, (..., n, p).
        Q: a positive definite matrix (..., p, p). Its scale does not matter.
        weights: as in `solve`.

    Example:
        >>> import numpy as np, tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=100, p=3)
        >>> bool(tj.objective(X, tj.solve(X).Q) < tj.objective(X, np.eye(3)))
        True
    """
    return _evaluate(_objective, Inputs(X, weights=weights, init=Q))


def residual(
    X: ArrayLike, Q: ArrayLike, *, weights: ArrayLike | None = None, shrinkage: ArrayLike = 0.0
) -> Array:
    """Return ‖I − W T(Q) Wᴴ‖₂ for the whitener W of Q and Tyler's fixed-point map T.

    It is 0 at Tyler's estimator. The leading axes of the arguments broadcast, as in `solve`.

    Args:
        X: centred samples, (..., n, p).
        Q: a positive definite matrix (..., p, p). Its scale does not matter.
        weights: as in `solve`.
        shrinkage: a factor in [0, 1], such as `result.shrinkage`.

    Example:
        >>> import tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=100, p=3)
        >>> bool(tj.residual(X, tj.solve(X).Q) < 1e-4)
        True
    """
    return _evaluate(_residual, Inputs(X, weights=weights, shrinkage=shrinkage, init=Q))


def spatial_median(
    X: ArrayLike, *, weights: ArrayLike | None = None, tol: ArrayLike | None = None
) -> Array:
    """Return the μ that minimises Σ wᵢ‖xᵢ − μ‖. On a data point it equals that row exactly.

    Under a JAX transformation, invalid input and a failure to converge give NaN.

    Args:
        X: samples, (..., n, p).
        weights: as in `solve`. Their leading axes broadcast with those of X.
        tol: the bound on the norm of the mean unit vector from μ to the rows. The default is that
            of `solve`.

    Example:
        >>> import tyler_jax as tj
        >>> tj.spatial_median([[0, 0], [0, 0], [0, 0], [1, 0], [0, 1]]).tolist()
        [0.0, 0.0]
    """
    given = checks.check_inputs(labels.aligned(Inputs(X, weights=weights)))
    with shutdown_guard:
        mu, status = route.median(given, checks.tolerance(tol, given.X))
        if isinstance(mu, jax.core.Tracer):
            marked: Array = _nan_unless_converged(mu, status)
            return marked
        status = as_numpy(status)
    if (status == Status.INVALID_INPUT.value).any():
        raise ValueError(_invalid_input_message(given))
    if status.any():
        remedy = f"Raise tol, remove offsets{or_use_64_bits(given.X)}."
        warn(f"The spatial median did not reach tol. {remedy}", ConvergenceWarning)
    return mu


@jax.jit  # Otherwise each constant is a transfer that `jax.transfer_guard` refuses.
def _nan_unless_converged(mu: Array, status: Array) -> Array:
    return mu + nan_where(status[..., None] != Status.CONVERGED.value, mu).astype(mu.dtype)


def _invalid_input_message(given: Inputs[AnyArray], also: str = "") -> str:
    """Return the message for invalid input. `also` adds a possible cause."""
    remedy = advise_64_bits(given.X) if given.X.dtype.char not in "fF" else None
    return (
        f"The input has NaN or infinity, a negative weight or no usable row{also}. Skip rows with "
        f"weights of 0.{f' For values beyond 32 bits, {remedy}.' if remedy else ''}"
    )


def _objective(inputs: Inputs[Array]) -> Array:
    problem, W, valid = _problem_and_whitener(inputs)
    return nan_if(~valid, objective_at(problem, W))


def _residual(inputs: Inputs[Array]) -> Array:
    problem, W, valid = _problem_and_whitener(inputs)
    T = evaluate_iterate(problem, W).T
    return nan_if(~valid, abs(lapack.eigh(hermitian(T) - identity_like(T))[0]).max())


def _problem_and_whitener(inputs: Inputs[Array]) -> tuple[Problem, Array, Array]:
    """Return the problem, the whitener of Q = `inputs.init`, and whether both are valid.

    An invalid Q, such as that of a failed solve, is replaced by the identity, so that no NaN enters
    the gradient.
    """
    assert inputs.init is not None
    problem, valid = build_problem(inputs)
    definite = jnp.isfinite(whitener_of(jax.lax.stop_gradient(inputs.init))).all()
    W = whitener_of(jnp.where(definite, inputs.init, identity_like(inputs.init)))
    return problem, W, valid & problem.c.any() & definite


def _evaluate(function: Callable[[Inputs[Array]], Array], inputs: Inputs[object]) -> Array:
    """Check the inputs, with Q as `init`, and apply a function to each member of the batch."""
    if inputs.init is None:
        raise TypeError("Q must be a matrix; got None.")
    given = checks.check_inputs(labels.aligned(inputs), "Q")
    with shutdown_guard:
        values: Array = programs.run_on_members(function, checks.cast_inputs(given))
        if not isinstance(values, jax.core.Tracer) and np.isnan(as_numpy(values)).any():
            raise ValueError(
                _invalid_input_message(given, ", or Q is not Hermitian and positive definite")
            )
    return values
