from collections.abc import Callable

from .._base._types import Array
from .._observations._steps import StepFunction
from .._posterior._filter import Tracker
from ._classic import Statistic

class Streams:
    def __init__(
        self,
        changes: Array,
        rate_before: float,
        rate_after: float,
        exposure: StepFunction | None,
        marked: bool,
        patience: float,
        fill: Callable[[Array], None],
    ) -> None: ...
    def follow(self, begun: Tracker, alarms: Array) -> None: ...
    def follow_classic(
        self, statistic: Statistic, ratio: float, levels: Array, alarms: Array, peaks: Array
    ) -> None: ...
