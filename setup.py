"""Compiles the modules whose first line is `# cython: ...`. Everything else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Cython's support code, compiled once instead of into every module: it is most of each one's size.
RUNTIME = "pcaps._runtime"
DIRECTIVES = {
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    "auto_pickle": False,
}

extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        include_dirs=["."],
        extra_compile_args=["-O3", "-g0"],
    )
    for package in ("pcaps", "itch", "rebuild", "lynxbook")
    for path in sorted(Path(package).rglob("*.py"))
    if path.read_bytes().startswith(b"# cython:")
]

setup(
    ext_modules=cythonize(
        [Extension(RUNTIME, [f"build/c/{RUNTIME}.c"], extra_compile_args=["-O2", "-g0"]), *extensions],
        build_dir="build/c",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=RUNTIME,
        quiet=True,
        cache="CYTHON_CACHE_DIR" in os.environ,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
