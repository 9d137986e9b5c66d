import datetime as dt
from typing import Any

from .._base._types import Time
from .._observations._steps import StepFunction
from ._filter import Tracker

class Live:
    _tracker: Tracker
    _reach: float
    _origin: float
    _width: float
    _epoch: dt.datetime | None
    _seconds: float
    _fraction: float
    _unit: float
    _exposure: StepFunction | None
    _labels: dict[Any, float] | None
    def update(self, time: Time, mark: Any = None) -> bool: ...
    def update_count(self, count: float) -> bool: ...
