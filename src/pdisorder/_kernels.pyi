from ._base._types import Array
from ._model import Model
from ._simplex._grid import Grid
from ._simplex._quadrature import Quadrature

INSTRUCTION_SETS: tuple[str, ...]

class Kernel:
    def __init__(
        self,
        model: Model,
        delay_cost: float,
        grid: Grid,
        quadrature: Quadrature,
        width: int,
    ) -> None: ...
    def at_nodes(self, table: Array, directions: Array, odds: Array, out: Array) -> None: ...
    def at_points(self, table: Array, directions: Array, odds: Array, out: Array) -> None: ...
    def sweep(self, old: Array, new: Array, done: int, first: int, last: int) -> None: ...
    def residuals(self, changes: Array, out: Array, done: int, first: int, last: int) -> None: ...
    def extend(self, table: Array) -> None: ...
