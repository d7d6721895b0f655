"""Form the dense matrices of Q = α(I + UUᴴ) in O(np²), for U with p rows and n columns.

Let a unitary Ω reduce [I; U] to a triangle, and call its last p columns [B; W]. Then W whitens
I + UUᴴ, and WᴴW = I − BᴴB is its inverse. Taking in U's rows block by block makes W lower
triangular. No Gram matrix is factorised, so the condition number is never squared.
"""

from typing import Generic, NamedTuple

import numpy as np

from .._backends import A, Backend
from .._backends.generic import squared_magnitudes


class Factors(NamedTuple, Generic[A]):
    """Factors of I + UUᴴ and of its inverse."""

    rows: A
    """The columns of U, as rows."""
    W: A
    """The lower-triangular whitener."""
    B: A
    """The n x p matrix for which the inverse is I − BᴴB."""


def factorize(backend: Backend[A], rows: A) -> Factors[A]:
    """Return the factors of I + Σ xᵢxᵢᴴ, for these rows."""
    xp, (n, p) = backend.xp, rows.shape
    count = -(-p // backend.qr_append_rows(n))
    size = -(-p // count)
    U = xp.pad(rows.T, [(0, count * size - p), (0, 0)]).reshape(count, size, n)
    columns = xp.arange(count * size, dtype=xp.int32)

    def add_block(carry: tuple[A, A], k: A) -> tuple[tuple[A, A], A]:
        own = k * size + columns[:size]
        on_diagonal = (columns[:, None] == own).T
        R, B, W = backend.qr_append(carry[0], U[k], carry[1], on_diagonal.astype(rows.dtype))
        # Rotate the block's rows so that it is lower triangular, with a positive diagonal.
        square = W[:, own]
        rotation = backend.qr_rotation(square[::-1, ::-1])[::-1, ::-1].conj().T
        diagonal = (rotation * square.T).sum(1)
        W = backend.mm(rotation * (abs(diagonal) / diagonal)[:, None], W)
        W = backend.assign_where(W, columns > own[:, None], 0)
        return (R, B), backend.assign_where(W, on_diagonal, abs(diagonal)[:, None])

    start = xp.eye(n, dtype=rows.dtype), xp.zeros((count * size, n), rows.dtype).T
    (_, B), W = backend.scan(add_block, start, count)
    return Factors(rows, W.reshape(count * size, -1)[:p, :p], B[:, :p])


def diagonals(backend: Backend[A], factors: Factors[A]) -> tuple[A, A]:
    """Return the diagonals of I + UUᴴ and of its inverse, both as sums of positive terms."""
    ones = backend.xp.ones((len(factors.W), 1), factors.W.real.dtype)
    of_inverse = backend.column_sums(factors.W, ones, squared=True)[0]
    return 1 + squared_magnitudes(factors.rows).sum(0), of_inverse


def scatter_and_inverse(
    backend: Backend[A], rows: A, B: A, diagonals: tuple[A, A], root: A, dtype: np.dtype
) -> tuple[A, A]:
    """Return Q = root² (I + UUᴴ) and its inverse, from the parts of `Factors` and `diagonals`."""
    Q = backend.hermitian_gram(rows * root, 1, diagonals[0] * root * root, dtype)
    return Q, backend.hermitian_gram(B.conj() / root, -1, diagonals[1] / root / root, dtype)
