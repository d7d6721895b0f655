"""Bring a batch's arrays to the host, and pick one member."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

from .._inputs.advice import Advice
from .._inputs.checks import CORE_NDIMS, Inputs
from .._runtime.host import is_local


def to_numpy(array: Any) -> np.ndarray:
    if is_local([array]) or array.is_fully_replicated:
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def member_of(given: Inputs, index: tuple[int, ...]) -> Inputs | None:
    """Return one member's inputs as NumPy arrays, or None if they span several hosts."""
    if not is_local(given):
        return None
    batch = given.X.shape[:-2]

    def pick(a: Any, rank: int) -> np.ndarray | None:
        if a is None:
            return None
        return np.asarray(np.broadcast_to(a, batch + a.shape[a.ndim - rank :])[index])

    return Inputs(*map(pick, given, CORE_NDIMS))


def members_where(
    chosen: np.ndarray, given: Inputs, advice: Advice
) -> Iterator[tuple[tuple[int, ...], Any, str]]:
    """Yield the chosen members of local inputs: index, arrays, and the start of a message."""
    if not chosen.any():
        return
    host = Inputs(*(None if a is None else np.asarray(a) for a in given))
    for index in map(tuple, np.argwhere(chosen).tolist()):
        yield index, member_of(host, index), f"{advice.member_name(index)}: " if index else ""
