"""Which vector instructions the kernels use."""

import os

from .._kernels import INSTRUCTION_SETS


def width() -> int:
    """The index of the widest that the processor has, unless PDISORDER_SIMD names another."""
    name = os.environ.get("PDISORDER_SIMD") or INSTRUCTION_SETS[-1]
    if name not in INSTRUCTION_SETS:
        raise ValueError(f"PDISORDER_SIMD is {name!r}; this machine has {INSTRUCTION_SETS}")
    return INSTRUCTION_SETS.index(name)
