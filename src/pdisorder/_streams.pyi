from collections.abc import Callable

from ._classic import Statistic
from ._filter import Tracker
from ._types import Array

class Streams:
    def __init__(
        self,
        changes: Array,
        rate_before: float,
        rate_after: float,
        patience: float,
        fill: Callable[[Array], None],
    ) -> None: ...
    def follow(self, begun: Tracker, alarms: Array) -> None: ...
    def follow_classic(
        self, statistic: Statistic, ratio: float, levels: Array, alarms: Array, peaks: Array
    ) -> None: ...
