"""The factor for `shrinkage="cv"`: the one with the best leave-one-out likelihood.

In the target's coordinates every shrunk estimate is, up to scale, Q(β) = (1 − β) S + β (tr S/p) I
for a weighted covariance S. So one eigendecomposition of S serves every β, and Sherman and
Morrison's formula gives each row's distance under the fit without it. The rows have Tyler's
weights, in S and in the normal likelihood alike, so that heavy tails sway neither.
"""

import dataclasses
from typing import Generic, NamedTuple

import numpy as np

from .._backends import A, Backend
from .._backends.generic import has_few_rows, row_lengths, safe_divide
from .._core.options import Options
from .._inputs.checks import DEFAULT_TOL
from .._linalg.dense import abs2, adjoint
from .._linalg.elementary import exp, log
from .._thresholds import ROUNDING_SLACK
from . import tied_columns
from .column_scales import Ties
from .samples import Samples, floor_small_distances, sum_rows
from .spectrum import StorageRounding, loses_small_variances, rotate_variances, variances_along

# The search is over logit β: first these values, and then these offsets from the best of them.
_COARSE_GRID, _FINE_OFFSETS = np.arange(-14.0, 8, 3), np.arange(-2.5, 3, 0.5)
# The spacing in logit ρ of the factors that can result. So ρ is locally constant in the data.
_FACTOR_SPACING = 0.25
# Each round takes the rows' weights from the distances of the last. With one, small variances
# are overestimated. With three, columns that mostly take one value begin to collapse.
_ROUNDS = 2
# With n < p rows the likelihood is nearly flat above its optimum, while the error of Q's large
# eigenvalues keeps falling. So a loss within this many times p/n − 1 of the least counts as equal.
_WIDE_TOLERANCE = 0.5
# A typical entry is about 1. A row is shortened to this length, so that its square fits 32 bits.
_MAX_LENGTH = 1e8
# A direction has no variance if it has less than this fraction of tr S, or than so many eps. The
# first is far below the least β, and above what 32 bits leave in the null space of centred rows.
_MIN_VARIANCE_FRACTION, _NOISE_IN_EPS = 1e-10, 4
# A row with less than this fraction of the largest weight does not count as a distinct row.
_MIN_RELATIVE_WEIGHT = 1e-6
# A solve's residual has a floor of up to this many eps times the κ of `rounding.py`.
_RESIDUAL_FLOOR = 5.0


class _Rows(NamedTuple, Generic[A]):
    """The rows that are held out in turn, and what does not depend on their weights in S."""

    Z: A
    w: A
    """The sample weights, scaled to sum to 1."""
    multiplicity: A
    p: int
    """The number of the data's columns. For wide data Z has fewer, in a basis of the rows."""
    varying: A
    """The number of columns that are not all 0."""


class _Spectrum(NamedTuple, Generic[A]):
    """The weighted covariance S at a mean eigenvalue of 1, and the rows in its eigenvectors."""

    values: A
    """The eigenvalues, as a column, with 0 for each that is only rounding or is beyond `rank`."""
    squares: A
    """The squared coordinates of the centred rows, with 0 where the eigenvalue is."""
    dimension: A
    """The dimension of the likelihood, which for wide data exceeds the rank of S."""
    weights: A
    """The rows' weights in S, which sum to 1."""
    centring_factor: A
    """The factor k by which a row's offset grows when the centre is estimated without it."""
    left_out: A
    """The factor that turns a row's distance under S into its leverage, with its duplicates'."""


