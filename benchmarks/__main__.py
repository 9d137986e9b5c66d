"""Print one table. Name groups (the modules, such as paper or files) to run only those."""

import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from pdisorder._base._simd import width
from pdisorder._kernels import INSTRUCTION_SETS

from . import certify, files, growth, many, monitor, paper, power, release, serve, solve, streams

GROUPS = {
    x.__name__.split(".")[1]: x
    for x in (paper, solve, certify, streams, growth, monitor, power, many, serve, files, release)
}
PACKAGES = ("numpy", "scipy", "numba", "focus-cpt", "river")
COLUMNS = ("Work", "Time", "Error", "Peak", "Against", "Its time", "Its error", "Ratio", "Target")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main(names: list[str]) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    print(f"{processor()}, {os.cpu_count()} processors, {INSTRUCTION_SETS[width()]}.")
    print(f"{platform.system()}, Python {platform.python_version()}, {packages}.\n")
    widths = (46, 8, 7, 7, 20, 8, 9, 6, 16)
    for cells in (COLUMNS, ["-" * size for size in widths]):
        print("| " + " | ".join(map(str.ljust, cells, widths)) + " |")
    for name in names or GROUPS:
        for row in GROUPS[name].rows():
            print("| " + " | ".join(map(str.ljust, row.cells(), widths)) + " |", flush=True)
    print("\nFOCuS is the compiled focus-cpt. Unlike a rule, it needs no rate after the change.")
    print("Unlike the monitor, it fits nothing: it is given each bin's true mean.")


if __name__ == "__main__":
    main(sys.argv[1:])
