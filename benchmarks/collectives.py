"""Read from a compiled program what its devices exchange."""

import math
import re
from typing import NamedTuple

_COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)
_ARRAY = re.compile(r"([a-z]+)(\d*)\[([\d,]*)\]")


class Exchange(NamedTuple):
    """One array that devices exchange: its entries, its bytes, and how many loops enclose it."""

    size: int
    bytes: int
    loop_depth: int


def exchanges(hlo: str) -> list[Exchange]:
    """List each array that a collective operation produces."""
    found = []
    for line in hlo.splitlines():
        if match := _COLLECTIVE.search(line):
            for _, bits, shape in _ARRAY.findall(match[1]):
                size = math.prod(int(length) for length in shape.split(",") if length)
                path = line.partition("/(")[0]  # Merged operations list their origins after it.
                found.append(Exchange(size, size * int(bits or 8) // 8, path.count("while/body")))
    return found
