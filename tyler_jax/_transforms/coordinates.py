"""The coordinates in which a target is the identity: x = centre + scales · (root z)."""

from typing import Any, NamedTuple

from .._core.options import Options
from .._inputs.checks import Inputs
from .._linalg.dense import adjoint, hermitian
from .._thresholds import HERMITIAN_TOL_EXPONENT
from .samples import Samples, column_medians, column_scales, typical_square


class Scatter(NamedTuple):
    Q: Any
    Q_inv: Any
    W: Any


class TargetCoordinates(NamedTuple):
    centre: Any
    scales: Any
    constant: Any = False
    """Which columns have no scale of their own."""
    root: Any = None
    """Of a target's correlations, or None where the columns are only scaled."""
    whitener: Any = None
    rest: Any = None
    """The correlations that are left to the solve: whitening would spread the gaps."""
    valid: Any = True

    def whiten_matrix(self, backend: Any, A: Any) -> Any:
        """Take a matrix of scaled columns into the frame."""
        W = self.whitener
        return A if W is None else backend.mm(backend.mm(W, A), adjoint(W))

    def transform_offset(self, backend: Any, offset: Any) -> Any:
        scaled = offset / self.scales
        return scaled if self.whitener is None else backend.mm(scaled, self.whitener.mT)

    def to_data_coordinates(self, backend: Any, z: Any) -> Any:
        return self.centre + self.scales * (z if self.root is None else backend.mm(z, self.root.mT))


def diagonal(A: Any) -> Any:
    return A.diagonal(0, -2, -1).real[..., None, :]


def to_target_coordinates(
    backend: Any, samples: Samples, inputs: Inputs, options: Options, dtype: Any
) -> Any:
    """Return the frame, and the rows in it with 0 in the entries that are not counted."""
    xp, X, counted = backend.xp, samples.X, samples.counted
    if options.location is not None:
        centre = column_medians(backend, samples)
    elif inputs.location is not None:
        centre = inputs.location[..., None, :]
    else:
        centre = xp.zeros((*X.shape[:-2], 1, X.shape[-1]), dtype)
    centre = centre.astype(xp.result_type(centre, dtype))
    if options.target == "diagonal":
        coordinates = TargetCoordinates(
            centre, *column_scales(backend, samples, centre, dtype, options.nonlinear)
        )
        return coordinates, backend.standardize(X, centre, coordinates.scales, counted, dtype)

    coordinates = _matrix_target_coordinates(backend, centre, inputs.target, dtype)
    if options.nan_policy == "marginalize" and counted is not None:
        gaps, identity = samples.has_gaps(), xp.eye(X.shape[-1], dtype=dtype)
        coordinates = coordinates._replace(
            root=xp.where(gaps, identity, coordinates.root),
            whitener=xp.where(gaps, identity, coordinates.whitener),
            rest=xp.where(gaps, backend.mm(coordinates.root, adjoint(coordinates.root)), identity),
        )
    Z = backend.transform_rows(
        backend.standardize(X, centre, coordinates.scales, counted, dtype), coordinates.whitener
    )
    if options.family.scale_free:
        return coordinates, Z
    squares = backend.squared_distances(
        Z, xp.zeros_like(centre), xp.eye(X.shape[-1], dtype=dtype), True
    )
    size = xp.sqrt(typical_square(backend, samples, squares, samples.row_counts()))
    Z /= size
    return coordinates._replace(scales=coordinates.scales * size), Z


def _matrix_target_coordinates(
    backend: Any, centre: Any, target: Any, dtype: Any
) -> TargetCoordinates:
    """An invalid target gives way to the identity, so that its NaN stays out of gradients."""
    xp = backend.xp
    identity = xp.eye(target.shape[-1], dtype=dtype)

    def correlations(T: Any) -> tuple[Any, Any]:
        scales = xp.sqrt(diagonal(T))
        return scales, T / scales / scales.mT

    R = correlations(backend.stop_gradient(target))[1]
    symmetric = abs(R - adjoint(R)) <= xp.finfo(dtype).eps ** HERMITIAN_TOL_EXPONENT
    valid = (symmetric & xp.isfinite(backend.cholesky_and_inverse(hermitian(R))[1])).all(
        (-2, -1), keepdims=True
    )
    scales, R = correlations(xp.where(valid, target, identity))
    scales = scales / scales.max(-1, keepdims=True)
    root, whitener = backend.cholesky_and_inverse(hermitian(R))
    return TargetCoordinates(centre, scales, root=root, whitener=whitener, valid=valid)
