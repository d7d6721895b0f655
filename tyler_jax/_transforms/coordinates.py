"""The coordinates z in which a shrinkage target is the identity: x = centre + scales · (root z).

There are three sets of coordinates: the data's own, the scaled ones (x − centre) / scales, and the
target's. The last two are the same unless the target is a matrix.
"""

import dataclasses
from typing import Generic, NamedTuple

import numpy as np

from .._backends import A, Backend
from .._backends.generic import row_lengths
from .._core.options import Options
from .._inputs.checks import Inputs
from .._linalg.dense import abs2, adjoint, hermitian
from .._linalg.elementary import divide
from .._thresholds import HERMITIAN_TOL_EXPONENT
from .column_scales import Ties, column_scales, no_ties, original_dtype, relative_resolution
from .samples import Samples, column_means, column_medians, typical_size


class Scatter(NamedTuple, Generic[A]):
    """A scatter matrix Q, its inverse, and its whitener W, with W Q Wᴴ = I."""

    Q: A
    Q_inv: A
    W: A


@dataclasses.dataclass(frozen=True)
class TargetCoordinates(Generic[A]):
    """The affine map between the data's coordinates and the target's."""

    centre: A
    scales: A
    ties: Ties[A]
    """The tied and constant columns, which only the target `"diagonal"` looks for."""
    root: A | None = None
    """The Cholesky factor of the target's correlation matrix, or None for a diagonal target."""
    whitener: A | None = None
    """The inverse of `root`."""
    remaining_target: A | None = None
    """The target that the solver must still apply, or None if that is I. Incomplete rows cannot be
    whitened, so for them `root` is I and this is the target's correlation matrix."""
    valid: A | bool = True
    """Whether the target is Hermitian and positive definite."""
    enlargement: A | None = None
    """The multipliers from `tied_columns` that `scales` include, or None if there are none."""
    target_error: A | float = 0.0
    """What rounding in the factorisation of a matrix target may add to the residual."""

    def whiten_matrix(self, backend: Backend[A], Q: A) -> A:
        """Take a scatter matrix from the scaled coordinates to the target's."""
        W = self.whitener
        return Q if W is None else backend.mm(backend.mm(W, Q), adjoint(W))

    def undo_whitening(self, backend: Backend[A], fit: Scatter[A]) -> Scatter[A]:
        """Take a fit from the target's coordinates to the scaled ones."""
        if self.root is None or self.whitener is None:
            return fit
        Q = backend.mm(backend.mm(self.root, fit.Q), adjoint(self.root))
        W = backend.mm(fit.W, self.whitener)
        return Scatter(hermitian(Q), hermitian(backend.mm(adjoint(W), W)), W)

    def scaled_magnitudes(self, backend: Backend[A], point: A) -> A:
        """Return |point| / scales, which sets its rounding error, with 0 in constant columns."""
        magnitudes: A = backend.xp.where(self.ties.constant, 0, abs(point) / self.scales)
        return magnitudes

    def transform_offset(self, backend: Backend[A], offset: A) -> A:
        """Take a difference of two points from the data's coordinates to the target's."""
        scaled = divide(offset, self.scales)
        return scaled if self.whitener is None else backend.mm(scaled, self.whitener.mT)

    def to_data_coordinates(self, backend: Backend[A], z: A) -> A:
        """Take a point from the target's coordinates to the data's."""
        return self.centre + self.scales * (z if self.root is None else backend.mm(z, self.root.mT))


def diagonal(M: A) -> A:
    """Return the real diagonal of each matrix as a row, (..., 1, p)."""
    return M.diagonal(0, -2, -1).real[..., None, :]


def rank_of(W: A, dtype: np.dtype) -> A:
    """Return the rank of each fit as (..., 1, 1): the number of its whitener's nonzero rows."""
    rank: A = W.any(-1, keepdims=True).sum(-2, keepdims=True, dtype=dtype)
    return rank


