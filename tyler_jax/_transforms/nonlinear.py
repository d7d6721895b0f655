"""Nonlinear shrinkage by cross-validation, with robust weights for the rows.

A first fit with linear shrinkage gives each row a weight. The estimate has the eigenvectors of the
weighted rows' covariance. Each eigenvalue is the variance of held-out rows along the eigenvector of
the same order from the other rows, summed over the folds and made monotone.
"""

import functools
from typing import cast

import numpy as np

from .._backends import A, Backend
from .._backends.generic import has_few_rows, safe_divide
from .._backends.protocol import Stacked
from .._core.options import Options
from .._families import Family
from .._inputs.arrays import working_dtype
from .._linalg.dense import adjoint, hermitian, rank_tolerance
from .._linalg.elementary import divide
from .._problem import reals_per_entry
from .._thresholds import ROUNDING_SLACK
from .._wide import matrices
from .coordinates import Scatter, diagonal
from .held_out import ShrunkFit, completed_rows, row_coefficients, scale_from_distances
from .samples import Samples, floor_small_distances, is_two_sided, sum_rows
from .spectrum import (
    StorageRounding,
    eigendecomposition,
    loses_small_variances,
    quadratic_forms,
    rotate_variances,
    variances_along,
)

FOLDS = 5  # Ten take twice as long, and are no better in simulation or on returns.
# With no eigenvalue below this fraction of the largest, NumPy's 64 bits allow a Cholesky factor.
_MIN_CHOLESKY_RATIO = 1e-6


def cross_validated(
    backend: Backend[A],
    samples: Samples[A],
    Z: A,
    d: A,
    pilot: ShrunkFit[A],
    closed: A,
    corrections: A | int,
    storage: StorageRounding[A],
    options: Options,
) -> Scatter[A]:
    """Return the shrunk estimate, at the family's own scale unless `"gaussian"` is asked for.

    `pilot` is the first fit, Z has the rows less its location with 0 in any gaps, and d their
    squared distances. `closed` is the result of `closed_market_rows`, and `corrections` that of
    `tied_columns.distance_corrections`.
    """
    xp, gaussian = backend.xp, options.normalize == "gaussian"
    w = safe_divide(backend, samples.w, sum_rows(samples.w))
    Z, d, C = completed_rows(backend, samples, Z, d, pilot.W, options)
    d = backend.clip_above(d, xp.finfo(d.dtype).max)
    for_weights = d
    if samples.has_fractional_weights is not None:  # Integer weights must act as repeated rows do.
        held_out = _distances_without_own_weight(backend, samples, d, pilot, options)
        for_weights = xp.where(samples.has_fractional_weights, held_out, d)
    c = w * _row_weights(
        backend, samples, pilot.family, for_weights, closed, has_missing=C is not None
    )
    noise = storage.in_gram(backend, Z, c)  # The variances that are only rounding.
    if pilot.target is not None:
        whitener = backend.cholesky_and_inverse(pilot.target)[1]
        noise = rotate_variances(backend, noise, adjoint(whitener))
        Z = backend.transform_rows(Z, whitener)
        C = None if C is None else backend.mm(backend.mm(whitener, C), adjoint(whitener))

    # With fewer rows than columns, work in a basis of the rows' span.
    basis = backend.row_basis(Z) if C is None and has_few_rows(Z) else None
    if basis is not None:
        Z, noise = backend.mm(Z, basis.conj()), rotate_variances(backend, noise, basis)
    dropped = samples.X.shape[-1] - Z.shape[-1]

    G, b = backend.weighted_moments(Z, c)
    G = G if C is None else G + C
    spectrum, V = eigendecomposition(backend, G, Z, c, C, storage.floor)
    least = storage.floor * spectrum[..., -1:]
    is_null = spectrum <= least + rotate_variances(backend, noise, V)
    if backend.may_be_true(is_null & (spectrum > least)):
        # Project the rounding out of the rows, as each fold would magnify it.
        P = xp.eye(G.shape[-1], dtype=G.dtype) - backend.mm(V * is_null, adjoint(V))
        Z, b = backend.mm(Z, P.mT), backend.mm(b, P.mT)
        G = backend.mm(backend.mm(P, G), P)
        C = None if C is None else backend.mm(backend.mm(P, C), P)
    index = xp.arange(Z.shape[-2], dtype=xp.int32)[:, None]
    (ends,) = backend.map_range(lambda k: (_end_of_fold(backend, w, d, index, k),), FOLDS + 1)

    def rows_of(k: A) -> A:
        in_fold: A = (index > ends[k]) & (index <= ends[k + 1])
        return in_fold

    def fold(k: A) -> tuple[A, ...]:
        """Hold out fold k. Return its variances along the training rows' eigenvectors, and those
        rows' nullity. For `"gaussian"`, also return their mean and their eigenvectors."""
        test = rows_of(k)
        G_test, b_test = backend.weighted_moments(Z, c * test)
        C_test, C_train = (None if C is None else sum_rows(w * part) * C for part in (test, ~test))
        G_test = G_test if C_test is None else G_test + C_test
        G_train, mean = G - G_test, xp.zeros_like(b)
        if options.estimates_location:  # Centre both parts at the mean of the training rows.
            c_train, c_test = sum_rows(c * ~test), sum_rows(c * test)
            mean = safe_divide(backend, b - b_test, c_train)
            G_train -= c_train * mean.mT * mean.conj()
            cross = (b_test - c_test / 2 * mean).mT * mean.conj()
            G_test -= cross + adjoint(cross)
        rows = Z - mean if loses_small_variances(G) else Z  # 64 bits do not use the rows.
        values, vectors = eigendecomposition(
            backend, G_train, rows, c * ~test, C_train, storage.floor
        )
        if loses_small_variances(G):
            variances = variances_along(backend, rows, c * test, C_test, vectors)[..., 0, :]
        else:
            variances = quadratic_forms(backend, G_test, vectors)[..., 0, :]
        nullity = (values <= least).sum(-1)
        return (variances, nullity, mean, vectors) if gaussian else (variances, nullity)

    variances, nullities, *training_fits = backend.map_range(fold, FOLDS)
    values = xp.pad(sum(variances), [(0, 0)] * (Z.ndim - 2) + [(dropped, 0)])
    nullity = xp.asarray(nullities).max(0)
    # If no fold adds to the null space, the columns cause it, and no held-out row varies there.
    has_variance = nullity > is_null.sum(-1)
    values = _average_null_space(backend, values, nullity + dropped, has_variance)
    values = _isotonic_regression(backend, values, dropped)[..., None, :]
    values = _floor_eigenvalues(backend, values, least, pilot.shrinkage)
    if pilot.family.is_likelihood:
        values = safe_divide(backend, values, sum_rows(c))
    if gaussian:

        def held_out_distances(k: A) -> tuple[A]:
            mean, vectors = (cast(Stacked[A], part)[k] for part in training_fits)
            W, test = adjoint(vectors / xp.sqrt(values[..., dropped:])), rows_of(k)
            return (xp.where(test, backend.squared_distances(Z, mean, W, wanted=test), 0),)

        held_out = xp.asarray(sum(backend.map_range(held_out_distances, FOLDS)[0]))
        values = (
            values
            * scale_from_distances(backend, samples, held_out * corrections, samples.row_counts())
            ** 2
        )

    V = V if basis is None else backend.mm(basis, V)
    if options.wide and basis is not None:
        # The least eigenvalue is that of the rows' complement, and the rest is of low rank.
        base, dtype = values[..., :1], working_dtype(samples.X)
        rows = (V * xp.sqrt(xp.maximum(values[..., dropped:] / base - 1, 0))).mT
        dense = functools.partial(matrices.dense_matrices, backend, dtype=dtype)
        return Scatter(*backend.map_members(dense, rows, xp.sqrt(base)))
    return _dense_estimate(backend, V, values, pilot.target)


