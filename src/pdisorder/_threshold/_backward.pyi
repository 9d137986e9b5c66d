from .._base._types import Array

class Pass:
    def run(self, odds: Array, initial_odds: float, precision: float) -> tuple[float, float]: ...

class EventPass(Pass):
    def __init__(
        self, edges: Array, steps: Array, delay_cost: float, rate_before: float, rate_after: float
    ) -> None: ...

class CountPass(Pass):
    def __init__(
        self, edges: Array, steps: Array, delay_cost: float, chances: Array, maps: Array
    ) -> None: ...
