"""Small functions that are the same for both array back ends."""

from .protocol import A, Backend


def safe_divide(backend: Backend[A], a: A | float, b: A) -> A:
    """Return a / b where b is positive, and 0 elsewhere, with finite derivatives."""
    quotient: A = backend.xp.where(b > 0, a / backend.xp.where(b > 0, b, 1), 0)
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
