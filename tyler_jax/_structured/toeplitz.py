"""The Hermitian Toeplitz matrix, which is the covariance of a stationary sequence.

The solver writes Q as the mean of sⱼEⱼ over m frequencies, where Eⱼ is the covariance of a sinusoid
and s is a real spectrum, which may be negative in places. m is 2p − 1, or p for real data. The
Fisher information is much nearer to diagonal for s than for the first column of Q.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import dense, factor
from .._linalg.dense import abs2, adjoint, identity_like, mm, squared_norm
from .._linalg.rows import safe_reciprocal
from .._runtime.branching import batched_cond
from .structure import Gradient, MatrixTerms, Structure

# The relative ridge, in multiples of eps, that keeps the Fisher information positive definite.
_RIDGE_IN_EPS = 8
# If the ridge may shorten a step by more than this fraction, the information is factorised again.
# That costs O(p⁴), and so is only for this many columns or fewer.
_MAX_RIDGE_ERROR, _MAX_SECOND_PASS_COLUMNS = 0.5, 128


class ToeplitzParameters(NamedTuple):
    """The first column of Q."""

    column: Array


@dataclasses.dataclass(frozen=True)
class Toeplitz(Structure[Array, ToeplitzParameters]):
    """A Hermitian Toeplitz Q, for columns that are equally spaced samples of a stationary signal.

    Examples are the pulses of a radar, the sensors of a uniform linear array and lags in time.
    """

    forms_dense_matrices: ClassVar[bool] = True

    def start(self, X: Array, w: Array, rho: Array, key: Array) -> Array:
        """Return the mean periodogram of the unit rows, which gives a positive definite Q."""
        p, c = X.shape[1], (1 - rho) * w * safe_reciprocal(abs2(X).sum(1))
        T = mm((c[:, None] * X).T, X.conj())
        return _inner_products(_sinusoids(p, X.dtype), T + rho / p * identity_like(T))

    def evaluate(self, variables: Array, X: Array) -> MatrixTerms[Array]:
        V = _sinusoids(X.shape[1], X.dtype)
        W = self._whitener(_parameters(V, variables))
        Z = mm(X, W.T)

        def gradient(c: Array, ridge: Array | None) -> Gradient[Array]:
            R = identity_like(W) - mm((c[:, None] * Z).T, Z.conj())
            R = R if ridge is None else R - ridge * mm(W, adjoint(W))
            Y = mm(V.reshape(-1, len(W)), W.T).reshape(V.shape)
            value = _inner_products(Y, R) / len(V)
            C, ridge_error = _inverse_root_of_information(lax.stop_gradient(Y))
            # This is the Frobenius norm of R's projection onto the whitened Toeplitz matrices.
            residual = jnp.sqrt(squared_norm(mm(value, C)) / (1 - ridge_error))
            error_in_eps = variables.mean() * squared_norm(W)
            return Gradient(value, residual, error_in_eps, lambda v: mm(C, v), jnp.zeros_like)

        return MatrixTerms(abs2(Z).sum(1), factor.log_det(W), squared_norm(W), gradient)

    def to_parameters(self, variables: Array, X: Array) -> ToeplitzParameters:
        return _parameters(_sinusoids(X.shape[1], X.dtype), variables)

    def to_variables(self, parameters: ToeplitzParameters) -> Array:
        (column,) = parameters
        V = _sinusoids(len(column), column.dtype)
        return 2 * mm(V[:, 0].conj(), column).real - column[0].real

    def parameter_shapes(self, p: int) -> ToeplitzParameters:
        return ToeplitzParameters._make([(p,)])

    def scaled(self, parameters: ToeplitzParameters, factor: Array) -> ToeplitzParameters:
        return ToeplitzParameters(parameters.column * factor * factor)

    def matrix(self, parameters: ToeplitzParameters) -> Array:
        (column,), p = parameters, len(parameters.column)
        diagonals = jnp.concatenate([column[:0:-1].conj(), column])
        return diagonals[jnp.arange(p)[:, None] - jnp.arange(p) + (p - 1)]

    def _whitener(self, parameters: ToeplitzParameters) -> Array:
        return factor.inverse_cholesky(self.matrix(parameters))

    def inverse(self, parameters: ToeplitzParameters) -> Array:
        return factor.scatter_from_root(adjoint(self._whitener(parameters)))

    def variances(self, parameters: ToeplitzParameters) -> Array:
        return jnp.full(len(parameters.column), parameters.column[0].real)

    def log_det(self, parameters: ToeplitzParameters) -> Array:
        return factor.log_det(self._whitener(parameters))

    def whiten(self, parameters: ToeplitzParameters, X: Array) -> Array:
        return mm(X, self._whitener(parameters).T)

    def unwhiten(self, parameters: ToeplitzParameters, Z: Array) -> Array:
        return mm(Z, factor.invert_lower(self._whitener(parameters)).T)


def _sinusoids(p: int, dtype: np.dtype) -> Array:
    """Return vectors vⱼᵣ with Eⱼ = Σᵣ vⱼᵣvⱼᵣᴴ, in the shape (frequencies, parts, p).

    The parts are one complex exponential, or a cosine and a sine. They come from a table, as a
    device's own trigonometric functions may be inexact.
    """
    j, times = jnp.arange(2 * p - 1 if dtype.kind == "c" else p)[:, None], jnp.arange(p)
    period, phases = (len(j), j * times) if dtype.kind == "c" else (4 * p, (2 * j + 1) * times)
    table = np.exp(2j * np.pi * np.arange(period) / period)
    parts = [table] if dtype.kind == "c" else [table.real, table.imag]
    return jnp.stack([jnp.asarray(part, dtype)[phases % period] for part in parts], 1)


def _parameters(V: Array, spectrum: Array) -> ToeplitzParameters:
    """Return the first column of Q. The first column of Eⱼ is V[j, 0]."""
    return ToeplitzParameters(mm(spectrum.astype(V.dtype), V[:, 0]) / len(V))


def _inner_products(V: Array, A: Array) -> Array:
    """Return Σᵣ vⱼᵣᴴAvⱼᵣ for each frequency j."""
    return (mm(V.reshape(-1, len(A)), A.T).reshape(V.shape) * V.conj()).real.sum((1, 2))


def _inverse_root_of_information(Y: Array) -> tuple[Array, Array]:
    """Return C with CCᵀ ≈ F⁻¹ for the Fisher information F of s, and the relative error of that.

    Y holds the whitened sinusoids. F is the Gram matrix of the whitened Eⱼ / m, and can have the
    square of Q's condition number. Where that matters, and p allows, a second pass orthonormalises
    those matrices themselves (CholeskyQR2).
    """
    m, parts, p = Y.shape
    products = abs2(mm(Y.reshape(-1, p).conj(), Y.reshape(-1, p).T))
    C, ridge_error = _inverse_root(products.reshape(m, parts, m, parts).sum((1, 3)) / m**2)

    def second_pass() -> tuple[Array, Array]:
        E = (Y[..., None] * Y[:, :, None].conj()).sum(1).reshape(m, -1)
        basis = mm(C.T / m, E.real + E.imag)  # For Hermitian matrices this keeps inner products.
        correction, remaining = _inverse_root(mm(basis, basis.T))
        return mm(C, correction), remaining

    if p > _MAX_SECOND_PASS_COLUMNS:
        return C, ridge_error
    return batched_cond(ridge_error > _MAX_RIDGE_ERROR, second_pass, lambda: (C, ridge_error))


def _inverse_root(F: Array) -> tuple[Array, Array]:
    """Return C with CCᵀ = (F + ridge)⁻¹, and by what fraction CCᵀ may fall short of F⁻¹."""
    ridge = _RIDGE_IN_EPS * dense.epsilon(F) * len(F) ** 0.5 * dense.diagonal(F)
    C = factor.inverse_cholesky(F + jnp.diag(ridge)).T
    return C, jnp.minimum(jnp.linalg.norm(mm(C.T * ridge, C)), 1 - dense.epsilon(F))
