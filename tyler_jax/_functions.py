"""Public functions beside `solve`: the objective, the residual and the spatial median."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._dispatch import programs, route
from ._inputs import checks, labels
from ._inputs.checks import Inputs
from ._linalg import lapack
from ._linalg.dense import hermitian, identity_like, nan_where
from ._problem import pose
from ._report.diagnosis import USE_64_BITS
from ._solvers.measure import measure, objective_at
from ._solvers.starts import whitener_of
from ._status import ConvergenceWarning, Status


def objective(X: Any, Q: Any, *, weights: Any = None) -> Array:
    """Return f(Q) = (p/n) Σ log(xᵢᴴQ⁻¹xᵢ) + log det Q, on the rows scaled to unit length.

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


def residual(X: Any, Q: Any, *, weights: Any = None, shrinkage: Any = 0.0) -> Array:
    """Return ‖I − W T(Q) Wᴴ‖₂ for the whitener W of Q: 0 at Tyler's estimator.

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


def spatial_median(X: Any, *, weights: Any = None, tol: Any = None) -> Array:
    """Return the μ that minimises Σ wᵢ‖xᵢ − μ‖. On a data point it equals that row exactly.

    Under a JAX transformation, invalid input and a failure to converge give NaN.

    Args:
        X: samples, (..., n, p).
        weights: as in `solve`.
        tol: how long the mean of the unit rows may be. The default is that of `solve`.

    Example:
        >>> import tyler_jax as tj
        >>> tj.spatial_median([[0, 0], [0, 0], [0, 0], [1, 0], [0, 1]]).tolist()
        [0.0, 0.0]
    """
    given = checks.checked(labels.aligned(Inputs(X, weights=weights)))
    mu, status = route.median(given, checks.tolerance(tol, given.X))
    if isinstance(mu, jax.core.Tracer):
        failed = status[..., None] != Status.CONVERGED.value
        return mu + nan_where(failed, mu).astype(mu.dtype)
    status = np.asarray(status)
    if (status == Status.INVALID_INPUT.value).any():
        raise ValueError(_INVALID.format(""))
    if status.any():
        text = f"The spatial median did not reach tol. Raise tol, remove offsets, or {USE_64_BITS}."
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return mu


_INVALID = (
    "The input has NaN or infinity, a negative weight or no usable row{}. Skip rows with "
    f"weights of 0. For values beyond 32 bits, {USE_64_BITS}."
)


def _objective(inputs: Inputs) -> Array:
    return _where_valid(inputs, objective_at(pose(inputs)[0], whitener_of(inputs.init)))


def _residual(inputs: Inputs) -> Array:
    T = measure(pose(inputs)[0], whitener_of(inputs.init)).T
    return _where_valid(inputs, abs(lapack.eigh(hermitian(T) - identity_like(T))[0]).max())


def _where_valid(inputs: Inputs, value: Array) -> Array:
    problem, valid = pose(inputs)
    valid &= problem.c.any() & jnp.isfinite(whitener_of(inputs.init)).all()
    return value + nan_where(~valid, value)


def _evaluate(function: Callable[[Inputs], Array], inputs: Inputs) -> Array:
    if inputs.init is None:
        raise TypeError("Q must be a matrix; got None.")
    given = checks.checked(labels.aligned(inputs), "Q")
    values: Array = programs.each_member(function, checks.rounded(given))
    if not isinstance(values, jax.core.Tracer) and np.isnan(values).any():
        raise ValueError(_INVALID.format(", or Q is not Hermitian and positive definite"))
    return values
