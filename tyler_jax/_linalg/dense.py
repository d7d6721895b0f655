"""Products, norms and rounding estimates for small dense arrays, such as p x p matrices."""

import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.hardware import on_accelerator, on_cpu, on_tpu

Tree = TypeVar("Tree")
Matrix = TypeVar("Matrix", np.ndarray, Array)

# The largest p for which a CPU multiplies p x p matrices as a sum of outer products. Up to it,
# calling the matrix-product kernel for each member of a batch is slower.
_MAX_UNROLLED_SIZE = 7
# On a CPU, XLA inlines a product up to _CPU_INLINED_SIZE, and its quick kernel starts at
# _CPU_TILE_SIZE. A batch of products between the two is ten times as fast if it is padded.
_CPU_INLINED_SIZE, _CPU_TILE_SIZE = 3, 8
# An accelerator pads a matrix product to whole tiles. If two of the product's three dimensions are
# at most this size, a tile is nearly all padding.
_THIN_SIZE = 8
# A TPU's tile is 128 x 128, and takes six passes at full precision. If two dimensions of a product
# are at most the first size, or all three at most the second, the TPU's vector unit has the higher
# peak speed, and its code compiles sooner.
_TPU_THIN_SIZE, _TPU_SMALL_SIZE = 32, 64


def prefers_broadcast_sum(rows: int, terms: int, columns: int) -> bool:
    """Tell whether a matrix product is best computed by broadcasting and summing.

    The factors have the shapes (rows, terms) and (terms, columns). XLA can fuse such a sum.
    """
    _, middle, largest = sorted((rows, terms, columns))
    if on_tpu():
        return middle <= _TPU_THIN_SIZE or largest <= _TPU_SMALL_SIZE
    return on_accelerator() and middle <= _THIN_SIZE


def mm(a: Array, b: Array) -> Array:
    """Multiply at full precision: by default a TPU uses bfloat16 and a GPU TF32."""
    if max(a.ndim, b.ndim) <= 2 and on_accelerator():
        A, B = a if a.ndim == 2 else a[None], b if b.ndim == 2 else b[:, None]
        if prefers_broadcast_sum(len(A), len(B), B.shape[1]):
            return (A[:, :, None] * B[None]).sum(1).reshape(a.shape[:-1] + b.shape[1:])
    sizes = (*a.shape, *b.shape)
    if (
        on_cpu()
        and a.ndim == b.ndim == 2
        and _CPU_INLINED_SIZE < min(sizes) <= max(sizes) < _CPU_TILE_SIZE
    ):
        padded = (jnp.pad(A, [(0, _CPU_TILE_SIZE - size) for size in A.shape]) for A in (a, b))
        return mm(*padded)[: len(a), : b.shape[1]]
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def square_mm(a: Array, b: Array) -> Array:
    """Multiply two p x p matrices. On a CPU, tiny ones are multiplied as a sum of outer products.

    XLA may recompute that sum for each consumer and round it differently each time. So do not use
    this for a result that is left over from cancellation, as in Gram-Schmidt.
    """
    return _sum_of_outer_products(a, b) if on_cpu() and len(b) <= _MAX_UNROLLED_SIZE else mm(a, b)


def matvec(X: Array, v: Array) -> Array:
    """Return Xv. For few columns on a CPU, XLA may round it differently for each consumer."""
    is_unrolled = on_cpu() and len(v) <= _MAX_UNROLLED_SIZE
    return _sum_of_outer_products(X, v[:, None])[:, 0] if is_unrolled else mm(X, v)


def _sum_of_outer_products(a: Array, b: Array) -> Array:
    products = (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b)))
    return reduction_fusion_barrier(functools.reduce(jnp.add, products))


def reduction_fusion_barrier(a: Array) -> Array:
    """Return an array unchanged, and keep XLA:CPU from fusing its computation into a reduction.

    XLA hands a reduction and its producers to YNNPACK, which is ten times slower if they broadcast.
    A `reduce_precision` that changes nothing stops that. JAX 0.10 ignores an optimization barrier.
    """
    if not on_cpu() or jnp.iscomplexobj(a):
        return a
    info = jnp.finfo(a.dtype)
    return lax.reduce_precision(a.ravel(), info.nexp, info.nmant).reshape(a.shape)


def adjoint(a: Matrix) -> Matrix:
    """Return the conjugate transpose of the last two axes."""
    return a.swapaxes(-1, -2).conj()


