"""Nonlinear shrinkage: the eigenvalues are what held-out rows show along the eigenvectors."""

from typing import Any, NamedTuple

from .._core.options import Options
from .._families import Family
from .._linalg.dense import adjoint, hermitian, rank_tolerance
from .._normalization import gaussian_scale
from .._thresholds import ROUNDING_SLACK
from .coordinates import Scatter
from .samples import Samples, ratio

FOLDS = 5  # Ten take twice as long, and are no better in simulation or on returns.
_SHORTEST = 0.1  # Of the median distance. A row nearer the centre has a direction of little use.


class Pilot(NamedTuple):
    """A fit with linear shrinkage, and the rows about its centre."""

    Z: Any
    W: Any
    shrinkage: Any
    family: Family
    target: Any
    """None for the identity."""


def cross_validated(backend: Any, samples: Samples, pilot: Pilot, options: Options) -> Scatter:
    """Return the estimate, at the family's own scale unless `"gaussian"` is asked for."""
    xp, Z, gaussian = backend.xp, pilot.Z, options.normalize == "gaussian"
    has_gaps = options.nan_policy == "marginalize" and samples.counted is not None
    w, unseen = ratio(backend, samples.w, _sum(samples.w)), 0
    if has_gaps:
        Z, unseen = backend.impute(Z, samples.counted, w, pilot.W)
    d = backend.squared_distances(Z, xp.zeros_like(Z[..., :1, :]), pilot.W, True)
    d = backend.clip_above(d, xp.finfo(d.dtype).max)
    c = w * _row_weights(backend, samples, pilot, d, has_gaps)
    if pilot.target is not None:
        root, whitener = backend.cholesky_and_inverse(pilot.target)
        Z, unseen = (
            backend.transform_rows(Z, whitener),
            backend.mm(backend.mm(whitener, unseen), adjoint(whitener)),
        )

    # Fewer rows than columns need only the coordinates of their span.
    span = None if has_gaps else backend.row_basis(Z)
    Z = Z if span is None else backend.mm(Z, span.conj())
    absent = samples.X.shape[-1] - Z.shape[-1]

    G, b = backend.weighted_moments(Z, c)
    total = _sum(c)
    spectrum, V = backend.eigh(G + unseen)
    noise = rank_tolerance(spectrum.dtype) * spectrum[..., -1:]
    numbers = xp.arange(Z.shape[-2], dtype=xp.int32)[:, None]
    (ends,) = backend.map_range(lambda k: (_end_of_fold(backend, w, d, numbers, k),), FOLDS + 1)

    def rows_of(k: Any) -> Any:
        return (numbers > ends[k]) & (numbers <= ends[k + 1])

    def fold(k: Any) -> tuple[Any, ...]:
        inside = rows_of(k)
        (G_in, b_in), a_in = backend.weighted_moments(Z, c * inside), _sum(c * inside)
        G_in += _sum(w * inside) * unseen
        G_out, mean = G + unseen - G_in, xp.zeros_like(b)
        if options.location is not None:
            a_out = _sum(c * ~inside)
            mean = ratio(backend, b - b_in, a_out)
            G_out -= a_out * mean.mT * mean.conj()
            cross = (b_in - a_in / 2 * mean).mT * mean.conj()
            G_in -= cross + adjoint(cross)
        values, vectors = backend.eigh(G_out)
        held = (vectors.conj() * backend.mm(G_in, vectors)).real.sum(-2)
        nulls = (values <= noise).sum(-1, keepdims=True)
        return held, nulls, mean, vectors if gaussian else None

    held, nulls, means, vectors = backend.map_range(fold, FOLDS)
    held = xp.pad(sum(held), [(0, 0)] * (Z.ndim - 2) + [(absent, 0)])
    values = _isotonic_regression(
        backend, _average_null_space(backend, held, xp.asarray(nulls).max(0) + absent)
    )
    values = _floor_eigenvalues(backend, values[..., None, :], pilot.shrinkage)
    if pilot.family.is_likelihood:
        values = ratio(backend, values, total)
    if gaussian:

        def held_out(k: Any) -> tuple[Any]:
            W, inside = adjoint(vectors[k] / xp.sqrt(values[..., absent:])), rows_of(k)
            return (xp.where(inside, backend.squared_distances(Z, means[k], W, wanted=inside), 0),)

        values = values * _gaussian_factor(
            backend, samples, sum(backend.map_range(held_out, FOLDS)[0])
        )

    V = V if span is None else backend.mm(span, V)
    Q, Q_inv = (_with_eigenvalues(backend, V, some) for some in (values, 1 / values))
    if pilot.target is not None:
        Q = backend.mm(backend.mm(root, Q), adjoint(root))
        Q_inv = backend.mm(backend.mm(adjoint(whitener), Q_inv), whitener)
    return Scatter(hermitian(Q), hermitian(Q_inv), backend.cholesky_and_inverse(Q)[1])


