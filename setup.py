"""Build the CPU kernel, once for each SIMD instruction set.

The kernel is optional, so an install succeeds without a compiler. With
`TYLER_JAX_REQUIRE_KERNEL=1`, which the wheels set, a module that cannot be built is an error.
A free-threaded Python gets no kernel, as it lacks the stable ABI that the kernel is written for.
"""

import copy
import importlib.util
import os
import pathlib
import runpy
import sysconfig

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

REQUIRE_KERNEL = os.environ.get("TYLER_JAX_REQUIRE_KERNEL") == "1"
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
FOLDER = pathlib.Path("tyler_jax/_cpu")
THRESHOLDS = "tyler_jax/_thresholds.py"
FLAGS = ["-std=c++17", "-O2", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fvisibility=hidden"]
# Otherwise the speed changes by several percent with where the linker happens to put a hot loop.
FLAGS += ["-falign-functions=64", "-falign-loops=32"]
WIDTHS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    WIDTHS["avx2"] = ["-mavx2", "-mfma"]
    WIDTHS["avx512"] = [*WIDTHS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]


def thresholds() -> str:
    """Return the text of `thresholds.h`, which gives C++ the constants of `_thresholds.py`."""
    lines = [
        f"constexpr {'long' if type(value) is int else 'double'} {name} = {value!r};"
        for name, value in runpy.run_path(THRESHOLDS).items()
        if name.isupper()
    ]
    return "\n".join(["#pragma once", "namespace tyler::shared {", *lines, "}", ""])


class BuildKernels(build_ext):
    """Compile the modules in parallel, each in its own folder, as they share one source file."""

    def build_extensions(self) -> None:
        self.parallel = os.cpu_count()
        os.makedirs(self.build_temp, exist_ok=True)
        pathlib.Path(self.build_temp, "thresholds.h").write_text(thresholds())
        self.compiler.add_include_dir(self.build_temp)
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, ext.name)
        build_ext.build_extension(builder, ext)


def xla_headers() -> pathlib.Path | None:
    """Return the folder in which jaxlib keeps XLA's FFI headers, or None if there is none."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        return None
    folder = pathlib.Path(jaxlib.origin).parent / "include"
    return folder if (folder / "xla/ffi/api").is_dir() else None


def kernel(width: str, headers: pathlib.Path) -> Extension:
    """Describe the extension module for one of `WIDTHS`."""
    return Extension(
        f"tyler_jax._cpu.kernel_{width}",
        [str(FOLDER / "binding/module.cc")],
        depends=[THRESHOLDS, *sorted(map(str, FOLDER.rglob("*.h")))],
        include_dirs=[str(FOLDER)],
        define_macros=[("TYLER_INIT", f"PyInit_kernel_{width}")],
        extra_compile_args=[*FLAGS, *WIDTHS[width], "-isystem", str(headers)],
        language="c++",
        py_limited_api=True,
        optional=not REQUIRE_KERNEL,
    )


if __name__ == "__main__":
    if FREE_THREADED and REQUIRE_KERNEL:
        raise SystemExit(
            "TYLER_JAX_REQUIRE_KERNEL=1, but the kernel cannot be built for a free-threaded "
            "Python. Unset the variable, or use a Python with the GIL."
        )
    headers = None if FREE_THREADED else xla_headers()
    if headers is None and REQUIRE_KERNEL:
        raise SystemExit(
            "TYLER_JAX_REQUIRE_KERNEL=1, but jaxlib's headers are missing. "
            "Install jaxlib in the build environment."
        )
    setup(
        ext_modules=[kernel(width, headers) for width in WIDTHS] if headers else [],
        cmdclass={"build_ext": BuildKernels},
        options={} if FREE_THREADED else {"bdist_wheel": {"py_limited_api": "cp311"}},
    )
