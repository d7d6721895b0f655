"""Copy arrays to the host, and pick out single problems, the members, of a batch."""

from collections.abc import Iterator

import numpy as np
from jax.experimental import multihost_utils

from .._inputs.advice import Advice
from .._inputs.arrays import AnyArray
from .._inputs.checks import Inputs, member_at
from .._process import wait_for
from .._runtime.host import is_local


def to_numpy(array: AnyArray) -> np.ndarray:
    """Return a whole array in NumPy. If it is sharded over several hosts, all must call this."""
    wait_for(array)
    if isinstance(array, np.ndarray) or is_local([array]) or array.is_fully_replicated:
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def member_of(given: Inputs[AnyArray], index: tuple[int, ...]) -> Inputs[np.ndarray] | None:
    """Return one member's inputs as NumPy arrays, or None if they span several hosts."""
    return member_at(given, index) if is_local(given) else None


def members_where(
    mask: np.ndarray, given: Inputs[AnyArray], advice: Advice
) -> Iterator[tuple[tuple[int, ...], Inputs[np.ndarray], str]]:
    """Yield the index, the inputs and a prefix for messages, for each member that the mask selects.

    The inputs must all be on this host.
    """
    if not mask.any():
        return
    on_host = given.map(np.asarray)
    for index in map(tuple, np.argwhere(mask).tolist()):
        prefix = f"{advice.member_name(index)}: " if index else ""
        yield index, member_at(on_host, index), prefix
