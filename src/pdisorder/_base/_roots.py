"""Bisection on a yes-or-no test, which SciPy's root finders for continuous functions lack."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._types import Array


def first_true(test: Callable[[Array], Any], low: Array, high: Array, halvings: int) -> Array:
    """For each interval, an upper bound on the point from which `test` holds."""
    for _ in range(halvings if len(low) else 0):
        middle = (low + high) / 2
        holds = test(middle)
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return high
