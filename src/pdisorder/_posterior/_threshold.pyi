from typing import Any

from numpy.typing import ArrayLike

from .._base._types import Array

class Threshold:
    period: float
    knots: tuple[Array, Array]
    def __init__(self, times: Array, odds: Array, period: float) -> None: ...
    def at(self, times: ArrayLike) -> Any: ...
    def least(self, edges: Array) -> Array: ...