def hermitian(a: Matrix) -> Matrix:
    """Return the Hermitian part, (A + Aᴴ)/2."""
    return (a + adjoint(a)) / 2


def abs2(a: Matrix) -> Matrix:
    """Return the squared magnitude of each entry, as a real array."""
    return a.real**2 + a.imag**2 if jnp.iscomplexobj(a) else a * a


def inner(a: Array, b: Array) -> Array:
    """Return the real inner product Re Σ conj(aᵢ) bᵢ, summed over all axes."""
    return (a.conj() * b).real.sum()


def outer(a: Array, b: Array) -> Array:
    """Return the matrix abᴴ, for vectors a and b."""
    return a[:, None] * b.conj()[None]


def inner_products(A: Array, B: Array) -> Array:
    """Return the matrix whose entry (i, j) is `inner(A[i], B[j])`."""
    if prefers_broadcast_sum(len(A), A[0].size, len(B)):
        return (A.conj()[:, None] * B[None]).real.sum(tuple(range(2, A.ndim + 1)))
    return mm(A.conj().reshape(len(A), -1), B.reshape(len(B), -1).T).real


def squared_norm(a: Array) -> Array:
    return abs2(a).sum()


def scale(a: Array, factor: Array | float) -> Array:
    """Multiply by a real factor that broadcasts from the right, with no implicit promotion."""
    return a * jnp.broadcast_to(factor, a.shape).astype(a.dtype)


def identity_like(a: Array) -> Array:
    """Return the identity matrix with the dtype of `a` and the size of its last axis."""
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def diagonal(a: Array) -> Array:
    """Return the real part of the diagonal, by a slice: a gather is slow under vmap."""
    return lax.slice(a.real.reshape(-1), (0,), (a.size,), (len(a) + 1,))


def trace(a: Array) -> Array:
    return diagonal(a).sum()


def epsilon(a: Array | np.dtype) -> float:
    """Return the machine epsilon of an array or a dtype."""
    return float(jnp.finfo(a if isinstance(a, np.dtype) else a.dtype).eps)


def rank_tolerance(a: Array | np.dtype) -> float:
    """Return eps^¾, the relative size below which a quantity counts as zero in a test of rank.

    A quantity this small beside 1 has kept only a quarter of its digits.
    """
    return float(epsilon(a) ** 0.75)


def sqrt_epsilon(a: Array) -> float:
    """Return √eps, the floor for a ratio that can cancel to 0. There it has half its digits."""
    return float(epsilon(a) ** 0.5)


def optimization_barrier(value: Tree) -> Tree:
    """Return a pytree unchanged, and keep XLA from recomputing it in each operation that reads it.

    This also keeps XLA from fusing a transposition into a product, which would lose the fast
    kernel.
    """
    result: Tree = lax.optimization_barrier(value)
    return result


def cholesky_tangent(V: Array) -> Array:
    """Return the derivative of the Cholesky factor at the identity, in the direction V.

    It is the lower triangle of V's Hermitian part, with the diagonal halved.
    """
    V = hermitian(V)
    return jnp.tril(V) - V * identity_like(V) / 2


def indicator_diagonal(mask: Array, like: Array) -> Array:
    """Return the diagonal matrix with 1 where the mask holds, in the dtype of `like`."""
    return jnp.diag(mask).astype(like.dtype)


def spectral_norm_bound(R: Array) -> Array:
    """Bound ‖R‖₂ from above, for Hermitian R, by (Σ λ⁴)^¼: at most p^¼ times too large."""
    return jnp.sqrt(jnp.sqrt(squared_norm(square_mm(R, R))))


def location_resolution(W: Array, mu: Array) -> Array:
    """Return eps ‖W diag(μ)‖, the whitened size of a change in the last digit of the location μ.

    W is the whitener, and the norm is Frobenius's.
    """
    return epsilon(W) * jnp.sqrt(squared_norm(scale(W, abs(mu))))


def error_amplification(W: Array, L: Array) -> Array:
    """Return the factor by which W = L⁻¹ magnifies relative rounding errors.

    It is (Σⱼ Qⱼⱼ Q⁻¹ⱼⱼ)^½ for Q = LLᴴ, which does not depend on the columns' units.
    """
    largest = abs(W).max()
    return jnp.sqrt(mm(abs2(scale(W, 1 / largest)).sum(0), abs2(scale(L, largest)).sum(1)))
