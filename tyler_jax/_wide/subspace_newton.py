"""Newton's equations for the rows' log-weights, solved by Galerkin projection on a few directions.

This is Frank-Wolfe's line search in the rows' span. The rank-one steps along each whitened row
precondition it.

It costs O(n²), and factorises no square matrix larger than the number of directions.
"""

import dataclasses
from typing import Generic

from .. import _thresholds as shared
from .._backends import A, Backend
from .._backends.generic import safe_divide
from .._linalg.dense import abs2
from .iteration import damped_solve

# The number of preconditioned directions. With one, repeated rows need up to four times as many
# steps.
_ROW_DIRECTIONS = 2
# The least weight of a row in the search's inner product, in which a leverage of 0 would hide it.
_MIN_LEVERAGE = 0.01


@dataclasses.dataclass(frozen=True)
class SubspaceNewton(Generic[A]):
    """The directions to search along from one iterate."""

    backend: Backend[A]
    directions: A
    """Columns of changes in log u, to which the plain and the preconditioned steps are added."""
    leverages: A
    """The weights of the inner product in which the Jacobian is about symmetric."""
    averages: A
    """The matrix that takes the weights' errors to the slope of the objective along each row."""
    curvatures: A
    """The objective's curvature along each row, relative to what the plain step assumes."""
    has_scalar: bool
    """Whether there is a scalar unknown, whose column of the Jacobian needs directions too."""

    def find_moves(self, jacobian: A, rhs: A, damping: A) -> A:
        """Approximate (σI − J)⁻¹ rhs, as `iteration.linearized_step` asks."""
        backend, xp, used = self.backend, self.backend.xp, slice(1 + self.has_scalar)
        root = xp.sqrt(xp.maximum(self.leverages, _MIN_LEVERAGE))[:, None]

        def search(directions: A) -> tuple[A, A]:
            """Solve in the span of the first n columns. Return the moves and their residuals."""
            orthonormal = backend.row_basis((root * directions[:, : len(directions)]).T)
            basis, test_basis = orthonormal / root, (orthonormal * root).T
            images = backend.mm(jacobian, basis)
            lengths = damped_solve(
                backend, backend.mm(test_basis, images), backend.mm(test_basis, rhs), damping
            )
            moves = backend.mm(basis, lengths)
            return moves, rhs + backend.mm(images, lengths) - damping * moves

        directions = xp.concatenate([self.directions, rhs[:, used]], 1)
        moves, residuals = search(directions)
        for _ in range(_ROW_DIRECTIONS):
            preconditioned = (
                backend.mm(self.averages, residuals[:, used]) / (self.curvatures + damping)[:, None]
            )
            directions = xp.concatenate([directions, preconditioned], 1)
            moves, residuals = search(directions)
        # A plain step removes the errors of rows of low leverage, which the long moves magnify.
        return moves + residuals / (1 + damping)


def row_preconditioner(backend: Backend[A], K: A, b: A, slopes: A) -> tuple[A, A]:
    """Return the `averages` and the `curvatures` for a rank-one step along each whitened row.

    Both come from the fourth moment Σⱼ hⱼsᵢⱼ² of the cosines with row i, for the leverages hⱼ. For
    a row that is orthogonal to all others, Tyler's objective has the curvature 1 − hᵢ.

    Args:
        K: the matrix of the whitened rows' inner products.
        b: the rows' coefficients in Q.
        slopes: their ∂ log u / ∂ log d.
    """
    xp, d = backend.xp, K.diagonal().real
    inverse_d = safe_divide(backend, 1, d)
    terms = (abs2(K) * inverse_d * inverse_d[:, None]) ** 2 * (b * d)
    moments = terms.sum(1)
    least = shared.ROUNDING_SLACK * xp.finfo(d.dtype).eps
    return terms * safe_divide(backend, 1, moments)[:, None], xp.maximum(
        1 + slopes * moments, least
    )
