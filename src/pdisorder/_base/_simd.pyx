"""Which vector instructions the kernels use."""

import os

from pdisorder._base._dispatch cimport widest_supported

INSTRUCTION_SETS = ("portable", "avx2", "avx512")[:widest_supported() + 1]


cdef inline void nothing "vector_body"(void* work) noexcept nogil:
    """`_dispatch.h` needs a body to dispatch to."""


def width():
    """The index of the widest that the processor has, unless PDISORDER_SIMD names another."""
    name = os.environ.get("PDISORDER_SIMD") or INSTRUCTION_SETS[widest_supported()]
    if name not in INSTRUCTION_SETS:
        raise ValueError(f"PDISORDER_SIMD is {name!r}; this machine has {INSTRUCTION_SETS}")
    return INSTRUCTION_SETS.index(name)
