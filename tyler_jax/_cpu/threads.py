"""Tell the kernel of the limits on its threads that only Python can see."""

import math
import pathlib
from collections.abc import Iterator
from types import ModuleType


def _quotas(root: pathlib.Path) -> Iterator[float]:
    """Yield the cores' worth of time that each cgroup above this process allows."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        group = pathlib.PurePosixPath(name.lstrip("/"))
        # A container may see its own group at the mount point, under none of these names.
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / level
            try:
                time, period = " ".join((folder / file).read_text() for file in files).split()
            except OSError:
                continue
            if time.isdecimal():  # No limit is "max" or -1.
                yield int(time) / int(period)


def cgroup_quota(root: pathlib.Path = pathlib.Path("/")) -> int | None:
    """Return the CPU quota of this process in whole cores, if it has one."""
    try:
        return math.ceil(min(_quotas(root)))
    except (OSError, ValueError):
        return None


def connect(kernel: ModuleType) -> None:
    """Pass on the cgroup's quota, and let `threadpoolctl` find the kernel if that is installed."""
    if quota := cgroup_quota():
        kernel.set_quota(quota)
    try:
        from threadpoolctl import LibController, register
    except ImportError:
        return

    class Controller(LibController):
        # Whoever limits BLAS means the threads of dense products, and ours are such.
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
