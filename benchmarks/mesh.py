"""Print the bytes that a step sums across four CPU devices with sharded rows: N P [N P ...]."""

import functools
import json
import sys

import jax
from jax.sharding import NamedSharding, PartitionSpec

import tyler_jax as tj

from .collectives import exchanges


def bytes_per_step(variant: str, n: int, p: int) -> int:
    """Return the bytes that one step exchanges, read from the compiled program without a run."""
    rows = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
    X = jax.ShapeDtypeStruct((n, p), "float64", sharding=rows)
    program = jax.jit(functools.partial(tj.solve, variant=variant)).lower(X).compile()
    # Depth 1 is the loop over rounds, and 2 that over steps. Each rare branch counts once.
    return sum(e.bytes for e in exchanges(program.as_text()) if e.loop_depth >= 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    sizes = list(map(int, sys.argv[1:]))
    rows = [
        {"n": n, "p": p, "bytes": {v: bytes_per_step(v, n, p) for v in ("auto", "gafw")}}
        for n, p in zip(sizes[::2], sizes[1::2], strict=True)
    ]
    print(json.dumps(rows))
