"""Small functions that are the same for both array back ends."""

import functools

import numpy as np

from .._linalg.dense import abs2
from .._linalg.elementary import divide
from .protocol import A, Backend

_MAX_WIDE_RATIO = 0.8  # At this n/p, an eigendecomposition in the rows' span costs half as much.


def safe_divide(backend: Backend[A], a: A | float, b: A) -> A:
    """Return a / b where b is positive, and 0 elsewhere, with finite derivatives."""
    quotient: A = backend.xp.where(b > 0, divide(a, backend.xp.where(b > 0, b, 1)), 0)
    return quotient


def safe_sqrt(backend: Backend[A], a: A) -> A:
    """Return √a where a is positive, and 0 elsewhere, with finite derivatives."""
    root: A = backend.xp.where(a > 0, backend.xp.sqrt(backend.xp.where(a > 0, a, 1)), 0)
    return root


def weighted_medians(backend: Backend[A], values: A, w: A | None, counted: A | None) -> A:
    """Return each column's weighted median, or 0 if it is empty. Whole weights act as repeats."""
    low, high = backend.middle_values(values, w, counted)
    medians: A = backend.xp.where(low == high, low, low / 2 + high / 2)
    return medians


def row_lengths(backend: Backend[A], X: A) -> A:
    """Return the length of each row, (..., n, 1), with no overflow or underflow in the squares."""
    xp = backend.xp
    tiny = xp.finfo(X.dtype).tiny
    largest = xp.clip(abs(backend.stop_gradient(X)).max(-1, keepdims=True), tiny, 1 / tiny)
    squares = abs2(X * divide(1, largest)).sum(-1, keepdims=True)
    return largest * safe_sqrt(backend, squares)


def has_few_rows(Z: A) -> bool:
    """Tell whether the rows are so few that it pays to work in a basis of their span."""
    n, p = Z.shape[-2:]
    return isinstance(n, int) and n <= _MAX_WIDE_RATIO * p


def equal_row_labels(backend: Backend[A], X: A) -> A:
    """Label each row with the index of the first row that equals it, in the shape (..., n, 1).

    Rows are compared by a hash of their bits, which unlike a floating-point sum cannot depend on a
    row's place in the array. In 32 bits, one pair of different rows in 2³² gets one label, so a
    caller that cannot bear that must compare the rows.
    """
    xp = backend.xp
    hashes = backend.map_rows(functools.partial(_row_hashes, backend), X)
    positions = xp.arange(X.shape[-2], dtype=xp.int32)[:, None]
    if not backend.may_be_true(xp.diff(xp.sort(hashes, -2), axis=-2) == 0):
        return xp.broadcast_to(positions, hashes.shape)
    order = xp.argsort(hashes, axis=-2, stable=True).astype(xp.int32)
    in_order = xp.take_along_axis(hashes, order, -2)
    starts = backend.cummax(xp.where(in_order != xp.roll(in_order, 1, -2), positions, 0), -2)
    labels = xp.take_along_axis(order, starts, -2)
    return xp.take_along_axis(labels, xp.argsort(order, axis=-2).astype(xp.int32), -2)


def _row_hashes(backend: Backend[A], X: A) -> A:
    """Return an unsigned integer for each row, of as many bits as X's real type."""
    xp = backend.xp
    X = xp.concatenate([X.real, X.imag], -1) if X.dtype.kind == "c" else X
    X = X if X.dtype.char in "fd" else X.astype(float)
    unsigned = np.dtype(f"u{X.dtype.itemsize}")
    shift = 4 * unsigned.itemsize - 1
    bits = xp.where(X == 0, 0, X).view(unsigned)  # The bits of −0 are not those of 0.
    bits ^= bits >> shift
    bits *= _odd_multipliers(X.shape[-1], unsigned)
    bits ^= bits >> shift
    return bits.sum(-1, keepdims=True, dtype=unsigned)


@functools.lru_cache(maxsize=8)
def _odd_multipliers(count: int, unsigned: np.dtype) -> np.ndarray:
    return np.random.default_rng(0).integers(0, np.iinfo(unsigned).max, count, unsigned) | 1
