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
from .._backends.generic import has_few_rows, row_lengths, safe_divide, squared_magnitudes
from .._core.options import Options
from .._inputs.checks import DEFAULT_TOL
from .._linalg.dense import adjoint
from .._thresholds import ROUNDING_SLACK
from .samples import Samples, floored_at_median, sum_rows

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
# A direction has no variance if it has less than this share of tr S, or less than rounding leaves.
# The first is far below the least β, and above what storage in 32 bits leaves in a null space.
_MIN_VARIANCE_SHARE, _NOISE_IN_EPS = 1e-10, 4
# A row with less than this fraction of the largest weight does not count as a distinct row.
_MIN_RELATIVE_WEIGHT = 1e-6
# A solve's residual has a floor of up to this many eps times the κ of `rounding.py`.
_RESIDUAL_FLOOR = 5.0


class _Spectrum(NamedTuple, Generic[A]):
    """The weighted covariance S at a mean eigenvalue of 1, and the rows in its eigenvectors."""

    values: A
    """The eigenvalues, as a column."""
    scored: A
    """Which of them enter the likelihood: those that are not 0, within any `rank`."""
    squares: A
    """The squared coordinates of the centred rows, with 0 along the other eigenvectors."""
    dimension: A
    """The dimension of the likelihood, which for wide data exceeds the number of `scored`."""
    stretch: A
    """The factor k by which a row's offset grows when the centre is estimated without it."""
    weights: A
    """The rows' weights in S, which sum to 1."""
    share: A
    """The weight in S of each row together with its copies."""
    inverse_count: A
    """1/n, for Kish's effective number n of distinct rows."""


def best_factor(backend: Backend[A], samples: Samples[A], Z: A, copies: A, options: Options) -> A:
    """Return the shrinkage factor ρ of each member, with the shape (..., 1, 1).

    Args:
        Z: complete rows in the target's coordinates, about a rough or a given centre.
        copies: the weight of each row and all that equal it, over its own. They are left out
            together, as a copy that stayed in the fit would make its row look well predicted.
    """
    xp, p = backend.xp, Z.shape[-1]
    Z, copies = backend.stop_gradient(Z), backend.stop_gradient(copies)
    samples = dataclasses.replace(samples, w=backend.stop_gradient(samples.w))
    lengths = backend.map_rows(lambda Z: row_lengths(backend, Z), Z)
    if backend.may_be_true(lengths > _MAX_LENGTH):
        Z = Z * (_MAX_LENGTH / xp.maximum(lengths, _MAX_LENGTH))
    w = samples.w if options.location else samples.w * (lengths > 0)
    w = safe_divide(backend, w, sum_rows(w))
    varying = Z.any(-2, keepdims=True).sum(-1, keepdims=True, dtype=w.dtype)
    Z = backend.row_coordinates(Z) if has_few_rows(Z) else Z

    held_out = xp.minimum(lengths, _MAX_LENGTH) ** 2
    for _ in range(_ROUNDS):
        c = safe_divide(backend, w, floored_at_median(backend, samples, held_out))
        spectrum = _spectrum(backend, Z, c, w, copies, varying, p, options)
        grid = xp.asarray(_COARSE_GRID[None].astype(w.dtype))
        best = _best_logit(backend, spectrum, w, grid, varying, options)
        grid = xp.clip(best + _FINE_OFFSETS.astype(w.dtype), *_COARSE_GRID[[0, -1]].tolist())
        best = _best_logit(backend, spectrum, w, grid, varying, options)
        d = backend.row_sums(spectrum.squares, 1 / _eigenvalues(backend, spectrum, best).mT)
        held_out = (
            spectrum.stretch**2
            * d
            / _remainders(backend, spectrum.share * spectrum.stretch, d, best)
        )
        totals = spectrum.squares.sum(-1, keepdims=True)
        del spectrum  # It holds a copy of the data.

    if options.family.scale_free:  # Tyler's S has the trace p Σ wᵢ‖xᵢ‖²/dᵢ, which is not p.
        ratios = safe_divide(backend, totals, d)
        mean = safe_divide(backend, sum_rows(w * ratios), sum_rows(w * (d > 0)))
        best = best + xp.log(xp.where(mean > 0, mean, 1))
    rho = _sigmoid(backend, _FACTOR_SPACING * xp.round(best / _FACTOR_SPACING))
    return xp.where(xp.isfinite(rho), rho, 1).astype(
        w.dtype
    )  # The solve reports input that is not finite.


