"""Form the dense matrices of Q = α(I + UUᴴ) in O(np²), for U with p rows and n columns.

Let a unitary Ω reduce [I; U] to a triangle, and call its last p columns [B; W]. Then W whitens
I + UUᴴ, and WᴴW = I − BᴴB is its inverse. Taking in U's rows block by block makes W lower
triangular. Unlike a Cholesky factor of Q, this does not square the condition number.
"""

from typing import Generic, NamedTuple

import numpy as np

from .._backends import A, Backend
from .._backends.generic import row_lengths, safe_divide
from .._linalg.dense import abs2, adjoint, hermitian
from .._linalg.elementary import divide

# Up to this p/n, operations of cost p³ on the whole matrix are quicker than the blocks.
_MAX_UNBLOCKED_RATIO = 4
# The whitener's error is estimated by this many power iterations from this many fixed vectors. The
# margin covers what so few leave, on a flat spectrum.
_POWER_STEPS, _PROBES, _ESTIMATE_MARGIN = 3, 4, 1.4


class Factors(NamedTuple, Generic[A]):
    """Factors of I + UUᴴ and of its inverse."""

    rows: A
    """The columns of U, as rows."""
    W: A
    """The lower-triangular whitener."""
    B: A | None
    """The n x p matrix for which the inverse is I − BᴴB, or None if WᴴW costs as little."""


def factorize(backend: Backend[A], rows: A) -> Factors[A]:
    """Return the factors of I + Σ xᵢxᵢᴴ, for these rows."""
    xp, (n, p) = backend.xp, rows.shape
    if p <= _MAX_UNBLOCKED_RATIO * n:
        return Factors(rows, backend.ridge_whitener(rows), None)
    count, size = _blocks(backend, n, p)
    U = xp.pad(rows.T, [(0, count * size - p), (0, 0)]).reshape(count, size, n)
    columns = xp.arange(count * size, dtype=xp.int32)

    def add_block(carry: tuple[A, A], k: A) -> tuple[tuple[A, A], A]:
        own = k * size + columns[:size]
        R, B, W = backend.qr_append(carry[0], U[k], carry[1], k * size)
        # Rotate the block's rows so that it is lower triangular, with a positive diagonal.
        square = W[:, own]
        rotation = backend.qr_unitary(square[::-1, ::-1])[::-1, ::-1].conj().T
        diagonal = (rotation * square.T).sum(1)
        W = backend.mm(rotation * divide(abs(diagonal), diagonal)[:, None], W)
        W = backend.assign_where(W, columns > own[:, None], 0)
        return (R, B), backend.assign_where(W, columns == own[:, None], abs(diagonal)[:, None])

    start = xp.eye(n, dtype=rows.dtype), xp.zeros((count * size, n), rows.dtype).T
    (_, B), W = backend.scan(add_block, start, count)
    # BLAS would copy a slice at each product.
    return Factors(rows, W.reshape(count * size, -1)[:p, :p].copy(), B[:, :p])


