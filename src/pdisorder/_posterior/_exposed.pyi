from .._observations._steps import StepFunction
from ._filter import Filter
from ._flow_table import Panels
from ._threshold import Threshold

class ExposedFilter(Filter):
    def __init__(
        self,
        panels: Panels,
        rate_before: float,
        rate_after: float,
        width: int,
        exposure: StepFunction,
        threshold: Threshold | None,
    ) -> None: ...