def best_factor(
    backend: Backend[A],
    samples: Samples[A],
    Z: A,
    multiplicity: A,
    ties: Ties[A],
    storage: StorageRounding[A],
    options: Options,
) -> A:
    """Return the shrinkage factor ρ of each member, with the shape (..., 1, 1).

    Args:
        Z: complete rows in the target's coordinates, about a rough or a given centre.
        multiplicity: the result of `multiplicities`. Duplicates are left out together, as one that
            stayed in the fit would make its row look well predicted.
        ties: the tied columns, whose entries in the target will be enlarged. ρ allows for that.
        storage: the data's rounding. A direction with no more variance than that counts as null.
    """
    xp, Z = backend.xp, backend.stop_gradient(Z)
    samples = dataclasses.replace(samples, w=backend.stop_gradient(samples.w))
    lengths = backend.map_rows(lambda Z: row_lengths(backend, Z), Z)
    if backend.may_be_true(lengths > _MAX_LENGTH):
        Z = Z * (_MAX_LENGTH / xp.maximum(lengths, _MAX_LENGTH))
    w = samples.w if options.location else samples.w * (lengths > 0)
    rows = _Rows(
        Z=backend.row_coordinates(Z) if has_few_rows(Z) else Z,
        w=safe_divide(backend, w, sum_rows(w)),
        multiplicity=backend.stop_gradient(multiplicity),
        p=Z.shape[-1],
        varying=Z.any(-2, keepdims=True, where=samples.w > 0).sum(-1, keepdims=True, dtype=w.dtype),
    )
    held_out = xp.minimum(lengths, _MAX_LENGTH) ** 2
    for _ in range(_ROUNDS):
        c = safe_divide(backend, rows.w, floor_small_distances(backend, samples, held_out))
        c = safe_divide(backend, c, sum_rows(c))
        noise = storage.in_gram(backend, Z, c)
        if has_few_rows(Z):  # The rows' basis mixes the columns.
            noise = xp.broadcast_to(noise.mean(-1, keepdims=True), rows.Z[..., :1, :].shape)
        logit, held_out = _one_round(
            backend, rows, _spectrum(backend, rows, c, noise, options), options
        )
    if backend.may_be_true(ties.tied):
        ties, unrounded = Ties(*map(backend.stop_gradient, ties)), _sigmoid(logit)
        logit = logit + log(tied_columns.odds_multiplier(backend, ties, unrounded, options))
    rho = _sigmoid(_FACTOR_SPACING * xp.round(logit / _FACTOR_SPACING))
    # Input that is not finite gets ρ = 1, and the solve reports it.
    return xp.where(xp.isfinite(rho), rho, 1).astype(w.dtype)


def _one_round(
    backend: Backend[A], rows: _Rows[A], spectrum: _Spectrum[A], options: Options
) -> tuple[A, A]:
    """Return the best logit ρ for this S, and the held-out squared distances there."""
    xp, w = backend.xp, rows.w
    coarse = xp.asarray(_COARSE_GRID[None].astype(w.dtype))
    best = _best_logit(backend, rows, spectrum, coarse, options)
    fine = xp.clip(best + _FINE_OFFSETS.astype(w.dtype), *_COARSE_GRID[[0, -1]].tolist())
    best, k = _best_logit(backend, rows, spectrum, fine, options), spectrum.centring_factor
    d = backend.row_sums(spectrum.squares, 1 / _eigenvalues(spectrum, best).mT)
    held_out = k * k * d / _one_minus_leverage(backend, spectrum.left_out, d, best)
    if options.family.scale_free:  # Tyler's S has the trace p Σ wᵢ‖xᵢ‖²/dᵢ, which is not p.
        ratios = safe_divide(backend, spectrum.squares.sum(-1, keepdims=True), d)
        mean = safe_divide(backend, sum_rows(w * ratios), sum_rows(w * (d > 0)))
        best = best + log(xp.where(mean > 0, mean, 1))
    return best, held_out


def _spectrum(
    backend: Backend[A], rows: _Rows[A], c: A, noise: A, options: Options
) -> _Spectrum[A]:
    """Decompose the covariance with the weights c, to whose diagonal rounding adds `noise`."""
    xp, Z, real, is_centred = backend.xp, rows.Z, c.dtype, options.estimates_location
    mean = backend.column_sums(Z, c) * is_centred
    S = backend.sum_over_rows(lambda Z, c: backend.weighted_moments(Z - mean, c)[0], Z, c)
    values, V = backend.eigh(xp.where(xp.isfinite(S), S, 0))
    if loses_small_variances(S):
        values = variances_along(backend, Z - mean, c, None, V)[..., 0, :]
    values = values[..., None].astype(real)
    least = max(_MIN_VARIANCE_FRACTION, _NOISE_IN_EPS * float(xp.finfo(real).eps))
    kept = values > least * sum_rows(values) + rotate_variances(backend, noise, V).mT
    if isinstance(options.rank, int):
        kept &= xp.arange(Z.shape[-1], 0, -1)[:, None] <= options.rank
    rank = kept.sum(-2, keepdims=True, dtype=real)
    fitted_rank = rank if options.rank == "auto" else options.rank or rows.p
    unit = safe_divide(backend, fitted_rank, sum_rows(values * kept))
    values = xp.where(kept, values * unit, 0)
    axes = (adjoint(V) * (kept * xp.sqrt(unit))).astype(Z.dtype)
    squares = backend.map_rows(lambda Z: abs2(backend.mm(axes, (Z - mean).mT)).mT, Z)

    # A null space that the columns cause is real, and its likelihood would drive β to 0.
    is_limited = _rank_is_limited_by_rows(backend, rows, rank, options)
    dimension = xp.where(is_limited, xp.minimum(rows.varying, fitted_rank), rank)
    with_duplicates = c * rows.multiplicity
    k = 1 / xp.maximum(1 - with_duplicates * is_centred, _MIN_RELATIVE_WEIGHT)
    # If the rows limit the rank, each one's leverage without shrinkage is 1. Imposing that allows
    # for any linear relation among them, as when the caller has centred them.
    unshrunk_d = backend.row_sums(squares, safe_divide(backend, 1, values).mT)
    left_out = xp.where(is_limited, safe_divide(backend, 1, unshrunk_d), with_duplicates * k)
    return _Spectrum(values, squares, dimension, c, k, left_out)


