"""Choose the assets that can be fitted, in a panel of returns where assets enter and leave."""

import numpy as np


def since_listing(X: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return X with NaN for all returns before an asset's current listing.

    `active` tells on which dates each asset is listed. One that is not listed on the last has no
    returns left.
    """
    current = np.logical_and.accumulate(active[::-1])[::-1]
    return X if current.all() else np.where(current, X, np.nan)


def has_enough_history(counts: np.ndarray, min_observations: int | None) -> np.ndarray:
    """Tell which assets have enough returns, given the number that each has.

    If a new asset has few more returns than there are assets, the others explain it almost exactly,
    and an optimiser takes that for a hedge. So the default asks for 2(k + 1) returns, where k
    assets have at least as many, or for half of the longest history if that is fewer.
    """
    if min_observations is not None:
        return np.asarray(counts >= min_observations)
    peers = (counts[None] >= counts[:, None]).sum(1)
    return np.asarray((counts > 1) & (counts >= np.minimum(2 * (peers + 1), counts.max() / 2)))


def asset_to_drop(observed: np.ndarray, kept: np.ndarray) -> int | None:
    """Return an asset to drop if missing returns leave no estimator, or None if none is missing.

    Among assets that share at most one date with some other, it is the one whose returns end first,
    which has probably been delisted. Otherwise it is the one with the fewest returns.
    """
    assets = np.flatnonzero(kept)
    seen = observed[observed[:, assets].any(1)][:, assets]
    if seen.all():
        return None
    lacks_overlap = (seen.T.astype(float) @ seen <= 1).any(1)
    ends = len(seen) - seen[::-1].argmax(0)
    return int(assets[np.lexsort((seen.sum(0), np.where(lacks_overlap, ends, np.inf)))[0]])
