"""Pieces of a large table, for work that takes several of NumPy's passes over the same rows."""

from typing import Any

from numpy.typing import NDArray

_CACHED_BYTES = 2**18


def cached_rows(table: NDArray[Any]) -> list[slice]:
    """Return runs of rows that are small enough to stay in the processor's cache."""
    size = _CACHED_BYTES // (table.itemsize * table.shape[1]) + 1
    return [slice(first, first + size) for first in range(0, len(table), size)]
