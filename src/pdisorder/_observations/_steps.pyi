from numpy.typing import ArrayLike

from .._base._types import Array

class StepFunction:
    values: Array
    totals: Array
    runs: Array
    width: float
    period: float
    mean: float
    greatest: float
    def __init__(self, values: Array, width: float, periodic: bool) -> None: ...
    def between(self, starts: ArrayLike, ends: ArrayLike) -> Array: ...
    def times_of(self, totals: Array) -> Array: ...
    def first_closed(self, times: Array, slack: float) -> int: ...
