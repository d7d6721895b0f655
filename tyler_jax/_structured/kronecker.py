"""The Kronecker product Q = A ⊗ B, for rows that are a x b matrices.

A row, as the matrix X, is whitened by W_A X W_Bᵀ. So nothing of size p x p is formed.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._inputs.checks import check_count
from .._linalg import dense, factor
from .._linalg.dense import abs2, adjoint, hermitian, identity_like, mm, squared_norm, trace
from .._linalg.elementary import divide
from .._linalg.rows import safe_reciprocal
from .structure import Gradient, MatrixTerms, Structure


class KroneckerParameters(NamedTuple):
    """The parameters of Q = `kron(left, right)`."""

    left: Array
    right: Array


Pair = KroneckerParameters  # Steps, gradients and whiteners also have one matrix for each side.


@dataclasses.dataclass(frozen=True)
class Kronecker(Structure[Pair, Pair]):
    """The Kronecker product Q = kron(left, right), where a row is an a x b matrix in C order.

    `left` is a x a and has the scale of Q. `right` is b x b, with the trace b.
    """

    a: int
    b: int

    def __post_init__(self) -> None:
        check_count(self.a, "a")
        check_count(self.b, "b")

    def check(self, p: int, is_complex: bool) -> None:
        if self.a * self.b != p:
            raise ValueError(
                f"{self} needs a·b = {self.a * self.b} columns, and X has {p}. If X holds n "
                "matrices of a x b, pass X.reshape(n, a * b). Otherwise choose another a and b."
            )

    def min_rows(self, p: int) -> int:
        return 1 if p == 1 else max(self.a // self.b, self.b // self.a) + 1

    def separable_fraction(self, mask: Array) -> Array:
        matrix = mask.reshape(self.a, self.b)
        return jnp.maximum(matrix.all(0).mean(), matrix.all(1).mean())

    def start(self, X: Array, w: Array, rho: Array, key: Array) -> Pair:
        """Return one flip-flop step from the identity for each side, with Tyler's weights."""
        sums = self._partial_traces(X, (1 - rho) * w * safe_reciprocal(abs2(X).mean(1)))
        return Pair._make(S + rho * identity_like(S) for S in sums)

    def evaluate(self, variables: Pair, X: Array) -> MatrixTerms[Pair]:
        W = _whiteners(variables)
        Z, p = self._transform(W, X), X.shape[1]
        trace_of_inverse = squared_norm(W.left) * squared_norm(W.right)

        def gradient(c: Array, ridge: Array | None) -> Gradient[Pair]:
            # The projection of the whitened gradient is R_A ⊗ I + I ⊗ R_B, less their common mean.
            R = [identity_like(M) - M for M in self._partial_traces(Z, c)]
            if ridge is not None:
                means = [ridge * trace_of_inverse / (p / len(V) * squared_norm(V)) for V in W]
                R = [M - mean * mm(V, adjoint(V)) for M, mean, V in zip(R, means, W, strict=True)]
            L = Pair._make(map(factor.invert_lower, W))

            def root(step: Pair) -> Pair:
                return Pair._make(
                    _congruence(C, V) * math.sqrt(len(V) / p) for C, V in zip(L, step, strict=True)
                )

            value = (p / len(M) * _congruence(adjoint(V), M) for V, M in zip(W, R, strict=True))
            residual = sum(map(dense.spectral_norm_bound, R), abs(trace(R[0])) / self.a)
            amplifications = map(dense.error_amplification, W, L)
            error_in_eps = jnp.stack([a**2 for a in amplifications]).sum()
            return Gradient(Pair._make(value), residual, error_in_eps, root, _null_space_projection)

        return MatrixTerms(abs2(Z).sum(1), self._log_det(W), trace_of_inverse, gradient)

    def _transform(self, matrices: Pair, X: Array) -> Array:
        """Return (A ⊗ B)x for each row x."""
        rows = mm(X.reshape(-1, self.b), matrices.right.T).reshape(-1, self.a, self.b)
        rows = mm(rows.mT.reshape(-1, self.a), matrices.left.T).reshape(-1, self.b, self.a)
        return rows.mT.reshape(X.shape)

    def _partial_traces(self, X: Array, c: Array) -> Pair:
        """Return the partial trace of Σ cᵢxᵢxᵢᴴ over each side, divided by that side's size."""

        def mean_gram(rows: Array) -> Array:
            weighted = (c[:, None, None] * rows).reshape(-1, rows.shape[2])
            return hermitian(mm(weighted.T, rows.reshape(weighted.shape).conj())) / rows.shape[1]

        matrices = X.reshape(-1, self.a, self.b)
        return Pair(mean_gram(matrices.mT), mean_gram(matrices))

    def _log_det(self, W: Pair) -> Array:
        return self.b * factor.log_det(W.left) + self.a * factor.log_det(W.right)

    def to_parameters(self, variables: Pair, X: Array) -> Pair:
        mean = trace(variables.right) / self.b
        return Pair(hermitian(variables.left) * mean, divide(hermitian(variables.right), mean))

    def to_variables(self, parameters: Pair) -> Pair:
        return parameters

    def parameter_shapes(self, p: int) -> Pair:
        return Pair._make([(self.a, self.a), (self.b, self.b)])

    def scaled(self, parameters: Pair, factor: Array) -> Pair:
        return parameters._replace(left=parameters.left * factor * factor)

    def matrix(self, parameters: Pair) -> Array:
        return hermitian(jnp.kron(*parameters))

    def inverse(self, parameters: Pair) -> Array:
        return self.matrix(Pair._make(mm(adjoint(W), W) for W in _whiteners(parameters)))

    def variances(self, parameters: Pair) -> Array:
        return jnp.kron(*map(dense.diagonal, parameters))

    def log_det(self, parameters: Pair) -> Array:
        return self._log_det(_whiteners(parameters))

    def whiten(self, parameters: Pair, X: Array) -> Array:
        return self._transform(_whiteners(parameters), X)

    def unwhiten(self, parameters: Pair, Z: Array) -> Array:
        return self._transform(Pair._make(map(factor.invert_lower, _whiteners(parameters))), Z)


def _whiteners(matrices: Pair) -> Pair:
    return Pair._make(factor.inverse_cholesky(hermitian(A)) for A in matrices)


def _congruence(C: Array, A: Array) -> Array:
    """Return the Hermitian part of CACᴴ."""
    return hermitian(mm(mm(C, A), adjoint(C)))


def _null_space_projection(step: Pair) -> Pair:
    """Return the anti-Hermitian parts, and the part that trades scale between the two sides."""
    (a, b), (A, B) = map(len, step), step
    shift = (trace(A) / math.sqrt(a) - trace(B) / math.sqrt(b)) / 2
    return Pair(
        A - hermitian(A) + shift / math.sqrt(a) * identity_like(A),
        B - hermitian(B) - shift / math.sqrt(b) * identity_like(B),
    )
