"""The factor model Q = LLᴴ + Ψ, for loadings L (p, k) and diagonal noise variances Ψ.

A step costs O(npk), by Woodbury's formula. Let B = Ψ^(−1/2) L, with the capacitance K = I + BᴴB.
A row y = Ψ^(−1/2) x has the factor scores z = K⁻¹Bᴴy and the error e = y − Bz. Then
d = ‖e‖² + ‖z‖² and Q⁻¹x = Ψ^(−1/2) e.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, factor, lapack
from .._linalg.dense import Matrix, abs2, adjoint, hermitian, identity_like, mm
from .._linalg.elementary import divide, log
from .._linalg.rows import safe_reciprocal
from .._runtime import loops
from .structure import Gradient, MatrixTerms, Structure

# The start takes this many of Tyler's steps among diagonal matrices. It then finds the principal
# components by this many steps of subspace iteration, with a few more vectors than factors.
_DIAGONAL_STEPS, _SUBSPACE_STEPS, _EXTRA_VECTORS = 2, 2, 4
_NYSTROM_RIDGE = 1e-3  # On a correlation matrix, which may have a lower rank than the subspace.
# The least curvature that the preconditioner assumes, for a weak factor or for a column that the
# factors explain almost fully.
_MIN_CURVATURE = 1e-3
_MIN_START_SIGNAL_TO_NOISE = 1e-2  # A factor of a start has at least about this squared norm in B.


class FactorParameters(NamedTuple):
    """The parameters of Q = `loadings @ loadings.conj().T + diag(noise)`."""

    loadings: Array
    noise: Array


class _Variables(NamedTuple):
    """The loadings, and squared slack variables: a noise variance is its floor plus slack²."""

    loadings: Array
    slack: Array


@dataclasses.dataclass(frozen=True)
class Factor(Structure[_Variables, FactorParameters]):
    """A model of k common factors and independent noise: Q = LLᴴ + diag(noise).

    The loadings L are rotated so that Lᴴ diag(noise)⁻¹ L is diagonal and decreasing. Each column of
    L, with its entries divided by √noise, has a real and positive largest entry.

    Args:
        k: the number of factors. With 0, Q is diagonal.
        min_uniqueness: the floor of each noise variance, as a fraction of its column's variance.
    """

    k: int
    min_uniqueness: float = dataclasses.field(default=0.005, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.k, bool) or not isinstance(self.k, numbers.Integral) or self.k < 0:
            raise ValueError(f"k must be a number of factors, 0 or more; got {self.k!r}.")
        if not (isinstance(floor := self.min_uniqueness, numbers.Real) and 0 < floor < 1):
            raise ValueError(f"min_uniqueness must lie strictly between 0 and 1; got {floor!r}.")

    def check(self, p: int, is_complex: bool) -> None:
        if self.k > (most := max_factors(p, is_complex)):
            raise ValueError(
                f"Too many factors: p = {p} columns identify at most {most}, and k is {self.k}. "
                f"Pass tj.Factor({most}), or use tj.solve for a Q with no structure."
            )

    def min_rows(self, p: int) -> int:
        return self.k + 1

    def floor(self, loadings: Matrix) -> Matrix:
        """Return the least noise variances that these loadings allow."""
        return self._floor_ratio * abs2(loadings).sum(-1)

    @property
    def _floor_ratio(self) -> float:
        """The floor of a noise variance over the variance that the factors explain."""
        return float(self.min_uniqueness / (1 - self.min_uniqueness))

    def separable_fraction(self, mask: Array) -> Array:
        return mask.mean()

    def start(self, X: Array, w: Array, rho: Array, key: Array) -> _Variables:
        """Return the probabilistic principal components of a robust correlation matrix."""
        p, k, variances = X.shape[1], self.k, jnp.ones(X.shape[1], w.dtype)
        # This is unrolled, because XLA would hoist a copy of |X|² out of a compiled loop.
        for _ in range(_DIAGONAL_STEPS):
            precisions = safe_reciprocal(variances)
            c = (1 - rho) * w * safe_reciprocal(abs2(X * jnp.sqrt(precisions)).mean(1))
            ridge = rho / precisions.mean()
            variances = abs2(X * jnp.sqrt(c)[:, None]).sum(0) + ridge
        r = lax.rsqrt(variances)[:, None]

        def subspace_step(V: Array, _: Array) -> tuple[Array, Array]:
            U = lapack.qr(V, mode="reduced")[0]
            return r * (_gram(X, c[:, None] * mm(X, (r * U).conj())) + ridge * r * U), U

        V = jax.random.normal(key, (p, min(k + _EXTRA_VECTORS, p)), w.dtype).astype(X.dtype)
        V, bases = loops.scan(subspace_step, V, jnp.arange(_SUBSPACE_STEPS))
        # Nyström's approximation V (UᴴV)⁻¹ Vᴴ is more accurate than the Ritz vectors.
        inner = factor.shift_diagonal(hermitian(mm(adjoint(bases[-1]), V)), jnp.bool_(True))
        root = mm(
            V, adjoint(factor.inverse_cholesky(inner + _NYSTROM_RIDGE * identity_like(inner)))
        )
        values, vectors = lapack.eigh(mm(adjoint(root), root))
        values, vectors = values[len(values) - k :], vectors[:, len(values) - k :]
        noise = jnp.maximum(p - values.sum(), 0) / (p - k)
        signal_fractions = jnp.maximum(1 - noise * safe_reciprocal(values), 0)
        L = mm(root, vectors) * jnp.sqrt(signal_fractions)
        uniqueness = jnp.maximum(1 - abs2(L).sum(1), 0)
        return self.to_variables(FactorParameters(L / r, uniqueness * variances))

    def evaluate(self, variables: _Variables, X: Array) -> MatrixTerms[_Variables]:
        L, slack = variables
        noise = self.floor(L) + slack**2
        precision = divide(1, noise)
        r = lax.rsqrt(noise)
        B = L * r[:, None]
        W = _inverse_root_of_capacitance(B)
        root = mm(B, adjoint(W))
        N = mm(root, W)  # BK⁻¹, so that Ψ^(1/2) Q⁻¹ Ψ^(1/2) = I − NBᴴ.
        Z = mm(X, (N * r[:, None]).conj())
        E = X - mm(Z, L.T)  # Each row's Ψ^(1/2) e. Scaling it here would keep a second n x p array.
        diagonal = 1 - abs2(root).sum(1)  # That of I − NBᴴ.

        def gradient(c: Array, ridge: Array | None) -> Gradient[_Variables]:
            # For G = Ψ^(1/2) Q⁻¹(Q − T)Q⁻¹ Ψ^(1/2), these are GB, BᴴGB and the diagonal of G.
            cZ = c[:, None] * Z
            GB, BGB = N - r[:, None] * _gram(E, cZ), mm(adjoint(B), N) - _gram(Z, cZ)
            g = diagonal - precision * (c[:, None] * E * E.conj()).real.sum(0)
            cancellation = 1 / diagonal
            if ridge is not None:
                weights = ridge * precision
                A = weights[:, None] * N
                GB, BGB = GB - A + mm(N, mm(adjoint(B), A)), BGB - mm(adjoint(N), A)
                quadratic = mm(N, mm(adjoint(B), weights[:, None] * B)) * N.conj()
                g -= weights * (2 * diagonal - 1) + quadratic.real.sum(1)
                cancellation *= 1 + weights
            # Restore BᴴGB from its direct formula, as cancellation in E spoils that part of GB.
            GB += mm(N, BGB - mm(adjoint(B), GB))

            # The KKT conditions: a noise variance is stationary, or is pressed against its floor.
            score, excess = g / diagonal, slack**2 * precision
            floor_term = self._floor_ratio * g[:, None] * B
            at_floor = excess < score
            H = GB + jnp.where(at_floor[:, None], floor_term, 0)
            squares = mm(adjoint(H), H) + mm(mm(adjoint(H), B), mm(adjoint(B), H))
            residual = jnp.maximum(
                jnp.sqrt(jnp.linalg.norm(squares)), abs(jnp.minimum(excess, score)).max()
            )
            # Rounding enters by cancellation, the floors, the loadings' last digits and K's factor.
            signal_to_noise = abs2(B).sum(0)
            error_in_eps = 2 * cancellation.max() + 4 * at_floor.sum()
            error_in_eps += (
                jnp.sqrt(signal_to_noise.max(initial=0)) + (abs2(W) * (1 + signal_to_noise)).sum()
            )
            value = _Variables(2 * (GB + floor_term) * r[:, None], 2 * slack * precision * g)
            maps = self._preconditioner(*lax.stop_gradient((B, r, slack, g)))
            return Gradient(value, residual, error_in_eps, *maps)

        return MatrixTerms(
            d=abs2(E * r).sum(1) + abs2(Z).sum(1),
            log_det=log(noise).sum() + factor.log_det(W),
            trace_of_inverse=(diagonal * precision).sum(),
            gradient=gradient,
        )

    def _preconditioner(
        self, B: Array, r: Array, slack: Array, g: Array
    ) -> tuple[Callable[[_Variables], _Variables], Callable[[_Variables], _Variables]]:
        """Return `preconditioner_root` and `null_space_projection`, for r = diag(Ψ)^(−1/2).

        The root comes from a block factorisation of the Fisher information. The loadings' block is
        exact. Its Schur complement, which belongs to the noise, is approximated by its diagonal.
        """
        values, V = _eigh(mm(adjoint(B), B))
        values = jnp.maximum(values, 0)
        U = mm(B, V) * jnp.sqrt(safe_reciprocal(values))
        information = jnp.maximum(1 - abs2(U).sum(1), _MIN_CURVATURE) ** 2  # That of log Ψ.
        slope = 2 * slack * r  # The derivative of log Ψ by the slack in units of √Ψ.
        inverse_root = lax.rsqrt(slope**2 * information + 2 * abs(g) + dense.epsilon(g))
        floored_values = values + _MIN_CURVATURE

        def root(step: _Variables) -> _Variables:
            A, t = step.loadings, step.slack * inverse_root
            A += mm(U * (jnp.sqrt((1 + values) / 2) - 1), mm(adjoint(U), A))
            DU = (slope * t)[:, None] * U
            offset = (DU - mm(U, mm(adjoint(U), DU)) / 2) * (jnp.sqrt(values) / floored_values)
            dB = mm(A * jnp.sqrt((1 + values) / (2 * floored_values)) - offset, adjoint(V))
            floor_change = 2 * self._floor_ratio * (dB * B.conj()).real.sum(1)
            t -= floor_change * (slope * information * inverse_root**2)
            return _Variables(dB / r[:, None], t / r)

        def rotation(step: _Variables) -> _Variables:
            A = mm(adjoint(U), step.loadings)
            return _Variables(mm(U, A - hermitian(A)), jnp.zeros_like(step.slack))

        return root, rotation

    def to_parameters(self, variables: _Variables, X: Array) -> FactorParameters:
        L, slack = variables
        noise = self.floor(L) + slack**2
        B = L * lax.rsqrt(noise)[:, None]
        V = _eigh(mm(adjoint(B), B))[1][:, ::-1]
        B = mm(B, V)
        largest = jnp.take_along_axis(B, abs(B).argmax(0)[None], 0)
        largest = jnp.where(largest == 0, 1, largest)
        return FactorParameters(mm(L, V * divide(abs(largest), largest)), noise)

    def to_variables(self, parameters: FactorParameters) -> _Variables:
        # A slack of 0, or a factor of 0, is stationary whatever the data. So a start has neither.
        L, noise = parameters.loadings, parameters.noise.real
        deviations, (p, k) = jnp.sqrt(noise)[:, None], L.shape
        angles = jnp.outer(jnp.arange(p, dtype=noise.dtype) + 0.5, jnp.arange(k, dtype=noise.dtype))
        cosines = jnp.cos(angles * (jnp.pi / p)) * (_MIN_START_SIGNAL_TO_NOISE / p) ** 0.5
        is_weak = abs2(L / deviations).sum(0) < _MIN_START_SIGNAL_TO_NOISE
        L = jnp.where(is_weak, deviations * cosines, L)
        return _Variables(L, jnp.sqrt(jnp.maximum(noise - self.floor(L), self.floor(L))))

    def parameter_shapes(self, p: int) -> FactorParameters:
        return FactorParameters._make([(p, self.k), (p,)])

    def scaled(self, parameters: FactorParameters, factor: Array) -> FactorParameters:
        return FactorParameters(parameters.loadings * factor, parameters.noise * factor * factor)

    def matrix(self, parameters: FactorParameters) -> Array:
        L, noise = parameters
        return factor.scatter_from_root(L) + jnp.diag(noise)

    def inverse(self, parameters: FactorParameters) -> Array:
        r, B, W = _decompose(parameters)
        return jnp.diag(r * r) - factor.scatter_from_root(r[:, None] * mm(B, adjoint(W)))

    def variances(self, parameters: FactorParameters) -> Array:
        return abs2(parameters.loadings).sum(-1) + parameters.noise

    def log_det(self, parameters: FactorParameters) -> Array:
        return log(parameters.noise).sum() + factor.log_det(_decompose(parameters)[2])

    def whiten(self, parameters: FactorParameters, X: Array) -> Array:
        # For K = CCᴴ, I + BBᴴ has the root I + B(I + C)⁻¹Bᴴ. Its inverse is I − B(I + C)⁻ᴴC⁻¹Bᴴ.
        r, B, W = _decompose(parameters)
        inner = mm(adjoint(_inverse_of_identity_plus_root(W)), W)
        return X * r - mm(mm(X * r, B.conj()), mm(B, inner).T)

    def unwhiten(self, parameters: FactorParameters, Z: Array) -> Array:
        _, B, W = _decompose(parameters)
        Y = Z + mm(mm(Z, B.conj()), mm(B, _inverse_of_identity_plus_root(W)).T)
        return Y * jnp.sqrt(parameters.noise)


def max_factors(p: int, is_complex: bool = False) -> int:
    """Return Ledermann's bound: the most factors with no more parameters than a dense Q has."""
    return next(k for k in range(p, -1, -1) if (p - k) ** 2 >= p + (0 if is_complex else k))


def _gram(A: Array, B: Array) -> Array:
    """Return Σ aᵢbᵢᴴ over the rows of A and B."""
    return mm(adjoint(B), A).T


def _inverse_root_of_capacitance(B: Array) -> Array:
    """Return C⁻¹, for the Cholesky factor C of K = I + BᴴB."""
    K = mm(adjoint(B), B)
    return factor.inverse_cholesky(K + identity_like(K)) if K.size else K


def _inverse_of_identity_plus_root(W: Array) -> Array:
    """Return (I + C)⁻¹ from the lower-triangular W = C⁻¹."""
    return mm(factor.invert_lower(W + identity_like(W)), W) if W.size else W


def _decompose(parameters: FactorParameters) -> tuple[Array, Array, Array]:
    """Return the diagonal of Ψ^(−1/2), B, and the inverse Cholesky factor of K."""
    r = lax.rsqrt(parameters.noise)
    B = parameters.loadings * r[:, None]
    return r, B, _inverse_root_of_capacitance(B)


def _eigh(A: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of a matrix that may be empty."""
    return lapack.eigh(A) if A.size else (A.real.reshape(0), A)
