"""Turn an earlier `Result`, given as `init`, into the arrays at which a solve starts."""

import functools
from typing import Any

import jax
from jax import Array

from .._backends import A, Backend, jax_backend, numpy_backend
from .._inputs.checks import Inputs
from .._linalg.dense import adjoint, hermitian
from .._process import as_numpy
from .._result import Result
from .._runtime import host
from .._runtime.meshes import on_any_mesh
from .._transforms.coordinates import diagonal


def start_from(fit: Result, inputs: Inputs[Any], joint: bool, automatic_df: bool) -> Inputs[Any]:
    """Return the inputs with the fit's Q as `init`, and its location and df where estimated."""
    Q, Q_inv = _without_derivative(fit.Q), _without_derivative(fit.Q_inv)
    location = _without_derivative(fit.location) if joint else None
    df = _without_derivative(fit.df) if automatic_df else None
    if fit.rank is not None:
        placement = host.placement_of((Q, Q_inv))
        if placement is not None and placement.is_cpu:
            Q = _at_full_rank(numpy_backend, as_numpy(Q), as_numpy(Q_inv))
        else:
            Q = _compiled_at_full_rank(Q, Q_inv)
    return inputs._replace(init=Q, init_location=location, init_df=df)


def _without_derivative(a: Any) -> Any:
    return jax.lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a


def _at_full_rank(backend: Backend[A], Q: A, Q_inv: A) -> A:
    """Fill in the directions that a fit of lower rank lacks, as new data may have another span."""
    xp = backend.xp
    with backend.ignore_float_errors():
        null = xp.eye(Q.shape[-1], dtype=Q.dtype) - backend.mm(Q, Q_inv)
        variances = diagonal(Q)
        variances = xp.where(variances > 0, variances, variances.mean(-1, keepdims=True))
        full: A = Q + hermitian(backend.mm(null * variances, adjoint(null)))
        return full


@jax.jit
def _compiled_at_full_rank(Q: Array, Q_inv: Array) -> Array:
    return on_any_mesh(
        functools.partial(_at_full_rank, jax_backend), Q, Q_inv, batch_ndim=Q.ndim - 2
    )
