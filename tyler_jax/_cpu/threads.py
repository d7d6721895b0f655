"""Pass two limits on its threads to the C++ kernel: the cgroup's CPU quota and `threadpoolctl`'s.

The kernel reads the other limits itself, in `base/cores.h`.
"""

import math
import pathlib
from collections.abc import Iterator
from types import ModuleType


def _quotas(root: pathlib.Path) -> Iterator[float]:
    """Yield the CPU quota, in cores, of this process's cgroup and of each of its ancestors."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        group = pathlib.PurePosixPath(name.lstrip("/"))
        # The last level is the mount point itself, which is where a container may see its group.
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / level
            try:
                time, period = " ".join((folder / file).read_text() for file in files).split()
            except OSError:
                continue
            if time.isdecimal():  # A group without a limit has "max" or -1.
                yield int(time) / int(period)


def cgroup_quota(root: pathlib.Path = pathlib.Path("/")) -> int | None:
    """Return the CPU quota of this process, rounded up to whole cores, or None if it has none."""
    try:
        return math.ceil(min(_quotas(root)))
    except (OSError, ValueError):
        return None


def connect(kernel: ModuleType) -> None:
    """Give the kernel the cgroup's quota, and register it with `threadpoolctl` if installed."""
    if quota := cgroup_quota():
        kernel.set_quota(quota)
    try:
        from threadpoolctl import LibController, register
    except ImportError:
        return

    class Controller(LibController):
        """Lets `threadpoolctl` read and set the kernel's number of threads."""

        # The kernel's threads compute dense products, so a limit on BLAS should apply to them.
        user_api, internal_api = "blas", "tyler_jax"
        filename_prefixes = (pathlib.Path(str(kernel.__file__)).name,)
        check_symbols = (f"PyInit_{kernel.__name__.rpartition('.')[2]}",)

        def get_num_threads(self) -> int:
            return int(kernel.threads())

        def set_num_threads(self, num_threads: int) -> None:
            kernel.set_threads(num_threads)

        def get_version(self) -> None:
            return None

    register(Controller)