def _rank_is_limited_by_rows(backend: Backend[A], rows: _Rows[A], rank: A, options: Options) -> A:
    """Tell whether most distinct rows add a direction of their own, so that a new row would too."""
    with_duplicates = rows.w * rows.multiplicity
    matters = with_duplicates >= _MIN_RELATIVE_WEIGHT * with_duplicates.max(-2, keepdims=True)
    distinct = backend.xp.round(sum_rows(matters / rows.multiplicity))
    is_limited = (rank < rows.varying) & (distinct <= rows.varying) & (2 * rank >= distinct - 1)
    return is_limited & (rank < options.rank) if isinstance(options.rank, int) else is_limited


def _sigmoid(logits: A) -> A:
    return 1 / (1 + exp(-logits))


def _eigenvalues(spectrum: _Spectrum[A], logits: A) -> A:
    """Return Q(β)'s eigenvalues, with a column for each logit β of the row `logits`."""
    return _sigmoid(-logits) * spectrum.values + _sigmoid(logits)


def _one_minus_leverage(backend: Backend[A], left_out: A, d: A, logits: A) -> A:
    """Return 1 − h for the leverages h, from the squared distances d under each Q(β).

    `left_out` is that of `_Spectrum`. A row's distance under the fit without it and its duplicates
    is k²d/(1 − h), for its centring factor k.
    """
    leverages = d * left_out * _sigmoid(-logits)
    return backend.xp.maximum(1 - leverages, backend.xp.finfo(d.dtype).eps)


def _best_logit(
    backend: Backend[A], rows: _Rows[A], spectrum: _Spectrum[A], logits: A, options: Options
) -> A:
    """Return the logit β of this row of values that has the best leave-one-out likelihood.

    A β that leaves Q too ill-conditioned to certify in the working precision is passed over. Of
    values that are equally good, the largest is taken.
    """
    xp, w, kept, dimension = backend.xp, rows.w, spectrum.values > 0, spectrum.dimension
    eigenvalues, beta = _eigenvalues(spectrum, logits), _sigmoid(logits)
    rank, info = kept.sum(-2, keepdims=True, dtype=w.dtype), xp.finfo(w.dtype)

    def sums(squares: A, left_out: A, of_distances: A, w: A) -> A:
        d = backend.mm((1 / eigenvalues).mT, squares.mT).mT
        complements = _one_minus_leverage(backend, left_out, d, logits)
        distances = backend.column_sums(d / complements, of_distances)
        return xp.stack([distances, backend.column_sums(log(complements), w)])

    k, c = spectrum.centring_factor, spectrum.weights
    mean_distance, mean_log = backend.sum_over_rows(
        sums, spectrum.squares, spectrum.left_out, c * k * k, w
    )
    # A row's log det without it is log det Q + log(1 − h). The scale is the best for each β.
    loss = dimension * log(xp.where(mean_distance > 0, mean_distance, 1)) + mean_log
    loss += sum_rows(kept * log(eigenvalues)) + (dimension - rank) * log(beta)

    in_fit = rows.varying if options.rank is None else dimension
    squared_kappa = sum_rows(kept / eigenvalues) + (in_fit - rank) / beta
    max_kappa = DEFAULT_TOL[info.bits] / (_RESIDUAL_FLOOR * float(info.eps))
    loss = xp.where(squared_kappa <= xp.maximum(max_kappa**2, 2 * in_fit), loss, xp.inf)
    p_over_n = dimension * sum_rows(w * w * rows.multiplicity)  # With Kish's effective n.
    tolerance = _WIDE_TOLERANCE * xp.maximum(p_over_n - 1, 0)
    tolerance += ROUNDING_SLACK * float(info.eps) * dimension
    is_best = loss <= loss.min(-1, keepdims=True) + tolerance
    return xp.where(is_best, logits, -xp.inf).max(-1, keepdims=True)
