"""Rank weighted distances, for the outlier detector's threshold and p-values."""

from typing import NamedTuple

import numpy as np


class Counts(NamedTuple):
    """Sample weights, expressed as numbers of observations."""

    rows: np.ndarray
    """The number of observations that each row stands for, which may be fractional."""
    single: np.ndarray
    """The part of that number that leave-one-out removes: one repeat, or else the whole row."""

    @property
    def total(self) -> float:
        return float(self.rows.sum())


def counts_of(weights: np.ndarray) -> Counts:
    """Convert weights to numbers of observations.

    Integer weights count repeats of a row. Other weights are scaled to add up to Kish's effective
    sample size, (Σw)²/Σw².
    """
    if (weights == np.rint(weights)).all():
        return Counts(weights, np.minimum(weights, 1))
    relative = weights / weights.max()
    rows = relative * (relative.sum() / (relative * relative).sum())
    return Counts(rows, rows)


def rank_table(d: np.ndarray, counts: Counts) -> np.ndarray:
    """Return an array (2, m) of the distances in increasing order and their ranks.

    The largest distance has rank 1. A repeated row appears twice, with its last and its first rank.
    """
    order = np.flatnonzero(counts.rows)
    order = order[np.argsort(d[order])]
    rows, single = counts.rows[order], counts.single[order]
    last = np.cumsum(rows[::-1])[::-1] + (1 - single) / 2
    table = np.stack([np.minimum(d[order], np.finfo(float).max), last])
    if (rows > single).any():
        table = table.repeat(2, axis=1)
        table[1, 1::2] -= rows - single
    return table


def distance_at_rank(table: np.ndarray, rank: float) -> float:
    """Return the distance that has this rank, by interpolation in a `rank_table`."""
    return float(np.interp(-rank, -table[1], table[0]))


def ranks_of(table: np.ndarray, d: np.ndarray, total: float) -> np.ndarray:
    """Return the ranks of new distances in a `rank_table` of `total` observations.

    They run from 1 to total + 1. A distance that ties with others takes the later rank.
    """
    ranks = np.interp(-d, -np.r_[table[0, ::-1], 0], np.r_[table[1, ::-1], total + 1], left=1)
    return np.asarray(np.clip(ranks, 1, total + 1))
