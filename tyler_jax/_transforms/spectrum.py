"""The eigenvectors of the rows' covariance, and the variance along them that is only rounding.

Rounding has two sources. Storing the data adds some variance to every direction, even to one in
which the columns have an exact linear relation. And a Gram matrix in 32 bits loses each variance
below eps times the largest, though the rows themselves hold it down to about eps².
"""

import dataclasses
from typing import Generic

import jax.numpy as jnp
import numpy as np

from .._backends import A, Backend
from .._backends.generic import safe_divide
from .._core.options import Options
from .._linalg.dense import abs2, adjoint, epsilon, rank_tolerance
from .column_scales import original_dtype, resolution
from .coordinates import TargetCoordinates
from .samples import Samples, sum_rows

# Rotating rows in 32 bits leaves a variance of up to this fraction of the largest in a null space.
_SINGLE_PRECISION_FLOOR = (32 * epsilon(np.dtype(np.float32))) ** 2


@dataclasses.dataclass(frozen=True)
class StorageRounding(Generic[A]):
    """The rounding error with which the data was stored, in the target's coordinates."""

    of_centre: A
    """Each column's error variance that is due to the size of its centre."""
    of_spread: float
    """The error variance as a fraction of a column's own. It is 0 where `floor` covers it, as it
    does for all but 16-bit floats."""
    floor: float
    """The fraction of the largest eigenvalue below which a variance cannot be told from 0."""

    def in_gram(self, backend: Backend[A], Z: A, c: A) -> A:
        """Return what the error adds to the diagonal of Σ cᵢ zᵢzᵢᴴ, for the centred rows Z."""
        error = self.of_centre * sum_rows(c)
        if self.of_spread:
            error = error + self.of_spread * backend.column_sums(Z, c, squared=True)
        return error


def storage_rounding(
    backend: Backend[A], samples: Samples[A], coordinates: TargetCoordinates[A], options: Options
) -> StorageRounding[A]:
    """Return the error of the type in which the user passed the data."""
    stored = np.dtype(original_dtype(samples.X, options))
    bits = 64 if stored.kind in "biu" else jnp.finfo(stored).bits
    of_spread = (epsilon(stored) / 2) ** 2 if bits < 32 else 0.0
    offsets = coordinates.scaled_magnitudes(backend, coordinates.centre)
    of_centre = resolution(offsets, stored) ** 2 + of_spread * offsets**2
    if coordinates.whitener is not None:
        of_centre = rotate_variances(backend, of_centre, adjoint(coordinates.whitener))
    floor = _SINGLE_PRECISION_FLOOR if bits < 64 else rank_tolerance(np.dtype(float))
    return StorageRounding(backend.stop_gradient(of_centre), of_spread, floor)


def rotate_variances(backend: Backend[A], variances: A, V: A) -> A:
    """Return the variance along each column of V, of independent errors with these variances."""
    return backend.column_sums(V, variances.mT.astype(V.real.dtype), squared=True)


def loses_small_variances(G: A) -> bool:
    """Tell whether a Gram matrix has 32 bits. NumPy's always have 64."""
    return bool(jnp.finfo(G.dtype).bits < 64)


def variances_along(backend: Backend[A], Z: A, c: A, C: A | None, V: A) -> A:
    """Return vᴴ(Σ cᵢ zᵢzᵢᴴ + C)v for each column v of V, from the rows themselves, as a row."""
    variances = backend.column_sums(backend.mm(Z, V.conj()), c, squared=True)
    return variances if C is None else variances + quadratic_forms(backend, C, V)


def quadratic_forms(backend: Backend[A], G: A, V: A) -> A:
    """Return vᴴGv for each column v of V, as a row."""
    forms: A = (V.conj() * backend.mm(G, V)).real.sum(-2, keepdims=True)
    return forms


def eigendecomposition(
    backend: Backend[A], G: A, Z: A, c: A, C: A | None, floor: float
) -> tuple[A, A]:
    """Return the ascending eigenvalues, as a row, and the eigenvectors of G = Σ cᵢ zᵢzᵢᴴ + C.

    In 32 bits G's eigenvectors of tiny eigenvalues are mixed up. So the rows are projected onto
    those, and their own Gram matrix is decomposed, until each eigenvalue above the fraction `floor`
    of the largest has half of its digits.
    """
    xp, (values, V) = backend.xp, backend.eigh(G)
    if not loses_small_variances(G):
        return values[..., None, :], V
    largest, count, resolved = values[..., None, -1:], G.shape[-1], epsilon(G.dtype) ** 0.5
    ramp = xp.diag(1 + xp.arange(count, dtype=values.dtype) / count)

    def unfinished(carry: tuple[A, A, A]) -> A:
        values, _, top = carry  # `top` is the largest eigenvalue of the last decomposition.
        is_inexact: A = ((values > floor * largest) & (values < resolved * top)).any()
        return is_inexact

    def refine(carry: tuple[A, A, A]) -> tuple[A, A, A]:
        values, V, top = carry
        # A wide margin keeps the tiny eigenvalues far from those that are left as they are.
        is_small = backend.cummax(values, -1) < resolved**0.5 * top
        top = xp.where(is_small, values, 0).max(-1, keepdims=True)
        block = backend.weighted_moments(backend.mm(Z, V.conj()), c)[0]
        block = block if C is None else block + backend.mm(backend.mm(adjoint(V), C), V)
        block = xp.where(is_small & is_small.mT, safe_divide(backend, block, top), 0)
        # Ascending values above all of the block's keep the other eigenvectors in their places.
        above = 2 * xp.sqrt(abs2(block).sum((-2, -1), keepdims=True)) + 1
        V = backend.mm(V, backend.eigh(block + ramp * above * ~is_small)[1])
        return variances_along(backend, Z, c, C, V), V, top

    start = variances_along(backend, Z, c, C, V), V, largest
    return backend.while_loop(unfinished, refine, start)[:2]
