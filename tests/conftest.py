import gc
import os

import hypothesis
import jax
import pytest

import tyler_jax as tj
from tyler_jax._dispatch import layout, programs

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The suite is bound by compilation. CI's examples and benchmarks run the optimised code.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # For the tests' own processes.
jax.config.update("jax_traceback_in_locations_limit", 0)  # Lowering is quicker without them.
if jax.__version__.startswith("0.10."):  # Its older code generator is three times as quick.
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"  # No core is idle.
gc.set_threshold(100_000)  # Tracing makes many objects, and frequent collections cost it a fifth.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        choices=["kernel", "jax", "accelerator", "tpu"],
        default="jax" if os.getenv("TYLER_JAX_CPU_KERNEL") == "0" else "kernel",
        help="what the CPU runs: the kernel, its own JAX program, a GPU's or a TPU's",
    )


def pytest_collection_modifyitems(config, items):
    """Tests marked `kernel` are about it, and need no second run under another back end."""
    if config.getoption("backend") != "kernel":
        items[:] = [item for item in items if not item.get_closest_marker("kernel")]


@pytest.fixture
def use(monkeypatch):
    """Return a function that switches the back end."""

    def switch(name):
        monkeypatch.setattr(layout, "default_cpu_program", lambda: name)
        monkeypatch.setenv("TYLER_JAX_CPU_KERNEL", "1" if name == "kernel" else "0")
        assert name != "kernel" or tj.has_cpu_kernel(), "Build the kernel, or pass --backend=jax."

    return switch


@pytest.fixture(autouse=True)
def backend(request, use, monkeypatch):
    name = request.config.getoption("backend")
    if name != "kernel":
        use(name)
    return name


@pytest.fixture
def one_length(monkeypatch):
    """Pad all small tables to 512 rows, so that their row counts share compiled programs."""
    monkeypatch.setattr(programs, "_FREE_ROWS", 512)


@pytest.fixture
def in_32_bits():
    with jax.enable_x64(False):
        yield
