"""Where the kernel cannot be built or XLA refuses it, the library must work without it."""

import runpy
import sys
import sysconfig
import types

import pytest
from formulas import TESTS, run_python

pytestmark = pytest.mark.kernel

# This kernel's handler reports no version of the FFI, which XLA refuses as it does a newer one.
REFUSED = """
import ctypes, sys, types, warnings
import jax
from jax._src.xla_bridge import backends_are_initialized

handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(lambda call_frame: None)
sys.modules["tyler_jax._cpu.kernel_baseline"] = types.SimpleNamespace(
    widths=lambda: ["baseline"] * 2, connect=lambda blas: jax.ffi.pycapsule(handler)
)
if started := sys.argv[1] == "started":
    jax.devices()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", RuntimeWarning)
    import tyler_jax as tj
assert backends_are_initialized() == started and not tj.has_cpu_kernel()
assert tj.spatial_median([[1.0], [2.0], [7.0]]).tolist() == [2.0]
print(*(warning.message for warning in caught))
"""


@pytest.mark.parametrize("back_end", ["started", "not started"])
def test_a_kernel_that_xla_refuses_gives_one_warning_and_the_jax_program(back_end):
    output = run_python("-c", REFUSED, back_end)
    assert output.count("XLA refused") == 1
    assert "API version" in output and "Upgrade JAX" in output


def setup_arguments(monkeypatch, free_threaded):
    """Run `setup.py` with a stand-in for setuptools, and return the arguments of its `setup`."""
    arguments, get = {}, sysconfig.get_config_var
    setuptools = types.SimpleNamespace(
        setup=arguments.update, Extension=lambda name, *_, **__: name
    )
    monkeypatch.setitem(sys.modules, "setuptools", setuptools)
    monkeypatch.setitem(
        sys.modules, "setuptools.command.build_ext", types.SimpleNamespace(build_ext=object)
    )
    monkeypatch.setattr(
        sysconfig, "get_config_var", lambda k: free_threaded if k == "Py_GIL_DISABLED" else get(k)
    )
    runpy.run_path(str(TESTS.parent / "setup.py"), run_name="__main__")
    return arguments


def test_a_free_threaded_python_gets_no_kernel_and_no_stable_abi(monkeypatch):
    assert setup_arguments(monkeypatch, free_threaded=0)["ext_modules"]
    arguments = setup_arguments(monkeypatch, free_threaded=1)
    assert not arguments["ext_modules"] and not arguments["options"]
    monkeypatch.setenv("TYLER_JAX_REQUIRE_KERNEL", "1")
    with pytest.raises(SystemExit, match="free-threaded"):
        setup_arguments(monkeypatch, free_threaded=1)
