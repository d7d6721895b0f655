"""Solve one problem whose rows are spread over several processes.

With no arguments this starts two CPU processes on loopback. On a cluster, run on each host:

    python examples/multi_host.py --coordinator HOST:PORT --processes N --index I
"""

import argparse
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import tyler_jax as tj

ROWS, COLUMNS = 1001, 8


def work(coordinator, processes, index):
    """Join the other processes, and solve and differentiate with this process's shard."""
    jax.config.update("jax_enable_x64", True)
    local = coordinator.startswith("127.0.0.1:")
    if local:
        jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        # The defaults listen on every interface and probe for a cluster.
        coordinator_bind_address=coordinator if local else None,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))

    # Each device needs the same number of rows, so pad with rows of weight 0.
    # In a real program each process would load only its own shard.
    data = tj.datasets.student_t(0, ROWS, COLUMNS)
    padding = -ROWS % jax.device_count()
    padded = np.pad(data, ((0, padding), (0, 0)), constant_values=np.nan)
    X, weights = (
        jax.make_array_from_process_local_data(rows, np.split(whole, processes)[index])
        for whole in (padded, np.pad(np.ones(ROWS), (0, padding)))
    )

    result = tj.solve(X, variant="gafw", weights=weights)
    gradient = jax.jit(jax.grad(lambda X, w: tj.solve(X, weights=w).Q[0, 1]))(X, weights)
    slope = jax.jit(lambda g: (g * g).sum() ** 0.5)(gradient)
    print(
        f"process {index}: {result}, Q[0, 1] = {np.asarray(result.Q)[0, 1]:.9f}, slope {slope:.9f}"
    )
    jax.distributed.shutdown()


def start_two_processes():
    """Run this script in two local processes, and tell whether either failed."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", coordinator, "--index"]
    workers = [subprocess.Popen([*command, str(index)]) for index in range(2)]
    try:
        return any(worker.wait(timeout=240) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--index", type=int, default=0)
    arguments = parser.parse_args()
    sys.exit(work(**vars(arguments)) if arguments.coordinator else start_two_processes())
