"""The library never hangs or aborts its process, or changes its floating-point mode."""

import os
import sys

import pytest
from formulas import TESTS, run_python

pytestmark = [
    pytest.mark.kernel,
    pytest.mark.skipif(sys.platform != "linux", reason="It forks, and reads Linux's counters."),
]


@pytest.mark.parametrize(
    "scenario",
    [
        "forked_workers",
        "daemons auto 60 4 1",
        "daemons auto 700 300 200",
        "daemons fpi 60 4 1",
        "subnormals_after_a_fork auto",
        "subnormals_after_a_fork fpi",
    ],
)
def test_it_ends_with_status_0(scenario):
    run_python(TESTS / "process_scenarios.py", *scenario.split())


def test_running_out_of_memory_raises_and_does_not_abort():
    """Each thread reserves address space, so the child inherits a limit of two cores."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:2])
    try:
        run_python(TESTS / "process_scenarios.py", "little_memory")
    finally:
        os.sched_setaffinity(0, cores)
