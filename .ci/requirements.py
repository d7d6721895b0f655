"""Print the requirements of CI's checks: with the argument `cxx` for C++, or `python` for the rest.

The C++ checks start before the project is installed, so their tools get a separate environment.
"""

import pathlib
import sys
import tomllib

CXX_TOOLS = ("clang-format", "clang-tidy", "setuptools", "ziglang")

settings = tomllib.loads(pathlib.Path("pyproject.toml").read_text())
extras = settings["project"]["optional-dependencies"]
listed = extras["flax"] + extras["benchmarks"] + extras["dev"]
wanted = [r for r in listed if not r.startswith("tyler-jax")]
groups = {
    # The build's own requirements bring jaxlib's headers.
    "cxx": settings["build-system"]["requires"] + [r for r in wanted if r.startswith(CXX_TOOLS)],
    "python": [r for r in wanted if not r.startswith(CXX_TOOLS)],
}
print(*groups[sys.argv[1]], sep="\n")
