import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from .._model import Model
from ._plane import Course
from ._steps import Steps

class Pass:
    remaining: int
    work: float
    levels: int
    stride: int
    def __init__(
        self,
        model: Model,
        delay_cost: float,
        course: Course,
        capacity: int,
        by_phase: bool,
        rule: Array | None = None,
    ) -> None: ...
    def resume(self, remaining: int, nodes: Array) -> None: ...
    def retreat(self, until: int, work: float) -> None: ...
    def nodes(self) -> Array: ...

def chart(
    model: Model,
    steps: Steps,
    pace: float,
    grading: float,
    hold: float,
    floor: float,
    rungs: NDArray[np.intc],
    masses: Array,
    densities: Array,
    silent: Array,
) -> int: ...
def concave_hull(points: Array) -> NDArray[np.intp]: ...
