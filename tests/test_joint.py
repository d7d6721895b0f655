"""These tests cover Tyler's joint location where the iteration would cycle around a sample."""

import jax
import numpy as np
import pytest
from equations import assert_solves, true_residual
from formulas import assert_close, sample

import tyler_jax as tj

CYCLING = sample(8, 12, 2)


def draws(count, n, p, complex_=False):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((count, n, p))
    X = X + 1j * rng.standard_normal(X.shape) if complex_ else X
    return X / np.sqrt(rng.chisquare(2, (count, n, 1)))


def members_on_a_sample(X, result):
    """Return the batch members whose location is on a sample that enters the scatter equation."""
    rows = (X - np.asarray(result.location)[:, None]) @ np.asarray(result.whitener).mT
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    location_score = np.linalg.norm((rows / np.where(lengths > 0, lengths, 1)).sum(1), axis=-1)
    return np.flatnonzero((lengths == 0).any((1, 2)) & (abs(location_score - 1) < 1e-6))


@pytest.mark.parametrize(("n", "p", "complex_"), [(12, 2, False), (49, 3, False), (8, 2, True)])
def test_no_ordinary_draw_fails(n, p, complex_, backend):
    X = draws(20_000 if backend == "kernel" else 1000, n, p, complex_)
    result = tj.solve(X, location="joint")
    assert result.converged.all() and result.num_steps.max() < 400
    members, arrays = members_on_a_sample(X, result), jax.tree.map(np.asarray, result)
    assert len(members) or (n, len(X)) == (49, 1000)  # At 49 x 3 one draw in 3,000 needs it.
    for k in members[:40]:
        member = jax.tree.map(lambda a, k=k: a[k], arrays)
        assert true_residual(member, X[k], location="joint") <= member.residual


def test_the_location_score_falls_through_1_as_the_coincident_fraction_grows():
    result = assert_solves(CYCLING, location="joint")
    rows = CYCLING - np.asarray(result.location)
    others = rows[rows.any(1)]
    assert len(others) == 11

    def fit(fraction):
        Q = np.eye(2)
        for _ in range(500):
            units = others / np.sqrt((others @ np.linalg.inv(Q) * others).sum(1))[:, None]
            location_score = units.sum(0)
            score_norm = np.sqrt(location_score @ np.linalg.solve(Q, location_score))
            Q = (
                units.T @ units
                + fraction * np.outer(location_score, location_score) / score_norm**2
            )
            Q *= 2 / np.trace(Q)
        return score_norm, Q

    low, high = 0, 1
    assert fit(low)[0] > 1 > fit(high)[0]
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if fit(middle)[0] > 1 else (low, middle)
    assert_close(result.Q, fit(low)[1])


@pytest.mark.parametrize(
    "options",
    [{"variant": "gafw"}, {"nan_policy": "marginalize"}, {"weights": np.full(12, 0.3)}],
    ids=lambda options: next(iter(options)),
)
def test_other_options_find_the_same_row(options):
    assert_close(
        tj.solve(CYCLING, location="joint", **options).Q, tj.solve(CYCLING, location="joint").Q
    )


def test_in_32_bits_at_a_lower_rank_and_with_an_unreachable_tol():
    expected = tj.solve(CYCLING, location="joint")
    assert_close(assert_solves(CYCLING.astype("f4"), 1e-4, location="joint").Q, expected.Q, 1e-2)
    embedded = CYCLING @ np.array([[1.0, 0, 1], [0, 1, 2]])
    inside = assert_solves(embedded, location="joint", rank="auto")
    assert_close(np.asarray(inside.location)[:2], expected.location)
    exact = tj.solve(CYCLING, location="joint", tol=0, throw=False)
    assert exact.status == tj.Status.STALLED and exact.residual < 1e-12


@pytest.mark.parametrize(("complex_", "shrinkage"), [(False, 0.0), (True, "auto")])
def test_the_derivative_follows_the_coincident_fraction(complex_, shrinkage):
    batch = draws(1000, 8, 2, complex_) * [1, 5]
    X = batch[
        members_on_a_sample(
            batch, tj.solve(batch, weights=np.full(8, 2.0), location="joint", shrinkage=shrinkage)
        )[0]
    ]
    tangent = sample(1, 8, 2, complex_), sample(2, 8, 1)[:, 0]

    def fit(X, weights):
        result = tj.solve(X, weights=weights, location="joint", shrinkage=shrinkage, tol=1e-12)
        return result.Q[0], result.location, result.f, result.shrinkage

    both = jax.jit(lambda *primals: jax.jvp(fit, primals, tangent))
    ends = [both(X + h * tangent[0], 2 + h * tangent[1])[0] for h in (1e-6, -1e-6)]
    for slope, a, b in zip(both(X, np.full(8, 2.0))[1], *ends, strict=True):
        assert_close(slope, (a - b) / 2e-6, 1e-4)