def _blocks(backend: Backend[A], n: int, p: int) -> tuple[int, int]:
    """Return the number and the size of the blocks that cover p rows."""
    count = -(-p // backend.qr_block_size(n))
    return count, -(-p // count)


def refine(
    backend: Backend[A], factors: Factors[A], rows: A, coefficients: A, bound: A
) -> tuple[Factors[A], A, A]:
    """Correct the whitener once if its error ‖W (I + UUᴴ) Wᴴ − I‖₂ exceeds the bound.

    The reflections leave a few times the error of rounding W, which matters in 32 bits. U's columns
    are `rows` times `coefficients`.

    Returns:
        The factors, the whitened `rows`, and an estimate of the error that remains.
    """
    xp = backend.xp
    probes = np.random.default_rng(0).standard_normal((rows.shape[1], _PROBES)).astype(rows.dtype)

    def times_error(W: A, G: A, V: A) -> A:
        whitened = backend.mm_lower(W, backend.mm_lower(W, V.conj(), transposed=True).conj())
        return whitened + backend.mm(G, backend.mm(adjoint(G), V)) - V

    def measured(W: A, count: A) -> tuple[A, A, A, A]:
        Z = backend.mm_lower(W, rows.T).T
        G = Z.T * coefficients

        def power_step(V: A, _: A) -> tuple[A, A]:
            image = times_error(W, G, V * safe_divide(backend, 1, row_lengths(backend, V.T).T))
            return image, row_lengths(backend, image.T).max()

        norms = backend.scan(power_step, xp.asarray(probes), _POWER_STEPS)[1]
        return W, Z, _ESTIMATE_MARGIN * norms.max(), count + 1

    def correct(carry: tuple[A, A, A, A]) -> tuple[A, A, A, A]:
        # The error E is large only along G = WU. So E ≈ YGᴴ + GYᴴ, for Y = (I − GGᴴ/2)EG.
        W, Z, _, count = carry
        G = Z.T * coefficients
        Y = times_error(W, G, G)
        Y -= backend.mm(G, backend.mm(adjoint(G), Y)) / 2
        return measured(W - cholesky_change(backend, G, Y, W), count)

    start = measured(factors.W, xp.zeros((), xp.int32))
    W, Z, error, _ = backend.while_loop(lambda c: (c[2] > bound) & (c[3] < 2), correct, start)
    return factors._replace(W=W), Z, error


def cholesky_change(backend: Backend[A], X: A, Y: A, W: A) -> A:
    """Return ΦW in O(np²), where Φ is the lower triangle of XYᴴ + YXᴴ with its diagonal halved.

    X and Y are p x n. If WQWᴴ changes by XYᴴ + YXᴴ, the whitener W changes by −ΦW to first order.
    Φ is formed only within blocks of rows, and earlier blocks enter through a running sum.
    """
    xp, (p, n) = backend.xp, X.shape
    count, size = _blocks(backend, n, p)
    X, Y, W = (
        xp.pad(a, [(0, count * size - p), (0, 0)]).reshape(count, size, -1) for a in (X, Y, W)
    )
    mask = (np.tri(size) - np.eye(size) / 2).astype(W.dtype)

    def add_block(sums: tuple[A, A], k: A) -> tuple[tuple[A, A], A]:
        within = backend.mm(mask * 2 * hermitian(backend.mm(X[k], adjoint(Y[k]))), W[k])
        block = within + backend.mm(X[k], sums[1]) + backend.mm(Y[k], sums[0])
        of_X, of_Y = (backend.mm(adjoint(a[k]), W[k]) for a in (X, Y))
        return (sums[0] + of_X, sums[1] + of_Y), block

    zeros = xp.zeros((n, p), W.dtype)
    return backend.scan(add_block, (zeros, zeros), count)[1].reshape(-1, p)[:p]


def diagonals(backend: Backend[A], factors: Factors[A]) -> tuple[A, A]:
    """Return the diagonals of I + UUᴴ and of its inverse, both as sums of positive terms."""
    ones = backend.xp.ones((len(factors.W), 1), factors.W.real.dtype)
    of_inverse = backend.column_sums(factors.W, ones, squared=True)[0]
    return 1 + abs2(factors.rows).sum(0), of_inverse


def scatter_and_inverse(
    backend: Backend[A], factors: Factors[A], diagonals: tuple[A, A], root: A, dtype: np.dtype
) -> tuple[A, A]:
    """Return Q = root² (I + UUᴴ) and its inverse. `factors.W` is read only if there is no B."""
    Q = backend.hermitian_gram(factors.rows * root, 1, diagonals[0] * root * root, dtype)
    inverse_root, sign = (factors.W, 1) if factors.B is None else (factors.B, -1)
    factor = divide(1, root)
    diagonal = diagonals[1] * factor * factor
    return Q, backend.hermitian_gram(inverse_root.conj() * factor, sign, diagonal, dtype)


def output_whitener(
    backend: Backend[A], factors: Factors[A], root: A, dtype: np.dtype
) -> tuple[Factors[A], A]:
    """Return updated factors, and the whitener of root² (I + UUᴴ).

    If B exists, the factors release the unscaled whitener, which frees a p x p matrix.
    """
    W = backend.as_output(factors.W, divide(1, root), dtype)
    return factors if factors.B is None else factors._replace(W=W), W


def dense_matrices(backend: Backend[A], rows: A, root: A, dtype: np.dtype) -> tuple[A, A, A]:
    """Return Q = root² (I + Σ xᵢxᵢᴴ), its inverse and its whitener. `root` is a 1 x 1 matrix."""
    factors: Factors[A] = factorize(backend, rows)
    both: tuple[A, A] = diagonals(backend, factors)
    factors, W = output_whitener(backend, factors, root[0, 0], dtype)
    Q, Q_inv = scatter_and_inverse(backend, factors, both, root[0, 0], dtype)
    return Q, Q_inv, W