def _dense_estimate(backend: Backend[A], V: A, values: A, target: A | None) -> Scatter[A]:
    """Return the estimate with this spectrum in the coordinates where `target` is the identity."""
    Q, Q_inv = _from_spectrum(backend, V, values), _from_spectrum(backend, V, divide(1, values))
    if target is not None:
        root, whitener = backend.cholesky_and_inverse(target)
        Q = backend.mm(backend.mm(root, Q), adjoint(root))
        Q_inv = backend.mm(backend.mm(adjoint(whitener), Q_inv), whitener)
    if backend.may_be_true(values < _MIN_CHOLESKY_RATIO * values[..., -1:]):
        W = _from_spectrum(backend, V, backend.rsqrt(values))
        W = _make_triangular(backend, W if target is None else backend.mm(W, whitener))
    else:
        W = backend.cholesky_and_inverse(Q)[1]
    return Scatter(hermitian(Q), hermitian(Q_inv), W)


def _make_triangular(backend: Backend[A], W: A) -> A:
    """Rotate any whitener into the lower-triangular one, by a QL factorisation.

    A Cholesky factor of Q would square the condition number.
    """
    lower = adjoint(backend.row_coordinates(adjoint(W)[..., ::-1, :]))[..., ::-1, ::-1]
    triangular: A = lower * backend.xp.sign(diagonal(lower)).mT
    return triangular


def _from_spectrum(backend: Backend[A], V: A, values: A) -> A:
    """Return the Hermitian matrix with these p eigenvalues.

    V may have fewer than p columns, the eigenvectors of the last values. All directions orthogonal
    to them then get the first value.
    """
    p, count = V.shape[-2:]
    base = values[..., :1] * (count < p)
    within_V = backend.mm(V * (values[..., -count:] - base), adjoint(V))
    matrix: A = within_V + base * backend.xp.eye(p, dtype=V.dtype)
    return matrix