def to_target_coordinates(
    backend: Backend[A], samples: Samples[A], inputs: Inputs[A], options: Options, dtype: np.dtype
) -> tuple[TargetCoordinates[A], A]:
    """Return the target's coordinates, and the rows in them, with 0 for entries not counted."""
    xp, counted = backend.xp, samples.counted
    X: A = samples.X
    if options.target == "diagonal":
        return _diagonal_coordinates(backend, samples, inputs, options, dtype)

    centre = _centre(backend, samples, inputs, options, dtype)
    ones = xp.ones_like(centre.real)
    if inputs.target is None:  # The target is "identity".
        Z = backend.standardize(X, centre, ones, counted, dtype)
        return _scale_target_to_data(
            backend, samples, TargetCoordinates(centre, ones, no_ties(ones)), Z
        )

    scales, root, whitener, valid = _factor_target(backend, inputs.target, dtype)
    identity, remaining = xp.eye(X.shape[-1], dtype=dtype), None
    # An error of eps in the target's correlations is magnified by the diagonal of their inverse.
    amplification = 2 * abs2(whitener).sum(-2, keepdims=True).max(-1, keepdims=True)
    eps = xp.full_like(amplification, xp.finfo(whitener.dtype).eps)
    if options.nan_policy == "marginalize" and counted is not None:
        incomplete = xp.any(counted, -1, keepdims=True) & ~xp.all(counted, -1, keepdims=True)
        has_missing = incomplete.any(-2, keepdims=True)
        remaining = xp.where(has_missing, backend.mm(root, adjoint(root)), identity)
        # The solver then factorises the target again, in the working precision.
        eps = xp.where(has_missing, float(xp.finfo(dtype).eps), eps)
        root, whitener = (
            xp.where(has_missing, identity, root),
            xp.where(has_missing, identity, whitener),
        )
    Z = backend.transform_rows(backend.standardize(X, centre, scales, counted, dtype), whitener)
    coordinates = TargetCoordinates(
        centre,
        scales,
        no_ties(ones),
        root,
        whitener,
        remaining,
        valid,
        target_error=eps * amplification,
    )
    return _scale_target_to_data(backend, samples, coordinates, Z)


def _centre(
    backend: Backend[A], samples: Samples[A], inputs: Inputs[A], options: Options, dtype: np.dtype
) -> A:
    """Return the coordinates' origin: the columns' medians, their means, or a given centre."""
    xp = backend.xp
    X: A = samples.X
    if options.location is not None:
        centre = column_medians(backend, samples)
    elif options.mean_location:
        centre = column_means(backend, samples, dtype)
    elif inputs.location is not None:
        centre = inputs.location[..., None, :]
    else:
        centre = xp.zeros((*X.shape[:-2], 1, X.shape[-1]), dtype)
    return centre.astype(xp.result_type(centre, dtype))


def _diagonal_coordinates(
    backend: Backend[A], samples: Samples[A], inputs: Inputs[A], options: Options, dtype: np.dtype
) -> tuple[TargetCoordinates[A], A]:
    """Return the coordinates of the target `"diagonal"`, and the rows in them."""
    X, stored = samples.X, original_dtype(samples.X, options)
    if samples.equal_weights and X.dtype == dtype and not options.mean_location:
        given = None if options.location else _centre(backend, samples, inputs, options, dtype)
        if shortcut := backend.standardize_untied(X, given, relative_resolution(stored)):
            centre, scales, Z = shortcut
            return TargetCoordinates(centre, scales, no_ties(backend.xp.ones_like(scales))), Z
    centre = _centre(backend, samples, inputs, options, dtype)
    # About the mean, a column that mostly takes one value would not show that it does.
    middle = column_medians(backend, samples) if options.mean_location else centre
    coordinates = TargetCoordinates(centre, *column_scales(backend, samples, middle, dtype, stored))
    Z = backend.standardize(X, centre, coordinates.scales, samples.counted, dtype)
    if backend.may_be_true(coordinates.ties.constant):
        # What remains in a constant column is rounding error.
        Z = backend.assign_where(Z, coordinates.ties.constant, 0)
    return coordinates, Z


def _scale_target_to_data(
    backend: Backend[A], samples: Samples[A], coordinates: TargetCoordinates[A], Z: A
) -> tuple[TargetCoordinates[A], A]:
    """Scale the target to the data, so that a typical row's entries have the mean square 1."""
    size = typical_size(
        backend,
        samples,
        backend.map_rows(lambda Z: row_lengths(backend, Z), Z),
        samples.row_counts(),
    )
    Z *= divide(1, size)
    return dataclasses.replace(coordinates, scales=coordinates.scales * size), Z


def _factor_target(backend: Backend[A], target: A, dtype: np.dtype) -> tuple[A, A, A, A]:
    """Return `scales`, `root`, `whitener` and `valid` of `TargetCoordinates`, for a matrix target.

    The identity replaces an invalid target, whose NaN would reach the gradient of a whole batch.
    """
    xp = backend.xp
    identity = xp.eye(target.shape[-1], dtype=dtype)

    def scales_and_correlations(T: A) -> tuple[A, A]:
        scales = xp.sqrt(diagonal(T))
        return scales, divide(divide(T, scales), scales.mT)

    scales, R = scales_and_correlations(backend.stop_gradient(target))
    symmetric = abs(R - adjoint(R)) <= xp.finfo(dtype).eps ** HERMITIAN_TOL_EXPONENT
    root, whitener = backend.cholesky_and_inverse(hermitian(R))
    valid = (symmetric & xp.isfinite(whitener)).all((-2, -1), keepdims=True)
    if backend.may_be_true(~valid):
        scales, R = scales_and_correlations(xp.where(valid, target, identity))
        root, whitener = backend.cholesky_and_inverse(hermitian(R))
    return divide(scales, scales.max(-1, keepdims=True)), root, whitener, valid
