"""Quantiles and tail shares of weighted distances."""

from typing import NamedTuple

import numpy as np


class Counts(NamedTuple):
    """Weights as numbers of rows."""

    rows: np.ndarray
    """How many rows each row stands for."""
    single: np.ndarray
    """How much of that is one observation."""

    @property
    def total(self) -> float:
        return float(self.rows.sum())


def counts_of(weights: np.ndarray) -> Counts:
    """Whole weights are repeats. Others weigh single rows, of which (Σw)²/Σw² count."""
    if (weights == np.rint(weights)).all():
        return Counts(weights, np.minimum(weights, 1))
    shares = weights / weights.max()
    rows = shares * (shares.sum() / (shares * shares).sum())
    return Counts(rows, rows)


def rank_table(d: np.ndarray, counts: Counts) -> np.ndarray:
    """Return the distances in increasing order, over their ranks from 1 for the largest.

    A repeated row has its first and its last rank.
    """
    order = np.flatnonzero(counts.rows)
    order = order[np.argsort(d[order])]
    rows, one = counts.rows[order], counts.single[order]
    last = np.cumsum(rows[::-1])[::-1] + (1 - one) / 2
    table = np.stack([np.minimum(d[order], np.finfo(float).max), last])
    if (rows > one).any():
        table = table.repeat(2, axis=1)
        table[1, 1::2] -= rows - one
    return table


def distance_at_rank(table: np.ndarray, rank: float) -> float:
    """Return the distance that has this rank."""
    return float(np.interp(-rank, -table[1], table[0]))


def ranks_of(table: np.ndarray, d: np.ndarray, total: float) -> np.ndarray:
    """Return the ranks of new distances, from 1 to total + 1. A tie takes the later rank."""
    ranks = np.interp(-d, -np.r_[table[0, ::-1], 0], np.r_[table[1, ::-1], total + 1], left=1)
    return np.asarray(np.clip(ranks, 1, total + 1))
