"""Restart without a network, as libtpu looks for a cloud metadata server when JAX starts it."""

import os
import shutil
import subprocess
import sys

_SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
}
_OUTSIDE = "TYLER_JAX_OUTER_NETWORK"


def _namespace() -> str:
    return os.readlink("/proc/self/ns/net")


def is_cut_off() -> bool:
    """Tell whether `restart` made this process, in a namespace of its own with no route out."""
    if _OUTSIDE not in os.environ or os.environ[_OUTSIDE] == _namespace():
        return False
    with open("/proc/self/net/route") as routes:
        return len(routes.readlines()) <= 1


def is_possible() -> bool:
    """Tell whether this process may create a network namespace with `unshare -n`."""
    if not shutil.which("unshare"):
        return False
    return subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode == 0


def restart() -> int:
    """Run this command again with no network, and return its exit code."""
    if _OUTSIDE in os.environ:
        raise RuntimeError(f"The network is not cut off. Unset {_OUTSIDE}, and run this again.")
    settings = os.environ | _SETTINGS | {_OUTSIDE: _namespace()}
    return subprocess.call(["unshare", "-n", sys.executable, *sys.orig_argv[1:]], env=settings)
