"""Which assets of a panel of returns can be fitted, as they enter and leave."""

import numpy as np


def since_listing(X: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Keep the returns of each asset's current listing. One that has left has none."""
    current = np.logical_and.accumulate(active[::-1])[::-1]
    return X if current.all() else np.where(current, X, np.nan)


def has_enough_history(counts: np.ndarray, min_observations: int | None) -> np.ndarray:
    """Return the assets that have enough returns.

    With few more returns than there are assets, the others explain a new one almost exactly, and
    an optimiser takes that for a hedge. So the default asks for twice as many, where half of the
    longest history is not fewer.
    """
    if min_observations is not None:
        return np.asarray(counts >= min_observations)
    peers = (counts[None] >= counts[:, None]).sum(1)
    return np.asarray((counts > 1) & (counts >= np.minimum(2 * (peers + 1), counts.max() / 2)))


def asset_to_drop(observed: np.ndarray, kept: np.ndarray) -> int | None:
    """Return the asset to give up where gaps leave no estimator, or None if there are no gaps.

    Of those that hardly overlap with another, the one whose returns ended first has probably left.
    """
    assets = np.flatnonzero(kept)
    seen = observed[observed[:, assets].any(1)][:, assets]
    if seen.all():
        return None
    apart = (seen.T.astype(float) @ seen <= 1).any(1)
    ends = len(seen) - seen[::-1].argmax(0)
    return int(assets[np.lexsort((seen.sum(0), np.where(apart, ends, np.inf)))[0]])