def closed_market_rows(backend: Backend[A], samples: Samples[A], centre: A) -> A:
    """Tell which rows look like days on which some markets are closed.

    Such a row is near the location, so Tyler's weight would let it dominate the markets that are
    open. It has an exact 0. Or, as in returns less a constant, two or more of its entries, and at
    least half, equal the centre. Only columns with entries on both sides count, so flags do not.
    """
    X, counted = samples.X, True if samples.counted is None else samples.counted
    zeros = (X == 0) & counted & is_two_sided(backend, samples, 0 * centre)
    at_centre = (centre == X) & counted & is_two_sided(backend, samples, centre)
    count, least = (
        at_centre.sum(-1, backend.xp.int32, keepdims=True),
        max(2, (X.shape[-1] + 1) // 2),
    )
    closed: A = zeros.any(-1, keepdims=True) | (count >= least)
    return closed


def _distances_without_own_weight(
    backend: Backend[A], samples: Samples[A], d: A, pilot: ShrunkFit[A], options: Options
) -> A:
    """Return the rows' squared distances, free of the effect of their own sample weights.

    A heavy row is nearer to the pilot than a light one, so its sample weight would count twice. So
    each row is left out, by Sherman and Morrison's formula. Where the family fixes the scale of d,
    the row is then put back at the typical weight. With equal weights, d then stays as it is, or
    for Tyler's estimator grows by a common multiple.
    """
    w = safe_divide(backend, samples.w, sum_rows(samples.w))
    removed = w if pilot.family.scale_free else w - sum_rows(w * w)
    leverages = row_coefficients(backend, samples, d, pilot, options) * d
    remainder = 1 - safe_divide(backend, leverages, w) * removed
    held_out = d / backend.xp.maximum(remainder, rank_tolerance(d.dtype))
    return backend.clip_above(held_out, backend.xp.finfo(d.dtype).max)


def _row_weights(
    backend: Backend[A], samples: Samples[A], family: Family, d: A, closed: A, has_missing: bool
) -> A:
    """Return the family's weight u(d) for each row, from its squared distance under the pilot."""
    k = samples.row_counts() if has_missing else samples.X.shape[-1]
    reals = reals_per_entry(samples.X)
    if not family.scale_free:
        return family.weight(reals * d, reals * k, backend)
    d = floor_small_distances(backend, samples, d, to_median=closed)
    u: A = backend.xp.where(d > 0, family.weight(reals * d, reals * k, backend), 0)
    return u


def _end_of_fold(backend: Backend[A], w: A, d: A, index: A, k: A) -> A:
    """Return the index of the last row in the first k folds, or −1 for k = 0.

    The folds are consecutive rows of equal total weight. A run of equal rows, recognised by their
    distances d, stays in one fold, as one row with their total weight would.
    """
    xp = backend.xp
    last = backend.quantile_row(w, xp.asarray(k, d.dtype) / FOLDS)
    d_last = xp.where(index == last, d, 0).sum(-2, keepdims=True)
    differs = abs(d - d_last) > ROUNDING_SLACK * xp.finfo(w.dtype).eps * d_last
    following = xp.where((index > last) & (w > 0) & differs, index, len(index))
    end: A = xp.where(k == 0, 0, following.min(-2, keepdims=True)) - 1
    return end


def _average_null_space(backend: Backend[A], values: A, nullity: A, has_variance: A) -> A:
    """Replace the first `nullity` values by their mean: a null space has no special direction.

    Unless `has_variance` holds, that mean is only rounding, and 0 is taken.
    """
    xp = backend.xp
    null = xp.arange(values.shape[-1]) < nullity
    mean = (values * null).sum(-1, keepdims=True) / xp.maximum(nullity, 1).astype(values.dtype)
    averaged: A = xp.where(null, mean * has_variance, values)
    return averaged


def _isotonic_regression(backend: Backend[A], values: A, tied: int) -> A:
    """Return the nearest nondecreasing sequence: max over j ≤ i of min over k ≥ i of mean(j..k).

    The first `tied` values are known to be equal, and are pooled to save time and memory.
    """
    xp, skipped = backend.xp, max(tied - 1, 0)
    values = values[..., skipped:]
    sizes = np.r_[skipped + 1, np.ones(values.shape[-1] - 1)].astype(values.dtype)
    ends, values = xp.asarray(sizes.cumsum()), values * sizes
    counts = ends - (ends - sizes)[:, None]
    sums = xp.where(counts > 0, values[..., None], 0).sum(-2)  # `cumsum` exports 64-bit integers.
    means = (sums[..., None, :] - (sums - values)[..., None]) / xp.maximum(counts, 1)
    least = -backend.cummax(-means[..., ::-1], -1)[..., ::-1]
    monotone: A = xp.where(counts > 0, least, -xp.inf).max(-2)
    first = xp.broadcast_to(monotone[..., :1], (*monotone.shape[:-1], skipped))
    return xp.concatenate([first, monotone], -1)


def _floor_eigenvalues(backend: Backend[A], values: A, threshold: A, shrinkage: A) -> A:
    """Make the eigenvalues positive, where the rows vary by no more than `threshold`.

    Such a direction gets what linear shrinkage gives it, but no more than the smallest other value.
    """
    xp = backend.xp
    varies = values > threshold
    least = xp.where(varies, values, xp.inf).min(-1, keepdims=True)
    floor = xp.minimum(least, shrinkage * values.mean(-1, keepdims=True))
    positive: A = xp.where(varies, values, floor)
    return positive
