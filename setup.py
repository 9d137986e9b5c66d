"""Build the Cython kernels. Everything else is in pyproject.toml.

PDISORDER_BOUNDSCHECK=1 checks every index into an array, for testing.
"""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("PDISORDER_BOUNDSCHECK") == "1"
# Without errno and traps the compiler may vectorise selects; no result changes.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
# These give the same bits one event or bin at a time and in vectors of any width.
OWN_FLAGS = {
    name: ["-ffp-contract=off"]
    for name in ("_filter", "_exposed", "_live", "_windows", "_learning")
}
# GCC would unroll the monitor's loops over eight entries first, and then fail to vectorise some.
for name in ("_kernel", "_windows"):
    OWN_FLAGS.setdefault(name, []).append("--param=max-completely-peel-times=4")
WINDOWS = sys.platform == "win32"

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts[1:]),
        [source.as_posix()],
        include_dirs=["src/pdisorder/_base"],
        depends=[header.as_posix() for header in Path("src").rglob("*.h")],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=["/O2"] if WINDOWS else FLAGS + OWN_FLAGS.get(source.stem, []),
        libraries=[] if WINDOWS else ["m"],
    )
    for source in sorted(Path("src").rglob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["src"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={
        "bdist_wheel": {"py_limited_api": "cp311"},
        "build_ext": {"parallel": os.cpu_count()},
    },
)
