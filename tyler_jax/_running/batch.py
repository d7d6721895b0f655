"""A batch of weighted rows, which may be spread over the members of a named axis."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.elementary import divide, exp, expm1
from .._linalg.rows import first_row, safe_reciprocal


class Batch(NamedTuple):
    """This member's rows. Sums run over the rows of all members, in the order of their indices."""

    X: Array
    """The rows (n, p), which are finite."""
    weights: Array
    """Their weights (n,), which are 0 for rows that are left out."""
    axis_name: Hashable | None

    def psum(self, value: Array) -> Array:
        """Add up a value over the members."""
        total: Array = value if self.axis_name is None else lax.psum(value, self.axis_name)
        return total

    def join(self, rows: Array) -> Array:
        """Concatenate the members' arrays, by a sum.

        Its result is replicated even where the arrays are too, as the default weights are.
        """
        if self.axis_name is None:
            return rows
        size = lax.axis_size(self.axis_name)
        is_own = jnp.arange(size, dtype=jnp.int32) == lax.axis_index(self.axis_name)
        placed = jnp.where(is_own.reshape(size, *[1] * rows.ndim), rows[None], 0)
        return self.psum(placed).reshape(-1, *rows.shape[1:])

    def count_where(self, mask: Array) -> Array:
        """Count, in each column of the mask (n, k), the rows of positive weight where it holds."""
        return self.psum((mask & (self.weights > 0)[:, None]).sum(0, dtype=jnp.int32))

    def num_rows(self) -> Array:
        """Count the rows of positive weight."""
        return self.count_where(jnp.ones((1, 1), bool))[0]

    def total_weight(self) -> Array:
        return self.psum(self.weights.sum())

    def typical_weight(self) -> Array:
        """Return Σw²/Σw, the total weight over Kish's effective number of rows."""
        fractions = self.weights * safe_reciprocal(self.total_weight())
        return self.psum((fractions * self.weights).sum())

    def first_where(self, mask: Array | bool) -> Array:
        """Return each column's first entry of positive weight where the mask holds, or else 0."""
        holds = jnp.broadcast_to((self.weights > 0)[:, None] & mask, self.X.shape)
        first = jax.vmap(lambda x, chosen: first_row(x[:, None], chosen)[0], 1)
        return first(self.join(first(self.X, holds)[None]), self.join(holds.sum(0)[None]) > 0)

    def with_decay(self, rate: Array) -> "Batch":
        """Multiply each weight by exp(−rate · age), where the age is the weight of later rows.

        A row of weight w gets the sum of the geometric series of w repeated rows.
        """
        ages = lax.cumsum(self.weights, reverse=True) - self.weights
        if self.axis_name is not None:
            totals = self.join(self.weights.sum()[None])
            is_later = jnp.arange(len(totals), dtype=jnp.int32) > lax.axis_index(self.axis_name)
            ages += jnp.where(is_later, totals, 0).sum()
        repeats = self.weights * divide(_mean_decay(rate * self.weights), _mean_decay(rate))
        return self._replace(weights=repeats * exp(-rate * ages))


def usable_rows(X: Array, weights: Array, axis_name: Hashable | None) -> Batch:
    """Give the weight 0 to each row that is not finite, or whose weight is negative or not finite.

    Those rows become zeros, so that they reach neither a sum nor a gradient.
    """
    is_usable = jnp.isfinite(X).all(-1) & (weights > 0) & (weights < math.inf)
    return Batch(jnp.where(is_usable[:, None], X, 0), jnp.where(is_usable, weights, 0), axis_name)


def _mean_decay(x: Array) -> Array:
    """Return (1 − e⁻ˣ)/x, which is 1 to within rounding where x is below the machine epsilon."""
    x = jnp.maximum(x, jnp.finfo(x.dtype).eps)
    return divide(-expm1(-x), x)
