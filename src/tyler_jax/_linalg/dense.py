"""Products and factors of p x p matrices."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")

# Up to this size a LAPACK call for each member of a batch costs more than the arithmetic.
_ELEMENTWISE_SIZE = 5


def mm(a: Array, b: Array) -> Array:
    """Multiply at full precision: by default a TPU uses bfloat16 and a GPU TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def adjoint(a: Array) -> Array:
    return jnp.swapaxes(a, -1, -2).conj()


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def abs2(a: Array) -> Array:
    return a.real**2 + a.imag**2 if jnp.iscomplexobj(a) else a * a


def scale(a: Array, factor: Array) -> Array:
    """Multiply by a real factor that broadcasts from the right, with no implicit promotion."""
    return a * jnp.broadcast_to(factor, a.shape).astype(a.dtype)


def identity_like(a: Array) -> Array:
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def diagonal(a: Array) -> Array:
    """Return the real part of the diagonal, by a masked sum: a gather is slow under vmap."""
    return jnp.where(jnp.eye(len(a), dtype=bool), a.real, 0).sum(-1)


def trace(a: Array) -> Array:
    return diagonal(a).sum()


def epsilon(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps)


def choose(condition: Array, a: Tree, b: Tree) -> Tree:
    """Select between two pytrees of the same shapes."""
    chosen: Tree = jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
    return chosen


def with_bits(tree: Tree, bits: int) -> Tree:
    """Cast the real and complex arrays of a pytree to 32 or 64 bits."""
    dtypes = {"f": f"float{bits}", "c": f"complex{2 * bits}"}
    cast: Tree = jax.tree.map(lambda a: a.astype(dtypes.get(a.dtype.kind, a.dtype)), tree)
    return cast


def solve_lower(L: Array, B: Array) -> Array:
    return lax.linalg.triangular_solve(L, B, left_side=True, lower=True)


def invert_lower(L: Array) -> Array:
    return jnp.tril(solve_lower(L, jnp.broadcast_to(identity_like(L), L.shape)))


def whiten(M: Array, B: Array) -> Array:
    """Return chol(M)⁻¹ B. It is not finite unless M is positive definite."""
    p = len(M)
    if p > _ELEMENTWISE_SIZE:
        return solve_lower(lax.linalg.cholesky(M, symmetrize_input=False), B)
    A = jnp.concatenate([M, B], axis=1)
    row = jnp.arange(p)[:, None]
    for j in range(p):
        inverse_root = lax.rsqrt(A[j, j].real)
        pivot = scale(A[j : j + 1], inverse_root)
        below = jnp.where(row > j, scale(A[:, j : j + 1], inverse_root), 0)
        A = jnp.where(row == j, pivot, A - below * pivot)
    return A[:, p:]


def inverse_factor(M: Array) -> Array:
    """Return the lower-triangular W with W M Wᴴ = I."""
    return whiten(M, identity_like(M))


def far_from_identity(M: Array) -> Array:
    """Tell whether M may be nearly singular: if not, its eigenvalues exceed 0.1."""
    return abs2(M - identity_like(M)).sum() > 0.81


def rewhiten(M: Array, W: Array) -> Array:
    """Return chol(M)⁻¹ W for a Gram matrix M that rounding may have left indefinite.

    Far from the identity the diagonal is raised a little. The result is then a partial
    whitener, which the next pass over the data improves: this is repeated shifted Cholesky QR.
    """
    shift = max(16 * len(M) * epsilon(M), epsilon(M) ** 0.75)
    raised = jnp.eye(len(M), dtype=bool) & far_from_identity(M)
    return whiten(jnp.where(raised, M * (1 + shift), M), W)


def norm_bound(R: Array) -> Array:
    """Bound ‖R‖₂ from above, for Hermitian R, by (Σ λ⁴)^¼: at most p^¼ times too large."""
    return jnp.sqrt(jnp.sqrt(abs2(mm(R, R)).sum()))


def amplification(W: Array, L: Array) -> Array:
    """Return the factor by which W = L⁻¹ magnifies relative rounding errors.

    It is (Σⱼ Qⱼⱼ Q⁻¹ⱼⱼ)^½ for Q = LLᴴ, which does not depend on the columns' units.
    """
    return jnp.sqrt(abs2(scale(W, jnp.sqrt(abs2(L).sum(1)))).sum())