def _spectrum(
    backend: Backend[A], Z: A, c: A, w: A, copies: A, varying: A, p: int, options: Options
) -> _Spectrum[A]:
    """Decompose the covariance with the weights c. `varying` counts the columns that are not 0."""
    xp, real, c = backend.xp, c.dtype, safe_divide(backend, c, sum_rows(c))
    mean = backend.column_sums(Z, c) * (options.location is not None)
    S = backend.sum_over_rows(lambda Z, c: backend.weighted_moments(Z - mean, c)[0], Z, c)
    values, V = backend.eigh(xp.where(xp.isfinite(S), S, 0))
    values = values[..., None].astype(real)
    least_share = max(_MIN_VARIANCE_SHARE, _NOISE_IN_EPS * float(xp.finfo(real).eps))
    scored = values > least_share * sum_rows(values)
    if isinstance(options.rank, int):
        scored &= xp.arange(Z.shape[-1], 0, -1)[:, None] <= options.rank
    rank = scored.sum(-2, keepdims=True, dtype=real)
    fitted = p if options.rank is None else rank if options.rank == "auto" else options.rank
    unit = safe_divide(backend, fitted, sum_rows(values * scored))
    values = xp.where(scored, values * unit, 0)
    axes = (adjoint(V) * (scored * xp.sqrt(unit))).astype(Z.dtype)
    squares = backend.map_rows(lambda Z: squared_magnitudes(backend.mm(axes, (Z - mean).mT)).mT, Z)

    # Where too few rows limit the rank, and not the columns, each row adds a direction of its own,
    # and a new row would too. Otherwise the null space is real. Scoring it would drive β to 0.
    groups = w * copies
    counts = groups >= _MIN_RELATIVE_WEIGHT * groups.max(-2, keepdims=True)
    distinct = xp.round(sum_rows(counts * safe_divide(backend, w, groups)))
    few_rows = (rank < varying) & (distinct <= varying) & (2 * rank >= distinct - 1)
    if isinstance(options.rank, int):
        few_rows &= rank < options.rank
    dimension = xp.where(few_rows, xp.minimum(varying, fitted), rank)

    # Such a row's leverage without shrinkage is 1/k. That also allows for any other linear
    # relation among the rows, as when the caller has centred them.
    share = c * copies
    unshrunk = share * backend.row_sums(squares, safe_divide(backend, 1, values).mT)
    inverse = xp.where(few_rows, unshrunk, 1 - share * (options.location is not None))
    stretch = 1 / xp.clip(inverse, _MIN_RELATIVE_WEIGHT, 1)
    return _Spectrum(values, scored, squares, dimension, stretch, c, share, sum_rows(w * groups))


def _sigmoid(backend: Backend[A], logits: A) -> A:
    return 1 / (1 + backend.xp.exp(-logits))


def _eigenvalues(backend: Backend[A], spectrum: _Spectrum[A], logits: A) -> A:
    """Return Q(β)'s eigenvalues, with a column for each logit β of the row `logits`."""
    return _sigmoid(backend, -logits) * spectrum.values + _sigmoid(backend, logits)


def _remainders(backend: Backend[A], left_out: A, d: A, logits: A) -> A:
    """Return 1 − h for the leverages h, from the squared distances d under each Q(β).

    `left_out` is a row's `share` times its `stretch` k. Its distance under the fit without it is
    k²d/(1 − h).
    """
    remainders = 1 - d * left_out * _sigmoid(backend, -logits)
    return backend.xp.maximum(remainders, backend.xp.finfo(d.dtype).eps)


def _best_logit(
    backend: Backend[A], spectrum: _Spectrum[A], w: A, logits: A, varying: A, options: Options
) -> A:
    """Return the logit β of this row of values that has the best leave-one-out likelihood.

    A β that leaves Q too ill-conditioned to certify in the working precision is passed over. Of
    values that are equally good, the largest is taken.
    """
    xp, scored, dimension = backend.xp, spectrum.scored, spectrum.dimension
    eigenvalues, beta = _eigenvalues(backend, spectrum, logits), _sigmoid(backend, logits)
    rank, info = scored.sum(-2, keepdims=True, dtype=w.dtype), xp.finfo(w.dtype)

    def sums(squares: A, left_out: A, of_distances: A, w: A) -> A:
        d = backend.mm((1 / eigenvalues).mT, squares.mT).mT
        remainders = _remainders(backend, left_out, d, logits)
        distances = backend.column_sums(d / remainders, of_distances)
        return xp.stack([distances, backend.column_sums(xp.log(remainders), w)])

    k = spectrum.stretch
    mean_distance, mean_log = backend.sum_over_rows(
        sums, spectrum.squares, spectrum.share * k, spectrum.weights * k * k, w
    )
    # A row's log det without it is log det Q + log(1 − h). The scale is the best for each β.
    loss = dimension * xp.log(xp.where(mean_distance > 0, mean_distance, 1)) + mean_log
    loss += sum_rows(scored * xp.log(eigenvalues)) + (dimension - rank) * xp.log(beta)

    in_fit = varying if options.rank is None else dimension
    squared_kappa = sum_rows(scored / eigenvalues) + (in_fit - rank) / beta
    max_kappa = DEFAULT_TOL[info.bits] / (_RESIDUAL_FLOOR * float(info.eps))
    loss = xp.where(squared_kappa <= xp.maximum(max_kappa**2, 2 * in_fit), loss, xp.inf)
    tolerance = _WIDE_TOLERANCE * xp.maximum(dimension * spectrum.inverse_count - 1, 0)
    tolerance += ROUNDING_SLACK * float(info.eps) * dimension
    is_best = loss <= loss.min(-1, keepdims=True) + tolerance
    return xp.where(is_best, logits, -xp.inf).max(-1, keepdims=True)
