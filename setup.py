"""Build the CPU kernel, once for each vector width. Without a compiler, build nothing."""

import copy
import importlib.util
import os
import pathlib
import runpy
import sysconfig

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = pathlib.Path("tyler_jax/_cpu")
THRESHOLDS = "tyler_jax/_thresholds.py"
FLAGS = ["-std=c++17", "-O2", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fvisibility=hidden"]
WIDTHS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    WIDTHS["avx2"] = ["-mavx2", "-mfma"]
    WIDTHS["avx512"] = [*WIDTHS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]


def thresholds() -> str:
    """Return `thresholds.h`, which gives the kernel the JAX program's own values."""
    lines = [
        f"constexpr {'long' if type(value) is int else 'double'} {name} = {value!r};"
        for name, value in runpy.run_path(THRESHOLDS).items()
        if name.isupper()
    ]
    return "\n".join(["#pragma once", "namespace tyler::shared {", *lines, "}", ""])


class BuildApart(build_ext):
    """The modules share their source, so each needs a folder of its own for objects."""

    def build_extensions(self) -> None:
        self.parallel = os.cpu_count()
        os.makedirs(self.build_temp, exist_ok=True)
        pathlib.Path(self.build_temp, "thresholds.h").write_text(thresholds())
        self.compiler.add_include_dir(self.build_temp)
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        apart = copy.copy(self)
        apart.build_temp = os.path.join(self.build_temp, ext.name)
        build_ext.build_extension(apart, ext)


def kernel(width: str, headers: pathlib.Path) -> Extension:
    return Extension(
        f"tyler_jax._cpu.kernel_{width}",
        [str(FOLDER / "binding/module.cc")],
        depends=[THRESHOLDS, *sorted(map(str, FOLDER.rglob("*.h")))],
        include_dirs=[str(FOLDER)],
        define_macros=[("TYLER_INIT", f"PyInit_kernel_{width}")],
        extra_compile_args=[*FLAGS, *WIDTHS[width], "-isystem", str(headers)],
        language="c++",
        py_limited_api=True,
        optional=True,
    )


if __name__ == "__main__":
    jaxlib = importlib.util.find_spec("jaxlib")
    folders = [pathlib.Path(jaxlib.origin).parent / "include"] if jaxlib and jaxlib.origin else []
    setup(
        ext_modules=[kernel(width, headers) for headers in folders for width in WIDTHS],
        cmdclass={"build_ext": BuildApart},
        options={"bdist_wheel": {"py_limited_api": "cp311"}},
    )
