"""Settings that make the suite strict and quick, and the choice of back end."""

import functools
import gc
import os

# Idle BLAS and OpenMP threads spin by default, on cores that the other test process needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import hypothesis
import jax
import pytest
import threadpoolctl
import tpu_errors

import tyler_jax as tj
from tyler_jax._dispatch import kernel_calls, programs

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
# NumPy's BLAS computes the references. The kernel and XLA call SciPy's, which stays threaded.
for library in threadpoolctl.ThreadpoolController().lib_controllers:
    if "numpy.libs" in library.filepath:
        library.set_num_threads(1)
gc.set_threshold(100_000)  # Tracing makes many objects, and frequent collections cost it a fifth.

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

RUN_ONCE = {
    "kernel": "needs the C++ kernel",
    "front_end": "tests input handling, messages or an estimator, which are NumPy around a solve",
    "backend_independent": "runs the same code whichever back end is chosen",
}
OTHER_MARKERS = {
    "all_backends": "runs on every back end, though its module is marked to run once",
    "also_on_gpu": "runs with --backend=gpu too, though it is marked `kernel`",
    "smoke": "is on the short list that CI runs with --backend=tpu",
    "slow": "compiles a whole model, and so runs only with --slow",
    "tpu_errors": "needs the errors of a TPU's functions, and so runs only with --backend=tpu",
    "xla_defaults": "needs XLA's optimisations, and so runs only with --xla-defaults",
}


def compile_quickly():
    """Turn XLA's optimisations off, also in child processes, as compilation bounds the suite."""
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    # These passes copy a loop's body to count its trips, which takes half of the time to compile
    # nested loops. They change no arithmetic.
    flags = [
        "--xla_disable_hlo_passes="
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
    ]
    if jax.__version__.startswith("0.10."):
        # This version's older code generator is three times as quick. In one piece, its programs
        # also hold few memory mappings, so the library can keep many more for later tests.
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
        programs.MAX_PROGRAMS *= 4
    os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys([*os.getenv("XLA_FLAGS", "").split(), *flags]))


def choose_device(backend):
    """Make the CPU the default device, also in child processes, unless a GPU is to be tested."""
    if backend != "gpu":
        jax.config.update("jax_platforms", "cpu")
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif jax.default_backend() in ("cpu", "tpu"):
        raise pytest.UsageError("--backend=gpu needs a GPU as JAX's default device.")


def call_with_large_frame(function):
    """Call a function from a frame so large that Python allocates 2 MB of stack at once.

    Python otherwise maps and unmaps 16 kB whenever a call crosses the end of its stack. JAX's
    deeply nested calls cross it often, which makes tracing about 10% slower.
    """
    return function()


call_with_large_frame.__code__ = call_with_large_frame.__code__.replace(co_stacksize=2**17)


def pytest_itemcollected(item):
    item.runtest = functools.partial(call_with_large_frame, item.runtest)


def pytest_configure(config):
    for name, meaning in (RUN_ONCE | OTHER_MARKERS).items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    if config.getoption("backend") == "tpu":
        tpu_errors.install()
    if not config.getoption("xla_defaults"):
        compile_quickly()
    choose_device(config.getoption("backend"))


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        choices=["kernel", "jax", "accelerator", "tpu", "gpu"],
        default="jax" if os.getenv("TYLER_JAX_CPU_KERNEL") == "0" else "kernel",
        help="what the CPU runs: the kernel, its JAX program, a GPU's, or a TPU's with its errors. "
        "With gpu, the tests run on a real GPU",
    )
    parser.addoption("--slow", action="store_true", help="add the tests that compile whole models")
    parser.addoption(
        "--xla-defaults", action="store_true", help="compile with XLA's default flags, as users do"
    )


def pytest_collection_finish():
    gc.freeze()  # The imported modules stay to the end, so no collection needs to visit them.


def pytest_sessionfinish():
    """Collect garbage once, so that pytest and Python need not search the cached programs again."""
    gc.collect()
    gc.freeze()


def pytest_collection_modifyitems(config, items):
    """Leave out the tests that are for another back end or other flags, or run only once."""
    backend = config.getoption("backend")

    def is_left_out(item):
        marks = {mark.name for mark in item.iter_markers()}
        if "xla_defaults" in marks:
            return not config.getoption("xla_defaults")
        if "slow" in marks:
            return not config.getoption("slow")
        if "tpu_errors" in marks:
            return backend != "tpu"
        if backend == "gpu":
            return "kernel" in marks and not marks & {"all_backends", "also_on_gpu"}
        return backend != "kernel" and bool(marks & RUN_ONCE.keys()) and "all_backends" not in marks

    config.hook.pytest_deselected(items=[item for item in items if is_left_out(item)])
    items[:] = [item for item in items if not is_left_out(item)]


@pytest.fixture
def use_backend(monkeypatch):
    """Return a function that switches the back end."""

    def switch(name):
        monkeypatch.setattr(kernel_calls, "default_cpu_program", lambda: name)
        monkeypatch.setenv("TYLER_JAX_CPU_KERNEL", "1" if name == "kernel" else "0")
        assert name != "kernel" or tj.has_cpu_kernel(), "Build the kernel, or pass --backend=jax."

    return switch


@pytest.fixture(autouse=True)
def backend(request, use_backend):
    """Switch to the back end that `--backend` names, and return the name of its program."""
    name = request.config.getoption("backend")
    if name == "gpu":  # The kernel stays on, as it is for a user, and the library must not pick it.
        return "accelerator"
    if name != "kernel":
        use_backend(name)
    return name


@pytest.fixture
def padded_to_512_rows(monkeypatch):
    """Pad all small tables to 512 rows, so that their row counts share compiled programs."""
    monkeypatch.setattr(programs, "_FREE_ROWS", 512)


@pytest.fixture
def in_32_bits():
    with jax.enable_x64(False):
        yield
