"""Arithmetic on p x p matrices."""

import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.hardware import on_accelerator, on_cpu, on_tpu

Tree = TypeVar("Tree")

# Up to this size a CPU's product kernel, called for each member of a batch, loses to plain sums.
_TINY = 6
# An accelerator pads a product to tiles. With two sizes this small, a tile is nearly all padding.
_THIN = 8
# A TPU's tile has 128 a side, and takes six passes at full precision. With two sizes up to the
# first, or all three up to the second, its vector unit has the higher peak, and compiles sooner.
_THIN_ON_TPU, _SMALL_ON_TPU = 32, 64


def prefers_broadcast_sum(rows: int, terms: int, columns: int) -> bool:
    """Tell whether a product of these sizes is best broadcast and summed, which XLA can fuse."""
    _, middle, largest = sorted((rows, terms, columns))
    if on_tpu():
        return middle <= _THIN_ON_TPU or largest <= _SMALL_ON_TPU
    return on_accelerator() and middle <= _THIN


def mm(a: Array, b: Array) -> Array:
    """Multiply at full precision: by default a TPU uses bfloat16 and a GPU TF32."""
    if max(a.ndim, b.ndim) <= 2 and on_accelerator():
        A, B = a if a.ndim == 2 else a[None], b if b.ndim == 2 else b[:, None]
        if prefers_broadcast_sum(len(A), len(B), B.shape[1]):
            return (A[:, :, None] * B[None]).sum(1).reshape(a.shape[:-1] + b.shape[1:])
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def square_mm(a: Array, b: Array) -> Array:
    """Multiply two p x p matrices, by plain sums if they are tiny.

    XLA may repeat such sums for each consumer and round them differently, so this is not for
    a result that is left over from cancellation, as in Gram-Schmidt.
    """
    if not on_cpu() or len(a) > _TINY:
        return mm(a, b)
    return functools.reduce(jnp.add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))


def adjoint(a: Array) -> Array:
    return a.swapaxes(-1, -2).conj()


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def abs2(a: Array) -> Array:
    return a.real**2 + a.imag**2 if jnp.iscomplexobj(a) else a * a


def inner(a: Array, b: Array) -> Array:
    return (a.conj() * b).real.sum()


def inner_products(A: Array, B: Array) -> Array:
    """Return the real inner product of each entry along A's first axis with each along B's."""
    if prefers_broadcast_sum(len(A), A[0].size, len(B)):
        return (A.conj()[:, None] * B[None]).real.sum(tuple(range(2, A.ndim + 1)))
    return mm(A.conj().reshape(len(A), -1), B.reshape(len(B), -1).T).real


def squared_norm(a: Array) -> Array:
    return abs2(a).sum()


def scale(a: Array, factor: Array) -> Array:
    """Multiply by a real factor that broadcasts from the right, with no implicit promotion."""
    return a * jnp.broadcast_to(factor, a.shape).astype(a.dtype)


def identity_like(a: Array) -> Array:
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def diagonal(a: Array) -> Array:
    """Return the real part of the diagonal, by a slice: a gather is slow under vmap."""
    return lax.slice(a.real.reshape(-1), (0,), (a.size,), (len(a) + 1,))


def trace(a: Array) -> Array:
    return diagonal(a).sum()


def epsilon(a: Array | np.dtype) -> float:
    return float(jnp.finfo(a if isinstance(a, np.dtype) else a.dtype).eps)


def rank_tolerance(a: Array | np.dtype) -> float:
    """Return eps^¾. A quantity this small beside 1 has kept only a quarter of its digits."""
    return float(epsilon(a) ** 0.75)


def sqrt_epsilon(a: Array) -> float:
    """Return √eps, the floor of a ratio that can cancel to 0: there it has half its digits."""
    return float(epsilon(a) ** 0.5)


def optimization_barrier(value: Tree) -> Tree:
    """Keep XLA from working a value out again in each operation that reads it.

    That also keeps a transposition out of a product, where it costs XLA its fast kernel.
    """
    kept: Tree = lax.optimization_barrier(value)
    return kept


def cholesky_tangent(V: Array) -> Array:
    """Return the derivative of the Cholesky factor at the identity."""
    V = hermitian(V)
    return jnp.tril(V) - V * identity_like(V) / 2


def indicator_diagonal(where: Array, like: Array) -> Array:
    return jnp.diag(where).astype(like.dtype)


def spectral_norm_bound(R: Array) -> Array:
    """Bound ‖R‖₂ from above, for Hermitian R, by (Σ λ⁴)^¼: at most p^¼ times too large."""
    return jnp.sqrt(jnp.sqrt(squared_norm(square_mm(R, R))))


def location_resolution(W: Array, mu: Array) -> Array:
    """Return the whitened size of a change in the last digit of each entry of μ."""
    return epsilon(W) * jnp.sqrt(squared_norm(scale(W, abs(mu))))


def error_amplification(W: Array, L: Array) -> Array:
    """Return the factor by which W = L⁻¹ magnifies relative rounding errors.

    It is (Σⱼ Qⱼⱼ Q⁻¹ⱼⱼ)^½ for Q = LLᴴ, which does not depend on the columns' units.
    """
    size = abs(W).max()
    return jnp.sqrt(mm(abs2(scale(W, 1 / size)).sum(0), abs2(scale(L, size)).sum(1)))
