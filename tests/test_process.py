"""No process hangs or aborts, and none is left in another floating-point mode."""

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
        "daemons auto 700 300 100000",
        "daemons fpi 60 4 1",
        "subnormals_after_a_fork auto",
        "subnormals_after_a_fork fpi",
        "little_memory",
    ],
)
def test_it_ends_with_status_0(scenario):
    run_python(TESTS / "process_scenarios.py", *scenario.split())