def _with_eigenvalues(backend: Any, V: Any, values: Any) -> Any:
    """V has the eigenvectors of the last values. All other directions get the first."""
    p, count = V.shape[-2:]
    rest = values[..., :1] * (count < p)
    return backend.mm(V * (values[..., -count:] - rest), adjoint(V)) + rest * backend.xp.eye(
        p, dtype=V.dtype
    )


def _sum(a: Any) -> Any:
    return a.sum(-2, keepdims=True)


def _row_weights(backend: Any, samples: Samples, pilot: Pilot, d: Any, has_gaps: bool) -> Any:
    """Return the family's u(d)."""
    k, m = samples.row_counts() if has_gaps else pilot.Z.shape[-1], 1 + (pilot.Z.dtype.kind == "c")
    if pilot.family.scale_free:
        d = backend.xp.maximum(d, _SHORTEST * samples.medians(backend, d, d > 0))
        return backend.xp.where(d > 0, pilot.family.weight(m * d, m * k, backend), 0)
    return pilot.family.weight(m * d, m * k, backend)


def _end_of_fold(backend: Any, w: Any, d: Any, numbers: Any, k: Any) -> Any:
    """Return the last row of the first k folds, which have equal weights.

    A run of equal rows, known by their distances, stays in one fold, as one row of its weight does.
    """
    xp = backend.xp
    last = backend.quantile_row(w, xp.asarray(k, d.dtype) / FOLDS)
    there = xp.where(numbers == last, d, 0).sum(-2, keepdims=True)
    differs = (
        (numbers > last)
        & (w > 0)
        & (abs(d - there) > ROUNDING_SLACK * xp.finfo(w.dtype).eps * there)
    )
    return xp.where(k == 0, 0, xp.where(differs, numbers, len(numbers)).min(-2, keepdims=True)) - 1


def _average_null_space(backend: Any, values: Any, count: Any) -> Any:
    """Average the first values: within a null space no direction is special."""
    null = backend.xp.arange(values.shape[-1]) < count
    mean = (values * null).sum(-1, keepdims=True) / backend.xp.maximum(count, 1).astype(
        values.dtype
    )
    return backend.xp.where(null, mean, values)


def _isotonic_regression(backend: Any, values: Any) -> Any:
    """Return the isotonic regression: the max over j ≤ i of the min over k ≥ i of mean(j..k)."""
    xp, places = backend.xp, backend.xp.arange(values.shape[-1], dtype=values.dtype)
    counts = places - places[:, None] + 1
    sums = xp.where(counts > 0, values[..., None], 0).sum(-2)  # `cumsum` exports 64-bit integers.
    means = (sums[..., None, :] - (sums - values)[..., None]) / xp.maximum(counts, 1)
    least = -backend.cummax(-means[..., ::-1], -1)[..., ::-1]
    return xp.where(counts > 0, least, -xp.inf).max(-2)


def _floor_eigenvalues(backend: Any, values: Any, shrinkage: Any) -> Any:
    """Give a direction in which no row varies what the pilot gave it, or the next value if less."""
    xp = backend.xp
    varies = values > rank_tolerance(values.dtype) * values[..., -1:]
    least = xp.where(varies, values, xp.inf).min(-1, keepdims=True)
    return xp.where(varies, values, xp.minimum(least, shrinkage * values.mean(-1, keepdims=True)))


def _gaussian_factor(backend: Any, samples: Samples, d: Any) -> Any:
    X, w = samples.X, None if samples.equal else samples.w
    reals = 1 + (X.dtype.kind == "c")
    return (
        gaussian_scale(backend, backend.xp.sqrt(d), w, samples.row_counts(), X.shape[-1], reals)
        ** 2
    )
